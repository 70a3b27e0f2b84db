"""From named columns to the numeric design: the constant, dummies, products and dropped rows."""

import dataclasses
import functools
import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, TypedDict

import numpy as np
import pandas as pd

from jaxiv.core.errors import InputError, unknown, warn
from jaxiv.fitting.readers import cells
from jaxiv.fitting.readers.names import factors, find, plain
from jaxiv.fitting.readers.tables import Table, as_table, from_arrays

CONSTANT = "const"
ROLES = ("exog", "instruments", "endog", "y")
FIRST_ROWS = 10_000  # that decide which columns are categorical
MOST_UNDECLARED_LEVELS, MOST_COLUMNS = 100, 2000

Term = list[str]  # columns to multiply
Column = list[tuple[str, str | None]]  # the same, each with the level to test for if it is categorical


class Reading(TypedDict, total=False):
    """How to read a text file, where the file does not show it."""

    encoding: str | None
    delimiter: str | None
    decimal: str | None


@dataclasses.dataclass(frozen=True)
class Design:
    """The columns of each role. A block of rows is an array (column, row), in the order of ROLES."""

    terms: dict[str, list[str]]  # as the user gave them
    columns: dict[str, list[Column]]
    levels: dict[str, list[str]]
    declared: list[str]  # the categorical columns that may hold numbers

    def names(self, *roles: str) -> list[str]:
        return [
            ":".join(name if level is None else f"{name}[{level}]" for name, level in column) or CONSTANT
            for role in roles
            for column in self.columns[role]
        ]

    def rows(self, *roles: str) -> np.ndarray:
        """Where these roles are in a block."""
        owners = np.array([role for role in ROLES for _ in self.columns[role]])
        return np.concatenate([np.flatnonzero(owners == role) for role in roles])

    @property
    def sources(self) -> list[str]:
        return list(
            dict.fromkeys(name for role in ROLES for column in self.columns[role] for name, _ in column)
        )

    def blocks(
        self, frames: Iterable[pd.DataFrame], numbers: cells.Numbers
    ) -> Iterator[tuple[np.ndarray, int]]:
        """Each chunk's complete rows, and how many it had that were not."""
        every = [column for role in ROLES for column in self.columns[role]]
        for frame in frames:
            values = _values(frame, self.sources, list(self.levels), self.declared, numbers)
            keep = _complete(values)
            coded = {name: self._codes(frame[name], keep, *values[name]) for name in self.levels}
            block = np.empty((len(every), len(frame)))
            for out, column in zip(block, every, strict=True):
                parts = (
                    values[n] if level is None else coded[n] == self.levels[n].index(level)
                    for n, level in column
                )
                out[:] = functools.reduce(np.multiply, parts) if column else 1.0
            yield block if keep.all() else block[:, keep], int((~keep).sum())

    def _codes(self, column: pd.Series, keep: np.ndarray, codes: np.ndarray, names: list[str]) -> np.ndarray:
        known = {level: i for i, level in enumerate(self.levels[str(column.name)])}
        found = np.array([known.get(name, -1) for name in names] + [-1])[codes]
        if (new := keep & (found < 0)).any():
            raise InputError(
                f"row {column.index[new.argmax()]}, column {column.name!r}: "
                f"the level {names[codes[new.argmax()]]!r} "
                "was not there when the fit began; "
                "give the first chunk a categorical type that lists every level"
            )
        return found


@dataclasses.dataclass(frozen=True)
class Data:
    """A design and the rows that it is read from."""

    design: Design
    table: Table
    decimal: str | None

    def blocks(self) -> Iterator[tuple[np.ndarray, int]]:
        numbers = cells.Numbers(self.decimal, self.table.delimiter)
        return self.design.blocks(self.table.chunks(self.design.sources), numbers)

    def whole(self) -> tuple[np.ndarray, int]:
        parts = list(self.blocks())
        empty = np.zeros((len(self.design.names(*ROLES)), 0))
        return np.concatenate([empty, *(block for block, _ in parts)], axis=1), sum(lost for _, lost in parts)


def open_table(data: Any, terms: dict[str, list[str]], reading: Reading) -> Table:
    for key in reading.keys() - Reading.__annotations__.keys():
        raise unknown("argument", key, Reading.__annotations__)
    wanted = [term for listed in terms.values() for term in listed]
    return as_table(data, wanted, reading.get("encoding"), reading.get("delimiter"))


def prepare(data: Any, roles: dict[str, Any], intercept: bool, categorical: Any, reading: Reading) -> Data:
    """Work out the design. With categorical columns, this reads the data once for their levels."""
    given = {role: value for role, value in roles.items() if value is not None and np.size(value)}
    for role in ("y", "endog"):
        if role not in given:
            raise InputError(f"{role} is missing: name at least one column")
    if data is None:
        data, given = from_arrays(given)
    terms = {role: _names(role, given.get(role, ())) for role in ROLES}
    table, decimal = open_table(data, terms, reading), reading.get("decimal")
    split = {role: [list(factors(term, table.columns)) for term in terms[role]] for role in ROLES}
    _check_roles(split, table)
    sources = list(dict.fromkeys(name for role in ROLES for term in split[role] for name in term))
    stated = {find(name, table.columns) for name in _names("categorical", categorical)}
    declared = [name for name in sources if find(name, table.columns) in stated]

    frames, head = table.chunks(sources), []
    for frame in frames:
        head.append(frame)
        if sum(map(len, head)) >= FIRST_ROWS:
            break
    if not sum(map(len, head)):
        raise InputError("the data have no rows")
    typed = [name for name in sources if isinstance(head[0][name].dtype, pd.CategoricalDtype)]
    first = pd.concat(head).iloc[:FIRST_ROWS].astype(dict.fromkeys(typed, "category"))
    grouping = [name for name in sources if name in declared or cells.is_categorical(first[name])]
    for name in set(split["y"][0]) & set(grouping):
        grouping.remove(name)  # an outcome must be a number, and reading it as one says where it is not
    declared = list(dict.fromkeys(declared + typed))
    seen = itertools.chain(head, frames) if table.rereadable else head
    levels = _levels(
        seen, sources, grouping, declared, cells.Numbers(decimal, table.delimiter), table.rereadable
    )
    design = Design(terms, _expand(split, levels, intercept), levels, declared)
    _check_counts(design)
    if not table.rereadable:  # carry on from the chunks that were looked at
        table = Table(
            sources, lambda chosen: (f.iloc[:, chosen] for f in itertools.chain(head, frames)), False
        )
    return Data(design, table, decimal)


def _names(role: str, value: Any) -> list[str]:
    listed = [value] if isinstance(value, str | int) else list(() if value is None else value)
    if not all(isinstance(name, str | int | np.integer) for name in listed):
        raise InputError(f"{role} must name columns of the data; to pass arrays, leave the data out")
    return [str(name) for name in listed]


def _check_roles(split: dict[str, list[Term]], table: Table) -> None:
    if len(split["y"]) != 1:
        raise InputError(f"y must be one column, got {len(split['y'])}")
    owners: dict[tuple[int, ...], str] = {}
    for role in ROLES:
        for term in split[role]:
            key = tuple(sorted(find(name, table.columns) for name in term))
            if key in owners and {owners[key], role} != {"instruments", "endog"}:
                where = f"twice in {role}" if owners[key] == role else f"in both {owners[key]} and {role}"
                hint = "; controls are their own instruments" * (
                    {owners[key], role} == {"exog", "instruments"}
                )
                raise InputError(f"{':'.join(term)!r} is {where}, so it is collinear with itself{hint}")
            owners[key] = role


def _values(
    frame: pd.DataFrame,
    sources: Sequence[str],
    grouping: Sequence[str],
    declared: Sequence[str],
    numbers: cells.Numbers,
) -> dict[str, Any]:
    numbers.learn([frame[name] for name in sources if name not in grouping])
    return {
        name: cells.labels(frame[name], name not in declared)
        if name in grouping
        else numbers.read(frame[name])
        for name in sources
    }


def _complete(values: dict[str, Any]) -> np.ndarray:
    missing = (v[0] < 0 if isinstance(v, tuple) else np.isnan(v) for v in values.values())
    return ~functools.reduce(np.logical_or, missing)


def _levels(
    frames: Iterable[pd.DataFrame],
    sources: list[str],
    grouping: list[str],
    declared: list[str],
    numbers: cells.Numbers,
    complete: bool,
) -> dict[str, list[str]]:
    """The levels in the complete rows: in their type's order if it has one, else sorted."""
    found: dict[str, set[str]] = {name: set() for name in grouping}
    order: dict[str, list[str]] = {}
    for frame in frames if grouping else ():
        values = _values(frame, sources, grouping, declared, numbers)
        keep = _complete(values)
        for name in grouping:
            codes, names = values[name]
            found[name].update(names[code] for code in np.unique(codes[keep]))
            if isinstance(frame[name].dtype, pd.CategoricalDtype):
                order.setdefault(name, [cells.label(level) for level in frame[name].cat.categories])
                found[name].update(() if complete else order[name])  # later chunks may hold the others
            if len(found[name]) > (MOST_COLUMNS if name in declared else MOST_UNDECLARED_LEVELS):
                raise InputError(
                    f"column {name!r} is text with over {len(found[name]) - 1:,} distinct values, such as "
                    f"{min(found[name])!r}; if it is meant as up to {MOST_COLUMNS:,} categories, "
                    "declare it categorical"
                )
    for name, levels in found.items():
        if len(levels) < 2:
            raise InputError(
                f"column {name!r} needs two levels in its complete rows, and has {sorted(levels)}"
            )
        spellings: dict[str, str] = {}
        for level in sorted(levels):
            if (other := spellings.setdefault(level.casefold().rstrip(".,;"), level)) != level:
                warn(f"column {name!r} has both {other!r} and {level!r}, which count as different levels")

    def rank(name: str, level: str) -> tuple[Any, ...]:
        listed, number = order.get(name, []), pd.to_numeric(level, errors="coerce")
        return (
            listed.index(level) if level in listed else len(listed),
            np.inf if np.isnan(number) else number,
            level,
        )

    return {name: sorted(levels, key=functools.partial(rank, name)) for name, levels in found.items()}


def _expand(
    split: dict[str, list[Term]], levels: dict[str, list[str]], intercept: bool
) -> dict[str, list[Column]]:
    """As in R: a factor drops its first level where the rest of its term is already in the model."""
    columns: dict[str, list[Column]] = {role: [] for role in ROLES}
    columns["exog"] += [[]] * intercept
    constant = intercept
    for role in ROLES:
        present = {frozenset(map(plain, term)) for term in split["exog"] + split[role]}
        for term in split[role]:
            choices: list[list[Any]] = []
            for name in term:
                rest = frozenset(map(plain, term)) - {plain(name)}
                spanned = rest in present if rest else constant
                choices.append(
                    [(name, level) for level in levels[name][spanned:]] if name in levels else [(name, None)]
                )
            partition = all(
                len(c) == len(levels.get(name, ())) for name, c in zip(term, choices, strict=True)
            )
            products = itertools.islice(
                itertools.product(*choices), int(partition and constant), MOST_COLUMNS + 2
            )
            columns[role] += map(list, products)
            constant |= partition and role == "exog"
    return columns


def _check_counts(design: Design) -> None:
    endog, instruments = (len(design.columns[role]) for role in ("endog", "instruments"))
    if instruments < endog:
        raise InputError(f"too few instruments: {instruments} for {endog} endogenous regressors")
    if len(design.names(*ROLES)) > MOST_COLUMNS:
        raise InputError(f"the design has over {MOST_COLUMNS:,} columns; use fewer levels or products")
    if design.names("exog", "endog").count(CONSTANT) > 1:
        raise InputError(
            f"a column named {CONSTANT!r} is collinear with the intercept; leave one of them out"
        )

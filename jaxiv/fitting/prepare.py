"""Works out the design from what the user asked for and from the data."""

import dataclasses
import itertools
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxiv.core import checks
from jaxiv.core.errors import InputError, unknown, warn
from jaxiv.fitting.coding import MOST_COLUMNS, TOO_WIDE, formula_columns, named_columns
from jaxiv.fitting.design import ROLES, Design
from jaxiv.fitting.formula import Term, parse
from jaxiv.fitting.readers.cells import Cells, categories
from jaxiv.fitting.readers.names import factors, find
from jaxiv.fitting.readers.tables import Reading, Table, as_table, from_arrays

FIRST_ROWS = 10_000  # that decide which columns are categorical
MOST_UNDECLARED_LEVELS = 100


class Data(NamedTuple):
    """A design and the rows that it is read from."""

    design: Design
    table: Table
    cells: Cells

    def blocks(self) -> Iterator[tuple[np.ndarray, int]]:
        return self.design.blocks(self.table.chunks(self.design.sources()), self.cells)

    def whole(self) -> tuple[np.ndarray, int]:
        parts = [(np.zeros((len(self.design.every), 0)), 0), *self.blocks()]
        return np.concatenate([block for block, _ in parts], axis=1), sum(lost for _, lost in parts)


def prepare(
    data: Any,
    roles: dict[str, Any],
    formula: Any,
    intercept: bool,
    categorical: Any,
    pilot: int,
    reading: Reading,
) -> Data:
    """With categorical columns, this reads the data once for their levels."""
    given = {role: value for role, value in roles.items() if value is not None and np.size(value)}
    draft, table = _outline(data, given, formula, checks.flag("intercept", intercept), reading)
    places = {name: name if name in draft.code else find(name, table.columns) for name in draft.variables}
    split = {role: [[name for name, _, _ in column] for column in draft.columns[role]] for role in ROLES}
    _check_roles(split, places)
    stated = {find(name, table.columns) for name in _names("categorical", categorical)}
    sources, stateful = draft.sources(), any(variable.is_stateful for variable in draft.variables.values())

    frames, head = table.chunks(sources), []
    for frame in frames:
        head.append(frame)
        if sum(map(len, head)) >= max(FIRST_ROWS, pilot if stateful else 0):
            break
    if not sum(map(len, head)):
        raise InputError("the data have no rows")
    types = {n: list(categories(c).categories) for n, c in head[0].items() if c.dtype.name == "category"}
    first, cells = pd.concat(head).astype(dict.fromkeys(types, "category")), Cells(reading, table.delimiter)
    declared = [name for name in sources if find(name, table.columns) in stated]
    worded = [name for name in sources if cells.are_labels(first[name].iloc[:FIRST_ROWS])]
    # An outcome must be a number, and reading it as one says where it is not.
    grouping = [
        n for n, v in draft.variables.items() if v.is_factor or n in {*declared, *worded} - {*split["y"][0]}
    ]
    draft = dataclasses.replace(draft, levels={name: [] for name in grouping}, declared=[*declared, *types])
    sample = draft.values(first.iloc[:pilot], cells)[0] if stateful else {}  # this fixes the transforms
    if stateful and not sample:
        raise InputError(
            f"no complete rows among the first {pilot:,}, which fix the formula; use a larger pilot"
        )
    pieces = {name: list(value) for name, value in sample.items() if isinstance(value, dict)}
    seen = itertools.chain(head, frames) if table.rereadable else head
    levels = _levels(draft, seen, cells, types, table.rereadable) if grouping else {}

    columns = {}
    for role in ROLES:
        terms = split[role] if role in ("exog", "y") else split["exog"] + split[role]
        coded = formula_columns(terms, levels, pieces) if formula else named_columns(terms, levels, places)
        columns[role] = list(itertools.chain(*coded[len(terms) - len(split[role]) :]))
    design = dataclasses.replace(draft, columns=columns, levels=levels)
    _check_counts(design)
    if not table.rereadable:  # carry on from the chunks that were looked at
        table = Table(
            sources, lambda chosen: (f.iloc[:, chosen] for f in itertools.chain(head, frames)), False
        )
    return Data(design, table, Cells(reading, table.delimiter))


def _outline(
    data: Any, given: dict[str, Any], formula: Any, intercept: bool, reading: Reading
) -> tuple[Design, Table]:
    """A design with one column for each term, and the data that it names."""

    def draft(terms: dict[str, list[str]], split: dict[str, list[Term]], code: list[str]) -> Design:
        columns: Any = {role: [[(name, None, "") for name in term] for term in split[role]] for role in ROLES}
        return Design(terms, columns, {}, [], formula, code)

    if formula is not None:
        split, code = parse(formula)
        if clash := [*given, *["intercept"] * ([] in split["exog"] and not intercept)]:
            raise InputError(f"the formula states the whole model, so leave out {' and '.join(clash)}")
        design = draft(
            {role: [":".join(term) for term in split[role] if term] for role in ROLES}, split, code
        )
        return design, as_table(data, design.sources(), reading)
    for role in ("y", "endog"):
        if role not in given:
            raise InputError(f"{role} is missing: name at least one column, or give a formula")
    if data is None:
        data, given = from_arrays(given)
    terms = {role: _names(role, given.get(role, ())) for role in ROLES}
    table = as_table(data, list(itertools.chain(*terms.values())), reading)
    split = {role: [list(factors(term, table.columns)) for term in terms[role]] for role in ROLES}
    return draft(terms, split | {"exog": [[]] * intercept + split["exog"]}, []), table


def _names(role: str, value: Any) -> list[str]:
    listed = [value] if isinstance(value, str | int) else list(() if value is None else value)
    if not all(isinstance(name, str | int | np.integer) for name in listed):
        raise InputError(f"{role} must name columns of the data; to pass arrays, leave the data out")
    return [str(name) for name in listed]


def _check_roles(split: dict[str, list[Term]], places: dict[str, Any]) -> None:
    if len(split["y"]) != 1:
        raise InputError(f"y must be one column, got {len(split['y'])}")
    owners: dict[tuple[str, ...], str] = {}
    for role in ROLES:
        for term in split[role]:
            key = tuple(sorted(repr(places[name]) for name in term))
            if key in owners and {owners[key], role} != {"instruments", "endog"}:
                where = f"twice in {role}" if owners[key] == role else f"in both {owners[key]} and {role}"
                hint = "; controls are their own instruments" * (
                    {owners[key], role} == {"exog", "instruments"}
                )
                raise InputError(f"{':'.join(term) or 1!r} is {where}, so it is collinear with itself{hint}")
            owners[key] = role


def _levels(
    draft: Design, frames: Iterable[pd.DataFrame], cells: Cells, types: dict[str, list[str]], complete: bool
) -> dict[str, list[str]]:
    """The levels in the complete rows: the reference first, then in their type's order, or sorted."""
    order = {name: types.get("".join(draft.variables[name].labels), []) for name in draft.levels}
    found = {name: set(() if complete else order[name]) for name in order}  # later chunks may hold them all
    for frame in frames:
        values, _ = draft.values(frame, cells)
        for name in found.keys() & values.keys():
            found[name].update(values[name].unique())
            if len(found[name]) > (
                MOST_COLUMNS if name in (*draft.declared, *draft.code) else MOST_UNDECLARED_LEVELS
            ):
                raise InputError(
                    f"column {name!r} is text with over {len(found[name]) - 1:,} distinct values, such as "
                    f"{min(found[name])!r}; if it is meant as up to {MOST_COLUMNS:,} categories, "
                    "declare it categorical"
                )
    ordered = {}
    for name, levels in found.items():
        if len(levels) < 2:
            raise InputError(
                f"column {name!r} needs two levels in its complete rows, and has {sorted(levels)}"
            )
        spellings: dict[str, str] = {}
        for level in sorted(levels):
            if (other := spellings.setdefault(level.casefold().rstrip(".,;"), level)) != level:
                warn(f"column {name!r} has both {other!r} and {level!r}, which count as different levels")
        by_size = pd.to_numeric(pd.Series(sorted(levels), sorted(levels)), errors="coerce").sort_values(
            kind="stable"
        )
        if (reference := draft.variables[name].reference) not in (None, *levels):
            raise unknown("level", reference, by_size.index)
        ordered[name] = [x for x in dict.fromkeys([reference, *order[name], *by_size.index]) if x in levels]
    return ordered


def _check_counts(design: Design) -> None:
    endog, instruments, outcomes = (len(design.columns[role]) for role in ("endog", "instruments", "y"))
    if instruments < endog:
        raise InputError(f"too few instruments: {instruments} for {endog} endogenous regressors")
    if outcomes != 1:
        raise InputError(f"y must be one column, got {outcomes}")
    if len(design.every) > MOST_COLUMNS:
        raise InputError(TOO_WIDE)
    if design.names("exog", "endog").count(design.intercept) > 1:
        raise InputError(
            f"a column named {design.intercept!r} is collinear with the intercept; leave one out"
        )

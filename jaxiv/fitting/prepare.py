"""Works out the design from what the user asked for and from the data."""

import dataclasses
import itertools
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from jaxiv.core import checks
from jaxiv.core.errors import InputError
from jaxiv.fitting.coding import MOST_COLUMNS, TOO_WIDE, formula_columns, named_columns
from jaxiv.fitting.design import ROLES, Design
from jaxiv.fitting.formula import Term, parse
from jaxiv.fitting.levels import survey_levels
from jaxiv.fitting.readers.cells import Cells
from jaxiv.fitting.readers.labels import spellings_of
from jaxiv.fitting.readers.missing import resolve_na_values
from jaxiv.fitting.readers.names import factors, find
from jaxiv.fitting.readers.tables import Reading, Table, as_table, from_arrays
from jaxiv.fitting.transforms import Records, learn, record_rows
from jaxiv.fitting.variables import Form

FIRST_ROWS = 10_000  # that decide which columns are categorical


@dataclasses.dataclass
class Data:
    """A design and the rows that it is read from. Reading them adds them to the transforms' `records`."""

    design: Design
    table: Table
    cells: Cells
    records: Records

    def blocks(self) -> Iterator[tuple[np.ndarray, int]]:
        """Each chunk's complete rows, and how many it had that were not."""
        design = self.design
        for frame in self.table.chunks(design.sources()):
            columns = design.read(frame, self.cells)
            block = design.block(columns, frame.index)
            self.records = record_rows(self.records, design.transforms, columns, design.state)
            yield block, len(frame) - block.shape[1]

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
    """This reads the data once for the levels of any categorical columns, and once for any transforms."""
    given = {role: value for role, value in roles.items() if value is not None and np.size(value)}
    draft, table = _outline(data, given, formula, checks.flag("intercept", intercept), reading)
    places = {name: name if name in draft.code else find(name, table.columns) for name in draft.variables}
    split = {role: [[name for name, _, _ in column] for column in draft.columns[role]] for role in ROLES}
    _check_roles(split, places)
    stated = {find(name, table.columns) for name in _names("categorical", categorical)}
    sources = draft.sources()
    na_values = resolve_na_values(reading.get("na_values"), table.columns, sources)

    frames, head = table.chunks(sources), []
    for frame in frames:
        head.append(frame)
        if sum(map(len, head)) >= max(FIRST_ROWS, pilot if draft.transforms and not table.rereadable else 0):
            break
    if not sum(map(len, head)):
        raise InputError("the data have no rows")
    types = {
        n: list(spellings_of(c).spellings.categories)
        for n, c in head[0].items()
        if c.dtype.name == "category"
    }
    first = pd.concat(head).astype(dict.fromkeys(types, "category"))
    cells = Cells(reading.get("decimal"), na_values, table.delimiter)
    declared = [name for name in sources if find(name, table.columns) in stated]
    worded = [name for name in sources if cells.are_labels(first[name].iloc[:FIRST_ROWS])]
    # An outcome must be a number, and reading it as one says where it is not.
    grouping = [
        n for n, v in draft.variables.items() if v.is_factor or n in {*declared, *worded} - {*split["y"][0]}
    ]
    draft = dataclasses.replace(draft, levels={name: [] for name in grouping}, declared=[*declared, *types])
    draft = dataclasses.replace(
        draft, verbatim=_columns_of_codes(draft, first.iloc[:FIRST_ROWS], types, cells)
    )
    records: Records = {}
    pieces: dict[str, list[str]] = {}
    if draft.transforms:
        draft, records, pieces = _learn_transforms(draft, table, head, pilot, cells)
    levels: dict[str, list[str]] = {}
    if grouping:
        seen = itertools.chain(head, frames) if table.rereadable else head
        levels, verbatim = survey_levels(draft, seen, cells, types, table.rereadable)
        draft = dataclasses.replace(draft, verbatim=verbatim)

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
    return Data(design, table, Cells(reading.get("decimal"), na_values, table.delimiter), records)


def _columns_of_codes(draft: Design, first: pd.DataFrame, typed: Iterable[str], cells: Cells) -> list[str]:
    """The columns of codes among those whose levels no rows need show: the compared, and the typed."""
    compared = [name for v in draft.variables.values() if v.compares_labels for name in v.columns(Form.LABEL)]
    candidates = {*compared, *typed} & {*draft.columns_read_as(Form.LABEL)}
    labels = {
        name: cells.labels(first[name], only_words=False, verbatim=False) for name in sorted(candidates)
    }
    return [name for name, column in labels.items() if any(map(column.is_code, column.spellings.categories))]


def _learn_transforms(
    draft: Design, table: Table, head: list[pd.DataFrame], pilot: int, cells: Cells
) -> tuple[Design, Records, dict[str, list[str]]]:
    """The draft with its transforms' state, their records, and the pieces of each polynomial or spline.

    They learn from all the rows, or from the first `pilot` if the table cannot be read twice.
    """

    def frames() -> Iterator[pd.DataFrame]:
        if table.rereadable:
            yield from table.chunks(draft.sources())
            return
        rows_left = pilot
        for frame in head:
            yield frame.iloc[:rows_left]
            rows_left = max(rows_left - len(frame), 0)

    learnt = learn(draft.transforms, lambda: (draft.read(frame, cells) for frame in frames()))
    if learnt is not None:
        state, records = learnt
        draft = dataclasses.replace(draft, state=state)
    # If nothing was learnt, a complete row has an argument that is not finite, and evaluating it says where.
    for frame in frames():
        if values := draft.evaluate(draft.read(frame, cells), frame.index).values:
            pieces = {name: list(value) for name, value in values.items() if isinstance(value, dict)}
            return draft, records if learnt else {}, pieces
    if table.rereadable:
        raise InputError(f"no complete rows: all {sum(map(len, frames())):,} have a missing value")
    raise InputError(f"no complete rows among the first {pilot:,}, which fix the formula; use a larger pilot")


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

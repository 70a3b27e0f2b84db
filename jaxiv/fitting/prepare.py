"""Works out the design from the model that the user stated and from the data.

1. The first rows show which variables are categorical.
2. If the formula has transforms such as `center`, they learn from one pass over the data.
3. If there are categorical variables, one pass finds their levels.
4. Each term is expanded into its columns.

An iterator can be read only once, so there the first rows stand in for those passes.
"""

import dataclasses
import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxiv.core import checks
from jaxiv.core.errors import InputError
from jaxiv.fitting.coding import (
    MOST_COLUMNS,
    TOO_WIDE,
    DesignColumn,
    LevelsByVariable,
    formula_columns,
    named_columns,
)
from jaxiv.fitting.design import ROLES, X_ROLES, CompleteRows, Design
from jaxiv.fitting.levels import survey_levels
from jaxiv.fitting.outline import Outline, column_names, outline_model
from jaxiv.fitting.readers.cells import CellReader
from jaxiv.fitting.readers.labels import spellings_of
from jaxiv.fitting.readers.missing import resolve_na_values
from jaxiv.fitting.readers.names import column_position
from jaxiv.fitting.readers.tables import Reading, Table
from jaxiv.fitting.transforms import RecordsByTransform, learn, record_rows
from jaxiv.fitting.variables import ReadAs

# The rows that decide which columns are categorical. As many as the default pilot, which is held anyway.
FIRST_ROWS = 10_000


@dataclasses.dataclass
class DesignRows:
    """A design and the table that fills it. Reading the rows adds them to the transforms' `records`."""

    design: Design
    table: Table
    reader: CellReader
    records: RecordsByTransform

    def by_chunk(self) -> Iterator[CompleteRows]:
        """The rows of each chunk of the table in turn."""
        design = self.design
        for frame in self.table.chunks(design.sources()):
            chunk = design.read(frame, self.reader)
            block = design.block(chunk, frame.index)
            self.records = record_rows(self.records, design.transforms, chunk, design.state)
            yield CompleteRows(block, dropped=len(frame) - block.shape[1])

    def all_at_once(self) -> CompleteRows:
        """All the rows, in memory."""
        chunks = list(self.by_chunk())
        no_rows = np.zeros((len(self.design.all_columns), 0))
        block = np.concatenate([no_rows, *(chunk.block for chunk in chunks)], axis=1)
        return CompleteRows(block, sum(chunk.dropped for chunk in chunks))


def prepare(
    data: Any,
    roles: Mapping[str, Any],
    formula: Any,
    intercept: bool,
    categorical: Any,
    pilot: int,
    reading: Reading,
) -> DesignRows:
    """The design and its rows, from the arguments of `fit`. `roles` holds y, endog, instruments and exog."""
    outline = outline_model(data, roles, formula, checks.flag("intercept", intercept), reading)
    table = outline.table
    sources = outline.draft.sources()
    declared = _declared_columns(categorical, sources, table)
    na_values = resolve_na_values(reading.get("na_values"), table.columns, sources)

    frames = table.chunks(sources)
    learns_from_pilot = bool(outline.draft.transforms) and not table.rereadable
    head = _first_frames(frames, max(FIRST_ROWS, pilot) if learns_from_pilot else FIRST_ROWS)
    typed_levels = _levels_of_categorical_types(head[0])
    first_rows = pd.concat(head).astype(dict.fromkeys(typed_levels, "category")).iloc[:FIRST_ROWS]
    reader = CellReader(reading.get("decimal"), na_values, table.delimiter)
    draft = _with_categorical_variables(outline, first_rows, declared, list(typed_levels), reader)

    records: RecordsByTransform = {}
    basis_functions: LevelsByVariable = {}
    if draft.transforms:
        draft, records, basis_functions = _learn_transforms(draft, table, head, pilot, reader)
    if draft.levels:
        surveyed = itertools.chain(head, frames) if table.rereadable else head
        survey = survey_levels(draft, surveyed, reader, typed_levels, sees_all_rows=table.rereadable)
        draft = dataclasses.replace(draft, levels=survey.levels, verbatim=survey.verbatim)

    columns = {role: _columns_of_role(role, outline, draft.levels, basis_functions) for role in ROLES}
    design = dataclasses.replace(draft, columns=columns)
    _check_counts(design)

    # A reader adds up the rows that it sees, so the fit needs one that has seen none.
    fresh_reader = CellReader(reading.get("decimal"), na_values, table.delimiter)
    if not table.rereadable:
        table = _table_of_frames(sources, itertools.chain(head, frames))
    return DesignRows(design, table, fresh_reader, records)


def _declared_columns(categorical: Any, sources: list[str], table: Table) -> list[str]:
    """Those of the model's columns that the argument `categorical` names, in any spelling."""
    positions = {column_position(name, table.columns) for name in column_names("categorical", categorical)}
    return [name for name in sources if column_position(name, table.columns) in positions]


def _first_frames(frames: Iterator[pd.DataFrame], wanted_rows: int) -> list[pd.DataFrame]:
    """Take frames from the iterator until they have so many rows, or it ends."""
    head = []
    rows = 0
    for frame in frames:
        head.append(frame)
        rows += len(frame)
        if rows >= wanted_rows:
            break
    if not rows:
        raise InputError("the data have no rows")
    return head


def _table_of_frames(names: list[str], frames: Iterator[pd.DataFrame]) -> Table:
    return Table(names, lambda positions: (frame.iloc[:, positions] for frame in frames), rereadable=False)


def _levels_of_categorical_types(frame: pd.DataFrame) -> dict[str, list[str]]:
    return {
        name: list(spellings_of(column).spellings.categories)
        for name, column in frame.items()
        if isinstance(column.dtype, pd.CategoricalDtype)
    }


def _with_categorical_variables(
    outline: Outline, first_rows: pd.DataFrame, declared: list[str], typed: list[str], reader: CellReader
) -> Design:
    """The outline's draft, with an empty list of levels for each categorical variable.

    Args:
        declared: The columns that the user called categorical.
        typed: The columns that have a categorical type.
    """
    draft = outline.draft
    with_labels = [name for name in draft.sources() if reader.holds_labels(first_rows[name])]
    # An outcome must be a number, and reading it as one says where it is not.
    categorical_columns = {*declared, *with_labels} - {*outline.terms["y"][0]}
    levels: dict[str, list[str]] = {
        name: []
        for name, variable in draft.variables.items()
        if variable.is_marked_categorical or name in categorical_columns
    }
    draft = dataclasses.replace(draft, levels=levels, declared=[*declared, *typed])
    return dataclasses.replace(draft, verbatim=_columns_of_codes(draft, first_rows, typed, reader))


def _columns_of_codes(
    draft: Design, first_rows: pd.DataFrame, typed: Iterable[str], reader: CellReader
) -> list[str]:
    """The columns that hold codes and not numbers, among those that the survey of levels cannot judge.

    These are the columns in a comparison such as `g == '250.0'`, and those whose type lists levels that no
    row need have.
    """
    comparisons = [variable for variable in draft.variables.values() if variable.compares_labels]
    compared = [name for variable in comparisons for name in variable.columns_read_as(ReadAs.LABEL)]
    columns_of_codes = []
    for name in sorted({*compared, *typed} & {*draft.columns_read_as(ReadAs.LABEL)}):
        labels = reader.labels(first_rows[name], only_words=False, verbatim=False)
        if any(map(labels.is_code, labels.spellings.categories)):
            columns_of_codes.append(name)
    return columns_of_codes


def _learn_transforms(
    draft: Design, table: Table, head: list[pd.DataFrame], pilot: int, reader: CellReader
) -> tuple[Design, RecordsByTransform, LevelsByVariable]:
    """The draft with its transforms' state, their records, and the columns of each polynomial or spline.

    They learn from all the rows, or from the first `pilot` if the table cannot be read twice.
    """
    sources = draft.sources()

    def frames() -> Iterator[pd.DataFrame]:
        return table.chunks(sources) if table.rereadable else _cut_after(head, pilot)

    records: RecordsByTransform = {}
    learnt = learn(draft.transforms, lambda: (draft.read(frame, reader) for frame in frames()))
    if learnt is not None:
        state, records = learnt
        draft = dataclasses.replace(draft, state=state)
    # If nothing was learnt, a complete row has an argument that is not finite, and evaluating it says where.
    basis_functions = _basis_functions(draft, frames, reader)
    if basis_functions is not None:
        return draft, records, basis_functions
    if table.rereadable:
        raise InputError(f"no complete rows: all {sum(map(len, frames())):,} have a missing value")
    raise InputError(f"no complete rows among the first {pilot:,}, which fix the formula; use a larger pilot")


def _cut_after(frames: Iterable[pd.DataFrame], rows: int) -> Iterator[pd.DataFrame]:
    """The frames, with only so many rows in all."""
    for frame in frames:
        yield frame.iloc[:rows]
        rows = max(rows - len(frame), 0)


def _basis_functions(
    draft: Design, frames: Callable[[], Iterable[pd.DataFrame]], reader: CellReader
) -> LevelsByVariable | None:
    """The names of the columns of each polynomial or spline. None if no row is complete, to show them."""
    for frame in frames():
        values = draft.evaluate(draft.read(frame, reader), frame.index).values
        if values:
            return {name: list(columns) for name, columns in values.items() if isinstance(columns, dict)}
    return None


def _columns_of_role(
    role: str, outline: Outline, levels: LevelsByVariable, basis_functions: LevelsByVariable
) -> list[DesignColumn]:
    # Among the instruments and the endogenous regressors, dummies must span only what the controls do not.
    has_dummies = any(variable in levels for term in outline.terms[role] for variable in term)
    controls = outline.terms["exog"] if has_dummies and role in ("instruments", "endog") else []
    terms = controls + outline.terms[role]
    if outline.draft.formula:
        columns_by_term = formula_columns(terms, levels, basis_functions)
    else:
        columns_by_term = named_columns(terms, levels, outline.identities)
    return list(itertools.chain(*columns_by_term[len(controls) :]))


def _check_counts(design: Design) -> None:
    counts = {role: len(columns) for role, columns in design.columns.items()}
    if counts["instruments"] < counts["endog"]:
        raise InputError(
            f"too few instruments: {counts['instruments']} for {counts['endog']} endogenous regressors"
        )
    if counts["y"] != 1:
        raise InputError(f"y must be one column, got {counts['y']}")
    if len(design.all_columns) > MOST_COLUMNS:
        raise InputError(TOO_WIDE)
    if design.names(*X_ROLES).count(design.intercept_name) > 1:
        raise InputError(
            f"a column named {design.intercept_name!r} is collinear with the intercept; leave one out"
        )

"""The design matrix of a model: its columns, their names, and how a chunk of data fills them.

Each column has a role: a control ("exog"), an excluded instrument, an endogenous regressor, or the outcome.
A block of rows is an array of shape (column, row), whose columns come in the order of ROLES.
"""

import dataclasses
import functools
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from jaxiv.core.errors import InputError
from jaxiv.fitting.coding import DesignColumn, Factor
from jaxiv.fitting.readers.cells import CellReader
from jaxiv.fitting.readers.columns import as_stored, refuse
from jaxiv.fitting.readers.labels import Labels
from jaxiv.fitting.variables import Chunk, ColumnKey, ReadAs, Transform, Variable, complete_rows

ROLES = ("exog", "instruments", "endog", "y")
Z_ROLES = ("exog", "instruments")  # all the instruments, since the controls are their own
X_ROLES = ("exog", "endog")  # the regressors
V_ROLES = (*X_ROLES, "y")


class EvaluatedChunk(NamedTuple):
    """Each variable in the complete rows of a chunk, and the index of those rows."""

    values: dict[str, Any]
    row_index: pd.Index


class CompleteRows(NamedTuple):
    """The block of the rows that have no missing value, and how many other rows there were."""

    block: np.ndarray
    dropped: int


@dataclasses.dataclass(frozen=True)
class Design:
    """How the columns of a design matrix follow from the columns of the data.

    Attributes:
        terms: The terms of each role, as the user gave them.
        columns: The columns of each role.
        levels: The levels of each categorical variable, with its reference first.
        declared: The data's columns that the user or their type declares categorical. They may hold numbers.
        formula: The formula, if the model was given as one.
        code: The variables that are expressions, such as `log(w)`, and not just a column's name.
        state: What the transforms in those expressions have learnt, such as the mean in `center(w)`.
        verbatim: The data's columns of codes, in which "1.5" and "1.50" are different levels.
    """

    terms: dict[str, list[str]]
    columns: dict[str, list[DesignColumn]]
    levels: dict[str, list[str]]
    declared: list[str]
    formula: str | None = None
    code: Sequence[str] = ()
    state: dict[str, Any] = dataclasses.field(default_factory=dict)
    verbatim: Sequence[str] = ()

    @property
    def intercept_name(self) -> str:
        return "Intercept" if self.formula else "const"

    @property
    def has_intercept(self) -> bool:
        return [] in self.columns["exog"]

    @functools.cached_property
    def all_columns(self) -> list[DesignColumn]:
        """The columns of a block, in order."""
        return [column for role in ROLES for column in self.columns[role]]

    def names(self, *roles: str) -> list[str]:
        """The names of the columns of these roles."""
        columns = (column for role in roles for column in self.columns[role])
        return [":".join(factor.name for factor in column) or self.intercept_name for column in columns]

    def positions(self, *roles: str) -> np.ndarray:
        """Where the columns of these roles are in a block."""
        return np.concatenate([self._positions_by_role[role] for role in roles])

    @functools.cached_property
    def _positions_by_role(self) -> dict[str, np.ndarray]:
        role_of_column = np.array([role for role in ROLES for _ in self.columns[role]])
        return {role: np.flatnonzero(role_of_column == role) for role in ROLES}

    def without(self, positions: Sequence[int]) -> Self:
        """The design without the columns at these positions of a block."""
        if not positions:  # this keeps the variables that were compiled
            return self
        kept = {
            role: [self.all_columns[i] for i in self.positions(role) if i not in positions] for role in ROLES
        }
        return dataclasses.replace(self, columns=kept)

    @functools.cached_property
    def variables(self) -> dict[str, Variable]:
        """The variables of which the columns are products, by name."""
        names = dict.fromkeys(factor.variable for column in self.all_columns for factor in column)
        return {name: Variable(name, name in self.code, name in self.levels) for name in names}

    def sources(self, columns: Iterable[DesignColumn] | None = None) -> list[str]:
        """The names of the data's columns behind these columns, or behind the whole design."""
        factors = (factor for column in columns or self.all_columns for factor in column)
        keys = (key for factor in factors for key in self.variables[factor.variable].inputs)
        return list(dict.fromkeys(key.name for key in keys))

    @functools.cached_property
    def transforms(self) -> list[Transform]:
        """The distinct calls of transforms that learn from the data."""
        calls = (transform for variable in self.variables.values() for transform in variable.transforms)
        return list({transform.text: transform for transform in calls}.values())

    def columns_read_as(self, read_as: ReadAs) -> list[str]:
        """The names of the data's columns that some variable reads in this way."""
        names = (name for variable in self.variables.values() for name in variable.columns_read_as(read_as))
        return list(dict.fromkeys(names))

    def read(self, frame: pd.DataFrame, reader: CellReader) -> Chunk:
        """A frame's columns in each way that the variables read them, missing values included."""
        numbers = reader.numbers(frame, self.columns_read_as(ReadAs.NUMBER))
        chunk: dict[ColumnKey, Any] = {ColumnKey(name, ReadAs.NUMBER): numbers[name] for name in numbers}
        for name in self.columns_read_as(ReadAs.STORED):
            chunk[ColumnKey(name, ReadAs.STORED)] = as_stored(frame[name], numbers[name])
        for name in self.columns_read_as(ReadAs.LABEL):
            only_words = name in self.levels and name not in self.declared
            labels = reader.labels(frame[name], only_words, verbatim=name in self.verbatim)
            chunk[ColumnKey(name, ReadAs.LABEL)] = labels
        return chunk

    def evaluate(self, chunk: Chunk, row_index: pd.Index) -> EvaluatedChunk:
        """The variables in the complete rows of a chunk. If it has no such row, there are none."""
        complete, is_complete = complete_rows(chunk, chunk.keys())
        if not is_complete.any():
            return EvaluatedChunk({}, row_index[:0])
        if not is_complete.all():
            row_index = row_index[is_complete]
        values = {name: variable.values(complete, self.state) for name, variable in self.variables.items()}
        for name in self.code:
            computed = values[name]
            if isinstance(computed, Labels):
                continue
            for vector in computed.values() if isinstance(computed, dict) else [computed]:
                refuse(pd.Series(vector, row_index, name=name), ~np.isfinite(vector), "is not finite")
            if name in self.levels:
                values[name] = Labels.of_computed(computed)
        return EvaluatedChunk(values, row_index)

    def block(self, chunk: Chunk, row_index: pd.Index) -> np.ndarray:
        """The design's columns in the complete rows of a chunk, with shape (column, row)."""
        values, row_index = self.evaluate(chunk, row_index)
        block = np.empty((len(self.all_columns), len(row_index)))
        if not values:
            return block
        for name in self.levels.keys() & values.keys():
            values[name] = self._level_positions(name, values[name], row_index)
        for position, column in enumerate(self.all_columns):
            factors = (self._factor_values(factor, values[factor.variable]) for factor in column)
            block[position] = functools.reduce(np.multiply, factors) if column else 1.0
        return block

    def _level_positions(self, name: str, labels: Labels, row_index: pd.Index) -> np.ndarray:
        """The position of each row's label among the variable's levels."""
        positions = labels.positions_in(self.levels[name])
        is_new = positions < 0
        if is_new.any():
            row = is_new.argmax()
            raise InputError(
                f"row {row_index[row]}, column {name!r}: the level {labels.spellings[row]!r} was "
                "not there when the fit began; give the first chunk a categorical type that lists every level"
            )
        return positions

    def _factor_values(self, factor: Factor, values: Any) -> np.ndarray:
        """A factor in each row, from its variable's values: numbers, basis functions or levels' positions."""
        if factor.level is None:
            return values.astype(np.float64) if values.dtype.kind in "iu" else values
        if isinstance(values, dict):
            return values[factor.level]
        return values == self.levels[factor.variable].index(factor.level)

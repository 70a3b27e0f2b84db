"""The numeric design: its columns, their names, and how a chunk of data fills them."""

import dataclasses
import functools
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from jaxiv.core.errors import InputError
from jaxiv.fitting.coding import Column
from jaxiv.fitting.readers.cells import Cells, as_stored, refuse
from jaxiv.fitting.readers.labels import Labels
from jaxiv.fitting.variables import Columns, Form, Source, Transform, Variable, complete_rows

ROLES = ("exog", "instruments", "endog", "y")


class Evaluated(NamedTuple):
    """Each variable in the complete rows of a chunk, and the index of those rows."""

    values: dict[str, Any]
    row_index: pd.Index


@dataclasses.dataclass(frozen=True)
class Design:
    """The columns of each role. A block of rows is an array (column, row), in the order of ROLES."""

    terms: dict[str, list[str]]  # as the user gave them
    columns: dict[str, list[Column]]
    levels: dict[str, list[str]]
    declared: list[str]  # the categorical columns that may hold numbers
    formula: str | None = None
    code: Sequence[str] = ()  # the variables that are expressions
    state: dict[str, Any] = dataclasses.field(default_factory=dict)  # of their transforms
    verbatim: Sequence[str] = ()  # the columns of codes, in which "1.5" and "1.50" are different levels

    @property
    def intercept(self) -> str:
        return "Intercept" if self.formula else "const"

    def names(self, *roles: str) -> list[str]:
        return [
            ":".join(name if level is None else f"{name}[{mark}{level}]" for name, level, mark in column)
            or self.intercept
            for role in roles
            for column in self.columns[role]
        ]

    def rows(self, *roles: str) -> np.ndarray:
        """Where these roles are in a block."""
        return np.concatenate([self._rows_by_role[role] for role in roles])

    @functools.cached_property
    def _rows_by_role(self) -> dict[str, np.ndarray]:
        owners = np.array([role for role in ROLES for _ in self.columns[role]])
        return {role: np.flatnonzero(owners == role) for role in ROLES}

    @property
    def every(self) -> list[Column]:
        return [column for role in ROLES for column in self.columns[role]]

    def without(self, spare: Sequence[int]) -> Self:
        """With no columns at these places of a block."""
        every = self.every
        kept = {role: [every[i] for i in self.rows(role) if i not in spare] for role in ROLES}
        return dataclasses.replace(self, columns=kept)

    @functools.cached_property
    def variables(self) -> dict[str, Variable]:
        names = dict.fromkeys(name for column in self.every for name, _, _ in column)
        return {name: Variable(name, name in self.code, name in self.levels) for name in names}

    def sources(self, columns: Iterable[Column] | None = None) -> list[str]:
        """The data's columns behind these, or behind the whole design."""
        used = (self.variables[name] for column in columns or self.every for name, _, _ in column)
        return list(dict.fromkeys(source.column for variable in used for source in variable.sources))

    @functools.cached_property
    def transforms(self) -> list[Transform]:
        """The distinct calls of transforms that learn from the data."""
        calls = (transform for variable in self.variables.values() for transform in variable.transforms)
        return list({transform.text: transform for transform in calls}.values())

    def columns_read_as(self, form: Form) -> list[str]:
        """The data's columns that some variable reads in this form."""
        return list(dict.fromkeys(name for v in self.variables.values() for name in v.columns(form)))

    def read(self, frame: pd.DataFrame, cells: Cells) -> Columns:
        """A chunk's columns in each form that the variables need, missing values included."""
        numbers = cells.numbers(frame, self.columns_read_as(Form.NUMBER))
        columns: dict[Source, Any] = {Source(name, Form.NUMBER): values for name, values in numbers.items()}
        for name in self.columns_read_as(Form.STORED):
            columns[Source(name, Form.STORED)] = as_stored(frame[name], numbers[name])
        for name in self.columns_read_as(Form.LABEL):
            only_words = name in self.levels and name not in self.declared
            columns[Source(name, Form.LABEL)] = cells.labels(frame[name], only_words, name in self.verbatim)
        return columns

    def evaluate(self, columns: Columns, row_index: pd.Index) -> Evaluated:
        """The variables in the complete rows of a chunk. If it has no such row, there are none."""
        complete, is_complete = complete_rows(columns, columns)
        if not is_complete.any():
            return Evaluated({}, row_index[:0])
        if not is_complete.all():
            row_index = row_index[is_complete]
        values = {name: variable.values(complete, self.state) for name, variable in self.variables.items()}
        for name in self.code:
            value = values[name]
            if isinstance(value, Labels):
                continue
            for piece in value.values() if isinstance(value, dict) else [value]:
                refuse(pd.Series(piece, row_index, name=name), ~np.isfinite(piece), "is not finite")
            if name in self.levels:
                values[name] = Labels.of_computed(value)
        return Evaluated(values, row_index)

    def block(self, columns: Columns, row_index: pd.Index) -> np.ndarray:
        """The design's columns in the complete rows of a chunk, with shape (column, row)."""
        values, row_index = self.evaluate(columns, row_index)
        every = self.every
        block = np.empty((len(every), len(row_index)))
        if not values:
            return block
        for name in self.levels.keys() & values.keys():
            values[name] = self._level_positions(name, values[name], row_index)
        for out, column in zip(block, every, strict=True):
            factors = (self._factor(name, level, values[name]) for name, level, _ in column)
            out[:] = functools.reduce(np.multiply, factors) if column else 1.0
        return block

    def _level_positions(self, name: str, labels: Labels, row_index: pd.Index) -> np.ndarray:
        positions = labels.positions_in(self.levels[name])
        if (is_new := positions < 0).any():
            row = is_new.argmax()
            raise InputError(
                f"row {row_index[row]}, column {name!r}: the level {labels.spellings[row]!r} was "
                "not there when the fit began; give the first chunk a categorical type that lists every level"
            )
        return positions

    def _factor(self, name: str, level: str | None, value: Any) -> np.ndarray:
        """One factor of a column: a variable, a dummy for one of its levels, or a piece of a polynomial."""
        if level is None:
            return value.astype(np.float64) if value.dtype.kind in "iu" else value
        return value[level] if isinstance(value, dict) else value == self.levels[name].index(level)

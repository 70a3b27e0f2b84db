"""The numeric design: its columns, their names, and how a chunk of data fills them."""

import dataclasses
import functools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd

from jaxiv.core.errors import InputError
from jaxiv.fitting.coding import Column
from jaxiv.fitting.formula import Variable
from jaxiv.fitting.readers.cells import Cells, categories, refuse

ROLES = ("exog", "instruments", "endog", "y")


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
        owners = np.array([role for role in ROLES for _ in self.columns[role]])
        return np.concatenate([np.flatnonzero(owners == role) for role in roles])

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
        return list(dict.fromkeys(name for variable in used for name in variable.numbers + variable.labels))

    def values(self, frame: pd.DataFrame, cells: Cells) -> tuple[dict[str, Any], pd.Index]:
        """Each variable in the complete rows of a chunk, and the index of those rows."""
        numbers = dict.fromkeys(name for variable in self.variables.values() for name in variable.numbers)
        labels = dict.fromkeys(name for variable in self.variables.values() for name in variable.labels)
        read = {(name, False): column for name, column in cells.numbers(frame, list(numbers)).items()}
        for name in labels:
            read[name, True] = cells.labels(frame[name], name in self.levels and name not in self.declared)
        missing, index = functools.reduce(np.logical_or, map(pd.isna, read.values())), frame.index
        if missing.all():  # a transform cannot be fixed on no rows
            return {}, index[:0]
        if missing.any():
            read, index = {key: column[~missing] for key, column in read.items()}, index[~missing]
        values = {name: variable.values(read, self.state) for name, variable in self.variables.items()}
        for name in self.code:
            if not isinstance(value := values[name], pd.Categorical):
                for piece in value.values() if isinstance(value, dict) else [value]:
                    refuse(pd.Series(piece, index, name=name), ~np.isfinite(piece), "is not finite")
                values[name] = categories(pd.Series(value)) if name in self.levels else value
        return values, index

    def blocks(self, frames: Iterable[pd.DataFrame], cells: Cells) -> Iterator[tuple[np.ndarray, int]]:
        """Each chunk's complete rows, and how many it had that were not."""
        every = self.every
        for frame in frames:
            values, index = self.values(frame, cells)
            for name in self.levels.keys() & values.keys():
                if (new := ~values[name].isin(self.levels[name])).any():
                    raise InputError(
                        f"row {index[new.argmax()]}, column {name!r}: the level {values[name][new][0]!r} was "
                        "not there when the fit began; "
                        "give the first chunk a categorical type that lists every level"
                    )
            block = np.empty((len(every), len(index)))
            for out, column in zip(block, every, strict=True) if values else ():
                parts = (_part(values[name], level) for name, level, _ in column)
                out[:] = functools.reduce(np.multiply, parts) if column else 1.0
            yield block, len(frame) - len(index)


def _part(value: Any, level: str | None) -> np.ndarray:
    if level is None:
        return value
    return value[level] if isinstance(value, dict) else value == level

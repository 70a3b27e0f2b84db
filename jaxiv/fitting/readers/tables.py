"""Every kind of data as one kind of table: named columns, read in chunks."""

import itertools
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypedDict

import numpy as np
import pandas as pd

from jaxiv.core.errors import InputError, unknown
from jaxiv.fitting.readers.arrays import as_vector, from_arrow
from jaxiv.fitting.readers.delimited import Delimited
from jaxiv.fitting.readers.formats import CHUNK_ROWS, kind_of, read_typed
from jaxiv.fitting.readers.names import find


class Reading(TypedDict, total=False):
    """How to read a text file, where the file does not show it."""

    encoding: str | None
    delimiter: str | None
    decimal: str | None
    na_values: str | float | Iterable[str | float] | Mapping[Any, Any] | None


class Table(NamedTuple):
    columns: Sequence[Any]
    read: Callable[[list[int]], Iterator[pd.DataFrame]]  # the columns at these positions, in this order
    rereadable: bool = True
    delimiter: str | None = None

    def chunks(self, names: Sequence[str]) -> Iterator[pd.DataFrame]:
        """Frames with these columns. Their index names the rows in messages."""
        positions = [find(name, self.columns) for name in names]
        distinct = list(dict.fromkeys(positions))
        order = [distinct.index(position) for position in positions]
        return (frame.iloc[:, order].set_axis(list(names), axis=1) for frame in self.read(distinct))


def as_table(data: Any, wanted: Sequence[str], reading: Mapping[str, Any]) -> Table:
    """`wanted` are the names to look for in the header of a text file."""
    for key in reading.keys() - Reading.__annotations__.keys():
        raise unknown("argument", key, Reading.__annotations__)
    if isinstance(data, str | os.PathLike):
        return _file(Path(data), wanted, reading)
    if _is_frame(data):
        frame = _frame(data)

        def slices(positions: list[int]) -> Iterator[pd.DataFrame]:
            chosen = frame.iloc[:, positions]
            return (chosen.iloc[i : i + CHUNK_ROWS] for i in range(0, len(frame), CHUNK_ROWS))

        return Table(list(frame.columns), slices)
    if not np.iterable(data):
        raise InputError(
            f"the data must be a file, a data frame, arrays or chunks of those; got {type(data).__name__}"
        )
    stream = iter(data)
    first = next(stream, None)
    if first is None:
        raise InputError("the data hold no chunk; an iterator can be read only once")
    columns, again = list(_frame(first).columns), isinstance(data, Sequence)

    def chunks(positions: list[int]) -> Iterator[pd.DataFrame]:
        frames = map(_frame, data if again else itertools.chain([first], stream))
        chosen = (f.iloc[:, [find(str(columns[i]), list(f.columns)) for i in positions]] for f in frames)
        return _numbered(chosen)

    return Table(columns, chunks, again)


def from_arrays(roles: Mapping[str, Any]) -> tuple[pd.DataFrame, dict[str, list[str]]]:
    """One frame from the arrays of each role, and the names that they get."""
    columns, names = {}, dict[str, list[str]]()
    for role in (role for role in ("y", "endog", "instruments", "exog") if role in roles):
        if isinstance(value := roles[role], str) or np.ndim(value) not in (1, 2):
            raise InputError(f"with no data, {role} must be an array of one or two axes")
        labelled = isinstance(value, pd.DataFrame) or getattr(value, "name", None) is not None
        indexed = isinstance(value, pd.DataFrame | pd.Series)
        frame = pd.DataFrame(value) if labelled or indexed else _frame(_by_column(value))
        plain = [role] if frame.shape[1] == 1 else [f"{role}.{i}" for i in range(frame.shape[1])]
        for i, name in enumerate(map(str, frame.columns) if labelled else plain):
            while name in columns:  # a lag keeps the name of its Series
                name += "'"
            columns[name] = frame.iloc[:, i] if indexed else frame.iloc[:, i].array
            names.setdefault(role, []).append(name)
    return _frame(columns), names


def _by_column(array: Any) -> dict[int, Any]:
    """The columns of an array of one or two axes, by position."""
    return {0: array} if np.ndim(array) == 1 else dict(enumerate(np.asanyarray(array).T))


def _is_frame(data: Any) -> bool:
    return isinstance(data, pd.DataFrame | Mapping | np.ndarray) or hasattr(data, "to_pandas")


def _frame(data: Any) -> pd.DataFrame:
    if not _is_frame(data):
        raise InputError(f"each chunk must be a data frame or a mapping of arrays, got {type(data).__name__}")
    if isinstance(data, np.ma.MaskedArray) and data.dtype.names:  # pandas takes masks only column by column
        data = {name: data[name] for name in data.dtype.names}
    elif isinstance(data, np.ma.MaskedArray):
        data = _by_column(data)
    if not isinstance(data, Mapping):
        return from_arrow(data) if hasattr(data, "to_pandas") else pd.DataFrame(data, copy=False)
    data = {name: as_vector(values) for name, values in data.items()}
    shapes = {name: values.shape for name, values in data.items()}
    if len(set(shapes.values())) > 1 or any(len(shape) != 1 for shape in shapes.values()):
        raise InputError(f"the columns must be vectors with the same number of rows, got {shapes}")
    indexes = {name: values.index for name, values in data.items() if isinstance(values, pd.Series)}
    for (one, first), (other, second) in itertools.pairwise(indexes.items()):
        # pandas aligns them, which is sure only if every row of every column has a label that all share
        if not first.equals(second) and not (
            len(indexes) == len(data) and first.is_unique and first.isin(second).all()
        ):
            raise InputError(
                f"{one!r} and {other!r} differ in their index, and the rows cannot all be paired by it; "
                "join them in one data frame, or pass their values with .to_numpy()"
            )
    return pd.DataFrame(data, copy=False)


def _numbered(frames: Iterator[pd.DataFrame]) -> Iterator[pd.DataFrame]:
    done = 0
    for frame in frames:
        yield frame.set_axis(pd.RangeIndex(done + 1, done + 1 + len(frame)))
        done += len(frame)


def _file(path: Path, wanted: Sequence[str], reading: Mapping[str, Any]) -> Table:
    if (kind := kind_of(path)) is None:
        text = Delimited(path, wanted, reading.get("encoding"), reading.get("delimiter"))
        return Table(text.columns, text.chunks, delimiter=text.delimiter)
    columns = list(next(read_typed(path, kind, None)).columns)
    return Table(
        columns, lambda positions: _numbered(read_typed(path, kind, [columns[i] for i in positions]))
    )

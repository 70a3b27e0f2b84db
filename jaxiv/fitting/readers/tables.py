"""Every kind of data as one kind of table: named columns, read in chunks."""

import itertools
import os
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypedDict

import numpy as np
import pandas as pd

from jaxiv.core.errors import InputError, unknown
from jaxiv.fitting.readers.arrays import as_vector, from_arrow
from jaxiv.fitting.readers.delimited import DelimitedFile
from jaxiv.fitting.readers.formats import CHUNK_ROWS, kind_of, read_typed
from jaxiv.fitting.readers.names import column_position


class Reading(TypedDict, total=False):
    """How to read a text file, where the file does not show it."""

    encoding: str | None
    delimiter: str | None
    decimal: str | None
    na_values: str | float | Iterable[str | float] | Mapping[Any, Any] | None


class Table(NamedTuple):
    """Data of any kind, as named columns.

    Attributes:
        read: Gives chunks of the columns at some positions, in that order.
        rereadable: Whether `read` can be called more than once.
        delimiter: That of a text file. None for data whose columns have types.
    """

    columns: Sequence[Any]
    read: Callable[[list[int]], Iterator[pd.DataFrame]]
    rereadable: bool = True
    delimiter: str | None = None

    def chunks(self, names: Sequence[str]) -> Iterator[pd.DataFrame]:
        """Frames with these columns. Their index names the rows in messages."""
        positions = [column_position(name, self.columns) for name in names]
        distinct = list(dict.fromkeys(positions))
        order = [distinct.index(position) for position in positions]
        return (frame.iloc[:, order].set_axis(list(names), axis=1) for frame in self.read(distinct))


def as_table(data: Any, wanted: Sequence[str], reading: Mapping[str, Any]) -> Table:
    """The user's data as a table. `wanted` are the names to look for in the header of a text file."""
    for key in reading.keys() - Reading.__annotations__.keys():
        raise unknown("argument", key, Reading.__annotations__)
    if isinstance(data, str | os.PathLike):
        return _table_of_file(Path(data), wanted, reading)
    if _is_frame(data):
        return _table_of_frame(_frame(data))
    if not np.iterable(data):
        raise InputError(
            f"the data must be a file, a data frame, arrays or chunks of those; got {type(data).__name__}"
        )
    return _table_of_chunks(data)


def from_arrays(roles: Mapping[str, Any]) -> tuple[pd.DataFrame, dict[str, list[str]]]:
    """One frame from the arrays of each role, and the names that their columns get in it."""
    columns: dict[str, Any] = {}
    names: dict[str, list[str]] = {}
    for role in ("y", "endog", "instruments", "exog"):
        if role not in roles:
            continue
        for name, values in _named_vectors(role, roles[role]):
            while name in columns:  # a lag keeps the name of its Series
                name += "'"
            columns[name] = values
            names.setdefault(role, []).append(name)
    return _frame(columns), names


def _named_vectors(role: str, array: Any) -> list[tuple[str, Any]]:
    """The columns of one role's array, under their own names if they have any, or else the role's."""
    if isinstance(array, str) or np.ndim(array) not in (1, 2):
        raise InputError(f"with no data, {role} must be an array of one or two axes")
    has_names = isinstance(array, pd.DataFrame) or getattr(array, "name", None) is not None
    has_index = isinstance(array, pd.DataFrame | pd.Series)
    frame = pd.DataFrame(array) if has_names or has_index else _frame(_by_column(array))
    if has_names:
        names = [str(name) for name in frame.columns]
    elif frame.shape[1] == 1:
        names = [role]
    else:
        names = [f"{role}.{i}" for i in range(frame.shape[1])]
    vectors = [column if has_index else column.array for _, column in frame.items()]
    return list(zip(names, vectors, strict=True))


def _table_of_frame(frame: pd.DataFrame) -> Table:
    def read(positions: list[int]) -> Iterator[pd.DataFrame]:
        chosen = frame.iloc[:, positions]
        return (chosen.iloc[start : start + CHUNK_ROWS] for start in range(0, len(frame), CHUNK_ROWS))

    return Table(list(frame.columns), read)


def _table_of_chunks(chunks: Iterable[Any]) -> Table:
    """A collection of chunks, such as a list, can be read again. Any other iterable is read only once."""
    iterator = iter(chunks)
    first = next(iterator, None)
    if first is None:
        raise InputError("the data hold no chunk; an iterator can be read only once")
    columns = list(_frame(first).columns)
    rereadable = isinstance(chunks, Collection) and iterator is not chunks

    def select(chunk: Any, positions: list[int]) -> pd.DataFrame:
        frame = _frame(chunk)  # it may have the first chunk's columns in another order
        return frame.iloc[:, [column_position(str(columns[i]), list(frame.columns)) for i in positions]]

    def read(positions: list[int]) -> Iterator[pd.DataFrame]:
        all_chunks = chunks if rereadable else itertools.chain([first], iterator)
        return _numbered(select(chunk, positions) for chunk in all_chunks)

    return Table(columns, read, rereadable)


def _table_of_file(path: Path, wanted: Sequence[str], reading: Mapping[str, Any]) -> Table:
    kind = kind_of(path)
    if kind is None:
        text = DelimitedFile(path, wanted, reading.get("encoding"), reading.get("delimiter"))
        return Table(text.columns, text.chunks, delimiter=text.delimiter)
    columns = list(next(read_typed(path, kind, None)).columns)

    def read(positions: list[int]) -> Iterator[pd.DataFrame]:
        return _numbered(read_typed(path, kind, [columns[i] for i in positions]))

    return Table(columns, read)


def _by_column(array: Any) -> dict[int, Any]:
    """The columns of an array of one or two axes, by position."""
    return {0: array} if np.ndim(array) == 1 else dict(enumerate(np.asanyarray(array).T))


def _is_frame(data: Any) -> bool:
    return isinstance(data, pd.DataFrame | Mapping | np.ndarray) or hasattr(data, "to_pandas")


def _frame(data: Any) -> pd.DataFrame:
    """A data frame of pandas from one of any library, a mapping of vectors, or an array."""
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
    _check_indexes(data)
    return pd.DataFrame(data, copy=False)


def _check_indexes(columns: Mapping[Any, Any]) -> None:
    """pandas aligns Series by their index, which is sure only if every row has a label that all share."""
    indexes = {name: values.index for name, values in columns.items() if isinstance(values, pd.Series)}
    all_have_one = len(indexes) == len(columns)
    for (name, index), (next_name, next_index) in itertools.pairwise(indexes.items()):
        if index.equals(next_index):
            continue
        if not (all_have_one and index.is_unique and index.isin(next_index).all()):
            raise InputError(
                f"{name!r} and {next_name!r} differ in their index, and the rows cannot all be paired by it; "
                "join them in one data frame, or pass their values with .to_numpy()"
            )


def _numbered(frames: Iterator[pd.DataFrame]) -> Iterator[pd.DataFrame]:
    """The frames, with an index that counts all their rows from 1."""
    rows_before = 0
    for frame in frames:
        yield frame.set_axis(pd.RangeIndex(rows_before + 1, rows_before + 1 + len(frame)))
        rows_before += len(frame)

"""Every kind of data as one kind of table: named columns, read in chunks."""

import itertools
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxiv.core.errors import InputError
from jaxiv.fitting.readers.names import find

CHUNK_ROWS = 2**16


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


def as_table(
    data: Any, wanted: Sequence[str], encoding: str | None = None, delimiter: str | None = None
) -> Table:
    if isinstance(data, str | os.PathLike):
        return _file(Path(data), wanted, encoding, delimiter)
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
    columns, names = {}, {}
    for role, value in roles.items():
        if isinstance(value, str) or np.ndim(value) not in (1, 2):
            raise InputError(f"with no data, {role} must be an array of one or two axes")
        labelled = isinstance(value, pd.DataFrame) or getattr(value, "name", None) is not None
        frame = pd.DataFrame(value if labelled else np.asarray(value)).reset_index(drop=True)
        plain = [role] if frame.shape[1] == 1 else [f"{role}.{i}" for i in range(frame.shape[1])]
        names[role] = [str(name) for name in frame.columns] if labelled else plain
        for i, name in enumerate(names[role]):
            if name in columns:
                raise InputError(f"two of the arrays are named {name!r}")
            columns[name] = frame.iloc[:, i]
    return _frame(columns), names


def _is_frame(data: Any) -> bool:
    return isinstance(data, pd.DataFrame | Mapping | np.ndarray) or hasattr(data, "to_pandas")


def _frame(data: Any) -> pd.DataFrame:
    if not _is_frame(data):
        raise InputError(f"each chunk must be a data frame or a mapping of arrays, got {type(data).__name__}")
    if isinstance(data, Mapping):
        data = {k: v if isinstance(v, pd.Series | pd.Categorical) else np.asarray(v) for k, v in data.items()}
        shapes = {name: values.shape for name, values in data.items()}
        if len(set(shapes.values())) > 1 or any(len(shape) != 1 for shape in shapes.values()):
            raise InputError(f"the columns must be vectors with the same number of rows, got {shapes}")
    return data.to_pandas() if hasattr(data, "to_pandas") else pd.DataFrame(data, copy=False)


def _numbered(frames: Iterator[pd.DataFrame]) -> Iterator[pd.DataFrame]:
    done = 0
    for frame in frames:
        yield frame.set_axis(pd.RangeIndex(done + 1, done + 1 + len(frame)))
        done += len(frame)


def _file(path: Path, wanted: Sequence[str], encoding: str | None, delimiter: str | None) -> Table:
    if not path.is_file():
        raise InputError(f"no file {path}")
    with path.open("rb") as file:
        magic = file.read(11)
    if magic.startswith(b"PAR1") or path.suffix.lower() == ".parquet":
        return _binary(path, "Parquet", _parquet)
    if magic == b"<stata_dta>" or ".dta" in map(str.lower, path.suffixes):
        return _binary(path, "Stata", _stata)
    from jaxiv.fitting.readers.delimited import Delimited

    text = Delimited(path, wanted, encoding, delimiter)
    return Table(text.columns, text.chunks, delimiter=text.delimiter)


def _binary(
    path: Path, kind: str, reader: Callable[[Path, list[str] | None], Iterator[pd.DataFrame]]
) -> Table:
    """`reader` gives chunks of the named columns; for None, one frame that has all their names."""

    def guarded(names: list[str] | None) -> Iterator[pd.DataFrame]:
        try:
            yield from reader(path, names)
        except Exception as error:  # the readers raise all sorts on a damaged file
            raise InputError(f"{path} is truncated, damaged or not a {kind} file: {error}") from error

    columns = list(next(guarded(None)).columns)
    return Table(columns, lambda positions: _numbered(guarded([columns[i] for i in positions])))


def _parquet(path: Path, names: list[str] | None) -> Iterator[pd.DataFrame]:
    import pyarrow.parquet

    with pyarrow.parquet.ParquetFile(path, pre_buffer=False, buffer_size=2**20) as file:
        if names is None:
            yield pd.DataFrame(columns=file.schema_arrow.names)
        else:
            yield from (
                b.to_pandas(ignore_metadata=True)[names] for b in file.iter_batches(CHUNK_ROWS, columns=names)
            )


def _stata(path: Path, names: list[str] | None) -> Iterator[pd.DataFrame]:
    # As in Stata's own regressions, a labelled number is its number.
    with pd.read_stata(path, chunksize=CHUNK_ROWS, convert_categoricals=False, convert_dates=False) as reader:
        if names is None:
            yield pd.DataFrame(columns=list(reader.variable_labels()))
        else:
            yield from (frame[names] for frame in reader)

"""What kind a file is, behind its compression; and the kinds whose columns have types."""

import bz2
import contextlib
import gzip
import io
import lzma
import re
import warnings
import zipfile
import zlib
from collections.abc import Generator, Iterator
from pathlib import Path
from typing import IO, Any

import pandas as pd
import pyarrow as pa
import pyarrow.dataset
import pyarrow.feather
import pyarrow.parquet

from jaxiv.core.errors import InputError
from jaxiv.fitting.readers.arrays import from_arrow
from jaxiv.fitting.readers.values import parse_number

CHUNK_ROWS = 2**16  # a judgement: more rows spread pandas' overhead for each chunk, and take more memory
DAMAGE_ERRORS = (EOFError, OSError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)
# The bytes with which each kind of file starts, as regular expressions.
SIGNATURES = {
    "Parquet": rb"PAR1",
    "Feather": rb"ARROW1|FEA1\0",
    "Stata": rb"<stata_dta>|[f-s][\x01\x02]\x01",
    "Excel": rb"\xd0\xcf\x11\xe0",
    "SPSS": rb"\$FL[23]",
    "R": rb"(RDX\d\n)?X\n\0\0\0",
}
SIGNATURE_BYTES = 16  # enough for the longest
HOW_TO_CONVERT = {
    "Excel": "save the sheet as CSV, or pass pandas.read_excel(path)",
    "SPSS": "save it as CSV or Stata, or pass pandas.read_spss(path)",
    "R": 'read it in R with readRDS() or load(), then write.csv(data, "data.csv")',
}


def kind_of(path: Path) -> str | None:
    """The kind of a file or a folder: "Parquet", "Feather" or "Stata", or None for what may be text."""
    if path.is_dir():
        if not any(part.is_file() for part in path.rglob("*")):
            raise InputError(f"the folder {path} holds no Parquet file")
        return "Parquet"
    if not path.is_file():
        raise InputError(f"no file {path}")
    with unpacked(path) as file:
        head = file.read(SIGNATURE_BYTES)
    by_name = {".parquet": "Parquet", ".dta": "Stata"}.get(path.suffix.lower())
    kind = next((kind for kind, signature in SIGNATURES.items() if re.match(signature, head)), by_name)
    if kind in HOW_TO_CONVERT:
        raise _needs_converting(path, kind)
    if kind in ("Parquet", "Feather"):  # Arrow must be able to seek in these
        with path.open("rb") as raw:
            if raw.read(SIGNATURE_BYTES) != head:
                raise InputError(f"{path} is {kind} data inside a compressed file; unpack it first")
    return kind


def read_typed(path: Path, kind: str, names: list[str] | None) -> Iterator[pd.DataFrame]:
    """Chunks of the named columns; for None, one frame that has all their names."""
    try:
        yield from {"Parquet": _parquet, "Feather": _feather, "Stata": _stata}[kind](path, names)
    except InputError:
        raise
    except Exception as error:  # the readers raise all sorts on a damaged file
        raise InputError(f"{path} is truncated, damaged or not {kind} data: {error}") from error


@contextlib.contextmanager
def unpacked(path: Path) -> Iterator[IO[bytes]]:
    """Open a file's contents, behind any compression. Damage that shows while reading is the user's error."""
    with path.open("rb") as raw:
        try:
            yield _decompressed(raw, path)
        except DAMAGE_ERRORS as error:
            raise InputError(f"{path} is truncated or damaged: {error}") from error


def _decompressed(raw: io.BufferedReader, path: Path) -> Any:
    start = raw.peek(SIGNATURE_BYTES)
    if start.startswith(b"PK\x03\x04"):
        return _only_member(zipfile.ZipFile(raw), path)
    if start.startswith(b"\x28\xb5\x2f\xfd"):
        return pa.CompressedInputStream(raw, "zstd")
    for signature, module in ((b"\x1f\x8b", gzip), (b"BZh", bz2), (b"\xfd7zXZ", lzma)):
        if start.startswith(signature):
            return module.open(raw)
    return raw


def _only_member(archive: zipfile.ZipFile, path: Path) -> IO[bytes]:
    """The one file in a zip archive, apart from folders and what macOS adds."""
    members = [
        name for name in archive.namelist() if not name.endswith("/") and not name.startswith("__MACOSX")
    ]
    if {"[Content_Types].xml", "content.xml"} & set(members):  # a spreadsheet is a zip archive too
        raise _needs_converting(path, "Excel")
    if len(members) != 1:
        raise InputError(f"{path} is an archive of {len(members)} files; give one of them")
    return archive.open(members[0])


def _needs_converting(path: Path, kind: str) -> InputError:
    return InputError(f"{path} is an {kind} file, which must be converted: {HOW_TO_CONVERT[kind]}")


def _parquet(path: Path, names: list[str] | None) -> Iterator[pd.DataFrame]:
    """A file, or a folder of them whose subfolders, such as year=1985, are further columns."""
    dataset = pyarrow.dataset.dataset(path, partitioning="hive" if path.is_dir() else None)
    if names is None:
        # The dataset's schema is that of its first part, which may be the one that lacks a column.
        in_parts = (name for part in dataset.get_fragments() for name in part.physical_schema.names)
        later = [name for name in dict.fromkeys(in_parts) if name not in dataset.schema.names]
        yield pd.DataFrame(columns=[*dataset.schema.names, *later])
        return
    # The dataset's own scanner reads ahead, and takes more memory.
    for part, keys in zip(dataset.get_fragments(), _partition_keys(dataset), strict=True):
        with pyarrow.parquet.ParquetFile(part.path, pre_buffer=False, buffer_size=2**20) as file:
            stored = [name for name in names if name not in keys]
            lacking = [name for name in stored if name not in file.schema_arrow.names]
            if lacking:
                if not file.metadata.num_rows:
                    continue
                raise InputError(
                    f"{part.path} has no column {lacking[0]!r}, which other parts of {path} have"
                )
            for batch in file.iter_batches(CHUNK_ROWS, columns=stored):
                yield from_arrow(batch, ignore_metadata=True).assign(**keys)[names]


def _partition_keys(dataset: pyarrow.dataset.Dataset) -> list[dict[str, Any]]:
    """The values that each part's folders give it.

    Arrow takes all but small whole numbers for strings. Here a key is a number if it is one in every part,
    unless pandas wrote the parts and noted that it held something else.
    """
    keys = [pyarrow.dataset.get_partition_keys(part.partition_expression) for part in dataset.get_fragments()]
    noted = (dataset.schema.pandas_metadata or {}).get("columns", [])
    text_columns = {column["name"] for column in noted if column["pandas_type"] in ("unicode", "object")}
    for name in {name for of_part in keys for name in of_part} - text_columns:
        texts = {of_part[name] for of_part in keys if isinstance(of_part.get(name), str)}
        numbers = {text: parse_number(text, ".") for text in texts}
        if None in numbers.values():
            continue
        for of_part in keys:
            number = numbers.get(of_part.get(name, ""))
            if number is not None:
                of_part[name] = number if isinstance(number, float) else int(number)
    return keys


def _feather(path: Path, names: list[str] | None) -> Iterator[pd.DataFrame]:
    with contextlib.closing(_feather_tables(path)) as tables:
        for table in tables:
            if names is None:
                yield pd.DataFrame(columns=table.schema.names)
                return
            for batch in table.select(names).to_batches(CHUNK_ROWS):
                yield from_arrow(batch, ignore_metadata=True)


def _feather_tables(path: Path) -> Generator[pa.Table, None, None]:
    """The parts in which a Feather file is stored. The first has the names, and perhaps no rows."""
    with pa.OSFile(str(path)) as source:
        if source.read(4) == b"FEA1":  # version 1 is one uncompressed table, so it is mapped and not loaded
            with warnings.catch_warnings(action="ignore", category=DeprecationWarning):  # of that version
                table = pyarrow.feather.read_table(str(path), memory_map=True)
            yield table
            return
        with pa.ipc.open_file(source) as file:
            yield file.schema.empty_table()
            for i in range(file.num_record_batches):
                yield pa.table(file.get_batch(i))


def _stata(path: Path, names: list[str] | None) -> Iterator[pd.DataFrame]:
    # As in Stata's own regressions, a labelled number is its number, and an empty string is missing.
    with (
        unpacked(path) as file,
        pd.read_stata(file, chunksize=CHUNK_ROWS, convert_categoricals=False, convert_dates=False) as reader,
    ):
        if names is None:
            yield pd.DataFrame(columns=list(reader.variable_labels()))
        else:
            yield from (frame[names].replace("", None) for frame in reader)

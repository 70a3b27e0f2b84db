"""What kind a file is, behind its compression; and the kinds whose columns have types."""

import bz2
import contextlib
import gzip
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import pandas as pd
import pyarrow as pa
import pyarrow.dataset
import pyarrow.parquet

from jaxiv.core.errors import InputError

CHUNK_ROWS = 2**16
DAMAGE = (EOFError, OSError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)
STARTS = {
    "Parquet": rb"PAR1",
    "Feather": rb"ARROW1",
    "Stata": rb"<stata_dta>|[f-s][\x01\x02]\x01",
    "Excel": rb"\xd0\xcf\x11\xe0",
    "SPSS": rb"\$FL[23]",
    "R": rb"(RDX\d\n)?X\n\0\0\0",
}
CONVERT = {
    "Excel": "save the sheet as CSV, or pass pandas.read_excel(path)",
    "SPSS": "save it as CSV or Stata, or pass pandas.read_spss(path)",
    "R": 'read it in R with readRDS() or load(), then write.csv(data, "data.csv")',
}


def kind_of(path: Path) -> str | None:
    """Parquet, Feather or Stata; None for what may be text."""
    if path.is_dir():
        if not any(part.is_file() for part in path.rglob("*")):
            raise InputError(f"the folder {path} holds no Parquet file")
        return "Parquet"
    if not path.is_file():
        raise InputError(f"no file {path}")
    with unpacked(path) as file:
        head = file.read(16)
    by_name = {".parquet": "Parquet", ".dta": "Stata"}.get(path.suffix.lower())
    kind = next((kind for kind, start in STARTS.items() if re.match(start, head)), by_name)
    if kind in CONVERT:
        raise _foreign(path, kind)
    return kind


def read_typed(path: Path, kind: str, names: list[str] | None) -> Iterator[pd.DataFrame]:
    """Chunks of the named columns; for None, one frame that has all their names."""
    try:
        yield from {"Parquet": _parquet, "Feather": _feather, "Stata": _stata}[kind](path, names)
    except Exception as error:  # the readers raise all sorts on a damaged file
        raise InputError(f"{path} is truncated, damaged or not {kind} data: {error}") from error


@contextlib.contextmanager
def unpacked(path: Path) -> Iterator[IO[bytes]]:
    with path.open("rb") as raw:
        file: Any = raw
        magic = raw.peek(6)[:6]
        try:
            if magic.startswith(b"PK\x03\x04"):
                archive = zipfile.ZipFile(file)
                members = [
                    n for n in archive.namelist() if not n.endswith("/") and not n.startswith("__MACOSX")
                ]
                if {"[Content_Types].xml", "content.xml"} & set(members):
                    raise _foreign(path, "Excel")
                if len(members) != 1:
                    raise InputError(f"{path} is an archive of {len(members)} files; give one of them")
                file = archive.open(members[0])
            elif magic.startswith(b"\x28\xb5\x2f\xfd"):
                file = pa.CompressedInputStream(file, "zstd")
            for start, module in ((b"\x1f\x8b", gzip), (b"BZh", bz2), (b"\xfd7zXZ", lzma)):
                file = module.open(file) if magic.startswith(start) else file
            yield file
        except DAMAGE as error:
            raise InputError(f"{path} is truncated or damaged: {error}") from error


def _foreign(path: Path, kind: str) -> InputError:
    return InputError(f"{path} is an {kind} file, which must be converted: {CONVERT[kind]}")


def _parquet(path: Path, names: list[str] | None) -> Iterator[pd.DataFrame]:
    """A file, or a folder of them whose subfolders, such as year=1985, are further columns."""
    dataset = pyarrow.dataset.dataset(path, partitioning="hive" if path.is_dir() else None)
    if names is None:
        yield pd.DataFrame(columns=dataset.schema.names)
        return
    for part in dataset.get_fragments():  # the dataset's own scanner reads ahead, and takes more memory
        keys = pyarrow.dataset.get_partition_keys(part.partition_expression)
        with pyarrow.parquet.ParquetFile(part.path, pre_buffer=False, buffer_size=2**20) as file:
            for batch in file.iter_batches(CHUNK_ROWS, columns=[name for name in names if name not in keys]):
                yield batch.to_pandas(ignore_metadata=True).assign(**keys)[names]


def _feather(path: Path, names: list[str] | None) -> Iterator[pd.DataFrame]:
    with pa.OSFile(str(path)) as source, pa.ipc.open_file(source) as file:
        if names is None:
            yield pd.DataFrame(columns=file.schema.names)
            return
        for i in range(file.num_record_batches):
            for batch in pa.table(file.get_batch(i).select(names)).to_batches(CHUNK_ROWS):
                yield batch.to_pandas(ignore_metadata=True)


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

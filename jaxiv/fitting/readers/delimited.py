"""Delimited text as people save it. We find the encoding, the header and the separator; Arrow reads it."""

import bz2
import codecs
import collections
import contextlib
import csv
import gzip
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from jaxiv.core.errors import InputError, warn
from jaxiv.core.text import marked_encoding
from jaxiv.fitting.readers.names import plain

DELIMITERS = ",;\t|"
# Tried in turn on a header that is not UTF-8, until the names that were asked for appear in it.
CODE_PAGES = (
    "cp1252",
    "cp1250",
    "cp1251",
    "cp1253",
    "cp1254",
    "cp1257",
    "cp932",
    "gbk",
    "cp850",
    "mac_roman",
)
HEAD_BYTES, HEAD_LINES, BLOCK_BYTES = 2**20, 100, 2**20
DAMAGE = (EOFError, OSError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)


class Delimited:
    """A text file, perhaps compressed. `wanted` are the names to look for in its header."""

    def __init__(
        self, path: Path, wanted: Sequence[str], encoding: str | None, delimiter: str | None
    ) -> None:
        self._path = path
        delimiter = {"tab": "\t", "\\t": "\t"}.get(delimiter or "", delimiter)
        if delimiter is not None and len(delimiter.encode()) != 1:
            raise InputError(f"the delimiter must be one character, got {delimiter!r}")
        try:
            self._encoding = encoding and codecs.lookup(encoding).name
        except LookupError:
            raise InputError(f"unknown encoding {encoding!r}") from None
        with self._opened() as file:
            head = file.read(HEAD_BYTES)
        self._encoding = self._encoding or marked_encoding(head)
        if not self._encoding and b"\0" in head:
            raise InputError(f"{path} is not a CSV, Parquet or Stata file; export it as one of those")
        asked = {plain(part) for term in wanted for part in (term, *term.split(":"))}
        choices = []
        for page in [self._encoding] if self._encoding else ("utf-8", *CODE_PAGES):
            lines = re.split("\r\n|\r|\n", head.decode(page, "replace"), maxsplit=HEAD_LINES)[:HEAD_LINES]
            choices.append((*_header(lines, asked, delimiter or DELIMITERS), page))
            if choices[-1][0] >= len(wanted) and "\ufffd" not in "".join(choices[-1][3]):
                break
        _, self._line, self.delimiter, self.columns, self._page = max(choices, key=lambda choice: choice[0])
        if not any(self.columns):
            raise InputError(f"{path} is empty")

    def chunks(self, positions: Sequence[int]) -> Iterator[pd.DataFrame]:
        """Those columns as text, indexed by the row's number under the header. Empty rows are skipped."""
        names, done, ragged = [str(i) for i in range(len(self.columns))], 0, []

        def on_ragged(row: Any) -> str:
            if not row.text.strip(f' \t"\x1a{self.delimiter}'):
                return "skip"
            ragged.append(row)
            return "error"

        with self._opened() as file:
            try:
                reader = pyarrow.csv.open_csv(
                    file,
                    pyarrow.csv.ReadOptions(
                        use_threads=False,
                        block_size=BLOCK_BYTES,
                        skip_rows=self._line + 1,
                        column_names=names,
                        # Latin-1 passes any byte, so a code page matters only in the columns that are used.
                        encoding=self._encoding or "latin-1",
                    ),
                    pyarrow.csv.ParseOptions(
                        delimiter=self.delimiter, newlines_in_values=True, invalid_row_handler=on_ragged
                    ),
                    pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
                )
                for batch in reader:
                    filled = _filled(batch, positions[0])
                    frame = pd.DataFrame(
                        {i: pd.arrays.ArrowExtensionArray(self._text(batch[i])) for i in positions}
                    )
                    frame.index = pd.RangeIndex(done + 1, done + 1 + len(frame))
                    done += len(frame)
                    yield frame if filled.all() else frame[filled]
            except UnicodeDecodeError as error:
                raise InputError(f"{self._path} is not all {self._encoding}; give its encoding") from error
            except pa.ArrowInvalid as error:
                if ragged:
                    row = ragged[0]
                    raise InputError(
                        f"{self._path} has a row of {row.actual_columns} fields under a header of "
                        f"{row.expected_columns}, near line {row.number}: {row.text[:60]!r}"
                    ) from None
                if "Empty CSV" not in str(error) and "skip initial" not in str(error):
                    raise InputError(f"cannot read {self._path}: {error}") from None

    def _text(self, column: pa.Array) -> pa.Array:
        if self._encoding or pc.all(pc.string_is_ascii(column), min_count=0).as_py():
            return column
        coded = column.dictionary_encode()
        return pa.array([self._decode(v.encode("latin-1")) for v in coded.dictionary.to_pylist()]).take(
            coded.indices
        )

    def _decode(self, value: bytes) -> str:
        with contextlib.suppress(UnicodeDecodeError):
            return value.decode()
        if self._page == "utf-8":
            self._page = CODE_PAGES[0]
            warn(
                f"{self._path} is not UTF-8, so its labels are read as {self._page}; "
                "give the encoding if they look wrong"
            )
        return value.decode(self._page, "backslashreplace")

    @contextlib.contextmanager
    def _opened(self) -> Iterator[IO[bytes]]:
        with contextlib.ExitStack() as stack:
            file: Any = stack.enter_context(self._path.open("rb"))
            magic = file.peek(6)[:6]
            try:
                if magic.startswith(b"PK\x03\x04"):
                    archive = zipfile.ZipFile(file)
                    members = [
                        n for n in archive.namelist() if not n.endswith("/") and not n.startswith("__MACOSX")
                    ]
                    if len(members) != 1:
                        raise InputError(
                            f"{self._path} is a workbook, or an archive of {len(members)} files; give one CSV"
                        )
                    file = archive.open(members[0])
                elif magic.startswith(b"\x28\xb5\x2f\xfd"):
                    file = pa.CompressedInputStream(file, "zstd")
                for start, module in ((b"\x1f\x8b", gzip), (b"BZh", bz2), (b"\xfd7zXZ", lzma)):
                    file = module.open(file) if magic.startswith(start) else file
                yield file
            except DAMAGE as error:
                raise InputError(f"{self._path} is truncated or damaged: {error}") from error


def _header(lines: list[str], asked: set[str], delimiters: str) -> tuple[int, int, str, list[str]]:
    """The line and the separator that show most of the names: their count, the line, it, and the cells."""
    best: tuple[Any, ...] = ()
    for delimiter in delimiters:
        try:
            rows = [
                next(csv.reader([line], delimiter=delimiter, skipinitialspace=delimiter != " "), [])
                for line in lines
            ]
        except csv.Error as error:
            raise InputError(f"this is not delimited text: {error}") from None
        usual = collections.Counter(len(row) for row in rows if any(row)).most_common(1)
        for number, cells in enumerate(rows):
            found = len(asked & set(map(plain, cells)))
            # With no name found, the first full row is the header, whose names the error can then list.
            full = len(cells) if usual and len(cells) == usual[0][0] and all(cells[1:]) else 0
            if not best or (found, full) > best[0]:
                best = (found, full), number, delimiter, cells
    return best[0][0], *best[1:]


def _filled(batch: pa.RecordBatch, first: int) -> np.ndarray:
    """Which rows hold anything at all."""
    filled = np.zeros(batch.num_rows, bool)
    for column in (batch[first], *batch.columns):
        filled |= pc.not_equal(pc.ascii_trim_whitespace(column), "").to_numpy(zero_copy_only=False)
        if filled.all():
            break
    return filled

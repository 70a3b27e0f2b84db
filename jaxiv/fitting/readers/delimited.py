"""Delimited text as people save it. We find the encoding, the header and the separator; Arrow reads it."""

import codecs
import collections
import contextlib
import csv
import io
import re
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
from jaxiv.fitting.readers.formats import unpacked
from jaxiv.fitting.readers.names import plain

DELIMITERS = ",;\t| "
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
WORD = re.compile(r'(?:"[^"]*"|[^ \n])+')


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
        with unpacked(path) as file:
            head = file.read(HEAD_BYTES)
        self._encoding = self._encoding or marked_encoding(head)
        if not self._encoding and b"\0" in head:
            raise InputError(
                f"{path} is not a CSV, Parquet, Feather or Stata file; export it as one of those"
            )
        asked = {plain(part) for term in wanted for part in (term, *term.split(":"))}
        choices = []
        for page in [self._encoding] if self._encoding else ("utf-8", *CODE_PAGES):
            lines = re.split("\r\n|\r|\n", head.decode(page, "replace"), maxsplit=HEAD_LINES)[:HEAD_LINES]
            choices.append((*_header(lines, asked, delimiter or DELIMITERS), page, lines))
            if choices[-1][0] >= len(wanted) and "\ufffd" not in "".join(choices[-1][3]):
                break
        _, self._line, self.delimiter, self.columns, self._page, lines = max(choices, key=lambda c: c[0])
        if not any(self.columns):
            raise InputError(f"{path} is empty")
        # The last line of a full head may be cut short.
        lines = [line for line in lines[self._line : -1 if len(head) == HEAD_BYTES else None] if line.strip()]
        tight = [" ".join(WORD.findall(line)) for line in lines]
        self._aligned = (
            self.delimiter == " " and tight != lines and len(set(map(len, _split(tight[1:], " ")))) == 1
        )
        if self._aligned:
            lines, self.columns = tight, _split(tight[:1], " ")[0]
        self.columns[:0] = [""] * _has_row_names(lines[1:], len(self.columns), self.delimiter)

    def chunks(self, positions: Sequence[int]) -> Iterator[pd.DataFrame]:
        """Those columns as text, indexed by the row's number under the header. Empty rows are skipped."""
        names, done, ragged = [str(i) for i in range(len(self.columns))], 0, []

        def on_ragged(row: Any) -> str:
            if not row.text.strip(f' \t"\x1a{self.delimiter}'):
                return "skip"
            ragged.append(row)
            return "error"

        # Latin-1 passes any byte, so a code page matters only in the columns that are used.
        encoding = self._encoding or "latin-1"
        with unpacked(self._path) as file:
            try:
                reader = pyarrow.csv.open_csv(
                    _Squeezed(file, encoding) if self._aligned else file,
                    pyarrow.csv.ReadOptions(
                        use_threads=False,
                        block_size=BLOCK_BYTES,
                        skip_rows=self._line + 1,
                        column_names=names,
                        encoding="utf8" if self._aligned else encoding,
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


class _Squeezed(io.BytesIO):
    """Columns that spaces line up, as Arrow can read them: with one space between two cells."""

    def __init__(self, file: IO[bytes], encoding: str) -> None:
        self._text = io.TextIOWrapper(file, encoding)

    def read(self, size: Any = -1) -> bytes:
        return "".join(
            " ".join(WORD.findall(line)) + "\n" for line in self._text.readlines(size // 8)
        ).encode()


def _header(lines: list[str], asked: set[str], delimiters: str) -> tuple[int, int, str, list[str]]:
    """The line and the separator that show most of the names: their count, the line, it, and the cells."""
    best: tuple[Any, ...] = ()
    for delimiter in delimiters:
        rows = _split(lines, delimiter)
        usual = collections.Counter(len(row) for row in rows if any(row)).most_common(1)
        for number, cells in enumerate(rows):
            found = len(asked & set(map(plain, cells)))
            # With no name found, the first full row is the header, whose names the error can then list.
            full = len(cells) if usual and len(cells) == usual[0][0] and all(cells[1:]) else 0
            score = found, delimiter != " ", full  # any text has spaces, so they must show more names
            if not best or score > best[0]:
                best = score, number, delimiter, cells
    return best[0][0], *best[1:]


def _split(lines: list[str], delimiter: str) -> list[list[str]]:
    try:
        return [
            next(csv.reader([line], delimiter=delimiter, skipinitialspace=delimiter != " "), [])
            for line in lines
        ]
    except csv.Error as error:
        raise InputError(f"this is not delimited text: {error}") from None


def _has_row_names(body: list[str], width: int, delimiter: str) -> bool:
    """Whether each row starts with a name that the header leaves out, as from R's write.table."""
    rows = [row for row in _split(body, delimiter) if len(row) == width + 1]
    if 2 * len(rows) <= len(body) or len({row[0] for row in rows}) < len(rows):
        return False
    # A separator at the end of each row adds a field too, and so does a comma or a space within a value.
    likely = delimiter not in ", " or body[0].startswith('"') or rows[0][0] in ("0", "1")
    return likely and any(row[-1].strip() for row in rows)


def _filled(batch: pa.RecordBatch, first: int) -> np.ndarray:
    """Which rows hold anything at all."""
    filled = np.zeros(batch.num_rows, bool)
    for column in (batch[first], *batch.columns):
        filled |= pc.not_equal(pc.ascii_trim_whitespace(column), "").to_numpy(zero_copy_only=False)
        if filled.all():
            break
    return filled

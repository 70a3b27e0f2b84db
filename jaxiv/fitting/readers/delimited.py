"""Delimited text as people save it. We find the encoding, the header and the separator; Arrow reads it."""

import codecs
import contextlib
import csv
import io
import re
import statistics
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from jaxiv.core.errors import InputError, warn
from jaxiv.core.text import marked_encoding
from jaxiv.fitting.readers.formats import unpacked
from jaxiv.fitting.readers.names import loose_form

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
# The header is looked for in this much of the file. A judgement: titles and notes above it are far shorter.
HEAD_BYTES = 2**20
HEAD_LINES = 100
BLOCK_BYTES = 2**20  # of text in a chunk, as Arrow has it by default
WORD = re.compile(r'(?:"[^"]*"|[^ \n])+')  # a cell between spaces, which may hold spaces in quotes


class _Header(NamedTuple):
    """A line that may be the header, as one delimiter splits it."""

    names_shown: int  # how many of the wanted names are among its cells
    line_number: int  # from 0
    delimiter: str
    cells: list[str]


class DelimitedFile:
    """A text file, perhaps compressed.

    Args:
        wanted: The names to look for. The header is the line that shows most of them.
        encoding, delimiter: If they are None, they are worked out from the start of the file.

    Attributes:
        columns: The names in the header.
        delimiter: The character between two cells.
    """

    def __init__(
        self, path: Path, wanted: Sequence[str], encoding: str | None, delimiter: str | None
    ) -> None:
        self._path = path
        delimiters = DELIMITERS if delimiter is None else _checked_delimiter(delimiter)
        encoding = _checked_encoding(encoding) if encoding else None
        with unpacked(path) as file:
            head = file.read(HEAD_BYTES)
        self._encoding = encoding or marked_encoding(head)  # None unless it is certain
        if not self._encoding and b"\0" in head:
            raise InputError(
                f"{path} is not a CSV, Parquet, Feather or Stata file; export it as one of those"
            )

        encodings = [self._encoding] if self._encoding else ["utf-8", *CODE_PAGES]
        self._likely_encoding, header = _encoding_and_header(head, encodings, wanted, delimiters)
        if not any(header.cells):
            raise InputError(f"{path} is empty")
        self._header_line = header.line_number
        self.delimiter = header.delimiter
        self.columns = header.cells

        lines = _first_lines(head, self._likely_encoding)[header.line_number :]
        if len(head) == HEAD_BYTES:  # the last line may be cut short
            lines = lines[:-1]
        lines = [line for line in lines if line.strip()]
        self._is_lined_up = self.delimiter == " " and _are_lined_up(lines)
        if self._is_lined_up:
            lines = [_single_spaced(line) for line in lines]
            self.columns = _split(lines[:1], " ")[0]
        if _has_row_names(lines[1:], len(self.columns), self.delimiter):
            self.columns.insert(0, "")

    def chunks(self, positions: Sequence[int]) -> Iterator[pd.DataFrame]:
        """Those columns as text, indexed by the row's number under the header. Empty rows are skipped."""
        rows_before = 0
        for batch in self._batches():
            frame = pd.DataFrame({i: pd.arrays.ArrowExtensionArray(self._text(batch[i])) for i in positions})
            frame.index = pd.RangeIndex(rows_before + 1, rows_before + 1 + len(frame))
            rows_before += len(frame)
            is_filled = _filled_rows(batch, positions[0])
            yield frame if is_filled.all() else frame[is_filled]

    def _batches(self) -> Iterator[pa.RecordBatch]:
        """Every column as strings, with Arrow's errors put in the user's terms."""
        ragged_rows = []

        def on_ragged_row(row: Any) -> str:
            is_blank = not row.text.strip(f' \t"\x1a{self.delimiter}')  # \x1a ends a file from DOS
            if is_blank:
                return "skip"
            ragged_rows.append(row)
            return "error"

        with unpacked(self._path) as file:
            try:
                yield from self._arrow_reader(file, on_ragged_row)
            except UnicodeDecodeError as error:
                raise InputError(f"{self._path} is not all {self._encoding}; give its encoding") from error
            except pa.ArrowInvalid as error:
                if ragged_rows:
                    row = ragged_rows[0]
                    raise InputError(
                        f"{self._path} has a row of {row.actual_columns} fields under a header of "
                        f"{row.expected_columns}, near line {row.number}: {row.text[:60]!r}"
                    ) from None
                has_no_rows = "Empty CSV" in str(error) or "skip initial" in str(error)
                if not has_no_rows:
                    raise InputError(f"cannot read {self._path}: {error}") from None

    def _arrow_reader(self, file: IO[bytes], on_ragged_row: Callable[[Any], str]) -> Iterable[pa.RecordBatch]:
        # Latin-1 passes any byte, so a code page matters only in the columns that are used.
        encoding = self._encoding or "latin-1"
        if self._is_lined_up:
            file = _SingleSpacedFile(file, encoding)
            encoding = "utf8"
        names = [str(i) for i in range(len(self.columns))]
        return pyarrow.csv.open_csv(
            file,
            pyarrow.csv.ReadOptions(
                use_threads=False,
                block_size=BLOCK_BYTES,
                skip_rows=self._header_line + 1,
                column_names=names,
                encoding=encoding,
            ),
            pyarrow.csv.ParseOptions(
                delimiter=self.delimiter, newlines_in_values=True, invalid_row_handler=on_ragged_row
            ),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )

    def _text(self, column: pa.Array) -> pa.Array:
        """A column's true text. If the encoding is not certain, Arrow has read its bytes as Latin-1."""
        if self._encoding or pc.all(pc.string_is_ascii(column), min_count=0).as_py():
            return column
        coded = column.dictionary_encode()
        distinct = [self._decode(cell.encode("latin-1")) for cell in coded.dictionary.to_pylist()]
        return pa.array(distinct).take(coded.indices)

    def _decode(self, cell: bytes) -> str:
        with contextlib.suppress(UnicodeDecodeError):
            return cell.decode()
        if self._likely_encoding == "utf-8":
            self._likely_encoding = CODE_PAGES[0]
            warn(
                f"{self._path} is not UTF-8, so its labels are read as {self._likely_encoding}; "
                "give the encoding if they look wrong"
            )
        return cell.decode(self._likely_encoding, "backslashreplace")


class _SingleSpacedFile(io.BytesIO):
    """Columns that spaces line up, as Arrow can read them: in UTF-8, with one space between two cells."""

    def __init__(self, file: IO[bytes], encoding: str) -> None:
        self._text = io.TextIOWrapper(file, encoding)

    def read(self, size: Any = -1) -> bytes:
        # The result must fit in `size` bytes. A character takes up to four, and the last line is read whole.
        lines = self._text.readlines(size // 8)
        return "".join(_single_spaced(line) + "\n" for line in lines).encode()


def _checked_delimiter(delimiter: str) -> str:
    if delimiter in ("tab", "\\t"):
        return "\t"
    if len(delimiter.encode()) != 1:
        raise InputError(f"the delimiter must be one character, got {delimiter!r}")
    return delimiter


def _checked_encoding(encoding: str) -> str:
    try:
        return codecs.lookup(encoding).name
    except LookupError:
        raise InputError(f"unknown encoding {encoding!r}") from None


def _first_lines(head: bytes, encoding: str) -> list[str]:
    return re.split("\r\n|\r|\n", head.decode(encoding, "replace"), maxsplit=HEAD_LINES)[:HEAD_LINES]


def _encoding_and_header(
    head: bytes, encodings: Sequence[str], wanted: Sequence[str], delimiters: str
) -> tuple[str, _Header]:
    """The first of the encodings under which a line shows most of the wanted names, and that line."""
    names = {loose_form(name) for term in wanted for name in (term, *term.split(":"))}
    headers = {}
    for encoding in encodings:
        header = headers[encoding] = _likeliest_header(_first_lines(head, encoding), names, delimiters)
        is_decoded = "\ufffd" not in "".join(header.cells)
        if header.names_shown >= len(wanted) and is_decoded:
            break
    return max(headers.items(), key=lambda item: item[1].names_shown)


def _likeliest_header(lines: list[str], names: set[str], delimiters: str) -> _Header:
    """The first line and delimiter that show most of the names.

    Any text has spaces, so a space is the delimiter only if it shows more names than the others. If no name
    is there, the header is the first full row, whose names an error can then list.
    """
    candidates = []
    for delimiter in delimiters:
        rows = _split(lines, delimiter)
        widths = [len(cells) for cells in rows if any(cells)]
        usual_width = statistics.mode(widths) if widths else 0
        for line_number, cells in enumerate(rows):
            header = _Header(len(names & set(map(loose_form, cells))), line_number, delimiter, cells)
            is_full = len(cells) == usual_width and all(cells[1:])
            rank = (header.names_shown, delimiter != " ", len(cells) if is_full else 0)
            candidates.append((rank, header))
    return max(candidates, key=lambda candidate: candidate[0])[1]


def _single_spaced(line: str) -> str:
    return " ".join(WORD.findall(line))


def _are_lined_up(lines: list[str]) -> bool:
    """Whether runs of spaces line up the columns under a header, and do not stand for empty cells."""
    single_spaced = [_single_spaced(line) for line in lines]
    if single_spaced == lines:
        return False
    widths = {len(cells) for cells in _split(single_spaced[1:], " ")}
    return len(widths) == 1


def _split(lines: list[str], delimiter: str) -> list[list[str]]:
    """The cells of each line."""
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


def _filled_rows(batch: pa.RecordBatch, likely_filled: int) -> np.ndarray:
    """Which rows hold anything at all. The column `likely_filled` is tried first, and often settles it."""
    is_filled = np.zeros(batch.num_rows, bool)
    for column in (batch[likely_filled], *batch.columns):
        is_filled |= pc.not_equal(pc.ascii_trim_whitespace(column), "").to_numpy(zero_copy_only=False)
        if is_filled.all():
            break
    return is_filled

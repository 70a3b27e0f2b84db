"""A column's cells as numbers or as labels. What is neither is reported with its row and column."""

import contextlib
import re
from collections.abc import Hashable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxiv.core.errors import InputError
from jaxiv.fitting.readers.labels import Labels, number_or_text, spellings_of
from jaxiv.fitting.readers.missing import Markers, NaValues
from jaxiv.fitting.readers.values import (
    EXACT_IN_FLOAT64,
    NUMBER,
    OTHER_MARK,
    Number,
    grouped_pattern,
    parse_number,
    thousands_pattern,
    tidy,
)

MISSING_LABELS = ["", ".", "na", "n/a", "#n/a", "nan", "<na>", "null"]
MISSING = [*MISSING_LABELS, "none", *(f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyz")]
TRUE, FALSE = ["true", "yes"], ["false", "no"]
ASK = 'say which is the decimal mark, with decimal="." or "," (--decimal)'
TOTAL = 5e-3  # how far a total may be from its column's sum, since sheets round what they show
FLOAT64 = np.dtype(np.float64)


class Cells:
    """One pass over a table, which is text if it has a `delimiter`. Remembers what the chunks have shown."""

    def __init__(self, decimal: str | None, na_values: NaValues, delimiter: str | None) -> None:
        if decimal not in (None, *OTHER_MARK):
            raise InputError(f'decimal must be "." or ",", got {decimal!r}')
        self._decimal, self._stated, self._delimiter = decimal, decimal is not None, delimiter
        self.na_values = na_values
        self._markers: dict[Any, Markers | None] = {}
        self._dropped: dict[str, str] = {}  # a column of labels, and a word in it that was taken as missing
        self._sums: dict[str, float] = {}
        self._last: dict[str, float] = {}

    def numbers(self, frame: pd.DataFrame, names: list[str]) -> dict[str, np.ndarray]:
        """Those columns of the next chunk as float64, with NaN where a value is missing."""
        columns = {name: self._without_spelt_markers(_decoded(frame[name])) for name in names}
        self._learn(columns.values())
        read = {name: self._read(column) for name, column in columns.items()}
        for name, values in read.items():
            if len(present := values[~np.isnan(values)] if np.isnan(values.min(initial=0)) else values):
                self._sums[name], self._last[name] = self._sums.get(name, 0) + present.sum(), present[-1]
        return read

    def labels(self, column: pd.Series, only_words: bool, verbatim: bool) -> Labels:
        """A column of the next chunk as labels.

        Args:
            only_words: Refuse a number, since only its words made the column categorical.
            verbatim: The column holds codes, so that "1.5" and "1.50" are different levels.
        """
        spellings, has_strings = spellings_of(self._without_words(column), tidy if self._delimiter else str)
        typed_strings = has_strings and not self._delimiter
        if marked := self._marked_numbers(column, spellings.categories, typed_strings):
            spellings = spellings.remove_categories(marked)
        names = pa.array(spellings.categories, pa.string())
        is_number = _matches(names, NUMBER)
        if only_words and is_number.any():
            cause = "is a number among words; declare the column categorical if it is"
            refuse(column, spellings.isin(spellings.categories[is_number]), cause)
        is_missing = _among(pc.utf8_lower(names), self._missing_words(column))
        if is_missing.any() and any(self._number(s) is None for s in spellings.categories[~is_missing]):
            self._note(column, spellings.categories[is_missing])
        if is_missing.any():
            spellings = spellings.remove_categories(spellings.categories[is_missing])

        is_code = self._is_word if self._delimiter else lambda spelling: typed_strings
        if verbatim and has_strings:
            return Labels(spellings, tidy if self._delimiter else str, is_code)
        return Labels(spellings, self.meaning, is_code)

    def meaning(self, spelling: str) -> Hashable:
        """What a label stands for in a column that does not hold codes: its number, if it spells one."""
        number = self._number(spelling)
        if number is not None:
            return number
        # A saved fit may have its levels from a file with the other decimal mark.
        return spelling if self._is_ambiguous(spelling) else number_or_text(spelling)

    def size(self, spelling: str) -> Number | None:
        """The number by which a level is sorted, if it spells one."""
        return parse_number(spelling, self._decimal if self._delimiter else ".")

    def are_labels(self, column: pd.Series) -> bool:
        """A categorical type, or nothing but words. One number among the words makes them errors instead."""
        if _is_numeric(column) or column.dtype.kind in "mMc":
            return False
        text = pc.unique(_text(self._without_spelt_markers(column).dropna()))
        plain = text.filter(~_among(text, MISSING))
        missing_words = self._missing_words(column)
        if _among(plain if missing_words is MISSING_LABELS else text, TRUE + FALSE + missing_words).all():
            return False
        if isinstance(column.dtype, pd.CategoricalDtype):
            return True
        is_word = _matches(plain, r"^[^\d\p{Sc}]*\pL") & ~_matches(plain, NUMBER)
        markers = self._markers_of(column)
        if is_word.all() or not is_word.any() or markers is None:
            return bool(is_word.all())
        return all(markers.mark_label(self._number(s), False) for s in plain.filter(~is_word).to_pylist())

    def cautions(self) -> Iterator[str]:
        """What looked wrong, once every chunk has been read."""
        for name, word in self._dropped.items():
            yield (
                f"column {name!r} holds labels, and its rows of {word!r} were dropped as missing; "
                "list what marks a missing value in na_values (--na-values)"
            )
        totals = [n for n, last in self._last.items() if abs(self._sums[n] - 2 * last) < TOTAL * abs(last)]
        if len(totals) >= max(2, len(self._last) / 2):
            yield f"the last row holds the totals of {', '.join(totals)}; if it is no observation, remove it"

    def _note(self, column: pd.Series, words: Iterable[str]) -> None:
        self._dropped |= {str(column.name): word for word in words if word.strip(". ")}

    def _number(self, spelling: str) -> Number | None:
        """The number that a cell spells, under the decimal mark that the table has shown."""
        if self._is_ambiguous(spelling):
            return None
        return parse_number(spelling, self._decimal if self._delimiter else None)

    def _is_ambiguous(self, spelling: str) -> bool:
        """Whether this is 1.234 or the like, between semicolons, with nothing to show the decimal mark."""
        undecided = self._delimiter == ";" and self._decimal is None
        return undecided and re.match(thousands_pattern("."), spelling) is not None

    def _is_word(self, spelling: str) -> bool:
        return self._number(spelling) is None and spelling.lower() not in MISSING

    def _markers_of(self, column: pd.Series) -> Markers | None:
        """The `na_values` of this column, or None if the user gave it none."""
        if column.name not in self._markers:
            listed = (
                self.na_values.get(column.name) if isinstance(self.na_values, Mapping) else self.na_values
            )
            self._markers[column.name] = None if listed is None else Markers(listed)
        return self._markers[column.name]

    def _missing_words(self, column: pd.Series) -> list[str]:
        """Typed data have nulls of their own. Text has its empty cells, and by default the usual words."""
        if not self._delimiter:
            return []
        return MISSING_LABELS if self._markers_of(column) is None else [""]

    def _without_words(self, column: pd.Series) -> pd.Series:
        """With a null in each cell that reads exactly as one of the strings in `na_values`."""
        markers = self._markers_of(column)
        if markers is None or not markers.words or _is_numeric(column):
            return column
        return column.mask(_among(pc.utf8_trim_whitespace(_strings(column).fill_null("")), markers.words))

    def _without_spelt_markers(self, column: pd.Series) -> pd.Series:
        """With a null for each of `na_values` that text shows plainly, whichever decimal mark it has.

        These cells then have no say in the decimal mark. Any other spelling is found once it is parsed.
        """
        column, markers = self._without_words(column), self._markers_of(column)
        if markers is None or markers.pattern is None or _is_numeric(column):
            return column
        text = _text(column)
        is_marker = _matches(text, markers.pattern)
        if not is_marker.any():
            return column
        may_be_thousands = _matches(text.filter(is_marker), "|".join(map(thousands_pattern, OTHER_MARK)))
        is_marker[is_marker] = ~may_be_thousands
        return column.mask(is_marker)

    def _marked_numbers(self, column: pd.Series, spellings: pd.Index, are_codes: bool) -> list[str]:
        """Those of a column's labels that spell a number in `na_values`."""
        markers = self._markers_of(column)
        if markers is None or markers.pattern is None:
            return []
        if column.dtype.kind == "f":
            stored_as = _float_type(column)
            values = np.array([float(spelling) for spelling in spellings], stored_as)
            return list(spellings[markers.mark_floats(values, stored_as)])
        return [s for s in spellings if markers.mark_label(self.meaning(s), are_codes)]

    def _without_marked_floats(self, column: pd.Series, values: np.ndarray) -> np.ndarray:
        """The column's `values`, with NaN for each number in `na_values`."""
        markers = self._markers_of(column)
        if markers is None or markers.pattern is None:
            return values
        return np.where(markers.mark_floats(values, _float_type(column)), np.nan, values)

    def _learn(self, columns: Iterable[pd.Series]) -> None:
        """Look for the decimal mark in the numeric columns of a chunk."""
        if self._decimal:
            return
        texts = [(column, _text(column)) for column in columns if not _is_numeric(column)]
        votes = {}
        for mark in OTHER_MARK:
            pattern = rf"^[+-]?[\d\{OTHER_MARK[mark]} ']*\{mark}\d+(e[+-]?\d+)?$"
            votes[mark] = sum(
                (_matches(t, pattern) & ~_matches(t, thousands_pattern(mark))).sum() for _, t in texts
            )
        if any(votes.values()):
            self._decimal = max(votes, key=votes.__getitem__)
        elif self._delimiter == ";":  # the separator of locales in which 1.234 is a thousand and more
            for column, text in texts:
                refuse(column, _matches(text, thousands_pattern(".")), f"is ambiguous; {ASK}")

    def _read(self, column: pd.Series) -> np.ndarray:
        if column.dtype.kind in "mMc":
            raise InputError(
                f"column {column.name!r} holds {column.dtype}, not real numbers; convert it first"
            )
        if _is_numeric(column):
            values = self._without_marked_floats(column, column.to_numpy(np.float64, na_value=np.nan))
        else:
            values = self._parse(column)
        refuse(column, np.isinf(values), "is infinite")
        return values

    def _parse(self, column: pd.Series) -> np.ndarray:
        if self._decimal != ",":
            with contextlib.suppress(pa.ArrowInvalid):  # most columns need none of what follows
                return self._without_marked_floats(column, _floats(_strings(column)))
        mark, text = self._decimal or ".", _text(column)
        group = OTHER_MARK[mark]
        lone = _matches(text, rf"^[+-]?[1-9]\d{{0,2}}\{group}\d{{3}}$")
        grouped = _matches(text, grouped_pattern(mark))
        if not (self._stated or (grouped & ~lone).any()):
            refuse(column, lone, f"is ambiguous; {ASK}")
        refuse(
            column,
            _matches(text, rf"^[+-]?\d*\{group}\d+$") & ~grouped,
            f"is not a number where {mark!r} is the decimal mark",
        )
        text = pc.if_else(grouped, pc.replace_substring_regex(text, rf"[\{group} ']", ""), text)
        text = pc.replace_substring(text, mark, ".")
        number, true, false = _matches(text, NUMBER), _among(text, TRUE), _among(text, FALSE)
        hint = "is not a number; correct it or leave it empty, or declare the column categorical"
        refuse(column, ~(number | true | false | _among(text, MISSING)), hint)
        if (true | false).any():
            self._note(
                column, _strings(column).filter(~(true | false | number)).drop_null().unique().to_pylist()
            )
        values = self._without_marked_floats(column, _floats(pc.if_else(number, text, None)))
        return np.where(true, 1.0, np.where(false, 0.0, values))


def as_stored(column: pd.Series, values: np.ndarray) -> np.ndarray:
    """A column's float64 `values` in the type that it stores, where that matters to a comparison.

    A float32 column stays float32, so that its 0.7 equals the constant 0.7. Identifiers that are too long for
    float64 are integers, with a zero where one is missing.
    """
    column = _decoded(column)
    if _float_type(column) != FLOAT64:
        return values.astype(_float_type(column))
    if column.dtype.kind != "f" and (np.abs(values) >= EXACT_IN_FLOAT64).any():
        digits = pc.if_else(np.isnan(values), "0", _text(column))
        for integer_type in (pa.int64(), pa.uint64()):
            with contextlib.suppress(pa.ArrowInvalid):
                return digits.cast(integer_type).to_numpy()
    return values


def _decoded(column: pd.Series) -> pd.Series:
    """A categorical column of numbers as a column of their type. Any other column is unchanged."""
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype) and dtype.categories.dtype.kind in "fiu":
        numbers = pa.array(dtype.categories.to_numpy())
        codes = column.cat.codes.to_numpy()
        decoded = numbers.take(pa.array(codes, mask=codes < 0))
    elif isinstance(dtype, pd.ArrowDtype) and pa.types.is_dictionary(dtype.pyarrow_dtype):
        decoded = pa.array(column).cast(dtype.pyarrow_dtype.value_type)
    else:
        return column
    return pd.Series(pd.arrays.ArrowExtensionArray(decoded), column.index, name=column.name)


def _is_numeric(column: pd.Series) -> bool:
    return column.dtype.kind in "fiub"


def _float_type(column: pd.Series) -> np.dtype:
    """The type of a column's floats, be it NumPy's, nullable, sparse or Arrow's. For others, float64."""
    dtype = column.dtype
    if dtype.kind != "f":
        return FLOAT64
    if isinstance(dtype, pd.SparseDtype):
        dtype = dtype.subtype
    return np.dtype(f"f{min(dtype.itemsize, 8)}")


def _strings(column: pd.Series) -> pa.Array:
    strings = pa.array(column if isinstance(column.dtype, pd.ArrowDtype) else column.astype("string"))
    return (strings.combine_chunks() if isinstance(strings, pa.ChunkedArray) else strings).cast(pa.string())


def _text(column: pd.Series) -> pa.Array:
    """Lower case and trimmed, with a plain minus sign and plain spaces."""
    text = pc.utf8_lower(pc.utf8_trim(_strings(column).fill_null(""), ' \t"\u00a0'))
    if pc.all(pc.string_is_ascii(text), min_count=0).as_py():
        return text
    return pc.replace_substring_regex(pc.replace_substring(text, "\u2212", "-"), "[\u00a0\u202f\u2009]", " ")


def _floats(strings: pa.Array) -> np.ndarray:
    return strings.cast(pa.float64()).to_numpy(zero_copy_only=False)


def _matches(text: pa.Array, pattern: str) -> np.ndarray:
    return pc.match_substring_regex(text, pattern).to_numpy(zero_copy_only=False)


def _among(text: pa.Array, words: list[str]) -> np.ndarray:
    return pc.is_in(text, pa.array(words, pa.string())).to_numpy(zero_copy_only=False)


def refuse(column: pd.Series, bad: np.ndarray, cause: str) -> None:
    if bad.any():
        i = int(bad.argmax())
        raise InputError(
            f"row {column.index[i]}, column {column.name!r}: {str(column.iloc[i])[:40]!r} {cause}"
        )

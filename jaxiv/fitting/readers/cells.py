"""A column's cells as numbers or as labels. What is neither is reported with its row and column."""

import unicodedata
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxiv.core.errors import InputError

MISSING_LABELS = ["", ".", "na", "n/a", "#n/a", "nan", "<na>", "null"]
MISSING = [*MISSING_LABELS, "none", *(f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyz")]
TRUE, FALSE = ["true", "yes"], ["false", "no"]
NUMBER = r"^[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf|infinity)$"
OTHER = {".": ",", ",": "."}
ASK = 'say which is the decimal mark, with decimal="." or "," (--decimal)'
TOTAL = 5e-3  # how far a total may be from its column's sum, since sheets round what they show


class Cells:
    """One pass over a table, which is text if it has a `delimiter`. Remembers what the chunks have shown."""

    def __init__(self, reading: Mapping[str, Any], delimiter: str | None) -> None:
        decimal, na_values = reading.get("decimal"), reading.get("na_values")
        if decimal not in (None, *OTHER):
            raise InputError(f'decimal must be "." or ",", got {decimal!r}')
        self._decimal, self._stated, self._delimiter = decimal, decimal is not None, delimiter
        self.na_values = (
            None if na_values is None else [label(x) for x in np.array(na_values, object, ndmin=1)]
        )
        # Typed data have nulls of their own. Text has its empty cells, and by default the usual words.
        self._marks = [] if not delimiter else MISSING_LABELS if na_values is None else [""]
        self._dropped: dict[str, str] = {}  # a column of labels, and a word in it that was taken as missing
        self._sums: dict[str, float] = {}
        self._last: dict[str, float] = {}

    def numbers(self, frame: pd.DataFrame, names: list[str]) -> dict[str, np.ndarray]:
        """Those columns of the next chunk as float64, with NaN where a value is missing."""
        columns = {name: self._blanked(frame[name]) for name in names}
        self._learn(columns.values())
        read = {name: self._read(column) for name, column in columns.items()}
        for name, values in read.items():
            if len(present := values[~np.isnan(values)] if np.isnan(values.min(initial=0)) else values):
                self._sums[name], self._last[name] = self._sums.get(name, 0) + present.sum(), present[-1]
        return read

    def labels(self, column: pd.Series, only_words: bool) -> pd.Categorical:
        found = categories(self._blanked(column))
        names = pa.array(found.categories, pa.string())
        number = _matches(names, NUMBER)
        if only_words:
            cause = "is a number among words; declare the column categorical if it is"
            refuse(column, found.isin(found.categories[number]), cause)
        absent = _among(pc.utf8_lower(names), self._marks)
        if not (number | absent).all():
            self._note(column, found.categories[absent])
        return found.remove_categories(found.categories[absent])

    def are_labels(self, column: pd.Series) -> bool:
        """A categorical type, or nothing but words. One number among the words makes them errors instead."""
        if _is_numeric(column) or column.dtype.kind in "mMc":
            return False
        text = pc.unique(_text(self._blanked(column).dropna()))
        plain = text.filter(~_among(text, MISSING))
        if _among(plain if self._marks is MISSING_LABELS else text, TRUE + FALSE + self._marks).all():
            return False
        words = _matches(plain, r"^[^\d\p{Sc}]*\pL") & ~_matches(plain, NUMBER)
        return isinstance(column.dtype, pd.CategoricalDtype) or bool(words.all())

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

    def _blanked(self, column: pd.Series) -> pd.Series:
        """With a null for each of `na_values`. Among them, -999 stands for -999.00 too."""
        if not self.na_values:
            return column
        if _is_numeric(column):
            return column.mask(column.isin(pd.to_numeric(self.na_values, errors="coerce")))
        text = pc.utf8_trim_whitespace(_strings(column).fill_null(""))
        return column.mask(
            _among(pc.replace_substring_regex(text, r"(\d)(\.0+|,00?)$", r"\1"), self.na_values)
        )

    def _learn(self, columns: Iterable[pd.Series]) -> None:
        """Look for the decimal mark in the numeric columns of a chunk."""
        if self._decimal:
            return
        texts = [(column, _text(column)) for column in columns if not _is_numeric(column)]
        votes = {}
        for mark in OTHER:
            pattern = rf"^[+-]?[\d\{OTHER[mark]} ']*\{mark}\d+(e[+-]?\d+)?$"
            votes[mark] = sum((_matches(t, pattern) & ~_matches(t, _grouped(mark))).sum() for _, t in texts)
        if any(votes.values()):
            self._decimal = max(votes, key=votes.__getitem__)
        elif self._delimiter == ";":  # the separator of locales in which 1.234 is a thousand and more
            for column, text in texts:
                refuse(column, _matches(text, _grouped(".")), f"is ambiguous; {ASK}")

    def _read(self, column: pd.Series) -> np.ndarray:
        if column.dtype.kind in "mMc":
            raise InputError(
                f"column {column.name!r} holds {column.dtype}, not real numbers; convert it first"
            )
        values = column.to_numpy(np.float64, na_value=np.nan) if _is_numeric(column) else self._parse(column)
        refuse(column, np.isinf(values), "is infinite")
        return values

    def _parse(self, column: pd.Series) -> np.ndarray:
        if self._decimal != ",":
            try:  # most columns need none of what follows
                return _floats(_strings(column))
            except pa.ArrowInvalid:
                pass
        mark, text = self._decimal or ".", _text(column)
        group = OTHER[mark]
        lone = _matches(text, rf"^[+-]?[1-9]\d{{0,2}}\{group}\d{{3}}$")
        grouped = _matches(text, rf"^[+-]?[1-9]\d{{0,2}}([\{group} ']\d{{3}})+(\{mark}\d*)?$")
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
        values = _floats(pc.if_else(number, text, None))
        return np.where(true, 1.0, np.where(false, 0.0, values))


def categories(column: pd.Series) -> pd.Categorical:
    """The column as labels, in which 3 and "3.0" are the same unless its type declares both."""
    declared = isinstance(column.dtype, pd.CategoricalDtype)
    codes, distinct = (
        (column.cat.codes.to_numpy(), column.cat.categories) if declared else pd.factorize(column)
    )
    names = [label(value) for value in distinct]
    if declared and len(set(names)) < len(names):
        names = [str(value) for value in distinct]
    return pd.Categorical(names, list(dict.fromkeys(names))).take(codes, allow_fill=True)


def label(value: object) -> str:
    text = unicodedata.normalize("NFKC", str(value)).strip()
    whole, dot, rest = text.replace(",", ".").partition(".")
    return whole if dot and whole.lstrip("-").isdigit() and set(rest) == {"0"} and len(rest) < 3 else text


def _is_numeric(column: pd.Series) -> bool:
    return column.dtype.kind in "fiub"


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


def _grouped(mark: str) -> str:
    return rf"^[+-]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+$"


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

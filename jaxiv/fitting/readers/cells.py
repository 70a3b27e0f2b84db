"""A column's cells as numbers or as labels. What is neither is reported with its row and column."""

import unicodedata
from collections.abc import Sequence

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


class Numbers:
    """Reads numbers, and remembers the decimal mark once the text has shown it."""

    def __init__(self, decimal: str | None, delimiter: str | None) -> None:
        if decimal not in (None, *OTHER):
            raise InputError(f'decimal must be "." or ",", got {decimal!r}')
        self._decimal, self._stated, self._delimiter = decimal, decimal is not None, delimiter

    def learn(self, columns: Sequence[pd.Series]) -> None:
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
                _refuse(column, _matches(text, _grouped(".")), f"is ambiguous; {ASK}")

    def read(self, column: pd.Series) -> np.ndarray:
        """float64, with NaN where a value is missing."""
        if _is_numeric(column):
            values = column.to_numpy(np.float64, na_value=np.nan)
        elif column.dtype.kind in "mMc":
            raise InputError(
                f"column {column.name!r} holds {column.dtype}, not real numbers; convert it first"
            )
        else:
            values = self._parse(column)
        _refuse(column, np.isinf(values), "is infinite")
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
            _refuse(column, lone, f"is ambiguous; {ASK}")
        _refuse(
            column,
            _matches(text, rf"^[+-]?\d*\{group}\d+$") & ~grouped,
            f"is not a number where {mark!r} is the decimal mark",
        )
        text = pc.if_else(grouped, pc.replace_substring_regex(text, rf"[\{group} ']", ""), text)
        text = pc.replace_substring(text, mark, ".")
        number, true, false = _matches(text, NUMBER), _among(text, TRUE), _among(text, FALSE)
        hint = "is not a number; correct it or leave it empty, or declare the column categorical"
        _refuse(column, ~(number | true | false | _among(text, MISSING)), hint)
        values = _floats(pc.if_else(number, text, None))
        return np.where(true, 1.0, np.where(false, 0.0, values))


def is_categorical(column: pd.Series) -> bool:
    """A categorical type, or nothing but words. One number among the words makes them errors instead."""
    if _is_numeric(column) or column.dtype.kind in "mMc":
        return False
    text = pc.unique(_text(column))
    text = text.filter(~_among(text, MISSING))
    if _among(text, TRUE + FALSE).all():
        return False
    words = _matches(text, r"^[^\d\p{Sc}]*\pL") & ~_matches(text, NUMBER)
    return isinstance(column.dtype, pd.CategoricalDtype) or bool(words.all())


def labels(column: pd.Series, only_words: bool) -> tuple[np.ndarray, list[str]]:
    """Each row's position in a list of labels, or -1 if it is missing. 3 and "3.0" are the same label."""
    codes, distinct = pd.factorize(column)
    names = [label(value) for value in distinct]
    if only_words and not isinstance(column.dtype, pd.CategoricalDtype):
        numbers = np.append(_matches(pa.array(names, pa.string()), NUMBER), False)
        _refuse(column, numbers[codes], "is a number among words; declare the column categorical if it is")
    absent = np.array([name.lower() in MISSING_LABELS for name in names] + [True])
    return np.where(absent[codes], -1, codes), names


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
    return pc.is_in(text, pa.array(words)).to_numpy(zero_copy_only=False)


def _refuse(column: pd.Series, bad: np.ndarray, cause: str) -> None:
    if bad.any():
        i = int(bad.argmax())
        raise InputError(
            f"row {column.index[i]}, column {column.name!r}: {str(column.iloc[i])[:40]!r} {cause}"
        )

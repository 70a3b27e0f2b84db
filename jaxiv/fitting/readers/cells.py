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
from jaxiv.fitting.readers.columns import (
    as_strings,
    decoded,
    float_type,
    is_among,
    is_numeric,
    matches,
    parse_floats,
    plain_text,
    refuse,
)
from jaxiv.fitting.readers.labels import Labels, number_or_text, spellings_of
from jaxiv.fitting.readers.missing import MissingMarkers, NaValues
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

# What marks a missing value in text. Among labels the list is shorter, since "none" may well be a level.
MISSING_LABELS = ["", ".", "na", "n/a", "#n/a", "nan", "<na>", "null"]
MISSING_NUMBERS = [*MISSING_LABELS, "none", *(f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyz")]
TRUE = ["true", "yes"]
FALSE = ["false", "no"]
ASK_FOR_MARK = 'say which is the decimal mark, with decimal="." or "," (--decimal)'
# How far a total may be from its column's sum, as a share of it. A judgement: sheets round what they show.
TOTAL_TOLERANCE = 5e-3


class CellReader:
    """Reads the chunks of one pass over a table, and remembers what they have shown, such as a decimal mark.

    Args:
        decimal: The decimal mark, if the user gave it.
        na_values: What the user said marks a missing value.
        delimiter: That of a text file. None for data whose columns have types.
    """

    def __init__(self, decimal: str | None, na_values: NaValues, delimiter: str | None) -> None:
        if decimal not in (None, *OTHER_MARK):
            raise InputError(f'decimal must be "." or ",", got {decimal!r}')
        self.na_values = na_values
        self._decimal = decimal
        self._decimal_was_given = decimal is not None
        self._delimiter = delimiter
        self._markers: dict[Any, MissingMarkers | None] = {}
        self._dropped_word: dict[str, str] = {}  # for a column of labels, a word that was taken as missing
        # Each numeric column's sum and last value, which show a last row of totals.
        self._sums: dict[str, float] = {}
        self._last_values: dict[str, float] = {}

    def numbers(self, frame: pd.DataFrame, names: list[str]) -> dict[str, np.ndarray]:
        """Those columns of the next chunk as float64, with NaN where a value is missing."""
        columns = {name: self._without_spelt_markers(decoded(frame[name])) for name in names}
        self._find_decimal_mark(columns.values())
        numbers = {name: self._as_floats(column) for name, column in columns.items()}
        for name, values in numbers.items():
            self._add_to_sum(name, values)
        return numbers

    def labels(self, column: pd.Series, only_words: bool, verbatim: bool) -> Labels:
        """A column of the next chunk as labels.

        Args:
            only_words: Refuse a number, since only its words made the column categorical.
            verbatim: The column holds codes, so that "1.5" and "1.50" are different levels.
        """
        spellings, has_strings = spellings_of(self._without_words(column), tidy if self._delimiter else str)
        typed_strings = has_strings and not self._delimiter
        marked = self._marked_numbers(column, spellings.categories, typed_strings)
        if marked:
            spellings = spellings.remove_categories(marked)
        names = pa.array(spellings.categories, pa.string())
        is_number = matches(names, NUMBER)
        if only_words and is_number.any():
            cause = "is a number among words; declare the column categorical if it is"
            refuse(column, spellings.isin(spellings.categories[is_number]), cause)
        is_missing = is_among(pc.utf8_lower(names), self._missing_words(column))
        if is_missing.any():
            is_among_words = any(self._number(label) is None for label in spellings.categories[~is_missing])
            if is_among_words:  # there NA may be Namibia
                self._note_dropped_words(column, spellings.categories[is_missing])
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

    def sort_value(self, spelling: str) -> Number | None:
        """The number by which a level is sorted, if it spells one."""
        return parse_number(spelling, self._decimal if self._delimiter else ".")

    def holds_labels(self, column: pd.Series) -> bool:
        """Whether a column is categorical without being declared so: by its type, or as nothing but words.

        One number among the words makes it a numeric column instead, in which they are errors.
        """
        if is_numeric(column) or column.dtype.kind in "mMc":
            return False
        text = pc.unique(plain_text(self._without_spelt_markers(column).dropna()))
        present = text.filter(~is_among(text, MISSING_NUMBERS))
        missing_words = self._missing_words(column)
        answers = present if missing_words is MISSING_LABELS else text
        if is_among(answers, TRUE + FALSE + missing_words).all():  # read as 0 and 1
            return False
        if isinstance(column.dtype, pd.CategoricalDtype):
            return True
        is_number = matches(present, NUMBER)
        if len(present) and is_number.all():  # most columns are, and the next pattern is slow to compile
            return False
        # A word has a letter before any digit or currency sign, so "12 kg" and "$5m" are faulty numbers.
        is_word = matches(present, r"^[^\d\p{Sc}]*\pL") & ~is_number
        markers = self._markers_of(column)
        if is_word.all() or not is_word.any() or markers is None:
            return bool(is_word.all())
        others = present.filter(~is_word).to_pylist()
        return all(markers.mark_label(self._number(cell), is_code=False) for cell in others)

    def cautions(self) -> Iterator[str]:
        """What looked wrong, once every chunk has been read."""
        for name, word in self._dropped_word.items():
            yield (
                f"column {name!r} holds labels, and its rows of {word!r} were dropped as missing; "
                "list what marks a missing value in na_values (--na-values)"
            )
        totals = [
            name
            for name, last in self._last_values.items()
            if abs(self._sums[name] - 2 * last) < TOTAL_TOLERANCE * abs(last)
        ]
        if len(totals) >= max(2, len(self._last_values) / 2):  # in a single column, it may be chance
            yield f"the last row holds the totals of {', '.join(totals)}; if it is no observation, remove it"

    def _add_to_sum(self, name: str, values: np.ndarray) -> None:
        has_missing = np.isnan(values.min(initial=0))  # this needs no mask, and most columns have none
        present = values[~np.isnan(values)] if has_missing else values
        if len(present):
            self._sums[name] = self._sums.get(name, 0) + present.sum()
            self._last_values[name] = present[-1]

    def _note_dropped_words(self, column: pd.Series, words: Iterable[str]) -> None:
        self._dropped_word |= {str(column.name): word for word in words if word.strip(". ")}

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
        return self._number(spelling) is None and spelling.lower() not in MISSING_NUMBERS

    def _markers_of(self, column: pd.Series) -> MissingMarkers | None:
        """The `na_values` of this column, or None if the user gave it none."""
        if column.name not in self._markers:
            listed = (
                self.na_values.get(column.name) if isinstance(self.na_values, Mapping) else self.na_values
            )
            self._markers[column.name] = None if listed is None else MissingMarkers(listed)
        return self._markers[column.name]

    def _missing_words(self, column: pd.Series) -> list[str]:
        """Typed data have nulls of their own. Text has its empty cells, and by default the usual words."""
        if not self._delimiter:
            return []
        return MISSING_LABELS if self._markers_of(column) is None else [""]

    def _without_words(self, column: pd.Series) -> pd.Series:
        """With a null in each cell that reads exactly as one of the strings in `na_values`."""
        markers = self._markers_of(column)
        if markers is None or not markers.words or is_numeric(column):
            return column
        return column.mask(is_among(pc.utf8_trim_whitespace(as_strings(column).fill_null("")), markers.words))

    def _without_spelt_markers(self, column: pd.Series) -> pd.Series:
        """With a null for each of `na_values` that text shows plainly, whichever decimal mark it has.

        These cells then have no say in the decimal mark. Any other spelling is found once it is parsed.
        """
        column = self._without_words(column)
        markers = self._markers_of(column)
        if markers is None or markers.pattern is None or is_numeric(column):
            return column
        text = plain_text(column)
        is_marker = matches(text, markers.pattern)
        if not is_marker.any():
            return column
        may_be_thousands = matches(text.filter(is_marker), "|".join(map(thousands_pattern, OTHER_MARK)))
        is_marker[is_marker] = ~may_be_thousands
        return column.mask(is_marker)

    def _marked_numbers(self, column: pd.Series, spellings: pd.Index, are_codes: bool) -> list[str]:
        """Those of a column's labels that spell a number in `na_values`."""
        markers = self._markers_of(column)
        if markers is None or markers.pattern is None:
            return []
        if column.dtype.kind == "f":
            stored_as = float_type(column)
            values = np.array([float(spelling) for spelling in spellings], stored_as)
            return list(spellings[markers.mark_floats(values, stored_as)])
        return [spelling for spelling in spellings if markers.mark_label(self.meaning(spelling), are_codes)]

    def _without_marked_floats(self, column: pd.Series, values: np.ndarray) -> np.ndarray:
        """The column's `values`, with NaN for each number in `na_values`."""
        markers = self._markers_of(column)
        if markers is None or markers.pattern is None:
            return values
        is_marker = markers.mark_floats(values, float_type(column))
        # Neighbouring identifiers share one float64, so there the digits decide.
        is_in_doubt = is_marker & (np.abs(values) >= EXACT_IN_FLOAT64) & np.isfinite(values)
        if column.dtype.kind != "f" and is_in_doubt.any():
            spellings = plain_text(column[is_in_doubt]).dictionary_encode()
            verdicts = [markers.mark_digits(text) for text in spellings.dictionary.to_pylist()]
            is_marker[is_in_doubt] = np.array(verdicts)[spellings.indices.to_numpy()]
        return np.where(is_marker, np.nan, values)

    def _find_decimal_mark(self, columns: Iterable[pd.Series]) -> None:
        """Look for the decimal mark in the numeric columns of a chunk."""
        if self._decimal:
            return
        texts = [(column, plain_text(column)) for column in columns if not is_numeric(column)]
        votes = {mark: sum(_shows_decimal_mark(text, mark).sum() for _, text in texts) for mark in OTHER_MARK}
        if any(votes.values()):
            self._decimal = max(votes, key=votes.__getitem__)
        elif self._delimiter == ";":  # the separator of locales in which 1.234 is a thousand and more
            for column, text in texts:
                refuse(column, matches(text, thousands_pattern(".")), f"is ambiguous; {ASK_FOR_MARK}")

    def _as_floats(self, column: pd.Series) -> np.ndarray:
        """A column of any type as float64, with NaN where a value is missing."""
        if column.dtype.kind in "mMc":
            raise InputError(
                f"column {column.name!r} holds {column.dtype}, not real numbers; convert it first"
            )
        if is_numeric(column):
            values = self._without_marked_floats(column, column.to_numpy(np.float64, na_value=np.nan))
        else:
            values = self._parse(column)
        refuse(column, np.isinf(values), "is infinite")
        return values

    def _parse(self, column: pd.Series) -> np.ndarray:
        """A column of text as float64. Yes and true are 1, and no and false are 0."""
        if self._decimal != ",":
            with contextlib.suppress(pa.ArrowInvalid):  # most columns need none of what follows
                return self._without_marked_floats(column, parse_floats(as_strings(column)))
        text = self._in_plain_notation(column)
        is_number = matches(text, NUMBER)
        is_true = is_among(text, TRUE)
        is_false = is_among(text, FALSE)
        has_value = is_number | is_true | is_false
        cause = "is not a number; correct it or leave it empty, or declare the column categorical"
        refuse(column, ~(has_value | is_among(text, MISSING_NUMBERS)), cause)
        if (is_true | is_false).any():  # beside yes and no, "none" may have been a third answer
            self._note_dropped_words(
                column, as_strings(column).filter(~has_value).drop_null().unique().to_pylist()
            )
        values = self._without_marked_floats(column, parse_floats(pc.if_else(is_number, text, None)))
        return np.select([is_true, is_false], [1.0, 0.0], default=values)

    def _in_plain_notation(self, column: pd.Series) -> pa.Array:
        """The column's text, with a point as the decimal mark and nothing between the thousands."""
        text = plain_text(column)
        mark = self._decimal or "."
        separator = OTHER_MARK[mark]
        is_grouped = matches(text, grouped_pattern(mark))
        reads_both_ways = matches(text, rf"^[+-]?[1-9]\d{{0,2}}\{separator}\d{{3}}$")  # as 1,234 does
        if not self._decimal_was_given and not (is_grouped & ~reads_both_ways).any():
            refuse(column, reads_both_ways, f"is ambiguous; {ASK_FOR_MARK}")
        has_other_mark = matches(text, rf"^[+-]?\d*\{separator}\d+$") & ~is_grouped
        refuse(column, has_other_mark, f"is not a number where {mark!r} is the decimal mark")
        ungrouped = pc.replace_substring_regex(text, rf"[\{separator} ']", "")
        return pc.replace_substring(pc.if_else(is_grouped, ungrouped, text), mark, ".")


def _shows_decimal_mark(text: pa.Array, mark: str) -> np.ndarray:
    """Which cells are numbers in which this character can only be the decimal mark."""
    has_fraction = matches(text, rf"^[+-]?[\d\{OTHER_MARK[mark]} ']*\{mark}\d+(e[+-]?\d+)?$")
    return has_fraction & ~matches(text, thousands_pattern(mark))

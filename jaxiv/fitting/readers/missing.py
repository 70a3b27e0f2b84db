"""`na_values`: the forms in which users give it, and the cells that it marks."""

import math
import numbers
import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from decimal import Decimal
from typing import Any

import numpy as np

from jaxiv.core.errors import InputError
from jaxiv.fitting.readers.names import column_position
from jaxiv.fitting.readers.values import Number, nearest_float32, parse_number, tidy

Marker = str | int | float
NaValues = list[Marker] | dict[str, list[Marker]] | None  # plain data, as a saved fit holds them

# Programs print a float32 with anything from its own seven digits to the seventeen of a float64.
PRINTED_DIGITS = range(7, 18)


def resolve_na_values(given: Any, columns: Sequence[object], used: Iterable[str]) -> NaValues:
    """The user's `na_values` as one list, or as a list for some of the `used` names of the `columns`."""
    if given is None:
        return None
    if not isinstance(given, Mapping):
        return _marker_list(given)
    by_position: dict[int, list[Marker]] = {}
    for name, markers in given.items():
        try:
            position = column_position(str(name), columns)
        except InputError as error:
            raise InputError(f"in na_values, {error}") from None
        by_position.setdefault(position, []).extend(_marker_list(markers))
    positions = {name: column_position(name, columns) for name in used}
    return {name: by_position[position] for name, position in positions.items() if position in by_position}


def _marker_list(given: Any) -> list[Marker]:
    is_single = isinstance(given, str | bytes) or not np.iterable(given)
    return [_marker(value) for value in ([given] if is_single else given)]


def _marker(value: Any) -> Marker:
    """One of the user's markers as plain data, which JSON can hold."""
    if isinstance(value, np.ndarray):  # an array with no axes is its one value
        value = value[()]
    if np.iterable(value) and not isinstance(value, str | bytes):
        raise InputError(
            f"na_values must list numbers and words, or map columns to such lists; got {value!r}"
        )
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        return str(value)
    if isinstance(value, numbers.Integral):
        return int(value)
    # A float32 prints as the number that was typed.
    number = float(str(value)) if isinstance(value, np.floating) else float(value)
    return number if math.isfinite(number) else str(number)


class MissingMarkers:
    """What marks a missing value in one column.

    Attributes:
        words: The markers that were given as strings.
        pattern: A regular expression for the markers' numbers, with either decimal mark and any padding.
    """

    def __init__(self, markers: Sequence[Marker]) -> None:
        self.words = [tidy(marker) for marker in markers if isinstance(marker, str)]
        self._given_as_numbers = _stored_forms(
            _numbers(marker for marker in markers if not isinstance(marker, str))
        )
        self._numbers = _numbers(markers)
        self._stored_forms = _stored_forms(self._numbers)
        self.pattern = "^(" + "|".join(map(_spellings, self._numbers)) + ")$" if self._numbers else None

    def mark_floats(self, values: np.ndarray, stored_as: np.dtype) -> np.ndarray:
        """Which of these values are markers. They come from a column of the type `stored_as`."""
        markers = np.array([float(number) for number in self._stored_forms])
        with np.errstate(over="ignore"):
            return np.isin(values, markers.astype(stored_as))

    def mark_digits(self, text: str) -> bool:
        """Whether a cell whose float64 is that of a marker is one. A long whole number must match exactly."""
        number = parse_number(text)
        is_identifier = isinstance(number, Decimal) and text.lstrip("+-").isdecimal()
        return not is_identifier or number in self._stored_forms

    def mark_label(self, meaning: Hashable, is_code: bool) -> bool:
        """Whether a label with this `meaning` is a marker.

        A code, which is a string in typed data, is not another spelling of a marker given as a string.
        """
        return meaning in (self._given_as_numbers if is_code else self._stored_forms)


def _numbers(markers: Iterable[Marker]) -> list[Number]:
    parsed = (parse_number(str(marker)) for marker in markers)
    return [number for number in parsed if number is not None]


def _stored_forms(markers: Iterable[Number]) -> set[Number]:
    """The numbers, and what becomes of them in data that were once float32.

    A form counts only if nobody would have typed it: 99,999,999 becomes 100,000,000, which may be real.
    """
    forms: set[Number] = set()
    for number in markers:
        forms.add(number)
        rounded = nearest_float32(number)
        if isinstance(number, float) and rounded != number and parse_number(repr(rounded)) == number:
            forms.update(float(f"{rounded:.{digits}g}") for digits in PRINTED_DIGITS)
    return forms


def _spellings(number: Number) -> str:
    """A regular expression for a number with either decimal mark, and any zeros after its last digit."""
    integer, _, fraction = f"{Decimal(str(number)):f}".lower().partition(".")
    fraction = fraction.rstrip("0")
    return re.escape(integer) + (f"[.,]{fraction}0*" if fraction else "([.,]0*)?")

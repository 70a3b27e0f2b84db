"""One value and its spellings: the name that it bears as a level, and the number that a text stands for."""

import re
import unicodedata
from decimal import Decimal, InvalidOperation

import numpy as np

# A whole number is a Decimal, which keeps every digit of a 64-bit identifier.
Number = Decimal | float

NUMBER = r"^[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf|infinity)$"
OTHER_MARK = {".": ",", ",": "."}
EXACT_IN_FLOAT64 = 2**53  # beyond it, float64 cannot tell whole numbers apart
LARGEST_INTEGER = 2**64  # a larger whole number is a measurement or a fill value, and no identifier


def tidy(text: str) -> str:
    """The text without outer spaces, and with one Unicode form for each letter."""
    return unicodedata.normalize("NFKC", text).strip()


def level_name(value: object) -> str:
    """The name of a value as a level: 3.0 is "3", and -0.0 is "0".

    Three zeros after the mark stay, since "3.000" may be three thousand.
    """
    text = tidy(str(value))
    if re.fullmatch(r"-0+([.,]0*)?", text):
        return "0"
    padded_integer = re.fullmatch(r"(-?\d+)[.,]00?", text)
    return padded_integer[1] if padded_integer else text


def thousands_pattern(separator: str) -> str:
    """A regular expression for a whole number whose thousands this character separates."""
    return rf"^[+-]?[1-9]\d{{0,2}}(\{separator}\d{{3}})+$"


def grouped_pattern(decimal: str) -> str:
    """A regular expression for a number with this decimal mark, and with any separator of thousands."""
    return rf"^[+-]?[1-9]\d{{0,2}}([\{OTHER_MARK[decimal]} ']\d{{3}})+(\{decimal}\d*)?$"


def parse_number(text: str, decimal: str | None = None) -> Number | None:
    """The number that a text spells, or None. All spellings of a number give equal results.

    If the `decimal` mark is not known, a comma is one, except where it could separate thousands.
    """
    text = tidy(text).lower().replace("\u2212", "-")
    if decimal is None and re.match(thousands_pattern(","), text):
        return None
    if decimal is not None and re.match(grouped_pattern(decimal), text):
        text = re.sub(rf"[\{OTHER_MARK[decimal]} ']", "", text)
    if decimal != ".":
        text = text.replace(",", ".")
    if not re.match(NUMBER, text, re.ASCII):
        return None
    try:
        exact = Decimal(text)
    except InvalidOperation:  # an exponent of twenty digits
        return None
    if exact.copy_abs() <= LARGEST_INTEGER and exact == exact.to_integral_value():
        return exact
    return _as_typed(float(exact))


def nearest_float32(number: Number) -> float:
    """The value that a float32 column holds in place of this number."""
    with np.errstate(over="ignore"):
        return float(np.float32(float(number)))


def _as_typed(number: float) -> float:
    """0.7 for 0.699999988079071, which is how float32 stores it. Any other number is unchanged."""
    return float(str(np.float32(number))) if nearest_float32(number) == number else number

"""Small operations on one column of a data frame, whichever library's type it has."""

import contextlib

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxiv.core.errors import InputError
from jaxiv.fitting.readers.values import EXACT_IN_FLOAT64

FLOAT64 = np.dtype(np.float64)


def as_stored(column: pd.Series, values: np.ndarray) -> np.ndarray:
    """A column's float64 `values` in the type that it stores, where that matters to a comparison.

    A float32 column stays float32, so that its 0.7 equals the constant 0.7. Identifiers that are too long for
    float64 are integers, with a zero where one is missing.
    """
    column = decoded(column)
    if float_type(column) != FLOAT64:
        return values.astype(float_type(column))
    if column.dtype.kind != "f" and (np.abs(values) >= EXACT_IN_FLOAT64).any():
        digits = pc.if_else(np.isnan(values), "0", plain_text(column))
        for integer_type in (pa.int64(), pa.uint64()):
            with contextlib.suppress(pa.ArrowInvalid):
                return digits.cast(integer_type).to_numpy()
    return values


def decoded(column: pd.Series) -> pd.Series:
    """A categorical column of numbers as a column of their type. Any other column is unchanged."""
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype) and dtype.categories.dtype.kind in "fiu":
        numbers = pa.array(dtype.categories.to_numpy())
        codes = column.cat.codes.to_numpy()
        values = numbers.take(pa.array(codes, mask=codes < 0))
    elif isinstance(dtype, pd.ArrowDtype) and pa.types.is_dictionary(dtype.pyarrow_dtype):
        values = pa.array(column).cast(dtype.pyarrow_dtype.value_type)
    else:
        return column
    return pd.Series(pd.arrays.ArrowExtensionArray(values), column.index, name=column.name)


def is_numeric(column: pd.Series) -> bool:
    return column.dtype.kind in "fiub"


def float_type(column: pd.Series) -> np.dtype:
    """The type of a column's floats, be it NumPy's, nullable, sparse or Arrow's. For others, float64."""
    dtype = column.dtype
    if dtype.kind != "f":
        return FLOAT64
    if isinstance(dtype, pd.SparseDtype):
        dtype = dtype.subtype
    return np.dtype(f"f{min(dtype.itemsize, 8)}")


def as_strings(column: pd.Series) -> pa.Array:
    """The column's cells as one Arrow array of strings, with their nulls."""
    strings = pa.array(column if isinstance(column.dtype, pd.ArrowDtype) else column.astype("string"))
    return (strings.combine_chunks() if isinstance(strings, pa.ChunkedArray) else strings).cast(pa.string())


def plain_text(column: pd.Series) -> pa.Array:
    """The cells in lower case and trimmed, with plain minus signs and spaces. A null is empty."""
    text = pc.utf8_lower(pc.utf8_trim(as_strings(column).fill_null(""), ' \t"\u00a0'))
    if pc.all(pc.string_is_ascii(text), min_count=0).as_py():
        return text
    return pc.replace_substring_regex(pc.replace_substring(text, "\u2212", "-"), "[\u00a0\u202f\u2009]", " ")


def parse_floats(strings: pa.Array) -> np.ndarray:
    """Strings in plain decimal notation as float64, with NaN for a null."""
    return strings.cast(pa.float64()).to_numpy(zero_copy_only=False)


def matches(text: pa.Array, pattern: str) -> np.ndarray:
    """Which of the strings have a match of the regular expression."""
    return pc.match_substring_regex(text, pattern).to_numpy(zero_copy_only=False)


def is_among(text: pa.Array, words: list[str]) -> np.ndarray:
    return pc.is_in(text, pa.array(words, pa.string())).to_numpy(zero_copy_only=False)


def refuse(column: pd.Series, bad: np.ndarray, cause: str) -> None:
    """If any cell is `bad`, raise an error with the first one's row, column and value, and the cause."""
    if bad.any():
        i = int(bad.argmax())
        raise InputError(
            f"row {column.index[i]}, column {column.name!r}: {str(column.iloc[i])[:40]!r} {cause}"
        )

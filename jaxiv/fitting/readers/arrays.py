"""Arrays and tables of other libraries, handed to pandas with every value intact.

Left to themselves, NumPy and pandas make floats of integers as soon as one is missing, which merges 64-bit
identifiers, and they make the string "nan" of a NaN among strings.
"""

from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxiv.fitting.readers.values import EXACT_IN_FLOAT64


def from_arrow(table: Any, **options: Any) -> pd.DataFrame:
    """A data frame from anything with a method `to_pandas`, which gets the options."""
    frame = table.to_pandas(**options)
    if hasattr(table, "__arrow_c_stream__") and isinstance(frame, pd.DataFrame):
        arrow = pa.table(table)
        for name, column in zip(arrow.column_names, arrow.columns, strict=True):
            if _has_integers_and_nulls(column) and list(frame.columns).count(name) == 1:
                frame[name] = pd.arrays.ArrowExtensionArray(column)
    return frame


def as_vector(values: Any) -> Any:
    """One column of a mapping, as an array that pandas takes as it is."""
    if isinstance(values, pd.Series | pd.api.extensions.ExtensionArray):
        return values
    if isinstance(values, pd.Index) and values.dtype.kind in "iu":
        return values.array
    if hasattr(values, "to_arrow"):  # a series of polars
        values = values.to_arrow()
    if isinstance(values, pa.Array | pa.ChunkedArray) and _has_integers_and_nulls(values):
        return pd.arrays.ArrowExtensionArray(values)
    array = np.asanyarray(values)
    if isinstance(array, np.ma.MaskedArray) and array.dtype.kind in "iu" and array.ndim == 1:
        return pd.arrays.IntegerArray(array.data, np.ma.getmaskarray(array))
    if isinstance(values, list | tuple) and _may_have_lost_values(array):
        return np.array(values, object)
    return array


def _has_integers_and_nulls(column: pa.Array | pa.ChunkedArray) -> bool:
    return column.type in (pa.int64(), pa.uint64()) and column.null_count > 0


def _may_have_lost_values(array: np.ndarray) -> bool:
    """Whether NumPy, in giving the items of a list one type, may have changed some of them."""
    return array.dtype.kind == "U" or (array.dtype.kind == "f" and (np.abs(array) >= EXACT_IN_FLOAT64).any())

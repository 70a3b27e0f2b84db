"""Checks of user input. They run on the host, so that an error comes before any compilation.

Most take the `name` that an error should call the value by, and return the value in its usual type.
"""

import decimal
import functools
import math
import numbers
import reprlib
import sys
from collections.abc import Iterable
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxiv.core.assumptions import assume
from jaxiv.core.errors import InputError, unknown


class Range(NamedTuple):
    """The finite values that a number may take: from `low`, or above it if `open_low`, up to `high`."""

    low: float = -math.inf
    high: float = math.inf
    open_low: bool = False

    def __str__(self) -> str:
        parts = ["finite"]
        if self.low > -math.inf:
            parts.append(f"{'above' if self.open_low else 'at least'} {self.low:g}")
        if self.high < math.inf:
            parts.append(f"at most {self.high:g}")
        return " and ".join(parts)


class _Brief(reprlib.Repr):
    """A short `repr` for messages, which also copes with an integer too long to print."""

    def repr_int(self, x: int, level: int) -> str:
        return str(x) if abs(x) < 10**20 else shown(x)


REAL = Range()
POSITIVE = Range(0.0, open_low=True)
NON_NEGATIVE = Range(0.0)


def traced(tree: Any) -> bool:
    """Whether any leaf is a tracer, whose value cannot be read."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def namespace(tree: Any) -> ModuleType:
    """`jax.numpy` under a transformation; otherwise NumPy, which is float64 and compiles nothing."""
    return jnp if traced(tree) else np


def holds(condition: Any) -> bool:
    """Whether all of `condition` is true. A traced one is assumed to be, as core/assumptions.py explains."""
    if traced(condition):
        assume(condition)
        return True
    return bool(np.all(condition))


def real(name: str, value: Any, within: Range = REAL, ndim: int | None = 0) -> Any:
    """`value` as a float, or as a float64 array of `ndim` axes (any number if None)."""
    wanted = "a number" if ndim == 0 else "an array of numbers"
    if isinstance(value, int) and abs(value) >= 2**63:  # too long for NumPy's integers
        value = float(decimal.Decimal(value))
    try:
        array = jnp.asarray(value) if traced(value) else np.asarray(value)
    except ValueError:
        raise InputError(f"{name} must be {wanted}, but its rows differ in length") from None
    except TypeError:
        raise InputError(f"{name} must be {wanted}, got a {type(value).__name__}") from None
    if array.dtype.kind not in "fiu":
        raise InputError(f"{name} must be {wanted}, got {_Brief().repr(value)}")
    if ndim is not None and array.ndim != ndim:
        if ndim:
            wanted += f" with {ndim} {'axis' if ndim == 1 else 'axes'}"
        raise InputError(f"{name} must be {wanted}, got shape {array.shape}")
    if traced(array):
        assume(array, functools.partial(_is_within, within=within))
        return array
    array = np.asarray(array, np.float64)
    _check_range(name, array, within)
    return float(array) if array.ndim == 0 else array


def _is_within(array: np.ndarray, within: Range) -> np.ndarray:
    above = array > within.low if within.open_low else array >= within.low
    return np.isfinite(array) & above & (array <= within.high)


def _check_range(name: str, array: np.ndarray, within: Range) -> None:
    bad = ~_is_within(array, within)
    if bad.any():
        where = f" at index {np.argwhere(bad)[0].tolist()}" if array.ndim else ""
        raise InputError(f"{name} must be {within}, got {array[bad][0]:g}{where}")


def confidence(name: str, value: Any) -> float:
    """`value` as the level of a confidence interval."""
    return real(name, value, Range(0.01, 0.9999))


def count(name: str, value: Any, low: int = 1, high: int | None = None) -> int:
    """`value` as an int. A whole float such as 1e5 is accepted."""
    is_array = isinstance(value, np.ndarray | jax.Array) and not traced(value)
    if is_array and value.ndim == 0 and jnp.issubdtype(value.dtype, np.number):
        value = value.item()
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (is_number and abs(value) < math.inf and value == int(value)):
        raise InputError(f"{name} must be a whole number, got {_Brief().repr(value)}")
    if value < low:
        raise InputError(f"{name} must be at least {low}, got {shown(int(value))}")
    if high is not None and value > high:
        raise InputError(f"{name} must be at most {high:,}, got {shown(int(value))}")
    return int(value)


def shown(number: int) -> str:
    """An integer as a message shows it. Python will not print a very long one, nor make it a float."""
    return f"{number:,}" if abs(number) < 10**20 else f"{decimal.Decimal(number):.3g}"


def length(values: Any) -> int:
    """How many values there are, without reading them; 0 if they do not say."""
    try:
        return len(values)
    except TypeError:
        return 0
    except OverflowError:  # a `range` can be longer than `len` can count
        return sys.maxsize


def choice(name: str, value: Any, valid: Iterable[str]) -> str:
    """One of `valid`, whatever its letter case and surrounding spaces."""
    options = list(valid)
    word = value.strip().lower().replace("-", "_") if isinstance(value, str) else None
    if word not in options:
        raise unknown(name, value, options)
    return str(word)


def flag(name: str, value: Any) -> bool:
    """`value` as a bool. A number or a word is refused."""
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be true or false, got {value!r}")
    return bool(value)


def precision(value: Any) -> np.dtype:
    """float32 or float64, from a name or a type."""
    try:
        name = value if isinstance(value, str) or value is None else np.dtype(value).name
    except TypeError:
        name = value
    return np.dtype(choice("dtype", name, ("float32", "float64")))


def shaped(name: str, value: Any, shape: tuple[int, ...]) -> Any:
    """`value` with exactly this shape. One number fills it."""
    if np.ndim(value) == 0:
        return namespace(value).full(shape, value)
    if np.shape(value) != shape:
        raise InputError(f"{name} must have shape {shape}, got {np.shape(value)}")
    return value


def identified(d_x: int, d_z: int) -> None:
    """Refuse a model with fewer instruments than regressors."""
    if d_z < d_x:
        raise InputError(f"fewer instruments than regressors: d_z = {d_z} is below d_x = {d_x}")

"""Checks that cannot be made under a trace, kept so that a sweep can make them for many points at once.

Code that would branch on a number, to refuse it or to warn, takes the usual branch when the number is traced,
and says what it assumed. A sweep then finds the points at which an assumption fails, and runs the same code
on their plain numbers. Outside a sweep, as under a user's `jit`, assumptions are dropped.
"""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np


class Assumption(NamedTuple):
    """That `holds` is true of every entry of a traced `value`. It is tested in NumPy, so nothing compiles."""

    value: Any
    holds: Callable[[np.ndarray], np.ndarray]


_collected: contextvars.ContextVar[list[Assumption] | None] = contextvars.ContextVar("assumed", default=None)


def assume(value: Any, holds: Callable[[np.ndarray], np.ndarray] = np.asarray) -> None:
    """Note that a traced condition was taken to be true, or that `holds(value)` was."""
    if (assumptions := _collected.get()) is not None:
        assumptions.append(Assumption(value, holds))


def are_collected() -> bool:
    """Whether a sweep is tracing this code, and so expects the numbers that plain values would give."""
    return _collected.get() is not None


@contextlib.contextmanager
def collecting(assumptions: list[Assumption] | None) -> Iterator[None]:
    """Append what is assumed inside to this list; or with None, drop it."""
    token = _collected.set(assumptions)
    try:
        yield
    finally:
        _collected.reset(token)

"""Adds to an error the algorithm and the grid point that it came from."""

import contextlib
import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from jaxiv.simulation.request import Request


@contextlib.contextmanager
def blaming(request: Request, algorithms: Sequence[int], point: int | None) -> Iterator[None]:
    """An error raised inside keeps its type, and ends with these algorithms' names and this point's values.

    Both are given by their places in the request. A run of one algorithm with no grid adds nothing.
    """
    try:
        yield
    except Exception as error:
        if place := _place(request, algorithms, point):
            _append(error, f"({place})")
        raise


def _append(error: Exception, text: str) -> None:
    if error.args == (message := str(error),):
        error.args = (f"{message} {text}",)
    if text not in str(error):  # its message is not simply its argument
        error.add_note(text)


def _place(request: Request, algorithms: Sequence[int], point: int | None) -> str:
    parts = []
    if algorithms and (request.grid.values or len(request.algorithms) > 1):
        names = list(request.algorithms)
        parts.append("for " + " or ".join(names[algorithm] for algorithm in algorithms))
    if request.grid.values and point is not None:
        values = next(itertools.islice(request.grid, point, None))
        parts.append("at " + ", ".join(f"{field} = {_shown(value)}" for field, value in values.items()))
    return " ".join(parts)


def _shown(value: Any) -> str:
    if np.ndim(value) == 0:
        return str(value)
    return str(value.tolist()) if value.size <= 8 else f"an array of shape {value.shape}"

"""Adds to an error the algorithm and the grid point that it came from."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from jaxiv.simulation.request import Request


@contextlib.contextmanager
def blaming(request: Request, algorithms: Sequence[int], place: int | None) -> Iterator[None]:
    """An error raised inside keeps its type, and ends with these algorithms' names and this point's values.

    The algorithms are given by their indices in the request, and the point by its place in the grid. A run of
    one algorithm with no grid adds nothing.
    """
    try:
        yield
    except Exception as error:
        if culprit := _described(request, algorithms, place):
            _append(error, f"({culprit})")
        raise


def _append(error: Exception, text: str) -> None:
    message = str(error)
    if error.args == (message,):
        error.args = (f"{message} {text}",)
    if text not in str(error):  # its message is not simply its argument
        error.add_note(text)


def _described(request: Request, algorithms: Sequence[int], place: int | None) -> str:
    parts = []
    if algorithms and (request.grid.values or len(request.algorithms) > 1):
        names = list(request.algorithms)
        parts.append("for " + " or ".join(names[algorithm] for algorithm in algorithms))
    if request.grid.values and place is not None:
        values = request.grid.at(place)
        parts.append("at " + ", ".join(f"{field} = {_shown(value)}" for field, value in values.items()))
    return " ".join(parts)


def _shown(value: Any) -> str:
    if np.ndim(value) == 0:
        return str(value)
    return str(value.tolist()) if value.size <= 8 else f"an array of shape {value.shape}"

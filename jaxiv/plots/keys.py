"""Legends and colour bars, which a plot draws at once, unless it is one of several panels that share them."""

import contextlib
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any

from matplotlib.axes import Axes

# It draws one key for all these axes, from the item that each of them gave.
DrawKey = Callable[[list[Axes], list[Any]], None]
Requests = dict[DrawKey, tuple[list[Axes], list[Any]]]

_postponed: ContextVar[Requests | None] = ContextVar("postponed keys", default=None)


def add(ax: Axes, draw: DrawKey, item: Any = None) -> None:
    """Draw a key for these axes; or within `shared`, later, and once for all that ask for the same `draw`."""
    requests = _postponed.get()
    if requests is None:
        draw([ax], [item])
        return
    axes, items = requests.setdefault(draw, ([], []))
    axes.append(ax)
    items.append(item)


@contextlib.contextmanager
def shared() -> Iterator[None]:
    """The plots that are drawn within it share their keys, which are drawn as it ends."""
    requests: Requests = {}
    token = _postponed.set(requests)
    try:
        yield
    finally:
        _postponed.reset(token)
    for draw, (axes, items) in requests.items():
        draw(axes, items)

"""`Tile`: the grid points and trials that one compiled call advances."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxiv.core.arithmetic import ceil_div
from jaxiv.engine.devices.policy import TileShape
from jaxiv.engine.kernel import STOPS
from jaxiv.engine.loops import gpu as wide
from jaxiv.engine.loops import scan
from jaxiv.engine.loops.forms import loops_for
from jaxiv.engine.loops.streams import Copies, State, Streams
from jaxiv.engine.passes.stages import Stages


class Tile(NamedTuple):
    varied: list[Any]  # the numbers that differ between points, each (point, ...)
    copies: Copies
    first_trial: Any  # of shape (1,), so that the tiles of several devices can be joined
    state: State  # with a first axis of batches: (batch, copy, ..., lanes)


def clock(seed: int, start: int, end: int, stops: Sequence[int]) -> np.ndarray:
    """The scalars of a call as one array, which is quicker to pass."""
    return np.array([seed, start, end, *stops, *[end + 1] * (STOPS - len(stops))], np.uint32)


def advance(
    stages: Stages, shape: TileShape, shared: list[Any], now: jax.Array, tile: Tile
) -> tuple[State, list[jax.Array]]:
    """The tile's new state, and its observations of shape (batch, stop, point, ..., lanes).

    `now` is a `clock`. If it starts at 0, the tile's state is ignored.
    """
    (start, end), stops = now[1:3].astype(jnp.int32), now[3:].astype(jnp.int32)
    loops = loops_for(shape)

    def one(batch: tuple[jax.Array, State]) -> tuple[State, list[jax.Array]]:
        trials, saved = jax.tree.map(loops.without_lanes, batch)
        streams = _streams(stages, shape, shared, now, tile, trials)
        state = loops.either(start == 0, streams.start, saved)
        after = scan.advance(streams, state, start, stops, end)
        return jax.tree.map(loops.with_lanes, (after.state, after.records))

    trials = (tile.first_trial + jnp.arange(shape.trials, dtype=jnp.uint32)).reshape(-1, shape.lanes)
    if shape.batches > 1:
        return jax.lax.map(one, (trials, tile.state))
    return jax.tree.map(lambda a: a[None], one(jax.tree.map(lambda a: a[0], (trials, tile.state))))


def _on_a_gpu(function: Callable[..., Any]) -> Callable[..., Any]:
    """One of `wide`'s functions, with the arguments of `advance` and a `wide.clock`. There is one batch."""

    def program(stages: Stages, shape: TileShape, shared: list[Any], now: jax.Array, tile: Tile) -> Any:
        trials = tile.first_trial + jnp.arange(shape.trials, dtype=jnp.uint32)
        streams = _streams(stages, shape, shared, now, tile, trials)
        out = function(streams, jax.tree.map(lambda a: a[0], tile.state), now)
        return jax.tree.map(lambda a: a[None] if a.ndim > 1 else a, out)  # all but the clock

    return program


start, stretch, observe = map(_on_a_gpu, (wide.start, wide.stretch, wide.observe))


def _streams(
    stages: Stages, shape: TileShape, shared: list[Any], now: jax.Array, tile: Tile, trials: jax.Array
) -> Streams:
    return Streams(stages, loops_for(shape), numbers_of(stages, shared, tile), tile.copies, now[0], trials)


def numbers_of(stages: Stages, shared: list[Any], tile: Tile) -> list[Any]:
    """All the kernel's numbers, in its order. Those that vary have a leading axis of the tile's points."""
    sources = {False: iter(shared), True: iter(tile.varied)}
    return [next(sources[varies]) for varies in stages.varies]


def point_groups(points: slice, shape: TileShape) -> list[np.ndarray]:
    """The points of each row of tiles. Spare ones repeat the last, and are dropped on joining."""
    firsts = range(points.start, points.stop, shape.points)
    return [np.minimum(np.arange(first, first + shape.points), points.stop - 1) for first in firsts]


def copies_for(labels: np.ndarray, counts: Sequence[int]) -> Copies:
    """From the labels (level, point) of a tile's points. Spare copies repeat others."""
    found = [np.unique(level, return_index=True, return_inverse=True)[1:] for level in labels]
    points = [
        np.resize(first, count).astype(np.uint32) for (first, _), count in zip(found, counts, strict=True)
    ]
    return Copies(np.array([of_point for _, of_point in found], np.uint32), points)


def cut(array: np.ndarray, points: np.ndarray, first_trial: int, shape: TileShape) -> np.ndarray:
    """Of an array (point, ..., trial), these points and a tile's trials, with a first axis of batches."""
    trials = np.minimum(np.arange(first_trial, first_trial + shape.trials), array.shape[-1] - 1)
    return np.stack(np.split(array[..., trials][points], shape.batches, axis=-1))


def join(
    arrays: Sequence[np.ndarray], points: int, trials: int, shape: TileShape, axis: int = 0
) -> np.ndarray:
    """One array (..., point, ..., trial), with its points on `axis`, from those of tiles in row order."""
    one = arrays[0][0]
    whole = np.empty((*one.shape[:axis], points, *one.shape[axis + 1 : -1], trials), one.dtype)
    lows = range(0, ceil_div(trials, shape.trials) * shape.trials, shape.lanes)
    corners = itertools.product(range(0, points, shape.points), lows)
    for (point, trial), batch in zip(corners, itertools.chain(*arrays), strict=True):
        room = whole[
            (slice(None),) * axis
            + (slice(point, point + shape.points), ..., slice(trial, trial + shape.lanes))
        ]
        room[...] = batch[tuple(map(slice, room.shape))]
    return whole

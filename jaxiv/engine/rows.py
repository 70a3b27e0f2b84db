"""One stream by itself: its rows, and an algorithm's steps over given rows."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxiv.core.config import full_precision
from jaxiv.core.tracing import record, shape_of, strongly_typed
from jaxiv.core.types import Row, Source, Tree
from jaxiv.engine.random import noise


def first_state(source: Source, seed: Any, trial: Any) -> Tree:
    """The problem's own, before one trial's first row."""
    if source.independent:
        return ()
    return strongly_typed(source.start(noise.randomness(seed, trial, 1, source.normals, noise.START)[0]))


def draw_rows(source: Source, seed: Any, trial: Any, count: int, domain: int = 0) -> Row:
    """The first `count` rows of one trial, stacked on a leading axis."""
    randomness = noise.randomness(seed, trial, count, source.normals, domain)
    if source.independent:
        draw = record(source.draw, shape_of(randomness[0]))
        # `vmap` would compile a copy of a print for each row.
        return jax.lax.map(draw, randomness) if draw.graph.has_effects else jax.vmap(draw)(randomness)
    steps = jnp.arange(1, count + 1).astype(float)
    start = first_state(source, seed, trial)
    return jax.lax.scan(lambda state, now: source.advance(state, *now), start, (randomness, steps))[1]


def over_rows(
    algorithm: Any, state: Tree, rows: Row, done: jax.Array, count: jax.Array | None = None
) -> Tree:
    """A stream that has seen `done` rows, after these: all of them, or the first `count`."""

    def step(i: jax.Array, state: Tree) -> Tree:
        return algorithm.step(state, jax.tree.map(lambda a: a[i], rows), done + jnp.asarray(i + 1, float))

    with full_precision():
        return jax.lax.fori_loop(0, len(rows.y) if count is None else count, step, state)

"""One stream by itself: its rows, and an algorithm's steps over given rows."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxiv.core.config import full_precision
from jaxiv.core.tracing import record, shape_of, strongly_typed
from jaxiv.core.types import Row, Source, Tree
from jaxiv.engine.random import noise


def first_state(source: Source, seed: Any, trial: Any) -> Tree:
    """The problem's own state, before one trial's first row."""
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

    def advance(state: Tree, randomness_and_t: tuple[jax.Array, jax.Array]) -> tuple[Tree, Row]:
        return source.advance(state, *randomness_and_t)

    return jax.lax.scan(advance, start, (randomness, steps))[1]


def over_rows(
    algorithm: Any, state: Tree, rows: Row, done: jax.Array, count: jax.Array | None = None
) -> Tree:
    """The state of a stream that has seen `done` rows, after all these `rows` or the first `count`."""

    def step(i: jax.Array, state: Tree) -> Tree:
        row = jax.tree.map(lambda column: column[i], rows)
        return algorithm.step(state, row, done + jnp.asarray(i + 1, float))

    with full_precision():
        return jax.lax.fori_loop(0, len(rows.y) if count is None else count, step, state)

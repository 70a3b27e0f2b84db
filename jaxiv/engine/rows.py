"""One stream by itself: its rows, and an algorithm's steps over given rows."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxiv.core.errors import InputError
from jaxiv.core.graph import is_key
from jaxiv.core.types import Row, Source, Tree
from jaxiv.engine import noise


def draw_rows(source: Source, seed: Any, trial: Any, count: int, domain: int = 0) -> Row:
    """The first `count` rows of one trial, stacked on a leading axis."""
    return jax.vmap(source.draw)(noise.randomness(seed, trial, count, source.normals, domain))


def over_rows(
    algorithm: Any, state: Tree, rows: Row, done: jax.Array, count: jax.Array | None = None
) -> Tree:
    """A stream that has seen `done` rows, after these: all of them, or the first `count`."""

    def step(i: jax.Array, state: Tree) -> Tree:
        return algorithm.step(state, jax.tree.map(lambda a: a[i], rows), done + jnp.asarray(i + 1, float))

    with jax.default_matmul_precision("highest"):
        return jax.lax.fori_loop(0, len(rows.y) if count is None else count, step, state)


def strongly_typed(state: Tree) -> Tree:
    """As the carry of a loop must be."""
    if any(map(is_key, jax.tree.leaves(state))):
        raise InputError(
            "a state cannot hold a JAX key, as it could not be saved; keep jax.random.key_data(key)"
        )
    return jax.tree.map(lambda a: jnp.asarray(a, jnp.result_type(a)), state)

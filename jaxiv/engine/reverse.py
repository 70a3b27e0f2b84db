"""The scan with fixed trip counts and nested recomputation, for reverse-mode differentiation."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero

from jaxiv.core.types import Tree
from jaxiv.engine.policy import Tiling
from jaxiv.engine.scan import Case, Streams, only_if

BLOCK = 16  # going back, each step of a block keeps its state
# Up to this many blocks, the state after each is kept. Beyond, only the square root of them are.
KEPT_BLOCKS = 512


def observations(
    case: Case, seed: jax.Array, trials: jax.Array, stops: Sequence[int], tiling: Tiling
) -> Tree:
    """The observations at static `stops`, with leaves of shape (stops, ..., trials).

    `case.observe` must report "diverged". Such a trial adds nothing to any derivative.
    """
    leaves, structure = jax.tree.flatten(case)
    return _guarded((structure, tuple(stops), tiling), leaves, seed, trials)


def _all_tiles(static: Any, leaves: list[Any], seed: jax.Array, trials: jax.Array) -> Tree:
    structure, stops, tiling = static
    tiles = jnp.resize(trials, (-(-len(trials) // tiling.lanes), tiling.lanes))

    def one(trials: jax.Array) -> Tree:
        return _one_tile(structure.unflatten(leaves), Streams(seed, trials, tiling), stops)

    with jax.default_matmul_precision("highest"):
        if len(tiles) == 1:
            seen = one(tiles[0])
        else:  # recomputing each tile keeps the memory of one
            stacked = lax.map(jax.checkpoint(one, prevent_cse=False), tiles)
            seen = jax.tree.map(lambda a: jnp.moveaxis(a, 0, -2).reshape(*a.shape[1:-1], -1), stacked)
    return jax.tree.map(lambda a: a[..., : len(trials)], seen)


def _one_tile(case: Case, streams: Streams, stops: tuple[int, ...]) -> Tree:
    size = streams.tiling.block
    blocks = -(-stops[-1] // size)
    length = math.isqrt(blocks - 1) + 1
    # Spans of at most `length` blocks, cut so that each stop ends one.
    ends = np.union1d(np.arange(0, stops[-1], length * size), stops).astype(np.int32)

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def block(state: Tree, first: jax.Array, low: jax.Array, high: jax.Array) -> Tree:
        def run(state: Tree) -> Tree:
            rows = streams.rows(case, streams.noise(case, first))
            return streams.steps(case, state, rows, first, low, high, fixed=True)

        return lax.cond(first < high, run, lambda state: state, state)

    def span(state: Tree, bounds: Any) -> tuple[Tree, Tree]:
        low, high = bounds
        firsts = low - low % size + size * jnp.arange(length, dtype=jnp.int32)
        state, _ = lax.scan(lambda state, first: (block(state, first, low, high), None), state, firsts)
        return state, streams.observe(
            *only_if(jnp.isin(high, np.array(stops, np.int32)), (case, state)), high
        )

    outer = span if blocks <= KEPT_BLOCKS else jax.checkpoint(span, prevent_cse=False)
    _, seen = lax.scan(outer, streams.start(case), (ends[:-1], ends[1:]))
    return jax.tree.map(lambda a: a[np.searchsorted(ends[1:], stops)], seen)


_guarded = jax.custom_jvp(_all_tiles, nondiff_argnums=(0,))


@functools.partial(_guarded.defjvp, symbolic_zeros=True)
def _guarded_jvp(static: Any, primals: Any, tangents: Any) -> tuple[Tree, Tree]:
    # Masking a diverged trial's result is not enough: going back, zero times its infinities is NaN.
    # So one plain pass finds those trials, and the differentiated pass runs a healthy one in their place.
    leaves, seed, trials = primals
    seen = _all_tiles(static, lax.stop_gradient(leaves), seed, trials)
    dead = seen["diverged"].any(0)
    stand_ins = jnp.where(dead, trials[jnp.argmin(dead)], trials)
    moving = {i: tangent for i, tangent in enumerate(tangents[0]) if not isinstance(tangent, SymbolicZero)}

    def run(moved: dict[int, Any]) -> Tree:
        return _all_tiles(static, [moved.get(i, leaf) for i, leaf in enumerate(leaves)], seed, stand_ins)

    directions = {i: jnp.where(dead.all(), 0, tangent) for i, tangent in moving.items()}
    _, slopes = jax.jvp(run, ({i: leaves[i] for i in moving},), (directions,))
    return seen, jax.tree.map(lambda s: s if s.dtype == jax.dtypes.float0 else jnp.where(dead, 0, s), slopes)

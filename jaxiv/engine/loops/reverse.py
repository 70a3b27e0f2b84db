"""The scan with fixed trip counts and nested recomputation, for reverse-mode differentiation."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero

from jaxiv.core.arithmetic import ceil_div
from jaxiv.core.config import full_precision
from jaxiv.engine.devices.policy import Policy, TileShape, plain_shape
from jaxiv.engine.kernel import Kernel
from jaxiv.engine.loops.forms import Span, loops_for, only_if, when
from jaxiv.engine.loops.streams import State, Streams, of_one_point
from jaxiv.engine.passes import stages

BLOCK = 16  # going back, each step of a block keeps its state
# Up to this many blocks, the state after each is kept. Beyond, only the square root of them are.
KEPT_BLOCKS = 512

Seen = dict[str, jax.Array]


class _Fixed(NamedTuple):
    kernel: Kernel
    stops: tuple[int, ...]
    shape: TileShape


def tile_shape(
    policy: Policy, kernel: Kernel, row_bytes: int, stops: Sequence[int], trials: int
) -> TileShape:
    """On a GPU, as many trials as leave room for all that a gradient keeps."""
    if kernel.needs_plain_loops:
        return plain_shape(trials)
    policy = dataclasses.replace(policy, block=policy.block or BLOCK)
    size = kernel.state_bytes
    if policy.wide:
        blocks = ceil_div(stops[-1], BLOCK)
        states = 2 * math.isqrt(blocks) + 2 * len(stops) + 8
        observed = kernel.observe.total_bytes + len(stops) * sum(
            map(kernel.observe.bytes_of, kernel.observe.outputs)
        )
        size = (states * size + BLOCK * kernel.step.total_bytes + observed) // 8
    return policy.tiling(size, row_bytes, trials)


def observations(
    kernel: Kernel,
    stops: Sequence[int],
    shape: TileShape,
    numbers: list[Any],
    seed: jax.Array,
    trials: jax.Array,
) -> Seen:
    """Of a kernel with one algorithm, at static `stops`, each of shape (stop, ..., trial).

    A trial that it reports as "diverged" adds nothing to any derivative.
    """
    fixed = _Fixed(kernel, tuple(stops), shape)
    if any("new_ref" in graph.names for graph in kernel.graphs):
        # JAX cannot compile a mutable array under a custom derivative, so a diverged trial's slope is NaN.
        return _all_tiles(fixed, numbers, seed, trials)
    return _guarded(fixed, numbers, seed, trials)


def _all_tiles(fixed: _Fixed, numbers: list[Any], seed: jax.Array, trials: jax.Array) -> Seen:
    lanes, loops = fixed.shape.lanes, loops_for(fixed.shape, reversible=True)
    tiles = jnp.resize(trials, (ceil_div(len(trials), lanes), lanes))

    def one(trials: jax.Array) -> list[jax.Array]:
        seen = _one_tile(of_one_point(stages.alone(fixed.kernel), loops, numbers, seed, trials), fixed.stops)
        return [loops.with_lanes(array[:, 0]) for array in seen]

    with full_precision():
        if len(tiles) == 1:
            seen = one(tiles[0])
        else:  # recomputing each tile keeps the memory of one
            stacked = lax.map(jax.checkpoint(one, prevent_cse=False), tiles)
            seen = [jnp.moveaxis(a, 0, -2).reshape(*a.shape[1:-1], -1) for a in stacked]
    return {name: a[..., : len(trials)] for (_, name), a in zip(fixed.kernel.observed, seen, strict=True)}


def _one_tile(streams: Streams, stops: tuple[int, ...]) -> list[jax.Array]:
    size = streams.loops.shape.block
    blocks = ceil_div(stops[-1], size)
    length = math.isqrt(blocks - 1) + 1
    # Stretches of at most `length` blocks, cut so that each stop ends one.
    ends = np.union1d(np.arange(0, stops[-1], length * size), stops).astype(np.int32)

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def over_block(state: State, span: Span) -> State:
        def run(state: State) -> State:
            return streams.advance(state, streams.draw(span), span)

        # With one stop only the last few blocks are empty, which costs less than a branch in each.
        return (
            run(state)
            if len(stops) == 1
            else lax.cond(span.first < span.high, run, lambda state: state, state)
        )

    def over_stretch(state: State, bounds: Any) -> tuple[State, list[jax.Array]]:
        low, high, is_stop = bounds
        firsts = low - low % size + size * jnp.arange(length, dtype=jnp.int32)
        state, _ = lax.scan(
            lambda state, first: (over_block(state, Span(first, low, high)), None), state, firsts
        )
        numbers, observed, common = only_if(is_stop, (streams.numbers, state, prepared))
        observe = functools.partial(streams._replace(numbers=numbers).observe, observed, high, common)
        return state, when(is_stop, observe) if streams.loops.shape.plain else observe()

    prepared = streams.prepare()
    kept = blocks <= KEPT_BLOCKS and not streams.loops.shape.wide
    outer = over_stretch if kept else jax.checkpoint(over_stretch, prevent_cse=False)
    _, seen = lax.scan(outer, streams.start(), (ends[:-1], ends[1:], np.isin(ends[1:], stops)))
    return [array[np.searchsorted(ends[1:], stops)] for array in seen]


_guarded = jax.custom_jvp(_all_tiles, nondiff_argnums=(0,))


@functools.partial(_guarded.defjvp, symbolic_zeros=True)
def _guarded_jvp(fixed: _Fixed, primals: Any, tangents: Any) -> tuple[Seen, Seen]:
    # Masking a diverged trial's result is not enough: going back, zero times its infinities is NaN.
    # So one plain pass finds those trials, and the differentiated pass runs a healthy one in their place.
    numbers, seed, trials = primals
    seen = _all_tiles(fixed, lax.stop_gradient(numbers), seed, trials)
    dead = seen["diverged"].any(0)
    stand_ins = jnp.where(dead, trials[jnp.argmin(dead)], trials)
    moving = {i: tangent for i, tangent in enumerate(tangents[0]) if not isinstance(tangent, SymbolicZero)}

    def run(moved: dict[int, Any]) -> Seen:
        return _all_tiles(fixed, [moved.get(i, number) for i, number in enumerate(numbers)], seed, stand_ins)

    directions = {i: jnp.where(dead.all(), 0, tangent) for i, tangent in moving.items()}
    _, slopes = jax.jvp(run, ({i: numbers[i] for i in moving},), (directions,))
    return seen, jax.tree.map(lambda s: s if s.dtype == jax.dtypes.float0 else jnp.where(dead, 0, s), slopes)

"""The scan in a form that reverse mode can differentiate: fixed trip counts, and nested recomputation.

Going back needs the state at every step, which is too much to keep. So the steps are nested as

    stretches of about sqrt(blocks) blocks  >  blocks of steps  >  steps

and `jax.checkpoint` recomputes the inside of a block, and in a long run that of a stretch, from the state at
its start. Memory then grows as the square root of the steps.
"""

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
from jaxiv.engine.fusion import compute_if
from jaxiv.engine.kernel import Kernel
from jaxiv.engine.loops.forms import Span, differentiable_if, loops_for
from jaxiv.engine.loops.streams import TileStreams
from jaxiv.engine.passes import stages
from jaxiv.engine.tile import TileShape, TileState

# Up to this many blocks, the state after each is kept. Beyond, only the square root of them are. A judgement:
# it trades the memory of those states against one more forward pass.
KEPT_BLOCKS = 512

Observed = dict[str, jax.Array]


class _Static(NamedTuple):
    """The arguments that are not arrays, and so have no derivative."""

    kernel: Kernel
    stops: tuple[int, ...]
    shape: TileShape


class _Leg(NamedTuple):
    """Steps `start` + 1 to `end`, and whether an observation is wanted after them."""

    start: Any
    end: Any
    ends_at_stop: Any


def observe_one_point(
    kernel: Kernel, stops: Sequence[int], shape: TileShape, params: list[Any], seed: Any, trials: jax.Array
) -> Observed:
    """Runs any number of trials of a kernel with one algorithm. Each result is (stop, ..., trial).

    The `stops` are static. A trial that it reports as "diverged" adds nothing to any derivative.
    """
    static = _Static(kernel, tuple(stops), shape)
    if any("new_ref" in graph.names for graph in kernel.graphs):
        # JAX cannot compile a mutable array under a custom derivative, so a diverged trial's slope is NaN.
        return _run_tiles(static, params, seed, trials)
    return _run_tiles_guarded(static, params, seed, trials)


def _run_tiles(static: _Static, params: list[Any], seed: jax.Array, trials: jax.Array) -> Observed:
    lanes = static.shape.lanes
    loops = loops_for(static.shape, reversible=True)
    staged = stages.for_one_point(static.kernel)
    tiles = jnp.resize(trials, (ceil_div(len(trials), lanes), lanes))

    def run_tile(tile_trials: jax.Array) -> list[jax.Array]:
        streams = TileStreams.of_one_point(staged, loops, params, seed, tile_trials)
        return [loops.with_trial_axis(record[:, 0]) for record in _scan_stretches(streams, static.stops)]

    with full_precision():
        if len(tiles) == 1:
            records = run_tile(tiles[0])
        else:  # recomputing each tile keeps the memory of one
            by_tile = lax.map(jax.checkpoint(run_tile, prevent_cse=False), tiles)
            records = [jnp.moveaxis(array, 0, -2).reshape(*array.shape[1:-1], -1) for array in by_tile]
    named = zip(static.kernel.observations, records, strict=True)
    return {name: record[..., : len(trials)] for (_, name), record in named}


def _scan_stretches(streams: TileStreams, stops: tuple[int, ...]) -> list[jax.Array]:
    """One tile's observations, each of shape (stop, point, ..., lanes)."""
    shape = streams.loops.shape
    blocks = ceil_div(stops[-1], shape.block)
    blocks_in_stretch = math.isqrt(blocks - 1) + 1
    # Each stop ends a stretch, so some stretches are shorter, and their last blocks are empty.
    edges = np.union1d(np.arange(0, stops[-1], blocks_in_stretch * shape.block), stops).astype(np.int32)
    stretches = _Leg(start=edges[:-1], end=edges[1:], ends_at_stop=np.isin(edges[1:], stops))

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def run_block(state: TileState, span: Span) -> TileState:
        def advance(state: TileState) -> TileState:
            return streams.advance(state, streams.draw(span), span)

        if len(stops) == 1:  # only the last few blocks are empty, which costs less than a branch in each
            return advance(state)
        return lax.cond(span.block_start < span.end, advance, lambda state: state, state)

    def run_stretch(state: TileState, stretch: _Leg) -> tuple[TileState, list[jax.Array]]:
        def next_block(state: TileState, block_start: jax.Array) -> tuple[TileState, None]:
            return run_block(state, Span(block_start, stretch.start, stretch.end)), None

        first_block = stretch.start - stretch.start % shape.block
        block_starts = first_block + shape.block * jnp.arange(blocks_in_stretch, dtype=jnp.int32)
        state, _ = lax.scan(next_block, state, block_starts)

        # Every stretch is observed, and the observations that end at no stop are dropped below.
        guarded = differentiable_if(stretch.ends_at_stop, (streams.params, state, invariants))
        params, observed_state, observed_invariants = guarded

        def observe() -> list[jax.Array]:
            return streams._replace(params=params).observe(observed_state, stretch.end, observed_invariants)

        return state, compute_if(stretch.ends_at_stop, observe) if shape.plain else observe()

    invariants = streams.invariants()
    keeps_every_block = blocks <= KEPT_BLOCKS and not shape.gpu
    body = run_stretch if keeps_every_block else jax.checkpoint(run_stretch, prevent_cse=False)
    _, records = lax.scan(body, streams.start(), stretches)
    return [record[np.searchsorted(stretches.end, stops)] for record in records]


_run_tiles_guarded = jax.custom_jvp(_run_tiles, nondiff_argnums=(0,))


@functools.partial(_run_tiles_guarded.defjvp, symbolic_zeros=True)
def _jvp_without_diverged(static: _Static, primals: Any, tangents: Any) -> tuple[Observed, Observed]:
    """The derivative of `_run_tiles`, which is zero for a trial that diverged.

    Masking such a trial's result is not enough: going back, zero times its infinities is NaN. So one plain
    pass finds those trials, and the differentiated pass runs a healthy one in their place.
    """
    params, seed, trials = primals
    param_tangents, _, _ = tangents
    observed = _run_tiles(static, lax.stop_gradient(params), seed, trials)
    diverged = observed["diverged"].any(0)
    healthy_trials = jnp.where(diverged, trials[jnp.argmin(diverged)], trials)

    def run(moved_params: dict[int, Any]) -> Observed:
        all_params = [moved_params.get(place, param) for place, param in enumerate(params)]
        return _run_tiles(static, all_params, seed, healthy_trials)

    def zero_if_diverged(slope: jax.Array) -> jax.Array:
        return slope if slope.dtype == jax.dtypes.float0 else jnp.where(diverged, 0, slope)

    directions = {
        place: jnp.where(diverged.all(), 0, tangent)  # there may be no healthy trial to stand in
        for place, tangent in enumerate(param_tangents)
        if not isinstance(tangent, SymbolicZero)
    }
    _, slopes = jax.jvp(run, ({place: params[place] for place in directions},), (directions,))
    return observed, jax.tree.map(zero_if_diverged, slopes)

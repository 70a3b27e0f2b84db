"""The fast scan on a CPU: a loop over blocks of steps, which stops at checkpoints to observe.

With blocks of 4 steps and checkpoints after steps 3 and 8, the steps 1 to 8 run as

    draw 1-4, advance 1-3, observe, advance 4, draw 5-8, advance 5-8, observe

The steps and the checkpoints are arguments, so one compiled program serves any of them.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxiv.core.config import full_precision
from jaxiv.engine.fusion import compute_if
from jaxiv.engine.kernel import LAST_ONLY, Kernel
from jaxiv.engine.loops.forms import Span, loops_for
from jaxiv.engine.loops.streams import Block, TileStreams, params_of_tile
from jaxiv.engine.passes import stages
from jaxiv.engine.passes.stages import StagedKernel
from jaxiv.engine.tile import Clock, Tile, TileShape, TileState


class _Carry(NamedTuple):
    steps_done: jax.Array
    stops_done: jax.Array
    state: TileState
    records: list[jax.Array]  # each of the kernel's observations, with shape (stop, point, ..., lanes)


def advance_tile(
    staged: StagedKernel, shape: TileShape, shared_params: list[Any], packed_clock: jax.Array, tile: Tile
) -> tuple[TileState, list[jax.Array]]:
    """The program that is compiled for a CPU. If the clock starts at 0, the tile's state is ignored.

    Returns the tile's new state, and its observations of shape (batch, stop, point, ..., lanes).
    """
    clock = Clock.unpack(packed_clock)
    loops = loops_for(shape)
    params = params_of_tile(staged, shared_params, tile)

    def advance_batch(batch: tuple[jax.Array, TileState]) -> tuple[TileState, list[jax.Array]]:
        trials, state = jax.tree.map(loops.without_trial_axis, batch)
        streams = TileStreams(staged, loops, params, tile.copies, clock.seed, trials)
        state = loops.select(clock.start == 0, streams.start, state)
        return jax.tree.map(loops.with_trial_axis, scan_blocks(streams, state, clock))

    trials = tile.first_trial + jnp.arange(shape.trials, dtype=jnp.uint32)
    batches = trials.reshape(shape.batches, shape.lanes), tile.state
    if shape.batches > 1:
        return lax.map(advance_batch, batches)
    only_batch = jax.tree.map(lambda array: array[0], batches)
    return jax.tree.map(lambda array: array[None], advance_batch(only_batch))


def observe_one_point(
    kernel: Kernel, stops: Sequence[int], shape: TileShape, params: list[Any], seed: Any, trials: jax.Array
) -> dict[str, jax.Array]:
    """Runs one tile of a kernel with one algorithm from its start. Each result is (stop, ..., trial)."""
    loops = loops_for(shape)
    stop_steps = jnp.array(stops, jnp.int32)
    streams = TileStreams.of_one_point(stages.for_one_point(kernel), loops, params, seed, trials)
    clock = Clock(seed, start=jnp.int32(0), end=stop_steps[-1], stops=stop_steps)
    _, records = scan_blocks(streams, streams.start(), clock)
    named = zip(kernel.observations, records, strict=True)
    return {name: loops.with_trial_axis(record[:, 0]) for (_, name), record in named}


def scan_blocks(streams: TileStreams, state: TileState, clock: Clock) -> tuple[TileState, list[jax.Array]]:
    """The state after the clock's steps, and each observation with shape (stop, point, ..., lanes).

    The clock's stops increase from beyond its start, and the last is at least its end.
    """
    block_steps = streams.loops.shape.block

    def run_block(carry: _Carry) -> _Carry:
        block_start = carry.steps_done - carry.steps_done % block_steps
        span = Span(block_start, carry.steps_done, jnp.minimum(block_start + block_steps, clock.end))
        block = streams.draw(span)
        return lax.while_loop(
            lambda carry: carry.steps_done < span.end, lambda carry: run_to_stop(carry, block, span), carry
        )

    def run_to_stop(carry: _Carry, block: Block, span: Span) -> _Carry:
        """As far as the next stop, or the end of the block's span if that comes first."""
        stop = clock.stops[carry.stops_done]
        steps_done = jnp.minimum(stop, span.end)
        state = streams.advance(carry.state, block, Span(span.block_start, carry.steps_done, steps_done))
        stops_done = carry.stops_done + (steps_done == stop).astype(jnp.int32)

        def record(index: jax.Array, records: list[jax.Array]) -> list[jax.Array]:
            # Behind a branch, or XLA would lift it out of the loop below, and observe after every block.
            observed = compute_if(index >= 0, lambda: streams.observe(state, steps_done, invariants))
            # The index is clamped, so a record with room for one stop keeps the latest.
            pairs = zip(records, observed, strict=True)
            return [lax.dynamic_update_index_in_dim(old, new, index, 0) for old, new in pairs]

        # A loop of one turn or none. A branch would copy the records, where this writes them in place.
        records = lax.fori_loop(carry.stops_done, stops_done, record, carry.records)
        return _Carry(steps_done, stops_done, state, records)

    with full_precision():
        invariants = streams.invariants(needed=clock.stops[0] <= clock.end)
        carry = _Carry(clock.start, jnp.int32(0), state, _blank_records(streams, len(clock.stops)))
        carry = lax.while_loop(lambda carry: carry.steps_done < clock.end, run_block, carry)
    return carry.state, carry.records


def _blank_records(streams: TileStreams, stops: int) -> list[jax.Array]:
    kernel, loops = streams.staged.kernel, streams.loops
    records = []
    for (_, name), value in zip(kernel.observations, kernel.observe.outputs, strict=True):
        kept_stops = 1 if name in LAST_ONLY else stops
        result = kernel.observe.types[value]
        shape = (kept_stops, loops.shape.points, *result.shape, *loops.trial_axes)
        records.append(jnp.zeros(shape, result.dtype))
    return records

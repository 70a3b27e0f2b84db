"""A GPU's programs. No loop or branch in them depends on data, so the device never waits for the host.

There are three: `start_tile`, `run_stretch` and `observe_tile`. A stretch is a fixed number of steps, and
those outside the clock's range are masked. The host queues a call for each stretch, and one for each
checkpoint. A GPU's tile has one batch.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxiv.core.arithmetic import ceil_div
from jaxiv.core.types import Tree
from jaxiv.engine.loops.forms import Span, loops_for
from jaxiv.engine.loops.streams import TileStreams, params_of_tile
from jaxiv.engine.passes import scalars
from jaxiv.engine.passes.scalars import Unpacked
from jaxiv.engine.passes.stages import StagedKernel
from jaxiv.engine.random import noise
from jaxiv.engine.tile import Tile, TileShape, TileState

# Steps in a stretch. A judgement, as nothing has been timed on a GPU: a call must outlast its dispatch, but
# a checkpoint inside a stretch makes it run twice.
STRETCH = 32


class StretchClock(NamedTuple):
    """Where a stretch lies, and which steps are wanted: those from `start` + 1 to `end`.

    It is packed into one array, which stays on the device from one stretch to the next.
    """

    seed: Any
    stretch_start: Any
    start: Any
    end: Any

    @classmethod
    def first(cls, seed: int, start: int, end: int, shape: TileShape) -> "StretchClock":
        """The clock of the first of the stretches that lead from step `start` to `end`."""
        return cls(seed, start - start % stretch_steps(shape), start, end)

    def pack(self) -> np.ndarray:
        return np.array(self, np.uint32)

    @classmethod
    def unpack(cls, packed: jax.Array) -> "StretchClock":
        return cls(packed[0], *packed[1:].astype(jnp.int32))


def stretch_steps(shape: TileShape) -> int:
    """The length of a stretch, which is a whole number of blocks."""
    return max(STRETCH // shape.block, 1) * shape.block


def count_stretches(start: int, end: int, shape: TileShape) -> int:
    """How many stretches lead from step `start` to `end`."""
    return ceil_div(end, stretch_steps(shape)) - start // stretch_steps(shape)


def start_tile(
    staged: StagedKernel, shape: TileShape, shared_params: list[Any], packed_clock: jax.Array, tile: Tile
) -> TileState:
    """The tile's state before its first step."""
    streams = _streams(staged, shape, shared_params, StretchClock.unpack(packed_clock), tile)
    return _with_batch_axis(streams.start())


def run_stretch(
    staged: StagedKernel, shape: TileShape, shared_params: list[Any], packed_clock: jax.Array, tile: Tile
) -> tuple[TileState, jax.Array]:
    """The state after those of the clock's steps that lie in its stretch, and the next stretch's clock."""
    clock = StretchClock.unpack(packed_clock)
    streams = _streams(staged, shape, shared_params, clock, tile)
    state = _only_batch(tile.state)
    length = stretch_steps(shape)

    def over_blocks(run_block: Callable[[Tree, Span], Tree], state: Tree) -> Tree:
        def turn(index: jax.Array, state: Tree) -> Tree:
            block_start = clock.stretch_start + shape.block * index.astype(jnp.int32)
            return run_block(state, Span(block_start, clock.start, clock.end))

        return lax.fori_loop(0, length // shape.block, turn, state)

    if shape.unpacked:
        unpacked = jax.tree.map(Unpacked.of, state)
        unpacked = over_blocks(functools.partial(_run_unpacked_block, streams), unpacked)
        state = {leaf: unpacked[leaf].packed(array.shape[:-1], shape.lanes) for leaf, array in state.items()}
    else:
        state = over_blocks(lambda state, span: streams.advance(state, streams.draw(span), span), state)
    one_stretch_later = StretchClock(seed=0, stretch_start=length, start=0, end=0)
    return _with_batch_axis(state), packed_clock + one_stretch_later.pack()


def observe_tile(
    staged: StagedKernel, shape: TileShape, shared_params: list[Any], packed_clock: jax.Array, tile: Tile
) -> list[jax.Array]:
    """The observations of a tile that has reached the clock's end, each (batch, point, ..., lanes)."""
    clock = StretchClock.unpack(packed_clock)
    streams = _streams(staged, shape, shared_params, clock, tile)
    return _with_batch_axis(streams.observe(_only_batch(tile.state), clock.end, invariants={}))


def _run_unpacked_block(streams: TileStreams, state: dict[int, Unpacked], span: Span) -> dict[int, Unpacked]:
    """A block of a tile with one grid point, written out step by step and number by number."""
    kernel, shape = streams.staged.kernel, streams.loops.shape
    params = streams.params_of_first_point()
    slots = np.arange(kernel.normals, dtype=np.uint32)
    wanted = [kernel.next_state[leaf] for leaf in state]
    for offset in range(shape.block):
        done = span.block_start + offset
        if offset % 2 == 0:  # one hash gives a slot's normals for two steps
            pair_index = (done // 2).astype(jnp.uint32)
            pairs = [noise.pair_of_normals(streams.seed, streams.trials, pair_index, slot) for slot in slots]
        normals = Unpacked([pair[offset % 2].astype(float) for pair in pairs])
        leaves = [state[leaf] for leaf in streams.staged.representative]
        arguments = [*params, *leaves, normals, (done + 1).astype(float)]
        known = dict(zip(kernel.step.inputs, arguments, strict=True))
        stepped = dict(zip(state, scalars.run(kernel.step, known, wanted, shape.lanes), strict=True))
        state = jax.tree.map(functools.partial(jnp.where, span.includes_step_after(done)), stepped, state)
    return state


def _streams(
    staged: StagedKernel, shape: TileShape, shared_params: list[Any], clock: StretchClock, tile: Tile
) -> TileStreams:
    trials = tile.first_trial + jnp.arange(shape.trials, dtype=jnp.uint32)
    params = params_of_tile(staged, shared_params, tile)
    return TileStreams(staged, loops_for(shape), params, tile.copies, clock.seed, trials)


def _only_batch(arrays: Tree) -> Tree:
    return jax.tree.map(lambda array: array[0], arrays)


def _with_batch_axis(arrays: Tree) -> Tree:
    return jax.tree.map(lambda array: array[None], arrays)

"""A GPU's programs. No loop or branch in them depends on data, so the device never waits for the host.

The host queues a call for each stretch of steps, and one for each checkpoint.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxiv.core.arithmetic import ceil_div
from jaxiv.core.types import Tree
from jaxiv.engine.devices.policy import TileShape
from jaxiv.engine.loops.forms import Span
from jaxiv.engine.loops.streams import State, Streams
from jaxiv.engine.passes import scalars
from jaxiv.engine.passes.scalars import Spread
from jaxiv.engine.random import noise

# A call must outlast its dispatch. But a checkpoint inside a stretch makes it run twice, so it is short.
STRETCH = 32


def stretch_steps(shape: TileShape) -> int:
    return max(STRETCH // shape.block, 1) * shape.block


def calls(done: int, end: int, shape: TileShape) -> int:
    """How many stretches lead from step `done` to `end`."""
    return ceil_div(end, stretch_steps(shape)) - done // stretch_steps(shape)


def clock(seed: int, done: int, end: int, shape: TileShape) -> np.ndarray:
    """For the calls that lead from step `done` to `end`. Its second entry is where a stretch starts."""
    return np.array([seed, done - done % stretch_steps(shape), done, end], np.uint32)


def start(streams: Streams, state: State, now: jax.Array) -> State:
    return streams.start()


def stretch(streams: Streams, state: State, now: jax.Array) -> tuple[State, jax.Array]:
    """The state after those of the clock's steps that lie in the stretch, and the clock for the next."""
    shape, (first, done, end) = streams.loops.shape, now[1:].astype(jnp.int32)
    length = stretch_steps(shape)

    def through(over_block: Callable[[Tree, Span], Tree], state: Tree) -> Tree:
        def turn(i: jax.Array, state: Tree) -> Tree:
            return over_block(state, Span(first + shape.block * i.astype(jnp.int32), done, end))

        return lax.fori_loop(0, length // shape.block, turn, state)

    if shape.unpacked:
        spread = through(functools.partial(_unpacked, streams), jax.tree.map(Spread.of, state))
        state = {leaf: spread[leaf].packed(a.shape[:-1], shape.lanes) for leaf, a in state.items()}
    else:
        state = through(lambda state, span: streams.advance(state, streams.draw(span), span), state)
    return state, now + np.array([0, length, 0, 0], np.uint32)


def _unpacked(streams: Streams, state: dict[int, Spread], span: Span) -> dict[int, Spread]:
    """One point's block, written out step by step and number by number."""
    kernel, shape = streams.stages.kernel, streams.loops.shape
    graph, numbers = kernel.step, streams.numbers_at(streams.copies.points[0][0])
    for k in range(shape.block):
        done = span.first + k
        if k % 2 == 0:
            pair, slots = (done // 2).astype(jnp.uint32), np.arange(kernel.normals, dtype=np.uint32)
            drawn = [noise.pair_of_normals(streams.seed, streams.trials, pair, slot) for slot in slots]
        normals = Spread([both[k % 2].astype(float) for both in drawn])
        given = [*numbers, *(state[twin] for twin in streams.stages.twin), normals, (done + 1).astype(float)]
        wanted = [graph.outputs[leaf] for leaf in state]
        new = scalars.run(graph, dict(zip(graph.inputs, given, strict=True)), wanted, shape.lanes)
        choose = functools.partial(jnp.where, (span.low <= done) & (done < span.high))
        state = jax.tree.map(choose, dict(zip(state, new, strict=True)), state)
    return state


def observe(streams: Streams, state: State, now: jax.Array) -> list[jax.Array]:
    return streams.observe(state, now[3].astype(jnp.int32), {})

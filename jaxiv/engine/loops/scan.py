"""The fast scan: a tile's streams over blocks of steps, observed at checkpoints."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxiv.core.config import full_precision
from jaxiv.engine.kernel import LAST_ONLY
from jaxiv.engine.loops.forms import Span, when
from jaxiv.engine.loops.streams import Block, State, Streams


class Progress(NamedTuple):
    done: jax.Array  # steps
    observed: jax.Array  # stops
    state: State
    records: list[jax.Array]  # each of the kernel's observations, with shape (stop, point, ..., lanes)


def advance(streams: Streams, state: State, start: jax.Array, stops: jax.Array, end: jax.Array) -> Progress:
    """Run from step `start` to `end`, and observe after each of `stops` up to there.

    The stops increase from beyond `start`, and the last is at least `end`.
    """
    length = streams.loops.shape.block

    def over_block(now: Progress) -> Progress:
        first = now.done - now.done % length
        last = jnp.minimum(first + length, end)
        block = streams.draw(Span(first, now.done, last))
        return lax.while_loop(
            lambda now: now.done < last, lambda now: to_next_stop(now, block, first, last), now
        )

    def to_next_stop(now: Progress, block: Block, first: jax.Array, last: jax.Array) -> Progress:
        stop = stops[now.observed]
        done = jnp.minimum(stop, last)
        now = now._replace(done=done, state=streams.advance(now.state, block, Span(first, now.done, done)))
        # A loop of one turn or none. A branch would copy the records, where this writes them in place.
        turns = (now.observed, now.observed + (done == stop).astype(jnp.int32))
        records = lax.fori_loop(*turns, lambda row, records: record(now, row, records), now.records)
        return now._replace(observed=turns[1], records=records)

    def record(now: Progress, row: jax.Array, records: list[jax.Array]) -> list[jax.Array]:
        # Behind a branch, or XLA would lift it out of that loop, and observe after every block.
        seen = zip(
            records, when(row >= 0, lambda: streams.observe(now.state, now.done, prepared)), strict=True
        )
        return [lax.dynamic_update_index_in_dim(old, new, row, 0) for old, new in seen]  # `row` is clamped

    with full_precision():
        prepared = streams.prepare(stops[0] <= end)
        now = Progress(start, jnp.int32(0), state, _blank_records(streams, len(stops)))
        return lax.while_loop(lambda now: now.done < end, over_block, now)


def _blank_records(streams: Streams, stops: int) -> list[jax.Array]:
    kernel, loops = streams.stages.kernel, streams.loops
    types = (kernel.observe.types[value] for value in kernel.observe.outputs)
    return [
        jnp.zeros(
            (1 if name in LAST_ONLY else stops, loops.shape.points, *one.shape, *loops.lanes), one.dtype
        )
        for (_, name), one in zip(kernel.observed, types, strict=True)
    ]

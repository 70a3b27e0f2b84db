"""How the scan's loops are written: over trials, over copies of a stage, and over steps.

Each kind of tile has its own way, and `loops_for` is the one place that chooses.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxiv.core.graph import Graph
from jaxiv.core.types import Tree
from jaxiv.engine.devices.policy import TileShape
from jaxiv.engine.passes import lanes
from jaxiv.engine.random.noise import Fence, no_fence

Values = Mapping[int, Any]
Step = Callable[[Values, Tree, Values, jax.Array], tuple[Tree, Tree]]
"""(numbers, state, what it takes, t) -> (state, what it gives)"""


class Span(NamedTuple):
    """Steps `low` + 1 to `high`, of the block that follows step `first`."""

    first: jax.Array
    low: jax.Array
    high: jax.Array

    def steps(self, block: int) -> jax.Array:
        """The t of each step of the block; 0 for one outside the span."""
        done = self.first + jnp.arange(block, dtype=jnp.int32)
        return jnp.where((self.low <= done) & (done < self.high), done + 1, 0).astype(float)


class Passed(NamedTuple):
    """A value at each step of a block, on its way from one stage to a later one."""

    array: jax.Array  # (step, ...); or (copy, step, ...), if `copy` says which is meant
    copy: jax.Array | None = None

    def whole(self) -> jax.Array:
        return self.array if self.copy is None else lax.dynamic_index_in_dim(self.array, self.copy, 0, False)

    def at(self, index: jax.Array) -> jax.Array:
        """In one slice, so that the whole copy is never moved."""
        where = (index,) if self.copy is None else (self.copy, index)
        rest = self.array.shape[len(where) :]
        corner = (*where, *[np.uint32(0)] * len(rest))
        return lax.dynamic_slice(self.array, corner, (1,) * len(where) + rest).reshape(rest)


class Loops:
    """A CPU's way: trials on the last axis, copies in turn, and loops that stop where they are told."""

    def __init__(self, shape: TileShape) -> None:
        self.shape = shape
        self.lanes: tuple[int, ...] = (shape.lanes,)  # the last axes of every array

    def each_trial(
        self, graph: Graph, shared: Values, own: Values, wanted: Sequence[int], fence: Fence = no_fence
    ) -> list[jax.Array]:
        """The wanted values, from those that all trials share and those that each has its own of."""
        return lanes.run(graph, shared, own, wanted, self.shape.lanes, fence)

    def with_lanes(self, array: jax.Array) -> jax.Array:
        """As the host holds it: always with a last axis of trials."""
        return array if self.lanes else array[..., None]

    def without_lanes(self, array: jax.Array) -> jax.Array:
        return array if self.lanes else array[..., 0]

    def each_copy(self, function: Callable[..., Tree], points: jax.Array, *arrays: Tree) -> Tree:
        """`function(point, *arrays)` over their first axis."""
        if len(points) == 1:
            return jax.tree.map(lambda a: a[None], function(*jax.tree.map(lambda a: a[0], (points, *arrays))))
        # In turn, so that the state being stepped stays in the L1 cache.
        return lax.map(lambda one: function(*one), (points, *arrays))

    def each_step(
        self, step: Step, numbers: Values, state: Tree, taken: Mapping[int, Passed], gives: Tree, span: Span
    ) -> tuple[Tree, Tree]:
        """The state after a span, and what its steps give. `gives` has the shapes of that, for one trial."""

        def one(done: jax.Array, carry: tuple[Tree, Tree]) -> tuple[Tree, Tree]:
            state, given = carry
            index = (done - span.first).astype(jnp.uint32)  # unsigned, so that no code wraps a negative one
            row = {value: passed.at(index) for value, passed in taken.items()}
            state, new = step(numbers, state, row, (done + 1).astype(float))
            return state, jax.tree.map(
                lambda a, b: lax.dynamic_update_index_in_dim(a, b, index, 0), given, new
            )

        blank = [jnp.zeros((self.shape.block, *a.shape, *self.lanes), a.dtype) for a in gives]
        return lax.fori_loop(span.low, span.high, one, (state, blank))

    def all_steps(self, step: Step, numbers: Values, taken: Mapping[int, Passed], span: Span) -> Tree:
        """What a stage with no state gives, for the whole block at once."""

        def one(row: Values, done: jax.Array) -> Tree:
            return step(numbers, {}, row, self._in_span(done, span))[1]

        whole = {value: passed.whole() for value, passed in taken.items()}
        return jax.vmap(one)(whole, span.first + jnp.arange(self.shape.block, dtype=jnp.int32))

    def _in_span(self, done: jax.Array, span: Span) -> jax.Array:
        """t, but never one that the run does not reach: a problem may have no row, or no slope, there."""
        return jnp.minimum(done + 1, span.high).astype(float)

    def fence(self, step: jax.Array, compute: Callable[[], Tree]) -> Tree:
        """`compute()`, written to memory once. Otherwise XLA repeats it inside each of its readers.

        The CPU compiler drops `optimization_barrier` before it fuses, but cannot fuse across a branch.
        """
        return when(step >= 0, compute)

    def either(self, condition: jax.Array, compute: Callable[[], Tree], otherwise: Tree) -> Tree:
        """`compute()` if the condition holds. It may be computed in any case."""
        return jax.tree.map(lambda new, old: jnp.where(condition, new, old), compute(), otherwise)


class Masked(Loops):
    """Each loop runs over a whole block, and drops the steps outside its span. Reverse mode needs that."""

    def each_step(
        self, step: Step, numbers: Values, state: Tree, taken: Mapping[int, Passed], gives: Tree, span: Span
    ) -> tuple[Tree, Tree]:
        scanned = {value: passed.array for value, passed in taken.items() if passed.copy is None}

        def one(state: Tree, numbered: tuple[jax.Array, Values]) -> tuple[Tree, Tree]:
            index, row = numbered
            row = {value: row[value] if value in row else passed.at(index) for value, passed in taken.items()}
            done = span.first + index.astype(jnp.int32)
            active = (span.low <= done) & (done < span.high)
            used, before, row = only_if(active, (numbers, state, row))
            new, given = step(used, before, row, self._in_span(done, span))
            return jax.tree.map(lambda a, b: jnp.where(active, a, b), new, state), given

        return lax.scan(one, state, (jnp.arange(self.shape.block, dtype=jnp.uint32), scanned))


class OneTrial(Loops):
    """For large states: one trial with no axis of its own, so that its products are real dots."""

    def __init__(self, shape: TileShape) -> None:
        self.shape, self.lanes = shape, ()

    def each_trial(
        self, graph: Graph, shared: Values, own: Values, wanted: Sequence[int], fence: Fence = no_fence
    ) -> list[jax.Array]:
        values = graph.run({**shared, **own}, wanted)
        return [jnp.asarray(value, graph.types[i].dtype) for value, i in zip(values, wanted, strict=True)]


class MaskedOneTrial(Masked, OneTrial):
    pass


class Wide(Masked):
    """A GPU's way: copies under `vmap`, and no branch or trip count that it must ask the host about."""

    def each_copy(self, function: Callable[..., Tree], points: jax.Array, *arrays: Tree) -> Tree:
        if len(points) == 1:
            return super().each_copy(function, points, *arrays)
        return jax.vmap(function)(points, *arrays)

    def fence(self, step: jax.Array, compute: Callable[[], Tree]) -> Tree:
        return lax.optimization_barrier(compute())


class Plain(Loops):
    """For code that can print or raise: `jax.vmap` of the whole graph, run only where its result is used."""

    def each_trial(
        self, graph: Graph, shared: Values, own: Values, wanted: Sequence[int], fence: Fence = no_fence
    ) -> list[jax.Array]:
        def one_trial(own: Values) -> list[jax.Array]:
            values = graph.run({**shared, **own}, wanted)
            return [jnp.asarray(value, graph.types[i].dtype) for value, i in zip(values, wanted, strict=True)]

        trials_first = {value: jnp.moveaxis(array, -1, 0) for value, array in own.items()}
        return jax.vmap(one_trial, out_axes=-1)(trials_first)

    def either(self, condition: jax.Array, compute: Callable[[], Tree], otherwise: Tree) -> Tree:
        return lax.cond(condition, compute, lambda: otherwise)


class ReversiblePlain(Plain):
    """Each loop runs over a whole block, as reverse mode needs, and skips the steps outside its span."""

    def each_step(
        self, step: Step, numbers: Values, state: Tree, taken: Mapping[int, Passed], gives: Tree, span: Span
    ) -> tuple[Tree, Tree]:
        def one_step(state: Tree, now: tuple[jax.Array, Values]) -> tuple[Tree, None]:
            t, row = now
            return self.either(t > 0, lambda: step(numbers, state, row, t)[0], state), None

        rows = {value: passed.whole() for value, passed in taken.items()}
        state, _ = lax.scan(one_step, state, (span.steps(self.shape.block), rows))
        return state, []  # such a kernel is one stage, which passes nothing on


def loops_for(shape: TileShape, reversible: bool = False) -> Loops:
    if shape.plain:
        return ReversiblePlain(shape) if reversible else Plain(shape)
    if shape.wide:
        return Wide(shape)
    if shape.large:
        return MaskedOneTrial(shape) if reversible else OneTrial(shape)
    return Masked(shape) if reversible else Loops(shape)


def when(condition: jax.Array, compute: Callable[[], Tree]) -> Tree:
    """`compute()` if the condition holds, else zeros."""
    compute = jax.jit(compute)  # traced once for both branches
    return lax.cond(condition, compute, lambda: jax.tree.map(jnp.zeros_like, compute.eval_shape()))


def only_if(used: jax.Array, inputs: Tree) -> Tree:
    """The same values, with no derivative unless `used`.

    Discarding a result is not enough: going back, zero times a NaN that it held is NaN.
    """
    return jax.tree.map(lambda a: jnp.where(used, a, lax.stop_gradient(a)), inputs)

"""How the scan's three loops are written: over trials, over the copies of a stage, and over a block's steps.

`Loops` writes them for a CPU. Each subclass changes what another kind of tile needs, and `loops_for` is the
one place that chooses among them. All compute the same numbers.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxiv.core.graph import Graph
from jaxiv.core.types import Tree
from jaxiv.engine.fusion import Materialize, compute_if, leave_fused
from jaxiv.engine.passes import lanes
from jaxiv.engine.tile import TileShape

Env = Mapping[int, Any]
"""Arrays for some of a graph's values, which the graph refers to by integers."""

StageStep = Callable[[Env, Tree, Env, jax.Array], tuple[Tree, Tree]]
"""One step of one stage: (params, state, inputs, t) -> (state, outputs)."""


class Span(NamedTuple):
    """Steps `start` + 1 to `end`, as far as they lie in the block that follows step `block_start`."""

    block_start: jax.Array
    start: jax.Array
    end: jax.Array

    def includes_step_after(self, done: jax.Array) -> jax.Array:
        return (self.start <= done) & (done < self.end)

    def times(self, block: int) -> jax.Array:
        """The t of each step of the block; 0 for one outside the span."""
        done = self.block_start + jnp.arange(block, dtype=jnp.int32)
        return jnp.where(self.includes_step_after(done), done + 1, 0).astype(float)

    def clamped_time(self, done: jax.Array) -> jax.Array:
        """The t of the step after `done`, but none past the end: a problem may have no row or slope there."""
        return jnp.minimum(done + 1, self.end).astype(float)


class StageInput(NamedTuple):
    """A value at each step of a block, as an earlier stage computed it."""

    array: jax.Array  # (step, ...); or (copy, step, ...), if `copy` says which is meant
    copy: jax.Array | None = None

    def read(self) -> jax.Array:
        """All of the copy that is meant."""
        if self.copy is None:
            return self.array
        return lax.dynamic_index_in_dim(self.array, self.copy, keepdims=False)

    def at_step(self, index: jax.Array) -> jax.Array:
        """It takes one slice, so that the whole copy is never moved."""
        leading = (index,) if self.copy is None else (self.copy, index)
        shape = self.array.shape[len(leading) :]
        corner = (*leading, *[np.uint32(0)] * len(shape))
        return lax.dynamic_slice(self.array, corner, (1,) * len(leading) + shape).reshape(shape)


class Loops:
    """A CPU's loops: trials on the last axis, copies in turn, and trip counts set at run time."""

    def __init__(self, shape: TileShape) -> None:
        self.shape = shape

    @property
    def trial_axes(self) -> tuple[int, ...]:
        """The shape of the trials, which ends the shape of every array."""
        return (self.shape.lanes,)

    def with_trial_axis(self, array: jax.Array) -> jax.Array:
        """The array as the host holds it: always with a last axis of trials."""
        return array if self.trial_axes else array[..., None]

    def without_trial_axis(self, array: jax.Array) -> jax.Array:
        """The inverse of `with_trial_axis`."""
        return array if self.trial_axes else array[..., 0]

    def over_trials(
        self,
        graph: Graph,
        shared: Env,
        per_trial: Env,
        wanted: Sequence[int],
        materialize: Materialize = leave_fused,
    ) -> list[jax.Array]:
        """The graph's `wanted` values for every trial. Only the `per_trial` arrays have an axis of trials."""
        return lanes.run(graph, shared, per_trial, wanted, self.shape.lanes, materialize)

    def over_copies(self, function: Callable[..., Tree], points: jax.Array, *arrays: Tree) -> Tree:
        """`function(point, *arrays)`, mapped over the first axis of them all."""
        if len(points) == 1:
            only_copy = jax.tree.map(lambda array: array[0], (points, *arrays))
            return jax.tree.map(lambda array: array[None], function(*only_copy))
        # In turn, so that the state being stepped stays in the L1 cache.
        return lax.map(lambda copy: function(*copy), (points, *arrays))

    def over_steps(
        self,
        step: StageStep,
        params: Env,
        state: Tree,
        inputs: Mapping[int, StageInput],
        output_types: Sequence[Any],
        span: Span,
    ) -> tuple[Tree, Tree]:
        """A stage's state after a span, and its outputs at each step of the block.

        `output_types` are those of one trial at one step.
        """

        def take_step(done: jax.Array, carry: tuple[Tree, Tree]) -> tuple[Tree, Tree]:
            state, buffers = carry
            index = (done - span.block_start).astype(jnp.uint32)  # unsigned: no code wraps a negative one
            row = {value: source.at_step(index) for value, source in inputs.items()}
            state, outputs = step(params, state, row, (done + 1).astype(float))
            pairs = zip(buffers, outputs, strict=True)
            return state, [lax.dynamic_update_index_in_dim(buffer, new, index, 0) for buffer, new in pairs]

        buffers = [
            jnp.zeros((self.shape.block, *output.shape, *self.trial_axes), output.dtype)
            for output in output_types
        ]
        return lax.fori_loop(span.start, span.end, take_step, (state, buffers))

    def over_independent_steps(
        self, step: StageStep, params: Env, inputs: Mapping[int, StageInput], span: Span
    ) -> Tree:
        """The outputs of a stage with no state, for the whole block at once."""

        def take_step(row: Env, done: jax.Array) -> Tree:
            _, outputs = step(params, {}, row, span.clamped_time(done))
            return outputs

        rows = {value: source.read() for value, source in inputs.items()}
        return jax.vmap(take_step)(rows, span.block_start + jnp.arange(self.shape.block, dtype=jnp.int32))

    def materialize(self, step: jax.Array, compute: Callable[[], Tree]) -> Tree:
        """`compute()`, written to memory once. Otherwise XLA repeats it inside each of its readers.

        The CPU compiler drops `optimization_barrier` before it fuses, but cannot fuse across a branch. This
        one is always taken, because no `step` is negative, but the compiler cannot know that.
        """
        return compute_if(step >= 0, compute)

    def select(self, condition: jax.Array, compute: Callable[[], Tree], otherwise: Tree) -> Tree:
        """`compute()` if the condition holds. It may be computed in any case."""
        return jax.tree.map(lambda new, old: jnp.where(condition, new, old), compute(), otherwise)


class MaskedLoops(Loops):
    """Each loop runs over a whole block, and drops the steps outside its span. Reverse mode needs that."""

    def over_steps(
        self,
        step: StageStep,
        params: Env,
        state: Tree,
        inputs: Mapping[int, StageInput],
        output_types: Sequence[Any],
        span: Span,
    ) -> tuple[Tree, Tree]:
        def take_step(state: Tree, index_and_row: tuple[jax.Array, Env]) -> tuple[Tree, Tree]:
            index, scanned_row = index_and_row
            row = {
                value: scanned_row[value] if source.copy is None else source.at_step(index)
                for value, source in inputs.items()
            }
            done = span.block_start + index.astype(jnp.int32)
            active = span.includes_step_after(done)
            guarded_params, guarded_state, row = differentiable_if(active, (params, state, row))
            stepped, outputs = step(guarded_params, guarded_state, row, span.clamped_time(done))
            return jax.tree.map(lambda new, old: jnp.where(active, new, old), stepped, state), outputs

        scanned = {value: source.array for value, source in inputs.items() if source.copy is None}
        return lax.scan(take_step, state, (jnp.arange(self.shape.block, dtype=jnp.uint32), scanned))


class SingleTrialLoops(Loops):
    """For large states: one trial with no axis of its own, so that its products are real dots."""

    @property
    def trial_axes(self) -> tuple[int, ...]:
        return ()

    def over_trials(
        self,
        graph: Graph,
        shared: Env,
        per_trial: Env,
        wanted: Sequence[int],
        materialize: Materialize = leave_fused,
    ) -> list[jax.Array]:
        return _run_one_trial(graph, {**shared, **per_trial}, wanted)


class MaskedSingleTrialLoops(MaskedLoops, SingleTrialLoops):
    """For large states in reverse mode."""


class GpuLoops(MaskedLoops):
    """A GPU's loops: copies under `vmap`, and no branch or trip count that it must ask the host about."""

    def over_copies(self, function: Callable[..., Tree], points: jax.Array, *arrays: Tree) -> Tree:
        if len(points) == 1:
            return super().over_copies(function, points, *arrays)
        return jax.vmap(function)(points, *arrays)

    def materialize(self, step: jax.Array, compute: Callable[[], Tree]) -> Tree:
        return lax.optimization_barrier(compute())


class PlainLoops(Loops):
    """For code that can print or raise: `jax.vmap` of the whole graph, run only where its result is used."""

    def over_trials(
        self,
        graph: Graph,
        shared: Env,
        per_trial: Env,
        wanted: Sequence[int],
        materialize: Materialize = leave_fused,
    ) -> list[jax.Array]:
        def run(trial: Env) -> list[jax.Array]:
            return _run_one_trial(graph, {**shared, **trial}, wanted)

        trials_first = {value: jnp.moveaxis(array, -1, 0) for value, array in per_trial.items()}
        return jax.vmap(run, out_axes=-1)(trials_first)

    def select(self, condition: jax.Array, compute: Callable[[], Tree], otherwise: Tree) -> Tree:
        return lax.cond(condition, compute, lambda: otherwise)


class ReversiblePlainLoops(PlainLoops):
    """Each loop runs over a whole block, as reverse mode needs, and skips the steps outside its span."""

    def over_steps(
        self,
        step: StageStep,
        params: Env,
        state: Tree,
        inputs: Mapping[int, StageInput],
        output_types: Sequence[Any],
        span: Span,
    ) -> tuple[Tree, Tree]:
        def take_step(state: Tree, t_and_row: tuple[jax.Array, Env]) -> tuple[Tree, None]:
            t, row = t_and_row
            return self.select(t > 0, lambda: step(params, state, row, t)[0], state), None

        rows = {value: source.read() for value, source in inputs.items()}
        state, _ = lax.scan(take_step, state, (span.times(self.shape.block), rows))
        return state, []  # such a kernel is one stage, which hands nothing on


def loops_for(shape: TileShape, reversible: bool = False) -> Loops:
    """The loops for a tile. Only `reversible` ones, and a GPU's, can be differentiated in reverse mode."""
    if shape.plain:
        return ReversiblePlainLoops(shape) if reversible else PlainLoops(shape)
    if shape.gpu:
        return GpuLoops(shape)
    if shape.single_trial:
        return MaskedSingleTrialLoops(shape) if reversible else SingleTrialLoops(shape)
    return MaskedLoops(shape) if reversible else Loops(shape)


def differentiable_if(condition: jax.Array, arrays: Tree) -> Tree:
    """The same values, with no derivative unless the condition holds.

    Discarding a result is not enough: going back, zero times a NaN that it held is NaN.
    """
    return jax.tree.map(lambda array: jnp.where(condition, array, lax.stop_gradient(array)), arrays)


def _run_one_trial(graph: Graph, known: Env, wanted: Sequence[int]) -> list[jax.Array]:
    """`Graph.run`, where a result that is a constant also becomes an array of its own type."""
    results = zip(graph.run(known, wanted), wanted, strict=True)
    return [jnp.asarray(result, graph.types[value].dtype) for result, value in results]

"""The streams of one tile, a block of steps at a time.

A block flows through the stages in order. Each stage is a scan with its own state, run once for each of its
copies, and it passes on to later stages what they need of every step.
"""

import functools
import itertools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxiv.core.types import Tree
from jaxiv.engine.loops.forms import Loops, Passed, Span, Values, when
from jaxiv.engine.passes.stages import Stage, Stages
from jaxiv.engine.random import noise

State = dict[int, jax.Array]
"""The held leaves by their position, each of shape (copy, ..., lanes)."""

Block = dict[int, tuple[int, jax.Array]]
"""The values that stages have passed on so far: each one's level, and its array (copy, step, ..., lanes)."""


class Copies(NamedTuple):
    """Which of a tile's points share each level. Unsigned, so that no code wraps a negative index."""

    of_point: Any  # (level, point): the copy that a point uses
    points: list[Any]  # for each level, (copy,): a point that uses it


class Streams(NamedTuple):
    stages: Stages
    loops: Loops
    numbers: Sequence[jax.Array]  # those that vary have a leading axis of points
    copies: Copies
    seed: jax.Array
    trials: jax.Array  # with the shape `loops.lanes`

    def start(self) -> State:
        graph, state = self.stages.kernel.start, State()
        *numbers, seed, trial = graph.inputs
        for level, points in enumerate(self.copies.points):
            leaves = [leaf for leaf, own in self.stages.held.items() if own == level]

            def one(point: jax.Array, leaves: list[int] = leaves) -> list[jax.Array]:
                shared = dict(zip(numbers, self.numbers_at(point), strict=True)) | {seed: self.seed}
                wanted = [graph.outputs[leaf] for leaf in leaves]
                return self.loops.each_trial(graph, shared, {trial: self.trials}, wanted)

            state.update(zip(leaves, self.loops.each_copy(one, points), strict=True))
        return state

    def draw(self, span: Span) -> Block:
        """The randomness of the span's whole block, and the rows that all points make of it alone."""
        kernel, first, steps = self.stages.kernel, span.first, self.loops.shape.block
        fence = functools.partial(self.loops.fence, first)
        draw = functools.partial(noise.normals, self.seed, self.trials, first, steps, fence=fence)
        if not kernel.normals:
            randomness = noise.keys(self.seed, self.trials, first, steps, fence=fence)
        elif self.loops.shape.wide:  # a GPU would copy each slice out of one array
            pieces = [draw(high - low, low) for low, high in itertools.pairwise(kernel.cuts)]
            randomness = jnp.concatenate(pieces, 1).astype(float)
        else:
            randomness = fence(lambda: draw(kernel.normals).astype(float))
        block: Block = {kernel.step.inputs[-2]: (0, randomness[None])}
        return self._through(self._common_rows(), {}, block, span)[1]

    def advance(self, state: State, block: Block, span: Span) -> State:
        """The state after a span of the block that `draw` gave."""
        return self._through(self.stages.order[len(self._common_rows()) :], state, block, span)[0]

    def prepare(self, wanted: jax.Array | None = None) -> Values:
        """What all observations of these trials have in common, such as held-out rows; or else zeros."""
        graph, values = self.stages.kernel.observe, self.stages.prepared
        shared = dict(zip(graph.inputs, self.numbers_at(self.copies.points[0][0]), strict=False))
        shared[graph.inputs[-2]] = self.seed

        def compute() -> Values:
            found = self.loops.each_trial(graph, shared, {graph.inputs[-1]: self.trials}, values)
            return dict(zip(values, found, strict=True))

        return compute() if wanted is None or not values else when(wanted, compute)

    def observe(self, state: State, t: jax.Array, prepared: Values) -> list[jax.Array]:
        """The kernel's observations, each of shape (point, ..., lanes)."""
        kernel, held = self.stages.kernel, self.stages.held
        graph = kernel.observe
        *numbers_and_leaves, step, seed, trial = graph.inputs
        numbers, leaves = numbers_and_leaves[: kernel.numbers], numbers_and_leaves[kernel.numbers :]

        def one(point: jax.Array) -> list[jax.Array]:
            shared = dict(zip(numbers, self.numbers_at(point), strict=True))
            shared |= {step: t.astype(float), seed: self.seed}
            own = {
                value: self._copy_of(state[twin], held[twin], point).whole()
                for value, twin in zip(leaves, self.stages.twin, strict=True)
            }
            own |= {**prepared, trial: self.trials}
            fence = functools.partial(self.loops.fence, t)
            return self.loops.each_trial(graph, shared, own, graph.outputs, fence)

        return self.loops.each_copy(one, jnp.arange(self.loops.shape.points, dtype=jnp.uint32))

    def _common_rows(self) -> list[Stage]:
        if self.stages.kernel.stride > 1:  # its rows are zero outside the span
            return []
        return list(itertools.takewhile(lambda stage: not (stage.level or stage.state), self.stages.order))

    def _through(self, order: Sequence[Stage], state: State, block: Block, span: Span) -> tuple[State, Block]:
        for level, grouped in itertools.groupby(order, lambda stage: stage.level):
            stages = list(grouped)
            own = {leaf: state[leaf] for stage in stages for leaf in stage.state}
            one = functools.partial(self._one_copy, stages, block, span)
            own, given = self.loops.each_copy(one, self.copies.points[level], own)
            state, block = state | own, block | {value: (level, array) for value, array in given.items()}
        return state, block

    def _one_copy(
        self, stages: list[Stage], block: Block, span: Span, point: jax.Array, state: State
    ) -> tuple[State, dict[int, jax.Array]]:
        """The stages of one level, for one copy: its new state, and what later stages need of it."""
        graph = self.stages.kernel.step
        numbers = dict(zip(graph.inputs, self.numbers_at(point), strict=False))
        passed = {value: self._copy_of(array, level, point) for value, (level, array) in block.items()}
        for stage in stages:
            step = functools.partial(self._step, stage, functools.partial(self.loops.fence, span.first))
            taken = {value: passed[value] for value in stage.takes}
            own = {leaf: state[leaf] for leaf in stage.state}
            if self.stages.kernel.stride > 1:  # the graph is that of the whole block
                whole = {value: passed.whole() for value, passed in taken.items()}
                call = functools.partial(step, numbers, own, whole, span.steps(self.stages.kernel.stride))
                # A CPU would compute the rows again for each product. A GPU weighs that itself.
                own, given = call() if own or self.loops.shape.wide else self.loops.fence(span.first, call)
            elif own:
                shapes = [graph.types[value] for value in stage.gives]
                own, given = self.loops.each_step(step, numbers, own, taken, shapes, span)
            else:  # no step depends on the one before, so all are taken at once
                given = self.loops.all_steps(step, numbers, taken, span)
            state = state | own
            passed.update(zip(stage.gives, map(Passed, given), strict=True))
        later = {value for stage in self.stages.order if stage not in stages for value in stage.takes}
        return state, {v: passed[v].array for stage in stages for v in stage.gives if v in later}

    def _step(
        self,
        stage: Stage,
        fence: noise.Fence,
        numbers: Values,
        state: Mapping[int, Tree],
        taken: Values,
        t: jax.Array,
    ) -> tuple[State, list[jax.Array]]:
        kernel = self.stages.kernel
        graph = kernel.step
        leaves = zip(graph.inputs[kernel.numbers : -2], self.stages.twin, strict=True)
        own = {value: state[twin] for value, twin in leaves if twin in state}
        wanted = [*(graph.outputs[leaf] for leaf in stage.state), *stage.gives]
        results = self.loops.each_trial(
            graph, {**numbers, graph.inputs[-1]: t}, {**own, **taken}, wanted, fence
        )
        return dict(zip(stage.state, results, strict=False)), results[len(stage.state) :]

    def numbers_at(self, point: jax.Array) -> list[jax.Array]:
        return [
            lax.dynamic_index_in_dim(number, point, 0, False) if varies else number
            for number, varies in zip(self.numbers, self.stages.varies, strict=True)
        ]

    def _copy_of(self, array: jax.Array, level: int, point: jax.Array) -> Passed:
        if len(array) == 1:
            return Passed(array[0])
        return Passed(array, lax.dynamic_index_in_dim(self.copies.of_point[level], point, 0, False))


def of_one_point(
    stages: Stages, loops: Loops, numbers: Sequence[Any], seed: Any, trials: jax.Array
) -> Streams:
    zero = jnp.zeros(1, jnp.uint32)
    return Streams(stages, loops, numbers, Copies(zero[None], [zero]), seed, trials.reshape(loops.lanes))

"""Forward-mode derivatives as more state, so that they run on the fast scan like any other.

A tangent is held only for the leaves that its direction can reach: those of alpha never touch gamma.
"""

import functools
from collections.abc import Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from jaxiv.core.graph import Graph
from jaxiv.core.tracing import record, shape_of
from jaxiv.engine.kernel import Kernel
from jaxiv.engine.passes.stages import numbers_behind

SLOPES = "slopes"


@functools.lru_cache(maxsize=32)
def differentiated(kernel: Kernel, directions: tuple[tuple[int, ...], ...], metric: str) -> Kernel:
    """A kernel that observes "diverged", `metric`, and as `SLOPES` that one's slope in each direction.

    A direction lists the numbers that it moves. Their tangents, in that order, follow the kernel's numbers.
    """
    n, behind = kernel.numbers, numbers_behind(kernel)
    leaves = kernel.step.inputs[n:-2]
    reached = [
        [
            n + i
            for i, value in enumerate(leaves)
            if behind[value] & set(moved) and _is_real(kernel.step, value)
        ]
        for moved in directions
    ]
    names = [name for _, name in kernel.observed]
    measured, diverged = (kernel.observe.outputs[names.index(name)] for name in (metric, "diverged"))

    def slopes(graph: Graph, given: list[Any], k: int, tangents: list[Any], wanted: list[int]) -> list[Any]:
        moved = [*directions[k], *reached[k]][: len(tangents)]

        def run(*values: Any) -> list[Any]:
            changed = dict(enumerate(given)) | dict(zip(moved, values, strict=True))
            return graph.run({graph.inputs[i]: value for i, value in changed.items()}, wanted)

        return jax.jvp(run, [given[i] for i in moved], tangents)[1]

    def moving(graph: Graph, given: list[Any], tangents: list[list[Any]]) -> list[Any]:
        """The state, its tangents, and the graph's other results."""
        results = graph(*given)
        each = [
            slopes(graph, given, k, own, [graph.outputs[i - n] for i in reached[k]])
            for k, own in enumerate(tangents)
        ]
        return [results[: kernel.leaves], each, results[kernel.leaves :]]

    def start(numbers: list[Any], pushes: list[list[Any]], *rest: Any) -> list[Any]:
        return moving(kernel.start, [*numbers, *rest], pushes)

    def step(numbers: list[Any], pushes: Any, state: list[Any], tangents: Any, *rest: Any) -> list[Any]:
        return moving(kernel.step, [*numbers, *state, *rest], list(map(list.__add__, pushes, tangents)))

    def observe(numbers: list[Any], pushes: Any, state: list[Any], tangents: Any, *rest: Any) -> list[Any]:
        graph, given = kernel.observe, [*numbers, *state, *rest]
        each = [slopes(graph, given, k, pushes[k] + own, [measured])[0] for k, own in enumerate(tangents)]
        return [
            *graph.run(dict(zip(graph.inputs, given, strict=True)), [diverged, measured]),
            jnp.stack(each),
        ]

    def types(graph: Graph, places: Iterable[int]) -> list[Any]:
        return [shape_of(graph.types[graph.inputs[i]]) for i in places]

    numbers = types(kernel.step, range(n)), [types(kernel.step, moved) for moved in directions]
    state = types(kernel.step, range(n, n + kernel.leaves)), [types(kernel.step, own) for own in reached]
    traces: Sequence[Any] = (
        record(start, *numbers, *types(kernel.start, (-2, -1))),
        record(step, *numbers, *state, *types(kernel.step, (-2, -1))),
        record(observe, *numbers, *state, *types(kernel.observe, (-3, -2, -1))),
    )
    first, second, third = (traced.graph.without_repeats() for traced in traces)
    observed = ((0, "diverged"), (0, metric), (0, SLOPES))
    return kernel._replace(start=first, step=second, observe=third, observed=observed)


def _is_real(graph: Graph, value: int) -> bool:
    return bool(jnp.issubdtype(graph.types[value].dtype, jnp.inexact))

"""Forward-mode derivatives as more state, so that they run on the fast scan like any other kernel.

A *direction* is one tuned coordinate, given as the params that it moves: usually one, but more where several
are derived from it. The caller passes their tangents as further params. Take a method that steps gamma by
beta, and steps theta, which reads gamma, by alpha. With one direction for each, the pass turns

    params  alpha, beta                        state  theta, gamma
into
    params  alpha, beta, d alpha, d beta       state  theta, gamma, dtheta/dalpha, dtheta/dbeta, dgamma/dbeta

and its step is the old step together with one `jax.jvp` for each direction. A tangent is stored only for the
leaves of the state that its direction can reach, so there is no dgamma/dalpha.
"""

import functools
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxiv.core.graph import Graph
from jaxiv.core.tracing import record, shape_of
from jaxiv.engine.kernel import Kernel, Observation
from jaxiv.engine.passes.dependence import params_behind

SLOPES = "slopes"
Arrays = list[Any]


class _Direction(NamedTuple):
    params: Sequence[int]  # the places of the params that it moves
    leaves: Sequence[int]  # the leaves of the state that those can reach


class _Dual(NamedTuple):
    """The params or the state of the new kernel. A trace flattens it in this order."""

    primals: Arrays
    tangents: list[Arrays]  # for each direction, those of its params or of its leaves


@functools.lru_cache(maxsize=32)
def differentiated(kernel: Kernel, moved_params: tuple[tuple[int, ...], ...], metric: str) -> Kernel:
    """A kernel that observes "diverged", `metric`, and as `SLOPES` that one's slope in each direction.

    `moved_params` has, for each direction, the places of the params that it moves. The new kernel takes the
    old one's params, and then the tangents of those, direction by direction.
    """
    directions = [_Direction(moved, _reached_leaves(kernel, moved)) for moved in moved_params]
    start, step, observe = kernel.start_inputs, kernel.step_inputs, kernel.observe_inputs
    params = _dual_shapes(kernel.step, step.params, [direction.params for direction in directions])
    state = _dual_shapes(kernel.step, step.state, [direction.leaves for direction in directions])

    def traced(function: Any, *shapes: Any) -> Graph:
        # Each `jvp` computes the primal values again, and those repeats are merged.
        return record(functools.partial(function, kernel, directions), *shapes).graph.without_repeats()

    observed_at = _shapes(kernel.observe, [observe.t, observe.seed, observe.trial])
    return kernel._replace(
        start=traced(_start, params, *_shapes(kernel.start, [start.seed, start.trial])),
        step=traced(_step, params, state, *_shapes(kernel.step, [step.randomness, step.t])),
        observe=traced(functools.partial(_observe, metric=metric), params, state, *observed_at),
        observations=tuple(Observation(algorithm=0, name=name) for name in ("diverged", metric, SLOPES)),
    )


def _reached_leaves(kernel: Kernel, moved_params: Sequence[int]) -> list[int]:
    """The floating-point leaves that depend on any of these params."""
    behind = params_behind(kernel)
    return [
        leaf
        for leaf, value in enumerate(kernel.step_inputs.state)
        if not behind[value].isdisjoint(moved_params)
        and jnp.issubdtype(kernel.step.types[value].dtype, jnp.inexact)
    ]


def _start(kernel: Kernel, directions: list[_Direction], params: _Dual, seed: Any, trial: Any) -> _Dual:
    graph, arguments = kernel.start, [*params.primals, seed, trial]
    state = graph(*arguments)
    state_tangents = []
    for direction, tangents in zip(directions, params.tangents, strict=True):
        moved = dict(zip(direction.params, tangents, strict=True))
        wanted = [graph.outputs[leaf] for leaf in direction.leaves]
        state_tangents.append(_jvp(graph, arguments, moved, wanted))
    return _Dual(state, state_tangents)


def _step(
    kernel: Kernel, directions: list[_Direction], params: _Dual, state: _Dual, randomness: Any, t: Any
) -> tuple[_Dual, Arrays]:
    graph, arguments = kernel.step, [*params.primals, *state.primals, randomness, t]
    results = graph(*arguments)
    next_tangents = []
    for direction, moved in zip(directions, _moved_arguments(directions, params, state), strict=True):
        wanted = [kernel.next_state[leaf] for leaf in direction.leaves]
        next_tangents.append(_jvp(graph, arguments, moved, wanted))
    # A step also returns its row, by which stages are found. That needs no tangent of its own.
    next_state, row = results[: kernel.num_leaves], results[kernel.num_leaves :]
    return _Dual(next_state, next_tangents), row


def _observe(
    kernel: Kernel, directions: list[_Direction], params: _Dual, state: _Dual, *t_seed_trial: Any, metric: str
) -> Arrays:
    graph, arguments = kernel.observe, [*params.primals, *state.primals, *t_seed_trial]
    value_of = {name: value for (_, name), value in zip(kernel.observations, graph.outputs, strict=True)}
    slopes = []
    for moved in _moved_arguments(directions, params, state):
        slopes += _jvp(graph, arguments, moved, [value_of[metric]])
    known = dict(zip(graph.inputs, arguments, strict=True))
    diverged, measured = graph.run(known, [value_of["diverged"], value_of[metric]])
    return [diverged, measured, jnp.stack(slopes)]


def _moved_arguments(directions: list[_Direction], params: _Dual, state: _Dual) -> list[dict[int, Any]]:
    """For each direction, its tangents by their places among arguments that begin with params and state."""
    moved = []
    for direction, of_params, of_state in zip(directions, params.tangents, state.tangents, strict=True):
        places = [*direction.params, *(len(params.primals) + leaf for leaf in direction.leaves)]
        moved.append(dict(zip(places, of_params + of_state, strict=True)))
    return moved


def _jvp(graph: Graph, arguments: Arrays, tangents: dict[int, Any], wanted: list[int]) -> Arrays:
    """The tangents of the `wanted` values, given those of some of the arguments, by their places."""

    def run(*moved: Any) -> Arrays:
        by_place = dict(enumerate(arguments)) | dict(zip(tangents, moved, strict=True))
        return graph.run({graph.inputs[place]: array for place, array in by_place.items()}, wanted)

    _, output_tangents = jax.jvp(run, [arguments[place] for place in tangents], list(tangents.values()))
    return output_tangents


def _dual_shapes(graph: Graph, values: Sequence[int], moved: Iterable[Sequence[int]]) -> _Dual:
    """The shapes of these values, and of a tangent for those at the `moved` places of each direction."""
    shapes = _shapes(graph, values)
    return _Dual(shapes, [[shapes[place] for place in places] for places in moved])


def _shapes(graph: Graph, values: Iterable[int]) -> list[jax.ShapeDtypeStruct]:
    return [shape_of(graph.types[value]) for value in values]

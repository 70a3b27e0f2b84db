"""Traces a problem, its algorithms and their observers into the engine's `Kernel`."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxiv.algorithms import Algorithm
from jaxiv.algorithms.base import where
from jaxiv.core.errors import InputError
from jaxiv.core.graph import Graph
from jaxiv.core.tracing import Traced, record, shape_of, strongly_typed, trace
from jaxiv.core.types import Row, Source, Tree
from jaxiv.engine.devices.eager import PythonKernel
from jaxiv.engine.devices.policy import STRIDE
from jaxiv.engine.kernel import Kernel, Observation
from jaxiv.engine.random import keys, noise
from jaxiv.engine.rows import first_state
from jaxiv.problems import Problem
from jaxiv.problems.base import source_of
from jaxiv.simulation.metrics import Observer

T, WORD = np.zeros(()), np.uint32(0)  # stand in for a step, and for a seed or a trial


class Setup(NamedTuple):
    """One grid point. Its leaves are the kernel's numbers."""

    source: Source
    algorithms: tuple[Algorithm, ...]
    observers: tuple[Observer, ...]

    @classmethod
    def of(cls, problem: Problem, algorithms: Sequence[Algorithm], observers: Sequence[Observer]) -> "Setup":
        return cls(source_of(problem, reads_of(algorithms)), tuple(algorithms), tuple(observers))

    def places(self, algorithm: int) -> slice:
        """Where one algorithm's numbers are among all."""
        first = len(jax.tree.leaves((self.source, self.algorithms[:algorithm])))
        return slice(first, first + len(jax.tree.leaves(self.algorithms[algorithm])))


def reads_of(algorithms: Sequence[Algorithm]) -> tuple[str, ...]:
    return tuple(name for name in Row._fields if any(name in algorithm.reads for algorithm in algorithms))


def kernel_of(setup: Setup, own_keys: bool = True, blocks: str | None = None) -> tuple[Kernel, list[Any]]:
    """The kernel, and its numbers: the setup's leaves, then any tracers that its functions close over.

    `own_keys` is false only to carry on a run of the first release, whose trials shared an algorithm's key.
    With `blocks`, a backend, it steps by the algorithms' `block_step` for that backend.
    """
    start = trace(_start, setup, WORD, WORD, row=drawing(setup.source).shapes, own_keys=own_keys)
    if blocks:
        randomness = jax.eval_shape(lambda one: jnp.stack([one] * STRIDE), randomness_like(setup.source))
        step = trace(_block, setup, start.shapes, randomness, np.zeros(STRIDE), backend=blocks)
    else:
        step = trace(_step, setup, start.shapes, randomness_like(setup.source), T)
    observe = trace(_observe, setup, start.shapes, T, WORD, WORD)
    observations = tuple(
        Observation(i, name) for i, seen in enumerate(observe.shapes) for name in sorted(seen)
    )
    numbers, traces = jax.tree.leaves(setup), [start, step, observe]
    captured = jax.tree.leaves(traces)
    graphs = [_taking(traces, i, len(numbers)) if captured else one.graph for i, one in enumerate(traces)]
    kernel = Kernel(
        start=graphs[0],
        step=graphs[1],
        observe=graphs[2],
        observations=observations,
        normals=setup.source.normals,
        num_problem_leaves=len(jax.tree.leaves(start.shapes[0])),
        stride=STRIDE if blocks else 1,
    )
    for graph in kernel.graphs:
        keys.refuse_rbg(graph)
    return kernel, numbers + captured


def python_kernel_of(setup: Setup, own_keys: bool) -> PythonKernel:
    """The functions behind `kernel_of(setup)`, to be called on concrete numbers."""
    row = drawing(setup.source).shapes
    with_numbers = functools.partial(jax.tree.unflatten, jax.tree.structure(setup))
    as_states = trace(_start, setup, WORD, WORD, row=row, own_keys=own_keys).results.unflatten

    def start(numbers: list[Any], seed: jax.Array, trial: jax.Array) -> list[jax.Array]:
        return jax.tree.leaves(_start(with_numbers(numbers), seed, trial, row, own_keys))

    def step(numbers: list[Any], state: list[Any], randomness: jax.Array, t: jax.Array) -> list[jax.Array]:
        states, _ = _step(with_numbers(numbers), as_states(state), randomness, t)
        return jax.tree.leaves(states)

    def observe(numbers: list[Any], state: list[Any], *stream: jax.Array) -> list[jax.Array]:
        return jax.tree.leaves(_observe(with_numbers(numbers), as_states(state), *stream))

    return PythonKernel(start, step, observe)


def drawing(source: Source) -> Traced:
    """One row, from its randomness."""
    return trace(_draw, source, randomness_like(source))


def checked_step(algorithm: Algorithm, state: Tree, row: Row, t: jax.Array) -> Tree:
    """`step` on the fields that it says it reads, refused if it changes the form of the state."""
    return _alike(
        f"{type(algorithm).__name__}.step", state, algorithm.step(state, _only(algorithm.reads, row), t)
    )


def _alike(name: str, state: Tree, new: Tree) -> Tree:
    new = strongly_typed(new)
    before, after = (jax.tree.map(lambda a: f"{a.dtype.name}{list(a.shape)}", tree) for tree in (state, new))
    if jax.tree.flatten(before) != jax.tree.flatten(after):
        raise InputError(
            f"{name} must return a state like the one it gets: it got {before} and returned {after}"
        )
    return new


def _draw(source: Source, randomness: jax.Array) -> Row:
    return source.draw(randomness)


def _start(setup: Setup, seed: jax.Array, trial: jax.Array, row: Row, own_keys: bool) -> list[Tree]:
    """The problem's state, and then each algorithm's."""
    states = [first_state(setup.source, seed, trial)]
    for algorithm in setup.algorithms:
        state = strongly_typed(algorithm.init(row.x.size, row.z.size))
        states.append(keys.for_trial(algorithm, state, row, seed, trial) if own_keys else state)
    return keys.as_words(states)


def _step(setup: Setup, held: list[Tree], randomness: jax.Array, t: jax.Array) -> tuple[list[Tree], Row]:
    of_problem, *states = keys.as_keys(held)
    moved, row = setup.source.advance(of_problem, randomness, t)
    new = [checked_step(a, state, row, t) for a, state in zip(setup.algorithms, states, strict=True)]
    return keys.as_words([_alike("advance", of_problem, moved), *new]), _only(reads_of(setup.algorithms), row)


def _block(
    setup: Setup, held: list[Tree], randomness: jax.Array, t: jax.Array, backend: str
) -> tuple[list[Tree], Row]:
    """`_step` for several steps. Those with a t of 0 are skipped."""
    of_problem, *states = keys.as_keys(held)
    source, taken, t = setup.source, t > 0, jnp.where(t > 0, t, jnp.maximum(t.max(), 1))

    def advance(state: Tree, now: Any) -> tuple[Tree, Row]:
        moved, row = source.advance(state, *now[:2])
        return where(now[2], _alike("advance", state, moved), state), row

    if source.independent:
        rows = jax.vmap(source.draw)(randomness)
    else:
        of_problem, rows = jax.lax.scan(advance, of_problem, (randomness, t, taken))
    rows = _only(reads_of(setup.algorithms), rows)
    padded = jax.tree.map(lambda a: jnp.where(taken.reshape(-1, *(1,) * (a.ndim - 1)), a, 0), rows)
    new = []
    for algorithm, state in zip(setup.algorithms, states, strict=True):
        step: Any = algorithm.block_step(backend)
        name = f"{type(algorithm).__name__}.block_step"
        new.append(_alike(name, state, step(state, _only(algorithm.reads, padded), t)))
    return keys.as_words([of_problem, *new]), padded


def _observe(setup: Setup, held: list[Tree], *stream: jax.Array) -> list[dict[str, jax.Array]]:
    of_problem, *states = keys.as_keys(held)
    each = zip(setup.observers, setup.algorithms, states, strict=True)
    return [
        observer(algorithm, setup.source, of_problem, state, *stream) for observer, algorithm, state in each
    ]


def _only(fields: Sequence[str], row: Row) -> Row:
    return Row(*(value if name in fields else None for name, value in row._asdict().items()))


def randomness_like(source: Source) -> Any:
    """Stands in for the randomness of one step, in a trace."""
    return np.zeros(source.normals) if source.normals else noise.key_shape()


def _taking(traces: list[Traced], which: int, numbers: int) -> Graph:
    """One of these graphs, taking what all of them closed over right after the numbers."""
    graph = traces[which].graph
    given = [
        shape_of(graph.types[i]) for i in graph.inputs[: len(graph.inputs) - len(traces[which].captured)]
    ]

    def call(first: list[Any], bound: list[Traced], rest: list[Any]) -> Any:
        return bound[which](first, rest)

    return record(call, given[:numbers], jax.tree.map(shape_of, traces), given[numbers:]).graph

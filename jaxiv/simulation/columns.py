"""Evaluates a graph at many grid points, and holds the numbers that differ between them."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxiv.core.graph import Graph
from jaxiv.core.machine import cores
from jaxiv.core.tracing import record, shape_of
from jaxiv.engine.devices.options import compiler_options
from jaxiv.engine.devices.threads import in_threads
from jaxiv.engine.kernel import FACTORISATIONS
from jaxiv.engine.precision import at_precision

# One call takes so many points, or fewer if they would need more than so many bytes. Both are judgements:
# the call's own cost must be small beside its work, and a last, padded call must waste little.
CHUNK = 256
CHUNK_BYTES = 2**26
# A point that needs more is heavy, as one is whose moments come from draws. What all points share is then
# worth a program of its own, and each point a call of its own, which stays in the cache.
HEAVY_BYTES = 2**20

SHARED, PROBLEM, POINT = range(3)  # what a value varies with, from the coarsest to the finest


class Column:
    """One number, or one array, for each of some points. In a pytree it is a leaf.

    Point i has `rows[index[i]]`, so that the points of one problem can share a row. With no `index`, each
    point has its own.
    """

    def __init__(self, rows: np.ndarray, index: np.ndarray | None = None) -> None:
        self.rows = rows
        self.index = index

    def __getitem__(self, points: Any) -> np.ndarray:
        return self.rows[points if self.index is None else self.index[points]]

    def select(self, points: np.ndarray) -> "Column":
        """Only these points."""
        return Column(self.rows[points]) if self.index is None else Column(self.rows, self.index[points])

    def all_true(self, test: Any) -> np.ndarray:
        """For each point, whether `test` is true of all its entries."""
        passed: Any = np.asarray(test(self.rows), bool).reshape(len(self.rows), -1).all(1)
        return passed if self.index is None else passed[self.index]


def joined(leaves: Sequence[Any], counts: Sequence[int], dtype: np.dtype) -> tuple[np.ndarray, bool]:
    """One leaf over several batches of points, at this precision; and whether it varies between points.

    Each batch gives a `Column`, or one value for all its `count` points. Only a leaf that varies gets a
    leading axis of points.
    """
    first = leaves[0]
    if not isinstance(first, Column) and all(leaf is first for leaf in leaves):
        return at_precision(first, dtype), False
    distinct_rows = [
        at_precision(leaf.rows, dtype) if isinstance(leaf, Column) else at_precision(leaf, dtype)[None]
        for leaf in leaves
    ]
    first_row = distinct_rows[0][0, ...]
    if all((rows == first_row).all() for rows in distinct_rows):
        return first_row, False
    pieces = []
    for leaf, rows, count in zip(leaves, distinct_rows, counts, strict=True):
        if isinstance(leaf, Column):
            pieces.append(rows if leaf.index is None else rows[leaf.index])
        else:
            pieces.append(rows if count == 1 else np.repeat(rows, count, axis=0))
    return np.concatenate(pieces), True


def evaluate(graph: Graph, arguments: Sequence[Any]) -> list[Column | None]:
    """The graph's outputs at every point, with None for those that all points share.

    An argument is one value for all points, a `Column` with an index (a row for each problem), or a `Column`
    with none. What depends on the problem alone is computed once for each problem.
    """
    known = dict(zip(graph.inputs, arguments, strict=True))
    varies_with = {value: _varies_with(argument) for value, argument in known.items()}
    passed_on: set[int] = set()  # from the problems to the points
    for operation in graph.operations:
        finest = max((varies_with.get(value, SHARED) for value in operation.inputs), default=SHARED)
        varies_with.update(dict.fromkeys(operation.outputs, finest))
        if finest == POINT:
            passed_on.update(operation.inputs)

    def wanted(candidates: set[int], level: int) -> list[int]:
        return sorted(value for value in candidates - known.keys() if varies_with.get(value) == level)

    if of_problems := wanted(passed_on.union(graph.outputs), PROBLEM):
        given = {value: known[value] for value in known if varies_with[value] <= PROBLEM}
        index = next(column.index for column in given.values() if isinstance(column, Column))
        by_problem = {v: Column(a.rows) if isinstance(a, Column) else a for v, a in given.items()}
        results = _in_chunks(graph, by_problem, of_problems)
        known.update(zip(of_problems, (Column(rows, index) for rows in results), strict=True))
    if of_points := wanted(set(graph.outputs), POINT):
        known.update(zip(of_points, map(Column, _in_chunks(graph, known, of_points)), strict=True))
    return [known[value] if varies_with.get(value, SHARED) > SHARED else None for value in graph.outputs]


def _varies_with(argument: Any) -> int:
    if not isinstance(argument, Column):
        return SHARED
    return POINT if argument.index is None else PROBLEM


def _in_chunks(graph: Graph, known: Mapping[int, Any], wanted: list[int]) -> list[np.ndarray]:
    """The `wanted` values at each point. Calls have a fixed size, so that any grid shares their program."""
    count = next(len(a.rows) for a in known.values() if _varies_with(a) == POINT)
    program = _subgraph(graph, list(known), wanted)
    if program.peak_bytes > HEAVY_BYTES:
        known = _with_shared_values(graph, known, wanted)
        program = _subgraph(graph, list(known), wanted)
    axes = tuple(0 if isinstance(argument, Column) else None for argument in known.values())
    is_heavy = program.peak_bytes > HEAVY_BYTES
    chunk = 1 if is_heavy else min(CHUNK_BYTES // max(program.peak_bytes, 1), CHUNK)
    mapped = _compiled_map(tuple(compiler_options().items()) if is_heavy else ())

    def evaluate_chunk(start: int) -> Any:
        points = np.minimum(np.arange(start, start + chunk), count - 1)
        arrays = [a[points] if isinstance(a, Column) else a for a in known.values()]
        return jax.device_get(mapped(program, axes, arrays))

    # JAX spreads a batch of factorisations over its threads, and waits for ever if other calls hold them all.
    threads = cores() if is_heavy and not _factorises_a_batch(program) else 1
    pieces = [evaluate_chunk(0), *in_threads(evaluate_chunk, range(chunk, count, chunk), threads)]
    return [np.concatenate(arrays)[:count] for arrays in zip(*pieces, strict=True)]


def _factorises_a_batch(graph: Graph) -> bool:
    return any(
        (operation.name in FACTORISATIONS and any(graph.types[value].ndim > 2 for value in operation.inputs))
        or any(map(_factorises_a_batch, operation.subgraphs))
        for operation in graph.operations
    )


def _with_shared_values(graph: Graph, known: Mapping[int, Any], wanted: list[int]) -> dict[int, Any]:
    """`known`, and the values that the points' own operations read but that no point has a say in."""
    shared = {value: argument for value, argument in known.items() if not isinstance(argument, Column)}
    varying = known.keys() - shared.keys()
    computed_alike: set[int] = set()
    read: set[int] = set()
    for operation in graph.needed(wanted, known):
        if varying.isdisjoint(operation.inputs):
            computed_alike.update(operation.outputs)
        else:
            varying.update(operation.outputs)
            read.update(operation.inputs)
    values = sorted(computed_alike & read)
    arrays = _once(_subgraph(graph, list(shared), values), list(shared.values()))
    return {**known, **dict(zip(values, arrays, strict=True))}


def _subgraph(graph: Graph, given: list[int], wanted: list[int]) -> Graph:
    def compute(*arrays: jax.Array) -> list[jax.Array]:
        return graph.run(dict(zip(given, arrays, strict=True)), wanted)

    return record(compute, *(shape_of(graph.types[value]) for value in given)).graph


@jax.jit(static_argnums=0)
def _once(program: Graph, arrays: list[Any]) -> list[jax.Array]:
    return program(*arrays)


@functools.cache
def _compiled_map(options: tuple[tuple[str, Any], ...]) -> Any:
    def mapped(program: Graph, axes: tuple[int | None, ...], arrays: list[Any]) -> list[jax.Array]:
        return jax.vmap(program, axes)(*arrays)

    return jax.jit(mapped, static_argnums=(0, 1), compiler_options=dict(options))

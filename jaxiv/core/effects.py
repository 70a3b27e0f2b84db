"""A user's function without its prints, for the draws that we make for our own purposes.

Moments come from 65,536 rows. `jax.vmap` would compile a `jax.debug.print` once for each of them.
"""

from collections.abc import Callable
from typing import Any

import jax

from jaxiv.core.graph import Graph, Operation
from jaxiv.core.tracing import record, shape_of

PRINTS = ("debug_print", "debug_callback")


def silenced(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, less the prints and debug callbacks that are not inside a loop or a branch of its own."""

    def call(*arguments: Any) -> Any:
        traced = record(function, *jax.tree.map(shape_of, arguments))
        return traced(*arguments, apply=_bind_silently)

    return call


def map_silently(function: Callable[[Any], Any], stacked: Any) -> Any:
    """`jax.vmap(function)(stacked)` without the prints. If some effect remains, the rows run in turn."""
    one_row = jax.tree.map(lambda array: jax.ShapeDtypeStruct(array.shape[1:], array.dtype), stacked)
    traced = record(function, one_row)
    if traced.graph.has_effects:
        traced = record(silenced(traced), one_row)
    return jax.lax.map(traced, stacked) if traced.graph.has_effects else jax.vmap(traced)(stacked)


def _bind_silently(operation: Operation, *arrays: Any) -> list[Any]:
    if operation.name in PRINTS:
        return []
    if operation.name == "jit":
        return _run_silently(operation.body("jaxpr"), arrays)
    return operation.bind(*arrays)


def _run_silently(graph: Graph, arguments: Any) -> list[Any]:
    """Unlike `Graph.run`, it keeps operations with no result, such as a write to a mutable array."""
    values = graph.constants | dict(zip(graph.inputs, arguments, strict=True))
    for operation in graph.operations:
        results = _bind_silently(operation, *(values[value] for value in operation.inputs))
        values.update(zip(operation.outputs, results, strict=True))
    return [values[value] for value in graph.outputs]

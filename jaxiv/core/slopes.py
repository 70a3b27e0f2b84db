"""Derivatives through code that was not written to be differentiated."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxiv.core.graph import Operation
from jaxiv.core.tracing import record, shape_of, strongly_typed

# Their slopes can be infinite; or, for a product, the other factor can be a NaN that a `where` then drops.
SINGULAR = frozenset({"sqrt", "rsqrt", "cbrt", "div", "pow", "integer_pow", "log", "mul"})


def with_finite_slopes(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`. In its derivative, an operation's infinite or NaN slope counts as zero.

    Adam takes the root of a squared gradient, and OTSG's first gradient is exactly zero. The root's slope
    is then infinite, though what it multiplies is zero. The values themselves are never changed.
    """
    arguments = strongly_typed(arguments)
    traced = record(function, *jax.tree.map(shape_of, arguments))
    graph = traced.graph
    given = [*jax.tree.leaves(arguments), *traced.captured]
    used = {graph.inputs[i]: given[i] for i in sorted(graph.reads(graph.outputs))}

    def run(*arrays: Any, **options: Any) -> list[Any]:
        return graph.run(dict(zip(used, arrays, strict=True)), graph.outputs, **options)

    call = jax.custom_jvp(lambda *arrays: run(*arrays))
    call.defjvp(lambda primals, tangents: jax.jvp(functools.partial(run, apply=_guarded), primals, tangents))
    return traced.results.unflatten(call(*used.values()))


def _guarded(operation: Operation, *arrays: Any) -> list[Any]:
    """`operation.bind`, with a derivative in which each partial derivative that is not finite is zero."""
    if operation.name not in SINGULAR or not jnp.issubdtype(jnp.result_type(arrays[0]), jnp.floating):
        return operation.bind(*arrays)

    call = jax.custom_jvp(lambda *primals: operation.bind(*primals)[0])

    def slope(primals: Any, tangents: Any) -> tuple[Any, Any]:
        out = operation.bind(*primals)[0]
        total = jnp.zeros_like(out)
        for i, tangent in enumerate(tangents):
            if not isinstance(tangent, jax.custom_derivatives.SymbolicZero):
                along = functools.partial(_with_one_changed, operation, primals, i)
                partial = jax.jvp(along, (primals[i],), (jnp.ones_like(primals[i]),))[1]
                total += (jnp.where(jnp.isfinite(partial), partial, 0) * tangent).astype(out.dtype)
        return out, total

    call.defjvp(slope, symbolic_zeros=True)
    return [call(*arrays)]


def _with_one_changed(operation: Operation, arrays: Any, position: int, array: Any) -> Any:
    return operation.bind(*arrays[:position], array, *arrays[position + 1 :])[0]

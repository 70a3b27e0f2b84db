"""`vmap` that really keeps the trials on the last axis.

`jax.vmap(f, -1, -1)` moves the batch to the front at the first broadcast, and XLA then lays the state
out trial by trial, so its loops run over the few coefficients, not over the many trials. Here the
function's graph is batched one operation at a time. The few operations that shape the layout have rules
of their own; every other goes through `jax.vmap`, so any JAX function works.
"""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxiv.core.graph import CUSTOM_DERIVATIVES, Graph, Operation
from jaxiv.core.tracing import record
from jaxiv.engine.random import hashing
from jaxiv.engine.random.noise import Fence, no_fence

# XLA vectorises a sum across trials only if it unrolls the sum, so long ones are cut into pieces.
LONGEST_SUM = 16
MOST_PIECES = 16  # each is one more loop to compile
COSTLY = 8  # additions; any function but arithmetic counts as this many
REREAD = 4  # times; a computed array that is read this often is written to memory first

ELEMENTWISE = frozenset(
    "add add_any sub mul div rem pow max min and or xor eq ne lt le gt ge atan2 select_n clamp".split()  # noqa: SIM905
)
MOVES = frozenset(
    [
        "broadcast_in_dim",
        "reshape",
        "squeeze",
        "transpose",
        "slice",
        "split",
        "unstack",
        "dynamic_slice",
        "concatenate",
        "stack",
    ]
)
CHEAP = ELEMENTWISE - {"pow", "atan2"} | {"convert_element_type", "neg", "abs", "square", "integer_pow"}
WRITTEN = frozenset(["dot_general", "reduce_sum", "cond", "scan", "while", "random_bits", "gather"])


class Value(NamedTuple):
    array: Any
    batched: bool
    cost: int = 0  # of what XLA would compute again wherever it is read


def over_lanes(function: Callable[..., Any], lanes: int) -> Callable[..., Any]:
    """`function` over the last axis of every argument and result. What it closes over is shared."""

    def batched(*args: Any) -> Any:
        traced = record(function, *jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[:-1], a.dtype), args))
        values = [*(Value(leaf, True) for leaf in jax.tree.leaves(args)), *traced.captured]
        return traced.results.unflatten(_call(traced.graph, values, lanes))

    return batched


def run(
    graph: Graph,
    shared: Mapping[int, Any],
    own: Mapping[int, Any],
    wanted: Sequence[int],
    lanes: int,
    fence: Fence = no_fence,
) -> list[jax.Array]:
    """As `Graph.run`. The `own` values and the results have a last axis of lanes."""

    def apply(operation: Operation, *inputs: Any) -> list[Any]:
        values, name = [_as_value(value) for value in inputs], operation.name
        if not any(value.batched for value in values):
            return operation.bind(*(value.array for value in values))
        types, outs = ([graph.types[i] for i in side] for side in (operation.inputs, operation.outputs))
        for i, value in enumerate(values):
            if types[i].size > 1 and _must_be_written(operation, types, outs[0], i, value.cost):
                values[i] = Value(fence(functools.partial(jnp.asarray, value.array)), True)
        own = 0 if name in MOVES else 1 if name in CHEAP else COSTLY
        cost = 0 if name in WRITTEN else own + max(value.cost for value in values)
        return [Value(array, True, cost) for array in _batch(operation, values, types, outs, lanes, fence)]

    known = {**shared, **{value: Value(array, True) for value, array in own.items()}}
    return [_with_lanes(_as_value(out), lanes) for out in graph.run(known, wanted, apply)]


def _must_be_written(operation: Operation, types: Sequence[Any], out: Any, which: int, cost: int) -> bool:
    """Whether an input would be computed many times, or would keep a sum from being unrolled."""
    name, reads = operation.name, out.size
    if name == "dot_general":
        reads *= math.prod(types[0].shape[axis] for axis in operation.params["dimension_numbers"][0][0])
    if name in ("dot_general", "reduce_sum") and cost >= COSTLY and types[which].size >= REREAD:
        return True
    spreads = name in ELEMENTWISE or name in ("dot_general", "broadcast_in_dim")
    return spreads and cost > 0 and reads >= REREAD * types[which].size


def _call(graph: Graph, arguments: Sequence[Any], lanes: int, fence: Fence = no_fence) -> list[jax.Array]:
    """Arguments that are not a batched `Value` are shared."""
    return run(graph, dict(zip(graph.inputs, arguments, strict=True)), {}, graph.outputs, lanes, fence)


def _as_value(value: Any) -> Value:
    return value if isinstance(value, Value) else Value(value, False)


def _batch(
    operation: Operation, values: list[Value], types: list[Any], outs: list[Any], lanes: int, fence: Fence
) -> list[Any]:
    name, params, out = operation.name, operation.params, outs[0]
    shapes, first = [t.shape for t in types], values[0].array
    if name in CUSTOM_DERIVATIVES:
        return _custom(operation, values, lanes)
    if name == "cond" and not values[0].batched and not operation.has_effects:
        return _branch(operation, values, lanes, fence)
    if name == "scan" and not operation.has_effects:
        return _scan(operation, values, types, outs, lanes, fence)
    if hashing.covers(operation, types):
        return [hashing.apply(operation, fence, *(_with_lanes(value, lanes) for value in values))]
    if name == "bitcast_convert_type" and shapes[0] != out.shape:  # `vmap` would split or join the lanes
        return _in_front(operation, values)
    if any(jnp.issubdtype(t.dtype, jax.dtypes.extended) for t in types):
        pass  # random keys
    elif name in ELEMENTWISE:
        return operation.bind(*(_spread(value, out.shape, lanes) for value in values))
    elif name == "broadcast_in_dim":
        return [lax.broadcast_in_dim(first, (*out.shape, lanes), (*params["broadcast_dimensions"], out.ndim))]
    elif name == "squeeze" or (name == "reshape" and params["dimensions"] is None):
        return [first.reshape(*out.shape, lanes)]
    elif name == "transpose":
        return [first.transpose(*params["permutation"], out.ndim)]
    elif name in ("concatenate", "stack"):
        return operation.bind(*(_spread(v, shape, lanes) for v, shape in zip(values, shapes, strict=True)))
    elif name in ("split", "unstack"):
        return operation.bind(first)
    elif name == "dynamic_slice" and not any(index.batched for index in values[1:]):
        corner = [index.array for index in values[1:]]
        return [lax.dynamic_slice(first, [*corner, *map(jnp.zeros_like, corner[:1])], (*out.shape, lanes))]
    elif name == "reduce_sum" and len(params["axes"]) == 1:
        return [_sum(first, params["axes"][0])]
    elif name == "reduce_sum" and not out.shape:
        return [_sum(first.reshape(math.prod(shapes[0]), lanes), 0)]
    elif name == "dot_general" and len(params["dimension_numbers"][0][0]) <= 1 and out.dtype != bool:
        return [_dot(values, shapes, params["dimension_numbers"], out, lanes)]
    if name == "jit":  # kept whole for its effects; there may be anything inside
        return _in_front(operation, values)
    axes = [-1 if value.batched else None for value in values]
    return jax.vmap(operation.bind, axes, -1)(*(value.array for value in values))


def _in_front(operation: Operation, values: Sequence[Value]) -> list[jax.Array]:
    """The plainest use of `vmap`, for operations whose rules are right only there."""
    moved = [jnp.moveaxis(value.array, -1, 0) if value.batched else value.array for value in values]
    return jax.vmap(operation.bind, [0 if value.batched else None for value in values], -1)(*moved)


def _branch(operation: Operation, values: Sequence[Value], lanes: int, fence: Fence) -> list[jax.Array]:
    """All lanes take the same branch, so each branch is batched like any other graph."""
    calls = [functools.partial(_call, graph, values[1:], lanes, fence) for graph in operation.branches()]
    return lax.switch(values[0].array, calls)


def _scan(
    operation: Operation, values: list[Value], types: list[Any], outs: list[Any], lanes: int, fence: Fence
) -> list[jax.Array]:
    """Its body is batched like any other graph. A counter that all lanes share stays one number."""
    body = operation.body("jaxpr")
    # Told by their ranks, as JAX's versions differ in how they list them.
    scanned = sum(outer.ndim > body.types[i].ndim for outer, i in zip(types, body.inputs, strict=True))
    carried = sum(outer.ndim == body.types[i].ndim for outer, i in zip(outs, body.outputs, strict=True))
    last = len(values) - scanned
    carry = range(last - carried, last)
    batched = {i for i, value in enumerate(values) if value.batched}
    reads = {i: body.reads([out]) for i, out in zip(carry, body.outputs, strict=False)}
    while more := {i for i in carry if reads[i] & batched} - batched:
        batched |= more

    def one(state: list[Any], row: list[Any]) -> tuple[list[Any], list[Any]]:
        arrays = [*(value.array for value in values[: carry.start]), *state, *row]
        new = _call(body, [Value(array, i in batched) for i, array in enumerate(arrays)], lanes, fence)
        return [a if i in batched else a[..., 0] for i, a in zip(carry, new, strict=False)], new[carried:]

    start = [_with_lanes(values[i], lanes) if i in batched else values[i].array for i in carry]
    options = {name: operation.params[name] for name in ("length", "reverse", "unroll")}
    state, stacked = lax.scan(one, start, [value.array for value in values[last:]], **options)
    return [
        *(_with_lanes(Value(a, i in batched), lanes) for i, a in zip(carry, state, strict=True)),
        *stacked,
    ]


def _custom(operation: Operation, values: Sequence[Value], lanes: int) -> list[jax.Array]:
    """A function with its own derivative. Both are batched, and stay attached."""
    batched = [value.batched for value in values]

    def each(function: Callable[..., Any], arrays: Sequence[Any], flags: list[bool]) -> list[jax.Array]:
        pairs = list(map(Value, arrays, flags))
        one = (
            jax.ShapeDtypeStruct(jnp.shape(a)[: -1 if b else None], jnp.result_type(a)) for a, b, _ in pairs
        )
        return _call(record(function, *one).graph, pairs, lanes)

    @jax.custom_jvp
    def call(*arrays: Any) -> list[jax.Array]:
        return _call(operation.body("call_jaxpr"), list(map(Value, arrays, batched)), lanes)

    @call.defjvp
    def slopes(primals: Any, tangents: Any) -> Any:
        n = len(primals)
        arrays = (*primals, *tangents)
        if operation.name == "custom_vjp_call" or any(a.dtype == jax.dtypes.float0 for a in arrays):
            return jax.jvp(lambda *a: _in_front(operation, list(map(Value, a, batched))), primals, tangents)
        both = each(lambda *a: jax.jvp(operation.bind, a[:n], a[n:]), arrays, 2 * batched)
        return both[: len(both) // 2], both[len(both) // 2 :]

    return call(*(value.array for value in values))


def _with_lanes(value: Value, lanes: int) -> jax.Array:
    return value.array if value.batched else _spread(value, jnp.shape(value.array), lanes)


def _spread(value: Value, shape: tuple[int, ...], lanes: int, axes: Sequence[int] | None = None) -> jax.Array:
    """The value broadcast to (*shape, lanes), with its own axes at `axes`."""
    array = value.array
    axes = list(range(jnp.ndim(array) - value.batched) if axes is None else axes)
    axes += [len(shape)] * value.batched
    if axes != sorted(axes):
        array = jnp.transpose(array, sorted(range(len(axes)), key=axes.__getitem__))
    return lax.broadcast_in_dim(array, (*shape, lanes), sorted(axes))


def _dot(values: Sequence[Value], shapes: Sequence[Any], numbers: Any, out: Any, lanes: int) -> jax.Array:
    """A product as multiply and sum, which fuses; a batched dot would be one small call per trial."""
    summed, paired = numbers
    lead = tuple(shapes[0][axis] for axis in summed[0])
    free, operands = len(lead) + len(paired[0]), []
    for value, shape, own_summed, own_paired in zip(values, shapes, summed, paired, strict=True):
        place = {axis: i for i, axis in enumerate((*own_summed, *own_paired))}
        for axis in range(len(shape)):
            if axis not in place:
                place[axis], free = free, free + 1
        axes = [place[axis] for axis in range(len(shape))]
        operands.append(_spread(value, lead + out.shape, lanes, axes).astype(out.dtype))
    if lead in ((), (1,)):  # an outer product, with nothing to sum
        return (operands[0] * operands[1]).reshape(*out.shape, lanes)
    pieces = (operands[0][part] * operands[1][part] for part in _pieces(lead[0]))
    return functools.reduce(jnp.add, (piece.sum(0, dtype=out.dtype) for piece in pieces))


def _sum(array: jax.Array, axis: int) -> jax.Array:
    pieces = (array[(slice(None),) * axis + (part,)] for part in _pieces(array.shape[axis]))
    return functools.reduce(jnp.add, (piece.sum(axis, dtype=array.dtype) for piece in pieces))


def _pieces(length: int) -> list[slice]:
    if not LONGEST_SUM < length <= LONGEST_SUM * MOST_PIECES:
        return [slice(None)]
    return [slice(low, low + LONGEST_SUM) for low in range(0, length, LONGEST_SUM)]

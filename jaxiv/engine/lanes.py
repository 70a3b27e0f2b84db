"""`vmap` that really keeps the trials on the last axis.

`jax.vmap(f, -1, -1)` moves the batch to the front at the first broadcast, and XLA then lays the state
out trial by trial, so its loops run over the few coefficients, not over the many trials. Here the
function's jaxpr is batched one equation at a time. The few operations that shape the layout have rules
of their own; every other goes through `jax.vmap`, so any JAX function works.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Literal

# XLA vectorises a sum across trials only if it unrolls the sum, so long ones are cut into pieces.
LONGEST_SUM = 16
MOST_PIECES = 16  # each is one more loop to compile

ELEMENTWISE = frozenset(
    "add add_any sub mul div rem pow max min and or xor eq ne lt le gt ge atan2 select_n clamp".split()  # noqa: SIM905
)


class Value(NamedTuple):
    array: Any
    batched: bool


def over_lanes(function: Callable[..., Any], lanes: int) -> Callable[..., Any]:
    """`function` over the last axis of every argument and result. What it closes over is shared."""

    def batched(*args: Any) -> Any:
        one = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[:-1], a.dtype), args)
        # A fresh function each time: JAX would cache the trace, and with it the tracers closed over.
        closed, shape = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*one)
        outs = _evaluate(closed, [Value(leaf, True) for leaf in jax.tree.leaves(args)], lanes)
        arrays = [_with_lanes(out, lanes) for out in outs]
        return jax.tree.unflatten(jax.tree.structure(shape), arrays)

    return batched


def _evaluate(closed: Any, args: Sequence[Value], lanes: int) -> list[Value]:
    jaxpr = closed.jaxpr
    env = {var: Value(const, False) for var, const in zip(jaxpr.constvars, closed.consts, strict=True)}
    env.update(zip(jaxpr.invars, args, strict=True))

    def read(var: Any) -> Value:
        return Value(var.val, False) if isinstance(var, Literal) else env[var]

    for eqn in jaxpr.eqns:
        values = [read(var) for var in eqn.invars]
        batched = any(value.batched for value in values)
        if batched and eqn.primitive.name == "jit":
            outs = _evaluate(eqn.params["jaxpr"], values, lanes)
        else:
            arrays = _batch(eqn, values, lanes) if batched else _bind(eqn, *(v.array for v in values))
            outs = [Value(a, batched) for a in (arrays if eqn.primitive.multiple_results else [arrays])]
        env.update(zip(eqn.outvars, outs, strict=True))
    return [read(var) for var in jaxpr.outvars]


def _bind(eqn: Any, *arrays: Any) -> Any:
    return eqn.primitive.bind(*arrays, **eqn.primitive.get_bind_params(eqn.params))


def _batch(eqn: Any, values: Sequence[Value], lanes: int) -> Any:
    name, params = eqn.primitive.name, eqn.params
    shapes = [var.aval.shape for var in eqn.invars]
    out = eqn.outvars[0].aval if eqn.outvars else None
    first = values[0].array
    if out is None or any(jnp.issubdtype(var.aval.dtype, jax.dtypes.extended) for var in eqn.invars):
        pass  # an effect, or random keys
    elif name in ELEMENTWISE:
        return _bind(eqn, *(_spread(value, out.shape, lanes) for value in values))
    elif name == "broadcast_in_dim":
        return lax.broadcast_in_dim(first, (*out.shape, lanes), (*params["broadcast_dimensions"], out.ndim))
    elif name == "squeeze" or (name == "reshape" and params["dimensions"] is None):
        return first.reshape(*out.shape, lanes)
    elif name == "transpose":
        return first.transpose(*params["permutation"], out.ndim)
    elif name in ("concatenate", "stack"):
        parts = [_spread(value, shape, lanes) for value, shape in zip(values, shapes, strict=True)]
        return _bind(eqn, *parts)
    elif name == "split":
        return _bind(eqn, first)
    elif name == "reduce_sum" and len(params["axes"]) == 1:
        return _sum(first, params["axes"][0])
    elif name == "dot_general" and len(params["dimension_numbers"][0][0]) <= 1:
        return _dot(values, shapes, params["dimension_numbers"], out, lanes)
    if name in ("custom_jvp_call", "custom_vjp_call"):
        return _custom(eqn, values, lanes)
    axes = [-1 if value.batched else None for value in values]
    return jax.vmap(functools.partial(_bind, eqn), axes, -1)(*(value.array for value in values))


def _custom(eqn: Any, values: Sequence[Value], lanes: int) -> list[jax.Array]:
    """A function with its own derivative, which `vmap` batches reliably only along the first axis."""
    batched = [value.batched for value in values]

    def in_front(*arrays: Any) -> list[jax.Array]:
        moved = [jnp.moveaxis(a, -1, 0) if b else a for a, b in zip(arrays, batched, strict=True)]
        return jax.vmap(functools.partial(_bind, eqn), [0 if b else None for b in batched], -1)(*moved)

    @jax.custom_jvp
    def call(*arrays: Any) -> list[jax.Array]:
        outs = _evaluate(eqn.params["call_jaxpr"], list(map(Value, arrays, batched)), lanes)
        return [_with_lanes(out, lanes) for out in outs]

    call.defjvp(lambda primals, tangents: jax.jvp(in_front, primals, tangents))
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
        if lead == (1,):  # an outer product, with nothing to sum
            value = value._replace(array=jnp.squeeze(value.array, own_summed[0]))
            axes = [axis - 1 for axis in axes if axis]
        operands.append(
            _spread(value, (() if lead == (1,) else lead) + out.shape, lanes, axes).astype(out.dtype)
        )
    if lead in ((), (1,)):
        return operands[0] * operands[1]
    pieces = (operands[0][part] * operands[1][part] for part in _pieces(lead[0]))
    return functools.reduce(jnp.add, (piece.sum(0, dtype=out.dtype) for piece in pieces))


def _sum(array: jax.Array, axis: int) -> jax.Array:
    pieces = (array[(slice(None),) * axis + (part,)] for part in _pieces(array.shape[axis]))
    return functools.reduce(jnp.add, (piece.sum(axis, dtype=array.dtype) for piece in pieces))


def _pieces(length: int) -> list[slice]:
    if not LONGEST_SUM < length <= LONGEST_SUM * MOST_PIECES:
        return [slice(None)]
    return [slice(low, low + LONGEST_SUM) for low in range(0, length, LONGEST_SUM)]

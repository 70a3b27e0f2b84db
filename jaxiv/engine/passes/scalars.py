"""A graph with one array of trials for each number in it.

All its operations then have one shape, and a GPU's compiler fuses the draws and several steps into one
kernel.
"""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxiv.core.graph import Graph, Operation, is_key
from jaxiv.engine.passes import lanes

LARGEST = 64  # numbers in any one value
ONE_BY_ONE = lanes.ELEMENTWISE | frozenset(
    "neg abs sign not sqrt rsqrt exp expm1 log log1p sin cos tanh logistic erf_inv square integer_pow "  # noqa: SIM905
    "convert_element_type stop_gradient".split()
)


class Unpacked(NamedTuple):
    """A value's numbers in order, each with an axis of trials or shared by them."""

    numbers: list[Any]

    @classmethod
    def of(cls, array: jax.Array) -> "Unpacked":
        return cls(list(array.reshape(-1, array.shape[-1])))

    def packed(self, shape: tuple[int, ...], trials: int) -> jax.Array:
        return jnp.stack([jnp.broadcast_to(a, (trials,)) for a in self.numbers]).reshape(*shape, trials)


def can_unpack(graph: Graph) -> bool:
    return all(not is_key(t) and 0 < t.size <= LARGEST for t in graph.types)


def run(graph: Graph, known: Mapping[int, Any], wanted: Sequence[int], trials: int) -> list[Unpacked]:
    """As `Graph.run`. A known value that is not a `Unpacked` is shared by the trials."""

    def apply(operation: Operation, *values: Any) -> list[Any]:
        if not any(isinstance(value, Unpacked) for value in values):
            return operation.bind(*values)
        shapes, out = [graph.types[i].shape for i in operation.inputs], graph.types[operation.outputs[0]]
        pool = [number for value in values for number in _numbers(value)]
        starts = np.cumsum([0, *map(math.prod, shapes)])
        places = [np.arange(starts[i], starts[i + 1]).reshape(shape) for i, shape in enumerate(shapes)]
        if (found := _one_by_one(operation, pool, places, out)) is not None:
            return found
        given = dict(zip(operation.inputs, values, strict=True))
        own = {i: v.packed(graph.types[i].shape, trials) for i, v in given.items() if isinstance(v, Unpacked)}
        return list(map(Unpacked.of, lanes.run(graph, given, own, operation.outputs, trials)))

    return [Unpacked(_numbers(value)) for value in graph.run(known, wanted, apply)]


def _numbers(value: Any) -> list[Any]:
    return value.numbers if isinstance(value, Unpacked) else list(jnp.ravel(value))


def _one_by_one(operation: Operation, pool: list[Any], places: list[np.ndarray], out: Any) -> Any:
    """The results, or None if there is no rule. `places` says where each input's numbers are in `pool`."""
    name, params, first = operation.name, operation.params, places[0]

    def total(terms: Any) -> jax.Array:
        return functools.reduce(jnp.add, terms)

    if name in ONE_BY_ONE:
        each = np.broadcast(*places)
        return [Unpacked([operation.bind(*jnp.broadcast_arrays(*(pool[i] for i in at)))[0] for at in each])]
    if name == "reduce_sum":
        rows = np.moveaxis(first, params["axes"], range(len(params["axes"]))).reshape(-1, out.size).T
        return [Unpacked([total(pool[i] for i in row) for row in rows])]
    if name == "dot_general" and out.dtype.kind == "f" and not params["dimension_numbers"][1][0]:
        left, right = (
            np.moveaxis(own, axes, range(len(axes))).reshape(math.prod(own.shape[i] for i in axes), -1).T
            for own, axes in zip(places, map(list, params["dimension_numbers"][0]), strict=True)
        )
        pairs = (zip(a, b, strict=True) for a in left for b in right)
        return [Unpacked([total(pool[i] * pool[j] for i, j in pair).astype(out.dtype) for pair in pairs])]
    if name == "squeeze" or (name == "reshape" and params["dimensions"] is None):
        moved = [first]
    elif name == "broadcast_in_dim":
        spare = [axis for axis in range(out.ndim) if axis not in params["broadcast_dimensions"]]
        moved = [np.broadcast_to(np.expand_dims(first, spare), out.shape)]
    elif name == "transpose":
        moved = [first.transpose(params["permutation"])]
    elif name == "slice":
        strides = params["strides"] or (1,) * first.ndim
        moved = [first[tuple(map(slice, params["start_indices"], params["limit_indices"], strides))]]
    elif name == "split":
        moved = np.split(first, np.cumsum(params["sizes"])[:-1], params["axis"])
    else:
        return None
    return [Unpacked([pool[i] for i in one.ravel()]) for one in moved]

"""Runs a graph over trials with a separate array for each entry of each value. Compilers call this unpacking.

With T trials, the product of two vectors of length 2,

    y[T] = sum(a[2, T] * b[2, T], axis=0)
becomes
    y[T] = a0[T] * b0[T] + a1[T] * b1[T]

All operations then have the shape (T,), and a GPU's compiler fuses the draws and several steps into one
kernel. A change of shape costs nothing, because it only reorders a Python list.
"""

import functools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxiv.core.graph import Graph, Operation, is_key
from jaxiv.engine.passes import lanes

MOST_ENTRIES = 64  # in any one value. A judgement: each entry is one more operation to compile
ENTRYWISE = lanes.ELEMENTWISE | frozenset(
    "neg abs sign not sqrt rsqrt exp expm1 log log1p sin cos tanh logistic erf_inv square integer_pow "  # noqa: SIM905
    "convert_element_type stop_gradient".split()
)


class Unpacked(NamedTuple):
    """A value as the list of its entries in row-major order. Each has an axis of trials, or is a scalar."""

    entries: list[Any]

    @classmethod
    def of(cls, array: jax.Array) -> "Unpacked":
        """From an array with a last axis of trials."""
        return cls(list(array.reshape(-1, array.shape[-1])))

    def packed(self, shape: tuple[int, ...], trials: int) -> jax.Array:
        """As one array of shape (*shape, trials)."""
        entries = [jnp.broadcast_to(entry, (trials,)) for entry in self.entries]
        return jnp.stack(entries).reshape(*shape, trials)


def can_unpack(graph: Graph) -> bool:
    """Whether all the graph's values are small, and none is empty or a random key."""
    return all(not is_key(value_type) and 0 < value_type.size <= MOST_ENTRIES for value_type in graph.types)


def run(graph: Graph, known: Mapping[int, Any], wanted: Sequence[int], trials: int) -> list[Unpacked]:
    """The graph's `wanted` values for every trial. A `known` value that is not `Unpacked` is shared."""

    def apply(operation: Operation, *operands: Any) -> list[Any]:
        if not any(isinstance(operand, Unpacked) for operand in operands):
            return operation.bind(*operands)
        # The rules work on indices: each operand becomes a NumPy array of its entries' places in one list.
        entries: list[Any] = []
        indices = []
        for operand, value in zip(operands, operation.inputs, strict=True):
            value_type = graph.types[value]
            indices.append(len(entries) + np.arange(value_type.size).reshape(value_type.shape))
            entries += _entries(operand)
        results = _apply_by_entry(operation, entries, indices, graph.types[operation.outputs[0]])
        return _apply_packed(graph, operation, operands, trials) if results is None else results

    return [Unpacked(_entries(result)) for result in graph.run(known, wanted, apply)]


def _entries(value: Any) -> list[Any]:
    return value.entries if isinstance(value, Unpacked) else list(jnp.ravel(value))


def _apply_packed(graph: Graph, operation: Operation, operands: Sequence[Any], trials: int) -> list[Unpacked]:
    """For an operation with no rule here: packs its operands, batches it, and unpacks its results."""
    given = dict(zip(operation.inputs, operands, strict=True))
    per_trial = {
        value: operand.packed(graph.types[value].shape, trials)
        for value, operand in given.items()
        if isinstance(operand, Unpacked)
    }
    return [Unpacked.of(result) for result in lanes.run(graph, given, per_trial, operation.outputs, trials)]


def _apply_by_entry(
    operation: Operation, entries: list[Any], indices: list[np.ndarray], out_type: Any
) -> list[Unpacked] | None:
    """The results, or None if there is no rule. `indices` says where each operand's are in `entries`."""
    name, params = operation.name, operation.params
    if name in ENTRYWISE:
        arguments = (jnp.broadcast_arrays(*(entries[i] for i in at)) for at in np.broadcast(*indices))
        return [Unpacked([operation.bind(*arrays)[0] for arrays in arguments])]
    if name == "reduce_sum":
        rows = _rows_along(indices[0], params["axes"])
        return [Unpacked([_total(entries[i] for i in row) for row in rows])]
    if name == "dot_general":
        (left_axes, right_axes), (paired_axes, _) = params["dimension_numbers"]
        if paired_axes or out_type.dtype.kind != "f":
            return None
        products = [
            _total(entries[i] * entries[j] for i, j in zip(left, right, strict=True)).astype(out_type.dtype)
            for left in _rows_along(indices[0], left_axes)
            for right in _rows_along(indices[1], right_axes)
        ]
        return [Unpacked(products)]
    moved = _move_indices(operation, indices[0], out_type)
    if moved is None:
        return None
    return [Unpacked([entries[i] for i in result.ravel()]) for result in moved]


def _move_indices(operation: Operation, indices: np.ndarray, out_type: Any) -> list[np.ndarray] | None:
    """An operation that only moves entries, done by NumPy on their indices; or None for any other."""
    name, params = operation.name, operation.params
    if name == "squeeze" or (name == "reshape" and params["dimensions"] is None):
        return [indices]
    if name == "broadcast_in_dim":
        new_axes = [axis for axis in range(out_type.ndim) if axis not in params["broadcast_dimensions"]]
        return [np.broadcast_to(np.expand_dims(indices, new_axes), out_type.shape)]
    if name == "transpose":
        return [indices.transpose(params["permutation"])]
    if name == "slice":
        strides = params["strides"] or (1,) * indices.ndim
        return [indices[tuple(map(slice, params["start_indices"], params["limit_indices"], strides))]]
    if name == "split":
        return np.split(indices, np.cumsum(params["sizes"])[:-1], params["axis"])
    return None


def _rows_along(indices: np.ndarray, axes: Sequence[int]) -> np.ndarray:
    """A matrix with a row for each place on the other axes. A row has the indices along these `axes`."""
    length = math.prod(indices.shape[axis] for axis in axes)
    return np.moveaxis(indices, list(axes), range(len(axes))).reshape(length, -1).T


def _total(terms: Iterable[Any]) -> jax.Array:
    return functools.reduce(jnp.add, terms)

"""`jax.random`'s own bits and keys, for many trials at once.

On a CPU, JAX hashes in a rolled loop with the trials first. These rules give the same bits from the unrolled
hash, with the trials last.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxiv.core.graph import Operation
from jaxiv.engine.fusion import Materialize
from jaxiv.engine.random import noise

U32 = np.uint32


def covers(operation: Operation, in_types: Sequence[Any]) -> bool:
    """Whether `apply` has a rule for this operation, on inputs of these types."""
    name, params = operation.name, operation.params
    if name == "random_bits":
        has_rule = params["bit_width"] >= 32 and params.get("num_streams", 1) == 1
    else:
        has_rule = name in ("random_split", "random_fold_in")
    # With this setting, which is JAX's default, the counter of an element is its position.
    counts_positions = jax.config.jax_threefry_partitionable  # type: ignore[attr-defined]
    return has_rule and counts_positions and in_types[0].dtype == noise.key_shape().dtype


def apply(operation: Operation, materialize: Materialize, keys: jax.Array, *data: jax.Array) -> jax.Array:
    """An operation that `covers` accepts. Each array has a last axis of trials."""
    name = operation.name
    words = jax.random.key_data(keys)
    first, second = words[..., 0], words[..., 1]
    if name == "random_fold_in":
        counters = data[0].astype(U32)
    else:
        shape = operation.params["shape"]
        counters = jnp.arange(math.prod(shape), dtype=U32).reshape(*shape, 1)
        new_axes = (1,) * len(shape)
        first, second = (word.reshape(*word.shape[:-1], *new_axes, -1) for word in (first, second))

    def hashed() -> tuple[jax.Array, jax.Array]:
        return noise.threefry(first, second, U32(0), counters)

    if name != "random_bits":
        return noise.as_keys(hashed, materialize)

    def bits() -> jax.Array:
        high, low = hashed()
        if operation.params["bit_width"] == 32:
            return high ^ low
        return high.astype(np.uint64) << np.uint64(32) | low.astype(np.uint64)

    return materialize(bits)

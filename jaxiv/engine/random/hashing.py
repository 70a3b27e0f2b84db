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
from jaxiv.engine.random import noise

U32 = np.uint32


def covers(operation: Operation, types: Sequence[Any]) -> bool:
    name, params = operation.name, operation.params
    if name == "random_bits":
        known = params["bit_width"] >= 32 and params.get("num_streams", 1) == 1
    else:
        known = name in ("random_split", "random_fold_in")
    counted = jax.config.jax_threefry_partitionable  # type: ignore[attr-defined]
    return known and counted and types[0].dtype == noise.key_shape().dtype


def apply(operation: Operation, fence: noise.Fence, keys: jax.Array, *data: jax.Array) -> jax.Array:
    """An operation that `covers` accepts. Each array has a last axis of trials."""
    name, words = operation.name, jax.random.key_data(keys)
    first, second = words[..., 0], words[..., 1]
    if name == "random_fold_in":
        counters = data[0].astype(U32)
    else:  # the counter of an element is its position
        shape = operation.params["shape"]
        counters = jnp.arange(math.prod(shape), dtype=U32).reshape(*shape, 1)
        first, second = (a.reshape(*a.shape[:-1], *(1,) * len(shape), -1) for a in (first, second))

    def hashed() -> tuple[jax.Array, jax.Array]:
        return noise.threefry(first, second, U32(0), counters)

    if name != "random_bits":
        return noise.as_keys(hashed, fence)

    def bits() -> jax.Array:
        high, low = hashed()
        if operation.params["bit_width"] == 32:
            return high ^ low
        return high.astype(np.uint64) << np.uint64(32) | low.astype(np.uint64)

    return fence(bits)

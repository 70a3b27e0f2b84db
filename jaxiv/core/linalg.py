"""Arithmetic for one stream. There is no LAPACK call, so it batches and lowers anywhere."""

from typing import Any

import jax
import jax.numpy as jnp

LONGEST_UNROLLED = 16


def solve_psd(matrix: jax.Array, right: jax.Array, unroll: bool = False) -> jax.Array:
    """Solve `matrix @ out = right` by Gauss-Jordan elimination, for a positive semi-definite matrix.

    A direction that the data have not reached yet gets a zero coefficient, so a stream with fewer rows
    than columns has a finite estimate. `unroll` compiles more slowly and runs faster, for use at every step.
    """
    d = len(matrix)
    floor = 8 * d * jnp.finfo(matrix.dtype).eps * jnp.abs(jnp.diagonal(matrix))

    def eliminate(table: jax.Array, k: Any) -> tuple[jax.Array, None]:
        pivot = table[k, k]
        empty = pivot <= floor[k]  # false for NaN, which must spread
        row = jnp.where(empty, 0, table[k] / jnp.where(empty, 1, pivot))
        return jnp.where((jnp.arange(d) == k)[:, None], row, table - jnp.outer(table[:, k], row)), None

    table = jnp.column_stack([matrix, right])
    if unroll and d <= LONGEST_UNROLLED:
        for k in range(d):
            table, _ = eliminate(table, k)
    else:
        table, _ = jax.lax.scan(eliminate, table, jnp.arange(d))
    return table[:, d:].reshape(right.shape)

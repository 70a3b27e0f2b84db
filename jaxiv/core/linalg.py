"""Arithmetic for one stream. There is no LAPACK call, so it batches and lowers anywhere."""

import jax
import jax.numpy as jnp


def solve_psd(matrix: jax.Array, right: jax.Array) -> jax.Array:
    """Solve `matrix @ out = right` by Gauss-Jordan elimination, for a positive semi-definite matrix.

    A direction that the data have not reached yet gets a zero coefficient, so a stream with fewer rows
    than columns has a finite estimate.
    """
    d = len(matrix)
    floor = 8 * d * jnp.finfo(matrix.dtype).eps * jnp.abs(jnp.diagonal(matrix))

    def eliminate(table: jax.Array, k: jax.Array) -> tuple[jax.Array, None]:
        pivot = table[k, k]
        empty = pivot <= floor[k]  # false for NaN, which must spread
        row = jnp.where(empty, 0, table[k] / jnp.where(empty, 1, pivot))
        return jnp.where((jnp.arange(d) == k)[:, None], row, table - jnp.outer(table[:, k], row)), None

    table, _ = jax.lax.scan(eliminate, jnp.column_stack([matrix, right]), jnp.arange(d))
    return table[:, d:].reshape(right.shape)

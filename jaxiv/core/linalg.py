"""Small linear algebra on second moments, whose results do not depend on the units of the columns."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxiv.core.checks import holds, namespace

LONGEST_UNROLLED = 16  # columns; beyond them the time to compile outweighs the gain of unrolling
COLLINEAR = 1e-13  # a share of a column's mean square that float64 cannot tell from zero
LARGEST_CONDITION = 1e12  # at which float64 still gives four digits of a smallest eigenvalue
NEGLIGIBLE = 1e-3  # of a residual's size: a weight of Gram-Schmidt that adds less to it is set to zero


def solve_psd(matrix: jax.Array, right: jax.Array, unroll: bool = False) -> jax.Array:
    """Solve `matrix @ out = right` by Gauss-Jordan elimination, for a positive semi-definite matrix.

    There is no LAPACK call, so it batches and lowers anywhere. A direction that the data have not reached
    yet gets a zero coefficient, so a stream with fewer rows than columns has a finite estimate. `unroll`
    compiles more slowly and runs faster, for use at every step.
    """
    size = len(matrix)
    smallest_pivots = 8 * size * jnp.finfo(matrix.dtype).eps * jnp.abs(jnp.diagonal(matrix))

    def eliminate(table: jax.Array, k: Any) -> tuple[jax.Array, None]:
        pivot = table[k, k]
        empty = pivot <= smallest_pivots[k]  # false for NaN, which must spread
        pivot_row = jnp.where(empty, 0, table[k] / jnp.where(empty, 1, pivot))
        is_pivot_row = (jnp.arange(size) == k)[:, None]
        return jnp.where(is_pivot_row, pivot_row[None], table - jnp.outer(table[:, k], pivot_row)), None

    table = jnp.column_stack([matrix, right])
    if unroll and size <= LONGEST_UNROLLED:
        for k in range(size):
            table, _ = eliminate(table, k)
    else:
        table, _ = jax.lax.scan(eliminate, table, jnp.arange(size))
    return table[:, size:].reshape(right.shape)


def invert_psd(matrix: jax.Array) -> jax.Array:
    """The inverse by `solve_psd`, with a row of zeros for each direction that the matrix lacks."""
    return solve_psd(matrix, jnp.eye(len(matrix), dtype=matrix.dtype))


def has_full_rank(sums: jax.Array) -> jax.Array:
    """Whether these sums of products of columns are further from singular than their rounding reaches.

    A sum of some thousand terms can be off by a few hundred times the precision of one.
    """
    inflation = jnp.diagonal(sums) * jnp.diagonal(invert_psd(sums))
    return ((inflation > 0) & (inflation * jnp.finfo(sums.dtype).eps < 1 / 256)).all()


def residualize(second_moments: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Gram-Schmidt on the host: the residual of each column on those before it.

    Returns:
        A matrix whose column j holds the weights of residual j, and the share of each column's mean square
        that its residual has. A column with no residual, being zero or collinear, is left as it is with a
        share of 1.
    """
    width = len(second_moments)
    is_diagonal = np.count_nonzero(second_moments) == np.count_nonzero(np.diagonal(second_moments))
    if is_diagonal:  # there is nothing to do, and it may be very wide
        return np.eye(width), np.ones(width)
    sizes = column_sizes(second_moments)
    correlations = second_moments / np.outer(sizes, sizes)
    kept = _independent_columns(correlations)
    root = np.linalg.cholesky(correlations[np.ix_(kept, kept)])
    weights = np.eye(width)
    shares = np.ones(width)
    weights[np.ix_(kept, kept)] = np.triu(np.linalg.inv(root / np.diagonal(root)).T)
    shares[kept] = np.diagonal(root) ** 2
    # What is zero but for rounding must be the same on every machine, as saved runs are compared.
    weights[np.abs(weights) < NEGLIGIBLE * np.sqrt(shares)] = 0
    return weights * sizes / sizes[:, None], shares


def _independent_columns(correlations: np.ndarray) -> list[int]:
    """The columns that are no combination of earlier ones: a Cholesky factorisation skips the rest."""
    root = np.zeros_like(correlations)
    for j in range(len(correlations)):
        remainder = correlations[j:, j] - root[j:, :j] @ root[j, :j]
        if remainder[0] > COLLINEAR:
            root[j:, j] = remainder / np.sqrt(remainder[0])
    return np.flatnonzero(np.diagonal(root)).tolist()


def smallest_eigenvalue(symmetric: Any) -> Any:
    """The least eigenvalue of a symmetric matrix, or of each in a stack."""
    return namespace(symmetric).linalg.eigvalsh(symmetric)[..., 0][()]


def largest_eigenvalue(symmetric: Any) -> Any:
    """The greatest eigenvalue of a symmetric matrix, or of each in a stack."""
    return namespace(symmetric).linalg.eigvalsh(symmetric)[..., -1][()]


def column_sizes(second_moments: Any) -> Any:
    """The root mean square of each column, or 1 for a column of zeros, so that it can be divided by."""
    xp = namespace(second_moments)
    squares = xp.diagonal(second_moments)
    return xp.sqrt(xp.where(squares > 0, squares, 1))


def pseudo_inverse(second_moments: Any) -> Any:
    """A generalised inverse that drops a direction for being collinear, and never for its units."""
    xp = namespace(second_moments)
    sizes = column_sizes(second_moments)
    units = xp.outer(sizes, sizes)
    return xp.linalg.pinv(second_moments / units, hermitian=True) / units


def whitener(second_moments: Any) -> Any:
    """A W with W' second_moments W = I. It has one column fewer for each collinear direction."""
    xp = namespace(second_moments)
    sizes = column_sizes(second_moments)
    eigenvalues, axes = xp.linalg.eigh(second_moments / xp.outer(sizes, sizes))
    kept = eigenvalues > COLLINEAR * eigenvalues[-1]
    if not holds(kept):
        eigenvalues = eigenvalues[kept]
        axes = axes[:, kept]
    return axes / xp.sqrt(eigenvalues)[None] / sizes[:, None]


def is_well_scaled(part: np.ndarray, second_moments: np.ndarray) -> bool:
    """Whether float64 resolves the smallest eigenvalue of `part` beside `second_moments`, in their units."""
    return holds(smallest_eigenvalue(part) > second_moments.trace() / LARGEST_CONDITION)


def is_singular(part: np.ndarray, second_moments: np.ndarray) -> bool:
    """Whether `part` holds nothing of `second_moments` in some direction, whatever the columns' units."""
    return not is_well_scaled(part, second_moments) and smallest_share(part, second_moments) == 0


def smallest_share(part: np.ndarray, second_moments: np.ndarray) -> float:
    """The least v' part v / v' second_moments v over all v. It is 0 if rounding could account for it.

    With E[x_hat x_hat'] as the part of E[x x'], it is the lowest R-squared of any combination of the x.
    """
    if not (np.isfinite(part).all() and np.isfinite(second_moments).all()):
        return 0.0
    sizes = column_sizes(second_moments)
    if len(_independent_columns(second_moments / np.outer(sizes, sizes))) < len(sizes):
        return 0.0
    weights, _ = residualize(second_moments)  # in this basis, uncentred columns do not cancel
    rebased = weights.T @ second_moments @ weights
    squares = np.diagonal(rebased)
    if not (squares > COLLINEAR * np.diagonal(second_moments)).all():
        return 0.0
    units = np.sqrt(np.outer(squares, squares))
    root = np.linalg.inv(np.linalg.cholesky(rebased / units + COLLINEAR * np.eye(len(units))))
    share = np.linalg.eigvalsh(root @ (weights.T @ part @ weights / units) @ root.T)[0]
    rounding = 16 * np.finfo(float).eps * (np.diagonal(second_moments) / squares).max()
    return float(share) if share > max(rounding, 10 * COLLINEAR) else 0.0

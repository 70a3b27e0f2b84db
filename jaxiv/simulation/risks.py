"""Scores that rank the problems of a wide sweep, so that its warnings need to look at only the worst."""

import jax
import jax.numpy as jnp

from jaxiv.core.linalg import largest_eigenvalue, smallest_eigenvalue
from jaxiv.core.types import ArrayLike, Setting


def risks(setting: Setting) -> jax.Array:
    """A vector with one score for each cause of a warning. Larger is worse, and NaN is worst.

    The causes are the conditioning of each stage, weak instruments, and nearly collinear columns.
    """
    moments = setting.moments
    tail_z, tail_x = moments.tails or (0.0, 0.0)
    size_z = jnp.maximum(largest_eigenvalue(moments.zz), tail_z / 2)
    size_x = jnp.maximum(largest_eigenvalue(moments.xx), tail_x / 2)
    fitted = moments.fitted
    return jnp.stack(
        [
            size_z / jnp.abs(smallest_eigenvalue(moments.zz)),
            size_x / jnp.abs(smallest_eigenvalue(fitted)),
            size_x / jnp.abs(smallest_eigenvalue(moments.h)),
            jnp.abs(jnp.linalg.solve(fitted, moments.xx).trace()),
            jnp.maximum(_variance_inflation(moments.zz), _variance_inflation(setting.xy_moments)),
        ]
    )


def _variance_inflation(second_moments: ArrayLike) -> jax.Array:
    return jnp.abs(jnp.diagonal(second_moments) * jnp.diagonal(jnp.linalg.inv(second_moments))).max()

"""What the estimators have in common whose answer does not depend on the basis of z and x.

They add up products of columns, which squares the columns' condition number. An intercept beside a calendar
year is then more than float32 can hold. So they take their rows in a basis where no column is nearly a
combination of the others. That changes nothing but the rounding.
"""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxiv.algorithms.base import Algorithm
from jaxiv.core import assumptions, checks
from jaxiv.core.linalg import residualize
from jaxiv.core.spec import field
from jaxiv.core.types import ArrayLike, Row, Setting

FIRST_EDITION = 3  # a saved run that began before it has no basis, and the published scaling of S2SLS


def _matrix(name: str, value: ArrayLike) -> ArrayLike:
    return checks.real(name, value, ndim=2)


class Equivariant(Algorithm):
    """An algorithm that sums z @ `z_basis` and (x, y) @ `xy_basis`, where these are not None.

    `resolve` fills both in from the problem's moments. Each is upper triangular, with ones on its diagonal.
    """

    z_basis: ArrayLike = field(None, _matrix, kw_only=True)
    xy_basis: ArrayLike = field(None, _matrix, kw_only=True)

    def resolve(self, setting: Setting) -> Self:
        resolved = super().resolve(setting)
        if setting.edition < FIRST_EDITION or not self._may_change_basis():
            return resolved
        zz, xyxy = self._second_moments(setting)
        if checks.traced((zz, xyxy)):
            if assumptions.are_collected():  # a sweep resolves the points that need a basis one by one
                assumptions.assume(_needs_no_basis(zz) & _needs_no_basis(xyxy))
            return resolved
        return resolved.replace(z_basis=_better_basis(zz), xy_basis=_better_basis(xyxy))

    @property
    def has_basis(self) -> bool:
        return self.z_basis is not None or self.xy_basis is not None

    def _may_change_basis(self) -> bool:
        return True

    def _second_moments(self, setting: Setting) -> tuple[ArrayLike, ArrayLike]:
        """Those of the columns that are summed: of z, and of (x, y)."""
        return setting.moments.zz, setting.xy_moments

    def _in_basis(self, rows: Row) -> Row:
        """One row, or a stack of them."""
        z = rows.z if self.z_basis is None else rows.z @ self.z_basis
        if self.xy_basis is None:
            return Row(z, rows.x, rows.y)
        return Row(z, rows.x @ self.xy_basis[:-1, :-1], rows.y + rows.x @ self.xy_basis[:-1, -1])

    def _direction_from_basis(self, direction: jax.Array) -> jax.Array:
        """A change of the coefficients, along the last axis, in terms of the regressors as they came."""
        return direction if self.xy_basis is None else direction @ self.xy_basis[:-1, :-1].T

    def _theta_from_basis(self, theta: jax.Array) -> jax.Array:
        if self.xy_basis is None:
            return theta
        return self._direction_from_basis(theta) - jnp.asarray(self.xy_basis)[:-1, -1]


# A column is replaced by its residual on the earlier ones if that has less than this share of its mean
# square. The others are left as they are, so that a dummy which has not come up yet stays exactly zero.
SMALL_SHARE = 0.1
# If no share is below this, the sums lose at most two of their digits, and a new basis is not worth its time.
HARMLESS_SHARE = 0.01


def _needs_no_basis(second_moments: ArrayLike) -> jax.Array:
    """Under a trace, whether `_better_basis` would surely give None."""
    shares = jnp.diagonal(jnp.linalg.cholesky(second_moments)) ** 2 / jnp.diagonal(second_moments)
    return (shares > HARMLESS_SHARE).all()


def _better_basis(second_moments: np.ndarray) -> np.ndarray | None:
    basis, shares = residualize(second_moments)
    if shares.min() >= HARMLESS_SHARE:
        return None
    return np.where(shares < SMALL_SHARE, basis, np.eye(len(basis)))

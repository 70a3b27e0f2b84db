"""The design on which SGMM was introduced (arXiv:2308.13564)."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxiv.core import checks, limits
from jaxiv.core.checks import NON_NEGATIVE, Range
from jaxiv.core.spec import number, size
from jaxiv.core.types import ArrayLike, Moments, Row, Source
from jaxiv.problems.base import Problem


class HeteroskedasticIV(Problem):
    """One endogenous regressor, and an error whose size depends on the last instrument.

        Z ~ N(0, S),   S_ij = instrument_correlation^|i - j|,   v, e ~ N(0, 1)
        X = (x_1, z_1, ..., z_{d_x - 1})
        x_1 = 0.1 (z_1 + ... + z_{d_x - 1}) + 0.5 (z_{d_x} + ... + z_{d_z}) + v
        Y = sum(X) + noise exp(heteroskedasticity z_{d_z}) (v + e)

    Efficient GMM beats 2SLS here; `theory.gmm_covariance` says by how much.

    Args:
        d_x, d_z: The numbers of regressors and of instruments.
        instrument_correlation, noise, heteroskedasticity: As above.
    """

    kind: ClassVar[str] = "heteroskedastic"
    d_x: int = size(5, high=limits.DIMENSION)
    d_z: int = size(20, high=limits.DIMENSION)
    instrument_correlation: float = number(0.5, Range(-0.999, 0.999))
    noise: float = number(5.0, NON_NEGATIVE)
    heteroskedasticity: float = number(1.0, Range(-10.0, 10.0))

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.identified(self.d_x, self.d_z)

    @property
    def theta_star(self) -> np.ndarray:
        return np.ones(self.d_x)

    @property
    def gamma_star(self) -> np.ndarray:
        gamma = np.eye(self.d_z, self.d_x, k=1)
        gamma[:, 0] = np.where(np.arange(self.d_z) < self.d_x - 1, 0.1, 0.5)
        return gamma

    def source(self, reads: tuple[str, ...] = Row._fields) -> Source:
        root = checks.namespace(self).linalg.cholesky(self._cov()).T
        return Source(Partial(HeteroskedasticIV._draw, self, root), self.d_z + 2)

    def _draw(self, root: jax.Array, normals: jax.Array) -> Row:
        z, v, e = normals[:-2] @ root, normals[-2], normals[-1]
        x = jnp.concatenate([(z @ self.gamma_star[:, 0] + v)[None], z[: self.d_x - 1]])
        return Row(z, x, x.sum() + self.noise * jnp.exp(self.heteroskedasticity * z[-1]) * (v + e))

    def moments(self) -> Moments:
        xp, zz, gamma, first = checks.namespace(self), self._cov(), self.gamma_star, np.eye(self.d_x)[0]
        k, h = self.heteroskedasticity, gamma.T @ zz @ gamma
        xu, uu = self.noise * xp.exp(k**2 / 2) * first, 2 * self.noise**2 * xp.exp(2 * k**2)
        shift = 2 * k * zz[-1]  # weighting by exp(2 k z_last) moves the mean of Z here
        return Moments(
            zz, zz @ gamma, h + np.outer(first, first), h, xu, 0 * xu, uu, uu * (zz + xp.outer(shift, shift))
        )

    def _cov(self) -> ArrayLike:
        index = np.arange(self.d_z)
        return self.instrument_correlation ** np.abs(index[:, None] - index).astype(float)

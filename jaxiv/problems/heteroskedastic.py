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
from jaxiv.problems.base import Problem, RowLaw, has_other_rows


class HeteroskedasticIV(Problem):
    """One endogenous regressor, and an error whose size depends on the last instrument.

        Z ~ N(0, S),   S_ij = instrument_correlation^|i - j|,   v, e ~ N(0, 1)
        X = (x_1, z_1, ..., z_{d_x - 1})
        x_1 = 0.1 (z_1 + ... + z_{d_x - 1}) + 0.5 (z_{d_x} + ... + z_{d_z}) + v
        Y = sum(X) + noise exp(heteroskedasticity z_{d_z}) (v + e)

    Efficient GMM beats 2SLS here; `theory.gmm_covariance` says by how much. This is the design on which
    Chen, Lee, Liao, Seo, Shin and Song introduced SGMM (arXiv:2308.13564).

    >>> from jaxiv import theory
    >>> problem = HeteroskedasticIV()
    >>> bool(theory.gmm_covariance(problem).trace() < theory.twosls_covariance(problem).trace())
    True

    Args:
        d_x, d_z: The numbers of regressors and of instruments.
        instrument_correlation: Between neighbouring instruments.
        noise: The scale of the outcome's error.
        heteroskedasticity: How strongly that scale depends on the last instrument; 0 for not at all.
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
        z = normals[:-2] @ root
        v, e = normals[-2], normals[-1]
        x = jnp.concatenate([(z @ self.gamma_star[:, 0] + v)[None], z[: self.d_x - 1]])
        return Row(z, x, x.sum() + self.noise * jnp.exp(self.heteroskedasticity * z[-1]) * (v + e))

    def moments(self) -> Moments:
        if has_other_rows(self):
            return Problem.moments(self)
        xp = checks.namespace(self)
        zz = self._cov()
        gamma = self.gamma_star
        endogenous = np.eye(self.d_x)[0]
        h = gamma.T @ zz @ gamma
        xx = h + np.outer(endogenous, endogenous)
        xu = self.noise * xp.exp(self.heteroskedasticity**2 / 2) * endogenous
        uu = 2 * self.noise**2 * xp.exp(2 * self.heteroskedasticity**2)
        # Weighting a Gaussian Z by exp(2 heteroskedasticity z_last) moves its mean, and keeps its covariance.
        weighted_mean = 2 * self.heteroskedasticity * zz[-1]
        zzuu = uu * (zz + xp.outer(weighted_mean, weighted_mean))
        return Moments(zz=zz, zx=zz @ gamma, xx=xx, h=h, xu=xu, hu=0 * xu, uu=uu, zzuu=zzuu)

    def _row_law(self) -> RowLaw:
        return RowLaw(light_tails=True)

    def _cov(self) -> ArrayLike:
        index = np.arange(self.d_z)
        return self.instrument_correlation ** np.abs(index[:, None] - index).astype(float)

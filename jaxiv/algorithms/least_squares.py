"""The least-squares baselines: online 2SLS, and exact 2SLS on all rows so far."""

from typing import ClassVar, NamedTuple

import chex
import jax
import jax.numpy as jnp

from jaxiv.algorithms.base import Algorithm, BlockStep, start
from jaxiv.core.checks import POSITIVE
from jaxiv.core.linalg import solve_psd
from jaxiv.core.spec import number, option
from jaxiv.core.types import ArrayLike, Estimate, Row

BATCH = 4096


class O2SLSState(NamedTuple):
    theta: jax.Array
    gamma: jax.Array
    u: jax.Array  # the inverse of ridge I + sum of x_hat x_hat'
    v: jax.Array  # the inverse of ridge I + sum of z z'


class O2SLS(Algorithm):
    """Online 2SLS of Della Vecchia and Basu: recursive least squares in both stages.

        theta <- theta - U x_hat (x_hat' theta - y),   x_hat = gamma' z
        gamma <- gamma - V z (x_hat - x)'

    Args:
        ridge: U and V start at I / ridge.
        gain: "updated" applies U and V after their rank-one update, as recursive least squares does.
            "printed" applies them before it, as the paper's appendix does, and is unstable.
        theta0, gamma0: The starts. Zero by default.
    """

    ridge: float = number(0.1, POSITIVE, tune=POSITIVE, calmer=+1)
    gain: str = option("updated", among=("updated", "printed"))
    theta0: ArrayLike = number(None, ndim=None)
    gamma0: ArrayLike = number(None, ndim=None)

    def init(self, d_x: int, d_z: int) -> O2SLSState:
        theta, gamma = start("theta0", self.theta0, d_x), start("gamma0", self.gamma0, d_z, d_x)
        return O2SLSState(theta, gamma, jnp.eye(d_x) / self.ridge, jnp.eye(d_z) / self.ridge)

    def step(self, state: O2SLSState, row: Row, t: jax.Array) -> O2SLSState:
        x_hat = self.instrument(state, row)
        chex.assert_equal_shape([x_hat, row.x])
        theta_gain, u = self._absorb(state.u, x_hat)
        gamma_gain, v = self._absorb(state.v, row.z)
        theta = state.theta - theta_gain * (x_hat @ state.theta - row.y)
        return O2SLSState(theta, state.gamma - jnp.outer(gamma_gain, x_hat - row.x), u, v)

    def instrument(self, state: O2SLSState, row: Row) -> jax.Array:
        return row.z @ state.gamma

    def _absorb(self, inverse: jax.Array, w: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The gain for `w`, and the inverse after adding w w' (Sherman-Morrison)."""
        before = w @ inverse
        shrink = 1 / (1 + before @ w)
        gain = before * shrink if self.gain == "updated" else before
        return gain, inverse - jnp.outer(before, before) * shrink  # in this order it stays symmetric


class TwoSLSState(NamedTuple):
    zz: jax.Array
    zx: jax.Array
    zy: jax.Array
    # Past a million rows, float32 would round single rows away. So there the three above hold only the
    # latest rows, and are moved here in batches.
    earlier: tuple[jax.Array, ...] = ()


class TwoSLS(Algorithm):
    """Exact 2SLS on all rows so far, with no ridge and no intercept.

    Steps only add to the moments; they are solved at checkpoints. While there are too few rows, the
    coefficients that they do not identify are zero.
    """

    kind: ClassVar[str] = "2sls"

    def init(self, d_x: int, d_z: int) -> TwoSLSState:
        zeros = jnp.zeros((d_z, d_z)), jnp.zeros((d_z, d_x)), jnp.zeros(d_z)
        return TwoSLSState(*zeros, zeros if zeros[0].dtype == jnp.float32 else ())

    def step(self, state: TwoSLSState, row: Row, t: ArrayLike) -> TwoSLSState:
        # Sums do not care about order, so a stack of rows is one step too. Real data come that way.
        d_z, d_x = state.zx.shape
        z, x, y = row.z.reshape(-1, d_z), row.x.reshape(-1, d_x), row.y.reshape(-1)
        sums, earlier = state[:3], state.earlier
        if earlier:
            move = t % BATCH == 0
            earlier = tuple(old + jnp.where(move, new, 0) for old, new in zip(earlier, sums, strict=True))
            sums = jax.tree.map(lambda new: jnp.where(move, 0, new), sums)
        return TwoSLSState(sums[0] + z.T @ z, sums[1] + z.T @ x, sums[2] + y @ z, earlier)

    def block_step(self, backend: str) -> BlockStep:
        return lambda state, rows, t: self.step(state, rows, jnp.where(t[0] % BATCH < len(t), 0, 1))

    def estimate(self, state: TwoSLSState) -> Estimate:
        zz, zx, zy = map(jnp.add, state[:3], state.earlier) if state.earlier else state[:3]
        gamma = solve_psd(zz, zx)
        return Estimate(solve_psd(gamma.T @ zx, zy @ gamma), gamma)

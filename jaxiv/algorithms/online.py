"""Online 2SLS: recursive least squares in both stages."""

from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp

from jaxiv.algorithms.base import Algorithm, start
from jaxiv.core.checks import POSITIVE
from jaxiv.core.spec import number, option
from jaxiv.core.types import ArrayLike, Row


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

"""Algorithm 2 (OTSG), and the CSO update that it stabilises."""

from typing import Any

import chex
import jax
import jax.numpy as jnp

from jaxiv.algorithms import defaults
from jaxiv.algorithms.base import Algorithm, start, step_size
from jaxiv.core.checks import POSITIVE
from jaxiv.core.spec import number
from jaxiv.core.types import ArrayLike, Row, Setting, State
from jaxiv.schedules import StepRule


class _TwoStage(Algorithm):
    alpha: Any = step_size("theta")
    beta: Any = step_size("gamma")
    theta0: ArrayLike = number(None, ndim=None)
    gamma0: ArrayLike = number(None, ndim=None)
    radius: float | None = number(None, POSITIVE)

    def init(self, d_x: int, d_z: int) -> State:
        theta, gamma = start("theta0", self.theta0, d_x), start("gamma0", self.gamma0, d_z, d_x)
        return State(theta, gamma, (self.alpha.init(theta), self.beta.init(gamma)))

    def step(self, state: State, row: Row, t: jax.Array) -> State:
        theta, gamma, (of_theta, of_gamma) = state
        x_hat = self.instrument(state, row)  # both updates read the old gamma
        chex.assert_equal_shape([x_hat, row.x])  # a lone regressor would broadcast
        residual = self.regressor(x_hat, row) @ theta - row.y
        theta, of_theta = self.alpha.descend(theta, residual * x_hat, of_theta, t)
        gamma, of_gamma = self.beta.descend(gamma, jnp.outer(row.z, x_hat - row.x), of_gamma, t)
        if self.radius is not None:
            gamma *= self.radius / jnp.sqrt(jnp.maximum((gamma**2).sum(0).sum(), self.radius**2))
        return State(theta, gamma, (of_theta, of_gamma))

    def instrument(self, state: State, row: Row) -> jax.Array:
        return row.z @ state.gamma

    def regressor(self, x_hat: jax.Array, row: Row) -> jax.Array:
        """What theta multiplies in the residual."""
        raise NotImplementedError


class OTSG(_TwoStage):
    """One-sample two-stage stochastic gradient (Algorithm 2).

        theta <- theta - alpha_t gamma' z (z' gamma theta - y)
        gamma <- gamma - beta_t z (z' gamma - x')

    Args:
        alpha, beta: Each a float, a schedule, an optax schedule or transformation, or None for a default.
        theta0, gamma0: The starts, of shapes (d_x,) and (d_z, d_x); one number fills either. Zero by default.
        radius: If given, gamma is projected onto the Frobenius ball of this radius after each step.
    """

    def regressor(self, x_hat: jax.Array, row: Row) -> jax.Array:
        return x_hat


class CSO(_TwoStage):
    """OTSG with the observed x in the residual. It can diverge until gamma nears gamma*. Same arguments.

    theta <- theta - alpha_t gamma' z (x' theta - y)
    """

    def regressor(self, x_hat: jax.Array, row: Row) -> jax.Array:
        return row.x

    def default_step(self, setting: Setting, stage: str) -> StepRule:
        return defaults.first_stage(setting) if stage == "gamma" else defaults.observed_residual(setting)

"""Algorithm 2 (OTSG), and the CSO update that it stabilises."""

import functools
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np

from jaxiv.algorithms import defaults, learned
from jaxiv.algorithms.base import Algorithm, BlockStep, as_function, as_parameters, start, step_size
from jaxiv.core import checks, paths
from jaxiv.core.checks import POSITIVE
from jaxiv.core.spec import field, number
from jaxiv.core.types import ArrayLike, Row, Setting, State, Tree
from jaxiv.schedules import StepRule, is_plain


def _array_or_tree(name: str, value: Any) -> Tree:
    """Lists of plain numbers, however deep, are one array."""
    nested = jax.tree.leaves(value, is_leaf=lambda part: not isinstance(part, list | tuple))
    plain = all(np.ndim(part) == 0 and paths.is_numeric(part) for part in nested)
    return checks.real(name, value, ndim=None) if plain else as_parameters(name, value)


def _in_turn(errors: jax.Array, overlaps: jax.Array, rates: jax.Array) -> jax.Array:
    """Each row's error when its turn comes, from those at the start: every step before it has moved it."""
    errors, overlaps = jax.lax.optimization_barrier((errors, overlaps))  # or each turn would compute them
    found: list[jax.Array] = []
    for k, error in enumerate(errors):
        found.append(error - sum(rates[j] * overlaps[k, j] * found[j] for j in range(k)))
    return jnp.stack(found)


class _TwoStage(Algorithm):
    alpha: Any = step_size("theta")
    beta: Any = step_size("gamma")
    theta0: ArrayLike = number(None, ndim=None)
    gamma0: Tree = field(None, _array_or_tree, within=checks.REAL)
    radius: float | None = number(None, POSITIVE)
    first_stage: learned.FirstStage | None = field(None, as_function, kw_only=True)

    def init(self, d_x: int, d_z: int) -> State:
        theta = start("theta0", self.theta0, d_x)
        if self.first_stage is None:
            gamma = start(
                "gamma0",
                checks.real("gamma0", 0 if self.gamma0 is None else self.gamma0, ndim=None),
                d_z,
                d_x,
            )
        else:
            gamma = learned.start(self.first_stage, self.gamma0, d_x, d_z)
        return State(theta, gamma, (self.alpha.init(theta), self.beta.init(gamma)))

    def step(self, state: State, row: Row, t: jax.Array) -> State:
        theta, gamma, (of_theta, of_gamma) = state
        x_hat = self.instrument(state, row)  # both updates read the old gamma
        chex.assert_equal_shape([x_hat, row.x])  # a lone regressor would broadcast
        residual = self.regressor(x_hat, row) @ theta - row.y
        theta, of_theta = self.alpha.descend(theta, residual * x_hat, of_theta, t)
        if self.first_stage_function() is None and is_plain(self.beta):  # scale the vector, not the matrix
            gamma = gamma - jnp.outer(row.z, self.beta(t) * (x_hat - row.x))
        else:
            gamma, of_gamma = self.beta.descend(gamma, self._slope(gamma, row.z, x_hat - row.x), of_gamma, t)
        if self.radius is not None:
            square = sum(jnp.atleast_1d(a**2).sum(0).sum() for a in jax.tree.leaves(gamma))
            shrink = self.radius / jnp.sqrt(jnp.maximum(square, self.radius**2))
            gamma = jax.tree.map(lambda a: a * shrink, gamma)
        return State(theta, gamma, (of_theta, of_gamma))

    def block_step(self, backend: str) -> BlockStep | None:
        plain = (
            is_plain(self.alpha) and is_plain(self.beta) and self.radius is None and self.first_stage is None
        )
        return self._over_block if plain and backend == "gpu" else None  # a CPU gains under a tenth

    def _over_block(self, state: State, rows: Row, t: jax.Array) -> State:
        """Gamma is read twice and written once, however many rows there are."""
        (theta, gamma, memory), (z, x, y, _) = state, rows
        alphas, betas = jax.vmap(self.alpha)(t), jax.vmap(self.beta)(t)
        misses = _in_turn(z @ gamma - x, z @ z.T, betas)
        x_hats = x + misses
        regressors = jax.vmap(self.regressor)(x_hats, rows)
        residuals = _in_turn(regressors @ theta - y, regressors @ x_hats.T, alphas)
        return State(theta - (alphas * residuals) @ x_hats, gamma - z.T @ (betas[:, None] * misses), memory)

    def instrument(self, state: State, row: Row) -> jax.Array:
        h = self.first_stage_function()
        return row.z @ state.gamma if h is None else h(state.gamma, row.z)

    def first_stage_function(self) -> learned.FirstStage | None:
        return None if self.first_stage is None else functools.partial(learned.predict, self.first_stage)

    def default_step(self, setting: Setting, stage: str) -> StepRule:
        if self.first_stage is not None:
            return learned.default_step(self, setting, stage)
        return super().default_step(setting, stage)

    def _slope(self, gamma: Tree, z: jax.Array, miss: jax.Array) -> Tree:
        """The gradient of |x_hat - x|^2 / 2 in gamma."""
        h = self.first_stage_function()
        return jnp.outer(z, miss) if h is None else jax.vjp(lambda gamma: h(gamma, z), gamma)[1](miss)[0]

    def regressor(self, x_hat: jax.Array, row: Row) -> jax.Array:
        """What theta multiplies in the residual."""
        raise NotImplementedError


class OTSG(_TwoStage):
    """One-sample two-stage stochastic gradient (Algorithm 2).

        theta <- theta - alpha_t gamma' z (z' gamma theta - y)
        gamma <- gamma - beta_t z (z' gamma - x')

    >>> from jaxiv import PowerLaw
    >>> OTSG(alpha=PowerLaw(1.0, 0.9, offset=50), beta=0.01).beta
    Constant(value=0.01)

    Args:
        alpha, beta: Each a float, a schedule, an optax schedule or transformation, or None for a default.
        theta0, gamma0: The starts, of shapes (d_x,) and (d_z, d_x); one number fills either. Zero by default.
        radius: If given, gamma is projected onto the Frobenius ball of this radius after each step.
        first_stage: A `FeatureBasis`, an `MLP` or any h(gamma, z), in place of gamma' z. A function needs
            gamma0, which may be a pytree. OTSG is then consistent only if h can fit E[X | Z], or is linear in
            gamma; CSO is whatever h is.
    """

    def regressor(self, x_hat: jax.Array, row: Row) -> jax.Array:
        return x_hat


class CSO(_TwoStage):
    """OTSG with the observed x in the residual. It can diverge until gamma nears gamma*.

        theta <- theta - alpha_t gamma' z (x' theta - y)

    Args:
        alpha, beta, theta0, gamma0, radius, first_stage: As in `OTSG`.
    """

    def regressor(self, x_hat: jax.Array, row: Row) -> jax.Array:
        return row.x

    def default_step(self, setting: Setting, stage: str) -> StepRule:
        linear = stage == "theta" and self.first_stage is None
        return defaults.observed_residual(setting) if linear else super().default_step(setting, stage)

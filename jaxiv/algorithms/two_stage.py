"""OTSG and CSO, which learn a first stage and theta together, from one sample of x for each z."""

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
    """Check a field that holds a pytree of arrays. Lists of plain numbers, however deep, are one array."""
    entries = jax.tree.leaves(value, is_leaf=lambda node: not isinstance(node, list | tuple))
    all_numbers = all(np.ndim(entry) == 0 and paths.is_numeric(entry) for entry in entries)
    return checks.real(name, value, ndim=None) if all_numbers else as_parameters(name, value)


def _sequential_residuals(at_start: jax.Array, overlaps: jax.Array, rates: jax.Array) -> jax.Array:
    """The residual that each row of a block has when its turn comes, from those `at_start` of the block.

    The step on row j has by then moved row k's by -rates[j] * overlaps[k, j] * (row j's residual).
    """
    at_start, overlaps = jax.lax.optimization_barrier((at_start, overlaps))  # or each turn would compute them
    residuals: list[jax.Array] = []
    for k, residual in enumerate(at_start):
        residuals.append(residual - sum(rates[j] * overlaps[k, j] * residuals[j] for j in range(k)))
    return jnp.stack(residuals)


def _project_onto_ball(gamma: Tree, radius: ArrayLike) -> Tree:
    norm_sq = sum(jnp.atleast_1d(leaf**2).sum(0).sum() for leaf in jax.tree.leaves(gamma))
    shrink = radius / jnp.sqrt(jnp.maximum(norm_sq, radius**2))
    return jax.tree.map(lambda leaf: leaf * shrink, gamma)


class _TwoStage(Algorithm):
    """Learns gamma to predict x from z, and moves theta along that prediction, x_hat."""

    alpha: Any = step_size("theta")
    beta: Any = step_size("gamma")
    theta0: ArrayLike = number(None, ndim=None)
    gamma0: Tree = field(None, _array_or_tree, within=checks.REAL)
    radius: float | None = number(None, POSITIVE)
    first_stage: learned.FirstStage | None = field(None, as_function, kw_only=True)

    def init(self, d_x: int, d_z: int) -> State:
        theta = start("theta0", self.theta0, d_x)
        if self.first_stage is None:
            gamma0 = checks.real("gamma0", 0 if self.gamma0 is None else self.gamma0, ndim=None)
            gamma = start("gamma0", gamma0, d_z, d_x)
        else:
            gamma = learned.start(self.first_stage, self.gamma0, d_x, d_z)
        return State(theta, gamma, (self.alpha.init(theta), self.beta.init(gamma)))

    def step(self, state: State, row: Row, t: jax.Array) -> State:
        theta, gamma, (theta_memory, gamma_memory) = state
        x_hat = self.instrument(state, row)  # both updates read the old gamma
        chex.assert_equal_shape([x_hat, row.x])  # a lone regressor would broadcast
        residual = self.regressor(x_hat, row) @ theta - row.y
        theta, theta_memory = self.alpha.descend(theta, residual * x_hat, theta_memory, t)
        if self.first_stage_function() is None and is_plain(self.beta):  # scale the vector, not the matrix
            gamma = gamma - jnp.outer(row.z, self.beta(t) * (x_hat - row.x))
        else:
            gradient = self._first_stage_gradient(gamma, row.z, x_hat - row.x)
            gamma, gamma_memory = self.beta.descend(gamma, gradient, gamma_memory, t)
        if self.radius is not None:
            gamma = _project_onto_ball(gamma, self.radius)
        return State(theta, gamma, (theta_memory, gamma_memory))

    def block_step(self, backend: str) -> BlockStep | None:
        if backend != "gpu":  # a CPU gains under a tenth
            return None
        plain_steps = is_plain(self.alpha) and is_plain(self.beta)
        return self._step_block if plain_steps and self.radius is None and self.first_stage is None else None

    def _step_block(self, state: State, rows: Row, t: jax.Array) -> State:
        """`step` over a stack of rows. Gamma is read twice and written once, however many rows there are."""
        theta, gamma, memory = state
        z, x, y, _ = rows
        alphas = jax.vmap(self.alpha)(t)
        betas = jax.vmap(self.beta)(t)
        x_residuals = _sequential_residuals(z @ gamma - x, z @ z.T, betas)
        x_hats = x + x_residuals
        regressors = jax.vmap(self.regressor)(x_hats, rows)
        y_residuals = _sequential_residuals(regressors @ theta - y, regressors @ x_hats.T, alphas)
        theta = theta - (alphas * y_residuals) @ x_hats
        gamma = gamma - z.T @ (betas[:, None] * x_residuals)
        return State(theta, gamma, memory)

    def instrument(self, state: State, row: Row) -> jax.Array:
        h = self.first_stage_function()
        return row.z @ state.gamma if h is None else h(state.gamma, row.z)

    def first_stage_function(self) -> learned.FirstStage | None:
        return None if self.first_stage is None else functools.partial(learned.predict, self.first_stage)

    def default_step(self, setting: Setting, stage: str) -> StepRule:
        if self.first_stage is not None:
            return learned.default_step(self, setting, stage)
        return super().default_step(setting, stage)

    def _first_stage_gradient(self, gamma: Tree, z: jax.Array, x_residual: jax.Array) -> Tree:
        """The gradient of |x_hat - x|^2 / 2 in gamma, given x_hat - x."""
        h = self.first_stage_function()
        if h is None:
            return jnp.outer(z, x_residual)
        _, pull_back = jax.vjp(lambda gamma: h(gamma, z), gamma)
        return pull_back(x_residual)[0]

    def regressor(self, x_hat: jax.Array, row: Row) -> jax.Array:
        """What theta multiplies in the residual."""
        raise NotImplementedError


class OTSG(_TwoStage):
    """One-sample two-stage stochastic gradient: a streaming form of two-stage least squares.

        theta <- theta - alpha_t gamma' z (z' gamma theta - y)
        gamma <- gamma - beta_t z (z' gamma - x')

    Gamma regresses x on z, while theta regresses y on the prediction gamma' z. No matrix is inverted. This is
    Algorithm 2 of Chen, Roy, Hu and Balasubramanian (2024), arXiv:2405.19463.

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
    """The update from conditional stochastic optimisation: `OTSG` with the observed x in the residual.

        theta <- theta - alpha_t gamma' z (x' theta - y)
        gamma <- gamma - beta_t z (z' gamma - x')

    It can diverge until gamma nears gamma*. Chen, Roy, Hu and Balasubramanian (2024), arXiv:2405.19463,
    compare it with OTSG.

    >>> import jaxiv
    >>> jaxiv.replay(CSO(0.25, 0.1, theta0=1.0, gamma0=1.0), z=[1.0], x=[2.0], y=[4.0]).theta
    array([1.5])

    Args:
        alpha, beta, theta0, gamma0, radius, first_stage: As in `OTSG`.
    """

    def regressor(self, x_hat: jax.Array, row: Row) -> jax.Array:
        return row.x

    def default_step(self, setting: Setting, stage: str) -> StepRule:
        linear = stage == "theta" and self.first_stage is None
        return defaults.cso_step(setting) if linear else super().default_step(setting, stage)

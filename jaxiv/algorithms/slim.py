"""SLIM in its first-order form (arXiv:2510.20996): GMM from one sample, by two batches of rows."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.tree_util import Partial

from jaxiv.algorithms import defaults
from jaxiv.algorithms.base import Algorithm, as_function, as_parameters, first_theta, step_size, where
from jaxiv.core import checks
from jaxiv.core.errors import InputError
from jaxiv.core.linalg import smallest_eigenvalue
from jaxiv.core.spec import field
from jaxiv.core.types import ArrayLike, Row, Setting, Tree
from jaxiv.models import FeatureBasis
from jaxiv.schedules import StepRule

# Of the instruments' mean square. Without it, whitening would give huge weights to features seldom met.
RIDGE = 0.05


class SLIMState(NamedTuple):
    """Theta, the two means that are being summed for its next update, and the step rule's memory."""

    theta: Tree
    jacobian: jax.Array  # M, of shape (instruments, coefficients), while its batch is summed
    moment: jax.Array  # m, of shape (instruments,), while its batch is summed
    memory: Tree


def _batches(name: str, value: Any) -> tuple[int, ...]:
    sizes = tuple(value) if np.iterable(value) else (value, value)
    if len(sizes) != 2:
        raise InputError(f"{name} must be two numbers of rows, got {value!r}")
    return tuple(checks.count(name, size, high=2**20) for size in sizes)


def _weight(name: str, value: Any) -> Any:
    if isinstance(value, str):
        return checks.choice(name, value, ["whiten"])
    return checks.real(name, value, ndim=2)


class SLIM(Algorithm):
    """Stochastic descent of the GMM objective, for a linear or a nonlinear g, with no second sample.

    One batch of rows gives M = mean z grad g(theta, x)', and the next m = mean z (g(theta, x) - y). They are
    independent, so this step is unbiased:

        theta <- theta - alpha_k M' W m

    `steps` counts rows, as for every algorithm. alpha counts updates k, one for each pair of batches. This is
    the first-order form of SLIM in arXiv:2510.20996.

    >>> import jaxiv
    >>> one_update = SLIM(batch=(1, 1), alpha=0.25)
    >>> jaxiv.replay(one_update, z=[1.0, 1.0], x=[2.0, 0.0], y=[0.0, 4.0]).theta  # 0.25 * 2 * 4
    array([2.])

    Args:
        model: A differentiable g(theta, x) with pytree parameters. None means x.theta.
        batch: The rows of the two batches.
        alpha, theta0: As in `TOSG`.
        weight: W; by default the identity. "whiten" is the inverse second moment of the instruments, which
            speeds up a nonlinear fit, because overlapping features are strongly correlated.
        instruments: A `FeatureBasis`, or a function of z, whose features are used in place of z. A model with
            more parameters than there are instruments gets `FeatureBasis()`.
    """

    model: Callable[[Tree, jax.Array], jax.Array] | None = field(None, as_function)
    batch: tuple[int, int] = field((8, 8), _batches, static=True)
    alpha: Any = step_size()
    theta0: Tree = field(None, as_parameters, within=checks.REAL)
    weight: ArrayLike = field(None, _weight, within=checks.REAL)
    instruments: Any = field(None, as_function)

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.weight, np.ndarray):
            rows, columns = self.weight.shape
            symmetric = rows == columns and np.allclose(self.weight, self.weight.T)
            if not symmetric or smallest_eigenvalue(self.weight) < -1e-12 * self.weight.trace():
                raise InputError("SLIM.weight must be symmetric and positive semi-definite")

    def resolve(self, setting: Setting) -> Self:
        if isinstance(self.weight, str):
            return self.replace(weight=self._whitening_weight(setting)).resolve(setting)
        return super().resolve(setting)

    def _whitening_weight(self, setting: Setting) -> ArrayLike:
        """The inverse second moment of the instruments, with a ridge."""
        _, (z, _) = defaults.on_draws(
            setting, Partial(SLIM._instruments_and_slope, self.replace(weight=None))
        )
        xp = checks.namespace(z)
        second_moments = z.T @ z / len(z)
        ridge = RIDGE * second_moments.trace() / len(second_moments)
        weight = xp.linalg.inv(second_moments + ridge * xp.eye(len(second_moments)))
        return (weight + weight.T) / 2

    def init(self, d_x: int, d_z: int) -> SLIMState:
        theta = first_theta(self.model, self.theta0, d_x)
        size = ravel_pytree(theta)[0].size
        moment = jnp.zeros_like(self._features(jnp.zeros(d_z), size))
        if self.weight is not None:
            checks.shaped("SLIM.weight", self.weight, 2 * moment.shape)
        return SLIMState(theta, jnp.zeros((len(moment), size)), moment, self.alpha.init(theta))

    def step(self, state: SLIMState, row: Row, t: jax.Array) -> SLIMState:
        jacobian_rows, moment_rows = self.batch
        updates, position = jnp.divmod(t - 1, jacobian_rows + moment_rows)
        fitted, slope = jax.value_and_grad(self.model or jnp.vdot)(state.theta, row.x)
        slope, unravel = ravel_pytree(slope)
        z = self._features(row.z, len(slope))

        in_first_batch = position < jacobian_rows
        jacobian = jnp.where(position == 0, 0, state.jacobian)
        moment = jnp.where(position == 0, 0, state.moment)
        jacobian += jnp.outer(jnp.where(in_first_batch, z, 0) / jacobian_rows, slope)
        moment += z * jnp.where(in_first_batch, 0, fitted - row.y) / moment_rows

        gradient = (moment if self.weight is None else self.weight @ moment) @ jacobian
        moved = self.alpha.descend(state.theta, unravel(gradient), state.memory, updates + 1)
        batches_end = position == jacobian_rows + moment_rows - 1
        theta, memory = where(batches_end, moved, (state.theta, state.memory))
        return SLIMState(theta, jacobian, moment, memory)

    def regression(self) -> Callable[[Tree, jax.Array], jax.Array] | None:
        return self.model

    def default_step(self, setting: Setting, stage: str) -> StepRule:
        linear = self.model is None
        if linear and self.instruments is None:
            return defaults.slim_step(setting, self.weight, self.batch)
        of_row = Partial(SLIM._instruments_and_slope, self)
        return defaults.slim_step_from_draws(setting, of_row, self.weight, self.batch, linear)

    def _instruments_and_slope(self, row: Row) -> tuple[jax.Array, jax.Array]:
        """A row's instruments, and the gradient of g there at the first theta."""
        theta = first_theta(self.model, self.theta0, len(row.x))
        slope, _ = ravel_pytree(jax.grad(self.model or jnp.vdot)(theta, row.x))
        return self._features(row.z, len(slope)), slope

    def _features(self, z: jax.Array, coefficients: int) -> jax.Array:
        """The instruments that are used: z itself, or features of it."""
        if self.instruments is None:
            return FeatureBasis().features(z) if coefficients > len(z) else z
        return getattr(self.instruments, "features", self.instruments)(z)

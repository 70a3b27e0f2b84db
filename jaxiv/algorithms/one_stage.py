"""TOSG, which uses two samples of x for each z, and plain SGD, the biased method that it corrects."""

from collections.abc import Callable
from typing import Any, ClassVar

import chex
import jax

from jaxiv.algorithms import defaults
from jaxiv.algorithms.base import Algorithm, as_function, as_parameters, first_theta, step_size
from jaxiv.core import checks
from jaxiv.core.spec import field
from jaxiv.core.types import Row, Setting, State, Tree
from jaxiv.schedules import StepRule


class _OneStage(Algorithm):
    """Moves theta by the residual at x, times the gradient of g at the subclass's `instrument`."""

    alpha: Any = step_size()
    theta0: Tree = field(None, as_parameters, within=checks.REAL)
    model: Callable[[Tree, jax.Array], jax.Array] | None = field(None, as_function)

    def init(self, d_x: int, d_z: int) -> State:
        theta = first_theta(self.model, self.theta0, d_x)
        return State(theta, memory=self.alpha.init(theta))

    def step(self, state: State, row: Row, t: jax.Array) -> State:
        theta = state.theta
        instrument = self.instrument(state, row)
        if self.model is None:
            chex.assert_equal_shape([theta, instrument])  # one of length 1 would broadcast
            gradient = (row.x @ theta - row.y) * instrument
        else:
            residual = self.model(theta, row.x) - row.y
            slopes = jax.grad(self.model)(theta, instrument)
            gradient = jax.tree.map(lambda slope: residual * slope, slopes)
        theta, memory = self.alpha.descend(theta, gradient, state.memory, t)
        return State(theta, memory=memory)

    def regression(self) -> Callable[[Tree, jax.Array], jax.Array] | None:
        return self.model


class TOSG(_OneStage):
    """Two-sample one-stage stochastic gradient: IV regression with no first stage.

        theta <- theta - alpha_t (g(theta, x) - y) grad g(theta, x')

    x and x' are independent draws given the same z, so the confounder in the residual does not bias the step.
    The state is theta alone. This is Algorithm 1 of Chen, Roy, Hu and Balasubramanian (2024),
    arXiv:2405.19463.

    >>> import jaxiv
    >>> jaxiv.replay(TOSG(alpha=0.25), z=[1.0], x=[2.0], y=[4.0], x2=[3.0]).theta  # 0.25 * 4 * 3
    array([3.])

    Args:
        alpha: A float, a schedule, an optax schedule or transformation, or None for a default.
        theta0: The start: zero by default, or the model's own.
        model: A differentiable g(theta, x) with pytree parameters. None means x.theta.
    """

    reads: ClassVar[tuple[str, ...]] = ("x", "y", "x2")

    def instrument(self, state: State, row: Row) -> jax.Array:
        return row.x2

    def default_step(self, setting: Setting, stage: str) -> StepRule:
        return defaults.tosg_step(setting) if self.model is None else defaults.nonlinear_step()


class SGD(_OneStage):
    """Ordinary regression by stochastic gradient. It uses no instrument, so confounding biases it.

        theta <- theta - alpha_t (g(theta, x) - y) grad g(theta, x)

    It is `TOSG` with x in place of the second sample. `theory.sgd_limit` gives where it converges.

    >>> import jaxiv
    >>> jaxiv.replay(SGD(alpha=0.25), z=[1.0], x=[2.0], y=[4.0]).theta  # 0.25 * 4 * 2
    array([2.])

    Args:
        alpha, theta0, model: As in `TOSG`.
    """

    reads: ClassVar[tuple[str, ...]] = ("x", "y")

    def instrument(self, state: State, row: Row) -> jax.Array:
        return row.x

    def default_step(self, setting: Setting, stage: str) -> StepRule:
        return defaults.sgd_step(setting) if self.model is None else defaults.nonlinear_step()

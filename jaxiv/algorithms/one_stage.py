"""Algorithm 1 (TOSG), and plain SGD, the biased control that it corrects."""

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
    alpha: Any = step_size()
    theta0: Tree = field(None, as_parameters, within=checks.REAL)
    model: Callable[[Tree, jax.Array], jax.Array] | None = field(None, as_function)

    def init(self, d_x: int, d_z: int) -> State:
        theta = first_theta(self.model, self.theta0, d_x)
        return State(theta, memory=self.alpha.init(theta))

    def step(self, state: State, row: Row, t: jax.Array) -> State:
        theta, w = state.theta, self.instrument(state, row)
        if self.model is None:
            chex.assert_equal_shape([theta, w])  # one of length 1 would broadcast
            gradient = (row.x @ theta - row.y) * w
        else:
            residual = self.model(theta, row.x) - row.y
            gradient = jax.tree.map(lambda slope: residual * slope, jax.grad(self.model)(theta, w))
        theta, memory = self.alpha.descend(theta, gradient, state.memory, t)
        return State(theta, memory=memory)

    def regression(self) -> Callable[[Tree, jax.Array], jax.Array] | None:
        return self.model


class TOSG(_OneStage):
    """Two-sample one-stage stochastic gradient (Algorithm 1).

        theta <- theta - alpha_t (g(theta, x) - y) grad g(theta, x')

    x and x' are independent draws given the same z. The state is theta alone.

    Args:
        alpha: A float, a schedule, an optax schedule or transformation, or None for a default.
        theta0: The start: zero by default, or the model's own.
        model: A differentiable g(theta, x) with pytree parameters. None means x.theta.
    """

    reads: ClassVar[tuple[str, ...]] = ("x", "y", "x2")

    def instrument(self, state: State, row: Row) -> jax.Array:
        return row.x2

    def default_step(self, setting: Setting, stage: str) -> StepRule:
        return defaults.two_sample(setting) if self.model is None else defaults.nonlinear(setting)


class SGD(_OneStage):
    """TOSG with x in place of x': ordinary regression, which confounding biases.

    Args:
        alpha, theta0, model: As in `TOSG`.
    """

    reads: ClassVar[tuple[str, ...]] = ("x", "y")

    def instrument(self, state: State, row: Row) -> jax.Array:
        return row.x

    def default_step(self, setting: Setting, stage: str) -> StepRule:
        return defaults.regression(setting) if self.model is None else defaults.nonlinear(setting)

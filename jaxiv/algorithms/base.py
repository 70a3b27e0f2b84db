"""The protocol that every algorithm follows."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp

from jaxiv.algorithms import defaults
from jaxiv.core import checks
from jaxiv.core.errors import InputError
from jaxiv.core.spec import Spec, field
from jaxiv.core.types import Estimate, Row, Setting, Tree
from jaxiv.optimizers import as_step
from jaxiv.schedules import StepRule


def step_size(stage: str = "theta") -> Any:
    """A field that takes any kind of step, and gets a default if left out. `stage` may be "gamma"."""
    return field(None, as_step, stage=checks.choice("stage", stage, ("theta", "gamma")))


def start(name: str, value: Any, *shape: int) -> jax.Array:
    """A starting value of this shape: zero if None, and filled if one number."""
    return jnp.zeros(shape) if value is None else jnp.asarray(checks.shaped(name, value, shape), float)


class Algorithm(Spec):
    """Pure `init` and `step` for one stream. The engine adds trials, grid points and devices."""

    reads: ClassVar[tuple[str, ...]] = ("z", "x", "y")
    """The fields of a `Row` that `step` uses. Add "x2" for a second sample."""

    def init(self, d_x: int, d_z: int) -> Tree:
        """The state before the first row: a pytree of arrays."""
        raise NotImplementedError

    def step(self, state: Any, row: Row, t: jax.Array) -> Tree:
        """The state after row number `t`, which counts from 1 and is given as a float."""
        raise NotImplementedError

    def estimate(self, state: Any) -> Estimate:
        """Called only at checkpoints. By default, the state's `theta` and `gamma`."""
        find = state.get if isinstance(state, dict) else lambda name: getattr(state, name, None)
        if find("theta") is None:
            raise InputError(
                f"the state of {type(self).__name__} has no theta; name it so, or define estimate(state)"
            )
        return Estimate(find("theta"), find("gamma"))

    def half_width(self, state: Any, t: jax.Array) -> jax.Array | None:
        """Half the width of a confidence interval for each coefficient, if the algorithm has one."""
        return None

    def instrument(self, state: Any, row: Row) -> jax.Array:
        """The w of the moment condition E[w (y - x.theta)] = 0 that is solved. The sandwich needs it."""
        raise NotImplementedError(f"{type(self).__name__} has no instrument(), which the sandwich needs")

    def regression(self) -> Callable[[Tree, jax.Array], jax.Array] | None:
        """g(theta, x), or None if it is x.theta."""
        return None

    def default_step(self, setting: Setting, stage: str) -> StepRule:
        """The step used where a `step_size` field is left out."""
        return defaults.first_stage(setting) if stage == "gamma" else defaults.second_stage(setting)

    def resolve(self, setting: Setting) -> Self:
        """A copy in which every step is explicit."""
        changes = {}
        for f in dataclasses.fields(self):
            rule, stage = getattr(self, f.name), f.metadata.get("stage", "theta")
            if rule is None and "stage" in f.metadata:
                changes[f.name] = self.default_step(setting, stage)
            elif isinstance(rule, StepRule) and (resolved := rule.resolve(setting, stage)) is not rule:
                changes[f.name] = resolved
        return self.replace(**changes) if changes else self

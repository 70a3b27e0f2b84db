"""Step sizes as functions of t. The first row is t = 1.

The theorems are those of Chen, Roy, Hu and Balasubramanian (2024), arXiv:2405.19463.
"""

from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxiv.core import checks
from jaxiv.core.checks import NON_NEGATIVE, POSITIVE, Range
from jaxiv.core.config import numpy_promotion
from jaxiv.core.errors import InputError
from jaxiv.core.linalg import largest_eigenvalue
from jaxiv.core.overrides import is_overridden
from jaxiv.core.spec import Spec, field, number
from jaxiv.core.types import ArrayLike, Setting, Tree


class StepRule(Spec):
    """Turns a gradient into a move: a schedule, or an optax transformation."""

    def init(self, params: Tree) -> Tree:
        """The memory that `descend` starts with."""
        return None

    def descend(self, params: Tree, gradient: Tree, memory: Tree, t: jax.Array) -> tuple[Tree, Tree]:
        """Take step number `t` against the gradient. It returns the new parameters and the new memory."""
        raise NotImplementedError

    def resolve(self, setting: Setting, stage: str) -> "StepRule":
        """This rule with whatever it leaves to the problem filled in. `stage` is "theta" or "gamma"."""
        return self


class Schedule(StepRule):
    """A plain step: `params - schedule(t) * gradient`."""

    def __call__(self, t: ArrayLike) -> ArrayLike:
        raise NotImplementedError

    def descend(self, params: Tree, gradient: Tree, memory: Tree, t: jax.Array) -> tuple[Tree, Tree]:
        rate = self(t)
        return jax.tree.map(lambda param, slope: param - rate * slope, params, gradient), memory


def is_plain(rule: StepRule) -> bool:
    """Whether the rule's move is just `rule(t)` times the gradient, with no memory."""
    return isinstance(rule, Schedule) and not is_overridden(rule, "descend")


class Constant(Schedule):
    """The same step, `value`, at every t. A float given as a step means this.

    >>> Constant(0.1)(1000)
    0.1
    """

    value: float = number(within=NON_NEGATIVE, tune=POSITIVE, calmer=-1)

    def __call__(self, t: ArrayLike) -> ArrayLike:
        return self.value + 0.0 * t


class PowerLaw(Schedule):
    """A step that decays as a power of t: `scale * (t + offset) ** -exponent`.

    >>> PowerLaw(scale=2.0, exponent=0.5, offset=3.0)(1)
    1.0

    Args:
        scale: The size of all steps.
        exponent: How fast they decay; below 1, so that the start is forgotten whatever the scale.
        offset: Holds the first steps down.
    """

    kind: ClassVar[str] = "power_law"
    scale: float = number(1.0, NON_NEGATIVE, tune=POSITIVE, calmer=-1)
    exponent: float = number(0.95, NON_NEGATIVE, tune=Range(0.0, 1.0), calmer=+1)
    offset: float = number(0.0, NON_NEGATIVE, tune=POSITIVE, calmer=+1)

    def __call__(self, t: ArrayLike) -> ArrayLike:
        return self.scale * (t + self.offset) ** -self.exponent


class FreeForm(Schedule):
    """A step that is piecewise linear in log t and log step, through `values` at `times`.

    The first and the last piece extend beyond the times. Tuning moves the values, and so finds any shape.

    >>> round(float(FreeForm(times=[1, 100], values=[1.0, 0.01])(10)), 6)
    0.1
    """

    kind: ClassVar[str] = "free_form"
    times: ArrayLike = number(within=POSITIVE, ndim=1)
    values: ArrayLike = number(within=POSITIVE, ndim=1, tune=POSITIVE, calmer=-1)

    def __post_init__(self) -> None:
        super().__post_init__()
        if len(self.times) < 2 or len(self.times) != len(self.values):
            raise InputError(
                f"FreeForm needs as many values as times, and at least 2; "
                f"got {len(self.values)} values and {len(self.times)} times"
            )
        if not checks.holds(self.times[1:] > self.times[:-1]):
            raise InputError("FreeForm.times must increase")

    @classmethod
    def like(cls, schedule: Schedule, steps: int, knots: int = 8) -> Self:
        """The free form that follows `schedule` at log-spaced knots from 1 to `steps`."""
        times = np.geomspace(1, max(checks.count("steps", steps), 2), checks.count("knots", knots, 2))
        return cls(times, np.array([schedule(t) for t in times]))

    def __call__(self, t: ArrayLike) -> ArrayLike:
        xp = checks.namespace((self, t))
        log_times = xp.log(self.times)
        log_values = xp.log(self.values)
        piece = np.arange(len(log_times) - 1)
        with numpy_promotion():  # t may have any shape
            share_passed = xp.clip(  # of each piece; the end pieces have no outer limit
                (xp.log(t)[..., None] - log_times[:-1]) / xp.diff(log_times),
                np.where(piece == 0, -np.inf, 0),
                np.where(piece == piece[-1], np.inf, 1),
            )
            return xp.exp(log_values[0] + (share_passed * xp.diff(log_values)).sum(-1))


class Theorem1(Schedule):
    """The constant step log(T) / (mu T), with which TOSG's error after T steps is of order log(T) / T.

    It is that of Theorem 1 in Chen, Roy, Hu and Balasubramanian (2024), arXiv:2405.19463.

    >>> round(float(Theorem1(horizon=1000, mu=1.0)(1)), 4)
    0.0069

    Args:
        horizon: T; by default the run's steps.
        mu: The smallest eigenvalue of E[E[X|Z] E[X|Z]']; by default the problem's.
    """

    horizon: float | None = number(None, Range(2.0))
    mu: float | None = number(None, POSITIVE, tune=POSITIVE, calmer=+1)

    def resolve(self, setting: Setting, stage: str) -> Self:
        horizon = setting.steps if self.horizon is None else self.horizon
        return self.replace(horizon=horizon, mu=setting.moments.mu if self.mu is None else self.mu)

    def __call__(self, t: ArrayLike) -> ArrayLike:
        if self.horizon is None or self.mu is None:
            raise InputError("Theorem1 needs horizon and mu to be called outside a run")
        return checks.namespace(self).log(self.horizon) / (self.mu * self.horizon) + 0.0 * t


class Theorem2(StepRule):
    """The steps `C * t ** (iota / 2 - 1)` for which OTSG's rate is proved, with each stage's own C.

    They are those of Theorem 2 in Chen, Roy, Hu and Balasubramanian (2024), arXiv:2405.19463. Its constants
    are so small that the error barely moves; see docs/paper.md.

    >>> import jaxiv
    >>> jaxiv.with_defaults(jaxiv.LinearIV(), jaxiv.OTSG(Theorem2(), Theorem2()), steps=1000).beta
    PowerLaw(scale=0.0078125, exponent=0.95, offset=0.0)

    Args:
        iota: The error falls as t^(iota - 1).
        c_gamma, kappa: `c_gamma * d_z ** kappa` is the diameter of the set that holds gamma.
        vartheta: The exponent of d_z in the fourth-moment assumption, which is 4 for Gaussian instruments.
    """

    iota: float = number(0.1, Range(0.0, 1.0, open_low=True))
    c_gamma: float = number(1.0, POSITIVE)
    kappa: float = number(0.0, NON_NEGATIVE)
    vartheta: float = number(4.0, NON_NEGATIVE)

    def resolve(self, setting: Setting, stage: str) -> PowerLaw:
        moments = setting.moments
        xp = checks.namespace((self, moments))
        d_z = len(moments.zz)
        if stage == "gamma":
            scale = moments.mu**2 * d_z ** (-1 - 2 * self.kappa) / 128
        else:
            lambda_z = largest_eigenvalue(moments.zz)
            scale = 0.5 * xp.minimum(
                d_z ** (-4 * self.kappa - self.vartheta / 2) / (lambda_z * self.c_gamma**2),
                (xp.linalg.norm(moments.first_stage, 2) * lambda_z) ** -2,
            )
        return PowerLaw(scale, 1 - self.iota / 2)


class OptaxSchedule(Schedule):
    """Any function of optax's count, which starts at 0. A function given as a step means this."""

    kind: ClassVar[str] = "optax_schedule"
    function: Callable[[Any], Any] = field(static=True)

    def __call__(self, t: ArrayLike) -> ArrayLike:
        with numpy_promotion():  # optax's schedules mix the count with floats
            return jnp.asarray(self.function(jnp.asarray(t - 1).astype(int)), float)

"""Polyak-Ruppert averaging, with online confidence intervals."""

import functools
import math
from collections.abc import Callable
from statistics import NormalDist
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from jaxiv.algorithms.base import Algorithm
from jaxiv.algorithms.least_squares import O2SLS, TwoSLS
from jaxiv.core import checks
from jaxiv.core.checks import NON_NEGATIVE
from jaxiv.core.errors import InputError
from jaxiv.core.linalg import solve_psd
from jaxiv.core.spec import field, option
from jaxiv.core.types import Estimate, Row, Setting, Tree

INTERVALS = ("random_scaling", "sandwich")


class AveragedState(NamedTuple):
    inner: Tree
    mean: jax.Array
    lost: jax.Array  # what rounding dropped from the mean; without it float32 stalls near 1e6 steps
    spread: tuple[jax.Array, jax.Array]  # the accumulators of the interval


def _averageable(name: str, value: Any) -> Algorithm:
    if not isinstance(value, Algorithm):
        raise InputError(f"{name} must be an algorithm, got {value!r}")
    if isinstance(value, O2SLS | TwoSLS | Averaged):
        raise InputError(
            f"{type(value).__name__} is already an average over the rows, so intervals around an average "
            "of it would be wrong; average a gradient method such as OTSG or TOSG"
        )
    return value


def _whole(name: str, value: Any) -> Any:
    return value if checks.traced(value) else float(checks.count(name, value, 0))


class Averaged(Algorithm):
    """The running mean of another algorithm's theta, with an interval for each coefficient.

    Steps that `algorithm` leaves out get defaults suited to averaging.

    Args:
        algorithm: A gradient method.
        burn_in: The mean leaves out this many first iterates. Until then there is no interval.
        intervals: "random_scaling" (O(d_x) a step) or "sandwich", the plug-in variance (O(d_x^2)).
        level: The intervals' nominal coverage.
    """

    algorithm: Algorithm = field(convert=_averageable)
    burn_in: float = field(0.0, _whole, within=NON_NEGATIVE, whole=True)
    intervals: str = option("random_scaling", among=INTERVALS)
    level: float = field(0.95, checks.confidence, static=True)

    @property
    def reads(self) -> tuple[str, ...]:  # type: ignore[override]
        return self.algorithm.reads

    def resolve(self, setting: Setting) -> Self:
        if not checks.traced(self.burn_in) and self.burn_in >= setting.steps:
            raise InputError(
                f"burn_in = {self.burn_in:.0f} leaves nothing of {setting.steps} steps to average"
            )
        inner = Setting(lambda: setting.moments, setting.steps, averaged=True, edition=setting.edition)
        return self.replace(algorithm=self.algorithm.resolve(inner))

    def regression(self) -> Callable[[Tree, jax.Array], jax.Array] | None:
        return self.algorithm.regression()

    def init(self, d_x: int, d_z: int) -> AveragedState:
        if self.intervals == "sandwich" and self.regression() is not None:
            raise InputError('the sandwich needs a linear model; use intervals="random_scaling"')
        inner = self.algorithm.init(d_x, d_z)
        theta = self._iterate(inner)
        zero = jnp.zeros(theta.shape * (2 if self.intervals == "sandwich" else 1))
        return AveragedState(inner, theta, jnp.zeros_like(theta), (zero, zero))

    def step(self, state: AveragedState, row: Row, t: jax.Array) -> AveragedState:
        inner = self.algorithm.step(state.inner, row, t)
        n = jnp.maximum(t - self.burn_in, 1)  # at 1, every accumulator starts afresh
        move = (self._iterate(inner) - state.mean) / n
        mean = state.mean + (move + state.lost)
        lost = (move + state.lost) - (mean - state.mean)
        if self.intervals == "sandwich":
            # The structural residual; the one in OTSG's update would make the interval too wide.
            w, residual = self.algorithm.instrument(state.inner, row), row.y - row.x @ state.mean
            bread, meat = state.spread
            score = w * residual
            spread = bread + (jnp.outer(w, row.x) - bread) / n, meat + (jnp.outer(score, score) - meat) / n
        else:
            # Welford's update of the past means, weighted by s^2, around the present mean.
            weight = 6 * n / ((n + 1) * (2 * n + 1))
            gap, variance = state.spread[0] - move, state.spread[1]
            spread = gap - weight * gap, variance + weight * ((1 - weight) * gap**2 - variance)
        return AveragedState(inner, mean, lost, spread)

    def estimate(self, state: AveragedState) -> Estimate:
        theta, gamma = self.algorithm.estimate(state.inner)
        return Estimate(ravel_pytree(theta)[1](state.mean), gamma)

    def half_width(self, state: AveragedState, t: jax.Array) -> jax.Array:
        n = jnp.maximum(t - self.burn_in, 1)
        if self.intervals == "sandwich":
            bread, meat = state.spread
            inverse = solve_psd((bread + bread.T) / 2, jnp.eye(len(bread)))
            variance = jnp.maximum(((inverse @ meat) * inverse).sum(1), 0) / n
            critical = NormalDist().inv_cdf((1 + self.level) / 2)
        else:
            gap, around = state.spread
            variance = (around + gap**2) * (1 + 1 / n) * (2 + 1 / n) / 6
            critical = random_scaling_critical_value(self.level)
        # No width yet is no interval: the root would also have no derivative there.
        exists = (n > 1) & (variance > 0)
        return jnp.where(exists, critical * jnp.sqrt(jnp.where(exists, variance, 1)), 0)

    def _iterate(self, inner: Tree) -> jax.Array:
        return ravel_pytree(self.algorithm.estimate(inner).theta)[0]


@functools.cache
def random_scaling_critical_value(level: float = 0.95) -> float:
    """The c with P(|t| > c) = 1 - level, for the random-scaling t statistic.

    >>> round(random_scaling_critical_value(0.95), 3)
    6.747
    """
    from scipy import integrate, optimize

    def density(phi: float, c: float) -> float:
        u = c / math.sin(phi)
        return math.sqrt(2 * u * math.exp(-u) / -math.expm1(-2 * u))  # sqrt(u / sinh u)

    def excess(c: float) -> float:
        return 2 / math.pi * integrate.quad(density, 0, math.pi / 2, (c,))[0] - (1 - level)

    return float(optimize.brentq(excess, 1e-3, 50))

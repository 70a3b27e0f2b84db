"""Stochastic 2SLS and stochastic GMM, of Chen, Lee, Liao, Seo, Shin and Song (arXiv:2308.13564)."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp

from jaxiv.algorithms import means
from jaxiv.algorithms.base import Algorithm, step_size, where, whole_number
from jaxiv.core import checks
from jaxiv.core.errors import InputError
from jaxiv.core.linalg import solve_psd
from jaxiv.core.spec import field, option
from jaxiv.core.types import ArrayLike, Estimate, Row, Setting, Tree
from jaxiv.schedules import PowerLaw, StepRule

PILOT = 1000


class Pilot(NamedTuple):
    """What the first rows are for, besides P and W."""

    zy: jax.Array  # the mean of z y
    size: jax.Array  # the log of the median of |gain| |x|, tracked online
    load: jax.Array  # the mean of x' (P'WP)^-1 x


class S2SLSState(NamedTuple):
    mean: jax.Array
    lost: jax.Array
    spread: means.Spread
    theta: jax.Array
    p: jax.Array
    w: jax.Array  # in the first half of the pilot, its inverse
    pilot: Pilot
    memory: Tree


class S2SLS(Algorithm):
    """Stochastic 2SLS: preconditioned steps, whose running mean is as efficient as 2SLS with no tuning.

    The pilot's rows give theta = 2SLS, P = mean z x' and W = (mean z z')^-1. Then, for row i after them,

        theta <- theta - c alpha_i (P'WP)^-1 P'W z (x.theta - y)
        P <- P + (z x' - P) / N,   W^-1 <- W^-1 + (z z' - W^-1) / N,   N = pilot + i

    c is d_x over the pilot's median of |(P'WP)^-1 P'W z| |x|. c alpha_i is held below the step at which the
    first rows would throw theta off. The estimate is zero until the pilot ends.

    Args:
        alpha: By default i^-0.501.
        pilot: Rows, which come out of `steps`. By default 1,000, or a quarter of a shorter run.
        level: The nominal coverage of the random-scaling intervals.
    """

    alpha: Any = step_size()
    pilot: Any = whole_number(None, low=4)
    level: float = field(0.95, checks.confidence, static=True)

    def default_step(self, setting: Setting, stage: str) -> StepRule:
        return PowerLaw(1.0, 0.501)

    def resolve(self, setting: Setting) -> Self:
        if checks.traced(self.pilot):
            return super().resolve(setting)
        d_z = len(setting.moments.zz)
        pilot = max(min(PILOT, setting.steps // 4), 4 * d_z + 8) if self.pilot is None else self.pilot
        if not 2 * d_z < pilot <= setting.steps - 1:
            raise InputError(
                f"the pilot of {type(self).__name__} is {pilot:,.0f} rows; it must be above twice the {d_z} "
                f"instruments, and below the {setting.steps:,} steps"
            )
        return super().resolve(setting).replace(pilot=pilot)

    def rows_without_estimate(self) -> ArrayLike:
        return self.pilot - 1

    def init(self, d_x: int, d_z: int) -> Tree:
        zero, pilot = jnp.zeros(d_x), Pilot(jnp.zeros(d_z), jnp.zeros(()), jnp.zeros(()))
        p, w = jnp.zeros((d_z, d_x)), jnp.zeros((d_z, d_z))
        return S2SLSState(zero, zero, (zero, zero), zero, p, w, pilot, self.alpha.init(zero))

    def step(self, state: Any, row: Row, t: jax.Array) -> Tree:
        return self._step(state, row, t, row.z)

    def estimate(self, state: Any) -> Estimate:
        return Estimate(state.mean)

    def half_width(self, state: Any, t: jax.Array) -> jax.Array:
        return means.random_scaling_width(state.spread, jnp.maximum(t - self.pilot, 1), self.level)

    def _step(self, state: S2SLSState, row: Row, t: jax.Array, v: jax.Array) -> S2SLSState:
        """W is the inverse of the mean of v v'."""
        (z, x, y, _), i, half = row, jnp.maximum(t - self.pilot, 1), jnp.floor(self.pilot / 2)
        wp = state.w @ state.p
        gain, reach = solve_psd(state.p.T @ wp, jnp.stack([z @ wp, x], 1), unroll=True).T
        c = len(x) * jnp.exp(-state.pilot.size)
        if callable(self.alpha):
            c = jnp.minimum(c, 1 / jnp.maximum(3 * state.pilot.load * self.alpha(i), 1e-12))
        moved = self.alpha.descend(state.theta, c * (x @ state.theta - y) * gain, state.memory, i)
        theta, memory = where(t > self.pilot, moved, (state.theta, state.memory))

        # Both a running mean and the Sherman-Morrison update of its inverse have the form a W + b u u'.
        summing, wv, before = t <= half, state.w @ v, jnp.maximum(t - 1, 1)
        u, a = jnp.where(summing, v, wv), jnp.where(summing, 1 - 1 / t, t / before)
        w = a * state.w + jnp.where(summing, 1 / t, -a / (before + v @ wv)) * jnp.outer(u, u)
        p = state.p + (jnp.outer(z, x) - state.p) / t
        pilot = where(t <= self.pilot, _piloted(state.pilot, row, gain, reach, t, t - half), state.pilot)
        w = jax.lax.cond(t == half, _inverse, lambda w: w, w)
        theta = jax.lax.cond(t == self.pilot, lambda: _two_sls(p, w, pilot.zy), lambda: theta)

        mean, lost, move = means.add_to_mean(state.mean, state.lost, theta, i)
        return S2SLSState(mean, lost, means.add_to_spread(state.spread, move, i), theta, p, w, pilot, memory)


class SGMMState(NamedTuple):
    inner: S2SLSState
    anchor: jax.Array  # the mean when the warm-up ended
    variance: jax.Array  # the mean squared residual until then


class SGMM(S2SLS):
    """Stochastic GMM: S2SLS that learns the efficient weight, and so beats 2SLS under heteroskedasticity.

    After `warm_up` rows of S2SLS, W is updated with v = z (x.anchor - y) / s in place of z. The anchor is the
    mean at that moment. s is the residual's size until then; dividing by it leaves the limit as it is, and
    keeps the first rows' share of W free of the units of y.

    Args:
        alpha, pilot, level: As in `S2SLS`.
        warm_up: Rows after the pilot. By default 10 sqrt(steps); give it if you will extend the run.
        intervals: "random_scaling", or "plug_in", which is narrower: s^2 (P'WP)^-1 / n.
    """

    warm_up: Any = whole_number(None, low=1)
    intervals: str = option("random_scaling", among=("random_scaling", "plug_in"))

    def resolve(self, setting: Setting) -> Self:
        resolved = super().resolve(setting)
        return resolved.replace(warm_up=round(10 * setting.steps**0.5)) if self.warm_up is None else resolved

    def init(self, d_x: int, d_z: int) -> SGMMState:
        return SGMMState(super().init(d_x, d_z), jnp.zeros(d_x), jnp.zeros(()))

    def step(self, state: SGMMState, row: Row, t: jax.Array) -> SGMMState:
        warming, residual = t <= self.pilot + self.warm_up, row.x @ state.anchor - row.y
        exact = warming | (state.variance <= 0)
        v = row.z * jnp.where(exact, 1, residual * jax.lax.rsqrt(jnp.where(exact, 1, state.variance)))
        inner = self._step(state.inner, row, t, v)
        variance = state.variance + (residual**2 - state.variance) / jnp.maximum(t - self.pilot, 1)
        return SGMMState(inner, *where(warming, (inner.mean, variance), state[1:]))

    def estimate(self, state: SGMMState) -> Estimate:
        return super().estimate(state.inner)

    def half_width(self, state: SGMMState, t: jax.Array) -> jax.Array:
        if self.intervals == "random_scaling":
            return super().half_width(state.inner, t)
        p, w = state.inner.p, state.inner.w
        variance = state.variance * jnp.diagonal(solve_psd(p.T @ w @ p, jnp.eye(p.shape[1])))
        return means.normal_width(variance, jnp.maximum(t - self.pilot, 1), self.level)


def _piloted(old: Pilot, row: Row, gain: jax.Array, reach: jax.Array, t: jax.Array, k: jax.Array) -> Pilot:
    """After row k of the pilot's second half, where the gain exists. No row is kept for an exact median."""
    square = (gain @ gain) * (row.x @ row.x)
    seen, k = (k > 0) & (square > 0), jnp.maximum(k, 1)
    gap = jnp.log(jnp.where(seen, square, 1)) / 2 - old.size
    move = jnp.where(old.size == 0, gap, jnp.clip(3 * gap, -1.5, 1.5) / k)
    load = old.load + (row.x @ reach - old.load) / k
    return Pilot(old.zy + (row.z * row.y - old.zy) / t, old.size + jnp.where(seen, move, 0), load)


def _inverse(zz: jax.Array) -> jax.Array:
    """With a ridge near the rounding, so that an instrument which has not varied yet can still come in."""
    own = jnp.diagonal(zz)
    ridge = 100 * jnp.finfo(zz.dtype).eps * jnp.where(own > 0, own, own.mean()) * len(zz) ** 0.5
    inverse = solve_psd(zz + jnp.diag(ridge), jnp.eye(len(zz)))
    return (inverse + inverse.T) / 2


def _two_sls(p: jax.Array, w: jax.Array, zy: jax.Array) -> jax.Array:
    return solve_psd(p.T @ (w @ p), zy @ (w @ p))

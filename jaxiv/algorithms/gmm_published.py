"""S2SLS and SGMM with `scaling="published"`: the step rule of arXiv:2308.13564.

With P = mean z x' and W = (mean z z')^-1, a row has the gain (P'WP)^-1 P'W z, and moves theta by
-c alpha gain (x.theta - y). The constant c is d_x over the pilot's median of |gain| |x|. Those are Euclidean
lengths, so c depends on the units and the origin of the columns.

Two details are ours. No rows are kept, so the median is tracked online. And c alpha is capped by the `load`,
which is about the inverse of the largest step that is stable.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxiv.algorithms import means
from jaxiv.algorithms.base import where
from jaxiv.core.linalg import invert_psd, solve_psd
from jaxiv.core.types import ArrayLike, Row, Tree
from jaxiv.schedules import PowerLaw, StepRule

DEFAULT_STEP = PowerLaw(1.0, 0.501)


class Pilot(NamedTuple):
    """What the first rows are for, besides P and W."""

    zy: jax.Array  # the mean of z y
    size: jax.Array  # the log of the median of |gain| |x|, tracked online
    load: jax.Array  # the mean of x' (P'WP)^-1 x


class S2SLSState(NamedTuple):
    mean: jax.Array
    lost: jax.Array  # what rounding dropped from the mean
    spread: means.Spread
    theta: jax.Array
    p: jax.Array
    w: jax.Array  # in the first half of the pilot, its inverse
    pilot: Pilot
    memory: Tree  # of an optax optimizer


class SGMMState(NamedTuple):
    inner: S2SLSState
    anchor: jax.Array  # the mean when the warm-up ended
    variance: jax.Array  # the mean squared residual until then


class PublishedRule(NamedTuple):
    """The recursion of S2SLS; or of SGMM, if it has a `warm_up`."""

    alpha: StepRule
    pilot: ArrayLike
    warm_up: ArrayLike = None

    def init(self, d_x: int, d_z: int) -> S2SLSState | SGMMState:
        zero = jnp.zeros(d_x)
        pilot = Pilot(jnp.zeros(d_z), jnp.zeros(()), jnp.zeros(()))
        p, w = jnp.zeros((d_z, d_x)), jnp.zeros((d_z, d_z))
        state = S2SLSState(zero, zero, (zero, zero), zero, p, w, pilot, self.alpha.init(zero))
        return state if self.warm_up is None else SGMMState(state, zero, jnp.zeros(()))

    def step(self, state: S2SLSState | SGMMState, row: Row, t: jax.Array) -> S2SLSState | SGMMState:
        if isinstance(state, S2SLSState):
            return self._step(state, row, t, row.z)
        warming_up = t <= self.pilot + self.warm_up
        residual = row.x @ state.anchor - row.y
        inner = self._step(state.inner, row, t, row.z * row_weight(residual, state.variance, warming_up))
        variance = state.variance + (residual**2 - state.variance) / self._iterates(t)
        return SGMMState(inner, *where(warming_up, (inner.mean, variance), (state.anchor, state.variance)))

    def mean(self, state: S2SLSState | SGMMState) -> jax.Array:
        return _inner(state).mean

    def random_scaling_width(self, state: S2SLSState | SGMMState, t: jax.Array, level: float) -> jax.Array:
        return means.random_scaling_width(_inner(state).spread, self._iterates(t), level)

    def plug_in_width(self, state: SGMMState, t: jax.Array, level: float) -> jax.Array:
        p, w = state.inner.p, state.inner.w
        variance = state.variance * jnp.diagonal(invert_psd(p.T @ w @ p))
        return means.normal_width(variance, self._iterates(t), level)

    def _iterates(self, t: jax.Array) -> jax.Array:
        """How many the mean has. Within the pilot it is 1, at which every accumulator starts afresh."""
        return jnp.maximum(t - self.pilot, 1)

    def _step(self, state: S2SLSState, row: Row, t: jax.Array, weighted_z: jax.Array) -> S2SLSState:
        """W is the inverse of the second moment of `weighted_z`."""
        iterates, half_pilot = self._iterates(t), jnp.floor(self.pilot / 2)
        wp = state.w @ state.p
        # The product of a row's `reach` with its x is its term in the load.
        gain, reach = solve_psd(state.p.T @ wp, jnp.stack([row.z @ wp, row.x], 1), unroll=True).T
        gradient = self._scale(state, iterates) * (row.x @ state.theta - row.y) * gain
        moved = self.alpha.descend(state.theta, gradient, state.memory, iterates)
        theta, memory = where(t > self.pilot, moved, (state.theta, state.memory))

        p = state.p + (jnp.outer(row.z, row.x) - state.p) / t
        w = _updated_weight(state.w, weighted_z, t, inverted=t > half_pilot)
        w = jax.lax.cond(t == half_pilot, _ridge_inverse, lambda w: w, w)
        pilot = _updated_pilot(state.pilot, row, gain, reach, t, t - half_pilot)
        pilot = where(t <= self.pilot, pilot, state.pilot)
        theta = jax.lax.cond(t == self.pilot, lambda: _two_sls(p, w, pilot.zy), lambda: theta)

        mean, lost, move = means.add_to_mean(state.mean, state.lost, theta, iterates)
        spread = means.add_to_spread(state.spread, move, iterates)
        return S2SLSState(mean, lost, spread, theta, p, w, pilot, memory)

    def _scale(self, state: S2SLSState, iterates: jax.Array) -> jax.Array:
        """The constant c, held so that c alpha stays below 1 / (3 load). The 3 is a margin for rare rows."""
        scale = len(state.theta) * jnp.exp(-state.pilot.size)
        if not callable(self.alpha):  # an optimizer has no step size to hold
            return scale
        return jnp.minimum(scale, 1 / jnp.maximum(3 * state.pilot.load * self.alpha(iterates), 1e-12))


def row_weight(residual: jax.Array, variance: jax.Array, warming_up: jax.Array) -> jax.Array:
    """What SGMM multiplies z by in its weight matrix: 1 during the warm-up, and then the scaled residual."""
    unweighted = warming_up | (variance <= 0)
    return jnp.where(unweighted, 1, residual * jax.lax.rsqrt(jnp.where(unweighted, 1, variance)))


def _inner(state: S2SLSState | SGMMState) -> S2SLSState:
    return state.inner if isinstance(state, SGMMState) else state


def _updated_weight(w: jax.Array, z: jax.Array, t: jax.Array, inverted: jax.Array) -> jax.Array:
    """The mean of z z' with one more row, or its inverse by Sherman and Morrison. Both are a W + b u u'."""
    wz, rows_before = w @ z, jnp.maximum(t - 1, 1)
    u = jnp.where(inverted, wz, z)
    a = jnp.where(inverted, t / rows_before, 1 - 1 / t)
    b = jnp.where(inverted, -a / (rows_before + z @ wz), 1 / t)
    return a * w + b * jnp.outer(u, u)


def _updated_pilot(
    old: Pilot, row: Row, gain: jax.Array, reach: jax.Array, t: jax.Array, rows_with_gain: jax.Array
) -> Pilot:
    """The gain exists from the pilot's second half on. No row is kept, so the median is tracked online."""
    squared_size = (gain @ gain) * (row.x @ row.x)
    usable = (rows_with_gain > 0) & (squared_size > 0)
    count = jnp.maximum(rows_with_gain, 1)
    gap = jnp.log(jnp.where(usable, squared_size, 1)) / 2 - old.size
    # Huber's estimate of location, on the log scale, stands in for the median: it is smoother online.
    move = jnp.where(old.size == 0, gap, jnp.clip(3 * gap, -1.5, 1.5) / count)
    return Pilot(
        zy=old.zy + (row.z * row.y - old.zy) / t,
        size=old.size + jnp.where(usable, move, 0),
        load=old.load + (row.x @ reach - old.load) / count,
    )


def _ridge_inverse(zz: jax.Array) -> jax.Array:
    """With a ridge near the rounding, so that an instrument which has not varied yet can still come in."""
    squares = jnp.diagonal(zz)
    ridge = 100 * jnp.finfo(zz.dtype).eps * jnp.where(squares > 0, squares, squares.mean()) * len(zz) ** 0.5
    inverse = invert_psd(zz + jnp.diag(ridge))
    return (inverse + inverse.T) / 2


def _two_sls(p: jax.Array, w: jax.Array, zy: jax.Array) -> jax.Array:
    return solve_psd(p.T @ (w @ p), zy @ (w @ p))

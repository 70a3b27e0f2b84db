"""The mean squared error of OTSG and CSO, to first order.

Write X = G'Z + e and S = E ZZ', and let u be the structural error. With d = theta - theta* and
v = (gamma - G) theta*, dropping products of errors leaves a linear system around gamma's mean M:

    OTSG:  d <- d - a (K d + M'S v - M'z (u + q)),   K = M'SM + C,   q = e.theta*
    CSO:   d <- d - a (K d - M'z u),                 K = M'SG
           v <- v - b (S v - z q)

C is the variance that gamma's noise gives x_hat. It also pushes OTSG's mean, by C theta*. The noise of the
rows grows with the errors themselves, and that is added at the size which it has for Gaussian rows.
"""

from typing import NamedTuple

import numpy as np

from jaxiv.core import checks
from jaxiv.core.types import ArrayLike, Moments
from jaxiv.theory.stretches import Stretches, through


class Noise(NamedTuple):
    """E[Z Z' u u], E[Z Z' u q] and E[Z Z' q q]."""

    uu: ArrayLike
    uq: ArrayLike
    qq: ArrayLike


class Curve(NamedTuple):
    """At the end of each stretch."""

    error: ArrayLike
    doubt: ArrayLike  # the size of the parts that are only roughly known


def curve(
    m: Moments,
    noise: Noise,
    star: ArrayLike,
    starts: tuple[ArrayLike, ArrayLike],
    time: Stretches,
    otsg: bool,
) -> Curve:
    xp, (d_z, d_x) = checks.namespace((m, noise, star, starts, time.rates)), m.zx.shape
    a, b = (rate[:, None, None] for rate in time.rates)
    limit, own = m.first_stage, m.xx - m.fitted
    gap, spread = _first_stage(m, starts[1] - limit, time)
    mean = limit + gap
    cross, square = mean.mT @ m.zz, mean.mT @ m.zz @ mean
    extra = spread[:, None, None] * own

    # The same rows drive both stages. The correlation of their errors pushes the mean, and slows CSO.
    curvature = square + extra if otsg else cross @ limit
    linked = cross @ _correlation(m, mean, curvature, time)
    both_ways = xp.trace(linked, axis1=1, axis2=2)[:, None, None] * np.eye(d_x)
    if otsg:
        pushes = [cross @ gap @ star, extra @ star + (both_ways + linked) @ (m.xu + own @ star / 2)]
    else:
        pushes, curvature = [0 * both_ways[:, 0], both_ways @ m.xu], curvature - both_ways @ own

    # The state is d, v, and two constant ones, through which the mean is pushed.
    top = a * xp.concatenate([curvature, cross * otsg, xp.stack(pushes, -1)], -1)
    size = d_x + d_z + 2
    of_d, of_v = np.eye(size)[:, :d_x], np.eye(size)[:, d_x:-2]
    shrink = of_d @ top + of_v @ (b * m.zz) @ of_v.T
    into_d, into_v = of_d @ (a * mean.mT), of_v * b
    both = into_d * otsg + into_v
    shared = into_d @ noise.uq @ both.mT
    plain = into_d @ noise.uu @ into_d.mT + shared + shared.mT + both @ noise.qq @ both.mT
    units = [into @ m.zz @ into.mT for into in (into_d, into_v)] + [a**2 * (of_d @ own @ of_d.T)]
    whole, added = time.repeated(shrink, xp.stack([plain, *units]))

    seen = curvature if otsg else xp.broadcast_to(m.xx, curvature.shape)  # what multiplies d in the residual
    residual = (noise.uu + otsg * (2 * noise.uq + noise.qq)).trace() / m.zz.trace()
    missed = ((gap @ star) * (gap @ star @ m.zz)).sum(-1)

    def step(state: tuple[ArrayLike, ...], now: tuple[ArrayLike, ...]) -> tuple[ArrayLike, ...]:
        means, first, second = state
        shrink, plain, unit_d, unit_v, unit_e, seen, spread, missed = now
        keep, total, d = np.eye(size) - shrink, first + second, means[:d_x, 0] + means[:d_x, 1]
        of_gamma, errors = (total[d_x:-2, d_x:-2] * m.zz).sum() + missed, total[:d_x, :d_x] + xp.outer(d, d)
        of_theta = (errors * seen).sum() + otsg * of_gamma
        leaked = spread * (residual + of_theta)  # through gamma's own error in x_hat
        grown = of_theta * (1 + 1 / d_x) * unit_d + of_gamma * (1 + 1 / d_z) * unit_v + leaked * unit_e
        plain = plain - (0 if otsg else 2 * d @ m.xu) * unit_d  # x.d and u are correlated
        return keep @ means, keep @ first @ keep.T + plain, keep @ second @ keep.T + grown

    means = np.eye(size)[:, -2:] + xp.outer(of_d @ (starts[0] - star), np.eye(2)[0])
    zero = np.zeros((size, size))
    means, first, second = through(step, (means, zero, zero), (whole, *added, seen, spread, missed))
    start, pushed = (means[:, :d_x, i] for i in range(2))
    first, second = (xp.trace(p[:, :d_x, :d_x], axis1=1, axis2=2) for p in (first, second))
    bias = ((start + pushed) ** 2).sum(1)
    reach = xp.sqrt((pushed**2).sum(1) + 1e-300)
    return Curve(first + second + bias, second + reach * (2 * xp.sqrt(bias + 1e-300) + reach))


def _first_stage(m: Moments, gap: ArrayLike, time: Stretches) -> tuple[ArrayLike, ArrayLike]:
    """In the middle of each stretch, M - G; and C as a multiple of the covariance of e."""
    b = time.rates[1][:, None, None]
    whole, (added,) = time.repeated(b * m.zz, (b**2 * m.zz)[None])
    gaps = through(lambda gap, now: gap - now[0] @ gap, gap, (whole,))
    return _middle(time, gap, gaps), (_covariances(time, whole, added) * m.zz).sum((1, 2))


def _correlation(m: Moments, mean: ArrayLike, curvature: ArrayLike, time: Stretches) -> ArrayLike:
    """In the middle of each stretch, the covariance of v and d if one noise of variance 1 drove both."""
    (a, b), d_x = (rate[:, None, None] for rate in time.rates), curvature.shape[-1]
    of_d, of_v = np.split(np.eye(sum(m.zx.shape)), [d_x], 1)
    into = of_d @ (a * mean.mT) + of_v * b
    shrink = of_d @ (a * curvature) @ of_d.T + of_v @ (b * m.zz) @ of_v.T
    whole, (added,) = time.repeated(shrink, (into @ m.zz @ into.mT)[None])
    return _covariances(time, whole, added)[:, d_x:, :d_x]


def _covariances(time: Stretches, whole: ArrayLike, added: ArrayLike) -> ArrayLike:
    keep, zero = np.eye(whole.shape[-1]) - whole, np.zeros(whole.shape[1:])
    return _middle(time, zero, through(lambda p, now: now[0] @ p @ now[0].T + now[1], zero, (keep, added)))


def _middle(time: Stretches, first: ArrayLike, after: ArrayLike) -> ArrayLike:
    late = ((time.counts - 1) / (2 * time.counts))[:, None, None]
    return (1 - late) * checks.namespace((first, after)).concatenate([first[None], after[:-1]]) + late * after

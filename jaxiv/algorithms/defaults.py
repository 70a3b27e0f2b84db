"""Default steps, derived from the problem's moments.

Each is near 1 / (curvature * t), the efficient rate, with an offset that holds the first step near
1 / load, where `load` is the step's inverse at the edge of mean-square stability, times a margin.

That margin shrinks as the condition number grows, and it knows nothing of tails. So from edition 2 the
first step is also held to 1 / guard. On well-conditioned problems with light tails this changes nothing.
The guards' constants were chosen by simulation; benchmarks/defaults.py checks them on other problems.

Averaging wants steps that forget more quickly. Their scales and exponents were chosen by simulation,
for the coverage of the intervals.
"""

import functools
from collections.abc import Callable

import jax
import numpy as np
from jax.tree_util import Partial

from jaxiv.core import checks
from jaxiv.core.arithmetic import ceil_div
from jaxiv.core.effects import map_silently
from jaxiv.core.errors import InputError
from jaxiv.core.linalg import smallest_share
from jaxiv.core.tracing import compiled
from jaxiv.core.types import ArrayLike, Moments, Row, Setting, Tree
from jaxiv.schedules import PowerLaw

EXPONENT = 0.95
DRAWS = 8192  # that a default looks at, where moments are not enough
# On the tails of Z and X, with two stages. One large Z throws gamma off, and every x_hat that follows.
Z_MARGIN, X_MARGIN = 6, 3.5
LEAD = 30  # how many times faster than gamma theta may learn; it overshoots by about the cube root


def _once(rule: Callable[[Setting], PowerLaw]) -> Callable[[Setting], PowerLaw]:
    """A sweep over steps asks at every point."""

    @functools.wraps(rule)
    def remembered(setting: Setting) -> PowerLaw:
        if rule not in setting.defaults:
            setting.defaults[rule] = rule(setting)
        return setting.defaults[rule]

    return remembered


@_once
def first_stage(setting: Setting) -> PowerLaw:
    m = setting.moments
    curvature = _curvature(m.zz, m.zz, "the instruments are collinear")
    guard = m.zz.trace() + Z_MARGIN * _tail(m, "z")
    # Its noise biases the average of the second stage in proportion to d_z.
    return power_law(setting, curvature, 2 * m.zz.trace(), guard, averaged=(2.2 / len(m.zz) ** 0.5, 0.85))


@_once
def second_stage(setting: Setting) -> PowerLaw:
    return _after_first_stage(setting, observed=False)


@_once
def observed_residual(setting: Setting) -> PowerLaw:
    """The second stage of CSO."""
    return _after_first_stage(setting, observed=True)


@_once
def two_sample(setting: Setting) -> PowerLaw:
    m = setting.moments
    h = m.h
    if setting.edition > 1 and "h" in m.doubts and m.mu <= 0:
        h = m.fitted  # sampling noise has made h indefinite, and in the population this lies below it
    curvature = _curvature(h, m.xx, "the instruments do not move every regressor")
    m.warn_if_unsure("h")
    # The product of two samples' noise, which heavy tails inflate.
    noise, tail = (m.xx @ checks.namespace(m).linalg.solve(h, m.xx)).trace(), _tail(m, "x")
    heaviness = (m.xx.trace() + tail) / (m.xx.trace() + 2 * _largest(m.xx))
    guard = 0.75 * noise * heaviness + tail
    return power_law(setting, curvature, noise + 4 * h.trace(), guard, averaged=(0.6, 0.6))


@_once
def regression(setting: Setting) -> PowerLaw:
    m = setting.moments
    curvature = _curvature(m.xx, m.xx, "the regressors are collinear")
    guard = m.xx.trace() + _tail(m, "x")
    return power_law(setting, curvature, 4 * m.xx.trace(), guard, averaged=(0.6, 0.6))


def nonlinear(setting: Setting) -> PowerLaw:
    """The Proposition's order, 1 / sqrt(t), for gradients of g that are of order one."""
    return PowerLaw(0.5, 0.5, 400.0)


def two_batches(setting: Setting, weight: ArrayLike, batch: tuple[int, int]) -> PowerLaw:
    """SLIM's, for a linear model."""
    m = setting.moments
    heaviness = (m.xx.trace() + _tail(m, "x")) / (m.xx.trace() + 2 * _largest(m.xx))
    heaviness *= (m.zz.trace() + _tail(m, "z")) / (m.zz.trace() + 2 * _largest(m.zz))
    zx = checks.namespace(m).where(m.identified, m.zx, 0.0)
    return _batched(setting, m.zz, zx, m.xx, heaviness, weight, batch, linear=True)


def from_draws(
    setting: Setting, slopes: Partial, weight: ArrayLike, batch: tuple[int, int], linear: bool
) -> PowerLaw:
    """SLIM's, where `slopes(row)` gives its instruments and the gradient of g at the start."""
    _, (z, x) = on_draws(setting, slopes)
    sizes = (z**2).sum(1) * (x**2).sum(1)
    heaviness = checks.namespace(sizes).maximum((sizes**2).mean() / sizes.mean() ** 2 / 3, 1)
    return _batched(
        setting, z.T @ z / len(z), z.T @ x / len(z), x.T @ x / len(z), heaviness, weight, batch, linear
    )


def on_draws(setting: Setting, function: Partial) -> tuple[Row, Tree]:
    """Some of the problem's rows, and a function of each."""
    rows = jax.tree.map(lambda a: a[:: ceil_div(len(a), DRAWS)], setting.rows)
    values = compiled(_each_row, function, rows)
    return rows, values if checks.traced(values) else jax.tree.map(
        lambda a: np.asarray(a, np.float64), values
    )


def _each_row(function: Partial, rows: Row) -> Tree:
    return map_silently(function, rows)


def _batched(
    setting: Setting,
    zz: ArrayLike,
    zx: ArrayLike,
    xx: ArrayLike,
    heaviness: ArrayLike,
    weight: ArrayLike,
    batch: tuple[int, int],
    linear: bool,
) -> PowerLaw:
    xp = checks.namespace((zz, zx, xx, weight))
    weight = np.eye(len(zz)) if weight is None else checks.shaped("SLIM.weight", weight, zz.shape)
    h, spread = zx.T @ weight @ zx, weight @ zz
    # The noise of M, and that of m as M passes it on, each beside the pull of h.
    of_first = xx.trace() * (spread @ spread).trace() ** 0.5 / batch[0]
    of_second = (
        (zx.T @ spread @ weight @ zx).trace() + xx.trace() * (spread @ spread).trace() / batch[0]
    ) / batch[1]
    if not linear:  # h is then near singular, and changes as theta moves
        load = 2 * _largest(h) + heaviness * (of_first + of_second * _largest(xx) / _largest(h))
        return PowerLaw(400**0.5 / load, 0.5, 400.0)
    curvature = _curvature(h, xx * spread.trace(), "the instruments do not predict every regressor linearly")
    root = xp.linalg.inv(xp.linalg.cholesky(h))
    load = 2 * _largest(h) + 2 * heaviness * (of_first + of_second * _largest(root @ xx @ root.T))
    return power_law(setting, curvature, load, load, averaged=(0.6, 0.6))


def _after_first_stage(setting: Setting, observed: bool) -> PowerLaw:
    m = setting.moments
    xp, gamma = checks.namespace(m), m.first_stage
    fitted = m.zx.T @ gamma
    if setting.edition > 1:
        fitted = xp.where(m.identified, fitted, 0.0)
    curvature = _curvature(fitted, m.xx, "the instruments do not predict every regressor linearly")
    m.warn_if_unsure("zx")
    spectrum, own = xp.linalg.eigvalsh(m.zz), m.xx - fitted
    size, noise = spectrum.sum(), _largest(own)
    rate = size / (size + xp.maximum(size, Z_MARGIN * _tail(m, "z")))  # about beta tr zz, at first

    # While gamma is still near zero, fitting y takes a huge theta. So theta must not run far ahead.
    lead = _largest(gamma.T @ gamma) * size / (LEAD * rate)
    # X's own noise enters both stages, and their product pushes theta away, even where little pulls it
    # back. Either the curvature outweighs that, from early on, or gamma settles before it has added up.
    outweighed = (fitted.trace() + rate * own.trace() / 2) * (2 * noise / curvature - 1 / rate)
    early = rate * size * noise**2 / xp.maximum(xp.linalg.eigvalsh(m.zx.T @ m.zx)[0], curvature * spectrum[0])
    drift = xp.minimum(xp.maximum(outweighed, early), 3 * noise * size / spectrum[0])
    if not observed:  # the noise of x_hat then pulls theta back too, and the push has a limit
        drift = xp.minimum(drift / 2, 2 * fitted.trace() / rate)
    guard = xp.maximum(m.xx.trace() + X_MARGIN * _tail(m, "x"), xp.maximum(lead, drift))
    # Early on the fitted X is as noisy as X itself, hence the trace of xx.
    return power_law(setting, curvature, 4 * m.xx.trace(), guard, averaged=(0.31, 0.6))


def _tail(m: Moments, of: str) -> ArrayLike:
    """The `Moments.tail` of "z" or "x", weighted up where it is far beyond the Gaussian one.

    There the rows that do the harm are too rare to show in a fourth moment.
    """
    gaussian = 2 * _largest(m.zz if of == "z" else m.xx)
    if m.tails is None:
        return gaussian
    tail = m.tails[of == "x"]
    return checks.namespace((tail, gaussian)).maximum(tail, 5 * (tail - 1.5 * gaussian))


def _largest(matrix: ArrayLike) -> ArrayLike:
    return checks.namespace(matrix).linalg.eigvalsh(matrix)[-1]


def _curvature(matrix: ArrayLike, size: ArrayLike, cause: str) -> ArrayLike:
    smallest = checks.namespace(matrix).linalg.eigvalsh(matrix)[0]
    if not checks.traced((smallest, size)) and not smallest > 1e-12 * size.trace():
        if smallest_share(matrix, size) > 0:
            raise InputError(
                "no default step exists, because the columns are so uncentred, or so unequal in size, that "
                "the condition number is above 1e12; centre and rescale them, or take S2SLS or TwoSLS"
            )
        raise InputError(f"no default step exists, because {cause}; give the steps explicitly")
    return smallest


def power_law(
    setting: Setting, curvature: ArrayLike, load: ArrayLike, guard: ArrayLike, averaged: tuple[float, float]
) -> PowerLaw:
    offset = load / curvature + 16  # in one or two dimensions the tails, not the mean, set the limit
    if setting.edition > 1:
        offset = checks.namespace((offset, guard)).maximum(offset, (guard / curvature) ** (1 / EXPONENT) - 1)
    if not setting.averaged:
        return PowerLaw(1 / curvature, EXPONENT, offset)
    scale, exponent = averaged
    return PowerLaw(
        scale / curvature, exponent, (scale * offset**EXPONENT) ** (1 / exponent)
    )  # the same first step

"""Default steps, derived from the problem's moments.

Each is near 1 / (curvature * t), the efficient rate, with an offset that holds the first step near
1 / load, where `load` is the step's inverse at the edge of mean-square stability, times a margin.

Averaging wants steps that forget more quickly. Their scales and exponents were chosen by simulation,
for the coverage of the intervals.
"""

from jaxiv.core import checks
from jaxiv.core.errors import InputError
from jaxiv.core.types import ArrayLike, Setting
from jaxiv.schedules import PowerLaw

EXPONENT = 0.95


def first_stage(setting: Setting) -> PowerLaw:
    zz = setting.moments.zz
    curvature = _curvature(zz, zz, "the instruments are collinear")
    # Its noise biases the average of the second stage in proportion to d_z.
    return _power_law(setting, curvature, 2 * zz.trace(), averaged=(2.2 / len(zz) ** 0.5, 0.85))


def second_stage(setting: Setting) -> PowerLaw:
    m = setting.moments
    curvature = _curvature(m.fitted, m.xx, "the instruments do not predict every regressor linearly")
    # Early on the fitted X is as noisy as X itself, hence the trace of xx.
    return _power_law(setting, curvature, 4 * m.xx.trace(), averaged=(0.31, 0.6))


def two_sample(setting: Setting) -> PowerLaw:
    m = setting.moments
    curvature = _curvature(m.h, m.xx, "the instruments do not move every regressor")
    load = (m.xx @ checks.namespace(m).linalg.solve(m.h, m.xx)).trace() + 4 * m.h.trace()
    return _power_law(setting, curvature, load, averaged=(0.6, 0.6))


def regression(setting: Setting) -> PowerLaw:
    xx = setting.moments.xx
    curvature = _curvature(xx, xx, "the regressors are collinear")
    return _power_law(setting, curvature, 4 * xx.trace(), averaged=(0.6, 0.6))


def nonlinear(setting: Setting) -> PowerLaw:
    """The Proposition's order, 1 / sqrt(t), for gradients of g that are of order one."""
    return PowerLaw(0.5, 0.5, 400.0)


def _curvature(matrix: ArrayLike, size: ArrayLike, cause: str) -> ArrayLike:
    smallest = checks.namespace(matrix).linalg.eigvalsh(matrix)[0]
    if not checks.traced((smallest, size)) and not smallest > 1e-12 * size.trace():
        raise InputError(f"no default step exists, because {cause}; give the steps explicitly")
    return smallest


def _power_law(
    setting: Setting, curvature: ArrayLike, load: ArrayLike, averaged: tuple[float, float]
) -> PowerLaw:
    offset = load / curvature + 16  # in one or two dimensions the tails, not the mean, set the limit
    if not setting.averaged:
        return PowerLaw(1 / curvature, EXPONENT, offset)
    scale, exponent = averaged
    return PowerLaw(
        scale / curvature, exponent, (scale * offset**EXPONENT) ** (1 / exponent)
    )  # the same first step

"""Default steps, derived from the problem's moments.

Each is near 1 / (curvature * t), the efficient rate, with an offset that holds the first steps below
1 / load, where `load` is the step's inverse at the edge of mean-square stability, times a margin.
"""

from jaxiv.core import checks
from jaxiv.core.errors import InputError
from jaxiv.core.types import ArrayLike, Setting
from jaxiv.schedules import PowerLaw

EXPONENT = 0.95
# Averaging wants a slow second stage, and its intervals want a first stage that settles sooner.
AVERAGED_EXPONENT = {"theta": 0.6, "gamma": 0.9}


def first_stage(setting: Setting) -> PowerLaw:
    zz = setting.moments.zz
    return _power_law(setting, "gamma", _curvature(zz, zz, "the instruments are collinear"), 2 * zz.trace())


def second_stage(setting: Setting) -> PowerLaw:
    m = setting.moments
    curvature = _curvature(m.fitted, m.xx, "the instruments do not predict every regressor linearly")
    # Early on the fitted X is as noisy as X itself, hence the trace of xx.
    return _power_law(setting, "theta", curvature, 4 * m.xx.trace())


def two_sample(setting: Setting) -> PowerLaw:
    m = setting.moments
    curvature = _curvature(m.h, m.xx, "the instruments do not move every regressor")
    load = (m.xx @ checks.namespace(m).linalg.solve(m.h, m.xx)).trace() + 4 * m.h.trace()
    return _power_law(setting, "theta", curvature, load)


def regression(setting: Setting) -> PowerLaw:
    xx = setting.moments.xx
    return _power_law(setting, "theta", _curvature(xx, xx, "the regressors are collinear"), 4 * xx.trace())


def nonlinear(setting: Setting) -> PowerLaw:
    """The Proposition's order, 1 / sqrt(t), for gradients of g that are of order one."""
    return PowerLaw(0.5, 0.5, 400.0)


def _curvature(matrix: ArrayLike, size: ArrayLike, cause: str) -> ArrayLike:
    smallest = checks.namespace(matrix).linalg.eigvalsh(matrix)[0]
    if not checks.traced((smallest, size)) and not smallest > 1e-12 * size.trace():
        raise InputError(f"no default step exists, because {cause}; give the steps explicitly")
    return smallest


def _power_law(setting: Setting, stage: str, curvature: ArrayLike, load: ArrayLike) -> PowerLaw:
    offset = load / curvature + 16  # in one or two dimensions the tails, not the mean, set the limit
    exponent = AVERAGED_EXPONENT[stage] if setting.averaged else EXPONENT
    # Whatever the exponent, the first step is the same.
    return PowerLaw(offset ** (exponent - EXPONENT) / curvature, exponent, offset)

"""Warns where float32 is not enough."""

from typing import TYPE_CHECKING

from jaxiv.algorithms import O2SLS, TwoSLS
from jaxiv.algorithms.equivariant import Equivariant
from jaxiv.core.linalg import residualize
from jaxiv.simulation.overview import Overview
from jaxiv.simulation.points import Point, one_for_each_problem

if TYPE_CHECKING:
    import xarray as xr

PRECISION = 2.0**-24  # the relative error of one rounding
FLOAT32_STEPS = 10_000_000
SMALL_UPDATES = 'float32 rounds small updates away, which bends the rate; use dtype="float64"'
TOLERATED = 0.1  # standard errors of rounding
NEARLY_COLLINEAR = 0.03  # above this, only a very long run could notice, and that has a warning of its own


def collinear_columns(points: list[Point]) -> str | None:
    """For the methods that sum products of columns: the others crawl there, and have a warning for that."""
    if not isinstance(points[0].algorithm, Equivariant | O2SLS):
        return None
    return next(filter(None, (_collinear(p) or _small_ridge(p) for p in one_for_each_problem(points))), None)


def _collinear(point: Point) -> str | None:
    algorithm, setting = point.algorithm, point.setting
    # The smallest part of a column that the others do not explain, relative to the column's size.
    unexplained = min(residualize(m)[1].min() for m in (setting.moments.zz, setting.xy_moments)) ** 0.5
    # A row is rounded relative to the column's size, and a sum of products relative to its square. Those
    # sums are harmless in a better basis.
    rebased = isinstance(algorithm, Equivariant) and algorithm.has_basis
    rounding = PRECISION / (unexplained if rebased else unexplained**2)
    if unexplained > NEARLY_COLLINEAR or rounding * setting.steps**0.5 < TOLERATED:
        return None
    return (
        f"one of the columns differs from a combination of the others by only {unexplained:.1g} of its "
        "size, so the rounding of float32 can rival the sampling error; centre the columns, or use "
        'dtype="float64"'
    )


def _small_ridge(point: Point) -> str | None:
    """The first updates of O2SLS take nearly all of I / ridge away, and leave its rounding."""
    moments, algorithm = point.setting.moments, point.algorithm
    largest_square = max(moments.zz.trace(), moments.xx.trace())
    if not isinstance(algorithm, O2SLS) or PRECISION * largest_square / algorithm.ridge < TOLERATED:
        return None
    return (
        f"the columns are so large beside the ridge ({largest_square:.2g} against {algorithm.ridge:.2g}) "
        'that float32 loses the inverses to rounding; rescale the columns, or use dtype="float64"'
    )


def updates_too_small(points: Overview, last: "xr.Dataset") -> str | None:
    """With steps near 1 / t an update is about sqrt(error / t). It must reach the truth's last digit."""
    stages = {"theta": "mse"}
    if "first_stage_error" in last and not isinstance(points[0].algorithm, TwoSLS):  # which takes no steps
        stages["gamma"] = "first_stage_error"
    for stage, metric in stages.items():
        squared_norms = points.reference(f"{stage}_square")
        squared_updates = last[metric].values.ravel() / points[0].setting.steps
        if squared_norms is not None and (squared_updates < PRECISION**2 * squared_norms).any():
            return f"the error is now so small beside {stage}* that {SMALL_UPDATES}"
    return None

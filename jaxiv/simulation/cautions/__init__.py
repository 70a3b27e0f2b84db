"""What a run warns of: numbers that were computed, but may not mean what they seem to.

Each check looks at the points of one algorithm, and gives a message or None. A message names the cause, and
advises something that works for that algorithm on that problem.
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from jaxiv.core.errors import warn
from jaxiv.simulation.cautions import conditioning, dependence, instruments, rounding, tails
from jaxiv.simulation.points import Point
from jaxiv.simulation.request import Request

if TYPE_CHECKING:
    import xarray as xr


def before(request: Request, points: list[Point]) -> None:
    """`points` has each algorithm at each grid point, in that order."""
    if request.dtype == np.float32 and request.steps > rounding.FLOAT32_STEPS:
        warn(f"beyond {rounding.FLOAT32_STEPS:,} steps {rounding.SMALL_UPDATES}")
    for name, its_points in _by_algorithm(request, points):
        several = any(point.setting is not its_points[0].setting for point in its_points)
        for message in foretold(its_points, request.dtype):
            warn(f"{name}{', on at least one problem of the grid' if several else ''}: {message}")


def foretold(points: list[Point], dtype: np.dtype) -> list[str]:
    """What the problems' moments say of these points of one algorithm, with nothing run."""
    checks = [
        conditioning.horizon_too_short,
        instruments.too_weak_for_s2sls,
        instruments.other_limit_of_sgmm,
        dependence.needs_independent_rows,
    ]
    if dtype == np.float32:
        checks.append(rounding.collinear_columns)
    return [message for check in checks if (message := check(points))]


def after(request: Request, points: list[Point], result: "xr.Dataset") -> None:
    """What the last checkpoint shows."""
    last = result.isel(step=-1)
    checks = [
        tails.few_trials_dominate,
        conditioning.far_from_2sls,
        conditioning.slim_behind_regression,
    ]
    if request.reports_unidentified(points[0].setting.edition):
        checks.append(instruments.unidentified_trials)
    if request.dtype == np.float32 and request.steps <= rounding.FLOAT32_STEPS:
        checks.append(rounding.updates_too_small)
    for index, (name, its_points) in enumerate(_by_algorithm(request, points)):
        its_result = last.isel(algorithm=index) if request.labelled else last
        for message in filter(None, (check(its_points, its_result) for check in checks)):
            warn(f"{name}{', at one point of the grid or more' if len(its_points) > 1 else ''}: {message}")
    if diverged := int(last["diverged"].values.sum()):
        warn(
            f"{diverged:,} of {request.points * request.trials:,} trials diverged, so their means are "
            "infinite; see `diverged`, `sq_error_median` and `mse_survivors`"
        )


def _by_algorithm(request: Request, points: list[Point]) -> Iterator[tuple[str, list[Point]]]:
    for index, name in enumerate(request.algorithms):
        yield name, points[index * request.grid.size : (index + 1) * request.grid.size]

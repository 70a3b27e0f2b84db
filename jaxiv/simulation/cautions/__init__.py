"""What a run warns of: numbers that were computed, but may not mean what they seem to.

Each check looks at the points of one algorithm, and gives a message or None. A message names the cause, and
advises something that works for that algorithm on that problem.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxiv.core.errors import warn
from jaxiv.simulation.cautions import conditioning, dependence, horizon, instruments, rounding, tails
from jaxiv.simulation.overview import Overview
from jaxiv.simulation.points import Point
from jaxiv.simulation.request import Request

if TYPE_CHECKING:
    import xarray as xr


def before(request: Request, overviews: Sequence[Overview]) -> None:
    """What the problems' moments foretell. `overviews` has each algorithm's."""
    if request.dtype == np.float32 and request.steps > rounding.FLOAT32_STEPS:
        warn(f"beyond {rounding.FLOAT32_STEPS:,} steps {rounding.SMALL_UPDATES}")
    for name, overview in zip(request.algorithms, overviews, strict=True):
        messages = foretold(overview.sample(per_problem=1), request.dtype)
        if messages and len(overview) > 1:  # other step sizes may have time enough
            messages = foretold(overview.sample(per_problem=horizon.POINTS), request.dtype)
        where = ", on at least one problem of the grid" if overview.has_several_problems else ""
        for message in messages:
            warn(f"{name}{where}: {message}")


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


def after(request: Request, overviews: Sequence[Overview], result: "xr.Dataset") -> None:
    """What the last checkpoint shows."""
    last = result.isel(step=-1)
    checks = [
        tails.few_trials_dominate,
        conditioning.far_from_2sls,
        conditioning.slim_behind_regression,
    ]
    if request.reports_unidentified(overviews[0][0].setting.edition):
        checks.append(instruments.unidentified_trials)
    if request.dtype == np.float32 and request.steps <= rounding.FLOAT32_STEPS:
        checks.append(rounding.updates_too_small)
    for index, (name, overview) in enumerate(zip(request.algorithms, overviews, strict=True)):
        of_algorithm = last.isel(algorithm=index) if request.labelled else last
        where = ", at one point of the grid or more" if len(overview) > 1 else ""
        for check in checks:
            if message := check(overview, of_algorithm):
                warn(f"{name}{where}: {message}")
    if diverged := int(last["diverged"].values.sum()):
        warn(
            f"{diverged:,} of {request.points * request.trials:,} trials diverged, so their means are "
            "infinite; see `diverged`, `sq_error_median` and `mse_survivors`"
        )

"""What a run warns of: numbers that were computed, but may not mean what they seem to."""

from typing import TYPE_CHECKING

import numpy as np

from jaxiv.algorithms import Averaged
from jaxiv.core.errors import warn
from jaxiv.simulation import transient
from jaxiv.simulation.points import Point
from jaxiv.simulation.request import Request

if TYPE_CHECKING:
    import xarray as xr

FLOAT32_STEPS = 10_000_000
ROUNDING = 'float32 rounds small updates away, which bends the rate; use dtype="float64"'


def before(request: Request, points: list[Point]) -> None:
    """`points` has each algorithm at each grid point, in the order of the result."""
    if request.dtype == np.float32 and request.steps > FLOAT32_STEPS:
        warn(f"beyond {FLOAT32_STEPS:,} steps {ROUNDING}")
    for index, name in enumerate(request.algorithms):
        own = points[index * request.grid.size : (index + 1) * request.grid.size]
        # The error of steps that the user chose is what they asked for. An interval is our claim.
        judged = [p for p in own if isinstance(p.given, Averaged) or getattr(p.given, "alpha", 0) is None]
        if message := transient.too_short(judged):
            several = any(point.setting is not own[0].setting for point in own)
            warn(f"{name}{', on at least one problem of the grid' if several else ''}: {message}")


def after(request: Request, points: list[Point], result: "xr.Dataset") -> None:
    if request.dtype == np.float32 and request.steps <= FLOAT32_STEPS:
        # With steps near 1 / t an update is about sqrt(mse / t). Set that against the last digit of theta*.
        truths = (point.problem.truth().theta for point in points)
        sizes = np.array([0.0 if theta is None else np.sum(theta**2) for theta in truths])
        if (result["mse"].values[..., -1].ravel() / request.steps < 2.0**-48 * sizes).any():
            warn(f"the error is now so small beside theta* that {ROUNDING}")
    if lost := int(result["diverged"].values[..., -1].sum()):
        warn(
            f"{lost:,} of {request.points * request.trials:,} trials diverged, so their means are infinite; "
            "see `diverged`, `sq_error_median` and `mse_survivors`"
        )

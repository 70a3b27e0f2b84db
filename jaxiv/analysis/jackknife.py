"""The Monte Carlo error of a weighted sum of log means over the steps, such as a log-log slope.

Squared errors are heavy-tailed, so the delta method's interval is too short: it covers about 90% with 16
trials. The jackknife leaves out one trial at a time, which sees how much a log moves when its mean rests on
one trial. Its degrees of freedom count the trials that really make up the variance.
"""

from typing import NamedTuple

import numpy as np
import xarray as xr

from jaxiv.execution.tally import GROUPS
from jaxiv.storage.trials import trial_count


class Uncertainty(NamedTuple):
    std_error: xr.DataArray
    freedom: xr.DataArray  # of Student's t

    def half_width(self, level: float) -> xr.DataArray:
        from scipy.special import stdtrit

        return self.std_error * xr.apply_ufunc(stdtrit, self.freedom, (1 + level) / 2)

    def or_else(self, other: "Uncertainty") -> "Uncertainty":
        known = self.std_error.notnull()
        return Uncertainty(*(mine.where(known, theirs) for mine, theirs in zip(self, other, strict=True)))


def uncertainty(result: xr.Dataset, metric: str, weights: xr.DataArray) -> Uncertainty:
    """Of the sum of `weights` times the log of `metric`, at each point from the best that the result has."""
    mean, trials = result[metric].where(result[metric] > 0), trial_count(result)
    trials = trials.max("step") if "step" in trials.dims else trials
    # With only the standard errors, this is the most that any correlation between the steps could give.
    widest = xr.dot(abs(weights), result[f"{metric}_se"] / mean, dim="step")
    best = Uncertainty(widest, xr.zeros_like(widest) + np.maximum(trials - 1, 1))
    if metric == "mse" and "trial_group" in result.dims:
        sizes = (trials - result["trial_group"] + GROUPS - 1) // GROUPS
        best = jackknife(result["mse_groups"], weights, "trial_group", sizes).or_else(best)
    each_trial = "sq_error" if metric == "mse" else f"{metric}_trials"
    if each_trial in result and "trial" in result[each_trial].dims:
        best = jackknife(result[each_trial], weights, "trial").or_else(best)
    return best


def jackknife(
    values: xr.DataArray, weights: xr.DataArray, unit: str, sizes: xr.DataArray | int = 1
) -> Uncertainty:
    """From the `values` of the trials along the dimension `unit`, or of groups of so many `sizes`.

    Units that are missing do not count. With fewer than two left, the result is NaN.
    """
    present = values.notnull().all("step")
    counts = (sizes * present).where(present.sum(unit) > 1)
    total = counts.sum(unit)
    shifts = xr.zeros_like(counts, float)
    with np.errstate(all="ignore"):
        for step in range(values.sizes["step"]):  # one at a time, as all the trials can be gigabytes
            sums = (values.isel(step=step, drop=True).astype(float) * counts).where(present, 0)
            share_of_sum = sums / sums.sum(unit, skipna=False)
            shifts = shifts + weights.values[step] * np.log((1 - share_of_sum) / (1 - counts / total))
        units = present.sum(unit)
        squares = ((shifts - shifts.where(present, 0).sum(unit, skipna=False) / units) ** 2).where(present, 0)
        sum_of_squares = squares.sum(unit, skipna=False).where(units > 1)
        # Satterthwaite's, with each unit's square as an estimate of its own variance.
        freedom = sum_of_squares**2 / (squares**2).sum(unit)
        return Uncertainty((sum_of_squares * (units - 1) / units) ** 0.5, freedom.fillna(1))

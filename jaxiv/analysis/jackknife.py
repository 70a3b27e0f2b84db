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
    """A standard error, and the degrees of freedom of the Student's t that makes it an interval."""

    std_error: xr.DataArray
    freedom: xr.DataArray

    def half_width(self, level: float) -> xr.DataArray:
        """Of the interval at this confidence level."""
        from scipy.special import stdtrit

        return self.std_error * xr.apply_ufunc(stdtrit, self.freedom, (1 + level) / 2)

    def or_else(self, fallback: "Uncertainty") -> "Uncertainty":
        """This, with the fallback at the points where it is NaN."""
        known = self.std_error.notnull()
        return Uncertainty(
            self.std_error.where(known, fallback.std_error), self.freedom.where(known, fallback.freedom)
        )


def uncertainty(result: xr.Dataset, metric: str, weights: xr.DataArray) -> Uncertainty:
    """That of the sum over the steps of `weights` times the log of `metric`, at each point of a result.

    It comes from the trials if they were kept, else from the groups of trials, else from the standard errors.
    """
    mean = result[metric].where(result[metric] > 0)
    trials = trial_count(result)
    if "step" in trials.dims:
        trials = trials.max("step")
    # With only the standard errors, this is the most that any correlation between the steps could give.
    widest = xr.dot(abs(weights), result[f"{metric}_se"] / mean, dim="step")
    best = Uncertainty(widest, xr.zeros_like(widest) + np.maximum(trials - 1, 1))
    if metric == "mse" and "trial_group" in result.dims:
        # Group g holds the trials whose number leaves the remainder g.
        sizes = (trials - result["trial_group"] + GROUPS - 1) // GROUPS
        hold_every_trial = sizes.sum("trial_group") == trials
        best = jackknife(result["mse_groups"], weights, "trial_group", sizes * hold_every_trial).or_else(best)
    by_trial = "sq_error" if metric == "mse" else f"{metric}_trials"
    if by_trial in result and "trial" in result[by_trial].dims:
        best = jackknife(result[by_trial], weights, "trial").or_else(best)
    return best


def jackknife(
    values: xr.DataArray, weights: xr.DataArray, unit: str, sizes: xr.DataArray | int = 1
) -> Uncertainty:
    """The uncertainty of the sum over the steps of `weights` times the log of the mean of `values`.

    It is NaN where fewer than two units have values, or where leaving one out leaves no positive mean.

    Args:
        values: For each step and unit. A unit does not count at a step where it is NaN.
        weights: For each step.
        unit: The dimension whose entries are left out in turn: single trials, or groups of them.
        sizes: How many trials each unit is the mean of.
    """
    present = values.notnull().any("step")
    units = present.sum(unit)
    unit_sizes = xr.DataArray(sizes).variable  # bare variables spare each step the alignment of labels
    with np.errstate(all="ignore"):
        shifts = xr.zeros_like(present, float)  # of the weighted sum, when each unit is left out
        for i in range(values.sizes["step"]):  # one at a time, as all the trials can be gigabytes
            at_step = values.variable.isel(step=i).astype(float)
            shifts = shifts + weights.values[i] * _shift_of_log_mean(at_step, unit, unit_sizes)
        mean_shift = shifts.sum(unit, skipna=False) / units
        squares = ((shifts - mean_shift) ** 2).where(present, 0)
        sum_of_squares = squares.sum(unit, skipna=False).where(units > 1)
        # Satterthwaite's, with each unit's square as an estimate of its own variance.
        freedom = sum_of_squares**2 / (squares**2).sum(unit)
        return Uncertainty((sum_of_squares * (units - 1) / units) ** 0.5, freedom.fillna(1))


def _shift_of_log_mean(values: xr.Variable, unit: str, sizes: xr.Variable) -> xr.Variable:
    """How far the log of the mean moves when each unit is left out. One that is NaN moves it by zero."""
    counts = sizes * values.notnull()
    sums = values.fillna(0) * counts
    share_of_sum = sums / sums.sum(unit, skipna=False)
    share_of_trials = counts / counts.sum(unit)
    ratio_of_means = (1 - share_of_sum) / (1 - share_of_trials)
    return ratio_of_means.copy(data=np.log(ratio_of_means.values))

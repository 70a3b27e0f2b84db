"""The performance measures of a simulation study, with their Monte Carlo errors.

The formulas are those of Morris, White and Crowther (2019), Statistics in Medicine 38, table 6.
The error of a median is read from the order statistics around it.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from jaxiv.core.errors import InputError
from jaxiv.storage.results import checkpoint, each_trial, require_simulation
from jaxiv.storage.trials import is_mean, mean_and_spread, quantiles, refreshed, trial_count, with_trial_count

ERRORS = "coefficient errors"  # the name of a variable that is added to a result; no metric can have it
# A median's error comes from the quantiles this many standard errors to each side: those of a 95% interval.
MEDIAN_REACH = 1.96


def performance(result: xr.Dataset, step: int | Sequence[int] | None = None) -> xr.Dataset:
    """For each coefficient: bias, spread, RMSE, their medians, and the coverage and width of intervals.

    >>> import jaxiv
    >>> result = jaxiv.simulate(jaxiv.LinearIV(2, 4), jaxiv.OTSG(), steps=1000, trials=64)
    >>> list(performance(result))[::2]
    ['bias', 'empirical_se', 'rmse', 'median_bias', 'median_absolute_error', 'diverged']

    Args:
        result: With its trials kept. Only those that it still holds are measured.
        step: A checkpoint, or several; by default the last. Earlier ones need `keep_paths=True`, or a
            `horizon_study`.

    Returns:
        "bias", "empirical_se", "rmse", "median_bias", "median_absolute_error", and for algorithms with
        intervals "coverage" and "width". Each has its Monte Carlo error as "NAME_se". That of "empirical_se"
        assumes normal estimates. "diverged" counts trials; with any of those the first four measures are NaN,
        and the fifth counts their errors as infinite. All are NaN where an algorithm has no estimate yet, as
        in a pilot or a burn-in.
    """
    result = with_coefficient_errors(refreshed(result), step)
    errors = result[ERRORS]
    counted = result["sq_error"].notnull()
    count = counted.sum("trial")
    if errors.sizes["trial"] < 2:
        raise InputError("performance measures need at least 2 trials")
    bias, spread = mean_and_spread(errors, counted)
    mean_square, spread_of_square = mean_and_spread(errors**2, counted)
    measures = {
        "bias": bias,
        "bias_se": spread / count**0.5,
        "empirical_se": spread,
        "empirical_se_se": spread / (2 * (count - 1)) ** 0.5,
        "rmse": mean_square**0.5,
        "rmse_se": spread_of_square / (2 * (count * mean_square.where(mean_square != 0, 1)) ** 0.5),
    }
    diverged = (result["sq_error"] == np.inf) & xr.DataArray(true_coefficients(result)).notnull()
    measures |= _median("median_bias", errors.where(~diverged.any("trial")))  # their signs are unknown
    measures |= _median("median_absolute_error", abs(errors).where(~diverged, np.inf))
    names = ("coverage", "coverage_se", "width", "width_se", "diverged")
    measures |= {name: result[name] for name in names if name in result}
    return with_trial_count(xr.Dataset(measures).drop_attrs().assign_attrs(result.attrs), trial_count(result))


def _median(name: str, values: xr.DataArray) -> dict[str, xr.DataArray]:
    """The median of the trials that are not NaN, and its Monte Carlo error, which assumes no distribution.

    The share of trials under the true median has the standard error 1 / (2 sqrt(n)). The slope of the
    quantiles around the median turns that into the units of the values.
    """
    count = values.count("trial")
    error_of_share = 0.5 / count.clip(min=1) ** 0.5
    reach = (MEDIAN_REACH * error_of_share).clip(max=0.5)
    levels = 0.5 + xr.DataArray([-1, 0, 1], dims="side") * reach
    with np.errstate(invalid="ignore"):
        low, median, high = quantiles(values, levels).transpose("side", ...)
        error = error_of_share * (high - low) / (2 * reach)
    return {name: median, f"{name}_se": error.where(count > 1)}


def with_coefficient_errors(result: xr.Dataset, step: Any = None) -> xr.Dataset:
    """A refreshed result at one or several checkpoints, by default the last, with one more variable.

    That is `ERRORS`: theta less theta*, for each trial and coefficient. It is NaN for a trial that has
    diverged, or has no estimate yet.
    """
    require_simulation(result)
    if "step" not in result.dims:
        result = result.expand_dims("step")
    wanted = result["step"].values[-1] if step is None else step
    if isinstance(wanted, xr.DataArray):
        wanted = wanted.values.tolist()
    steps = [checkpoint(result, t) for t in wanted] if np.ndim(wanted) else checkpoint(result, wanted)
    places = np.searchsorted(result["step"].values, steps, side="right") - 1  # joined runs may repeat a step
    chosen = result.isel(step=places)
    if "theta" not in result:
        raise InputError("this needs each trial's theta, which the result lacks; run with keep_trials=True")
    each_trial(result, "mse")  # which says what trials count, and where theta was taken
    if not has_paths(result):
        _check_final_theta(result, places)
    truth = true_coefficients(chosen)
    if truth is None:
        raise InputError(
            "the result holds no theta*. A nonlinear model has none; where it moves, run with "
            "keep_paths=True; and for a result of an earlier release, repeat its call with the same `out`"
        )
    errors = chosen["theta_path" if has_paths(result) else "theta"].astype(float) - truth
    return chosen.assign({ERRORS: errors.where(np.isfinite(chosen["sq_error"]))})


def has_paths(result: xr.Dataset) -> bool:
    """Whether the run kept theta at every checkpoint."""
    return "theta_path" in result.data_vars and not is_mean(result, "theta_path")


def true_coefficients(result: xr.Dataset) -> xr.DataArray | None:
    """Theta*, at each checkpoint if it moves. None if the result lacks it."""
    for name in ("theta_star_path", "theta_star"):
        if name in result.data_vars and not is_mean(result, name):
            return result[name]
    return None


def _check_final_theta(result: xr.Dataset, places: Any) -> None:
    """Refuse the checkpoints at these places unless every point with an estimate there took "theta" then."""
    is_final = _is_final_step(result)
    has_estimates = (result["sq_error"] < np.inf).any("trial")
    if (has_estimates & ~is_final).isel(step=places).any():
        at_some_point = is_final.any([dim for dim in is_final.dims if dim != "step"])
        final_steps = result["step"].values[at_some_point.values].tolist() or [result.attrs.get("steps")]
        where = " or ".join(f"{step:,}" if step else "the last" for step in final_steps)
        raise InputError(f"theta was kept only at step {where}; run with keep_paths=True")


def _is_final_step(result: xr.Dataset) -> xr.DataArray:
    """For each point and checkpoint, whether "theta" was taken there.

    Runs of several lengths may have been joined, so the attribute "steps" can be stale. But theta was taken
    where its distance from theta* is the recorded error.
    """
    is_last = result["step"].isin([result.attrs.get("steps", 0)])
    truth = true_coefficients(result)
    if truth is None:
        return is_last

    def length(vectors: xr.DataArray) -> xr.DataArray:
        return ((vectors**2).sum("coef") if "coef" in vectors.dims else abs(vectors) ** 2) ** 0.5

    with np.errstate(all="ignore"):
        distance = length(result["theta"].astype(float) - truth)
        recorded = result["sq_error"] ** 0.5
        # That of a float32 sum of squares, and that of subtracting theta* in the run's precision.
        rounding = 1e-5 * recorded + 4 * np.finfo(result["theta"].dtype).eps * length(truth)
    alive = recorded < np.inf
    too_far = (distance > recorded + rounding).any("trial")
    too_near = ((distance < recorded - rounding) & alive).any("trial")
    matches = ~too_far & ~too_near & alive.any("trial")
    # With only some of the coefficients selected, the distance falls short at every step.
    return matches if matches.any() else is_last & ~too_far

"""The performance measures of a simulation study, with their Monte Carlo errors.

The formulas are those of Morris, White and Crowther (2019), Statistics in Medicine 38, table 6.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from jaxiv.core.errors import InputError
from jaxiv.storage.results import checkpoint, variable


def performance(result: xr.Dataset, step: int | Sequence[int] | None = None) -> xr.Dataset:
    """For each coefficient: bias, empirical standard error, RMSE, and the coverage and width of intervals.

    >>> import jaxiv
    >>> result = jaxiv.simulate(jaxiv.LinearIV(2, 4), jaxiv.OTSG(), steps=1000, trials=64)
    >>> list(performance(result))
    ['bias', 'bias_se', 'empirical_se', 'empirical_se_se', 'rmse', 'rmse_se', 'diverged']

    Args:
        result: With its trials kept.
        step: A checkpoint, or several; by default the last. Earlier ones need `keep_paths=True`.

    Returns:
        "bias", "empirical_se", "rmse", and for algorithms with intervals "coverage" and "width". Each has its
        Monte Carlo error as "NAME_se". That of "empirical_se" assumes normal estimates. "diverged" counts
        trials; with any of those the first three measures are NaN.
    """
    result = at_steps(result, step)
    errors = coefficient_errors(result)
    n = errors.sizes["trial"]
    if n < 2:
        raise InputError("performance measures need at least 2 trials")

    def mean_and_spread(values: xr.DataArray) -> tuple[xr.DataArray, xr.DataArray]:
        mean = values.mean("trial", skipna=False)
        return mean, (((values - mean) ** 2).sum("trial", skipna=False) / (n - 1)) ** 0.5

    (bias, spread), (square, spread_of_square) = mean_and_spread(errors), mean_and_spread(errors**2)
    found: dict[str, Any] = {
        "bias": bias,
        "bias_se": spread / n**0.5,
        "empirical_se": spread,
        "empirical_se_se": spread / (2 * (n - 1)) ** 0.5,
        "rmse": square**0.5,
        "rmse_se": spread_of_square / (2 * (n * square.where(square != 0, 1)) ** 0.5),
    }
    names = ("coverage", "coverage_se", "width", "width_se", "diverged")
    found |= {name: result[name] for name in names if name in result}
    return xr.Dataset(found).drop_attrs().assign_attrs(result.attrs, trials=n)


def at_steps(result: xr.Dataset, step: Any) -> xr.Dataset:
    """The result at these checkpoints; by default at its last."""
    variable(result, "mse")
    if "step" not in result.dims:
        result = result.expand_dims("step")
    chosen = result["step"].values[-1] if step is None else step
    return result.sel(
        step=[checkpoint(result, one) for one in chosen] if np.ndim(chosen) else checkpoint(result, chosen)
    )


def coefficient_errors(result: xr.Dataset) -> xr.DataArray:
    """Theta less theta*, for each trial and coefficient. It is NaN for a trial that has diverged."""
    if "theta" not in result:
        raise InputError("this needs each trial's theta, which the result lacks; run with keep_trials=True")
    if "theta_path" not in result and (result["step"] != result.attrs["steps"]).any():
        raise InputError(f"theta was kept only at step {result.attrs['steps']:,}; run with keep_paths=True")
    star = result.get("theta_star_path", result.get("theta_star"))
    if star is None or "coef" not in star.coords:
        raise InputError(
            "the result holds no theta*. A nonlinear model has none; where it moves, run with "
            "keep_paths=True; and for a result of an earlier release, repeat its call with the same `out`"
        )
    return (result.get("theta_path", result["theta"]).astype(float) - star).where(
        np.isfinite(result["sq_error"])
    )

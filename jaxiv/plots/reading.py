"""What the plots read from a result: its grid, its algorithms, and a metric's means and intervals.

A result may also be what `rates`, `performance`, `power` or `compare` made of one. Each has the variable
"diverged", with one value for each algorithm, grid point and any checkpoint, which gives the layout.
"""

import json
from typing import Any

import numpy as np
import xarray as xr

from jaxiv.core import checks
from jaxiv.core.errors import InputError
from jaxiv.storage.results import label_names, std_error, variable
from jaxiv.storage.trials import is_mean, require_dataset

NORMAL_95 = 1.96  # standard errors to each side of a 95% interval
WIDEST_LOG_REACH = 5  # a mean that is all noise gets a band of e^5 to each side, not one that fills the axes


def main_metric(result: xr.Dataset, metric: str) -> str:
    """The metric to draw. "mse" also stands for the slope, the difference or the size that was computed."""
    require_dataset(result)
    if metric == "mse" and "mse" not in result:
        metric = next((name for name in ("slope", "difference", "size") if name in result), metric)
    variable(result, metric)
    return metric


def is_difference(result: xr.Dataset, metric: str) -> bool:
    """Whether this is the paired difference that `compare` gives, which is read against zero."""
    return metric == "difference" and "mse" not in result and "low" in result


def is_rejection(result: xr.Dataset, metric: str) -> bool:
    """Whether this is a rejection rate that `power` gives, which is read against the nominal level."""
    return metric in ("size", "rejection") and "mse" not in result


def not_a_curve(result: xr.Dataset, metric: str) -> InputError:
    return InputError(f"{metric} is not one curve over the steps: its dimensions are {result[metric].dims}")


def entry_dims(result: xr.Dataset, metric: str) -> list[str]:
    """The dimension along the entries of a metric that is a vector. A scalar has none."""
    extra_dims = [str(dim) for dim in result[metric].dims if dim not in result["diverged"].dims]
    if set(extra_dims) & {"trial", "trial_group", "q"}:
        raise not_a_curve(result, metric)
    if "shift" in extra_dims:
        raise InputError(f"{metric} has a value for each shift; pick one with result.sel(shift=...)")
    return extra_dims


def mean_over_entries(result: xr.Dataset, metric: str) -> xr.DataArray:
    """The metric as a scalar. Entries that only pad a vector to a common length are left out."""
    dims = entry_dims(result, metric)
    return result[metric].mean(dims) if dims else result[metric]


def interval(result: xr.Dataset, metric: str, log: bool) -> tuple[np.ndarray, np.ndarray]:
    """The ends of a mean's 95% interval, or of the interval that `compare` gave.

    For a `log` axis it is taken on that scale, so that it stays positive.
    """
    if is_difference(result, metric):
        return mean_over_entries(result, "low").values, mean_over_entries(result, "high").values
    mean = mean_over_entries(result, metric).values
    error = mean_over_entries(result.assign({metric: std_error(result, metric)}), metric).values
    with np.errstate(all="ignore"):
        if not log:
            return mean - NORMAL_95 * error, mean + NORMAL_95 * error
        factor = np.exp(np.minimum(NORMAL_95 * error / mean, WIDEST_LOG_REACH))
        return mean / factor, mean * factor


def suits_log_axis(result: xr.Dataset, metric: str, values: np.ndarray) -> bool:
    """False for shares, differences, and values that a log would hide. An error that hits zero ends."""
    if metric in ("coverage", "share_lower") or is_difference(result, metric) or is_rejection(result, metric):
        return False
    finite = values[np.isfinite(values)]
    return not finite.size or bool(finite.min() >= 0 and finite.max() > 0)


def drawable(values: Any, log: bool = True) -> np.ndarray:
    """The values, with NaN for those that the axis cannot show. matplotlib breaks a line there."""
    values = np.asarray(values, float)
    visible = np.isfinite(values) & (values > 0) if log else np.isfinite(values)
    return np.where(visible, values, np.nan)


def curves_over_steps(values: xr.DataArray, steps: xr.DataArray) -> np.ndarray:
    """A row for each combination of the other dimensions, and a column for each step."""
    return values.broadcast_like(steps).transpose(..., "step").values.reshape(-1, len(steps))


def grid_dims(result: xr.Dataset) -> list[str]:
    """The dimensions that a sweep added."""
    return [str(dim) for dim in result["diverged"].dims if dim not in ("algorithm", "step")]


def swept_fields(result: xr.Dataset) -> list[str]:
    """The coordinates that label the grid's points. For a list of points, these are not dimensions."""
    names = label_names(result, ["algorithm", *grid_dims(result)])
    return [name for name in names if name not in ("algorithm", "point")]


def fully_labelled(result: xr.Dataset) -> xr.Dataset:
    """The result, with positions as the labels of any dimension that `concat` added without them."""
    unlabelled = [dim for dim in grid_dims(result) if dim not in result.coords]
    return result.assign_coords({dim: np.arange(result.sizes[dim]) for dim in unlabelled})


def configuration(result: xr.Dataset) -> dict[str, Any]:
    """That of the run; of joined results, that of the first; and empty if the attributes were dropped."""
    return json.loads(result.attrs.get("config", "{}"))


def algorithm_settings(result: xr.Dataset) -> dict[str, dict[str, Any]]:
    """Each algorithm's description in the configuration, by its name."""
    return {settings["name"]: settings for settings in configuration(result).get("algorithms", [])}


def algorithm_name(result: xr.Dataset) -> str:
    """The name of the one algorithm that this result holds."""
    if "algorithm" in result.coords:
        return str(result["algorithm"].item())
    return next(iter(algorithm_settings(result)), "")


def nominal_level(data: xr.Dataset) -> Any:
    """The level of one series' intervals, if known. Earlier releases had it only in the configuration."""
    if "nominal_coverage" in data.data_vars and not is_mean(data, "nominal_coverage"):
        return float(data["nominal_coverage"].max())
    return algorithm_settings(data).get(algorithm_name(data), {}).get("level")


def one_coefficient(result: xr.Dataset, coef: int) -> xr.Dataset:
    """The result for the coefficient at this position, unless one has been selected already."""
    if "coef" not in result.dims:
        return result
    return result.isel(coef=checks.count("coef", coef, 0, result.sizes["coef"] - 1))

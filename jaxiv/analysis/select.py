"""Choosing among results: the best point of a sweep, and the paired difference of two runs."""

import dataclasses
from statistics import NormalDist
from typing import Any

import numpy as np
import xarray as xr

from jaxiv.core import checks
from jaxiv.core.errors import InputError
from jaxiv.storage.results import each_trial, variable


@dataclasses.dataclass(frozen=True)
class Best:
    """The grid point with the smallest mean.

    Attributes:
        point: Its swept fields, and its algorithm.
        value: The mean there.
        std_error: Of that mean.
        diverged_share: Of its trials.
        result: The sweep at that point.
    """

    point: dict[str, Any]
    value: float
    std_error: float
    diverged_share: float
    result: xr.Dataset = dataclasses.field(repr=False)

    def __str__(self) -> str:
        where = ", ".join(
            f"{k} = {v:.4g}" if isinstance(v, float) else f"{k} = {v}" for k, v in self.point.items()
        )
        return f"{self.value:.4g} +- {self.std_error:.2g} at {where} ({self.diverged_share:.1%} diverged)"


def best(result: xr.Dataset, metric: str = "mse", *, max_diverged: float = 0.0) -> Best:
    """The point of a sweep, or the algorithm, with the smallest mean `metric` at the last checkpoint.

    The smallest of many noisy means is biased downwards: confirm it with another seed.

    Args:
        result: A sweep, or a run of several algorithms.
        metric: A mean in it.
        max_diverged: The largest share of diverged trials that a point may have. Above zero, points are
            ranked by the mean of their surviving trials, which needs the trials to have been kept.
    """
    allowed = checks.real("max_diverged", max_diverged, checks.Range(0.0, 1.0))
    final = result.isel(step=-1) if "step" in result.dims else result
    share, values = final["diverged"] / result.attrs["trials"], variable(final, metric)
    errors = final.get(f"{metric}_se", values * np.nan)
    if allowed:
        alive = each_trial(final, metric).where(np.isfinite(final["sq_error"])).astype(float)
        count = alive.count("trial")
        values = alive.sum("trial") / count.where(count > 0)
        errors = (((alive - values) ** 2).sum("trial") / (count * (count - 1)).where(count > 1)) ** 0.5
    if not values.ndim or set(values.dims) != set(share.dims):
        raise InputError(
            f"best needs a sweep, and one value of {metric} for each point; its dimensions are {values.dims}"
        )
    ranked = values.where((share <= allowed) & np.isfinite(values))
    if ranked.isnull().all():
        raise InputError(
            f"no point has a finite {metric}: at best {float(share.min()):.1%} of a point's trials diverged. "
            "Sweep smaller steps, or raise max_diverged"
        )
    index = dict(zip(values.dims, np.unravel_index(np.nanargmin(ranked.values), values.shape), strict=True))
    labels = {str(k): c.isel(index, missing_dims="ignore").item() for k, c in values.coords.items() if c.ndim}
    labels.pop("point", None)
    value, error, lost = (float(a.isel(index)) for a in (values, errors, share))
    return Best(labels, value, error, lost, result.isel(index))


def compare(first: xr.Dataset, second: xr.Dataset, metric: str = "mse", *, level: float = 0.95) -> xr.Dataset:
    """The mean of `first` minus `second`, trial by trial, at each checkpoint that they share.

    Runs with one seed see the same draws, so the paired standard error is usually far below that of
    two separate means.

    Args:
        first, second: Results with the same seed, and their trials kept.
        metric: A mean in both.
        level: Of the interval.

    Returns:
        "difference", "std_error", the interval's "low" and "high", "share_lower" (of trials in which
        `first` is lower) and "diverged" (pairs in which either diverged; the difference is then NaN).
    """
    for key in ("seed", "trials", "stream_version"):
        if first.attrs.get(key) != second.attrs.get(key):
            raise InputError(
                f"the runs are not paired: {key} is {first.attrs.get(key)} and {second.attrs.get(key)}"
            )
    a, b = xr.align(*(each_trial(r, metric).astype(float) for r in (first, second)), join="inner")
    if not a.size:
        raise InputError("the runs have no checkpoint in common")
    lost: Any = ~(np.isfinite(a) & np.isfinite(b))
    gap = a.where(~lost) - b.where(~lost)
    mean = gap.mean("trial", skipna=False)
    error = gap.std("trial", skipna=False, ddof=1) / np.sqrt(gap.sizes["trial"])
    reach = error * NormalDist().inv_cdf((1 + checks.confidence("level", level)) / 2)
    variables = {"difference": mean, "std_error": error, "low": mean - reach, "high": mean + reach}
    return xr.Dataset(
        variables | {"share_lower": (a < b).mean("trial"), "diverged": lost.sum("trial")}
    ).drop_attrs()

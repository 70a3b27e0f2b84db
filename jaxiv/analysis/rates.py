"""Convergence rates: the log-log slope of a result, and Theorem 1's study across horizons."""

import dataclasses
import json
from collections.abc import Sequence
from typing import Any, Unpack

import numpy as np
import xarray as xr

from jaxiv.algorithms import TOSG, Algorithm
from jaxiv.core import checks
from jaxiv.core.errors import InputError, warn
from jaxiv.execution.tally import GROUPS, group_sizes
from jaxiv.problems import Problem
from jaxiv.schedules import Theorem1
from jaxiv.simulation.request import TRIALS, Options
from jaxiv.simulation.simulate import simulate
from jaxiv.storage.results import each_trial, variable

WINDOW_FACTOR = 10**1.5  # the default window is the last decade and a half
BENT = 0.1  # a change of slope across the window that matters, if it is also beyond noise
FLAT = 0.1
STEEP = -1.1  # on noisy rows no squared error falls faster than 1 / t for long
SQUARED_ERRORS = ("mse", "sq_error", "first_stage_error", "limit_error", "function_error")


@dataclasses.dataclass(frozen=True)
class Rate:
    """A fitted error = exp(intercept) * step ** slope.

    Attributes:
        slope, intercept: Of the line.
        interval, level: For the slope.
        std_error: Of the slope.
        window: The first and last step that were fitted.
        halves: The slopes over the first and second half of the window.
        straight: False if the curve bends, is flat, or is too steep to be a rate.
    """

    slope: float
    interval: tuple[float, float]
    std_error: float
    intercept: float
    window: tuple[int, int]
    halves: tuple[float, float]
    straight: bool
    level: float

    def __str__(self) -> str:
        (low, high), (first, last) = self.interval, self.window
        return (
            f"slope {self.slope:.3f} ({self.level:.0%} interval {low:.3f} to {high:.3f}) "
            f"over steps {first:,} to {last:,}" + ("" if self.straight else "; not a straight decline")
        )


def fit_rate(
    result: xr.Dataset,
    window: tuple[float, float] | None = None,
    *,
    metric: str = "mse",
    level: float = 0.95,
    resamples: int = 1000,
    seed: int = 0,
) -> Rate:
    """The least-squares slope of log(mean error) on log(step).

    The interval comes from resampling whole trials, because the checkpoints of one trial are correlated.
    It covers Monte Carlo error only. A warning says when the curve bends in the window, is flat, or falls
    faster than 1 / t, as only a transient can.

    Args:
        result: One curve, with its trials kept. Pick one of several with `.sel`.
        window: The first and last step to fit. By default the last decade and a half.
        metric: "mse", or another metric such as "first_stage_error".
        level: Of the interval.
        resamples, seed: Of the bootstrap.
    """
    errors = each_trial(result, metric)
    errors = errors.squeeze([d for d, n in errors.sizes.items() if n == 1 and d not in ("step", "trial")])
    if extra := [str(dim) for dim in errors.dims if dim not in ("step", "trial")]:
        raise InputError(
            f"the result holds a curve for each {' and '.join(extra)}; pick one with result.sel(...)"
        )
    level = checks.confidence("level", level)
    steps = np.atleast_1d(errors["step"].values)
    inside = _inside(steps, window)
    values = errors.transpose("step", "trial").values[inside].astype(np.float64)
    steps, trials = steps[inside], values.shape[1]
    if lost := int((~np.isfinite(values)).any(0).sum()):
        raise InputError(f"{lost:,} of {trials:,} trials diverged in the window, so the mean has no slope")
    if trials < 2 or (values.mean(1) <= 0).any():
        raise InputError(f"a slope and its interval need at least 2 trials, and a positive mean {metric}")

    generator = np.random.default_rng(checks.count("seed", seed, 0))
    weights = (
        np.bincount(generator.integers(trials, size=trials), minlength=trials)
        for _ in range(checks.count("resamples", resamples, 20))
    )
    means = np.stack([values.mean(1), *(values @ w / trials for w in weights)], axis=1)
    x, y, half = np.log(steps), np.log(np.maximum(means, np.finfo(float).tiny)), len(steps) // 2
    (slopes, intercepts), first, second = (np.polyfit(x[s], y[s], 1) for s in np.s_[:, : half + 1, half:])
    bend = second[0] - first[0]
    halves, span = (float(first[0, 0]), float(second[0, 0])), f"steps {steps[0]:,} to {steps[-1]:,}"
    bent, flat, steep = _faults(slopes[0], slopes[1:].std(), bend[0], bend[1:].std(), metric)
    if bent:
        warn(f"the curve is not straight over {span}: its slope goes from {halves[0]:.2f} to {halves[1]:.2f}")
    elif flat:
        warn(f"the curve is not a straight decline over {span}, but a plateau: its slope is {slopes[0]:.3f}")
    elif steep:
        warn(
            f"the slope over {span} is {slopes[0]:.2f}, which is a transient and not a rate: on noisy rows "
            "no error keeps falling faster than 1 / t; run more steps, and fit a later window"
        )
    lower, upper = np.quantile(slopes[1:], [(1 - level) / 2, (1 + level) / 2])
    return Rate(
        float(slopes[0]),
        (float(lower), float(upper)),
        float(slopes[1:].std(ddof=1)),
        float(intercepts[0]),
        (int(steps[0]), int(steps[-1])),
        halves,
        not (bent or flat or steep),
        level,
    )


def rates(
    result: xr.Dataset, window: tuple[float, float] | None = None, *, metric: str = "mse", level: float = 0.95
) -> xr.Dataset:
    """The slope of `fit_rate` for every algorithm and grid point at once. `plots.heatmap` takes it as it is.

    The intervals allow for the correlation between checkpoints, by the delta method over the trials, or
    over 16 groups of them if they were not kept. With neither, as for a metric of your own under
    `keep_trials=False`, they are the widest that any correlation could give.

    >>> import jaxiv
    >>> steps = {"alpha.exponent": [0.6, 0.9]}
    >>> swept = jaxiv.sweep(jaxiv.ConfoundedIV(), jaxiv.TOSG(), steps, 10_000, 1024, keep_trials=False)
    >>> rates(swept, (1000, 10_000))["slope"].values.round(1).tolist()
    [-0.6, -0.9]

    Args:
        result: Of a simulation or a sweep.
        window: The first and last step to fit. By default the last decade and a half.
        metric: "mse", or another mean over the steps.
        level: Of the intervals.

    Returns:
        "slope", "slope_se", the interval's "low" and "high", and "intercept". "straight" is false where
        `fit_rate` would warn. "diverged" counts trials, and with any of those the slope is NaN.
    """
    from scipy.special import stdtrit

    metric, level = "mse" if metric == "sq_error" else metric, checks.confidence("level", level)
    variable(result, metric)
    if "step" not in result[metric].dims or f"{metric}_se" not in result:
        raise InputError(f"a slope needs a mean over the trials at several steps, which {metric} is not")
    result = result.isel(step=_inside(result["step"].values, window))
    mean, x = result[metric].where(np.isfinite(result[metric]) & (result[metric] > 0)), np.log(result["step"])
    half, y = x.size // 2, xr.apply_ufunc(np.log, mean)

    def weights(part: slice) -> xr.DataArray:
        own = x[part] - x[part].mean()
        return (own / (own**2).sum()).reindex_like(x, fill_value=0.0)

    def fitted(weight: xr.DataArray) -> tuple[xr.DataArray, xr.DataArray, float]:
        return xr.dot(weight, y, dim="step"), *_std_error(result, metric, weight / mean)

    slope, error, freedom = fitted(weights(np.s_[:]))
    bend, bend_error, _ = fitted(weights(np.s_[half:]) - weights(np.s_[: half + 1]))
    bent, flat, steep = _faults(slope, error, bend, bend_error, metric)
    reach = error * stdtrit(freedom, (1 + level) / 2)
    found = {
        "slope": slope,
        "slope_se": error,
        "low": slope - reach,
        "high": slope + reach,
        "intercept": y.mean("step", skipna=False) - slope * x.mean(),
        "straight": np.isfinite(slope) & ~(bent | flat | steep),
        "diverged": result["diverged"].max("step"),
    }
    described = {"metric": metric, "level": level, "window": result["step"].values[[0, -1]]}
    fits = xr.Dataset(found).drop_attrs().assign_attrs(result.attrs | described)
    fits["slope"].attrs["long_name"] = f"slope of log {metric} on log t"
    return fits


def _std_error(result: xr.Dataset, metric: str, weight: xr.DataArray) -> tuple[xr.DataArray, float]:
    """Of the weighted sum of a metric's means over the steps; and its degrees of freedom."""
    trials, each = result.attrs["trials"], "sq_error" if metric == "mse" else f"{metric}_trials"
    if each in result and (trials := result.sizes["trial"]) > 1:
        return xr.dot(weight, result[each], dim="step").std(
            "trial", ddof=1, skipna=False
        ) / trials**0.5, trials - 1
    widest = xr.dot(abs(weight), result[f"{metric}_se"], dim="step")
    if metric != "mse" or "trial_group" not in result.dims or trials < GROUPS:
        return widest, max(trials - 1, 1)
    gaps = xr.dot(weight, result["mse_groups"] - result["mse"], dim="step")
    variance = xr.dot(gaps**2, xr.DataArray(group_sizes(trials), dims="trial_group"), dim="trial_group")
    # Points that an earlier release began have no groups.
    return ((variance / (GROUPS - 1) / trials) ** 0.5).fillna(widest), GROUPS - 1


def _inside(steps: np.ndarray, window: tuple[float, float] | None) -> np.ndarray:
    window = (steps[-1] // WINDOW_FACTOR, steps[-1]) if window is None else window
    low, high = checks.shaped("window", checks.real("window", window, ndim=1), (2,))
    inside = (low <= steps) & (steps <= high)
    if inside.sum() < 3:
        raise InputError(f"a slope needs 3 checkpoints, and steps {low:g} to {high:g} hold {inside.sum()}")
    return inside


def _faults(slope: Any, error: Any, bend: Any, bend_error: Any, metric: str) -> tuple[Any, Any, Any]:
    """Whether a curve is bent, flat, or too steep to be a rate."""
    steep = (slope < np.minimum(STEEP, -1 - 4 * error)) & (metric in SQUARED_ERRORS)
    return abs(bend) > np.maximum(BENT, 3 * bend_error), abs(slope) < FLAT, steep


def horizon_study(
    problem: Problem,
    horizons: Sequence[int] | np.ndarray,
    algorithm: Algorithm | None = None,
    trials: int = TRIALS,
    seed: int = 0,
    **options: Unpack[Options],
) -> xr.Dataset:
    """A separate run for each horizon T, of which only the last step is kept.

    The result's `step` is the horizon, so `fit_rate` and the plots take it as it is. It compiles once.

    Args:
        problem, trials, seed: As in `simulate`.
        horizons: The steps of each run.
        algorithm: By default TOSG with Theorem 1's constant step, log(T) / (mu T).

    The options are those of `simulate`, except `checkpoints` and `out`.
    """
    if refused := [name for name in ("checkpoints", "out") if options.get(name) is not None]:
        raise InputError(f"horizon_study takes no {refused[0]}; save its result with jaxiv.save")
    ends = sorted({checks.count("each horizon", T, 2) for T in horizons}) if np.iterable(horizons) else []
    if not ends:
        raise InputError(f"horizons must be a list of at least one number of steps, got {horizons!r}")
    chosen = TOSG(Theorem1()) if algorithm is None else algorithm
    last_only: Any = {**options, "checkpoints": 1}
    runs = [simulate(problem, chosen, T, trials, seed, **last_only) for T in ends]
    result = xr.concat(runs, "step", data_vars="minimal", coords="minimal", compat="override", join="exact")
    if "theta" in result:
        result["theta"] = runs[-1]["theta"]
    config = json.loads(runs[-1].attrs["config"]) | {"checkpoints": ends, "horizon_study": True}
    return result.assign_attrs(steps=ends[-1], config=json.dumps(config))

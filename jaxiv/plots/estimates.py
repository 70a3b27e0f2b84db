"""The estimates themselves: their paths, their bias and variance, and their distribution."""

from statistics import NormalDist

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from jaxiv.analysis.performance import ERRORS, has_paths, true_coefficients, with_coefficient_errors
from jaxiv.core import checks
from jaxiv.core.errors import InputError
from jaxiv.plots import style
from jaxiv.plots.curves import check_few, with_losses
from jaxiv.storage.results import require_simulation
from jaxiv.storage.trials import mean_and_spread, refreshed, trial_count

MOST_POINTS = 400  # of one QQ plot


def paths(result: xr.Dataset, coef: int = 0, *, trials: int = 8, ax: Axes | None = None) -> Axes:
    """One coefficient in single trials, against the step, beside its true value.

    Args:
        result: From a run with `keep_paths=True`.
        coef: Which coefficient.
        trials: How many of the first trials to draw. One that diverges ends at a cross.
        ax: Where to draw.
    """
    require_simulation(result)
    result = refreshed(result)
    check_few(result)
    if not has_paths(result) or "step" not in result.dims:
        raise InputError("this needs theta at every checkpoint; run with keep_paths=True")
    result = _one_coefficient(result, coef)
    trials = checks.count("trials", trials)
    ax, steps = style.axes(ax), result["step"].values
    for one, label, line in style.curves(result, ax):
        present = np.flatnonzero(one["sq_error"].notnull().any("step"))
        if not len(present):
            continue
        shown = one[["theta_path", "sq_error"]].isel(trial=present[:trials]).transpose("step", "trial")
        errors = shown["sq_error"].values
        values = np.where(np.isfinite(errors), shown["theta_path"], np.nan)
        ax.plot(steps, values, linewidth=0.7, alpha=0.8, **line)[0].set_label(with_losses(label, one))
        last, trial = np.nonzero(np.isfinite(errors[:-1]) & np.isinf(errors[1:]))
        ax.scatter(steps[last], values[last, trial], marker="x", color=line["color"])
    if (star := true_coefficients(result)) is not None:
        rows = star.broadcast_like(result["step"]).transpose(..., "step").values.reshape(-1, len(steps))
        for i, row in enumerate(style.distinct_rows(rows)):
            ax.plot(steps, row, linestyle="--", label=None if i else r"$\theta_*$", **style.THEORY)
    ax.set(xscale="log", xlabel="step $t$", ylabel=rf"{_coefficient_name(result)} of $\theta_t$")
    return style.finish(ax)


def bias_variance(result: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """The squared bias against the variance, summed over coefficients. Their sum is the mean squared error.

    A dot marks the last step. With `keep_paths=True` a line leads there through the checkpoints. Below the
    dotted line, a bias cannot be told from Monte Carlo noise.

    Args:
        result: With its trials kept.
        ax: Where to draw.
    """
    result = refreshed(result)
    check_few(result)
    every_step = has_paths(result) and "step" in result.dims
    result = with_coefficient_errors(result, np.unique(result["step"]) if every_step else None)
    errors, ax = result[ERRORS], style.axes(ax)
    counted = result["sq_error"].notnull()
    bias, _ = mean_and_spread(errors, counted)
    variance, _ = mean_and_spread((errors - bias) ** 2, counted)
    parts = {"_bias": bias**2, "_variance": variance}
    result = result.assign(
        {k: v.sum("coef", min_count=1) if "coef" in v.dims else v for k, v in parts.items()}
    )
    for one, label, line in style.curves(result, ax):
        spread = (one["_variance"] > 1e-12 * one["_bias"]) & (
            one["_bias"] > 0
        )  # at first all trials are alike
        x, y = (np.atleast_1d(one[name].where(spread)) for name in ("_variance", "_bias"))
        marks: style.Line = {"marker": line.get("marker") or "o", "markersize": 6, "markevery": [-1]}
        ax.plot(x, y, label=with_losses(label, one), linewidth=1.2, **line | marks)
    ax.set(xscale="log", yscale="log", xlabel="variance", ylabel="squared bias")
    reach = np.array(ax.get_xlim())
    ax.set_xlim(*reach)
    fewest = int(trial_count(result).min())
    ax.plot(reach, reach / fewest, linestyle=":", label="Monte Carlo noise", **style.THEORY)
    return style.finish(ax)


def qq(result: xr.Dataset, coef: int = 0, *, step: int | None = None, ax: Axes | None = None) -> Axes:
    """A normal QQ plot of one coefficient's error, over its standard deviation across trials.

    The error is not centred, so a bias lifts the points off the diagonal, and heavy tails bend them.

    Args:
        result: With its trials kept. Diverged ones are counted in the legend.
        coef: Which coefficient.
        step: A checkpoint; by default the last.
        ax: Where to draw.
    """
    result = refreshed(result)
    check_few(result)
    result = _one_coefficient(with_coefficient_errors(result, step), coef)
    ax = style.axes(ax)
    for one, label, line in style.curves(result, ax):
        errors = np.sort(one[ERRORS].dropna("trial").values)
        normal = np.array([NormalDist().inv_cdf((i + 0.5) / len(errors)) for i in range(len(errors))])
        # Evenly along the axis, so that the tails keep all their points.
        shown = np.unique(np.searchsorted(normal, np.linspace(-6, 6, MOST_POINTS)).clip(max=len(errors) - 1))
        x, y = (normal[shown], errors[shown] / errors.std(ddof=1)) if len(set(errors)) > 1 else ([], [])
        marks: style.Line = {"marker": line.get("marker") or "o", "markersize": 2, "linewidth": 0.7}
        ax.plot(x, y, label=with_losses(label, one), **line | marks)
    reach = np.array(ax.get_xlim())
    ax.plot(reach, reach, zorder=1, **style.THEORY)
    ax.set(xlabel="standard normal quantile", ylabel=f"scaled error of {_coefficient_name(result)}")
    return style.finish(ax)


def _coefficient_name(result: xr.Dataset) -> str:
    """By its label, which is not its position once others have been left out."""
    return f"coefficient {result['coef'].item()}" if "coef" in result.coords else "a coefficient"


def _one_coefficient(result: xr.Dataset, coef: int) -> xr.Dataset:
    if "coef" not in result.dims:
        return result
    return result.isel(coef=checks.count("coef", coef, 0, result.sizes["coef"] - 1))

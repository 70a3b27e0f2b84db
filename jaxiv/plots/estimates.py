"""The estimates themselves: their paths, their bias and variance, and their distribution."""

from statistics import NormalDist

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from jaxiv.analysis.performance import at_steps, coefficient_errors
from jaxiv.core import checks
from jaxiv.core.errors import InputError
from jaxiv.plots import style
from jaxiv.plots.curves import check_few, with_losses

MOST_POINTS = 400  # of one QQ plot


def paths(result: xr.Dataset, coef: int = 0, *, trials: int = 8, ax: Axes | None = None) -> Axes:
    """One coefficient in single trials, against the step, beside its true value.

    Args:
        result: From a run with `keep_paths=True`.
        coef: Which coefficient.
        trials: How many of the first trials to draw. One that diverges ends at a cross.
        ax: Where to draw.
    """
    check_few(result)
    if "theta_path" not in result or "step" not in result.dims:
        raise InputError("this needs theta at every checkpoint; run with keep_paths=True")
    result = _one_coefficient(result, coef).isel(trial=slice(checks.count("trials", trials)))
    ax, steps = style.axes(ax), result["step"].values
    for one, label, line in style.curves(result, ax):
        values = one["theta_path"].where(np.isfinite(one["sq_error"])).transpose("step", "trial").values
        ax.plot(steps, values, linewidth=0.7, alpha=0.8, **line)[0].set_label(with_losses(label, one))
        last, trial = np.nonzero(np.isfinite(values[:-1]) & np.isnan(values[1:]))
        ax.scatter(steps[last], values[last, trial], marker="x", color=line["color"])
    if (star := result.get("theta_star_path", result.get("theta_star"))) is not None:
        rows = star.broadcast_like(result["step"]).transpose(..., "step").values.reshape(-1, len(steps))
        ax.plot(steps, np.unique(rows, axis=0).T, linestyle="--", **style.THEORY)[0].set_label(r"$\theta_*$")
    ax.set(xscale="log", xlabel="step $t$", ylabel=rf"coefficient {coef} of $\theta_t$")
    return style.finish(ax)


def bias_variance(result: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """The squared bias against the variance, summed over coefficients. Their sum is the mean squared error.

    A dot marks the last step. With `keep_paths=True` a line leads there through the checkpoints. Below the
    dotted line, a bias cannot be told from Monte Carlo noise.

    Args:
        result: With its trials kept.
        ax: Where to draw.
    """
    check_few(result)
    result = result if "theta_path" in result and "step" in result.dims else at_steps(result, None)
    errors, ax = coefficient_errors(result), style.axes(ax)
    mean = errors.mean("trial", skipna=False)
    parts = {"_bias": mean**2, "_variance": ((errors - mean) ** 2).mean("trial", skipna=False)}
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
    ax.plot(reach, reach / errors.sizes["trial"], linestyle=":", label="Monte Carlo noise", **style.THEORY)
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
    check_few(result)
    result = _one_coefficient(at_steps(result, step), coef)
    result, ax = result.assign(_error=coefficient_errors(result)), style.axes(ax)
    for one, label, line in style.curves(result, ax):
        errors = np.sort(one["_error"].dropna("trial").values)
        normal = np.array([NormalDist().inv_cdf((i + 0.5) / len(errors)) for i in range(len(errors))])
        # Evenly along the axis, so that the tails keep all their points.
        shown = np.unique(np.searchsorted(normal, np.linspace(-6, 6, MOST_POINTS)).clip(max=len(errors) - 1))
        x, y = (normal[shown], errors[shown] / errors.std(ddof=1)) if len(set(errors)) > 1 else ([], [])
        marks: style.Line = {"marker": line.get("marker") or "o", "markersize": 2, "linewidth": 0.7}
        ax.plot(x, y, label=with_losses(label, one), **line | marks)
    reach = np.array(ax.get_xlim())
    ax.plot(reach, reach, zorder=1, **style.THEORY)
    ax.set(xlabel="standard normal quantile", ylabel=f"scaled error of coefficient {coef}")
    return style.finish(ax)


def _one_coefficient(result: xr.Dataset, coef: int) -> xr.Dataset:
    if "coef" not in result.dims:
        return result
    return result.isel(coef=checks.count("coef", coef, 0, result.sizes["coef"] - 1))

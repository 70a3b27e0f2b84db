"""Curves over the steps of a run."""

import functools
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from jaxiv.core import checks
from jaxiv.core.errors import InputError
from jaxiv.plots import style
from jaxiv.storage.results import variable
from jaxiv.storage.trials import is_mean, refreshed, trial_count

if TYPE_CHECKING:
    from jaxiv.algorithms import Algorithm
    from jaxiv.problems import Problem

MOST_CURVES = 24


def convergence(
    result: xr.Dataset,
    metric: str = "mse",
    *,
    ax: Axes | None = None,
    band: str | None = "quantiles",
    median: bool = False,
    slope: float | None = None,
    bound: bool = True,
    theory: Mapping[str, Any] | None = None,
) -> Axes:
    """The mean of a metric against the step, on log-log axes.

    Where trials diverge the mean ends at a cross, their number is in the legend, and the median goes on. A
    metric that is ever negative gets a linear axis. Of a vector, thin lines show the entries around their
    mean. A curve starts when its algorithm has an estimate, after any pilot or burn-in.

    Args:
        result: Of a simulation, or of a sweep of a few points, where a swept number gets a colour scale. Or
            what `compare` gives, whose difference is drawn in its interval.
        metric: A mean in the result.
        ax: Where to draw.
        band: "quantiles" shades the middle 90% of the trials; "se" the mean's 95% interval, taken on the
            log scale so that it stays positive. Quantiles exist for "mse"; other metrics get "se".
        median: Also draw the median of the squared error, dotted.
        slope: Draw a reference line of this slope.
        bound: Draw the variance of 2SLS with "mse", and the floor with "test_mse".
        theory: Further curves by label: values at the checkpoints, or one number.
    """
    metric = style.main_metric(result, metric)
    result = refreshed(result)
    band = band and checks.choice("band", band, ("quantiles", "se"))
    if "step" not in result[metric].dims:
        raise InputError(
            f"{metric} is not one curve over the steps: its dimensions are {result[metric].dims}"
        )
    check_few(result)
    label_y = style.label_of(result, metric)
    linear = style.needs_linear_axis(result, metric, result[metric].values)
    ax, steps = style.axes(ax), result["step"].values
    ax.set(xscale="log", yscale="linear" if linear else "log", xlabel="step $t$", ylabel=label_y)
    dotted = False
    for one, label, line in style.curves(result, ax):
        lost = int(one["diverged"].max())
        if lost or metric == "mse" or one[metric].notnull().any():
            _mean_and_band(ax, one, metric, band, with_losses(label, one), line)
        if metric == "mse" and (median or lost):
            ax.plot(
                steps, _drawable(one["sq_error_median"]), color=line["color"], linestyle=":", linewidth=1.2
            )
            dotted = True
    if dotted:
        ax.plot([], [], color="grey", linestyle=":", label="median")
    if style.is_difference(result, metric):
        ax.axhline(0, **style.THEORY)
    reference = {"mse": ("efficiency_bound", "2SLS variance"), "test_mse": ("test_mse_floor", "floor")}.get(
        metric
    )
    if bound and reference and reference[0] in result:
        _reference(ax, result[reference[0]].broadcast_like(result["step"]), reference[1])
    for i, (label, values) in enumerate((theory or {}).items()):
        dashes = style.DASHES[(i + 2) % len(style.DASHES)]
        ax.plot(
            steps,
            np.broadcast_to(values, steps.shape),
            linestyle=dashes,
            label=style.text(label),
            **style.THEORY,
        )
    if slope is not None:
        reference_slope(slope, ax=ax)
    return style.finish(ax)


def prediction(problem: "Problem", algorithm: "Algorithm", steps: int, *, ax: Axes | None = None) -> Axes:
    """`theory.predicted_error`, to draw over a convergence plot. It is faint where it cannot yet be trusted.

    Args:
        problem: As in `simulate`.
        algorithm: OTSG, CSO or TOSG.
        steps: The horizon, which may lie far beyond that of the run.
        ax: The axes of the convergence plot.
    """
    from jaxiv import theory

    t = np.unique(np.geomspace(1, checks.count("steps", steps), 100).round())
    error = _drawable(theory.predicted_error(problem, algorithm, t, check=False))
    ax, sure = style.axes(ax), t >= theory.trusted_from(problem, algorithm, steps)
    line = {"linestyle": "-.", **style.THEORY}
    early = slice(int((~sure).sum()) + 1)
    for part, alpha, label in ((sure, 1, "predicted"), (early, 0.3, "predicted, not yet trusted")):
        if len(t[part]) > 1:
            ax.plot(t[part], error[part], alpha=alpha, **line)[0].set_label(
                label if label not in ax.get_legend_handles_labels()[1] else None
            )
    ax.set(xscale="log", yscale="log", xlabel="step $t$", ylabel=style.LABELS["mse"])
    ax.autoscale()
    return style.finish(ax)


def check_few(result: xr.Dataset) -> None:
    if (count := variable(result, "diverged").isel(step=-1, missing_dims="ignore").size) > MOST_CURVES:
        raise InputError(
            f"{count} curves are too many to read; pick some with result.sel(...), or draw a heatmap"
        )


def with_losses(label: str, curve: xr.Dataset) -> str:
    """The curve's label, which says so if some of its trials diverged, or if it has no estimate to draw."""
    if diverged := int(curve["diverged"].max()):
        return f"{label} ({diverged:,} of {int(trial_count(curve).max()):,} diverged)".lstrip()
    if "mse" in curve and curve["mse"].isnull().all():
        return f"{label} (no estimate)"
    return label


def reference_slope(slope: float, *, ax: Axes | None = None) -> Axes:
    """A short line of this slope, under the right end of the lowest curve.

    Args:
        slope: On log-log axes.
        ax: Where the curves are.
    """
    ax = style.axes(ax)
    ends = [
        (y[-1], x[-1], x[0]) for x, y in (map(np.asarray, line.get_data()) for line in ax.lines) if len(x) > 1
    ]
    height, last, first = min((end for end in ends if end[0] > 0), default=(1.0, 100.0, 1.0))
    x = np.array([max(last / 30, first), last])
    y = height / 4 * (x / last) ** slope
    ax.plot(x, y, **style.THEORY)
    where = np.sqrt(x.prod()), np.sqrt(y.prod())
    ax.annotate(
        f"slope {slope:g}",
        where,
        (-3, -3),
        textcoords="offset points",
        ha="right",
        va="top",
        fontsize="small",
    )
    return ax


def coverage(result: xr.Dataset, *, ax: Axes | None = None, level: float | None = None) -> Axes:
    """The share of intervals that cover theta*: the mean over coefficients, in a band of their range.

    Steps at which there is no interval yet, as in a pilot or a burn-in, are left out.

    Args:
        result: Of algorithms that have intervals.
        ax: Where to draw.
        level: Where to draw the nominal line; by default at each algorithm's own level.
    """
    variable(result, "coverage")
    result = refreshed(result)
    if "step" not in result.dims:
        raise InputError(
            f"coverage is not one curve over the steps: its dimensions are {result['coverage'].dims}"
        )
    check_few(result)
    ax, levels = style.axes(ax), set()
    for one, label, line in style.curves(result, ax):
        shares = one["coverage"]
        shares = shares if "coef" in shares.dims else shares.expand_dims("coef")
        if one["coverage"].notnull().any():
            ax.plot(one["step"], shares.mean("coef"), label=with_losses(label, one), **line)
            low, high = (f.reduce(shares.values, shares.get_axis_num("coef")) for f in (np.fmin, np.fmax))
            ax.fill_between(one["step"], low, high, color=line["color"], alpha=0.15, lw=0)
            levels.add(_nominal_level(one) if level is None else level)
    for nominal in sorted(one for one in levels if isinstance(one, float) and np.isfinite(one)):
        ax.axhline(nominal, linestyle=":", label=f"{100 * nominal:.10g}%", **style.THEORY)
    ax.set(xscale="log", xlabel="step $t$", ylabel="coverage", ylim=(0, 1.02), yticks=np.linspace(0, 1, 6))
    return style.finish(ax)


def _nominal_level(curve: xr.Dataset) -> Any:
    if "nominal_coverage" in curve.data_vars and not is_mean(curve, "nominal_coverage"):
        return float(curve["nominal_coverage"].max())
    return style.described(curve).get(style.name_of(curve), {}).get("level")  # as earlier releases saved it


def _drawable(values: Any, signed: bool = False) -> np.ndarray:
    values = np.asarray(values, float)
    return np.where(np.isfinite(values) & (signed | (values > 0)), values, np.nan)


def _mean_and_band(
    ax: Axes, one: xr.Dataset, metric: str, band: str | None, label: str, line: dict[str, Any]
) -> None:
    drawable = functools.partial(_drawable, signed=ax.get_yscale() != "log")
    steps, mean = one["step"].values, drawable(style.mean_of(one, metric))
    lone: style.Line = {"marker": "o"} if len(steps) == 1 else {}
    ax.plot(steps, mean, label=label, linewidth=1.6, **line | lone)
    low = high = mean
    if style.entries(one, metric):
        ax.plot(steps, drawable(one[metric].transpose("step", ...)), linewidth=0.5, alpha=0.6, **line)
    elif band == "quantiles" and metric == "mse" and {0.05, 0.95} <= set(np.ravel(one.get("q", ()))):
        low, high = one["sq_error_quantile"].sel(q=[0.05, 0.95]).transpose("q", "step").values
    elif band:
        low, high = style.interval(ax, one, metric)
    ax.fill_between(steps, drawable(low), drawable(high), color=line["color"], alpha=0.15, lw=0)
    before = np.flatnonzero(np.diff(one["diverged"].values > 0) & np.isfinite(mean[:-1]))[:1]
    ax.scatter(steps[before], mean[before], marker="x", color=line["color"])


def _reference(ax: Axes, values: xr.DataArray, label: str) -> None:
    """One line for each distinct curve: the points of a sweep may share it."""
    rows = _drawable(values.transpose(..., "step").values.reshape(-1, values.sizes["step"]))
    for i, row in enumerate(style.distinct_rows(rows)):
        ax.plot(values["step"], row, linestyle="--", label=None if i else label, **style.THEORY)

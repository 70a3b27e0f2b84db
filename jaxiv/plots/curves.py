"""Curves over the steps of a run."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import NullLocator

from jaxiv.core import checks
from jaxiv.core.errors import InputError
from jaxiv.plots import style
from jaxiv.storage.results import variable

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

    Where trials diverge the mean ends at a cross, their number is in the legend, and the median goes on.

    Args:
        band: "quantiles" shades the middle 90% of the trials; "se" the mean's 95% interval, taken on the
            log scale so that it stays positive. Quantiles exist for "mse"; other metrics get "se".
        median: Also draw the median of the squared error, dotted.
        slope: Draw a reference line of this slope.
        bound: Draw the variance of 2SLS with "mse", and the floor with "test_mse".
        theory: Further curves by label: values at the checkpoints, or one number.
    """
    variable(result, metric)
    band = band and checks.choice("band", band, ("quantiles", "se"))
    if set(result[metric].dims) != set(result["mse"].dims) or "step" not in result.dims:
        raise InputError(
            f"{metric} is not one curve over the steps: its dimensions are {result[metric].dims}"
        )
    if (count := result["mse"].size // result.sizes["step"]) > MOST_CURVES:
        raise InputError(
            f"{count} curves are too many to read; pick some with result.sel(...), or draw a heatmap"
        )
    ax, steps = style.axes(ax), result["step"].values
    ax.set(xscale="log", yscale="log", xlabel="step $t$", ylabel=style.label_of(result, metric))
    dotted = False
    for one, label, line in style.curves(result):
        lost = int(one["diverged"].max())
        if lost or not one[metric].isnull().all():
            label += f" ({lost:,} of {result.attrs['trials']:,} diverged)" if lost else ""
            _mean_and_band(ax, one, metric, band, label, line)
        if metric == "mse" and (median or lost):
            ax.plot(
                steps, _drawable(one["sq_error_median"]), color=line["color"], linestyle=":", linewidth=1.2
            )
            dotted = True
    if dotted:
        ax.plot([], [], color="grey", linestyle=":", label="median")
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
    if np.diff(np.log10(ax.get_ylim())) > 2:  # minor ticks are then clutter, and most of the drawing time
        ax.yaxis.set_minor_locator(NullLocator())
    if steps[-1] > 100 * steps[0]:
        ax.xaxis.set_minor_locator(NullLocator())
    ax.grid(alpha=0.2)
    style.legend(ax)
    return ax


def reference_slope(slope: float, *, ax: Axes | None = None) -> Axes:
    """A short line of this slope, under the right end of the lowest curve."""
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


def coverage(result: xr.Dataset, *, ax: Axes | None = None, level: float = 0.95) -> Axes:
    """The share of intervals that cover theta*: the mean over coefficients, in a band of their range."""
    variable(result, "coverage")
    ax = style.axes(ax)
    for one, label, line in style.curves(result):
        shares = one["coverage"].dropna("coef", how="all")
        if shares.size:
            ax.plot(one["step"], shares.mean("coef"), label=label, **line)
            ax.fill_between(
                one["step"], shares.min("coef"), shares.max("coef"), color=line["color"], alpha=0.15, lw=0
            )
    ax.axhline(level, linestyle=":", label=f"{level:.0%}", **style.THEORY)
    ax.set(xscale="log", xlabel="step $t$", ylabel="coverage", ylim=(0, 1.02))
    style.legend(ax)
    return ax


def fitted_curve(
    result: xr.Dataset, problem: "Problem", algorithm: "Algorithm", *, ax: Axes | None = None
) -> Axes:
    """With one regressor: the final g(theta, x) beside the causal curve; the median and middle 90% of trials.

    Args:
        algorithm: Gives the model, which all algorithms of the result must share.
    """
    import jax
    from jax.flatten_util import ravel_pytree

    from jaxiv.simulation.single import draw, with_defaults

    variable(result, "theta")
    rows, resolved = draw(problem, 4000), with_defaults(problem, algorithm, result.attrs["steps"])
    if rows.x.shape[1] != 1:
        raise InputError(f"a curve needs one regressor, and the problem has {rows.x.shape[1]}")
    x: Any = np.linspace(np.quantile(rows.x, 0.01), np.quantile(rows.x, 0.99), 200)[:, None]
    flat, unravel = ravel_pytree(resolved.estimate(resolved.init(1, rows.z.shape[1])).theta)
    g, ax = resolved.regression() or jax.numpy.vdot, style.axes(ax)
    for one, label, line in style.curves(result):
        thetas = one["theta"].values[:, : flat.size].astype(flat.dtype)
        values = jax.vmap(lambda theta: jax.vmap(g, (None, 0))(unravel(theta), x))(thetas)
        low, middle, high = np.nanquantile(values, [0.05, 0.5, 0.95], axis=0)
        lost = int(one["diverged"][-1])
        ax.plot(x[:, 0], middle, label=label + (f" ({lost:,} diverged)" if lost else ""), **line)
        ax.fill_between(x[:, 0], low, high, color=line["color"], alpha=0.2, lw=0)
    curve = problem.curve()
    truth = x @ problem.truth().theta if curve is None else jax.vmap(curve)(x)
    ax.plot(x[:, 0], truth, linestyle="--", label="causal curve", **style.THEORY)
    ax.set(xlabel="$x$", ylabel=r"$g(\theta, x)$")
    style.legend(ax)
    return ax


def _drawable(values: Any) -> np.ndarray:
    values = np.asarray(values, float)
    return np.where(np.isfinite(values) & (values > 0), values, np.nan)


def _mean_and_band(
    ax: Axes, one: xr.Dataset, metric: str, band: str | None, label: str, line: dict[str, Any]
) -> None:
    steps, mean = one["step"].values, _drawable(one[metric])
    ax.plot(steps, mean, label=label, linewidth=1.6, marker="o" if len(steps) == 1 else None, **line)
    if band == "quantiles" and metric == "mse":
        low, high = one["sq_error_quantile"].sel(q=[0.05, 0.95]).transpose("q", "step").values
    elif band and f"{metric}_se" in one:
        low, high = style.log_interval(mean, one[f"{metric}_se"].values)
    else:
        low = high = mean
    ax.fill_between(steps, _drawable(low), _drawable(high), color=line["color"], alpha=0.15, lw=0)
    before = np.flatnonzero(np.diff(one["diverged"].values > 0) & np.isfinite(mean[:-1]))[:1]
    ax.scatter(steps[before], mean[before], marker="x", color=line["color"])


def _reference(ax: Axes, values: xr.DataArray, label: str) -> None:
    """One line for each distinct curve: the points of a sweep may share it."""
    rows = _drawable(values.transpose(..., "step").values.reshape(-1, values.sizes["step"]))
    for i, row in enumerate(np.unique(rows[np.isfinite(rows).all(1)], axis=0)):
        ax.plot(values["step"], row, linestyle="--", label=None if i else label, **style.THEORY)

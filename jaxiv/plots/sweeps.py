"""The last checkpoint of a sweep, over its fields."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm

from jaxiv.core.arithmetic import ceil_div
from jaxiv.core.errors import InputError
from jaxiv.plots import style
from jaxiv.storage.results import variable

DECADES = 6  # of colour above the best point; beyond, the bar shows an arrow
DIVERGED = "#D55E00"


def heatmap(
    result: xr.Dataset,
    metric: str = "mse",
    *,
    x: str | None = None,
    y: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A metric over two swept fields. Crosses mark where trials diverged, and a star the smallest error.

    Args:
        result: A sweep, of which the last checkpoint is drawn; or its `rates`, as a phase diagram. A dot then
            marks a curve that is not a straight decline.
        metric: A mean in the result. A vector's entries are averaged.
        x: The field along the bottom; by default the first.
        y: The field along the side.
        ax: Where to draw.
    """
    metric = _metric(result, metric)
    if result.sizes.get("algorithm", 1) > 1:
        raise InputError("a heat map shows one algorithm; pick it with result.sel(algorithm=...)")
    last, (x, y) = style.final(result.squeeze("algorithm") if "algorithm" in result.dims else result, [x, y])
    last = last.sortby([x, y])
    values, lost = (style.mean_of(last, name).transpose(y, x).values for name in (metric, "diverged"))
    shown, ax = np.ma.masked_where(~np.isfinite(values), values), style.axes(ax)
    ax.set_facecolor("#E8E8E8")
    norm = None
    if shown.count() and shown.min() > 0 and shown.max() > 10 * shown.min():
        norm = LogNorm(shown.min(), min(shown.max(), shown.min() * 10**DECADES))
    image = ax.imshow(
        shown, origin="lower", aspect="auto", cmap="viridis", norm=norm, interpolation="nearest"
    )
    size = min(50, (180 / max(shown.shape)) ** 2)
    if shown.count():
        beyond = "max" if norm and shown.max() > norm.vmax else "neither"
        bar = ax.figure.colorbar(image, ax=ax, label=style.label_of(result, metric), extend=beyond)
        if norm:
            style.log_ticks(bar.ax.yaxis)
        white: Any = {"color": "white", "edgecolors": "black", "linewidths": 0.6}
        if "straight" in last and (bent := ~last["straight"].transpose(y, x).values & ~shown.mask).any():
            rows, columns = np.nonzero(bent)
            ax.scatter(columns, rows, size / 3, label="not straight", **white)
        elif shown.min() >= 0 and metric not in ("coverage", "slope"):
            row, column = np.unravel_index(shown.argmin(), shown.shape)
            ax.scatter(column, row, 140, marker="*", label="smallest", **white)
    if lost.any():
        rows, columns = np.nonzero(lost)
        ax.scatter(
            columns, rows, size, DIVERGED, marker="x", linewidths=size**0.5 / 5, label="trials diverged"
        )
    for axis, name in ((ax.xaxis, x), (ax.yaxis, y)):
        labels = last[name].values
        ticks = np.arange(0, len(labels), ceil_div(len(labels), 8))
        axis.set_ticks(ticks, [style.number(float(value), 3) for value in labels[ticks]])
        axis.set_label_text(style.field(name))
    if ax.get_legend_handles_labels()[0]:
        above: Any = {
            "loc": "lower right",
            "bbox_to_anchor": (1, 1),
            "borderaxespad": 0,
            "handletextpad": 0.2,
        }
        ax.legend(frameon=False, fontsize="small", ncols=2, **above)
    return ax


def profile(result: xr.Dataset, metric: str = "mse", *, x: str | None = None, ax: Axes | None = None) -> Axes:
    """A metric against one swept field, with 95% intervals. Crosses at the top mark diverged trials.

    Args:
        result: A sweep, of which the last checkpoint is drawn; or its `rates`.
        metric: A mean in the result. A vector's entries are averaged.
        x: For a list of points, the field to put on the axis. By default the one that varies; or if several
            do, each point is labelled with its values.
        ax: Where to draw.
    """
    metric, listed = _metric(result, metric), "point" in result.dims
    last, (dim,) = style.final(result, ["point" if listed else x])
    varied = [name for name in style.swept_fields(last) if len(np.unique(last[name])) > 1]
    name, ax = x or (varied[0] if listed and len(varied) == 1 else dim), style.axes(ax)
    if name not in last.coords:
        raise InputError(f"{name!r} was not swept")
    last = last.sortby(name)
    where, means = last[name].values, style.mean_of(last, metric)
    linear = style.is_signed(means.values) or metric == "coverage"
    ax.set(
        xlabel=style.field(name), ylabel=style.label_of(result, metric), yscale="linear" if linear else "log"
    )
    for one, label, line in style.curves(last.isel({dim: 0})):
        part = last.sel(algorithm=one["algorithm"].item()) if "algorithm" in last.dims else last
        values = style.mean_of(part, metric).values
        values = np.where(np.isfinite(values) & (linear | (values > 0)), values, np.nan)
        errors = style.mean_of(part, f"{metric}_se").values if f"{metric}_se" in part else 0 * values
        line |= {"marker": "o", "markersize": 4, "linestyle": "" if listed else line["linestyle"]}
        if np.isfinite(values).any() or part["diverged"].any():
            ax.errorbar(
                where, values, np.abs(style.interval(ax, values, errors) - values), label=label, **line
            )
        if len(lost := where[part["diverged"].values > 0]):
            top = {"transform": ax.get_xaxis_transform(), "clip_on": False, "color": line["color"]}
            ax.plot(lost, np.ones(len(lost)), "x", label="trials diverged", **top)
    if name == "point" and varied:
        ticks = np.arange(0, len(where), ceil_div(len(where), 8))
        ax.set_xticks(
            where[ticks], ["\n".join(style.number(float(last[k][i]), 3) for k in varied) for i in ticks]
        )
        ax.set_xlabel(", ".join(map(style.field, varied)))
    elif style.spans_decades(where):
        ax.set_xscale("log")
    return style.finish(ax)


def _metric(result: xr.Dataset, metric: str) -> str:
    of_rates = metric == "mse" and "mse" not in getattr(result, "data_vars", "mse") and "slope" in result
    return str(variable(result, "slope" if of_rates else metric).name)

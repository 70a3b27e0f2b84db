"""The last checkpoint of a sweep, over its fields."""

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
    """A metric over two swept fields. A star marks the best point, crosses where trials diverged."""
    variable(result, metric)
    if result.sizes.get("algorithm", 1) > 1:
        raise InputError("a heat map shows one algorithm; pick it with result.sel(algorithm=...)")
    last, (x, y) = style.final(result.squeeze("algorithm") if "algorithm" in result.dims else result, [x, y])
    last = last.sortby([x, y])
    values, lost = (last[name].transpose(y, x).values for name in (metric, "diverged"))
    shown, ax = np.ma.masked_where(~np.isfinite(values), values), style.axes(ax)
    ax.set_facecolor("#E8E8E8")
    norm = None
    if shown.count() and shown.min() > 0 and shown.max() > 10 * shown.min():
        norm = LogNorm(shown.min(), min(shown.max(), shown.min() * 10**DECADES))
    image = ax.imshow(
        shown, origin="lower", aspect="auto", cmap="viridis", norm=norm, interpolation="nearest"
    )
    if shown.count():
        beyond = "max" if norm and shown.max() > norm.vmax else "neither"
        ax.figure.colorbar(image, ax=ax, label=style.label_of(result, metric), extend=beyond)
        row, column = np.unravel_index(shown.argmin(), shown.shape)
        ax.scatter(
            column, row, 140, "white", marker="*", edgecolors="black", linewidths=0.6, label="smallest"
        )
    if lost.any():
        size = min(50, (180 / max(shown.shape)) ** 2)
        rows, columns = np.nonzero(lost)
        ax.scatter(
            columns, rows, size, DIVERGED, marker="x", linewidths=size**0.5 / 5, label="trials diverged"
        )
    for axis, name in ((ax.xaxis, x), (ax.yaxis, y)):
        labels = last[name].values
        ticks = np.arange(0, len(labels), ceil_div(len(labels), 10))
        axis.set_ticks(ticks, [f"{value:.3g}" for value in labels[ticks]])
        axis.set_label_text(style.text(name))
    ax.legend(
        frameon=False, fontsize="small", ncols=2, loc="lower right", bbox_to_anchor=(1, 1), borderaxespad=0
    )
    return ax


def profile(result: xr.Dataset, metric: str = "mse", *, x: str | None = None, ax: Axes | None = None) -> Axes:
    """A metric against one swept field, with 95% intervals. Crosses at the top mark diverged trials.

    For a list of points, `x` names the field to put on the axis.
    """
    variable(result, metric)
    listed = "point" in result.dims
    last, (dim,) = style.final(result, ["point" if listed else x])
    name, ax = x or dim, style.axes(ax)
    if name not in last.coords:
        raise InputError(f"{name!r} was not swept")
    last = last.sortby(name)
    where, marked = last[name].values, False
    for one, label, line in style.curves(last.isel({dim: 0})):
        part = last.sel(algorithm=one["algorithm"].item()) if "algorithm" in last.dims else last
        values = part[metric].where(np.isfinite(part[metric])).values
        low, high = style.log_interval(values, part[f"{metric}_se"].values)
        line["linestyle"] = "" if listed else line["linestyle"]
        bars = np.abs([values - low, high - values])
        ax.errorbar(
            where,
            values,
            bars,
            marker="o",
            markersize=4,
            label=label,
            **line,
        )
        if len(lost := where[part["diverged"].values > 0]):
            top = {"transform": ax.get_xaxis_transform(), "clip_on": False, "color": line["color"]}
            ax.plot(lost, np.ones(len(lost)), "x", label=None if marked else "trials diverged", **top)
            marked = True
    ax.set(xlabel=style.text(name), ylabel=style.label_of(result, metric), yscale="log")
    ax.set_xscale("log" if style.spans_decades(where) else "linear")
    ax.grid(alpha=0.2)
    style.legend(ax)
    return ax

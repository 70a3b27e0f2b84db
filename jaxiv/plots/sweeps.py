"""The last checkpoint of a sweep, over its fields."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm

from jaxiv.core.arithmetic import ceil_div
from jaxiv.core.errors import InputError
from jaxiv.plots import style
from jaxiv.storage.trials import refreshed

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
            marks a curve that is not a straight decline. Or what `compare` made of two sweeps.
        metric: A mean in the result. A vector's entries are averaged.
        x: The field along the bottom; by default the first.
        y: The field along the side.
        ax: Where to draw.
    """
    metric = style.main_metric(result, metric)
    result = refreshed(result)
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
        elif shown.min() >= 0 and metric not in ("coverage", "slope", "difference", "share_lower"):
            row, column = np.unravel_index(shown.argmin(), shown.shape)
            ax.scatter(column, row, 140, marker="*", label="smallest", **white)
    if lost.any():
        rows, columns = np.nonzero(lost)
        ax.scatter(
            columns, rows, size, DIVERGED, marker="x", linewidths=size**0.5 / 5, label="trials diverged"
        )
    for axis, name in ((ax.xaxis, x), (ax.yaxis, y)):
        ticks = _tick_places(last.sizes[name])
        axis.set_ticks(ticks, _tick_labels(last[name], ticks))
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
        result: A sweep, of which the last checkpoint is drawn; or what `rates` or `compare` made of one.
        metric: A mean in the result. A vector's entries are averaged.
        x: For a list of points, the field to put on the axis. By default the one that varies; or if several
            do, each point is labelled with its values.
        ax: Where to draw.
    """
    metric = style.main_metric(result, metric)
    result = refreshed(result)
    listed = "point" in result.dims
    if listed:  # joined lists repeat their numbers
        result = result.assign_coords(point=np.arange(result.sizes["point"]))
    last, (dim,) = style.final(result, ["point" if listed else x])
    varied = [name for name in style.swept_fields(last) if len(np.unique(last[name])) > 1]
    name, ax = x or (varied[0] if listed and len(varied) == 1 else dim), style.axes(ax)
    if name not in last.coords:
        raise InputError(f"{name!r} was not swept")
    last = last.sortby(name)
    where, means = last[name].values, style.mean_of(last, metric)
    linear = style.needs_linear_axis(result, metric, means.values)
    ax.set(
        xlabel=style.field(name), ylabel=style.label_of(result, metric), yscale="linear" if linear else "log"
    )
    for i, (_, label, line) in enumerate(style.curves(last.isel({dim: 0}))):
        part = last.isel(algorithm=i, missing_dims="ignore")
        values = style.mean_of(part, metric).values
        values = np.where(np.isfinite(values) & (linear | (values > 0)), values, np.nan)
        line |= {"marker": "o", "markersize": 4, "linestyle": "" if listed else line["linestyle"]}
        if np.isfinite(values).any() or part["diverged"].any():
            ax.errorbar(where, values, np.abs(style.interval(ax, part, metric) - values), label=label, **line)
        if len(lost := where[part["diverged"].values > 0]):
            top = {"transform": ax.get_xaxis_transform(), "clip_on": False, "color": line["color"]}
            ax.plot(lost, np.ones(len(lost)), "x", label="trials diverged", **top)
    if style.is_difference(result, metric):
        ax.axhline(0, **style.THEORY)
    if name == "point" and varied:
        ticks = _tick_places(len(where))
        lines = [_tick_labels(last[field], ticks) for field in varied]
        ax.set_xticks(where[ticks], ["\n".join(tick) for tick in zip(*lines, strict=True)])
        ax.set_xlabel(", ".join(map(style.field, varied)))
    elif style.spans_decades(where):
        ax.set_xscale("log")
    return style.finish(ax)


def _tick_places(count: int) -> np.ndarray:
    return np.arange(0, count, ceil_div(count, style.MOST_TICKS))


def _tick_labels(values: xr.DataArray, places: np.ndarray) -> list[str]:
    labels = style.value_labels(values, 3)
    return [labels.get(value, "none") for value in np.asarray(values)[places].tolist()]

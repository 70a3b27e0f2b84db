"""The last checkpoint of a sweep, over its fields."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.image import AxesImage

from jaxiv.core.arithmetic import ceil_div
from jaxiv.core.errors import InputError
from jaxiv.plots import keys, reading, style, text, ticks
from jaxiv.plots.legends import legend_for_all
from jaxiv.plots.series import Series, each_series
from jaxiv.storage.results import dimension_name, fields_of
from jaxiv.storage.trials import refreshed

DECADES = 6  # of colour above the best point, so that a few huge errors do not flatten the rest
DIVERGED_COLOUR = "#D55E00"  # Okabe and Ito's vermilion, which no colour of the map is near
MISSING_COLOUR = "#E8E8E8"
WHITE_MARK: Any = {"color": "white", "edgecolors": "black", "linewidths": 0.6}
# The smallest value of these is not their best.
NO_STAR = ("coverage", "slope", "difference", "share_lower", "size", "rejection")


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
    metric = reading.main_metric(result, metric)
    result = refreshed(result)
    if result.sizes.get("algorithm", 1) > 1:
        raise InputError("a heat map shows one algorithm; pick it with result.sel(algorithm=...)")
    last = _last_checkpoint(result.isel(algorithm=0, missing_dims="ignore"))
    x, y = _dims_to_draw(last, [x, y])
    last = _sorted(last, [x, y]).transpose(y, x, ...)
    values = np.ma.masked_invalid(reading.mean_over_entries(last, metric).values)
    ax = style.axes(ax)
    _draw_cells(ax, values, text.metric_label(result, metric))
    _mark_cells(ax, last, metric, values)
    for axis, name in ((ax.xaxis, x), (ax.yaxis, y)):
        places = _tick_places(last.sizes[name])
        axis.set_ticks(places, _tick_labels(last[name], places))
        axis.set_label_text(text.field_label(name))
    keys.add(ax, _explain_marks)
    return ax


def profile(result: xr.Dataset, metric: str = "mse", *, x: str | None = None, ax: Axes | None = None) -> Axes:
    """A metric against one swept field, with 95% intervals. Crosses at the top mark diverged trials.

    Args:
        result: A sweep, of which the last checkpoint is drawn; or what `rates`, `power` or `compare` made of
            one. A hollow point is a slope whose curve is not a straight decline.
        metric: A mean in the result. A vector's entries are averaged.
        x: For a list of points, the field to put on the axis. By default the one that varies; or if several
            do, each point is labelled with its values. Of fields that move together, it may name one.
        ax: Where to draw.
    """
    metric = reading.main_metric(result, metric)
    last = _last_checkpoint(refreshed(result))
    is_list = "point" in last.dims
    if is_list:  # joined lists repeat their numbers
        last = last.assign_coords(point=np.arange(last.sizes["point"]))
    (dim,) = _dims_to_draw(last, ["point" if is_list else x])
    varied = [name for name in reading.swept_fields(last) if len(np.unique(last[name])) > 1]
    field = dimension_name(x or (varied[0] if is_list and len(varied) == 1 else dim))
    if field not in last.coords:
        raise InputError(f"{field!r} was not swept")
    last = _sorted(last, [field])
    log = reading.suits_log_axis(last, metric, reading.mean_over_entries(last, metric).values)
    ax = style.axes(ax)
    ax.set(xlabel=text.field_label(field), ylabel=text.metric_label(last, metric))
    ax.set_yscale("log" if log else "linear")
    # The first point gives each algorithm's name and line. Its series then runs along all the points.
    for i, at_first_point in enumerate(each_series(last.isel({dim: 0}))):
        series = at_first_point._replace(data=last.isel(algorithm=i, missing_dims="ignore"))
        _draw_profile(ax, series, metric, field, connected=not is_list)
    if reading.is_difference(last, metric):
        ax.axhline(0, **style.REFERENCE)
    if reading.is_rejection(last, metric):
        style.draw_nominal_sizes(ax, (reading.nominal_level(series.data) for series in each_series(last)))
    if field == "point" and varied:
        _label_points(ax, last, varied)
    elif ticks.spans_decades(last[field].values):
        ax.set_xscale("log")
    elif ticks.crowds_towards_one(last[field].values):
        _spread_towards_one(ax, last[field])
    return style.finish(ax)


def _last_checkpoint(result: xr.Dataset) -> xr.Dataset:
    return reading.fully_labelled(result).isel(step=-1, missing_dims="ignore")


def _sorted(result: xr.Dataset, fields: Sequence[str]) -> xr.Dataset:
    """In the order of these fields. Those that move together stay in the order in which they were given."""
    single = [name for name in fields if len(fields_of(name)) == 1]
    return result.sortby(single) if single else result


def _dims_to_draw(result: xr.Dataset, wanted: Sequence[str | None]) -> list[str]:
    """The grid's dimension for each axis: the one that is `wanted`, or for None the next that is free."""
    dims = reading.grid_dims(result)
    dim_of_field = {field: dim for dim in dims for field in fields_of(dim)}
    wanted = [name and dim_of_field.get(name, dimension_name(name)) for name in wanted]
    free_dims = (dim for dim in dims if dim not in wanted)
    chosen = [name or next(free_dims, "") for name in wanted]
    if sorted(chosen) != sorted(dims):
        raise InputError(
            f"this plot needs a sweep over {len(wanted)} field(s), and the result has {dims or 'none'}; "
            "fix the others with result.sel(...)"
        )
    return chosen


def _draw_cells(ax: Axes, values: np.ma.MaskedArray, label: str) -> None:
    ax.set_facecolor(MISSING_COLOUR)
    image = ax.imshow(values, "viridis", origin="lower", aspect="auto", interpolation="nearest")
    keys.add(ax, _colour_cells, (image, label))


def _colour_cells(axes: list[Axes], labelled_images: list[tuple[AxesImage, str]]) -> None:
    """Give the images one scale and its colour bar. It is logarithmic if they span more than a decade."""
    images, labels = zip(*labelled_images, strict=True)
    values = np.concatenate([image.get_array().compressed() for image in images])
    if not values.size:
        return
    is_log = 0 < 10 * values.min() < values.max()
    top = min(values.max(), values.min() * 10**DECADES) if is_log else values.max()
    norm = (LogNorm if is_log else Normalize)(values.min(), top)
    for image in images:
        image.set_norm(norm)
    extend = "max" if values.max() > top else "neither"
    bar = axes[0].figure.colorbar(images[0], ax=axes, label=labels[0], extend=extend)
    if is_log:
        ticks.log_ticks(bar.ax.yaxis)


def _explain_marks(axes: list[Axes], items: list[Any]) -> None:
    """The legend of a heat map stands above it, as its cells leave no room."""
    if len(axes) > 1:
        legend_for_all(axes, items)
    elif axes[0].get_legend_handles_labels()[0]:
        above: Any = {"loc": "lower right", "bbox_to_anchor": (1, 1), "borderaxespad": 0}
        axes[0].legend(frameon=False, fontsize="small", ncols=2, handletextpad=0.2, **above)


def _mark_cells(ax: Axes, last: xr.Dataset, metric: str, values: np.ma.MaskedArray) -> None:
    """Dots where a rate is not straight, or else a star at the smallest error; and crosses for divergence."""
    cell_width = 180 / max(values.shape)  # in points, on axes of about two and a half inches
    area = min(50, cell_width**2)  # of a mark, which must fit the cells of a fine grid
    is_bent = np.zeros(values.shape, bool)
    if "straight" in last:
        is_bent = ~last["straight"].values & ~np.ma.getmaskarray(values)
    if is_bent.any():
        rows, columns = np.nonzero(is_bent)
        ax.scatter(columns, rows, area / 3, label="not straight", **WHITE_MARK)
    elif values.count() and values.min() >= 0 and metric not in NO_STAR:
        row, column = np.unravel_index(values.argmin(), values.shape)
        ax.scatter(column, row, 140, marker="*", label="smallest", **WHITE_MARK)
    rows, columns = np.nonzero(last["diverged"].values)
    if len(rows):
        cross: Any = {"marker": "x", "linewidths": area**0.5 / 5}
        ax.scatter(columns, rows, area, DIVERGED_COLOUR, label="trials diverged", **cross)


def _draw_profile(ax: Axes, series: Series, metric: str, field: str, connected: bool) -> None:
    """One algorithm's means with error bars, and crosses along the top edge where its trials diverged."""
    log = ax.get_yscale() == "log"
    positions = series.data[field].values
    means = reading.drawable(reading.mean_over_entries(series.data, metric), log)
    has_diverged = series.data["diverged"].values > 0
    if np.isfinite(means).any() or has_diverged.any():
        line: style.LineStyle = {**series.line, "marker": "o", "markersize": 4}
        if not connected:
            line["linestyle"] = ""
        reach = np.abs(reading.interval(series.data, metric, log) - means)
        ax.errorbar(positions, means, reach, label=series.name, **line)
    if "straight" in series.data:
        is_bent = ~series.data["straight"].values & np.isfinite(means)
        if is_bent.any():
            hollow: Any = {"color": series.line["color"], "markerfacecolor": "white", "zorder": 3}
            ax.plot(positions[is_bent], means[is_bent], "o", label="not straight", **hollow)
    if has_diverged.any():
        top_edge = {"transform": ax.get_xaxis_transform(), "clip_on": False, "color": series.line["color"]}
        ax.plot(
            positions[has_diverged], np.ones(has_diverged.sum()), "x", label="trials diverged", **top_edge
        )


def _label_points(ax: Axes, last: xr.Dataset, fields: Sequence[str]) -> None:
    """Under each of a list's points, its value of each field, one to a line."""
    places = _tick_places(last.sizes["point"])
    labels_by_field = [_tick_labels(last[field], places) for field in fields]
    ax.set_xticks(places, ["\n".join(labels) for labels in zip(*labels_by_field, strict=True)])
    ax.set_xlabel(", ".join(map(text.field_label, fields)))


def _spread_towards_one(ax: Axes, values: xr.DataArray) -> None:
    """Put the swept values on a logit axis, with ticks at the values themselves."""
    places = _tick_places(values.size)
    ax.set_xscale("logit")
    ax.set_xticks(values.values[places], _tick_labels(values, places))
    ax.set_xticks([], minor=True)


def _tick_places(count: int) -> np.ndarray:
    return np.arange(0, count, ceil_div(count, ticks.MOST_TICKS))


def _tick_labels(values: xr.DataArray, places: np.ndarray) -> list[str]:
    labels = text.value_labels(values, 3)
    return [str(labels.get(value)) for value in np.asarray(values)[places].tolist()]

"""Splits a result into the series of one plot, and gives each a label and a line of its own."""

import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import FuncNorm, LogNorm, Normalize

from jaxiv.core.errors import InputError
from jaxiv.plots import keys, reading, style, text, ticks
from jaxiv.storage.results import variable
from jaxiv.storage.trials import trial_count

MOST_CURVES = 24  # five dashes by five markers tell no more than 25 of one colour apart
CROWDED = 0.05  # two ticks that are closer than this share of a colour bar overlap


class Series(NamedTuple):
    """One algorithm at one grid point: its part of the result, and how to draw it."""

    data: xr.Dataset
    name: str  # of the algorithm and the point, as far as the plot needs them
    line: style.LineStyle

    @property
    def label(self) -> str:
        """The name, which says so if some trials diverged, or if there is no estimate to draw."""
        if diverged := int(self.data["diverged"].max()):
            return f"{self.name} ({diverged:,} of {int(trial_count(self.data).max()):,} diverged)"
        if "mse" in self.data and self.data["mse"].isnull().all():
            return f"{self.name} (no estimate)"
        return self.name


def check_few(result: xr.Dataset) -> None:
    """Refuse a result with more series than a reader could tell apart."""
    count = variable(result, "diverged").isel(step=-1, missing_dims="ignore").size
    if count > MOST_CURVES:
        raise InputError(
            f"{count} curves are too many to read; pick some with result.sel(...), or draw a heatmap"
        )


def each_series(result: xr.Dataset, ax: Axes | None = None) -> Iterator[Series]:
    """Each algorithm at each grid point. Series that share a colour get different dashes.

    An algorithm has its usual colour. But given `ax`, the swept number with the most values gets a colour bar
    there, which then gives the colours, and names leave that number out.
    """
    result = reading.fully_labelled(result)
    dims = [str(dim) for dim in result["diverged"].dims if dim != "step"]
    fields = reading.swept_fields(result)
    scaled_field = _field_to_scale(result, fields) if ax else None
    scale = _colour_bar(ax, result[scaled_field]) if ax and scaled_field else None
    other_fields = [name for name in fields if name != scaled_field]
    labels = {name: text.value_labels(result[name]) for name in fields}
    colours = _algorithm_colours(result)
    dashes = _Dashes()
    for index in itertools.product(*(range(result.sizes[dim]) for dim in dims)):
        data = result.isel(dict(zip(dims, index, strict=True)))
        algorithm = reading.algorithm_name(data)
        # A curve that diverged may be too short to find by its colour.
        named_fields = fields if data["diverged"].any() else other_fields
        words = [f"{text.field_label(name)} = {labels[name].get(data[name].item())}" for name in named_fields]
        if "algorithm" in dims or not words:
            words.insert(0, text.escaped(algorithm))
        line: style.LineStyle
        if scale:
            apart_from_colour = (algorithm, *(data[name].item() for name in other_fields))
            line = {"color": scale.to_rgba(data[scaled_field].item()), **dashes.of(apart_from_colour)}
        else:
            line = {"color": colours[algorithm], **dashes.of(index, among=colours[algorithm])}
        yield Series(data, ", ".join(words), line)


class _Dashes:
    """Hands out dashes in turn, and then markers too. It gives the same again for the same key."""

    def __init__(self) -> None:
        self._keys_by_colour: dict[str | None, list[Any]] = {}

    def of(self, key: Any, among: str | None = None) -> style.LineStyle:
        """The turns start again for each colour that they are `among`."""
        keys = self._keys_by_colour.setdefault(among, [])
        if key not in keys:
            keys.append(key)
        marker, dash = divmod(keys.index(key), len(style.DASHES))
        line: style.LineStyle = {"linestyle": style.DASHES[dash]}
        if marker:
            line |= {"marker": style.MARKERS[marker % len(style.MARKERS)], "markersize": 3}
        return line


def _field_to_scale(result: xr.Dataset, fields: Sequence[str]) -> str | None:
    """The swept number with the most values, if any has several."""
    counts = {name: len(np.unique(result[name])) for name in fields if ticks.is_numeric(result[name])}
    return max((name for name in counts if counts[name] > 1), key=counts.__getitem__, default=None)


def _algorithm_colours(result: xr.Dataset) -> dict[str, str]:
    """Each algorithm's colour, by its name. Users' own, and those of a joined result, get the spare ones."""
    settings = reading.algorithm_settings(result)
    has_names = "algorithm" in result.coords
    shown = np.ravel(result["algorithm"]).tolist() if has_names else [reading.algorithm_name(result)]
    colours = {}
    for i, name in enumerate(dict.fromkeys([*settings, *map(str, shown)])):
        spare = style.OTHER_COLOURS[i % len(style.OTHER_COLOURS)]
        colours[name] = style.COLOURS.get(_colour_key(settings.get(name, {})), spare)
    return colours


def _colour_key(settings: dict[str, Any]) -> str:
    """The key in `style.COLOURS` of the algorithm with this description."""
    if "digest" in settings:  # a user's class, whatever it is called
        return ""
    if "algorithm" in settings:  # a wrapper has the colour of what it wraps
        return _colour_key(settings["algorithm"])
    kind = str(settings.get("kind", ""))
    return f"{kind} printed" if settings.get("gain") == "printed" else kind


def _colour_bar(ax: Axes, values: xr.DataArray) -> ScalarMappable:
    """Add a colour bar for a swept number, and return what maps its values to colours."""
    levels = np.unique(values).astype(float)
    levels = levels[np.isfinite(levels)]
    scale = ScalarMappable(_places_on_bar(levels), style.SCALE)
    keys.add(ax, _draw_colour_bar, (scale, levels, text.field_label(values.name)))
    return scale


def _draw_colour_bar(axes: list[Axes], scales: list[tuple[ScalarMappable, np.ndarray, str]]) -> None:
    """One bar beside all these axes, or else one beside each, if their scales differ."""
    if len({(levels.tobytes(), label) for _, levels, label in scales}) > 1:
        for ax, of_axes in zip(axes, scales, strict=True):
            _draw_colour_bar([ax], [of_axes])
        return
    scale, levels, label = scales[0]
    bar = axes[0].figure.colorbar(scale, ax=axes, label=label, aspect=30)
    if len(levels) <= ticks.MOST_TICKS:
        bar.set_ticks(list(levels), labels=list(text.value_labels(levels, 3).values()))
        bar.minorticks_off()
    elif ticks.spans_decades(levels):
        ticks.log_ticks(bar.ax.yaxis)


def _places_on_bar(levels: np.ndarray) -> Normalize:
    """Linear or logarithmic; or evenly spaced, if a few values crowd together as 0.9, 0.99 and 0.9999 do."""
    norm = (LogNorm if ticks.spans_decades(levels) else Normalize)(levels[0], levels[-1])
    if len(levels) > ticks.MOST_TICKS or (np.diff(norm(levels)) >= CROWDED).all():
        return norm
    ranks = np.arange(len(levels), dtype=float)
    to_rank = functools.partial(np.interp, xp=levels, fp=ranks)
    to_level = functools.partial(np.interp, xp=ranks, fp=levels)
    return FuncNorm((to_rank, to_level), levels[0], levels[-1])

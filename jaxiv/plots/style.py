"""Colours, labels and ticks, shared by every plot."""

import functools
import itertools
import json
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import matplotlib
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.cm import ScalarMappable
from matplotlib.colors import FuncNorm, ListedColormap, LogNorm, Normalize
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

from jaxiv.analysis.labels import Digits
from jaxiv.analysis.markup import GREEK
from jaxiv.core.errors import InputError
from jaxiv.plots.legends import legend as legend
from jaxiv.plots.page import save_as as save  # noqa: F401
from jaxiv.storage.results import std_error, variable
from jaxiv.storage.trials import require_dataset

# Colour-blind safe, from Okabe and Ito and from Paul Tol. An algorithm has the same colour in every figure.
COLOURS = {
    "otsg": "#0072B2",
    "tosg": "#009E73",
    "cso": "#E69F00",
    "o2sls": "#CC79A7",
    "o2sls printed": "#D55E00",
    "2sls": "#56B4E9",
    "sgd": "#777777",
    "s2sls": "#332288",
    "sgmm": "#AA4499",
    "slim": "#999933",
}
OTHER_COLOURS = ("#117733", "#882255", "#44AA99")  # from Paul Tol's muted palette
SCALE = ListedColormap(matplotlib.colormaps["viridis"](np.linspace(0, 0.88, 256)))  # its yellow is too pale
DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))
MARKERS = (None, "o", "s", "^", "D")  # once the dashes have run out
THEORY: dict[str, Any] = {"color": "black", "linewidth": 1.0}
LABELS = {
    "mse": r"mean $\|\theta_t - \theta_*\|^2$",
    "first_stage_error": r"mean $\|\gamma_t - \gamma_*\|^2$",
    "grad_norm_sq": r"mean $\|\nabla F(\theta_t)\|^2$",
}
SYMBOLS = {name: rf"$\{name}$" for name in GREEK} | {
    "c": "$c$",
    "d_x": "$d_x$",
    "d_z": "$d_z$",
    "theta0": r"$\theta_0$",
    "gamma0": r"$\gamma_0$",
    "theta_star": r"$\theta_*$",
    "gamma_star": r"$\gamma_*$",
}
MOST_TICKS = 8
CROWDED = 0.05  # two ticks that are closer than this share of a colour bar overlap
Line = dict[str, Any]


def axes(ax: Axes | None) -> Axes:
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=(6.4, 4.2), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def text(value: Any) -> str:
    """A user's text as matplotlib must get it to show it unchanged: no mathtext, no hidden legend entry."""
    shown = number(value) if isinstance(value, float) else str(value).replace("$", r"\$")
    return f" {shown}" if shown.startswith("_") else shown


def number(value: float, digits: int = 4, plain: float = 1e4) -> str:
    """In full from 1 / plain to plain, and otherwise with a power of ten."""
    if not value or not math.isfinite(value) or 1 / plain <= abs(value) <= plain:
        return np.format_float_positional(value, digits, fractional=False, trim="-").replace(
            "-", "\N{MINUS SIGN}"
        )
    mantissa, power = f"{value:.{digits - 1}e}".split("e")
    mantissa = mantissa.rstrip("0").rstrip(".")
    factor = {"1": "", "-1": "-"}.get(mantissa, rf"{mantissa}{{\times}}")
    return rf"${factor}10^{{{int(power)}}}$"


def value_labels(values: Any, least: int = 4) -> dict[Any, str]:
    """A label for each value of a swept field, with the digits that tell it from the others."""
    digits = Digits(values, least)
    labels = {}
    for value in np.ravel(values).tolist():
        is_number = isinstance(value, int | float) and not isinstance(value, bool)
        labels[value] = number(float(value), digits.of(value)) if is_number else text(value)
    return labels


def field(name: Any) -> str:
    """A swept field in mathematics, where it has a symbol."""
    parts = [part for part in str(name).split(".") if part not in ("problem", "algorithm")] or [name]
    return " ".join(SYMBOLS.get(part) or text(part) for part in parts)


def label_of(result: xr.Dataset, metric: str) -> str:
    if metric == "mse" and "function_error" in result:
        metric = "function_error"
    label = LABELS.get(metric) or text(result[metric].attrs.get("long_name", metric))
    return label + "".join(
        f", mean over {'coefficients' if d == 'coef' else 'entries'}" for d in entries(result, metric)
    )


def main_metric(result: xr.Dataset, metric: str) -> str:
    """The metric to draw. "mse" also stands for the slope of `rates` and the difference of `compare`."""
    require_dataset(result)
    if metric == "mse" and "mse" not in result:
        metric = next((name for name in ("slope", "difference") if name in result), metric)
    variable(result, metric)
    return metric


def entries(result: xr.Dataset, metric: str) -> list[str]:
    """The dimension of a metric that is a vector, if any."""
    extra = [str(dim) for dim in result[metric].dims if dim not in result["diverged"].dims]
    if set(extra) & {"trial", "trial_group", "q"}:
        raise InputError(
            f"{metric} is not one curve over the steps: its dimensions are {result[metric].dims}"
        )
    return extra


def mean_of(result: xr.Dataset, name: str) -> xr.DataArray:
    """Over a vector's entries, of which some may be padding."""
    extra = entries(result, name)
    return result[name].mean(extra) if extra else result[name]


def grid_dims(result: xr.Dataset) -> list[str]:
    """The dimensions that a sweep added."""
    return [str(dim) for dim in result["diverged"].dims if dim not in ("algorithm", "step")]


def swept_fields(result: xr.Dataset) -> list[str]:
    dims = {"algorithm", *grid_dims(result)}
    return [
        str(k) for k, c in result.coords.items() if k not in ("algorithm", "point") and set(c.dims) & dims
    ]


def described(result: xr.Dataset) -> dict[str, dict[str, Any]]:
    """Each algorithm's settings, by its name."""
    return {a["name"]: a for a in json.loads(result.attrs.get("config", "{}")).get("algorithms", [])}


def name_of(curve: xr.Dataset) -> str:
    return str(curve["algorithm"].item()) if "algorithm" in curve.coords else next(iter(described(curve)), "")


class Curve(NamedTuple):
    """One algorithm at one grid point."""

    data: xr.Dataset
    label: str
    line: Line


def curves(result: xr.Dataset, ax: Axes | None = None) -> Iterator[Curve]:
    """Each algorithm at each grid point, with a label and a line style that no other has.

    Given `ax`, the swept number with the most values gets a colour scale there, and labels leave it out.
    """
    dims = [str(dim) for dim in result["diverged"].dims if dim != "step"]
    result = _fully_labelled(result)
    fields = swept_fields(result)
    scaled_field = _field_to_scale(result, fields) if ax else None
    scale = _colour_scale(ax, result[scaled_field]) if ax and scaled_field else None
    other_fields = [name for name in fields if name != scaled_field]
    labels = {name: value_labels(result[name]) for name in fields}
    colours = _algorithm_colours(result)
    sharing_a_colour: dict[Any, list[Any]] = {}
    for index in itertools.product(*(range(result.sizes[dim]) for dim in dims)):
        data = result.isel(dict(zip(dims, index, strict=True)))
        algorithm = name_of(data)
        # A curve that diverged may be too short to find by its colour.
        named_fields = fields if data["diverged"].any() else other_fields
        parts = [f"{field(name)} = {labels[name].get(data[name].item(), 'none')}" for name in named_fields]
        if "algorithm" in dims or not parts:
            parts.insert(0, text(algorithm))
        colour: Any
        if scale:
            colour = scale.to_rgba(data[scaled_field].item())
            identity = (algorithm, *(data[name].item() for name in other_fields))
        else:
            colour, identity = colours[algorithm], index
        rivals = sharing_a_colour.setdefault(None if scale else colour, [])
        if identity not in rivals:
            rivals.append(identity)
        yield Curve(data, ", ".join(parts), {"color": colour, **_pattern(rivals.index(identity))})


def _fully_labelled(result: xr.Dataset) -> xr.Dataset:
    """With positions as the labels of any dimension that `concat` added without them."""
    unlabelled = [dim for dim in grid_dims(result) if dim not in result.coords]
    return result.assign_coords({dim: np.arange(result.sizes[dim]) for dim in unlabelled})


def _field_to_scale(result: xr.Dataset, fields: Sequence[str]) -> str | None:
    """The swept number with the most values, if any has several."""
    counts = {name: len(np.unique(result[name])) for name in fields if is_numeric(result[name])}
    return max((name for name in counts if counts[name] > 1), key=counts.__getitem__, default=None)


def is_numeric(values: np.ndarray | xr.DataArray) -> bool:
    return isinstance(values.dtype, np.dtype) and values.dtype.kind in "iuf"


def _algorithm_colours(result: xr.Dataset) -> dict[str, str]:
    """By name. Those of a joined result that its configuration does not describe get the spare colours."""
    settings = described(result)
    shown = np.ravel(result["algorithm"]).tolist() if "algorithm" in result.coords else [name_of(result)]
    colours = {}
    for i, name in enumerate(dict.fromkeys([*settings, *map(str, shown)])):
        spare = OTHER_COLOURS[i % len(OTHER_COLOURS)]
        colours[name] = COLOURS.get(_family(settings.get(name, {})), spare)
    return colours


def _pattern(rank: int) -> Line:
    """The dashes, and then markers, of the curve with this rank among those of one colour."""
    marker, dashes = divmod(rank, len(DASHES))
    if not marker:
        return {"linestyle": DASHES[dashes]}
    return {"linestyle": DASHES[dashes], "marker": MARKERS[marker % len(MARKERS)], "markersize": 3}


def _colour_scale(ax: Axes, values: xr.DataArray) -> ScalarMappable:
    """Draw a colour bar for a swept number, and return what maps its values to colours."""
    levels = np.unique(values).astype(float)
    levels = levels[np.isfinite(levels)]
    ticks_each = len(levels) <= MOST_TICKS
    norm = (LogNorm if spans_decades(levels) else Normalize)(levels[0], levels[-1])
    if (
        ticks_each and (np.diff(norm(levels)) < CROWDED).any()
    ):  # as 0.9, 0.99 and 0.999 are: space them evenly
        ranks = np.arange(len(levels), dtype=float)
        to_rank = functools.partial(np.interp, xp=levels, fp=ranks)
        to_level = functools.partial(np.interp, xp=ranks, fp=levels)
        norm = FuncNorm((to_rank, to_level), levels[0], levels[-1])
    scale = ScalarMappable(norm, SCALE)
    bar = ax.figure.colorbar(scale, ax=ax, label=field(values.name), aspect=30)
    if ticks_each:
        bar.set_ticks(list(levels), labels=list(value_labels(levels, 3).values()))
        bar.minorticks_off()
    elif spans_decades(levels):
        log_ticks(bar.ax.yaxis)
    return scale


def final(result: xr.Dataset, wanted: Sequence[str | None]) -> tuple[xr.Dataset, list[str]]:
    """The last checkpoint of a sweep, and the dimensions to draw it over."""
    dims = grid_dims(result)
    spare = iter(dim for dim in dims if dim not in wanted)
    chosen = [name or next(spare, "") for name in wanted]
    if sorted(chosen) != sorted(dims):
        raise InputError(
            f"this plot needs a sweep over {len(wanted)} field(s), and the result has {dims or 'none'}; "
            "fix the others with result.sel(...)"
        )
    return _fully_labelled(result).isel(step=-1, missing_dims="ignore"), chosen


def interval(ax: Axes, result: xr.Dataset, metric: str) -> tuple[np.ndarray, np.ndarray]:
    """A mean's 95% interval, taken on the axis's scale so that a log shows it; or that of `compare`."""
    if is_difference(result, metric):
        return mean_of(result, "low").values, mean_of(result, "high").values
    mean = mean_of(result, metric).values
    error = mean_of(result.assign({metric: std_error(result, metric)}), metric).values
    with np.errstate(all="ignore"):
        if ax.get_yscale() != "log":
            return mean - 1.96 * error, mean + 1.96 * error
        reach = np.exp(np.minimum(1.96 * error / mean, 5))
        return mean / reach, mean * reach


def needs_linear_axis(result: xr.Dataset, metric: str, values: Any) -> bool:
    """Whether these values of a metric are shares or differences, or a log scale would hide some."""
    return metric in ("coverage", "share_lower") or is_difference(result, metric) or is_signed(values)


def is_difference(result: xr.Dataset, metric: str) -> bool:
    """Whether this is the paired difference that `compare` gives, which is read against zero."""
    return metric == "difference" and "mse" not in result and "low" in result


def distinct_rows(rows: np.ndarray) -> list[np.ndarray]:
    """Each row of a matrix once, leaving out those that are all NaN."""
    distinct = {row.tobytes(): row for row in np.where(np.isnan(rows), np.nan, rows)}
    return [row for row in distinct.values() if not np.isnan(row).all()]


def spans_decades(values: np.ndarray) -> bool:
    return bool(is_numeric(values) and values.min() > 0 and values.max() >= 10 * values.min())


def is_signed(values: Any) -> bool:
    """Whether a log scale would hide some of them. An error that has fallen to zero just ends."""
    finite = np.asarray(values)[np.isfinite(values)]
    return bool(finite.size and (finite.min() < 0 or finite.max() == 0))


class _RoundTicks(LogLocator):
    """Powers of ten; or on a short stretch of a log scale, round numbers."""

    def tick_values(self, vmin: float, vmax: float) -> Any:
        low, high = sorted((vmin, vmax))
        if low <= 0 or high > 300 * low:
            return super().tick_values(vmin, vmax)
        if high > 6 * low:
            return LogLocator(subs=(1, 2, 5) if high < 40 * low else (1, 3)).tick_values(vmin, vmax)
        return [tick for tick in MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(low, high) if tick > 0]


def log_ticks(axis: Axis) -> None:
    def label(value: float, _: Any) -> str:
        low, high = sorted(axis.get_view_interval())
        if high > 300 * low:
            return rf"$10^{{{round(math.log10(value))}}}$"
        return number(value, 12, math.inf if low > 5e-5 and high < 2e5 else 1)  # one notation for the axis

    axis.set_major_locator(_RoundTicks())
    axis.set_major_formatter(FuncFormatter(label))
    axis.set_minor_locator(NullLocator())  # clutter, and most of the drawing time


def finish(ax: Axes) -> Axes:
    """Ticks, a grid, and last the legend, which must know where the data are."""
    for axis, scale in ((ax.xaxis, ax.get_xscale()), (ax.yaxis, ax.get_yscale())):
        if scale == "log":
            log_ticks(axis)
    ax.grid(alpha=0.2)
    legend(ax)
    return ax


def _family(described: dict[str, Any]) -> str:
    if "digest" in described:  # a user's class, whatever it is called
        return ""
    if "algorithm" in described:  # a wrapper has the colour of what it wraps
        return _family(described["algorithm"])
    return str(described.get("kind", "")) + " printed" * (described.get("gain") == "printed")

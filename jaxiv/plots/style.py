"""Colours, labels and ticks, shared by every plot."""

import itertools
import json
import math
from collections.abc import Iterator, Sequence
from typing import Any

import matplotlib
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, LogNorm, Normalize
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

from jaxiv.analysis.markup import GREEK
from jaxiv.core.errors import InputError
from jaxiv.plots.legends import legend as legend
from jaxiv.plots.page import save_as as save  # noqa: F401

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
    factor = {1: "", -1: "-"}.get(float(mantissa), rf"{float(mantissa):g}{{\times}}")  # type: ignore[call-overload]
    return rf"${factor}10^{{{int(power)}}}$"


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


def name_of(one: xr.Dataset) -> str:
    return str(one["algorithm"].item()) if "algorithm" in one.coords else next(iter(described(one)), "")


def curves(result: xr.Dataset, ax: Axes | None = None) -> Iterator[tuple[xr.Dataset, str, Line]]:
    """Each algorithm at each grid point: its part of the result, its label and its line style.

    Given `ax`, the swept field with the most values gets a colour scale there, and labels leave it out.
    """
    dims, swept = [str(dim) for dim in result["diverged"].dims if dim != "step"], swept_fields(result)
    settings, used = described(result), dict[Any, list[Any]]()
    names, scaled = list(settings), max(swept, key=lambda k: len(np.unique(result[k])), default=None)
    colours = (
        _colour_scale(ax, result[scaled]) if ax and scaled and len(np.unique(result[scaled])) > 1 else None
    )
    for index in itertools.product(*(range(result.sizes[dim]) for dim in dims)):
        one = result.isel(dict(zip(dims, index, strict=True)))
        name, spelled = (
            name_of(one),
            [k for k in swept if not (colours and k == scaled) or one["diverged"].any()],
        )
        parts = [text(name)] * ("algorithm" in dims or not swept)
        label = ", ".join(parts + [f"{field(k)} = {text(one[k].item())}" for k in spelled]) or text(name)
        other = OTHER_COLOURS[names.index(name) % len(OTHER_COLOURS) if name in names else 0]
        colour = COLOURS.get(_family(settings.get(name, {})), other)
        kind = (name, *(one[k].item() for k in swept if k != scaled)) if colours else index
        kinds = used.setdefault(None if colours else colour, [])
        kinds += [] if kind in kinds else [kind]
        marker, dashes = divmod(kinds.index(kind), len(DASHES))
        line = {
            "color": colours.to_rgba(one[scaled].item()) if colours else colour,
            "linestyle": DASHES[dashes],
        }
        yield (
            one,
            label,
            line | ({"marker": MARKERS[marker % len(MARKERS)], "markersize": 3} if marker else {}),
        )


def _colour_scale(ax: Axes, values: xr.DataArray) -> ScalarMappable:
    levels = np.unique(values).astype(float)
    colours = ScalarMappable((LogNorm if spans_decades(levels) else Normalize)(levels[0], levels[-1]), SCALE)
    bar = ax.figure.colorbar(colours, ax=ax, label=field(values.name), aspect=30)
    if len(levels) <= 8:
        bar.set_ticks(list(levels), labels=[number(level, 3) for level in levels])
        bar.minorticks_off()
    elif spans_decades(levels):
        log_ticks(bar.ax.yaxis)
    return colours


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
    return result.isel(step=-1) if "step" in result.dims else result, chosen


def interval(ax: Axes, mean: np.ndarray, std_error: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A mean's 95% interval. On a log scale it is taken there, so that it stays positive."""
    if ax.get_yscale() != "log":
        return mean - 1.96 * std_error, mean + 1.96 * std_error
    reach = np.exp(np.minimum(1.96 * std_error / mean, 5))
    return mean / reach, mean * reach


def spans_decades(values: np.ndarray) -> bool:
    return bool(values.min() > 0 and values.max() >= 10 * values.min())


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
        return number(value, 6, math.inf if low > 5e-5 and high < 2e5 else 1)  # one notation for the axis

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

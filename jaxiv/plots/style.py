"""Colours, labels and saving, shared by every plot."""

import io
import itertools
import json
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxiv.core import files
from jaxiv.core.errors import InputError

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
DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))
THEORY: dict[str, Any] = {"color": "black", "linewidth": 1.0}
LABELS = {
    "mse": r"mean $\|\theta_t - \theta_*\|^2$",
    "first_stage_error": r"mean $\|\gamma_t - \gamma_*\|^2$",
    "grad_norm_sq": r"mean $\|\nabla F(\theta_t)\|^2$",
}


def axes(ax: Axes | None) -> Axes:
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=(6.4, 4.2), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def text(value: Any) -> str:
    """A user's text as matplotlib must get it to show it unchanged: no mathtext, no hidden legend entry."""
    shown = f"{value:.4g}" if isinstance(value, float) else str(value).replace("$", r"\$")
    return f" {shown}" if shown.startswith("_") else shown


def label_of(result: xr.Dataset, metric: str) -> str:
    if metric == "mse" and "function_error" in result:
        metric = "function_error"
    return LABELS.get(metric) or text(result[metric].attrs.get("long_name", metric))


def grid_dims(result: xr.Dataset) -> list[str]:
    """The dimensions that a sweep added."""
    return [str(dim) for dim in result["mse"].dims if dim not in ("algorithm", "step")]


def curves(result: xr.Dataset) -> Iterator[tuple[xr.Dataset, str, dict[str, Any]]]:
    """Each algorithm at each grid point: its part of the result, its label and its line style."""
    dims = [str(dim) for dim in result["mse"].dims if dim != "step"]
    described = {a["name"]: a for a in json.loads(result.attrs.get("config", "{}")).get("algorithms", [])}
    names, used = list(described), dict.fromkeys((*COLOURS.values(), *OTHER_COLOURS), 0)
    for index in itertools.product(*(range(result.sizes[dim]) for dim in dims)):
        one = result.isel(dict(zip(dims, index, strict=True)))
        name = str(one["algorithm"].item()) if "algorithm" in one.coords else next(iter(names), "")
        swept = [
            k for k, c in result.coords.items() if k not in ("algorithm", "point") and set(c.dims) & set(dims)
        ]
        parts = [text(name)] * ("algorithm" in dims or not swept) + [
            f"{k} = {text(one[k].item())}" for k in swept
        ]
        other = OTHER_COLOURS[names.index(name) % len(OTHER_COLOURS) if name in names else 0]
        colour = COLOURS.get(_family(described.get(name, {})), other)
        yield one, ", ".join(parts), {"color": colour, "linestyle": DASHES[used[colour] % len(DASHES)]}
        used[colour] += 1


def legend(ax: Axes) -> None:
    if ax.get_legend_handles_labels()[0]:
        ax.legend(frameon=False, fontsize="small")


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


def log_interval(mean: np.ndarray, std_error: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A mean's 95% interval, taken on the log scale so that it stays positive."""
    reach = np.exp(np.minimum(1.96 * std_error / mean, 5))
    return mean / reach, mean * reach


def spans_decades(values: np.ndarray) -> bool:
    return bool(values.min() > 0 and values.max() >= 10 * values.min())


def save(figure: Figure, stem: Path, formats: Iterable[str] = ("png",)) -> list[Path]:
    paths = [stem.with_name(f"{stem.name}.{kind}") for kind in formats]
    for path in paths:
        buffer = io.BytesIO()
        figure.savefig(buffer, format=path.suffix[1:], dpi=130)
        files.write_atomically(path, buffer.getbuffer())
        figure.set_layout_engine(None)  # it is laid out now, which took as long as drawing it
    return paths


def _family(described: dict[str, Any]) -> str:
    if "digest" in described:  # a user's class, whatever it is called
        return ""
    if "algorithm" in described:  # a wrapper has the colour of what it wraps
        return _family(described["algorithm"])
    return str(described.get("kind", "")) + " printed" * (described.get("gain") == "printed")

"""The look that all plots share: colours, dashes, and how axes are begun and finished."""

from collections.abc import Iterable
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap

from jaxiv.plots import keys
from jaxiv.plots.legends import legend_for_all
from jaxiv.plots.ticks import log_ticks

LineStyle = dict[str, Any]  # keywords for matplotlib's `plot`

# Colour-blind safe, from Okabe and Ito and from Paul Tol. An algorithm has the same colour in every figure.
COLOURS = {
    "otsg": "#0072B2",
    "tosg": "#009E73",
    "cso": "#E69F00",
    "o2sls": "#CC79A7",
    "o2sls printed": "#D55E00",  # O2SLS(gain="printed")
    "2sls": "#56B4E9",
    "sgd": "#777777",
    "s2sls": "#332288",
    "sgmm": "#AA4499",
    "slim": "#999933",
}
OTHER_COLOURS = ("#117733", "#882255", "#44AA99")  # from Paul Tol's muted palette
# For the values of a swept field. Its last yellow is too pale for a line.
SCALE = ListedColormap(matplotlib.colormaps["viridis"](np.linspace(0, 0.88, 256)))
DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))
MARKERS = (None, "o", "s", "^", "D")  # once the dashes have run out
REFERENCE: LineStyle = {"color": "black", "linewidth": 1.0}  # for theoretical curves and true values
BAND_OPACITY = 0.15


def axes(ax: Axes | None) -> Axes:
    """The axes to draw on: these, or else those of a new pyplot figure."""
    if ax is None:
        import matplotlib.pyplot as plt

        _, ax = plt.subplots(figsize=(6.4, 4.2), layout="constrained")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def finish(ax: Axes) -> Axes:
    """Add ticks, a grid, and last the legend, which must know where the data are."""
    if ax.get_xscale() == "log":
        log_ticks(ax.xaxis)
    if ax.get_yscale() == "log":
        log_ticks(ax.yaxis)
    ax.grid(alpha=0.2)
    keys.add(ax, legend_for_all)
    return ax


def draw_references(ax: Axes, x: Any, curves: Iterable[np.ndarray], label: str) -> None:
    """Draw each distinct curve once, dashed, under one legend entry. A sweep's points often share one."""
    # Every NaN is given the same bits, so that curves with the same gaps compare equal.
    comparable = (np.where(np.isnan(curve), np.nan, curve) for curve in curves)
    distinct = {curve.tobytes(): curve for curve in comparable if not np.isnan(curve).all()}
    for i, curve in enumerate(distinct.values()):
        ax.plot(x, curve, linestyle="--", label=None if i else label, **REFERENCE)


def draw_nominal_sizes(ax: Axes, levels: Iterable[Any]) -> None:
    """A dotted line at the nominal size of each test, from the levels of the intervals that are known."""
    known_levels = {level for level in levels if isinstance(level, float) and np.isfinite(level)}
    for level in sorted(known_levels):
        ax.axhline(1 - level, linestyle=":", label=f"nominal {100 * (1 - level):.6g}%", **REFERENCE)

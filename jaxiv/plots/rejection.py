"""Power curves."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from jaxiv.core.errors import InputError
from jaxiv.plots import reading, style
from jaxiv.plots.series import check_few, each_series
from jaxiv.storage.trials import refreshed

SIZE_MARK: style.LineStyle = {"linestyle": "", "marker": "o", "markersize": 4, "markeredgecolor": "black"}


def power(result: xr.Dataset, coef: int = 0, *, ax: Axes | None = None) -> Axes:
    """The rejection rate against the shift of the null value, in its 95% interval, with the nominal level.

    A dot marks the size, which is the rate at the true value.

    Args:
        result: What `jaxiv.power` gave. Algorithms without intervals are left out.
        coef: Which coefficient.
        ax: Where to draw.
    """
    result = refreshed(result)
    if "rejection" not in result.data_vars or "shift" not in result.dims:
        raise InputError("this draws what jaxiv.power(result, shifts) gives, with all its shifts")
    result = reading.one_coefficient(result, coef).sortby("shift")
    if "step" in result.dims:  # each gets a curve, as the values of a swept field do
        result = result.rename(step="sample size")
    check_few(result)
    ax = style.axes(ax)
    levels = []
    has_sizes = False
    for series in each_series(result, ax):
        if series.data["rejection"].isnull().all():
            continue
        line: style.LineStyle = {"marker": "o", **series.line} if result.sizes["shift"] == 1 else series.line
        ax.plot(result["shift"], series.data["rejection"], label=series.label, **line)
        reach = reading.NORMAL_95 * series.data["rejection_se"].values
        low, high = np.clip(series.data["rejection"].values + np.array([-reach, reach]), 0, 1)
        ax.fill_between(result["shift"], low, high, color=line["color"], alpha=style.BAND_OPACITY, lw=0)
        if "size" in series.data and result["shift"][0] <= 0 <= result["shift"][-1]:
            ax.plot(0, series.data["size"], color=line["color"], **SIZE_MARK)
            has_sizes = True
        levels.append(reading.nominal_level(series.data))
    if has_sizes:
        ax.plot([], [], color="white", label="size", **SIZE_MARK)
    style.draw_nominal_sizes(ax, levels)
    ax.set(xlabel=r"null value $-\;\theta_*$", ylabel="rejection rate")
    ax.set(ylim=(0, 1.02), yticks=np.linspace(0, 1, 6))
    return style.finish(ax)

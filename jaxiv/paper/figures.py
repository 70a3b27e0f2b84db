"""The paper's four figures and its complexity table, drawn from the data of `jaxiv reproduce`."""

import functools
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxiv.plots import page, style, text
from jaxiv.plots.curves import convergence
from jaxiv.plots.legends import legend
from jaxiv.plots.report import Panel, figure, titled
from jaxiv.plots.ticks import log_ticks

PANEL_SIZE = (page.WIDTH / 2, 2.05)  # inches; four rows of them and a legend fit on a page
PRINTED = "O2SLS (printed)"
LETTERS = "abcdefgh"


def divergence(result: xr.Dataset) -> Figure:
    """Figure 1, from `experiments.divergence`."""
    title = rf"From $\gamma_0 = 10$; {_bands_note(result)}"
    return figure([titled(title, convergence, result, median=True)])


def two_sample(results: Mapping[str, xr.Dataset]) -> Figure:
    """Figure 2, from `experiments.two_sample`, whose points come in pairs: centred, then as printed."""
    panels: list[Panel] = []
    for phi, result in results.items():
        formula = "s" if phi == "identity" else "s^2"
        for i in range(0, result.sizes["point"], 2):
            centred = result.isel(point=i)
            printed = result.isel(point=i + 1)
            title = rf"({LETTERS[len(panels)]}) $\phi(s) = {formula}$, {_setting(centred, c='c')}"
            panels.append(titled(title, _two_sample_panel, centred, printed))
    return _with_shared_legend(figure(panels, 2, PANEL_SIZE), _bands_note(result))


def one_sample(result: xr.Dataset, metric: str) -> Figure:
    """Figure 3 for "mse" and Figure 4 for "test_mse", from `experiments.one_sample`."""
    panels: list[Panel] = []
    for i, letter in enumerate(LETTERS[: result.sizes["point"]]):
        point = result.isel(point=i)
        setting = _setting(point, rho=r"\rho", sigma=r"\sigma")
        panels.append(functools.partial(_one_sample_panel, point, metric, f"({letter}) {setting}"))
    note = f"means of {result.attrs['trials']:,} trials, with their 95% intervals"
    return _with_shared_legend(figure(panels, 2, PANEL_SIZE), note)


def complexity(table: pd.DataFrame) -> Figure:
    """Each algorithm's memory and time against the dimension, from `experiments.complexity`."""
    memory = titled("Memory", _complexity_panel, table, "state_size", "numbers in one stream's state")
    time_title = "Time, with the draws, on all cores"
    time = titled(time_title, _complexity_panel, table, "ns_per_step", "nanoseconds a step of one stream")
    return figure([memory, time])


def _two_sample_panel(centred: xr.Dataset, printed: xr.Dataset, ax: Axes) -> None:
    convergence(centred, ax=ax, bound=False, slope=-1)
    ax.lines[0].set_label("TOSG, centred confounder")
    line: Any = {"color": style.COLOURS["tosg"], "linewidth": 1.2}
    ax.plot(printed["step"], printed["mse"], "--", label=r"as printed: distance to $\theta_*$", **line)
    ax.plot(printed["step"], printed["limit_error"], ":", label="as printed: distance to its limit", **line)
    ax.autoscale()  # the legend had made room, and goes under the figure


def _one_sample_panel(point: xr.Dataset, metric: str, title: str, ax: Axes) -> None:
    convergence(point, metric, ax=ax, band="se", slope=-1 if metric == "mse" else None)
    for line in ax.lines:  # CSO often lies on OTSG, which must show through
        if line.get_label() == "CSO":
            line.set_dashes((3, 2))
    if metric == "mse":
        median = point["sq_error_median"].sel(algorithm=PRINTED)
        ax.plot(point["step"], median, ":", color=style.COLOURS["o2sls printed"], label=f"{PRINTED}, median")
    _zoom_to_stable_methods(ax, point, metric)
    _, top = ax.get_ylim()
    notes = [_off_scale_note(point.sel(algorithm=name), metric, top) for name in point["algorithm"].values]
    ax.set_title("\n".join([title, *filter(None, notes)]), loc="left", fontsize=8, y=1.0)


def _zoom_to_stable_methods(ax: Axes, point: xr.Dataset, metric: str) -> None:
    """The printed O2SLS leaves any scale on which the others can be read, so OTSG and CSO set the limits."""
    highest = float(point[metric].sel(algorithm=["OTSG", "CSO"]).max())
    if metric == "mse":
        final_bound = float(point["efficiency_bound"][0, -1])
        ax.set_ylim(final_bound / 30, highest * 1e3)
    else:
        floor = float(point["test_mse_floor"][0])
        ax.set_yscale("linear")
        ax.set_ylim(floor - 0.15 * (highest - floor), floor + 2 * (highest - floor))


def _off_scale_note(run: xr.Dataset, metric: str, top: float) -> str | None:
    """What became of one algorithm, if it diverged or ends above the `top` of the axes."""
    name = run["algorithm"].item()
    if diverged := int(run["diverged"][-1]):
        return f"{name}: {diverged:,} of {run.attrs['trials']:,} diverged"
    final = float(run[metric][-1])
    return f"{name} ends at {text.number(final, 1)}" if final > top else None


def _complexity_panel(table: pd.DataFrame, column: str, label: str, ax: Axes) -> None:
    style.axes(ax)
    for marker, (name, rows) in zip("osD^", table.groupby("algorithm", sort=False), strict=True):
        ax.loglog(rows["d_x"], rows[column], marker=marker, color=style.COLOURS[name.lower()], label=name)
    ax.set(xlabel="$d_x$, with $d_z = 2 d_x$", ylabel=label)
    dimensions = np.unique(table["d_x"])
    ax.set_xticks(dimensions, dimensions)
    ax.set_xticks([], minor=True)
    log_ticks(ax.yaxis)
    ax.grid(alpha=0.2)
    legend(ax)


def _bands_note(result: xr.Dataset) -> str:
    return f"means of {result.attrs['trials']:,} trials; bands hold the middle 90%"


def _setting(point: xr.Dataset, **symbols: str) -> str:
    """A point's dimensions, and the problem's fields that are given here with their symbols."""
    parts = [f"$d = ({point['problem.d_x'].item()}, {point['problem.d_z'].item()})$"]
    parts += [f"${symbol} = {point[f'problem.{name}'].item():g}$" for name, symbol in symbols.items()]
    return ", ".join(parts)


@page.journal()
def _with_shared_legend(drawn: Figure, note: str) -> Figure:
    """Move the legends of a figure in two columns under it, and keep only the outer axis labels."""
    entries: dict[str, Any] = {}
    for i, ax in enumerate(drawn.axes):
        for handle, label in zip(*ax.get_legend_handles_labels(), strict=True):
            if label != "median":
                entries.setdefault(re.sub(r" \([^(]* diverged\)", "", label), handle)
        ax.legend().remove()
        if i < len(drawn.axes) - 2:
            ax.set_xlabel("")
        if i % 2:
            ax.set_ylabel("")
    drawn.legend(
        entries.values(),
        entries,
        loc="outside lower center",
        ncols=min(len(entries), 3),
        frameon=False,
        title=note,
        fontsize=8,
        title_fontsize=8,
    )
    return drawn

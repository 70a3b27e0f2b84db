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

from jaxiv.plots import page, style
from jaxiv.plots.curves import convergence
from jaxiv.plots.report import Panel, figure, titled

PANEL = (page.WIDTH / 2, 2.05)
PRINTED = "O2SLS (printed)"
LETTERS = "abcdefgh"


def divergence(result: xr.Dataset) -> Figure:
    title = rf"From $\gamma_0 = 10$; {_trials(result)}"
    return figure([titled(title, convergence, result, median=True)])


def two_sample(results: Mapping[str, xr.Dataset]) -> Figure:
    def panel(centred: xr.Dataset, printed: xr.Dataset, ax: Axes) -> Axes:
        convergence(centred, ax=ax, bound=False, slope=-1)
        line: Any = {"color": style.COLOURS["tosg"], "linewidth": 1.2}
        ax.lines[0].set_label("TOSG, centred confounder")
        ax.plot(printed["step"], printed["mse"], "--", label=r"as printed: distance to $\theta_*$", **line)
        ax.plot(
            printed["step"], printed["limit_error"], ":", label="as printed: distance to its limit", **line
        )
        ax.autoscale()  # the legend had made room, and goes under the figure
        return ax

    panels: list[Panel] = []
    for phi, result in results.items():
        for i in range(0, result.sizes["point"], 2):
            centred, printed = result.isel(point=i), result.isel(point=i + 1)
            shape = "s" if phi == "identity" else "s^2"
            title = rf"({LETTERS[len(panels)]}) $\phi(s) = {shape}$, {_setting(centred, c='c')}"
            panels.append(titled(title, panel, centred, printed))
    return _shared_legend(figure(panels, 2, PANEL), _trials(result))


def one_sample(result: xr.Dataset, metric: str) -> Figure:
    def panel(one: xr.Dataset, title: str, ax: Axes) -> Any:
        convergence(one, metric, ax=ax, band="se", slope=-1 if metric == "mse" else None)
        for line in ax.lines:  # CSO often lies on OTSG, which must show through
            if line.get_label() == "CSO":
                line.set_dashes((3, 2))
        if metric == "mse":
            median = one["sq_error_median"].sel(algorithm=PRINTED)
            ax.plot(
                one["step"], median, ":", color=style.COLOURS["o2sls printed"], label=f"{PRINTED}, median"
            )
        # The printed O2SLS leaves any scale on which the others can be read; a note says where it ends.
        stable = one.sel(algorithm=["OTSG", "CSO"])[metric]
        if metric == "mse":
            ax.set_ylim(float(one["efficiency_bound"][0, -1]) / 30, float(stable.max()) * 1e3)
        else:
            ax.set_yscale("linear")
            floor, top = float(one["test_mse_floor"][0]), float(stable.max())
            ax.set_ylim(floor - 0.15 * (top - floor), floor + 2 * (top - floor))
        notes = [_note(one.sel(algorithm=name), metric, ax.get_ylim()[1]) for name in one["algorithm"].values]
        return ax.set_title("\n".join([title, *filter(None, notes)]), loc="left", fontsize=8, y=1.0)

    panels: list[Panel] = []
    for i, letter in enumerate(LETTERS[: result.sizes["point"]]):
        one = result.isel(point=i)
        setting = _setting(one, rho=r"\rho", sigma=r"\sigma")
        panels.append(functools.partial(panel, one, f"({letter}) {setting}"))
    return _shared_legend(
        figure(panels, 2, PANEL), f"means of {result.attrs['trials']:,} trials, with their 95% intervals"
    )


def complexity(table: pd.DataFrame) -> Figure:
    def panel(column: str, label: str, ax: Axes) -> Axes:
        style.axes(ax)
        for marker, (name, rows) in zip("osD^", table.groupby("algorithm", sort=False), strict=True):
            ax.loglog(rows["d_x"], rows[column], marker=marker, color=style.COLOURS[name.lower()], label=name)
        ax.set(xlabel="$d_x$, with $d_z = 2 d_x$", ylabel=label)
        ax.set_xticks(np.unique(table["d_x"]), np.unique(table["d_x"]))
        ax.set_xticks([], minor=True)
        style.log_ticks(ax.yaxis)
        ax.grid(alpha=0.2)
        style.legend(ax)
        return ax

    memory = titled("Memory", panel, "state_size", "numbers in one stream's state")
    time = titled(
        "Time, with the draws, on all cores", panel, "ns_per_step", "nanoseconds a step of one stream"
    )
    return figure([memory, time])


def _trials(result: xr.Dataset) -> str:
    return f"means of {result.attrs['trials']:,} trials; bands hold the middle 90%"


def _setting(one: xr.Dataset, **symbols: str) -> str:
    numbers = ", ".join(f"${symbol} = {one[f'problem.{name}'].item():g}$" for name, symbol in symbols.items())
    return f"$d = ({one['problem.d_x'].item()}, {one['problem.d_z'].item()})$, {numbers}"


def _note(one: xr.Dataset, metric: str, top: float) -> str | None:
    name, lost, end = one["algorithm"].item(), int(one["diverged"][-1]), float(one[metric][-1])
    if lost:
        return f"{name}: {lost:,} of {one.attrs['trials']:,} diverged"
    return f"{name} ends at {style.number(end, 1)}" if end > top else None


@page.journal()
def _shared_legend(drawn: Figure, note: str) -> Figure:
    entries: dict[str, Any] = {}
    for ax in drawn.axes:
        handles, labels = ax.get_legend_handles_labels()
        for handle, label in zip(handles, labels, strict=True):
            if label != "median":
                entries.setdefault(re.sub(r" \([^(]* diverged\)", "", label), handle)
        ax.legend().remove()
        ax.set(
            xlabel=ax.get_xlabel() if ax in drawn.axes[-2:] else "",
            ylabel="" if drawn.axes.index(ax) % 2 else ax.get_ylabel(),
        )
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

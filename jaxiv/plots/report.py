"""The figures that the command line saves for a result. They need no display, and leave pyplot alone."""

import functools
import json
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from jaxiv.core.arithmetic import ceil_div
from jaxiv.plots import style
from jaxiv.plots.curves import convergence, coverage
from jaxiv.plots.sweeps import heatmap, profile

Panel = Callable[..., Any]
FEW_POINTS = 4


def save_report(result: xr.Dataset, folder: Path, formats: Sequence[str] = ("png",)) -> list[Path]:
    return [
        path
        for name, panels in _figures(result)
        for path in style.save(figure(panels), folder / name, formats)
    ]


def figure(panels: Sequence[Panel], columns: int = 2, size: tuple[float, float] = (6.0, 4.2)) -> Figure:
    """A grid of panels, each a function of `ax`."""
    columns = min(columns, len(panels))
    rows = ceil_div(len(panels), columns)
    drawn = Figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    for i, panel in enumerate(panels):
        panel(ax=drawn.add_subplot(rows, columns, i + 1))
    return drawn


def titled(title: str, panel: Panel, *args: Any, **options: Any) -> Panel:
    # With a given height, matplotlib does not measure every tick label to place the title.
    return lambda ax: panel(*args, ax=ax, **options).set_title(title, loc="left", fontsize="medium", y=1.0)


def _figures(result: xr.Dataset) -> Iterator[tuple[str, list[Panel]]]:
    config, dims = json.loads(result.attrs["config"]), style.grid_dims(result)
    last = result.isel(step=-1, drop=True)
    title = f"{result.attrs['trials']:,} trials; bands hold the middle 90%"
    shown = result
    if dims:
        yield "sweep", list(_sweep_panels(result, dims))
    if np.prod([result.sizes[dim] for dim in dims]) > FEW_POINTS:
        # Each algorithm at its own best point.
        shown = result.drop_vars([name for name, a in result.data_vars.items() if "trial" in a.dims])
        shown = shown.isel(last["mse"].fillna(np.inf).argmin(dims))
        title = f"At the best point; {title}"
    yield (
        "convergence",
        [titled(title, convergence, shown, slope=-1 if "efficiency_bound" in result else None)],
    )
    others = ("first_stage_error", "test_mse", "grad_norm_sq", *config["metrics"])
    panels: list[Panel] = [
        functools.partial(convergence, shown, name)
        for name in others
        if name in shown and (shown[name] > 0).any()
    ]
    if "coverage" in shown:
        level = next((a["level"] for a in config["algorithms"] if "level" in a), 0.95)
        panels.append(functools.partial(coverage, shown, level=level))
    if panels:
        yield "metrics", panels


def _sweep_panels(result: xr.Dataset, dims: list[str]) -> Iterator[Panel]:
    if dims == ["point"]:
        swept = [str(name) for name, c in result.coords.items() if c.dims == ("point",) and name != "point"]
        yield from (functools.partial(profile, result, x=name) for name in swept or ["point"])
    elif len(dims) == 1:
        yield functools.partial(profile, result)
    else:
        for i in range(result.sizes.get("algorithm", 1)):
            one = result.isel(algorithm=i, missing_dims="ignore")
            at_best: Any = one["mse"].isel(step=-1).fillna(np.inf).argmin(dims)
            one = one.isel({dim: at_best[dim].item() for dim in dims[2:]})
            title = [style.text(one["algorithm"].item())] if "algorithm" in one.coords else []
            yield titled(
                "\n".join(title + [f"{dim} = {style.text(one[dim].item())}" for dim in dims[2:]]),
                heatmap,
                one,
            )

"""The figures that the command line saves for a result. They need no display, and leave pyplot alone."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from jaxiv.analysis.performance import has_paths
from jaxiv.analysis.rates import rates
from jaxiv.core.arithmetic import ceil_div
from jaxiv.core.errors import InputError
from jaxiv.plots import page, style
from jaxiv.plots.curves import convergence, coverage
from jaxiv.plots.estimates import bias_variance, paths, qq
from jaxiv.plots.sweeps import heatmap, profile
from jaxiv.simulation.names import RESERVED
from jaxiv.storage.trials import is_mean, refreshed

Panel = Callable[..., Any]
FEW_POINTS = 4


def save_report(result: xr.Dataset, folder: Path, formats: Sequence[str] = ("png",)) -> list[Path]:
    return [
        path
        for name, panels in _figures(refreshed(result))
        for path in style.save(figure(panels, 1 if name in ("sweep", "rates") else 2), folder / name, formats)
    ]


@page.journal()
def figure(panels: Sequence[Panel], columns: int = 2, size: tuple[float, float] | None = None) -> Figure:
    """A grid of panels, each a function of `ax`. It is a page wide, unless a panel's `size` is given."""
    columns = min(columns, len(panels))
    rows = ceil_div(len(panels), columns)
    width, height = size or (page.WIDTH / columns, 4.0 if columns == 1 else 2.9)
    drawn = Figure(figsize=(width * columns, height * rows), layout="constrained")
    for i, panel in enumerate(panels):
        panel(ax=drawn.add_subplot(rows, columns, i + 1))
    return drawn


def titled(title: str, panel: Panel, *args: Any, **options: Any) -> Panel:
    # With a given height, matplotlib does not measure every tick label to place the title.
    return lambda ax: panel(*args, ax=ax, **options).set_title(title, loc="left", fontsize="medium", y=1.0)


def _figures(result: xr.Dataset) -> Iterator[tuple[str, list[Panel]]]:
    dims = style.grid_dims(result)
    if "mse" not in result:  # what `rates` or `compare` gave
        if dims:
            yield "sweep", list(_sweep_panels(result, result, dims))
        if "step" in result.dims and np.prod([result.sizes[dim] for dim in dims]) <= FEW_POINTS:
            yield "convergence", [functools.partial(convergence, result)]
        return
    last = result.isel(step=-1, drop=True)
    title = f"{result.attrs['trials']:,} trials; bands hold the middle 90%"
    shown = result
    if dims:
        yield "sweep", list(_sweep_panels(result, result, dims))
        with contextlib.suppress(InputError):  # too few checkpoints for a slope
            yield "rates", list(_sweep_panels(rates(result), result, dims))
    if np.prod([result.sizes[dim] for dim in dims]) > FEW_POINTS:
        # Each algorithm at its own best point.
        shown = result.drop_vars([name for name, a in result.data_vars.items() if "trial" in a.dims])
        shown = shown.isel(last["mse"].fillna(np.inf).argmin(dims))
        title = f"At the best point; {title}"
    yield (
        "convergence",
        [titled(title, convergence, shown, slope=-1 if "efficiency_bound" in result else None)],
    )
    users_metrics = [name for name in map(str, result) if is_mean(result, name) and name not in RESERVED]
    others = ("first_stage_error", "test_mse", "grad_norm_sq", *users_metrics)
    panels: list[Panel] = [
        functools.partial(convergence, shown, name)
        for name in others
        if name in shown and np.isfinite(shown[name]).any()
    ]
    if "coverage" in shown:
        panels.append(functools.partial(coverage, shown))
    if panels:
        yield "metrics", panels
    if has_paths(shown) and "function_error" not in shown:
        yield "estimates", [functools.partial(plot, shown) for plot in (paths, bias_variance, qq)]


def _sweep_panels(result: xr.Dataset, swept: xr.Dataset, dims: list[str]) -> Iterator[Panel]:
    if dims == ["point"]:
        yield from (functools.partial(profile, result, x=name) for name in style.swept_fields(result))
    elif len(dims) == 1:
        yield functools.partial(profile, result)
    else:
        for i in range(result.sizes.get("algorithm", 1)):
            one = result.isel(algorithm=i, missing_dims="ignore")
            at_best: Any = (
                swept[style.main_metric(swept, "mse")]
                .isel(algorithm=i, step=-1, missing_dims="ignore")
                .fillna(np.inf)
                .argmin(dims)
            )
            one = one.isel({dim: at_best[dim].item() for dim in dims[2:]})
            title = [style.text(one["algorithm"].item())] if "algorithm" in one.coords else []
            yield titled(
                ", ".join(
                    title
                    + [
                        f"{style.field(dim)} = {style.value_labels(result[dim])[one[dim].item()]}"
                        for dim in dims[2:]
                    ]
                ),
                heatmap,
                one,
            )

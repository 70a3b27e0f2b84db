"""The figures that the command line saves for a result. They need no display, and leave pyplot alone."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxiv.analysis.performance import has_paths
from jaxiv.analysis.rates import rates
from jaxiv.core.arithmetic import ceil_div
from jaxiv.core.errors import InputError
from jaxiv.plots import page, reading, text
from jaxiv.plots.curves import convergence, coverage
from jaxiv.plots.estimates import bias_variance, paths, qq
from jaxiv.plots.sweeps import heatmap, profile
from jaxiv.simulation.names import RESERVED
from jaxiv.storage.trials import is_mean, refreshed

Panel = Callable[..., Any]  # draws on the axes that it gets as `ax`
FEW_POINTS = 4  # of a larger sweep, only each algorithm's best point gets curves over the steps


def save_report(result: xr.Dataset, folder: Path, formats: Sequence[str] = ("png",)) -> list[Path]:
    """Save every figure that suits the result, and return the files."""
    written = []
    for name, panels in _figures(refreshed(result)):
        columns = 1 if name in ("sweep", "rates") else 2
        written += page.save_as(figure(panels, columns), folder / name, formats)
    return written


@page.journal()
def figure(panels: Sequence[Panel], columns: int = 2, size: tuple[float, float] | None = None) -> Figure:
    """A grid of panels. It is a page wide, unless a panel's `size` is given in inches."""
    columns = min(columns, len(panels))
    rows = ceil_div(len(panels), columns)
    width, height = size or (page.WIDTH / columns, 4.0 if columns == 1 else 2.9)
    drawn = Figure(figsize=(width * columns, height * rows), layout="constrained")
    for i, panel in enumerate(panels):
        panel(ax=drawn.add_subplot(rows, columns, i + 1))
    return drawn


def titled(title: str, plot: Panel, *args: Any, **options: Any) -> Panel:
    """The panel that draws `plot(*args, **options)` under a title."""

    def panel(ax: Axes) -> None:
        plot(*args, ax=ax, **options)
        # With a given height, matplotlib does not measure every tick label to place the title.
        ax.set_title(title, loc="left", fontsize="medium", y=1.0)

    return panel


def _figures(result: xr.Dataset) -> Iterator[tuple[str, list[Panel]]]:
    """Each figure's name and panels."""
    dims = reading.grid_dims(result)
    is_small = math.prod(result.sizes[dim] for dim in dims) <= FEW_POINTS
    if dims:
        yield "sweep", _sweep_panels(result, result)
    if "mse" not in result:  # what `rates` or `compare` gave
        if "step" in result.dims and is_small:
            yield "convergence", [functools.partial(convergence, result)]
        return
    if dims:
        with contextlib.suppress(InputError):  # too few checkpoints for a slope
            yield "rates", _sweep_panels(rates(result), result)
    title = f"{result.attrs['trials']:,} trials; bands hold the middle 90%"
    if not is_small:
        per_trial = [name for name, values in result.data_vars.items() if "trial" in values.dims]
        result = result.drop_vars(per_trial).isel(_best_points(result))
        title = f"At the best point; {title}"
    slope = -1 if "efficiency_bound" in result else None
    yield "convergence", [titled(title, convergence, result, slope=slope)]
    if panels := _metric_panels(result):
        yield "metrics", panels
    if has_paths(result) and "function_error" not in result:
        yield "estimates", [functools.partial(plot, result) for plot in (paths, bias_variance, qq)]


def _best_points(result: xr.Dataset) -> Any:
    """For each of the grid's dimensions, the position of each algorithm's smallest final error."""
    errors = result[reading.main_metric(result, "mse")].isel(step=-1, drop=True, missing_dims="ignore")
    return errors.fillna(np.inf).argmin(reading.grid_dims(result))


def _metric_panels(result: xr.Dataset) -> list[Panel]:
    """A curve for each metric besides the mean squared error."""
    users_metrics = [name for name in map(str, result) if is_mean(result, name) and name not in RESERVED]
    panels: list[Panel] = []
    for name in ("first_stage_error", "test_mse", "grad_norm_sq", *users_metrics):
        if name in result and np.isfinite(result[name]).any():
            panels.append(functools.partial(convergence, result, name))
    if "coverage" in result:
        panels.append(functools.partial(coverage, result))
    return panels


def _sweep_panels(shown: xr.Dataset, swept: xr.Dataset) -> list[Panel]:
    """Profiles or heat maps of what is `shown`, which is the sweep itself or its rates."""
    dims = reading.grid_dims(swept)
    if dims == ["point"]:
        return [functools.partial(profile, shown, x=name) for name in reading.swept_fields(shown)]
    if len(dims) == 1:
        return [functools.partial(profile, shown)]
    return [_heat_map_panel(shown, swept, i) for i in range(shown.sizes.get("algorithm", 1))]


def _heat_map_panel(shown: xr.Dataset, swept: xr.Dataset, algorithm: int) -> Panel:
    """One algorithm over the first two swept fields, with any others fixed at their best values."""
    fixed_dims = reading.grid_dims(swept)[2:]
    best = _best_points(swept.isel(algorithm=algorithm, missing_dims="ignore"))
    plane = shown.isel(algorithm=algorithm, missing_dims="ignore")
    plane = plane.isel({dim: best[dim].item() for dim in fixed_dims})
    words = [text.escaped(plane["algorithm"].item())] if "algorithm" in plane.coords else []
    for dim in fixed_dims:
        words.append(f"{text.field_label(dim)} = {text.value_labels(shown[dim])[plane[dim].item()]}")
    return titled(", ".join(words), heatmap, plane)

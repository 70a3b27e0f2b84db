"""One plot, repeated over rows and columns of panels."""

import textwrap
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxiv.analysis.headings import is_horizon_study
from jaxiv.core import checks
from jaxiv.core.errors import InputError
from jaxiv.plots import keys, page, reading, text, ticks
from jaxiv.storage.results import dimension_of, variable
from jaxiv.storage.trials import refreshed

MOST_ALONG_A_SIDE = 8  # on a page, more panels would be narrower than their labels
PANEL_HEIGHTS = (1.4, 2.6)  # inches: the least that shows a few ticks, and the most that looks in proportion
PANEL_SHAPE = 0.75  # height over width
LABEL_LENGTH = 20  # characters that fit beside the lowest panel
MARGINS = 0.9  # inches, for the titles, the labels and the legend


class Slot(NamedTuple):
    """One row or one column: its title, and what it selects from the result by position."""

    title: str
    selection: dict[str, int]


def panels(
    result: xr.Dataset | Mapping[str, Any],
    plot: Callable[..., Any],
    *,
    row: str | tuple[str, ...] | None = None,
    col: str | tuple[str, ...] | None = None,
    sharey: bool = True,
    **options: Any,
) -> Figure:
    """A page-wide figure that repeats a plot over rows and columns, with shared axes and one legend.

    Any colour bar is shared too. A panel in which trials diverged says so itself. Further keywords go to
    `plot`, as in `panels(swept, convergence, row="problem.rho", col="algorithm", band="se")`.

    Args:
        result: Whatever `plot` takes, with the dimensions to spread out. Or a mapping from titles to anything
            that `plot` takes, such as what `tune` returned, which makes one row.
        plot: A function of `jaxiv.plots`, or one of yours that takes a part of the result and `ax`.
        row, col: A dimension: a swept field, "algorithm", "coef" or "step". Of fields that move together,
            any one names them all.
        sharey: False gives each panel a vertical scale of its own.
    """
    import matplotlib.pyplot as plt

    if not callable(plot):
        raise InputError(f"plot must be a function such as jaxiv.plots.convergence, got {plot!r}")
    if "ax" in options:
        raise InputError("panels makes its own figure, so it takes no ax")
    sharey = checks.flag("sharey", sharey)
    row_titles, col_titles, parts = _split(result, row, col)
    shape = len(row_titles), len(col_titles)
    if not 0 < min(shape) <= max(shape) <= MOST_ALONG_A_SIDE:
        raise InputError(
            f"a figure takes 1 to {MOST_ALONG_A_SIDE} panels along each side, and this has {shape[0]} by "
            f"{shape[1]}; pick some with result.sel(...)"
        )
    height = MARGINS + shape[0] * np.clip(PANEL_SHAPE * page.WIDTH / shape[1], *PANEL_HEIGHTS)
    with page.journal():
        figure, grid = plt.subplots(*shape, squeeze=False, figsize=(page.WIDTH, height), layout="constrained")
        try:
            with keys.shared():
                for ax, part in zip(grid.flat, parts, strict=True):
                    plot(part, ax=ax, **options)
                _drop_from_legend(list(grid.flat), {*row_titles, *col_titles})
                _share_axes(figure, list(grid.flat), sharey)
        except BaseException:
            plt.close(figure)
            raise
        _add_titles(grid, row_titles, col_titles)
    return figure


def _split(result: Any, row: Any, col: Any) -> tuple[list[str], list[str], list[Any]]:
    """The titles of the rows and of the columns, and what each panel draws, row by row."""
    if isinstance(result, Mapping) and not isinstance(result, xr.Dataset):
        if row is not None or col is not None:
            raise InputError("a mapping makes one row of panels, so it takes no row or col")
        return [""], list(map(text.escaped, result)), list(result.values())
    result = refreshed(result)
    variable(result, "diverged")
    result = reading.fully_labelled(result)
    dims = [*map(str, result["diverged"].dims), *(dim for dim in ("coef", "shift") if dim in result.dims)]
    if row is None and col is None:
        raise InputError(f"name a dimension as row or col; the result has {dims}")
    row, col = (
        None if key is None else dimension_of(key, dims, "dimension for panels") for key in (row, col)
    )
    if row == col:
        raise InputError(f"row and col both run along {row!r}; give one of them another dimension")
    rows = _slots(result, row)
    columns = _slots(result, col)
    parts = [result.isel(down.selection | along.selection) for down in rows for along in columns]
    return [slot.title for slot in rows], [slot.title for slot in columns], parts


def _slots(result: xr.Dataset, dim: str | None) -> list[Slot]:
    if dim is None:
        return [Slot("", {})]
    fields = [name for name in reading.swept_fields(result) if result[name].dims == (dim,)]
    titles_by_field = [_titles(result, name) for name in (fields if dim == "point" and fields else [dim])]
    return [Slot(", ".join(titles), {dim: i}) for i, titles in enumerate(zip(*titles_by_field, strict=True))]


def _titles(result: xr.Dataset, name: str) -> list[str]:
    """Such as "rho = 4", for each value of the coordinate of this name."""
    values = result[name].values.tolist()
    if name == "step":
        symbol = "$n$" if is_horizon_study(result) else "$t$"
        return [f"{symbol} = {step:,}" for step in values]
    prefix = {"algorithm": "", "coef": "coefficient "}.get(name, f"{text.field_label(name)} = ")
    labels = text.value_labels(result[name])
    return [prefix + labels[value] for value in values]


def _drop_from_legend(axes: Sequence[Axes], titles: set[str]) -> None:
    """An algorithm that has its own row or column is named by its title."""
    for ax in axes:
        for handle, label in zip(*ax.get_legend_handles_labels(), strict=True):
            if label in titles:
                handle.set_label("_nolegend_")


def _share_axes(figure: Figure, axes: Sequence[Axes], sharey: bool) -> None:
    """Give the panels common limits, and label only the outer ones.

    They were drawn apart, because a plot may choose its scale and fix its limits by its own data.
    """
    _share(axes, "x")
    if sharey:
        _share(axes, "y")
    for ax in axes:
        place: Any = ax.get_subplotspec()
        if not place.is_last_row():
            ax.set_xlabel("")
            ax.tick_params(labelbottom=False)
        if sharey and not place.is_first_col():
            ax.tick_params(labelleft=False)
    _thin_y_labels(figure, axes)


def _thin_y_labels(figure: Figure, axes: Sequence[Axes]) -> None:
    """One label for the figure if all agree; or else a panel drops the label that its left neighbour has."""
    labels = [ax.get_ylabel() for ax in axes]
    if len(set(labels)) == 1:
        figure.supylabel(labels[0], fontsize="medium")
    for i, (ax, label) in enumerate(zip(axes, labels, strict=True)):
        place: Any = ax.get_subplotspec()
        is_repeated = len(set(labels)) == 1 or (not place.is_first_col() and label == labels[i - 1])
        if is_repeated:
            ax.set_ylabel("")
        elif "$" not in label:  # mathematics cannot be broken
            ax.set_ylabel(textwrap.fill(label, LABEL_LENGTH))


def _share(axes: Sequence[Axes], side: str) -> None:
    """Join the "x" or the "y" axes, over a range that holds what each has drawn."""
    with_data = [ax for ax in axes if np.isfinite(getattr(ax.dataLim, f"interval{side}")).all()] or axes
    scales = {getattr(ax, f"get_{side}scale")() for ax in with_data}
    scale = scales.pop() if len(scales) == 1 else "linear"  # which can show any value
    for ax in axes:
        if getattr(ax, f"get_{side}scale")() != scale:
            getattr(ax, f"set_{side}scale")(scale)
    limits = np.array([getattr(ax, f"get_{side}lim")() for ax in with_data])
    leader = with_data[0]
    for ax in axes:
        if ax is not leader:
            getattr(ax, f"share{side}")(leader)
    getattr(leader, f"set_{side}lim")(limits.min(), limits.max())
    if scale == "log":
        ticks.log_ticks(getattr(leader, f"{side}axis"))


def _add_titles(grid: np.ndarray, row_titles: Sequence[str], col_titles: Sequence[str]) -> None:
    """Above the first row, and to the right of the last column."""
    for ax, title in zip(grid[0], col_titles, strict=True):
        if title:
            ax.set_title(title, y=1.0)  # with a given height, matplotlib need not measure the ticks
    beside: Any = {"xytext": (5, 0), "textcoords": "offset points", "rotation": -90, "va": "center"}
    for ax, title in zip(grid[:, -1], row_titles, strict=True):
        if title:
            ax.annotate(title, (1, 0.5), xycoords="axes fraction", **beside)

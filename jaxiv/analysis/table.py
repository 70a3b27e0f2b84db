"""`table`: a result, or what was computed from it, as rows of text, Markdown or LaTeX."""

import functools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from jaxiv.analysis import headings
from jaxiv.analysis.labels import FLOAT64_DIGITS, Digits
from jaxiv.analysis.markup import FORMATS, Format, Group, Sheet
from jaxiv.core import checks
from jaxiv.core.errors import InputError
from jaxiv.storage.results import dimension_of, label_names, std_error, variable
from jaxiv.storage.trials import refreshed

# These are rounded to the standard error of what `rates` or `compare` estimates, but do not show it.
INTERVAL_COLUMNS = ("difference", "low", "high")
INTERVAL_ERRORS = ("slope_se", "std_error")
LABEL_DIGITS = 6
DIGITS_WITHOUT_ERROR = 3
MOST_DIGITS = 8  # float32 holds no more
FURTHEST_PLAIN_PLACE = 4  # a value that starts further from the units gets a power of ten
MOST_ROWS = 100_000
NOT_STRAIGHT = "The curve is not a straight decline."


class Cell(NamedTuple):
    """A value as it is written, and what stands under it if the errors are set below."""

    value: str
    below: str = ""


class Entry(NamedTuple):
    """One point of the data, written out: its label in each dimension, and its cell for each variable."""

    labels: dict[str, str]
    cells: dict[str, Cell]


def table(
    result: xr.Dataset,
    format: str = "text",
    *,
    columns: Sequence[str] | None = None,
    across: str | tuple[str, ...] | None = None,
    errors: str | None = None,
    decimals: int | None = None,
) -> str:
    """A row for each algorithm and grid point, with Monte Carlo standard errors in parentheses.

    Diverged trials get a column if there are any. A dash marks what is missing. A slope that is not straight
    is marked, unless the column "straight" is there to say so.

    >>> import jaxiv
    >>> result = jaxiv.simulate(jaxiv.LinearIV(2, 4), jaxiv.OTSG(), steps=1000, trials=64)
    >>> table(jaxiv.performance(result), "markdown").split("|")[1:4]  # doctest: +ELLIPSIS
    [' Coefficient ', '... Bias ', '... Empirical SE ']

    Args:
        result: Of a simulation or a sweep, of which the last checkpoint is shown; of `horizon_study`, with a
            row for each sample size; or of `performance`, `power`, `rates` or `compare`.
        format: "text", "markdown", or "latex", which needs the booktabs package.
        columns: The variables to show. For a simulation, by default the mean squared error, its ratio to the
            variance of 2SLS, and the coverage and width of any intervals. Those two are then means over the
            coefficients, and their standard errors are upper bounds.
        across: A dimension to set side by side, with a group of columns for each of its values: "algorithm",
            a swept field, "coef", "step" or "shift". Of fields that move together, any one names them all.
        errors: Whether the standard errors stand "beside" their values or "below" them. By default they
            stand below only with `across`, whose tables are wide.
        decimals: The digits after the point. By default each value is rounded to the second digit of its
            standard error.
    """
    markup = FORMATS[checks.choice("format", format, tuple(FORMATS))]
    if errors is None:
        errors = "beside" if across is None else "below"
    stacked = checks.choice("errors", errors, ("beside", "below")) == "below"
    if decimals is not None:
        decimals = checks.count("decimals", decimals, 0, FLOAT64_DIGITS)
    data, names = _chosen(refreshed(result), columns, across)
    if "diverged" in data and "diverged" not in names and data["diverged"].any():
        names.append("diverged")
    dims = list(dict.fromkeys(str(dim) for name in names for dim in data[name].dims))
    if "trial" in dims or math.prod(data.sizes[dim] for dim in dims) > MOST_ROWS:
        raise InputError(
            f"a table takes no trials, and at most {MOST_ROWS:,} rows; pick some with result.sel(...)"
        )
    write = functools.partial(_cell, markup=markup, stacked=stacked, decimals=decimals)
    entries, note = _entries(data, names, dims, markup, write)
    if across is None:
        sheet = _long_sheet(entries, data, names, dims, markup)
    else:
        sheet = _wide_sheet(entries, data, names, dims, markup, across)
    return markup.layout(sheet._replace(note=note))


def _chosen(result: xr.Dataset, columns: Sequence[str] | None, across: Any) -> tuple[xr.Dataset, list[str]]:
    """The data to show, and the names of the columns."""
    is_simulation = "mse" in result
    if is_simulation:
        every_step = across == "step" or headings.is_horizon_study(result)
        result = _with_ratio(result if every_step else result.isel(step=-1, missing_dims="ignore"))
    if columns is not None:
        names = [columns] if isinstance(columns, str) else list(columns)
    elif is_simulation:
        optional = ("ratio", "coverage", "width")
        names = ["mse", *(name for name in optional if name in result and result[name].notnull().any())]
        if across != "coef":
            result = _mean_over_coefficients(result, names)
    else:
        hidden = {"diverged", "intercept", "nominal_coverage", *(f"{name}_se" for name in result)}
        if "shift" in result.coords and (result["shift"] == 0).any():  # the rejection rate there is the size
            hidden.add("size")
        names = [str(name) for name in result if name not in hidden]
    if not names:
        raise InputError("there is no column to show")
    for name in names:
        variable(result, name)
    return result, names


def _entries(
    data: xr.Dataset, names: Sequence[str], dims: Sequence[str], markup: Format, write: Callable[..., Cell]
) -> tuple[list[Entry], str]:
    """Each point of the data, and the note that explains any mark on its cells."""
    digits = {name: Digits(data[name], LABEL_DIGITS) for name in _label_columns(data, dims)}
    errors = {name: _error_column(data, name) for name in names}
    with_errors = {name for name in names if errors[name] == f"{name}_se"}
    if not {"std_error", "low", "high"} & set(names):  # then no other column gives a difference's error
        with_errors.add("difference")
    marks_slopes = "slope" in names and "straight" in data and "straight" not in names
    entries = []
    note = ""
    for row in _rows(data, names, [*errors.values(), "straight" if marks_slopes else ""], dims):
        labels = {name: _label(name, row[name], digits[name], markup) for name in digits}
        cells = {
            name: write(row[name], row.get(error, math.nan), shows_error=name in with_errors)
            for name, error in errors.items()
        }
        if marks_slopes and not row["straight"] and math.isfinite(row["slope"]):
            cells["slope"] = cells["slope"]._replace(value=cells["slope"].value + markup.mark)
            note = f"{markup.note_mark} {NOT_STRAIGHT}"
        entries.append(Entry(labels, cells))
    return entries, note


def _long_sheet(
    entries: Sequence[Entry], data: xr.Dataset, names: Sequence[str], dims: Sequence[str], markup: Format
) -> Sheet:
    """A row for each entry."""
    labels = _label_columns(data, dims)
    header = [headings.of_dimension(name, data, markup) for name in labels]
    header += [headings.of_variable(name, markup) for name in names]
    rows = [(list(entry.labels.values()), [entry.cells[name] for name in names]) for entry in entries]
    return _sheet(header, rows, len(labels))


def _wide_sheet(
    entries: Sequence[Entry],
    data: xr.Dataset,
    names: Sequence[str],
    dims: Sequence[str],
    markup: Format,
    across: Any,
) -> Sheet:
    """A group of columns for each value of `across`. A variable that is the same for all stands once."""
    labels = _label_columns(data, dims)
    across = dimension_of(across, labels, "dimension to set across")
    labels.remove(across)
    grouped = [name for name in names if set(data[across].dims) <= set(data[name].dims)]
    common = [name for name in names if name not in grouped]
    values = list(dict.fromkeys(entry.labels[across] for entry in entries))

    cells_by_row: dict[tuple[str, ...], dict[str, dict[str, Cell]]] = {}
    for entry in entries:
        by_value = cells_by_row.setdefault(tuple(entry.labels[name] for name in labels), {})
        if entry.labels[across] in by_value:
            raise InputError(f"two points have the same labels, so {across} cannot be set across; pick one")
        by_value[entry.labels[across]] = entry.cells
    missing = dict.fromkeys(names, Cell(markup.special(math.nan)))
    rows = []
    for row_labels, by_value in zip(_without_repeats(cells_by_row), cells_by_row.values(), strict=True):
        cells = [next(iter(by_value.values()))[name] for name in common]
        cells += [by_value.get(value, missing)[name] for value in values for name in grouped]
        rows.append((row_labels, cells))

    header = [headings.of_dimension(name, data, markup) for name in labels]
    header += [headings.of_variable(name, markup) for name in common]
    prefixes = {"algorithm": "", "coef": markup.heading("coefficient ")}
    prefix = prefixes.get(across, f"{headings.of_dimension(across, data, markup)} = ")
    titles = [prefix + value for value in values]
    under_titles = [headings.of_variable(name, markup) for name in grouped]
    if len(grouped) == 1:  # its name need not be repeated for each value
        titles, under_titles = under_titles, titles
    groups = []
    for title in titles:
        groups.append(Group(title, range(len(header), len(header) + len(under_titles))))
        header += under_titles
    return _sheet(header, rows, len(labels))._replace(groups=groups)


def _without_repeats(rows: Iterable[tuple[str, ...]]) -> Iterator[list[str]]:
    """The labels of each row, with blanks for the leading ones that it shares with the row above."""
    above: tuple[str, ...] = ()
    for labels in rows:
        yield ["" if labels[: i + 1] == above[: i + 1] else label for i, label in enumerate(labels)]
        above = labels


def _sheet(header: list[str], rows: Sequence[tuple[list[str], list[Cell]]], labels: int) -> Sheet:
    """From the labels and the cells of each row. If any cell has something below it, each takes two lines."""
    stacked = any(cell.below for _, cells in rows for cell in cells)
    body = []
    for row_labels, cells in rows:
        body.append([*row_labels, *(cell.value for cell in cells)])
        if stacked:
            body.append([""] * labels + [cell.below for cell in cells])
    return Sheet(header, body, labels, stacked=stacked)


def _label(name: str, value: Any, digits: Digits, markup: Format) -> str:
    """One value of a dimension or of a swept field."""
    if isinstance(value, bool) or not isinstance(value, int | float):
        return markup.text(digits.label(value))
    return markup.numeral(f"{value:,}" if name == "step" else digits.label(value))


def _with_ratio(result: xr.Dataset) -> xr.Dataset:
    """With the mean squared error over that of 2SLS, unless a metric has taken the name."""
    if "efficiency_bound" not in result or "ratio" in result:
        return result
    bound = result["efficiency_bound"].where(np.isfinite(result["efficiency_bound"]))
    return result.assign(ratio=result["mse"] / bound, ratio_se=std_error(result, "mse") / bound)


def _mean_over_coefficients(result: xr.Dataset, names: Sequence[str]) -> xr.Dataset:
    with_errors = [*names, *(f"{name}_se" for name in names)]
    vectors = [name for name in with_errors if name in result and "coef" in result[name].dims]
    return result.assign({name: result[name].mean("coef") for name in vectors})


def _label_columns(data: xr.Dataset, dims: Sequence[str]) -> list[str]:
    """The dimensions, but the swept fields in place of the numbers of a list of points."""
    fields = [name for name in label_names(data, ["point"]) if name != "point" and data[name].ndim == 1]
    columns = []
    for dim in dims:
        columns += fields if dim == "point" and fields else [dim]
    return columns


def _error_column(data: xr.Dataset, name: str) -> str:
    """The variable that says how to round this one. The data may lack it."""
    candidates = [f"{name}_se", *(INTERVAL_ERRORS if name in INTERVAL_COLUMNS else ())]
    return next((candidate for candidate in candidates if candidate in data), "")


def _rows(
    data: xr.Dataset, names: Sequence[str], errors: Iterable[str], dims: Sequence[str]
) -> list[dict[Any, Any]]:
    shown = data[list(dict.fromkeys([*names, *filter(None, errors)]))]
    if not dims:
        return shown.expand_dims("row").to_dataframe().to_dict("records")
    frame = shown.to_dataframe(dims).reset_index()
    if "coef" in dims:
        padding = _is_padding(data, names).broadcast_like(shown).transpose(*dims)
        frame = frame[~padding.values.ravel()]
    return frame.to_dict("records")


def _is_padding(data: xr.Dataset, names: Sequence[str]) -> xr.DataArray:
    """The coefficients that a point lacks, in a sweep over d_x. Where all are missing, none is padding."""
    vectors = data[[name for name in names if "coef" in data[name].dims]]
    has_value = vectors.notnull().to_dataarray().any("variable")
    position = xr.DataArray(np.arange(data.sizes["coef"]), dims="coef")
    return position > position.where(has_value).max("coef")


def _cell(
    value: Any, error: float, shows_error: bool, markup: Format, stacked: bool, decimals: int | None
) -> Cell:
    """A value and its standard error, which may be NaN. Without `decimals`, that error sets the rounding."""
    if isinstance(value, bool):
        return Cell("yes" if value else "no")
    if isinstance(value, int):
        return Cell(str(value))
    if not math.isfinite(value):
        return Cell(markup.special(value))
    has_error = math.isfinite(error) and error > 0
    power, places = _rounding(value, error, has_error) if decimals is None else (0, decimals)

    def digits(number: float) -> str:
        return f"{number / 10.0**power:z.{places}f}"

    is_exact = error == 0 and decimals is not None  # a share of 0 or 1, whose error keeps the columns even
    if not shows_error or not (has_error or is_exact):
        return Cell(markup.number(digits(value), None, power))
    if stacked:
        return Cell(
            markup.number(digits(value), None, power), f"({markup.number(digits(error), None, power)})"
        )
    return Cell(markup.number(digits(value), digits(error), power))


def _rounding(value: float, error: float, has_error: bool) -> tuple[int, int]:
    """The power of ten to take out, and the decimals that then reach the second digit of the error."""
    size = max(abs(value), error if has_error else 0)
    first_place = _leading_place(size) if size else 0
    if has_error:
        # The error is rounded first, so that 0.0996 has the digits of 0.10.
        second_of_error = _leading_place(float(f"{error:.1e}")) - 1
        last_place = max(second_of_error, first_place - MOST_DIGITS + 1)
    else:
        last_place = first_place - DIGITS_WITHOUT_ERROR + 1
    power = 0 if abs(first_place) <= FURTHEST_PLAIN_PLACE else first_place
    return power, max(power - last_place, 0)


def _leading_place(number: float) -> int:
    """The power of ten of a positive number's first digit."""
    return math.floor(math.log10(number))

"""`table`: a result, or what was computed from it, as rows of text, Markdown or LaTeX."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from jaxiv.analysis.labels import Digits
from jaxiv.analysis.markup import FORMATS, Format
from jaxiv.core import checks
from jaxiv.core.errors import InputError
from jaxiv.storage.results import label_names, std_error, variable
from jaxiv.storage.trials import refreshed

HEADINGS = {
    "mse": "MSE",
    "ratio": "over 2SLS",
    "empirical_se": "empirical SE",
    "rmse": "RMSE",
    "sq_error_median": "median",
}
# These are rounded to the standard error of what `rates` or `compare` estimates, but do not show it.
INTERVAL_COLUMNS = ("difference", "low", "high")
INTERVAL_ERRORS = ("slope_se", "std_error")
LABEL_DIGITS = 6
DIGITS_WITHOUT_ERROR = 3
MOST_DIGITS = 8  # float32 holds no more
FURTHEST_PLAIN_PLACE = 4  # a value that starts further from the units gets a power of ten
MOST_ROWS = 100_000


def table(result: xr.Dataset, format: str = "text", *, columns: Sequence[str] | None = None) -> str:
    """A row for each algorithm and grid point, with Monte Carlo standard errors in parentheses.

    Each value is rounded to the second digit of its standard error. Diverged trials get a column if there are
    any. A dash marks what is missing.

    >>> import jaxiv
    >>> result = jaxiv.simulate(jaxiv.LinearIV(2, 4), jaxiv.OTSG(), steps=1000, trials=64)
    >>> table(jaxiv.performance(result), "markdown").split("|")[1:4]  # doctest: +ELLIPSIS
    [' coef ', '... bias ', '... empirical SE ']

    Args:
        result: Of a simulation or a sweep, of which the last checkpoint is shown; or of `performance`,
            `rates` or `compare`.
        format: "text", "markdown", or "latex", which needs the booktabs package.
        columns: The variables to show. For a simulation, by default the mean squared error, its ratio to the
            variance of 2SLS, and the coverage and width of any intervals. Those two are then means over the
            coefficients, and their standard errors are upper bounds.
    """
    markup = FORMATS[checks.choice("format", format, tuple(FORMATS))]
    data, names = _chosen(refreshed(result), columns)
    if "diverged" in data and "diverged" not in names and data["diverged"].any():
        names.append("diverged")
    dims = list(dict.fromkeys(str(dim) for name in names for dim in data[name].dims))
    if "trial" in dims or math.prod(data.sizes[dim] for dim in dims) > MOST_ROWS:
        raise InputError(
            f"a table takes no trials, and at most {MOST_ROWS:,} rows; pick some with result.sel(...)"
        )
    labels = {name: Digits(data[name], LABEL_DIGITS) for name in _label_columns(data, dims)}
    errors = {name: _error_column(data, name) for name in names}
    header = [markup.text(name.removeprefix("problem.")) for name in labels]
    header += [markup.text(HEADINGS.get(name, name)) for name in names]
    body = []
    for row in _rows(data, names, errors.values(), dims):
        cells = [markup.text(digits.label(row[name])) for name, digits in labels.items()]
        for name in names:
            shows_error = errors[name] == f"{name}_se"
            cells.append(_cell(row[name], row.get(errors[name], math.nan), shows_error, markup))
        body.append(cells)
    return markup.layout(header, body, len(labels))


def _chosen(result: xr.Dataset, columns: Sequence[str] | None) -> tuple[xr.Dataset, list[str]]:
    """The data to show, and the names of the columns."""
    is_simulation = "mse" in result
    if is_simulation:
        result = _with_ratio(result.isel(step=-1, missing_dims="ignore"))
    if columns is not None:
        names = [columns] if isinstance(columns, str) else list(columns)
    elif is_simulation:
        optional = ("ratio", "coverage", "width")
        names = ["mse", *(name for name in optional if name in result and result[name].notnull().any())]
        result = _mean_over_coefficients(result, names)
    else:
        hidden = {"diverged", "intercept", *(f"{name}_se" for name in result)}
        names = [str(name) for name in result if name not in hidden]
    if not names:
        raise InputError("there is no column to show")
    for name in names:
        variable(result, name)
    return result, names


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


def _cell(value: Any, error: float, shows_error: bool, markup: Format) -> str:
    """A value rounded to the second digit of its standard error, which may be NaN."""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int):
        return str(value)
    if not math.isfinite(value):
        return markup.special(value)
    has_error = math.isfinite(error) and error > 0
    size = max(abs(value), error if has_error else 0)
    first_place = _leading_place(size) if size else 0
    if has_error:
        # The error is rounded first, so that 0.0996 has the digits of 0.10.
        second_of_error = _leading_place(float(f"{error:.1e}")) - 1
        last_place = max(second_of_error, first_place - MOST_DIGITS + 1)
    else:
        last_place = first_place - DIGITS_WITHOUT_ERROR + 1
    power = 0 if abs(first_place) <= FURTHEST_PLAIN_PLACE else first_place
    decimals = max(power - last_place, 0)

    def digits(number: float) -> str:
        return f"{number / 10.0**power:z.{decimals}f}"

    return markup.number(digits(value), digits(error) if has_error and shows_error else None, power)


def _leading_place(number: float) -> int:
    """The power of ten of a positive number's first digit."""
    return math.floor(math.log10(number))

"""`table`: a result, or what was computed from it, as rows of text, Markdown or LaTeX."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from jaxiv.analysis.markup import FORMATS, Format
from jaxiv.core import checks
from jaxiv.core.errors import InputError
from jaxiv.storage.results import variable

HEADINGS = {
    "mse": "MSE",
    "ratio": "over 2SLS",
    "empirical_se": "empirical SE",
    "rmse": "RMSE",
    "sq_error_median": "median",
}
ROUNDED_LIKE = {"low": "slope", "high": "slope"}
MOST_ROWS = 100_000


def table(result: xr.Dataset, format: str = "text", *, columns: Sequence[str] | None = None) -> str:
    """A row for each algorithm and grid point, with Monte Carlo standard errors in parentheses.

    Each value is rounded to the second digit of its standard error. Diverged trials get a column if there are
    any.

    >>> import jaxiv
    >>> result = jaxiv.simulate(jaxiv.LinearIV(2, 4), jaxiv.OTSG(), steps=1000, trials=64)
    >>> table(jaxiv.performance(result), "markdown").split("|")[1:4]  # doctest: +ELLIPSIS
    [' coef ', '... bias ', '... empirical SE ']

    Args:
        result: Of a simulation or a sweep, of which the last checkpoint is shown; or of `performance` or
            `rates`.
        format: "text", "markdown", or "latex", which needs the booktabs package.
        columns: The variables to show. For a simulation, by default the mean squared error, its ratio to the
            variance of 2SLS, and the coverage and width of any intervals. Those two are then means over the
            coefficients, and their standard errors are upper bounds.
    """
    style = FORMATS[checks.choice("format", format, tuple(FORMATS))]
    data, names = _chosen(result, columns)
    if "diverged" in data and "diverged" not in names and data["diverged"].any():
        names.append("diverged")
    shown = data[[name for one in names for name in (one, f"{one}_se") if name in data]]
    dims = list(dict.fromkeys(str(dim) for name in names for dim in data[name].dims))
    if "trial" in dims or math.prod(shown.sizes.values()) > MOST_ROWS:
        raise InputError(
            f"a table takes no trials, and at most {MOST_ROWS:,} rows; pick some with result.sel(...)"
        )
    rows = shown.to_dataframe(dims).reset_index() if dims else shown.expand_dims("_").to_dataframe()
    fields = [str(k) for k, c in shown.coords.items() if c.dims == ("point",) and k != "point"]
    labels = [name for dim in dims for name in (fields or [dim] if dim == "point" else [dim])]
    if "coef" in dims:  # a sweep over d_x pads the coefficients
        padding = rows[[name for name in names if "coef" in data[name].dims]].isna().all(axis=1)
        rows = rows[~padding | (rows.get("diverged", 0) > 0)]
    header = [style.text(name.removeprefix("problem.")) for name in labels]
    header += [style.text(HEADINGS.get(name, name)) for name in names]
    body = [
        [
            style.text(f"{row[name]:.6g}" if isinstance(row[name], float) else str(row[name]))
            for name in labels
        ]
        + [
            _cell(
                row[name],
                row.get(ROUNDED_LIKE.get(name, name) + "_se", math.nan),
                name in ROUNDED_LIKE,
                style,
            )
            for name in names
        ]
        for row in rows.to_dict("records")
    ]
    return style.layout(header, body, len(labels))


def _chosen(result: xr.Dataset, columns: Sequence[str] | None) -> tuple[xr.Dataset, list[str]]:
    variable(result, next(iter(getattr(result, "data_vars", "")), "mse"))
    names = [columns] if isinstance(columns, str) else None if columns is None else list(columns)
    if "mse" in result:
        result = result.isel(step=-1, missing_dims="ignore")
        if "efficiency_bound" in result and "ratio" not in result:
            bound = result["efficiency_bound"].where(np.isfinite(result["efficiency_bound"]))
            result = result.assign(ratio=result["mse"] / bound, ratio_se=result["mse_se"] / bound)
        if names is None:
            names = [
                name
                for name in ("mse", "ratio", "coverage", "width")
                if name in result and result[name].notnull().any()
            ]
            result = result[[k for k in result if "trial" not in result[k].dims]]
            result = result.mean("coef").astype(float) if "coef" in result.dims else result
            result["diverged"] = result["diverged"].astype(int)
    elif names is None:
        errors = {f"{name}_se" for name in result}
        names = [str(name) for name in result if name not in errors | {"diverged", "intercept"}]
    if not names:
        raise InputError("there is no column to show")
    for name in names:
        variable(result, name)
    return result, names


def _cell(value: Any, error: float, alone: bool, style: Format) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int):
        return str(value)
    if not math.isfinite(value):
        return style.special(value)
    known = math.isfinite(error) and error > 0
    size = max(abs(value), error if known else 0)
    power = math.floor(math.log10(size)) if size else 0
    last = max(math.floor(math.log10(float(f"{error:.1e}"))) - 1, power - 7) if known else power - 2
    scale = 0 if -4 <= power <= 4 else power
    digits = [
        f"{number / 10.0**scale:z.{max(scale - last, 0)}f}"
        for number in (value, error)[: 1 + (known and not alone)]
    ]
    return style.number(digits, scale)

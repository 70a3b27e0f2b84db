"""Names and numbers as matplotlib must get them for labels, legends and ticks."""

import math
from typing import Any

import numpy as np
import xarray as xr

from jaxiv.analysis.headings import OF_VARIABLES
from jaxiv.analysis.labels import Digits
from jaxiv.analysis.markup import field_in_symbols
from jaxiv.plots import reading

METRIC_LABELS = {
    "mse": r"mean $\|\theta_t - \theta_*\|^2$",
    "first_stage_error": r"mean $\|\gamma_t - \gamma_*\|^2$",
    "grad_norm_sq": r"mean $\|\nabla F(\theta_t)\|^2$",
}
STEP_LABEL = "step $t$"


def escaped(name: Any) -> str:
    """A user's text, to show unchanged: a $ starts no mathematics, and a first _ hides no legend entry."""
    shown = str(name).replace("$", r"\$")
    return f" {shown}" if shown.startswith("_") else shown


def number(value: float, digits: int = 4, largest_plain: float = 1e4) -> str:
    """A number written out if it is between 1 / largest_plain and largest_plain, else with a power of ten."""
    if not value or not math.isfinite(value) or 1 / largest_plain <= abs(value) <= largest_plain:
        plain = np.format_float_positional(value, digits, fractional=False, trim="-")
        return plain.replace("-", "\N{MINUS SIGN}")
    mantissa, power = f"{value:.{digits - 1}e}".split("e")
    mantissa = mantissa.rstrip("0").rstrip(".")
    factor = {"1": "", "-1": "-"}.get(mantissa, rf"{mantissa}{{\times}}")
    return rf"${factor}10^{{{int(power)}}}$"


def value_labels(values: Any, least_digits: int = 4) -> dict[Any, str]:
    """A label for each value of a swept field, with the digits that tell it from the others."""
    digits = Digits(values, least_digits)
    labels = {}
    for value in np.ravel(values).tolist():
        is_number = isinstance(value, int | float) and not isinstance(value, bool)
        labels[value] = number(float(value), digits.of(value)) if is_number else escaped(value)
    return labels


def field_label(name: Any) -> str:
    """A swept field's dotted name, in mathematics where it has a symbol; or a tuple of such names."""
    return field_in_symbols(str(name), escaped)


def metric_label(result: xr.Dataset, metric: str) -> str:
    """What the axis of a metric says, which includes any mean over a vector's entries."""
    if metric == "mse" and "function_error" in result:
        metric = "function_error"
    words = result[metric].attrs.get("long_name", OF_VARIABLES.get(metric, metric))
    label = METRIC_LABELS.get(metric) or escaped(words)
    for dim in reading.entry_dims(result, metric):
        label += ", mean over coefficients" if dim == "coef" else ", mean over entries"
    return label

"""What a table calls its variables and dimensions: the words of a paper, in place of those of the code."""

import json

import xarray as xr

from jaxiv.analysis.markup import Format

OF_VARIABLES = {
    "mse": "MSE",
    "mse_survivors": "MSE of survivors",
    "ratio": "over 2SLS",
    "efficiency_bound": "2SLS variance",
    "sq_error_median": "median",
    "sq_error_quantile": "quantile",
    "sq_error_std": "SD of squared error",
    "first_stage_error": "first-stage error",
    "limit_error": "distance to limit",
    "function_error": "function error",
    "grad_norm_sq": "squared gradient",
    "test_mse": "test MSE",
    "test_mse_floor": "least test MSE",
    "empirical_se": "empirical SE",
    "rmse": "RMSE",
    "median_bias": "median bias",
    "median_absolute_error": "median abs. error",
    "rejection": "rejection rate",
    "low": "lower limit",
    "high": "upper limit",
    "std_error": "SE",
    "share_lower": "share lower",
    "trial_count": "trials",
}
OF_VARIABLES |= {
    name: name
    for name in ("bias", "coverage", "width", "size", "slope", "straight", "difference", "diverged")
}
OF_DIMENSIONS = {"algorithm": "algorithm", "coef": "coefficient", "step": "step", "shift": "shift"}


def of_variable(name: str, markup: Format) -> str:
    """The heading of a column of numbers. A user's metric keeps its own name."""
    return markup.heading(OF_VARIABLES[name]) if name in OF_VARIABLES else markup.text(name)


def of_dimension(name: str, data: xr.Dataset, markup: Format) -> str:
    """The heading of a dimension or a swept field. The steps of separate runs are sample sizes."""
    if name == "step" and is_horizon_study(data):
        return markup.field("n")
    return markup.heading(OF_DIMENSIONS[name]) if name in OF_DIMENSIONS else markup.field(name)


def is_horizon_study(data: xr.Dataset) -> bool:
    """Whether each step is the end of a run of its own."""
    return json.loads(data.attrs.get("config", "{}")).get("horizon_study", False)

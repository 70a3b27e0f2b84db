"""The names in a result, and the checks that none stands for two things."""

import re
from collections.abc import Iterable, Mapping, Sequence

from jaxiv.core.errors import InputError
from jaxiv.simulation.metrics import Metric
from jaxiv.simulation.probe import Shapes

MEANINGS = {
    "mse": "mean squared error",
    "mse_se": "standard error of mse",
    "mse_survivors": "mean squared error of the trials that have not diverged",
    "sq_error": "squared error of each trial",
    "sq_error_std": "standard deviation of the squared error",
    "sq_error_median": "median squared error",
    "sq_error_quantile": "quantiles of the squared error",
    "diverged": "diverged trials",
    "theta": "final estimate",
    "first_stage_error": "first-stage squared error",
    "limit_error": "squared distance to the limit of TOSG",
    "test_mse": "test MSE",
    "test_mse_floor": "test MSE of the true parameters",
    "efficiency_bound": "asymptotic mean squared error of 2SLS",
    "function_error": "mean squared error of the fitted function",
    "grad_norm_sq": "squared gradient norm",
    "coverage": "coverage",
    "width": "interval width",
}
RESERVED = frozenset(MEANINGS) | {"step", "trial", "coef", "q", "algorithm", "point"}
# These came later, so a user's metric may have one of their names.
MEANINGS |= {
    "theta_path": "estimate at each checkpoint",
    "theta_star": "true coefficients",
    "theta_star_path": "true coefficients at each checkpoint",
    "mse_groups": "mean squared error in each group of trials",
    "nominal_coverage": "level of the intervals",
}

ALWAYS = {"step", "q", "mse", "mse_se", "mse_survivors", "diverged"}
ALWAYS |= {"sq_error_std", "sq_error_median", "sq_error_quantile"}


def named_metrics(metrics: Mapping[str, Metric] | None) -> tuple[tuple[str, Metric], ...]:
    if metrics is not None and not isinstance(metrics, Mapping):
        raise InputError(f'metrics must map names to functions, as in {{"name": f}}; got {metrics!r}')
    for name, metric in (metrics or {}).items():
        if not (isinstance(name, str) and name.isidentifier()) or name.endswith(("_se", "_trials")):
            raise InputError(
                f"a metric's name must be an identifier not ending in _se or _trials, got {name!r}"
            )
        if name in RESERVED or re.fullmatch(
            r"(coverage|width)(_se)?_\d+", name
        ):  # the last are columns of a summary
            raise InputError(f"the metric name {name!r} is taken by a built-in variable")
        if not callable(metric):
            raise InputError(f"the metric {name!r} must be a function of (estimate, problem)")
    return tuple((metrics or {}).items())


def check_distinct(
    swept: Iterable[str], metrics: Iterable[tuple[str, Metric]], shapes: Sequence[Shapes], keep_trials: bool
) -> None:
    """A swept field becomes a dimension, so no other dimension or variable may have its name."""
    measured = {name for one in shapes for name in one.observed} - {"theta", "sq_error"}
    measured |= {"test_mse", "limit_error"}
    taken = ALWAYS | {"test_mse_floor", "efficiency_bound"}
    taken |= {name + ending for name in measured for ending in ("", "_se", "_trials")}
    taken |= (
        {"trial", "coef", "theta", "sq_error"} if keep_trials else {"coef"} if "width" in measured else set()
    )
    vectors = {name for one in shapes for name, _ in metrics if one.observed[name]}
    if mixed := [name for name in sorted(vectors) if not all(one.observed[name] for one in shapes)]:
        raise InputError(f"the metric {mixed[0]!r} is a scalar for some points, and a vector for others")
    taken |= {"coef"} if vectors else set()
    if clash := {f"{name}_entry" for name in vectors} & {*swept, *dict(metrics)}:
        raise InputError(f"the name {min(clash)!r} is needed for the entries of a metric that is a vector")
    for key in taken.intersection(swept):
        other = "one of your metrics" if key in dict(metrics) else "a dimension or variable"
        raise InputError(
            f"the swept field {key!r} would share its name with {other} in the result; "
            f'sweep it as "algorithm.{key}"'
        )

"""The names in a result, and the checks that none stands for two things."""

import re
from collections.abc import Iterable, Mapping, Sequence

from jaxiv.core.errors import InputError
from jaxiv.simulation.metrics import Metric
from jaxiv.simulation.probe import Shapes
from jaxiv.storage.trials import PATHS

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
    "unidentified": "share of the trials whose rows leave a coefficient undetermined",
    "nominal_coverage": "level of the intervals",
}

# In every result.
ALWAYS = {"step", "q", "mse", "mse_se", "mse_survivors", "diverged"}
ALWAYS |= {"sq_error_std", "sq_error_median", "sq_error_quantile"}
SUMMARY_COLUMN = re.compile(r"(coverage|width)(_se)?_\d+")  # what `summary` makes of each coefficient


def named_metrics(metrics: Mapping[str, Metric] | None) -> tuple[tuple[str, Metric], ...]:
    """The user's metrics as (name, function) pairs, once their names are known to be free."""
    if metrics is not None and not isinstance(metrics, Mapping):
        raise InputError(f'metrics must map names to functions, as in {{"name": f}}; got {metrics!r}')
    for name, metric in (metrics or {}).items():
        if not (isinstance(name, str) and name.isidentifier()) or name.endswith(("_se", "_trials")):
            raise InputError(
                f"a metric's name must be an identifier not ending in _se or _trials, got {name!r}"
            )
        if name in RESERVED or SUMMARY_COLUMN.fullmatch(name):
            raise InputError(f"the metric name {name!r} is taken by a built-in variable")
        if not callable(metric):
            raise InputError(f"the metric {name!r} must be a function of (estimate, problem)")
    return tuple((metrics or {}).items())


def check_distinct(
    swept: Iterable[str], metrics: Iterable[tuple[str, Metric]], shapes: Sequence[Shapes], keep_trials: bool
) -> None:
    """A swept field becomes a dimension, so no other dimension or variable may have its name."""
    metric_names = list(dict(metrics))
    vectors = {name for name in metric_names if any(of_point.observed[name] for of_point in shapes)}
    for name in sorted(vectors):
        if not all(of_point.observed[name] for of_point in shapes):
            raise InputError(f"the metric {name!r} is a scalar for some points, and a vector for others")
    if clashes := {f"{name}_entry" for name in vectors} & {*swept, *metric_names}:
        raise InputError(f"the name {min(clashes)!r} is needed for the entries of a metric that is a vector")
    for key in _names_in_result(shapes, keep_trials, has_vectors=bool(vectors)).intersection(swept):
        other = "one of your metrics" if key in metric_names else "a dimension or variable"
        raise InputError(
            f"the swept field {key!r} would share its name with {other} in the result; "
            f'sweep it as "algorithm.{key}"'
        )


def check_paths(swept: Iterable[str], metrics: Iterable[tuple[str, Metric]], keep_paths: bool) -> None:
    """The names of the paths give way to the user's, unless the paths are asked for."""
    taken = {*swept, *dict(metrics)} & set(PATHS)
    if keep_paths and taken:
        raise InputError(f"keep_paths=True needs the name {min(taken)!r}; rename your metric or field")


def _names_in_result(shapes: Sequence[Shapes], keep_trials: bool, has_vectors: bool) -> set[str]:
    """The dimensions and variables that a run with these shapes may have, and that do not give way."""
    measured = {name for of_point in shapes for name in of_point.observed} - {"theta", "sq_error"}
    measured |= {"test_mse", "limit_error"}
    names = ALWAYS | {"test_mse_floor", "efficiency_bound"}
    names |= {name + ending for name in measured for ending in ("", "_se", "_trials")}
    if keep_trials:
        names |= {"trial", "theta", "sq_error"}
    if keep_trials or has_vectors or "width" in measured:
        names.add("coef")
    return names

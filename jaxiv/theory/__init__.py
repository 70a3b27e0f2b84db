"""Closed forms and predicted curves, to set beside a simulation.

Each takes a problem. With concrete numbers the results are float64 NumPy values; under `jit` or `grad`
they are traced. For a user's own problem, or a function `phi`, the moments are Monte Carlo estimates.
"""

from jaxiv.core.types import Moments
from jaxiv.theory.closed import (
    Theorem1Bound,
    check_gaussian,
    efficiency_bound,
    gmm_covariance,
    long_run_factor,
    moments,
    moments_with_tails,
    mu,
    sample_rows,
    sgd_limit,
    theorem1_bound,
    tosg_error,
    tosg_limit,
    twosls_covariance,
)
from jaxiv.theory.predicted import predicted_error, trusted_from

__all__ = [
    "Moments",
    "Theorem1Bound",
    "check_gaussian",
    "efficiency_bound",
    "gmm_covariance",
    "long_run_factor",
    "moments",
    "moments_with_tails",
    "mu",
    "predicted_error",
    "sample_rows",
    "sgd_limit",
    "theorem1_bound",
    "tosg_error",
    "tosg_limit",
    "trusted_from",
    "twosls_covariance",
]

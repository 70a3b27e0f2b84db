"""The data-generating processes."""

from jaxiv.problems.base import Problem
from jaxiv.problems.gaussian import ConfoundedIV, LinearIV
from jaxiv.problems.nonlinear import NonlinearIV
from jaxiv.problems.resampled import Resampled

__all__ = ["ConfoundedIV", "LinearIV", "NonlinearIV", "Problem", "Resampled"]

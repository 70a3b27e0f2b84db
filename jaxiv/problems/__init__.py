"""The data-generating processes."""

from jaxiv.problems.base import Problem
from jaxiv.problems.drifting import Drifting
from jaxiv.problems.gaussian import ConfoundedIV, LinearIV
from jaxiv.problems.heteroskedastic import HeteroskedasticIV
from jaxiv.problems.markov import Markov
from jaxiv.problems.nonlinear import NonlinearIV
from jaxiv.problems.resampled import Resampled
from jaxiv.problems.stateful import StatefulProblem

__all__ = [
    "ConfoundedIV",
    "Drifting",
    "HeteroskedasticIV",
    "LinearIV",
    "Markov",
    "NonlinearIV",
    "Problem",
    "Resampled",
    "StatefulProblem",
]

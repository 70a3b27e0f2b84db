"""The update rules, each written once, for one stream."""

from jaxiv.algorithms.averaged import Averaged
from jaxiv.algorithms.base import Algorithm, step_size
from jaxiv.algorithms.gmm import S2SLS, SGMM
from jaxiv.algorithms.least_squares import TwoSLS
from jaxiv.algorithms.one_stage import SGD, TOSG
from jaxiv.algorithms.online import O2SLS
from jaxiv.algorithms.slim import SLIM
from jaxiv.algorithms.two_stage import CSO, OTSG

__all__ = [
    "CSO",
    "O2SLS",
    "OTSG",
    "S2SLS",
    "SGD",
    "SGMM",
    "SLIM",
    "TOSG",
    "Algorithm",
    "Averaged",
    "TwoSLS",
    "step_size",
]

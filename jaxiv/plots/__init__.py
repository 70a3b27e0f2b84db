"""Plots of results. Each function draws on `ax`, or on new pyplot axes, and returns them.

`panels` repeats any of them over rows and columns, and returns the figure.
"""

from jaxiv.plots.curves import convergence, coverage, prediction, reference_slope
from jaxiv.plots.estimates import bias_variance, paths, qq
from jaxiv.plots.fitted import fitted_curve
from jaxiv.plots.multiples import panels
from jaxiv.plots.page import journal, save
from jaxiv.plots.rejection import power
from jaxiv.plots.sweeps import heatmap, profile
from jaxiv.plots.tuning import history, schedules

__all__ = [
    "bias_variance",
    "convergence",
    "coverage",
    "fitted_curve",
    "heatmap",
    "history",
    "journal",
    "panels",
    "paths",
    "power",
    "prediction",
    "profile",
    "qq",
    "reference_slope",
    "save",
    "schedules",
]

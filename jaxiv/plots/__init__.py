"""Plots of results. Each function draws on `ax`, or on new pyplot axes, and returns them."""

from jaxiv.plots.curves import convergence, coverage, fitted_curve, reference_slope
from jaxiv.plots.sweeps import heatmap, profile
from jaxiv.plots.tuning import history, schedules

__all__ = [
    "convergence",
    "coverage",
    "fitted_curve",
    "heatmap",
    "history",
    "profile",
    "reference_slope",
    "schedules",
]

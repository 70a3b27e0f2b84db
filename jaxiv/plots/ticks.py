"""Ticks for log axes that are readable over any range, and the choice of when to use such an axis."""

import math
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axis import Axis
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

from jaxiv.plots import text

MOST_TICKS = 8  # labels that fit along one axis of a figure that is half a page wide
# The ratio of an axis's ends above which each set of ticks has at least two of them in view.
POWERS_OF_TEN = 300
ONE_AND_THREE = 40
ONE_TWO_AND_FIVE = 6
PLAIN_RANGE = (5e-5, 2e5)  # an axis within it has no tick that takes more than six figures to write out
ROUND_DIGITS = 12  # more than any round tick has, and too few to show its floating-point error


def is_numeric(values: np.ndarray | xr.DataArray) -> bool:
    return isinstance(values.dtype, np.dtype) and values.dtype.kind in "iuf"


def spans_decades(values: np.ndarray) -> bool:
    """Whether these are positive numbers, of which the largest is at least ten times the smallest."""
    return bool(is_numeric(values) and values.min() > 0 and values.max() >= 10 * values.min())


def crowds_towards_one(values: np.ndarray) -> bool:
    """Whether these lie between 0 and 1 as 0.9, 0.99 and 0.9999 do, which a linear axis cannot tell apart."""
    if not is_numeric(values) or not 0 < values.min() <= values.max() < 1:
        return False
    return bool(1 - values.min() > 50 * (1 - values.max()))  # the last is within a fiftieth of the axis of 1


def log_ticks(axis: Axis) -> None:
    """Give a log axis round ticks, all in one notation, and no minor ones."""

    def label(value: float, _: Any) -> str:
        low, high = sorted(axis.get_view_interval())
        if high > POWERS_OF_TEN * low:
            return rf"$10^{{{round(math.log10(value))}}}$"
        is_plain = PLAIN_RANGE[0] < low and high < PLAIN_RANGE[1]
        return text.number(value, ROUND_DIGITS, math.inf if is_plain else 1)

    axis.set_major_locator(_RoundTicks())
    axis.set_major_formatter(FuncFormatter(label))
    axis.set_minor_locator(NullLocator())  # they are clutter, and most of the drawing time


class _RoundTicks(LogLocator):
    """Powers of ten; or on a short stretch of a log scale, round numbers."""

    def tick_values(self, vmin: float, vmax: float) -> Any:
        low, high = sorted((vmin, vmax))
        if low <= 0 or high > POWERS_OF_TEN * low:
            return super().tick_values(vmin, vmax)
        if high >= ONE_AND_THREE * low:
            return LogLocator(subs=(1, 3)).tick_values(vmin, vmax)
        if high > ONE_TWO_AND_FIVE * low:
            return LogLocator(subs=(1, 2, 5)).tick_values(vmin, vmax)
        linear_ticks = MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(low, high)
        return [tick for tick in linear_ticks if tick > 0]

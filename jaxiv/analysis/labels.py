"""How many digits a swept value needs, so that its label is not taken for another's."""

import bisect
from typing import Any

import numpy as np

# A label may miss its value by this share of the way to the next value. It then lies well nearer its own.
ROUNDING_SHARE = 0.05
FLOAT64_DIGITS = 17


class Digits:
    """The significant digits that tell some numbers from each other, and from 1.

    >>> digits = Digits([0.5, 0.99999, 1 / 3], least=3)
    >>> [digits.label(value) for value in (0.5, 0.99999, 1 / 3)]
    ['0.5', '0.99999', '0.333']
    """

    def __init__(self, values: Any, least: int) -> None:
        array = np.ravel(values)
        numbers = array[np.isfinite(array)].tolist() if array.dtype.kind in "iuf" else []
        # For a decay rate or a correlation, it is the distance from 1 that matters.
        ends = [end for end in (-1.0, 1.0) if not np.isclose(numbers, end, rtol=1e-14, atol=0).any()]
        self._sorted = sorted({*numbers, *ends})
        self._least = least

    def of(self, value: float) -> int:
        place = bisect.bisect_left(self._sorted, value)
        neighbours = self._sorted[max(place - 1, 0) : place + 2]
        gap = min((abs(value - other) for other in neighbours if other != value), default=np.inf)
        for digits in range(self._least, FLOAT64_DIGITS):
            if abs(float(f"{value:.{digits}g}") - value) <= ROUNDING_SHARE * gap:
                return digits
        return FLOAT64_DIGITS

    def label(self, value: Any) -> str:
        """As plain text. Whole numbers and names are written in full."""
        return f"{value:.{self.of(value)}g}" if isinstance(value, float) else str(value)

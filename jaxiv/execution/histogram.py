"""The squared errors of any number of trials in bounded memory, from which quantiles can be read.

A bin is a float32's exponent and the leading 8 bits of its fraction, so its centre is within 2^-9 of every
value in it. Each step and grid point has a histogram of its own, along the last axis of these arrays.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

DROPPED_BITS = 15
BINS = 2**16
UNUSED_BIN = BINS - 1  # it lies beyond that of infinity
# So many trials are listed one by one, at two bytes each. That is about what counting them would take.
MOST_LISTED = 2**14


class Histogram(NamedTuple):
    """Up to `MOST_LISTED` trials, the bin of each. Beyond, the occupied bins in order, padded with 0."""

    bins: np.ndarray
    counts: np.ndarray | None = None

    def in_form_for(self, trials: int) -> "Histogram":
        """Listed or counted, whichever its number of trials calls for."""
        if trials > MOST_LISTED:
            return _counted([self]) if self.counts is None else self
        if self.counts is None:
            return self
        return Histogram(np.repeat(self.bins, self.counts.ravel()).reshape(*self.bins.shape[:-1], trials))

    def values_at(self, ranks: np.ndarray) -> np.ndarray:
        """The errors of these ranks, each as the centre of its bin. The axes of `ranks` come last."""
        if self.counts is None:
            bins = np.sort(self.bins.astype(np.int32))[..., ranks]  # NumPy sorts 32 bits faster than 16
        else:
            bins = np.empty(self.bins.shape[:-1] + ranks.shape, np.int32)
            for row in np.ndindex(self.bins.shape[:-1]):
                bins[row] = self.bins[row][np.searchsorted(np.cumsum(self.counts[row]), ranks, side="right")]
        edge = (bins << DROPPED_BITS).view(np.float32)
        centre = (bins << DROPPED_BITS | 1 << (DROPPED_BITS - 1)).view(np.float32)
        return np.where((edge == 0) | np.isinf(edge), edge, centre)


def bins_of(errors: Any) -> Any:
    """The bin of each error, in NumPy or in JAX. None may be negative or NaN."""
    return (errors.astype(np.float32).view(np.uint32) >> DROPPED_BITS).astype(np.uint16)


def merged(histograms: Sequence[Histogram], trials: int) -> Histogram:
    """That of all their trials, of which there are so many."""
    if trials > MOST_LISTED:
        return _counted(histograms)
    return Histogram(np.concatenate([histogram.bins for histogram in histograms], axis=-1))


def from_keys(keys: np.ndarray, counts: np.ndarray, steps: int, points: int, trials: int) -> Histogram:
    """From checkpoint formats 1 and 2. Their keys are sorted, and pack (point, step, bin) into 64 bits."""
    bins = (keys % BINS).astype(np.uint16)
    if trials <= MOST_LISTED:
        return Histogram(np.repeat(bins, counts).reshape(points, steps, trials).swapaxes(0, 1))
    starts = np.flatnonzero(np.diff(keys // BINS)) + 1
    by_row = (_padded(np.split(array, starts), (points, steps)) for array in (bins, counts.astype(np.uint32)))
    return Histogram(*(array.swapaxes(0, 1) for array in by_row))


def _counted(histograms: Sequence[Histogram]) -> Histogram:
    """The counts of all their trials. Each row has thousands, so the loop over rows costs little."""
    listed = [histogram.bins for histogram in histograms if histogram.counts is None]
    counted = [(bins, counts) for bins, counts in histograms if counts is not None]
    shape = histograms[0].bins.shape[:-1]
    bins_by_row, counts_by_row = [], []
    for row in np.ndindex(shape):
        if listed:
            totals = np.bincount(np.concatenate([bins[row] for bins in listed]), minlength=BINS)
        else:
            totals = np.zeros(BINS, np.int64)
        for bins, counts in counted:
            occupied = counts[row] > 0
            totals[bins[row][occupied]] += counts[row][occupied]
        all_occupied = np.flatnonzero(totals > 0)
        bins_by_row.append(all_occupied.astype(np.uint16))
        counts_by_row.append(totals[all_occupied].astype(np.uint32))
    return Histogram(_padded(bins_by_row, shape), _padded(counts_by_row, shape))


def _padded(rows: Sequence[np.ndarray], shape: tuple[int, ...]) -> np.ndarray:
    """Vectors of any lengths along the last axis of one array, each followed by zeros."""
    padded = np.zeros((len(rows), max(map(len, rows))), rows[0].dtype)
    for target, row in zip(padded, rows, strict=True):
        target[: len(row)] = row
    return padded.reshape(*shape, -1)

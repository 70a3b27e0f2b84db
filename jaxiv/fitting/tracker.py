"""The running state of a fit: all that it remembers of the rows that it has read.

Rows arrive in chunks of any size. The tracker cuts them into blocks of fixed sizes, so that the numbers do
not depend on the chunks. A block is an array of shape (column, row).

    | pilot: 10,000 rows | 2,048 rows | 2,048 rows | ... | pending: too few for a block |

The first block is the pilot. It fixes a whitened basis, in which sums of products lose no digits, and the
starting point of a streaming method. In that basis a row is z, the instruments, and v, the regressors and y.

Every block is added to those sums, from which exact 2SLS and all standard errors are computed. If the method
is a streaming one, it also steps through the block's rows.
"""

import dataclasses
import math
from collections.abc import Iterable, Sequence
from typing import Self

import numpy as np

from jaxiv.core.errors import InputError
from jaxiv.fitting.collinearity import redundant_columns
from jaxiv.fitting.design import CompleteRows, Design
from jaxiv.fitting.drift import ColumnDrift
from jaxiv.fitting.moments import MomentSums, fourth_moments_shape, kept_entries
from jaxiv.fitting.readers.missing import NaValues
from jaxiv.fitting.stream import METHODS_WITH_A_PILOT, StreamingEstimator
from jaxiv.fitting.transforms import RecordsByTransform

# These three are judgements. A longer block spreads Python's overhead over more rows, but a saved fit holds
# up to a block of them. A change to it also changes the rounding of every fit.
BLOCK_ROWS = 2048
# A longer pilot is likelier to see a rare dummy, but it is held in memory.
LARGEST_PILOT_BYTES = 128_000_000
# Each row costs one multiplication for each fourth moment. This many serve about 30 regressors and 30
# instruments; a wider design reads its rows twice instead.
MOST_FOURTH_MOMENTS = 250_000


@dataclasses.dataclass(frozen=True)
class Tracker:
    """A fit's state after some rows. It never changes: `feed` returns a new one.

    Attributes:
        design, method, cov_type: The model, and how it is estimated.
        pilot: The number of rows that the user asked for in the pilot.
        pending: The rows that do not fill a block yet.
        dropped: How many rows were left out for a missing value.
        sums: The moments of all the blocks so far. None until a pilot is accepted.
        stream: The streaming method's state. None for exact 2SLS, and until a pilot is accepted.
        drift: What shows whether the rows are ordered, which would mislead a streaming method.
        doublings: How often the pilot has been doubled, in wait for rows that vary every column.
        redundant: The positions of the generated columns, such as empty dummies, for which the pilot waited
            in vain. A streaming method does without them.
        na_values: What marks a missing value, here and in further rows.
        cautions: Warnings about the rows so far.
        records: What each transform, such as `center(w)`, has seen of its argument.
    """

    design: Design
    method: str
    cov_type: str
    pilot: int
    pending: np.ndarray
    dropped: int = 0
    sums: MomentSums | None = None
    stream: StreamingEstimator | None = None
    drift: ColumnDrift | None = None
    doublings: int = 0
    redundant: Sequence[int] = ()
    na_values: NaValues = None
    cautions: Sequence[str] = ()
    records: RecordsByTransform = dataclasses.field(default_factory=dict)

    @classmethod
    def start(cls, design: Design, method: str, cov_type: str, pilot: int) -> Self:
        """A tracker that has seen no row."""
        return cls(design, method, cov_type, pilot, pending=np.zeros((len(design.all_columns), 0)))

    @property
    def needs_second_pass(self) -> bool:
        """Whether robust errors need the rows again, because the fourth moments are too many to keep."""
        fourth_moments = math.prod(fourth_moments_shape(self.design))
        return self.cov_type == "robust" and fourth_moments > MOST_FOURTH_MOMENTS

    def feed(self, chunks: Iterable[CompleteRows]) -> Self:
        """The tracker after these chunks. Rows that do not fill a block stay pending."""
        tracker = self
        waiting = [self.pending]  # joined only once they fill a block, since chunks may be tiny
        waiting_rows = self.pending.shape[1]
        dropped = self.dropped
        for chunk in chunks:
            waiting.append(chunk.block)
            waiting_rows += chunk.block.shape[1]
            dropped += chunk.dropped
            if waiting_rows >= tracker._next_block_rows():
                tracker = tracker._take_full_blocks(np.concatenate(waiting, axis=1))
                waiting = [tracker.pending]
                waiting_rows = tracker.pending.shape[1]
        return dataclasses.replace(tracker, pending=np.concatenate(waiting, axis=1), dropped=dropped)

    def flushed(self) -> Self:
        """The tracker with its pending rows taken as a last, short block, so that it covers every row.

        This is for reporting only. Further rows must go to the tracker as it was before.
        """
        if not self.pending.size:
            if self.sums is None:
                raise InputError(f"no complete rows: all {self.dropped:,} have a missing value")
            return self
        tracker = self._take_block(self.pending, is_last=True)
        if tracker.sums is None:  # the rows were put back, for another try with a pilot of the first length
            return tracker._take_full_blocks(self.pending).flushed()
        return tracker

    def _next_block_rows(self) -> int:
        return self.pilot * 2**self.doublings if self.sums is None else BLOCK_ROWS

    def _take_full_blocks(self, rows: np.ndarray) -> Self:
        """The tracker after as many blocks as these rows fill. The rest become its pending rows."""
        tracker = self
        while rows.shape[1] >= (block_rows := tracker._next_block_rows()):
            tracker = tracker._take_block(rows[:, :block_rows], is_last=False)
            if tracker.sums is not None:  # otherwise the pilot was turned down, and its rows are used again
                rows = rows[:, block_rows:]
        return dataclasses.replace(tracker, pending=rows)

    def _take_block(self, block: np.ndarray, is_last: bool) -> Self:
        """The tracker after one block. If that is a pilot and is turned down, the result has no `sums`."""
        sums = self.sums
        if sums is None:
            keeps_fourth_moments = self.cov_type == "robust" and not self.needs_second_pass
            sums = MomentSums.start(self.design, block, keeps_fourth_moments)
        z, v = sums.in_basis(self.design, block)
        for rows in _block_slices(block):
            sums = sums.add(z[:, rows], v[:, rows])

        if self.sums is None:
            retry = self._retry_for_pilot(block, sums, is_last)
            if retry is not None:
                return retry
        if self.method == "2sls":
            return dataclasses.replace(self, sums=sums)
        stream = self._stream_after(block, z, v, sums)
        return dataclasses.replace(self, sums=sums, stream=stream, drift=self._drift_after(block))

    def _retry_for_pilot(self, pilot: np.ndarray, sums: MomentSums, is_last: bool) -> Self | None:
        """None if this pilot will do. Otherwise a tracker that tries the same rows with another length.

        A pilot falls short if it does not identify the model, or if a generated column adds nothing in it.
        Later rows may cure either, so the pilot doubles while there are rows and memory for that. After
        that it goes back to its first length, and does without the columns that still add nothing.
        """
        failure = None
        try:
            redundant = redundant_columns(sums, self.design)
        except InputError as error:
            if is_last:
                raise
            redundant = list(self.redundant)
            failure = f"in the first {pilot.shape[1]:,} rows, {error}"

        redundant_changed = set(redundant) != set(self.redundant)
        can_double = not is_last and 2 * pilot.nbytes <= LARGEST_PILOT_BYTES
        if (failure or redundant_changed) and can_double:
            return dataclasses.replace(self, doublings=self.doublings + 1)
        if redundant_changed:
            return dataclasses.replace(self, doublings=0, redundant=redundant)
        if failure and self.method != "2sls":  # exact 2SLS needs only a basis, and is checked at the end
            raise InputError(f"{failure}. If they are ordered, shuffle them")
        return None

    def _stream_after(
        self, block: np.ndarray, z: np.ndarray, v: np.ndarray, sums: MomentSums
    ) -> StreamingEstimator:
        """The streaming method after a block, of which z and v are the rows in the basis of the `sums`."""
        kept_in_z, kept_in_v = kept_entries(self.design, self.redundant)
        raw_z = block[: len(z)][kept_in_z]
        stream = self.stream
        if stream is None:
            pilot_sums = sums.without(self.design, self.redundant)
            stream = StreamingEstimator.start(self.method, pilot_sums, raw_z)
            # S2SLS and SGMM read the pilot's rows themselves. Any other method begins at the next block.
            if self.method not in METHODS_WITH_A_PILOT:
                return stream
        return stream.add(raw_z, z[kept_in_z], v[kept_in_v])

    def _drift_after(self, block: np.ndarray) -> ColumnDrift:
        drift = self.drift or ColumnDrift.start(block)
        for rows in _block_slices(block):
            drift = drift.add(block[:, rows])
        return drift


def _block_slices(block: np.ndarray) -> list[slice]:
    """The rows of a block in runs of at most BLOCK_ROWS. Only a pilot has more than one run."""
    return [slice(start, start + BLOCK_ROWS) for start in range(0, block.shape[1], BLOCK_ROWS)]

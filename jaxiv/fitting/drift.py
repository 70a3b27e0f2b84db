"""Tells ordered rows from rows in random order, by how much the columns' means differ between blocks."""

import dataclasses
from typing import Self

import numpy as np

# The chance that rows in random order are called ordered, over all columns together. A judgement: sorted
# rows pass any such threshold by far, so it can be small enough that nobody meets a false alarm.
FALSE_ALARM = 1e-6
# A column whose spread is below this share of its mean is constant, up to float64's rounding.
CONSTANT_SPREAD = 1e-12


@dataclasses.dataclass(frozen=True)
class ColumnDrift:
    """The sums for a one-way analysis of variance of each column, with the blocks of rows as its groups.

    Attributes:
        centre: Each column's mean in the pilot. The other sums are of deviations from it, to keep digits.
        total, squares: The sums of the deviations, and of their squares.
        block_squares: The sum over blocks of the number of rows times the square of their mean deviation.
        blocks: How many blocks there were.
    """

    centre: np.ndarray
    total: np.ndarray
    squares: np.ndarray
    block_squares: np.ndarray
    blocks: int

    @classmethod
    def start(cls, pilot: np.ndarray) -> Self:
        """Empty sums around the means of the pilot, which has shape (column, row)."""
        zeros = np.zeros(len(pilot))
        return cls(pilot.mean(axis=1), zeros, zeros, zeros, blocks=0)

    def add(self, block: np.ndarray) -> Self:
        """The sums with one more block, of shape (column, row)."""
        deviations = block - self.centre[:, None]
        block_total = deviations.sum(axis=1)
        return dataclasses.replace(
            self,
            total=self.total + block_total,
            squares=self.squares + (deviations**2).sum(axis=1),
            block_squares=self.block_squares + block_total**2 / block.shape[1],
            blocks=self.blocks + 1,
        )

    def is_drifting(self, rows: int) -> np.ndarray:
        """For each column, whether its means differ more than a random order of so many rows allows."""
        from scipy.special import chdtri

        columns = len(self.centre)
        if self.blocks < 2:
            return np.zeros(columns, bool)
        variance = (self.squares - self.total**2 / rows) / rows
        between_blocks = self.block_squares - self.total**2 / rows
        # In a random order, `between_blocks / variance` is chi-squared.
        critical_value = chdtri(self.blocks - 1, FALSE_ALARM / columns)
        varies = variance > (CONSTANT_SPREAD * self.centre) ** 2
        return varies & (between_blocks > critical_value * variance)

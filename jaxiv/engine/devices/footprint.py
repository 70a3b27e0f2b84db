"""`Footprint`: the memory that a kernel's streams take, from which the size of a tile is chosen.

A kernel's step is split into stages, and grid points that agree on all that a stage depends on share one copy
of it. A partition says which points those are. Partition 0 is shared by all, and later ones have more copies.
An earlier stage hands values on to the later ones, and keeps them for a whole block of steps.
"""

from typing import NamedTuple

import numpy as np

from jaxiv.core.arithmetic import ceil_div
from jaxiv.engine.kernel import Kernel
from jaxiv.engine.passes import scalars
from jaxiv.engine.passes.stages import StagedKernel


class Footprint(NamedTuple):
    """What one trial at one grid point takes, in bytes; and three other facts that shape a tile."""

    largest_state: int  # that of the kernel's largest algorithm
    total_state: int  # that of all its algorithms, where what they share counts once
    state_per_point: float  # the same, where a copy that n points share counts as 1 / n
    row: int  # one step's randomness and row
    handed_on: float = 0  # of one step, kept for later stages by those outside partition 0; per point
    points_per_copy: int = 1  # how many neighbouring points share a copy of the finest of those stages
    stride: int = 1  # the steps that the kernel takes at once
    scratch: int = 0  # what a step or an observation needs beside the state
    can_unpack: bool = False  # whether a GPU can hold each number of the state in an array of its own

    @classmethod
    def of_one_point(cls, kernel: Kernel, largest_state: int, row: int) -> "Footprint":
        """For a single grid point, which has nothing to share. Its tile is chosen by state and row alone."""
        return cls(largest_state, kernel.state_bytes, kernel.state_bytes, row)

    @classmethod
    def of_grid(
        cls, staged: StagedKernel, copy_labels: np.ndarray, largest_state: int, row: int
    ) -> "Footprint":
        """`copy_labels` has shape (partition, point), and says which copy of a stage each point uses."""
        kernel = staged.kernel
        points = copy_labels.shape[1]
        copies = (copy_labels.max(axis=1) + 1).tolist()  # of each partition, over the whole grid

        stored = staged.stored_leaves
        grid_state = sum(kernel.leaf_bytes(leaf) * copies[partition] for leaf, partition in stored.items())
        handed = _handed_to_finer_partitions(staged)
        grid_handed = sum(kernel.step.bytes_of(value) * copies[partition] for value, partition in handed)
        most_copies = max((copies[partition] for _, partition in handed), default=points)
        return cls(
            largest_state=largest_state,
            total_state=sum(map(kernel.leaf_bytes, stored)),
            state_per_point=grid_state / points,
            row=row,
            handed_on=grid_handed / points / kernel.stride,
            points_per_copy=ceil_div(points, most_copies),
            stride=kernel.stride,
            scratch=kernel.scratch_bytes,
            can_unpack=kernel.stride == 1 and scalars.can_unpack(kernel.step),
        )


def _handed_to_finer_partitions(staged: StagedKernel) -> list[tuple[int, int]]:
    """The values that a stage keeps for each of its copies through a block, each with that stage's partition.

    Those of partition 0 are left out: a tile has one copy of them, and `Footprint.row` stands for it.
    """
    handed = []
    for stage in staged.stages:
        if stage.partition == 0:
            continue
        finer = [other for other in staged.stages if other.partition > stage.partition]
        read = {value for other in finer for value in other.inputs}
        handed += [(value, stage.partition) for value in stage.outputs if value in read]
    return handed

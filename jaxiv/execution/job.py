"""`Job`: the algorithms and grid points that run together in one compiled scan.

A job is a rectangle of grid points by trials. It is cut into parts, which are run and saved one after
another, and each part is cut into tiles, which run side by side.
"""

import dataclasses
import functools
import itertools
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from jaxiv.core.arithmetic import ceil_div
from jaxiv.engine.devices.compiled import CompiledScan
from jaxiv.engine.devices.eager import EagerScan, PythonKernel
from jaxiv.engine.devices.footprint import Footprint
from jaxiv.engine.devices.layout import TileLayout
from jaxiv.engine.devices.policy import Policy
from jaxiv.engine.devices.tiling import Mode, choose_tile
from jaxiv.engine.kernel import Kernel
from jaxiv.engine.passes import stages
from jaxiv.engine.passes.stages import StagedKernel
from jaxiv.engine.tile import TileShape

# The most streams in a part, and the most bytes of their state. Both are judgements: a part needs enough
# tiles to keep the cores busy, and must be small enough to save at once.
STREAMS = 8192
STATE_BYTES = 64_000_000


@dataclasses.dataclass(frozen=True)
class Job:
    """Make one with `of`. Its points are numbered in the order in which they run."""

    algorithms: tuple[int, ...]  # their places in the request
    points: np.ndarray  # their places in the grid
    staged: StagedKernel
    copy_labels: np.ndarray  # (partition, point): points with one label share a copy of those stages
    params: list[np.ndarray]  # those that vary have a leading axis of points
    footprint: Footprint
    policy: Policy
    trials: int
    seed: int
    checkpoints: np.ndarray  # the last is the horizon
    keep_trials: bool
    dtype: np.dtype
    saved: dict[str, Any] | None  # the `record` of the run that it carries on
    eager: PythonKernel | None = None  # if given, it runs these functions and compiles no scan

    @classmethod
    def of(
        cls,
        kernel: Kernel,
        params: list[np.ndarray],
        varies: Sequence[bool],
        points: np.ndarray,
        *,
        largest_state: int,
        row_bytes: int,
        saved: dict[str, Any] | None,
        eager: PythonKernel | None = None,
        **fields: Any,
    ) -> Self:
        """Finds the kernel's stages on these points, and orders the points to suit them.

        Args:
            kernel, params, varies: A param that varies has a leading axis, in the order of `points`.
            points: Their places in the grid.
            largest_state, row_bytes: The bytes of the largest algorithm's state, and of a step's draws.
            saved, eager, fields: The job's other fields.
        """
        if eager or kernel.needs_plain_loops:
            staged = stages.unsplit(kernel, varies)
            copy_labels = np.arange(len(points))[None]
        else:
            staged, copy_labels = stages.for_grid(kernel, params, varies, len(points))
        # Points that share a stage go side by side, and so into one tile. A saved run keeps its order.
        order = np.arange(len(points)) if saved else np.lexsort(copy_labels[::-1])
        return cls(
            points=points[order],
            staged=staged,
            copy_labels=copy_labels[:, order],
            params=[param[order] if varied else param for param, varied in zip(params, varies, strict=True)],
            footprint=Footprint.of_grid(staged, copy_labels, largest_state, row_bytes),
            saved=saved,
            eager=eager,
            **fields,
        )

    @property
    def kernel(self) -> Kernel:
        return self.staged.kernel

    @property
    def steps(self) -> int:
        return int(self.checkpoints[-1])

    @functools.cached_property
    def shape(self) -> TileShape:
        return choose_tile(
            self.policy,
            self.kernel,
            self.footprint,
            Mode.EAGER if self.eager else Mode.SEGMENTS,
            self.trials,
            points=len(self.points),
            trial_edges=self.saved["edges"] if self.saved else (),
        )

    @functools.cached_property
    def layout(self) -> TileLayout:
        return TileLayout(self.staged, self.shape, self.params, self.copy_labels, self.point_ranges())

    @functools.cached_property
    def part_trials(self) -> int:
        """The most trials in a part. A part takes all the trials before it takes more points."""
        tiles_for_all_trials = ceil_div(self.trials, self.shape.trials)
        return min(self._tiles_per_part(), tiles_for_all_trials) * self.shape.trials

    @functools.cached_property
    def part_points(self) -> int:
        """The most points in a part."""
        if self.saved:
            return int(self.saved["part_points"])
        if self.shape.plain:  # its step can raise, and the error should name the point
            return 1
        tiles_per_row = self.part_trials // self.shape.trials
        return self.shape.points * ceil_div(self._tiles_per_part(), tiles_per_row)

    @functools.cached_property
    def trial_edges(self) -> list[int]:
        """Where the trials are cut into parts. Any edges beyond `trials` are from a larger run, given up."""
        saved_edges = self.saved["edges"] if self.saved else [0]
        new_edges = range(saved_edges[-1], self.trials, self.part_trials)
        return sorted({*saved_edges, *new_edges, self.trials})

    def record(self) -> dict[str, Any]:
        """How it is cut into parts. A folder keeps this, so that a run can resume on other hardware."""
        return {
            "algorithms": list(self.algorithms),
            "points": self.points.tolist(),
            "part_points": self.part_points,
            "edges": self.trial_edges,
        }

    def point_ranges(self) -> list[slice]:
        """The points of each row of parts."""
        count = len(self.points)
        firsts = range(0, count, self.part_points)
        return [slice(first, min(first + self.part_points, count)) for first in firsts]

    def trial_ranges(self) -> list[slice]:
        """The trials of each column of parts."""
        return [slice(low, high) for low, high in itertools.pairwise(self.trial_edges) if high <= self.trials]

    def compile(self) -> CompiledScan | EagerScan:
        """The scan that advances its tiles. This returns at once, while it compiles in the background."""
        if self.eager:
            return EagerScan(self.eager, self.layout, self.dtype)
        return CompiledScan(self.layout, self.policy, self.dtype)

    def _tiles_per_part(self) -> int:
        """As many as fit in a part, and the same number for each worker."""
        workers = self.policy.workers()
        streams = min(STREAMS, STATE_BYTES // max(self.footprint.total_state, 1))
        tiles = streams // (self.shape.trials * self.shape.points)
        return max(tiles // workers, 1) * workers

"""`Job`: the algorithms and grid points that run together in one compiled scan."""

import dataclasses
import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import Any, Self

import numpy as np

from jaxiv.core.arithmetic import ceil_div
from jaxiv.engine.devices import tiles
from jaxiv.engine.devices.compiled import Scan
from jaxiv.engine.devices.eager import ONE_STREAM, EagerScan, PythonKernel
from jaxiv.engine.devices.policy import Policy, Sizes, TileShape, plain_shape
from jaxiv.engine.devices.tiles import Tile
from jaxiv.engine.kernel import Kernel
from jaxiv.engine.loops.streams import Copies
from jaxiv.engine.passes import scalars, stages
from jaxiv.engine.passes.stages import Stages

STREAMS = 8192  # in a part: enough tiles to keep the cores busy, few enough to save at once
STATE_BYTES = 64_000_000


@dataclasses.dataclass(frozen=True)
class Job:
    """Make one with `of`. Its points are numbered in the order in which they run."""

    algorithms: tuple[int, ...]  # their places in the request
    points: np.ndarray  # their places in the grid
    stages: Stages
    labels: np.ndarray  # (level, point): points with one label share a copy of that level
    numbers: list[np.ndarray]  # those that vary have a leading axis of points
    sizes: Sizes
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
        numbers: list[np.ndarray],
        varies: Sequence[bool],
        points: Sequence[int],
        largest: int,
        row: int,
        saved: dict[str, Any] | None,
        eager: PythonKernel | None = None,
        **rest: Any,
    ) -> Self:
        """`largest` and `row` are as in `Sizes`."""
        if eager or kernel.needs_plain_loops:
            found, labels = stages.uncut(kernel, varies), np.arange(len(points))[None]
        else:
            found, labels = stages.find(kernel, numbers, varies, len(points))
        # Points that share a stage go side by side, and so into one tile.
        order = np.arange(len(points)) if saved else np.lexsort(labels[::-1])
        ordered = [number[order] if vary else number for number, vary in zip(numbers, varies, strict=True)]
        return cls(
            points=np.array(points)[order],
            stages=found,
            labels=labels[:, order],
            numbers=ordered,
            sizes=_sizes(found, labels, largest, row),
            saved=saved,
            eager=eager,
            **rest,
        )

    @property
    def steps(self) -> int:
        return int(self.checkpoints[-1])

    @functools.cached_property
    def shape(self) -> TileShape:
        if self.eager:
            return ONE_STREAM
        if self.stages.kernel.needs_plain_loops:
            saved_edges = self.saved["edges"] if self.saved else []
            return plain_shape(self.trials, *saved_edges)
        return self.policy.tile_shape(self.sizes, self.trials, len(self.points))

    @functools.cached_property
    def part_size(self) -> tuple[int, int]:
        """The points and the trials of a part, at most."""
        shape, workers = self.shape, self.policy.workers()
        streams = min(STREAMS, STATE_BYTES // max(self.sizes.whole, 1))
        count = max(streams // (shape.trials * shape.points) // workers, 1) * workers
        across = min(count, ceil_div(self.trials, shape.trials))
        # Where a step can raise, a part has one point, so that the error can name it.
        points = 1 if shape.plain else shape.points * ceil_div(count, across)
        if self.saved:
            points = self.saved["part_points"]
        return points, across * shape.trials

    @functools.cached_property
    def edges(self) -> list[int]:
        """Of the parts' ranges of trials. Any beyond `trials` are from a larger run, given up."""
        old = self.saved["edges"] if self.saved else [0]
        return sorted({*old, *range(old[-1], self.trials, self.part_size[1]), self.trials})

    def record(self) -> dict[str, Any]:
        """How it is cut into parts. A folder keeps this, so that a run can resume on other hardware."""
        cuts = {"part_points": self.part_size[0], "edges": self.edges}
        return {"algorithms": list(self.algorithms), "points": self.points.tolist(), **cuts}

    def point_ranges(self) -> list[slice]:
        count, each = len(self.points), self.part_size[0]
        return [slice(first, min(first + each, count)) for first in range(0, count, each)]

    def trial_ranges(self) -> list[slice]:
        return [slice(low, high) for low, high in itertools.pairwise(self.edges) if high <= self.trials]

    def compile(self) -> Scan | EagerScan:
        if self.eager:
            return EagerScan(self.eager, self.stages, self.shared(), self.dtype)
        return Scan(self.stages, self.shape, self.shared(), self.example(), self.policy, self.dtype)

    def shared(self) -> list[np.ndarray]:
        return [number for number, vary in zip(self.numbers, self.stages.varies, strict=True) if not vary]

    def example(self) -> Tile:
        return next(self.tiles(self.point_ranges()[0], slice(0, 1), ()))

    def tiles(self, points: slice, trials: slice, state: Sequence[np.ndarray]) -> Iterator[Tile]:
        """The tiles of a part, row by row. `state` holds its leaves (point, ..., trial), unless it is new."""
        for group in tiles.point_groups(points, self.shape):
            copies = tiles.copies_for(self.labels[:, group], self._copies)
            varied = [
                number[group] for number, vary in zip(self.numbers, self.stages.varies, strict=True) if vary
            ]
            for first in range(0, trials.stop - trials.start, self.shape.trials):
                own = self._cut(state, group - points.start, copies, first) if state else self._blank
                yield Tile(varied, copies, np.array([trials.start + first], np.uint32), own)

    def state_of(self, work: Sequence[Tile], points: int, trials: int) -> list[np.ndarray]:
        """What `tiles` took: every leaf for every point, whatever they share."""
        held = {
            leaf: tiles.join(
                [np.asarray(t.state[leaf])[:, t.copies.of_point[level]] for t in work],
                points,
                trials,
                self.shape,
            )
            for leaf, level in self.stages.held.items()
        }
        return [held[twin] for twin in self.stages.twin]

    def _cut(
        self, state: Sequence[np.ndarray], group: np.ndarray, copies: Copies, first: int
    ) -> dict[int, Any]:
        # NumPy saves a bfloat16 as plain bytes, hence the view.
        return {
            leaf: tiles.cut(
                state[leaf].view(self._blank[leaf].dtype), group[copies.points[level]], first, self.shape
            )
            for leaf, level in self.stages.held.items()
        }

    @functools.cached_property
    def _copies(self) -> list[int]:
        """For each level, the most copies that any tile needs."""
        groups = [group for points in self.point_ranges() for group in tiles.point_groups(points, self.shape)]
        return [max(len(set(level[group].tolist())) for group in groups) for level in self.labels]

    @functools.cached_property
    def _blank(self) -> dict[int, Any]:
        graph, shape = self.stages.kernel.start, self.shape
        types = [graph.types[value] for value in graph.outputs]
        return {
            leaf: np.zeros(
                (shape.batches, self._copies[level], *types[leaf].shape, shape.lanes), types[leaf].dtype
            )
            for leaf, level in self.stages.held.items()
        }


def _sizes(found: Stages, labels: np.ndarray, largest: int, row: int) -> Sizes:
    kernel, points, copies = found.kernel, labels.shape[1], labels.max(1) + 1
    held = [(kernel.leaf_bytes(leaf), copies[level]) for leaf, level in found.held.items()]
    passed = [
        (kernel.step.bytes_of(value), copies[stage.level])
        for stage in found.order
        for value in stage.gives
        if stage.level and any(value in other.takes for other in found.order if other.level > stage.level)
    ]
    mean, handed = (float(sum(size * count for size, count in pairs) / points) for pairs in (held, passed))
    abreast = ceil_div(points, int(max((count for _, count in passed), default=points)))
    unpacks = kernel.stride == 1 and scalars.suits(kernel.step)
    whole = sum(size for size, _ in held)
    return Sizes(
        largest,
        whole,
        mean,
        row,
        handed / kernel.stride,
        abreast,
        kernel.stride,
        kernel.scratch_bytes,
        unpacks,
    )

"""`TileLayout`: how the host cuts arrays of grid points by trials into tiles, and joins them again.

Tiles have one fixed shape, so those at an edge have spare points and trials. A spare one repeats the last
real one, or is a trial that nobody asked for, and its results are dropped on joining.
"""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from jaxiv.core.arithmetic import ceil_div
from jaxiv.engine.passes.stages import StagedKernel
from jaxiv.engine.tile import Copies, Tile, TileShape, TileState


class TileLayout:
    """The tiles of one kernel on one grid.

    Args:
        staged, shape: The kernel, and the shape of each tile.
        params: The kernel's. Those that vary have a leading axis of points.
        copy_labels: (partition, point). Points with one label share a copy of that partition's stages.
        point_ranges: Every range of points that will be cut into tiles.
    """

    def __init__(
        self,
        staged: StagedKernel,
        shape: TileShape,
        params: Sequence[np.ndarray],
        copy_labels: np.ndarray,
        point_ranges: Sequence[slice],
    ) -> None:
        self.staged = staged
        self.shape = shape
        flagged = list(zip(params, staged.varies, strict=True))
        self.shared_params = [param for param, varies in flagged if not varies]
        self._varied_params = [param for param, varies in flagged if varies]
        self._copy_labels = copy_labels
        self._first_points = point_ranges[0]
        rows = np.concatenate([self._points_of_rows(points) for points in point_ranges])
        self._copy_counts = [_room_for_copies(labels, rows) for labels in copy_labels]
        self._blank_state = self._zeros()

    def example(self) -> Tile:
        """A tile with the shapes and types that all have."""
        return next(self.tiles(self._first_points, slice(0, 1)))

    def tiles(self, points: slice, trials: slice, state: Sequence[np.ndarray] = ()) -> Iterator[Tile]:
        """The tiles that cover these points and trials, row by row. A row has the same points throughout.

        `state` has each leaf of those streams as (point, ..., trial). It is empty if they have not started.
        """
        for row in self._points_of_rows(points):
            copies = self._copies(row)
            varied_params = [param[row] for param in self._varied_params]
            for offset in range(0, trials.stop - trials.start, self.shape.trials):
                first_trial = np.array([trials.start + offset], np.uint32)
                real_trials = np.minimum(trials.stop - first_trial, self.shape.trials)
                tile_state = (
                    self._cut(state, row - points.start, copies, offset) if state else self._blank_state
                )
                yield Tile(varied_params, copies, first_trial, real_trials, tile_state)

    def join_state(self, tiles: Sequence[Tile], points: int, trials: int) -> list[np.ndarray]:
        """The `state` that `tiles` takes: every leaf for every point, whatever they share."""
        stored = {}
        for leaf, partition in self.staged.stored_leaves.items():
            by_point = [
                np.asarray(tile.state[leaf])[:, tile.copies.copy_of_point[partition]] for tile in tiles
            ]
            stored[leaf] = self._join(by_point, points, trials)
        return [stored[leaf] for leaf in self.staged.representative]

    def _join(self, arrays: Sequence[np.ndarray], points: int, trials: int) -> np.ndarray:
        """One array (point, ..., trial), from one for each tile with a further first axis of batches."""
        shape = self.shape
        joined = np.empty((points, *arrays[0].shape[2:-1], trials), arrays[0].dtype)
        padded_trials = ceil_div(trials, shape.trials) * shape.trials
        corners = itertools.product(range(0, points, shape.points), range(0, padded_trials, shape.lanes))
        for (point, trial), batch in zip(corners, itertools.chain(*arrays), strict=True):
            target = joined[point : point + shape.points, ..., trial : trial + shape.lanes]
            target[...] = batch[tuple(map(slice, target.shape))]  # without the spare points and trials
        return joined

    def _points_of_rows(self, points: slice) -> np.ndarray:
        """The points of each row of tiles: (row, point)."""
        firsts = np.arange(points.start, points.stop, self.shape.points)
        return np.minimum(firsts[:, None] + np.arange(self.shape.points), points.stop - 1)

    def _copies(self, row: np.ndarray) -> Copies:
        """Which of a row's points share each copy. Spare copies repeat others."""
        copy_of_point, point_of_copy = [], []
        for labels, count in zip(self._copy_labels[:, row], self._copy_counts, strict=True):
            _, first_points, copies = np.unique(labels, return_index=True, return_inverse=True)
            copy_of_point.append(copies)
            point_of_copy.append(np.resize(first_points, count).astype(np.uint32))
        return Copies(np.array(copy_of_point, np.uint32), point_of_copy)

    def _cut(self, state: Sequence[np.ndarray], row: np.ndarray, copies: Copies, offset: int) -> TileState:
        """One tile's share of `state`: the points of a row, and the trials from `offset` on."""
        tile_state = TileState()
        for leaf, partition in self.staged.stored_leaves.items():
            array = state[leaf].view(self._blank_state[leaf].dtype)  # NumPy saves a bfloat16 as plain bytes
            trials = np.minimum(np.arange(offset, offset + self.shape.trials), array.shape[-1] - 1)
            window = array[..., offset : offset + self.shape.trials]
            by_copy = window[row[copies.point_of_copy[partition]]][..., trials - offset]
            tile_state[leaf] = np.stack(np.split(by_copy, self.shape.batches, axis=-1))
        return tile_state

    def _zeros(self) -> TileState:
        start = self.staged.kernel.start
        state = TileState()
        for leaf, partition in self.staged.stored_leaves.items():
            leaf_type = start.types[start.outputs[leaf]]
            shape = (self.shape.batches, self._copy_counts[partition], *leaf_type.shape, self.shape.lanes)
            state[leaf] = np.zeros(shape, leaf_type.dtype)
        return state


def _room_for_copies(labels: np.ndarray, rows: np.ndarray) -> int:
    """The copies of a partition in each tile. All tiles run one program, so it is the most that any needs.

    If no row is full, it is what a full one would need, so that a slightly larger grid has the same program.
    """
    copies = 1 + int(np.count_nonzero(np.diff(np.sort(labels[rows])), axis=1).max())
    real_points = 1 + int((rows[:, -1] - rows[:, 0]).max())
    return 1 if copies == 1 else copies * rows.shape[1] // real_points

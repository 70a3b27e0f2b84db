"""Parts: rectangles of grid points by trials, which are run, saved and merged as units."""

import dataclasses
import io
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxiv.engine.policy import Tiling
from jaxiv.execution.tally import Tally

FORMAT_VERSION = 2
STREAMS = 8192  # in a part: enough tiles to keep the cores busy, few enough to save at once
STATE_BYTES = 64_000_000


class Layout(NamedTuple):
    """How one job is cut into parts. A folder keeps it, so a run can resume on other hardware."""

    points: int
    edges: list[int]  # of the ranges of trials

    @classmethod
    def of(cls, tiling: Tiling, workers: int, state_bytes: int, trials: int, saved: Any = None) -> "Layout":
        tile = tiling.trials * tiling.points
        tiles = max(min(STREAMS, STATE_BYTES // max(state_bytes, 1)) // tile // workers, 1) * workers
        across = min(tiles, -(-trials // tiling.trials))
        points, edges = saved or (tiling.points * -(-tiles // across), [0])
        further = range(edges[-1], trials, across * tiling.trials)
        return cls(points, sorted({*edges, *further, trials}))

    def ranges(self, trials: int) -> list[slice]:
        """Edges beyond `trials` are left from a larger request that was given up."""
        return [slice(low, high) for low, high in itertools.pairwise(self.edges) if high <= trials]


@dataclasses.dataclass(frozen=True)
class Part:
    """A part after `step` steps. Arrays have shape (point, ..., trial)."""

    step: int = 0
    state: Sequence[np.ndarray] = ()
    tally: Tally | None = None
    theta: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(0))  # at the last checkpoint

    def leads_to(self, trials: int, checkpoints: np.ndarray) -> bool:
        """Whether a run of these many trials, with these checkpoints, can carry on from here."""
        passed = checkpoints[checkpoints <= self.step]
        recorded = np.isin(passed, self.tally.steps if self.tally else ()).all()
        return bool(recorded and self.step <= checkpoints[-1] and self.state[0].shape[-1] == trials)

    def to_bytes(self) -> bytes:
        arrays: dict[str, Any] = {
            "format_version": FORMAT_VERSION,
            "step": self.step,
            "theta": self.theta,
            **{f"state.{i}": leaf for i, leaf in enumerate(self.state)},
        }
        if self.tally:  # there is none before the first checkpoint
            arrays |= {name: getattr(self.tally, name) for name in ("steps", "trials", "keys", "counts")}
            arrays |= {f"tally.{name}": array for name, array in self.tally.arrays.items()}
        buffer = io.BytesIO()
        np.savez(buffer, allow_pickle=False, **arrays)
        return buffer.getvalue()

    @classmethod
    def from_arrays(cls, saved: dict[str, np.ndarray]) -> "Part":
        state = [saved[f"state.{i}"] for i in range(sum(name.startswith("state.") for name in saved))]
        arrays = {name.removeprefix("tally."): a for name, a in saved.items() if name.startswith("tally.")}
        tally = (
            Tally(saved["steps"], int(saved["trials"]), arrays, saved["keys"], saved["counts"])
            if arrays
            else None
        )
        return cls(int(saved["step"]), state, tally, saved["theta"])


class Tiles:
    """Cuts arrays of shape (point, ..., trial) into equal tiles, and joins them again."""

    def __init__(self, points: int, trials: int, tiling: Tiling) -> None:
        self._points, self._trials, self._tiling = points, trials, tiling
        self._across = -(-trials // tiling.trials)
        self.corners = list(
            itertools.product(range(0, points, tiling.points), range(0, trials, tiling.trials))
        )

    def point_rows(self, first: int) -> np.ndarray:
        """The points of a tile. Spare ones repeat the last, and are dropped on joining."""
        return np.minimum(np.arange(first, first + self._tiling.points), self._points - 1)

    def cut(self, array: np.ndarray, point: int, trial: int) -> np.ndarray:
        lanes = np.minimum(np.arange(trial, trial + self._tiling.trials), self._trials - 1)
        tile = array[..., lanes][self.point_rows(point)]
        return np.stack(np.split(tile, self._tiling.batches, axis=-1))

    def join(self, tiles: Sequence[np.ndarray], axis: int = 0) -> np.ndarray:
        """From tiles with a leading axis of batches. `axis` is that of the points, in the result."""
        rows = [
            np.concatenate([batch for tile in tiles[i : i + self._across] for batch in tile], -1)
            for i in range(0, len(tiles), self._across)
        ]
        whole = rows[0] if len(rows) == 1 else np.concatenate(rows, axis)
        return whole[(slice(None),) * axis + (slice(self._points), ..., slice(self._trials))]

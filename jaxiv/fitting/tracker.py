"""All that a fit remembers between rows, and its saved form."""

import dataclasses
import io
import json
import math
from collections.abc import Iterable
from pathlib import Path
from typing import Any, Self

import numpy as np

from jaxiv.core import files
from jaxiv.core.errors import InputError, StorageError
from jaxiv.fitting.design import ROLES, Design
from jaxiv.fitting.moments import LARGEST_TABLE, Sums, table_shape
from jaxiv.fitting.stream import Stream

FORMAT, FORMAT_VERSION = "jaxiv fit", 1
BLOCK_ROWS = 2048
LARGEST_PILOT_BYTES = 128_000_000


@dataclasses.dataclass(frozen=True)
class Tracker:
    """Rows are taken in blocks of a fixed size, so the numbers do not depend on how they arrive."""

    design: Design
    method: str
    cov_type: str
    pilot: int
    pending: np.ndarray  # rows that do not fill a block yet
    dropped: int = 0
    sums: Sums | None = None
    stream: Stream | None = None
    # Each column's pilot mean; then, around it, its sum, its sum of squares, and the blocks' n mean^2.
    drift: np.ndarray | None = None
    blocks: int = 0

    @classmethod
    def start(cls, design: Design, method: str, cov_type: str, pilot: int) -> Self:
        return cls(design, method, cov_type, pilot, np.zeros((len(design.names(*ROLES)), 0)))

    @property
    def needs_second_pass(self) -> bool:
        return self.cov_type == "robust" and math.prod(table_shape(self.design)) > LARGEST_TABLE

    def feed(self, blocks: Iterable[tuple[np.ndarray, int]]) -> "Tracker":
        tracker, held, dropped = self, [self.pending], self.dropped
        count = self.pending.shape[1]
        for block, lost in blocks:
            held.append(block)
            count, dropped = count + block.shape[1], dropped + lost
            if count >= tracker._wanted():
                rows, low = np.concatenate(held, axis=1), 0
                while count - low >= tracker._wanted():
                    before = tracker.sums.rows if tracker.sums else 0
                    tracker = tracker._take(rows[:, low : low + tracker._wanted()], last=False)
                    low += (tracker.sums.rows if tracker.sums else 0) - before
                held, count = [rows[:, low:]], count - low
        return dataclasses.replace(tracker, pending=np.concatenate(held, axis=1), dropped=dropped)

    def flushed(self) -> "Tracker":
        """With the pending rows taken too. For reporting: later rows go to the tracker as it was."""
        if self.sums is None and not self.pending.size:
            raise InputError(f"no complete rows: all {self.dropped:,} have a missing value")
        return self._take(self.pending, last=True) if self.pending.size else self

    def _wanted(self) -> int:
        return self.pilot if self.sums is None else BLOCK_ROWS

    def _take(self, block: np.ndarray, last: bool) -> "Tracker":
        fourth = self.cov_type == "robust" and not self.needs_second_pass
        sums = self.sums or Sums.start(self.design, block, fourth)
        z, v = sums.transform(self.design, block)
        for low in range(0, block.shape[1], BLOCK_ROWS):
            sums = sums.add(z[:, low : low + BLOCK_ROWS], v[:, low : low + BLOCK_ROWS])
        if self.sums is None and not last:
            try:
                sums.check(self.design)
            except InputError as error:
                if 2 * block.nbytes <= LARGEST_PILOT_BYTES:  # in ordered rows, a value may not have come yet
                    return dataclasses.replace(self, pilot=2 * self.pilot)
                if self.method != "2sls":
                    cause = f"in the first {self.pilot:,} rows, {error}"
                    raise InputError(f"{cause}. If they are ordered, shuffle them") from None
        if self.method == "2sls":
            return dataclasses.replace(self, sums=sums)
        if self.stream:
            stream = self.stream.add(block[: len(z)], z, v)
        else:
            sums.check(self.design)
            stream = Stream.start(self.method, sums, block[: len(z)])
        drift = (
            np.vstack([block.mean(1), np.zeros((3, len(block)))]) if self.drift is None else self.drift.copy()
        )
        parts = np.split(block - drift[0][:, None], range(BLOCK_ROWS, block.shape[1], BLOCK_ROWS), axis=1)
        for part in parts:
            drift[1:] += part.sum(1), (part**2).sum(1), part.sum(1) ** 2 / part.shape[1]
        return dataclasses.replace(
            self, sums=sums, stream=stream, drift=drift, blocks=self.blocks + len(parts)
        )

    def drifting(self) -> list[str]:
        """The columns whose means differ between blocks by more than a random order allows."""
        from scipy.special import chdtri

        if self.drift is None or self.sums is None or self.blocks < 2:
            return []
        centre, total, squares, between = self.drift
        n = self.sums.rows
        variance, spread = (squares - total**2 / n) / n, between - total**2 / n
        moving = (spread > chdtri(self.blocks - 1, 1e-6 / len(total)) * variance) & (
            variance > 1e-24 * centre**2
        )
        return [name for name, moves in zip(self.design.names(*ROLES), moving, strict=True) if moves]

    def to_bytes(self) -> bytes:
        arrays: dict[str, Any] = {}

        def put(value: Any) -> Any:
            if isinstance(value, np.ndarray):
                arrays[f"array{len(arrays)}"] = value
                return {"array": len(arrays) - 1}
            return vars(value)

        fields, buffer = json.dumps(self, default=put), io.BytesIO()
        np.savez(
            buffer, allow_pickle=False, format=FORMAT, format_version=FORMAT_VERSION, fields=fields, **arrays
        )
        return buffer.getvalue()

    @classmethod
    def load(cls, path: Path) -> "Tracker":
        saved = files.read_arrays(files.read_bytes(path), path, FORMAT_VERSION, "fit the data again")
        if str(saved.get("format")) != FORMAT:
            raise StorageError(f"{path} is not a saved fit")

        def get(item: dict[str, Any]) -> Any:
            return saved[f"array{item['array']}"] if isinstance(item.get("array"), int) else item

        fields = json.loads(str(saved["fields"]), object_hook=get)
        nested = {"design": Design, "sums": Sums, "stream": Stream}
        return cls(**fields | {name: kind(**fields[name]) for name, kind in nested.items() if fields[name]})

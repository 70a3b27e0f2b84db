"""All that a fit remembers between rows, and its saved form."""

import dataclasses
import io
import json
import math
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np

from jaxiv.core import files
from jaxiv.core.errors import InputError, StorageError
from jaxiv.fitting.design import ROLES, Design
from jaxiv.fitting.moments import LARGEST_TABLE, Sums, kept, table_shape
from jaxiv.fitting.readers.missing import NaValues
from jaxiv.fitting.readers.values import parse_number
from jaxiv.fitting.stream import OWN_PILOT, Stream
from jaxiv.fitting.transforms import ArgumentRecord, Records, records_from_state

FORMAT, FORMAT_VERSION = "jaxiv fit", 3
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
    doublings: int = 0  # of the pilot
    spare: Sequence[int] = ()  # the generated columns that the pilot waited for in vain
    na_values: NaValues = None  # they hold for further rows too
    cautions: Sequence[str] = ()  # about the rows so far
    records: Records = dataclasses.field(default_factory=dict)  # of the transforms' arguments

    @classmethod
    def start(cls, design: Design, method: str, cov_type: str, pilot: int) -> Self:
        return cls(design, method, cov_type, pilot, np.zeros((len(design.every), 0)))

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
        tracker = self._take(self.pending, last=True) if self.pending.size else self
        return tracker if tracker.sums else tracker.feed([(self.pending[:, :0], 0)]).flushed()

    def _wanted(self) -> int:
        return self.pilot * 2**self.doublings if self.sums is None else BLOCK_ROWS

    def _take(self, block: np.ndarray, last: bool) -> "Tracker":
        fourth = self.cov_type == "robust" and not self.needs_second_pass
        sums = self.sums or Sums.start(self.design, block, fourth)
        z, v = sums.transform(self.design, block)
        for low in range(0, block.shape[1], BLOCK_ROWS):
            sums = sums.add(z[:, low : low + BLOCK_ROWS], v[:, low : low + BLOCK_ROWS])
        if self.sums is None:
            try:
                spare, cause = sums.check(self.design), None
            except InputError as error:
                if last:
                    raise
                spare, cause = list(self.spare), f"in the first {block.shape[1]:,} rows, {error}"
            new = set(spare) != set(self.spare)
            if (cause or new) and not last and 2 * block.nbytes <= LARGEST_PILOT_BYTES:
                return dataclasses.replace(self, doublings=self.doublings + 1)  # a value may be yet to come
            if new:  # start again with the first pilot, and wait for these no more
                return dataclasses.replace(self, doublings=0, spare=spare)
            if cause and self.method != "2sls":
                raise InputError(f"{cause}. If they are ordered, shuffle them")
        if self.method == "2sls":
            return dataclasses.replace(self, sums=sums)
        in_z, in_v = kept(self.design, self.spare)
        raw = block[: len(z)][in_z]
        stream = self.stream or Stream.start(self.method, sums.without(self.design, self.spare), raw)
        if self.stream or self.method in OWN_PILOT:
            stream = stream.add(raw, z[in_z], v[in_v])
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
            return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}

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
        design = fields["design"]
        if saved["format_version"] == 1:  # its levels bore no mark, and the other new fields have defaults
            design["columns"] = {
                r: [[(*p, "") for p in c] for c in cs] for r, cs in design["columns"].items()
            }
        design["state"] = _with_integer_keys(design.get("state", {}))
        fields["records"] = {text: ArgumentRecord(**r) for text, r in fields.get("records", {}).items()}
        nested = {"design": Design, "sums": Sums, "stream": Stream}
        tracker = cls(
            **fields | {name: kind(**fields[name]) for name, kind in nested.items() if fields[name]}
        )
        return _from_version_2(tracker) if saved["format_version"] <= 2 else tracker


def _with_integer_keys(value: Any) -> Any:
    """A transform's state as it was before JSON made text of keys such as a polynomial's degrees."""
    if not isinstance(value, dict):
        return value
    return {int(key) if key.isdecimal() else key: _with_integer_keys(item) for key, item in value.items()}


def _from_version_2(tracker: Tracker) -> Tracker:
    """Version 2 kept no records of the transforms' arguments, and held all `na_values` as strings."""
    rows = tracker.pending.shape[1] + (tracker.sums.rows if tracker.sums else 0)
    records = records_from_state(tracker.design.state, min(rows, tracker.pilot))
    na_values = tracker.na_values
    if isinstance(na_values, list):
        numbers = (parse_number(str(marker)) for marker in na_values)
        finite = [number for number in numbers if number is not None and math.isfinite(number)]
        na_values = [*na_values, *(n if isinstance(n, float) else int(n) for n in finite)]
    miscounted = [
        f"in the saved rows, a sum of conditions in {name} was at most 1, and now it counts them; "
        "fit the data again"
        for name, variable in tracker.design.variables.items()
        if variable.adds_conditions
    ]
    cautions = [*tracker.cautions, *miscounted]
    return dataclasses.replace(tracker, records=records, na_values=na_values, cautions=cautions)

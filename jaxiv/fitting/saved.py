"""The file that `Fit.save` writes, and how each version of it is read.

It is an .npz archive with no pickle in it. Its entry "fields" is the tracker as JSON, in which a dataclass is
an object with a key for each field, and an array is a reference such as {"array": 3} to the entry "array3".
So the names of the fields of `Tracker`, and of the dataclasses inside it, are part of the format.
"""

import dataclasses
import io
import json
import math
from pathlib import Path
from typing import Any

import numpy as np

from jaxiv.core import files
from jaxiv.core.errors import StorageError
from jaxiv.fitting.coding import Factor
from jaxiv.fitting.design import Design
from jaxiv.fitting.drift import ColumnDrift
from jaxiv.fitting.moments import MomentSums
from jaxiv.fitting.readers.missing import NaValues
from jaxiv.fitting.readers.values import parse_number
from jaxiv.fitting.stream import StreamingEstimator
from jaxiv.fitting.tracker import Tracker
from jaxiv.fitting.transforms import ArgumentRecord, records_from_state

FORMAT = "jaxiv fit"
FORMAT_VERSION = 3


def to_bytes(tracker: Tracker) -> bytes:
    """The contents of a file from which `load_tracker` gets this tracker back."""
    arrays: dict[str, Any] = {}

    def encode(value: Any) -> dict[str, Any]:
        if not isinstance(value, np.ndarray):
            return _fields_of(value)
        number = len(arrays)
        arrays[f"array{number}"] = value
        return {"array": number}

    fields = json.dumps(_saved_fields(tracker), default=encode)
    buffer = io.BytesIO()
    np.savez(
        buffer, allow_pickle=False, format=FORMAT, format_version=FORMAT_VERSION, fields=fields, **arrays
    )
    return buffer.getvalue()


def load_tracker(path: Path) -> Tracker:
    """The tracker in a saved fit of this version or an earlier one."""
    archive = files.read_arrays(files.read_bytes(path), path, FORMAT_VERSION, "fit the data again")
    if str(archive.get("format")) != FORMAT:
        raise StorageError(f"{path} is not a saved fit")

    def decode(item: dict[str, Any]) -> Any:
        is_reference = isinstance(item.get("array"), int)
        return archive[f"array{item['array']}"] if is_reference else item

    tracker = _tracker_from(json.loads(str(archive["fields"]), object_hook=decode))
    return _from_version_2(tracker) if archive["format_version"] <= 2 else tracker


def _fields_of(instance: Any) -> dict[str, Any]:
    return {field.name: getattr(instance, field.name) for field in dataclasses.fields(instance)}


def _saved_fields(tracker: Tracker) -> dict[str, Any]:
    """The tracker's fields. The format has its own name for `redundant`, and one array for the drift."""
    fields = _fields_of(tracker)
    fields["spare"] = fields.pop("redundant")
    fields["blocks"] = 0
    if drift := tracker.drift:
        fields["drift"] = np.stack([drift.centre, drift.total, drift.squares, drift.block_squares])
        fields["blocks"] = drift.blocks
    return fields


def _tracker_from(saved_fields: dict[str, Any]) -> Tracker:
    """The inverse of `_saved_fields`. A field that an earlier version lacks takes its default."""
    fields = dict(saved_fields)
    fields["design"] = _design_from(fields["design"])
    fields["redundant"] = fields.pop("spare", ())
    fields["records"] = {text: ArgumentRecord(**record) for text, record in fields.get("records", {}).items()}
    blocks = fields.pop("blocks")
    if fields["drift"] is not None:
        centre, total, squares, block_squares = fields["drift"]
        fields["drift"] = ColumnDrift(centre, total, squares, block_squares, blocks)
    if fields["sums"] is not None:
        fields["sums"] = MomentSums(**fields["sums"])
    if fields["stream"] is not None:
        fields["stream"] = StreamingEstimator(**fields["stream"])
    return Tracker(**fields)


def _design_from(fields: dict[str, Any]) -> Design:
    columns_by_role = {
        role: [[Factor(*factor) for factor in column] for column in columns]
        for role, columns in fields["columns"].items()
    }
    state = _with_integer_keys(fields.get("state", {}))
    restored: dict[str, Any] = {"columns": columns_by_role, "state": state}
    return Design(**(fields | restored))


def _with_integer_keys(value: Any) -> Any:
    """A transform's state as it was before JSON made text of keys such as a polynomial's degrees."""
    if not isinstance(value, dict):
        return value
    return {int(key) if key.isdecimal() else key: _with_integer_keys(item) for key, item in value.items()}


def _from_version_2(tracker: Tracker) -> Tracker:
    """A tracker of version 1 or 2, with what version 3 adds.

    Those versions kept no records of the transforms' arguments, held all `na_values` as strings, and took a
    sum of conditions for their logical or.
    """
    rows = tracker.pending.shape[1] + (tracker.sums.rows if tracker.sums else 0)
    records = records_from_state(tracker.design.state, min(rows, tracker.pilot))
    miscounted = [
        f"in the saved rows, a sum of conditions in {name} was at most 1, and now it counts them; "
        "fit the data again"
        for name, variable in tracker.design.variables.items()
        if variable.adds_conditions
    ]
    return dataclasses.replace(
        tracker,
        records=records,
        na_values=_with_their_numbers(tracker.na_values),
        cautions=[*tracker.cautions, *miscounted],
    )


def _with_their_numbers(na_values: NaValues) -> NaValues:
    """A list of strings, followed by the finite numbers that they spell."""
    if not isinstance(na_values, list):
        return na_values
    numbers = (parse_number(str(marker)) for marker in na_values)
    finite = [number for number in numbers if number is not None and math.isfinite(number)]
    return [*na_values, *(number if isinstance(number, float) else int(number) for number in finite)]

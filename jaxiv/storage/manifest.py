"""`Manifest`: which study a checkpoint holds, and whether another request may carry it on."""

import json
from pathlib import Path
from typing import Any, NamedTuple

from jaxiv.core import files
from jaxiv.storage.describe import difference, without_code
from jaxiv.storage.fingerprint import Fingerprint

FORMAT, FORMAT_VERSION = "jaxiv checkpoint", 3
EDITION = "defaults_edition"
MAY_GROW = ("steps", "trials", "checkpoints")
# Fields that came with edition 3, each with the values that a run which began before it carries on under.
LATER_FIELDS = {"scaling": ("invariant", "published"), "level": (0.95,)}


class Manifest(NamedTuple):
    config: dict[str, Any]  # as in the result's attributes
    jobs: list[dict[str, Any]]  # what each holds, and how it is cut into parts
    fingerprint: Fingerprint | None  # if there is any code of the user's
    overwrite: bool = False  # whether the run may replace the folder's result

    def to_bytes(self) -> bytes:
        return json.dumps({"format": FORMAT, "format_version": FORMAT_VERSION, **self._asdict()}).encode()

    @classmethod
    def from_bytes(cls, content: bytes, path: Path) -> "Manifest":
        """Raises ValueError, KeyError or TypeError if it is damaged."""
        saved = json.loads(content)
        files.check_version(saved["format_version"], FORMAT_VERSION, path)
        if saved["format_version"] == 1:
            jobs = [{"part_points": points, "edges": edges} for points, edges in saved["layouts"]]
            saved |= {"config": {**saved["config"], EDITION: 1}, "jobs": jobs, "fingerprint": None}
        if missing := {EDITION, "resolved", *MAY_GROW} - saved["config"].keys():
            raise KeyError(missing)
        fingerprint = saved["fingerprint"] and Fingerprint(*saved["fingerprint"])
        return cls(saved["config"], saved["jobs"], fingerprint, saved["overwrite"])

    def change_to(self, new: "Manifest", follows_horizon: bool) -> str | None:
        """What makes `new` another study, in words. Its steps, trials and checkpoints may differ."""
        before, now = (without_code(json.loads(json.dumps(one.config))) for one in (self, new))
        if before[EDITION] < 3:
            before, now = _without_later_fields(before), _without_later_fields(now)
        if follows_horizon and before["steps"] != now["steps"]:
            return (
                f"its step sizes depend on the horizon, which was {before['steps']} and is now {now['steps']}"
            )
        apart = dict.fromkeys((*MAY_GROW, "resolved"))
        if change := difference(before | apart, now | apart):
            return change
        if len(self.jobs) != len(new.jobs) or any(
            old.get(key, job[key]) != job[key]
            for old, job in zip(self.jobs, new.jobs, strict=True)
            for key in ("algorithms", "points", "part_points")
        ):
            return "its code or data changed, for its grid points have other shapes"
        mine, theirs = self.fingerprint, new.fingerprint
        if mine and theirs and theirs.comparable(mine) and (change := theirs.change(mine)):
            return change
        # Estimated moments, and so the default steps, move in their last float32 digits with an upgrade.
        change = difference(before["resolved"], now["resolved"], "resolved", rounding=1e-4)
        return change and f"the code or data behind its default steps changed: {change}"

    def settles_code(self, new: "Manifest") -> bool:
        """Whether `change_to` could see any change of the user's code, or there is none."""
        if self.fingerprint and new.fingerprint:
            return new.fingerprint.comparable(self.fingerprint)
        return not (self.fingerprint or new.fingerprint) and without_code(self.config) == self.config


def _without_later_fields(described: Any) -> Any:
    if isinstance(described, list):
        return [_without_later_fields(item) for item in described]
    if not isinstance(described, dict):
        return described
    kept = (name for name, value in described.items() if value not in LATER_FIELDS.get(name, ()))
    return {name: _without_later_fields(described[name]) for name in kept}


def shrinking(old: dict[str, Any], new: dict[str, Any]) -> str | None:
    """What a request would take away from a finished result, in words."""
    for key in ("steps", "trials"):
        if new[key] < old[key]:
            return f"{key} was {old[key]} and is now {new[key]}, but a study can only grow"
    missed = sorted({t for t in new["checkpoints"] if t <= old["steps"]} - set(old["checkpoints"]))
    dropped = sorted(set(old["checkpoints"][:-1]) - set(new["checkpoints"]))
    if missed or dropped:
        return f"the checkpoints up to step {old['steps']} changed, first at step {min(missed + dropped)}"
    return None

"""`Manifest`: which study a checkpoint holds, and whether another request may carry it on."""

import json
from pathlib import Path
from typing import Any, NamedTuple

from jaxiv.core import files
from jaxiv.storage.describe import difference, without_code
from jaxiv.storage.fingerprint import Fingerprint

FORMAT = "jaxiv checkpoint"
FORMAT_VERSION = 3
# The key, in a configuration, of the edition of the rules that choose defaults. A run keeps its own edition.
EDITION = "defaults_edition"
MAY_GROW = ("steps", "trials", "checkpoints")  # the settings in which a request may extend a saved study
# Fields that came with edition 3, each with the values that a run which began before it carries on under.
LATER_FIELDS = {"scaling": ("invariant", "published"), "level": (0.95,)}
# Estimated moments, and so the default steps, move in their last float32 digits with an upgrade.
DEFAULTS_ROUNDING = 1e-4

Configuration = dict[str, Any]


class Manifest(NamedTuple):
    """The content of a checkpoint's manifest.json.

    Attributes:
        config: The study, as in the result's attributes. Its "resolved" are the algorithms with their
            defaults filled in.
        jobs: For each compiled scan, its algorithms and grid points, and how it is cut into saved parts.
        fingerprint: Of the user's code, if there is any.
        overwrite: Whether the run may replace the folder's result.
        shards: How many shards the study is being run in, if it is.
    """

    config: Configuration
    jobs: list[dict[str, Any]]
    fingerprint: Fingerprint | None
    overwrite: bool = False
    shards: int | None = None

    def to_bytes(self) -> bytes:
        return json.dumps({"format": FORMAT, "format_version": FORMAT_VERSION, **self._asdict()}).encode()

    @classmethod
    def from_bytes(cls, content: bytes, path: Path) -> "Manifest":
        """Read the manifest of any release. Raises ValueError, KeyError or TypeError if it is damaged."""
        saved = json.loads(content)
        files.check_version(saved["format_version"], FORMAT_VERSION, path)
        if saved["format_version"] == 1:
            jobs = [{"part_points": points, "edges": edges} for points, edges in saved["layouts"]]
            saved |= {"config": {**saved["config"], EDITION: 1}, "jobs": jobs, "fingerprint": None}
        if missing := {EDITION, "resolved", *MAY_GROW} - saved["config"].keys():
            raise KeyError(missing)
        fingerprint = saved["fingerprint"] and Fingerprint(*saved["fingerprint"])
        return cls(saved["config"], saved["jobs"], fingerprint, saved["overwrite"], saved.get("shards"))

    def change_to(self, new: "Manifest", follows_horizon: bool) -> str | None:
        """What makes `new` another study, in words; or None if it may carry this one on.

        Its steps, trials and checkpoints may differ, except that the steps may not if the step sizes depend
        on them, as `follows_horizon` says.
        """
        edition = self.config[EDITION]
        before = _comparable(self.config, edition)
        now = _comparable(new.config, edition)
        if follows_horizon and before["steps"] != now["steps"]:
            return (
                f"its step sizes depend on the horizon, which was {before['steps']} and is now {now['steps']}"
            )
        return (
            _change_of_settings(before, now)
            or self._change_of_jobs(new)
            or self._change_of_code(new)
            or _change_of_defaults(before, now)
        )

    def settles_code(self, new: "Manifest") -> bool:
        """Whether `change_to` is sure to notice an edit of the user's code, or neither study has any."""
        if self.fingerprint and new.fingerprint:
            return new.fingerprint.comparable(self.fingerprint)
        if self.fingerprint or new.fingerprint:
            return False
        return without_code(self.config) == self.config  # the first release saved code with no fingerprint

    def _change_of_jobs(self, new: "Manifest") -> str | None:
        change = "its code or data changed, for its grid points have other shapes"
        if len(self.jobs) != len(new.jobs):
            return change
        for old_job, new_job in zip(self.jobs, new.jobs, strict=True):
            recorded = old_job.keys() & {"algorithms", "points", "part_points"}  # format 1 has only the last
            if any(old_job[key] != new_job[key] for key in recorded):
                return change
        return None

    def _change_of_code(self, new: "Manifest") -> str | None:
        if self.fingerprint and new.fingerprint and new.fingerprint.comparable(self.fingerprint):
            return new.fingerprint.change(self.fingerprint)
        return None


def shrinking(old: Configuration, new: Configuration) -> str | None:
    """What a request would take away from a finished result, in words; or None if it only adds to it."""
    for key in ("steps", "trials"):
        if new[key] < old[key]:
            return f"{key} was {old[key]} and is now {new[key]}, but a study can only grow"
    already_passed = {step for step in new["checkpoints"] if step <= old["steps"]} - set(old["checkpoints"])
    dropped = set(old["checkpoints"][:-1]) - set(new["checkpoints"])  # the last was one only as the horizon
    if changed := already_passed | dropped:
        return f"the checkpoints up to step {old['steps']} changed, first at step {min(changed)}"
    return None


def _comparable(config: Configuration, edition: int) -> Configuration:
    """The configuration as JSON gives it back, less its code and the fields that this edition lacked."""
    config = without_code(json.loads(json.dumps(config)))
    return _without_later_fields(config) if edition < 3 else config


def _without_later_fields(description: Any) -> Any:
    if isinstance(description, list):
        return [_without_later_fields(item) for item in description]
    if not isinstance(description, dict):
        return description
    kept = (name for name, value in description.items() if value not in LATER_FIELDS.get(name, ()))
    return {name: _without_later_fields(description[name]) for name in kept}


def _change_of_settings(before: Configuration, now: Configuration) -> str | None:
    ignored = dict.fromkeys((*MAY_GROW, "resolved"))
    return difference(before | ignored, now | ignored)


def _change_of_defaults(before: Configuration, now: Configuration) -> str | None:
    change = difference(before["resolved"], now["resolved"], "resolved", DEFAULTS_ROUNDING)
    return f"the code or data behind its default steps changed: {change}" if change else None

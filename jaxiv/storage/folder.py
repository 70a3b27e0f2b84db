"""The output folder of a run: its lock, its checkpoint and its result."""

import contextlib
import itertools
import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxiv.core import files
from jaxiv.core.errors import StorageError
from jaxiv.core.types import Setting
from jaxiv.engine.distributed import from_leader, leads
from jaxiv.execution.parts import FORMAT_VERSION, Layout, Part
from jaxiv.simulation.plan import Plan
from jaxiv.storage import results
from jaxiv.storage.describe import difference, without_code
from jaxiv.storage.fingerprint import Fingerprint
from jaxiv.storage.lock import locked

if TYPE_CHECKING:
    import xarray as xr

FORMAT = "jaxiv checkpoint"
MANIFEST = "checkpoint/manifest.json"
EDITION = "defaults_edition"  # which the first release did not record
MAY_GROW = ("steps", "trials", "checkpoints")
ELSEWHERE = "Use another folder, or start again with --overwrite (overwrite=True)"


class Saved(NamedTuple):
    """What a run needs to know of the one that it carries on."""

    config: dict[str, Any]
    layouts: list[Any]
    fingerprint: Any  # as a list, or None


def edition_in(path: str | os.PathLike[str]) -> int:
    """Of the default steps that the folder's run began with. A glance: `Folder.open` checks the manifest."""
    with contextlib.suppress(OSError, ValueError, LookupError, TypeError):
        return int({EDITION: 1, **json.loads((Path(path) / MANIFEST).read_bytes())["config"]}[EDITION])
    return Setting.EDITION


class Folder:
    """Every process calls these methods; only the leader touches the disk."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)
        self._manifest, self._result = self.path / MANIFEST, self.path / results.NAME
        self._checkpoint = self._manifest.parent

    @contextlib.contextmanager
    def open(self, overwrite: bool) -> Iterator[Saved | None]:
        """Hold the folder, and give the run to carry on, if there is one."""
        with contextlib.ExitStack() as held:

            def prepare() -> bytes:
                held.enter_context(locked(self.path))
                if overwrite:
                    self._discard_checkpoint()
                elif not self._manifest.exists():
                    files.refuse_existing(self._result, False)
                    if any(self._checkpoint.glob("part-*.npz")):
                        raise StorageError(
                            f"{self._manifest} is missing, but its parts are there. {ELSEWHERE}"
                        )
                return json.dumps(
                    self._read() if self._manifest.exists() else [None, overwrite, None]
                ).encode()

            saved, self._overwrite, self._finished = json.loads(from_leader(prepare))
            yield saved and Saved(*saved)

    def admit(self, saved: Saved, plan: Plan) -> bool:
        """Refuse another study than the saved one. Returns whether its code is still in doubt."""
        old, new = saved.config, json.loads(json.dumps(plan.config))
        if plan.follows_horizon and old["steps"] != new["steps"]:
            self.refuse(
                f"its step sizes depend on the horizon, which was {old['steps']} and is now {new['steps']}"
            )
        before, now = without_code(old), without_code(new)
        apart = dict.fromkeys((*MAY_GROW, "resolved"))
        self.refuse(difference(before | apart, now | apart))
        if self._finished:  # what a run that was given up asked for binds nobody
            self.refuse(_shrinking(self._finished, new))
        certain = (before, plan.fingerprint, saved.fingerprint) == (old, None, None)
        if (
            plan.fingerprint
            and saved.fingerprint
            and plan.fingerprint.comparable(Fingerprint(*saved.fingerprint))
        ):
            self.refuse(plan.fingerprint.change(Fingerprint(*saved.fingerprint)))
            certain = True
        # Estimated moments, and so the default steps, move in their last float32 digits with an upgrade.
        if change := difference(before["resolved"], now["resolved"], "resolved", rounding=1e-4):
            self.refuse(f"the code or data behind its default steps changed: {change}")
        return not certain

    def refuse(self, change: str | None) -> None:
        if change:
            raise StorageError(f"{self.path} holds a different study: {change}. {ELSEWHERE}")

    def begin(self, plan: Plan, layouts: list[Layout]) -> None:
        self._config = plan.config
        manifest = {"format": FORMAT, "format_version": FORMAT_VERSION, "config": plan.config}
        manifest |= {"layouts": layouts, "overwrite": self._overwrite, "fingerprint": plan.fingerprint}
        if leads():
            files.write_atomically(self._manifest, json.dumps(manifest).encode())

    def copies(self, job: int, points: slice, trials: slice) -> Iterator[tuple[str, Part]]:
        """Each saved copy of a part, and last an unused name with an empty part."""
        first = f"part-{job}-{points.start}-{trials.start}"
        for number in itertools.count():
            name = f"{first}.{number}" if number else first
            part = self._load(name)
            yield name, part
            if not part.step:
                return

    def furthest(self, job: int, points: slice, trials: slice) -> tuple[str, Part]:
        """The copy to carry on from. One that has gone past this run's end is kept for a longer run."""
        *copies, empty = self.copies(job, points, trials)
        wanted = trials.stop - trials.start, np.array(self._config["checkpoints"])
        usable = [(name, part) for name, part in copies if part.leads_to(*wanted)]
        return max(usable, key=lambda copy: copy[1].step, default=empty)

    def _load(self, name: str) -> Part:
        path = self._checkpoint / f"{name}.npz"
        content = from_leader(lambda: b"+" + files.read_bytes(path) if path.exists() else b"")
        if not content:
            return Part()
        remedy = "delete that file and run again to recompute only that part. The rest is intact"
        return Part.from_arrays(files.read_arrays(content[1:], path, FORMAT_VERSION, remedy))

    def save(self, name: str, part: Part) -> None:
        if leads():
            files.write_atomically(self._checkpoint / f"{name}.npz", part.to_bytes())

    def finish(self, result: "xr.Dataset") -> None:
        """Write the result. One that it extends is kept under another name."""
        if not leads():
            return
        if earlier := self._finished:
            if all(earlier[key] == self._config[key] for key in MAY_GROW):
                return
            kept = self.path / f"result-{earlier['steps']}-steps-{earlier['trials']}-trials.nc"
            if not kept.exists():
                files.write_atomically(kept, files.read_bytes(self._result))
        results.save(result, self._result, overwrite=True)
        if self._overwrite:  # the permission is used up
            manifest = json.loads(self._manifest.read_bytes()) | {"overwrite": False}
            files.write_atomically(self._manifest, json.dumps(manifest).encode())

    def _discard_checkpoint(self) -> None:
        # Only our own files, and the manifest last, so that a kill here never mixes two studies.
        for path in [*self._checkpoint.glob("part-*.npz"), self._manifest]:
            path.unlink(missing_ok=True)

    def _read(self) -> list[Any]:
        """The saved run, whether it may replace the result, and the configuration of that result."""
        try:
            manifest = json.loads(files.read_bytes(self._manifest))
            files.check_version(manifest["format_version"], FORMAT_VERSION, self._manifest)
            saved = Saved(
                {EDITION: 1, **manifest["config"]}, manifest["layouts"], manifest.get("fingerprint")
            )
            overwrite = manifest["overwrite"]
        except (ValueError, KeyError, TypeError) as error:
            raise StorageError(f"{self._manifest} is truncated or damaged. {ELSEWHERE}") from error
        # A newer or damaged result is refused now, not after the run.
        finished = self._result.exists() and not overwrite and results.attributes(self._result)
        return [saved, overwrite, finished and json.loads(finished["config"])]


def _shrinking(old: dict[str, Any], new: dict[str, Any]) -> str | None:
    for key in ("steps", "trials"):
        if new[key] < old[key]:
            return f"{key} was {old[key]} and is now {new[key]}, but a study can only grow"
    missed = sorted({t for t in new["checkpoints"] if t <= old["steps"]} - set(old["checkpoints"]))
    dropped = sorted(set(old["checkpoints"][:-1]) - set(new["checkpoints"]))
    if missed or dropped:
        return f"the checkpoints up to step {old['steps']} changed, first at step {min(missed + dropped)}"
    return None

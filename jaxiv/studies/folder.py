"""The output folder of a run: its lock, its checkpoint and its result."""

import contextlib
import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxiv.core import files
from jaxiv.core.errors import StorageError
from jaxiv.engine.distributed import from_leader, leads
from jaxiv.studies import results
from jaxiv.studies.describe import difference
from jaxiv.studies.parts import FORMAT_VERSION, Layout, Part
from jaxiv.studies.plan import Plan

if TYPE_CHECKING:
    import xarray as xr

FORMAT = "jaxiv checkpoint"
MAY_GROW = ("steps", "trials", "checkpoints")
ELSEWHERE = "Use another folder, or start again with --overwrite (overwrite=True)"


class Folder:
    """Every process calls these methods; only the leader touches the disk."""

    def __init__(self, path: str | os.PathLike[str], plan: Plan) -> None:
        self.path, self._plan = Path(path), plan
        self._checkpoint = self.path / "checkpoint"
        self._manifest, self._result = self._checkpoint / "manifest.json", self.path / results.NAME

    @contextlib.contextmanager
    def open(self, overwrite: bool) -> Iterator[list[Any] | None]:
        """Hold the folder, and give the layouts of the run to carry on, if there is one."""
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
                return json.dumps(self._resume() if self._manifest.exists() else [None, overwrite]).encode()

            layouts, self._overwrite = json.loads(from_leader(prepare))
            yield layouts

    def begin(self, layouts: list[Layout]) -> None:
        manifest = {"format": FORMAT, "format_version": FORMAT_VERSION, "config": self._plan.config}
        manifest |= {"layouts": layouts, "overwrite": self._overwrite}
        if leads():
            files.write_atomically(self._manifest, json.dumps(manifest).encode())

    def load(self, name: str) -> Part:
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
        if self._result.exists() and not self._overwrite:
            earlier = results.attributes(self._result)
            if difference(json.loads(earlier["config"]), self._plan.config) is None:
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

    def _resume(self) -> list[Any]:
        try:
            manifest = json.loads(files.read_bytes(self._manifest))
            files.check_version(manifest["format_version"], FORMAT_VERSION, self._manifest)
            old, layouts, overwrite = manifest["config"], manifest["layouts"], manifest["overwrite"]
        except (ValueError, KeyError, TypeError) as error:
            raise StorageError(f"{self._manifest} is truncated or damaged. {ELSEWHERE}") from error
        if change := self._obstacle(old, json.loads(json.dumps(self._plan.config))):
            raise StorageError(f"{self.path} holds a different study: {change}. {ELSEWHERE}")
        if self._result.exists() and not overwrite:
            results.attributes(self._result)  # a newer or damaged result is refused now, not after the run
        return [layouts, overwrite]

    def _obstacle(self, old: dict[str, Any], new: dict[str, Any]) -> str | None:
        if self._plan.follows_horizon and old["steps"] != new["steps"]:
            return f"its step sizes depend on the horizon, which was {old['steps']} and is now {new['steps']}"
        fixed = dict.fromkeys(MAY_GROW)
        if change := difference(old | fixed, new | fixed):
            return change
        for key in ("steps", "trials"):
            if new[key] < old[key]:
                return f"{key} was {old[key]} and is now {new[key]}, but a study can only grow"
        missed = sorted({t for t in new["checkpoints"] if t <= old["steps"]} - set(old["checkpoints"]))
        dropped = sorted(set(old["checkpoints"][:-1]) - set(new["checkpoints"]))
        if missed or dropped:
            return f"the checkpoints up to step {old['steps']} changed, first at step {min(missed + dropped)}"
        return None


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Hold a folder against other processes. The system lets go of the lock if we are killed."""
    import filelock

    try:
        folder.mkdir(parents=True, exist_ok=True)
        held = filelock.FileLock(folder / ".lock").acquire(timeout=0)
    except filelock.Timeout:
        raise StorageError(
            f"{folder} is in use by another jaxiv process; wait for it, or use another"
        ) from None
    except OSError as error:
        raise StorageError(f"cannot use {folder} as the output folder: {error.strerror}") from error
    with held:
        yield

"""The output folder of a run: its lock, its checkpoint and its result.

    result.nc                    the finished result
    checkpoint/manifest.json     which study this is
    checkpoint/part-J-P-T.npz    the states and tallies of job J, from grid point P and trial T onwards

A run calls `open`, then `admit` if it finds a saved study, then `begin`, `copies` and `save` for each part,
and `finish`.
"""

import contextlib
import io
import itertools
import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxiv.core import files
from jaxiv.core.errors import StorageError
from jaxiv.engine.devices.distributed import from_leader, leads
from jaxiv.storage import results
from jaxiv.storage.lock import locked
from jaxiv.storage.manifest import FORMAT_VERSION, MAY_GROW, Manifest, shrinking

if TYPE_CHECKING:
    import xarray as xr

REMEDY = "Use another folder, or start again with --overwrite (overwrite=True)"
Arrays = dict[str, np.ndarray]


class Folder:
    """A run's output folder.

    In a run on several hosts every process calls these methods. Only the leader, which is process 0, touches
    the disk, and it sends what it reads to the others.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)
        self._result = self.path / results.NAME
        self._checkpoint = self.path / "checkpoint"
        self._manifest = self._checkpoint / "manifest.json"

    def glance(self) -> Manifest | None:
        """The saved manifest, read without the lock. None if absent or damaged, which `open` reports."""
        with contextlib.suppress(StorageError):
            return self._parsed(files.read_bytes(self._manifest))
        return None

    @contextlib.contextmanager
    def open(self, overwrite: bool) -> Iterator[Manifest | None]:
        """Lock the folder, and yield the manifest of the run to carry on, or None to start afresh."""
        with contextlib.ExitStack() as stack:

            def lock_and_read() -> bytes:
                stack.enter_context(locked(self.path))
                return self._prepare(overwrite)

            content = _from_message(from_leader(lock_and_read))
            saved = None if content is None else self._parsed(content)
            self._overwrite = saved.overwrite if saved else overwrite
            # A newer or damaged result is refused now, not after the run.
            self._finished_config = json.loads(from_leader(self._read_finished_config))
            yield saved

    def _prepare(self, overwrite: bool) -> bytes:
        """Clear or check the folder, and give its manifest as a message to the other processes."""
        if overwrite:
            self._discard_checkpoint()
        elif not self._manifest.exists():
            files.refuse_existing(self._result, overwrite=False)
            if any(self._checkpoint.glob("part-*.npz")):
                raise StorageError(f"{self._manifest} is missing, but its parts are there. {REMEDY}")
        return _as_message(self._manifest)

    def admit(self, saved: Manifest, new: Manifest, follows_horizon: bool) -> bool:
        """Raise an error unless `new` carries on or extends the saved study.

        Returns True if the manifests cannot show that the user's code is unchanged. The caller must then
        check that by computing some of the saved numbers again.
        """
        self.refuse(saved.change_to(new, follows_horizon))
        if self._finished_config:  # only a finished result must not shrink; an unfinished run may
            self.refuse(shrinking(self._finished_config, new.config))
        return not saved.settles_code(new)

    def refuse(self, change: str | None) -> None:
        """Raise an error if there is a `change`, which says in words how the saved study differs."""
        if change:
            raise StorageError(f"{self.path} holds a different study: {change}. {REMEDY}")

    def begin(self, manifest: Manifest) -> None:
        """Write the manifest of the run that is about to start."""
        self._running = manifest._replace(overwrite=self._overwrite)
        if leads():
            files.write_atomically(self._manifest, self._running.to_bytes())

    def copies(self, job: int, point: int, trial: int) -> tuple[dict[str, Arrays], str]:
        """The saved copies, by name, of the part that starts at this point and trial; and the next free name.

        A part has several if a run could not use an earlier one's, as when that had gone past its last step.
        """
        first = f"part-{job}-{point}-{trial}"
        saved = {}
        for name in itertools.chain([first], (f"{first}.{number}" for number in itertools.count(1))):
            if not (arrays := self._load(name)):
                break
            saved[name] = arrays
        return saved, name

    def save(self, name: str, arrays: dict[str, Any]) -> None:
        """Write a part's arrays under its name, atomically."""
        if leads():
            buffer = io.BytesIO()
            np.savez(buffer, allow_pickle=False, format_version=FORMAT_VERSION, **arrays)
            files.write_atomically(self._checkpoint / f"{name}.npz", buffer.getbuffer())

    def finish(self, result: "xr.Dataset") -> None:
        """Write the result. One that it extends is kept under another name."""
        if not leads():
            return
        earlier = self._finished_config
        if earlier:
            if all(earlier[key] == self._running.config[key] for key in MAY_GROW):
                return
            kept = self.path / f"result-{earlier['steps']}-steps-{earlier['trials']}-trials.nc"
            if not kept.exists():
                files.write_atomically(kept, files.read_bytes(self._result))
        results.save(result, self._result, overwrite=True)
        if self._overwrite:  # the permission is used up
            files.write_atomically(self._manifest, self._running._replace(overwrite=False).to_bytes())

    def _parsed(self, content: bytes) -> Manifest:
        try:
            return Manifest.from_bytes(content, self._manifest)
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            raise StorageError(f"{self._manifest} is truncated or damaged. {REMEDY}") from error

    def _read_finished_config(self) -> bytes:
        """The configuration of the result which this run extends, as JSON; null if there is none."""
        extends = self._result.exists() and not self._overwrite
        return str(results.attributes(self._result)["config"] if extends else "null").encode()

    def _load(self, name: str) -> Arrays:
        """The arrays of a saved part; none if it was never saved."""
        path = self._checkpoint / f"{name}.npz"
        content = _from_message(from_leader(lambda: _as_message(path)))
        remedy_for_part = "delete that file and run again to recompute only that part. The rest is intact"
        return {} if content is None else files.read_arrays(content, path, FORMAT_VERSION, remedy_for_part)

    def _discard_checkpoint(self) -> None:
        # Only our own files, and the manifest last, so that a kill here never mixes two studies.
        for path in [*self._checkpoint.glob("part-*.npz"), self._manifest]:
            path.unlink(missing_ok=True)


def _as_message(path: Path) -> bytes:
    """A file's content after one marking byte, so that an empty file differs from one that is absent."""
    return b"+" + files.read_bytes(path) if path.exists() else b""


def _from_message(message: bytes) -> bytes | None:
    """The content that `_as_message` packed, or None if the file was absent."""
    return message[1:] if message else None

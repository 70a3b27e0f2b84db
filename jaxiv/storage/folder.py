"""The output folder of a run: its lock, its checkpoint and its result.

    result.nc                    the finished result
    checkpoint/manifest.json     which study this is
    checkpoint/part-J-P-T.npz    the states and tallies of job J, from grid point P and trial T onwards
    checkpoint/shards/           only locks: one for each shard, and one at which they queue to join

A run calls `open`, then `admit` if it finds a saved study, then `begin`, `copies` and `save` for each part,
and `finish`. A shard calls `read` and `admitting_a_shard` in place of `open`, and does not finish.
"""

import contextlib
import json
import os
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxiv.core import files
from jaxiv.core.errors import StorageError
from jaxiv.storage import results
from jaxiv.storage.lock import locked
from jaxiv.storage.manifest import FORMAT_VERSION, MAY_GROW, Manifest, shrinking

if TYPE_CHECKING:
    import xarray as xr

REMEDY = "Use another folder, or start again with --overwrite (overwrite=True)"
ADMISSION_SECONDS = 900  # that a shard waits to join. A judgement: the first may have to compile meanwhile
Arrays = dict[str, np.ndarray]


class Folder:
    """A run's output folder."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)
        self._result = self.path / results.NAME
        self._checkpoint = self.path / "checkpoint"
        self._manifest = self._checkpoint / "manifest.json"
        self._shards = self._checkpoint / "shards"

    def glance(self) -> Manifest | None:
        """The saved manifest, read without the lock. None if absent or damaged, which `open` reports."""
        with contextlib.suppress(StorageError):
            return self._parsed(files.read_bytes(self._manifest))
        return None

    @contextlib.contextmanager
    def open(self, overwrite: bool) -> Iterator[Manifest | None]:
        """Lock the folder, and yield the manifest of the run to carry on, or None to start afresh."""
        with locked(self.path):
            self.refuse_running_shards()
            files.remove_unfinished(self._checkpoint, "*")
            files.remove_unfinished(self.path, "result*")
            if overwrite:
                self._discard_checkpoint()
            else:
                self._refuse_remains()
            yield self.read(overwrite)

    def read(self, overwrite: bool = False) -> Manifest | None:
        """The manifest of the run to carry on, if there is one. It takes no lock."""
        saved = self._parsed(files.read_bytes(self._manifest)) if self._manifest.exists() else None
        self._overwrite = saved.overwrite if saved else overwrite
        # A newer or damaged result is refused now, not after the run.
        extends = saved is not None and self._result.exists() and not self._overwrite
        self._finished_config = json.loads(results.attributes(self._result)["config"]) if extends else None
        return saved

    @contextlib.contextmanager
    def admitting_a_shard(self) -> Iterator[Manifest | None]:
        """Hold the folder for the moment in which one shard joins, after any others that are joining."""
        with locked(self._shards / "queue", str(self.path), ADMISSION_SECONDS), locked(self.path):
            self._refuse_remains()
            yield self.read()

    def shard_lock(self, number: int | str) -> contextlib.AbstractContextManager[None]:
        """What a shard holds while it runs. It must take it within `admitting_a_shard`."""
        return locked(self._shards / str(number), f"shard {number} of {self.path}")

    def refuse_running_shards(self) -> None:
        """Raise if any shard is running. While the folder's lock is held, none can start."""
        for shard in self._shards.glob("[0-9]*"):
            with self.shard_lock(shard.name):
                pass

    def _refuse_remains(self) -> None:
        """Without a manifest, a result or a part is from a study that cannot be carried on."""
        if not self._manifest.exists():
            files.refuse_existing(self._result, overwrite=False)
            if any(self._checkpoint.glob("part-*.npz")):
                raise StorageError(f"{self._manifest} is missing, but its parts are there. {REMEDY}")

    def admit(self, saved: Manifest, new: Manifest, follows_horizon: bool, by_shard: bool = False) -> bool:
        """Raise an error unless `new` carries on or extends the saved study.

        Returns True if the manifests cannot show that the user's code is unchanged. The caller must then
        check that by computing some of the saved numbers again.
        """
        change = saved.change_to(new, follows_horizon)
        if self._finished_config:  # a finished result must not shrink; an unfinished run may
            change = change or shrinking(self._finished_config, new.config)
        if by_shard:  # but not under the other shards
            change = change or shrinking(saved.config, new.config)
        self.refuse(change, "Give every shard the same study, or use another folder" if by_shard else REMEDY)
        return not saved.settles_code(new)

    def refuse(self, change: str | None, remedy: str = REMEDY) -> None:
        """Raise an error if there is a `change`, which says in words how the saved study differs."""
        if change:
            raise StorageError(f"{self.path} holds a different study: {change}. {remedy}")

    def begin(self, manifest: Manifest) -> None:
        """Write the manifest of the run that is about to start."""
        self._running = manifest._replace(overwrite=self._overwrite)
        files.write_atomically(self._manifest, self._running.to_bytes())

    def copies(self, job: int, point: int, trial: int) -> tuple[dict[str, Arrays], str]:
        """The saved copies, by name, of the part that starts at this point and trial; and the next free name.

        A part has several if a run could not use an earlier one's, as when that had gone past its last step.
        """
        remedy = "delete that file and run again to recompute only that part. The rest is intact"
        *names, free_name = self._names_of_copies(job, point, trial)
        paths = {name: self._path_of(name) for name in names}
        saved = {
            name: files.read_arrays(files.read_bytes(path), path, FORMAT_VERSION, remedy)
            for name, path in paths.items()
        }
        return saved, free_name

    def steps_saved(self, job: int, point: int, trials: slice) -> list[int]:
        """The step of each sound copy of a part with these trials. It reads little of each file."""
        steps = []
        for name in self._names_of_copies(job, point, trials.start)[:-1]:
            with (
                contextlib.suppress(zipfile.BadZipFile, ValueError, KeyError, EOFError, OSError),
                self._path_of(name).open("rb") as file,
                np.lib.npyio.NpzFile(file, allow_pickle=False) as arrays,
            ):
                # Until its first checkpoint, a part does not record how many trials it has.
                if "trials" not in arrays or arrays["trials"] == trials.stop - trials.start:
                    steps.append(int(arrays["step"]))
        return steps

    def save(self, name: str, arrays: dict[str, Any]) -> None:
        """Write a part's arrays under its name, atomically."""
        files.write_atomically(self._path_of(name), files.pack_arrays(arrays, FORMAT_VERSION))

    def finish(self, result: "xr.Dataset") -> None:
        """Write the result. One that it extends is kept under another name."""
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

    def _names_of_copies(self, job: int, point: int, trial: int) -> list[str]:
        """Those that a part is saved under, and then the next free one."""
        names = [f"part-{job}-{point}-{trial}"]
        while self._path_of(names[-1]).exists():
            names.append(f"{names[0]}.{len(names)}")
        return names

    def _path_of(self, name: str) -> Path:
        return self._checkpoint / f"{name}.npz"

    def _discard_checkpoint(self) -> None:
        # Only our own files, and the manifest last, so that a kill here never mixes two studies.
        for path in [*self._checkpoint.glob("part-*.npz"), self._manifest]:
            path.unlink(missing_ok=True)

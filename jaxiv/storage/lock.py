"""One process at a time in an output folder."""

import contextlib
import json
import os
import socket
import sys
import tempfile
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple, Self

import psutil

from jaxiv.core import files
from jaxiv.core.errors import StorageError


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Hold a folder against other processes."""
    with contextlib.ExitStack() as held:
        try:
            files.make_folder(folder)
            held.enter_context(_flocked(folder) if _has_flock(folder) else _claimed(folder))
        except StorageError:
            raise
        except OSError as error:
            raise StorageError(f"cannot use {folder} as the output folder: {error.strerror}") from error
        yield


def _has_flock(folder: Path) -> bool:
    """Some cluster file systems are mounted without it. filelock may take that for a lock that is held."""
    if sys.platform == "win32":
        return True
    import fcntl

    with tempfile.TemporaryFile(dir=folder) as file:
        try:
            fcntl.flock(file.fileno(), fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            return False
    return True


def _flocked(folder: Path) -> contextlib.AbstractContextManager[object]:
    """The system lets go of this lock if we are killed."""
    import filelock

    try:
        return filelock.FileLock(folder / ".lock").acquire(timeout=0)
    except filelock.Timeout:
        raise StorageError(
            f"{folder} is in use by another jaxiv process; wait for it, or use another"
        ) from None


class Owner(NamedTuple):
    """Enough about a process to tell, in most cases, that it has ended."""

    host: str
    namespace: str  # of process ids: containers may share a host's name
    pid: int
    job: str
    restarts: int

    @classmethod
    def this_process(cls) -> Self:
        link = Path("/proc/self/ns/pid")
        return cls(
            socket.gethostname(),
            os.readlink(link) if link.is_symlink() else "",
            os.getpid(),
            os.environ.get("SLURM_JOB_ID", ""),
            int(os.environ.get("SLURM_RESTART_COUNT") or 0),
        )

    def has_outlived(self, other: "Owner") -> bool:
        requeued = bool(self.job) and self.job == other.job and self.restarts > other.restarts
        neighbours = (self.host, self.namespace) == (other.host, other.namespace)
        return requeued or (neighbours and not psutil.pid_exists(other.pid))


@contextlib.contextmanager
def _claimed(folder: Path) -> Iterator[None]:
    """Leave a claim, then look for others. In a race both may give way, but both cannot go on."""
    we, ours = Owner.this_process(), folder / f".claim-{uuid.uuid4().hex[:12]}"
    files.write_atomically(ours, json.dumps(we._asdict()).encode())
    try:
        for claim in set(folder.glob(".claim-*")) - {ours}:
            _clear(claim, we)
        yield
    finally:
        ours.unlink(missing_ok=True)


def _clear(claim: Path, we: Owner) -> None:
    """Remove the claim of a process that has ended, and refuse the folder if it may not have."""
    try:
        owner = Owner(**json.loads(claim.read_bytes()))
        ended, who = we.has_outlived(owner), f"process {owner.pid} on {owner.host}"
    except FileNotFoundError:
        return
    except (ValueError, TypeError):
        ended, who = False, "an unknown process"
    if not ended:
        raise StorageError(
            f"{claim.parent} is in use by {who}, or was when that was killed: this file system has no "
            f"locks to tell by. If it has ended, delete {claim} and run again; what it saved is intact"
        )
    claim.unlink(missing_ok=True)

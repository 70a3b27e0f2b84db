"""One process at a time in an output folder: by `flock`, or by claim files where there is no `flock`."""

import contextlib
import json
import os
import random
import socket
import sys
import tempfile
import time
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple, Self

import psutil

from jaxiv.core import files
from jaxiv.core.errors import StorageError

LONGEST_PAUSE_SECONDS = 2.0  # between two tries for a lock. A judgement: a thousand processes may be waiting


class InUse(StorageError):
    """Another process holds the lock."""


@contextlib.contextmanager
def locked(folder: Path, name: str = "", patience: float = 0) -> Iterator[None]:
    """Hold a folder against other processes.

    Args:
        folder: It is made if it does not exist.
        name: What a message calls that which the lock guards; by default the folder.
        patience: How many seconds to wait for another holder.
    """
    with contextlib.ExitStack() as stack:
        try:
            files.make_folder(folder)
            lock = _flocked if _has_flock(folder) else _claimed
            _trying_for(patience, lambda: stack.enter_context(lock(folder, name or str(folder))))
        except StorageError:
            raise
        except OSError as error:
            raise StorageError(f"cannot use {folder} as the output folder: {error.strerror}") from error
        yield


def _trying_for(patience: float, acquire: Callable[[], object]) -> None:
    deadline = time.monotonic() + patience
    pause = 0.01
    while True:
        try:
            acquire()
            return
        except InUse:
            if time.monotonic() >= deadline:
                raise
        time.sleep(random.SystemRandom().uniform(0, pause))  # or two claims that met would meet again
        pause = min(2 * pause, LONGEST_PAUSE_SECONDS)


def _has_flock(folder: Path) -> bool:
    """Whether the folder's file system has `flock`.

    Some on clusters are mounted without it, and filelock may take that for a lock that is in use.
    """
    if sys.platform == "win32":
        return True
    import fcntl

    with tempfile.TemporaryFile(dir=folder) as file:
        try:
            fcntl.flock(file.fileno(), fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            return False
    return True


def _flocked(folder: Path, name: str) -> contextlib.AbstractContextManager[object]:
    """Lock the folder with `flock`, which the system lets go of if we are killed."""
    import filelock

    try:
        return filelock.FileLock(folder / ".lock").acquire(timeout=0)
    except filelock.Timeout:
        raise InUse(f"{name} is in use by another jaxiv process; wait for it, or use another") from None


class Owner(NamedTuple):
    """Enough about a process to tell, in most cases, that it has ended."""

    host: str
    namespace: str  # of process ids: containers may share a host's name
    pid: int
    job: str  # Slurm's id, or empty
    restarts: int  # how often Slurm has requeued that job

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
        """Whether the other has surely ended: its Slurm job was requeued as ours, or its process is gone."""
        requeued = bool(self.job) and self.job == other.job and self.restarts > other.restarts
        neighbours = (self.host, self.namespace) == (other.host, other.namespace)
        return requeued or (neighbours and not psutil.pid_exists(other.pid))


@contextlib.contextmanager
def _claimed(folder: Path, name: str) -> Iterator[None]:
    """Lock without `flock`: leave a claim, then look for others. Of two that race, at most one goes on."""
    this_process = Owner.this_process()
    our_claim = folder / f".claim-{uuid.uuid4().hex[:12]}"
    files.write_atomically(our_claim, json.dumps(this_process._asdict()).encode())
    try:
        for claim in set(folder.glob(".claim-*")) - {our_claim}:
            _clear(claim, this_process, name)
        yield
    finally:
        our_claim.unlink(missing_ok=True)


def _clear(claim: Path, this_process: Owner, name: str) -> None:
    """Remove the claim of a process that has ended, and refuse the folder if it may not have."""
    try:
        owner = Owner(**json.loads(claim.read_bytes()))
        ended = this_process.has_outlived(owner)
        who = f"process {owner.pid} on {owner.host}"
    except FileNotFoundError:
        return
    except (ValueError, TypeError):
        ended = False
        who = "an unknown process"
    if not ended:
        raise InUse(
            f"{name} is in use by {who}, or was when that was killed: this file system has no "
            f"locks to tell by. If it has ended, delete {claim} and run again; what it saved is intact"
        )
    claim.unlink(missing_ok=True)

"""One task of a job array. Shard K of N runs every Nth part, from the Kth on, into a shared folder.

The first shard to arrive writes the manifest, which fixes the parts. They need agree on nothing more.
"""

import contextlib
import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from jaxiv.core import checks
from jaxiv.core.errors import InputError, StorageError
from jaxiv.execution import audit
from jaxiv.execution.job import Job
from jaxiv.execution.tasks import PartKey, part_keys
from jaxiv.simulation.plan import Plan, plan
from jaxiv.simulation.request import Request
from jaxiv.simulation.worker import first_segment
from jaxiv.storage.folder import Folder
from jaxiv.storage.manifest import MAY_GROW, Manifest

MOST_SHARDS = 1_000_000  # a judgement: far more than any scheduler allows in one array


class Shard(NamedTuple):
    number: int  # from 1
    of: int

    def keys(self, jobs: Sequence[Job]) -> list[PartKey]:
        """The parts that it runs."""
        return list(part_keys(jobs))[self.number - 1 :: self.of]


@dataclasses.dataclass(frozen=True)
class Completion:
    """How much of a study its folder holds, counting the work of every shard. A call with `shard` returns it.

    Attributes:
        done: The share of all the study's steps that have been taken, from 0 to 1.
        finished_parts, parts: How many of its parts have reached the last step, and how many there are.
    """

    done: float
    finished_parts: int
    parts: int

    def __str__(self) -> str:
        shown = min(self.done, 0.999) if self.finished_parts < self.parts else 1
        return f"{shown:.1%} of the study is done ({self.finished_parts:,} of {self.parts:,} parts finished)"


def checked_shard(shard: Any, request: Request) -> Shard:
    if not isinstance(shard, tuple | list) or len(shard) != 2:
        raise InputError(f"shard must be a pair (K, N), with K from 1 to N, got {shard!r}")
    count = checks.count("the number of shards", shard[1], high=MOST_SHARDS)
    number = checks.count("the shard's number", shard[0], 0)
    if not 1 <= number <= count:
        raise InputError(f"shards are numbered from 1 to {count}, so there is no shard {number}")
    if request.out is None:
        raise InputError("a shard saves its work for the others, so it needs out, a folder that all share")
    if request.overwrite:
        raise InputError(
            "a shard cannot overwrite, for it would discard the work of the others; use a new folder, or "
            "delete this one before the shards start"
        )
    return Shard(number, count)


@contextlib.contextmanager
def joined(shard: Shard, request: Request, folder: Folder) -> Iterator[Plan]:
    """The plan that all the folder's shards follow. Within it, no other process can run this shard."""
    with contextlib.ExitStack() as stack:
        while True:  # the slow steps take no lock, and are repeated if the manifest changed meanwhile
            saved = folder.read()
            planned = plan(request, saved)
            if saved:
                _admit(shard, folder, saved, planned)
            with folder.admitting_a_shard() as latest:
                if _as_bytes(latest) != _as_bytes(saved):
                    continue
                if saved is None or saved.shards != shard.of or _extends(planned.manifest, saved):
                    _begin(shard, folder, planned, is_new=saved is None)
                stack.enter_context(folder.shard_lock(shard.number))
                break
        yield planned


def _admit(shard: Shard, folder: Folder, saved: Manifest, planned: Plan) -> None:
    """Raise unless this is a shard of the saved study, or of an extension of it."""
    needs_audit = folder.admit(saved, planned.manifest, planned.follows_horizon, by_shard=True)
    if saved.shards not in (None, shard.of) and not _extends(planned.manifest, saved):
        raise StorageError(
            f"{folder.path} is being run in {saved.shards} shards, not {shard.of}; give this one a number "
            f"out of {saved.shards}, or finish the study without a shard"
        )
    if needs_audit:
        audit.check(folder, [planned_job.job for planned_job in planned.jobs])


def _begin(shard: Shard, folder: Folder, planned: Plan, is_new: bool) -> None:
    folder.refuse_running_shards()
    folder.begin(planned.manifest._replace(shards=shard.of))
    if is_new and planned.manifest.fingerprint:
        # A shard on another kind of machine checks its code against saved numbers, so it must find some.
        for number, planned_job in enumerate(planned.jobs):
            first_segment(planned_job.job, number, folder)


def _extends(new: Manifest, saved: Manifest) -> bool:
    return any(new.config[key] != saved.config[key] for key in MAY_GROW)


def _as_bytes(manifest: Manifest | None) -> bytes:
    return manifest.to_bytes() if manifest else b""


def completion(folder: Folder, jobs: Sequence[Job]) -> Completion:
    """What the folder holds now. Other shards may still be adding to it."""
    taken = total = finished_parts = parts = 0
    for key in part_keys(jobs):
        last_step = jobs[key.job].steps
        steps = folder.steps_saved(key.job, key.points.start, key.trials)
        step = max((step for step in steps if step <= last_step), default=0)
        taken += key.streams(jobs) * step
        total += key.streams(jobs) * last_step
        finished_parts += step == last_step
        parts += 1
    return Completion(taken / total, finished_parts, parts)

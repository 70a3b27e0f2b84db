"""Parts as tasks for workers that may be anywhere, and may end them in any order.

Trials are independent, so a worker needs to know only which part to run, and from what state. The caller
alone holds the folder. It hands the finished parts on in one fixed order, so that their statistics round
alike whichever worker was quickest.
"""

import collections
import dataclasses
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple, Protocol

from jaxiv.execution.drive import furthest_saved
from jaxiv.execution.job import Job
from jaxiv.execution.parts import Part
from jaxiv.storage.folder import Folder

# A task is as short as its overhead allows, since a worker that dies loses its task. The two costs are
# rounded from what benchmarks/cluster.py measures for a caller that saves its parts.
SHORTEST_TASK_SECONDS = 3.0
LONGEST_TASK_SECONDS = 120.0
HANDOVER_SECONDS = 0.02
HANDOVER_BYTES_A_SECOND = 5e7
HANDOVER_SHARE = 0.1  # of a worker's time
# Both are for each worker. A second task waits its turn while the first one's result is on its way. Parts
# that finish early wait in the caller's memory, so only so many are begun beyond the oldest unfinished one.
TASKS_IN_FLIGHT = 2
PARTS_AHEAD = 4


class PartKey(NamedTuple):
    """Which part of a study is meant."""

    job: int  # its place in the plan
    points: slice
    trials: slice

    def streams(self, jobs: Sequence[Job]) -> int:
        points = self.points.stop - self.points.start
        trials = self.trials.stop - self.trials.start
        return int(len(jobs[self.job].algorithms) * points * trials)


class Task(NamedTuple):
    """An order to carry a part on from `start`, until it ends or so many `seconds` have passed."""

    position: int  # of the part, in the order in which they are handed on
    key: PartKey
    start: Part
    seconds: float
    keep_state: bool  # whether the caller saves the part, and so wants its state even when it has finished


class Pool(Protocol):
    """Workers, as the caller sees them."""

    @property
    def size(self) -> int:
        """How many tasks they can run at once. It may change during a run."""

    def send(self, task: Task) -> None:
        """Queue a task, and return at once."""

    def receive(self) -> tuple[Task, Part]:
        """Wait for any task to end. If it failed, raise its error."""


def part_keys(jobs: Sequence[Job]) -> Iterator[PartKey]:
    """All the parts of a study, in the order in which they are merged."""
    for number, job in enumerate(jobs):
        trial_ranges = job.trial_ranges()
        for points in job.point_ranges():
            yield from (PartKey(number, points, trials) for trials in trial_ranges)


def run_on(
    pool: Pool,
    jobs: Sequence[Job],
    keys: Iterable[PartKey],
    folder: Folder | None,
    report: Callable[..., None],
) -> Iterator[Part]:
    """The finished parts with these keys, in their order and without their states.

    Each is carried on from the folder's copy, and saved after each of its tasks. `report` is as
    `progress.reporting` gives.
    """
    feeder = _Feeder(pool, jobs, folder, report)
    unbegun = enumerate(keys)
    begun = collections.deque[int]()
    while True:
        while feeder.in_flight < TASKS_IN_FLIGHT * pool.size and len(begun) < PARTS_AHEAD * pool.size:
            if (numbered_key := next(unbegun, None)) is None:
                break
            feeder.begin(*numbered_key)
            begun.append(numbered_key[0])
        if not begun:
            return
        if begun[0] in feeder.finished:
            yield feeder.finished.pop(begun.popleft())
        else:
            feeder.take_a_result()


class _Feeder:
    """Sends a task for each part that is begun, and another whenever one comes back unfinished."""

    def __init__(
        self, pool: Pool, jobs: Sequence[Job], folder: Folder | None, report: Callable[..., None]
    ) -> None:
        self._pool = pool
        self._jobs = jobs
        self._folder = folder
        self._report = report
        self._file_names: dict[int, str] = {}
        self.in_flight = 0
        self.finished: dict[int, Part] = {}

    def begin(self, position: int, key: PartKey) -> None:
        file_name, part = furthest_saved(self._folder, self._jobs[key.job], key.job, key.points, key.trials)
        self._file_names[position] = file_name
        self._report(key.streams(self._jobs) * part.step, restored=True)
        self._carry_on(position, key, part)

    def take_a_result(self) -> None:
        task, part = self._pool.receive()
        self.in_flight -= 1
        if self._folder:
            self._folder.save(self._file_names[task.position], part.to_arrays())
        self._carry_on(task.position, task.key, part)
        self._report(task.key.streams(self._jobs) * (part.step - task.start.step))

    def _carry_on(self, position: int, key: PartKey, part: Part) -> None:
        job = self._jobs[key.job]
        if part.step == job.steps:
            self.finished[position] = dataclasses.replace(part, state=())
            del self._file_names[position]
            return
        state_bytes = key.streams(self._jobs) // len(job.algorithms) * job.footprint.total_state
        seconds = task_seconds(self._pool.size, state_bytes)
        self._pool.send(Task(position, key, part, seconds, keep_state=self._folder is not None))
        self.in_flight += 1


def task_seconds(workers: int, state_bytes: int) -> float:
    """How long a task may run, if it ends by sending so much state to a caller who has so many workers."""
    handover = HANDOVER_SECONDS + state_bytes / HANDOVER_BYTES_A_SECOND
    affordable = max(handover / HANDOVER_SHARE, workers * handover)  # to the worker, and to the caller
    return min(max(affordable, SHORTEST_TASK_SECONDS), LONGEST_TASK_SECONDS)

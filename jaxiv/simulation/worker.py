"""`Worker`: runs parts of a planned study in this process, for itself or for a caller elsewhere."""

import contextlib
import dataclasses
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from jaxiv.execution.drive import Driver
from jaxiv.execution.job import Job
from jaxiv.execution.parts import Part
from jaxiv.execution.tasks import PartKey, Task
from jaxiv.simulation.blame import blaming
from jaxiv.simulation.request import Request
from jaxiv.storage.folder import Folder


class Worker:
    """Runs tasks, from any number of threads. It compiles a job when it first meets it.

    Args:
        request, jobs: The study, as this process has planned it.
        cores: Its share of a machine that has other workers too. `Policy.threads` overrides that.
    """

    def __init__(self, request: Request, jobs: Sequence[Job], cores: int | None = None) -> None:
        self._request = request
        self._jobs = [_on_threads(job, cores) for job in jobs] if cores else jobs
        self._drivers: dict[int, Driver] = {}
        self._compiling = threading.Lock()

    def run(self, task: Task) -> Part:
        key = task.key
        with self._compiling:
            if key.job not in self._drivers:
                self._drivers[key.job] = Driver(self._jobs[key.job])
        driver = self._drivers[key.job]
        with _blaming_the_part(self._request, self._jobs[key.job], key.points):
            return driver.run_part(key.points, key.trials, task.keep_state, task.start, task.seconds)


def run_here(
    request: Request,
    jobs: Sequence[Job],
    keys: Sequence[PartKey],
    folder: Folder | None,
    report: Callable[..., None],
) -> Iterator[Part]:
    """As `tasks.run_on`, with no other worker. A part then stays on its devices from its start to its end."""
    numbers = dict.fromkeys(key.job for key in keys)
    drivers = {number: Driver(jobs[number], number, folder, report) for number in numbers}  # compile at once
    for key in keys:
        with _blaming_the_part(request, jobs[key.job], key.points):
            part = drivers[key.job].run_part(key.points, key.trials)
        yield part


def first_segment(job: Job, number: int, folder: Folder | None = None) -> Part:
    """The start of a job's first part, against which another machine checks its copy of the user's code."""
    driver = Driver(job, number, folder)
    return driver.run_part(job.point_ranges()[0], job.trial_ranges()[0], keep_state=True, seconds=0)


def _on_threads(job: Job, threads: int) -> Job:
    policy = dataclasses.replace(job.policy, threads=job.policy.threads or threads)
    return dataclasses.replace(job, policy=policy, saved=job.record())


def _blaming_the_part(request: Request, job: Job, points: slice) -> contextlib.AbstractContextManager[Any]:
    """Only a job that calls Python as it runs can fail for a reason of its own."""
    if not (job.eager or any(graph.callbacks for graph in job.kernel.graphs)):
        return contextlib.nullcontext()
    places = job.points[points].tolist()
    return blaming(request, job.algorithms, places[0] if len(places) == 1 else None)

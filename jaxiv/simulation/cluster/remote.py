"""What runs in an executor's worker. It plans and compiles a study once, and then runs its tasks.

A study can hold a whole data set, so a task only names it. A worker that has not met it asks for it.
"""

import collections
import contextlib
import enum
import functools
import os
import pickle
import sys
import threading
import uuid
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax

import jaxiv._version
from jaxiv.core.errors import InputError, JaxivWarning
from jaxiv.core.graph import digest
from jaxiv.core.machine import cores
from jaxiv.core.tracing import one_call
from jaxiv.engine.devices.cpu import configure_cpu, share_gpus
from jaxiv.execution import audit
from jaxiv.execution.parts import Part
from jaxiv.execution.tasks import Task
from jaxiv.simulation.cluster.failures import Failure, summary_of
from jaxiv.simulation.plan import Plan, plan
from jaxiv.simulation.request import Request
from jaxiv.simulation.worker import Worker
from jaxiv.storage.manifest import Manifest

MOST_STUDIES = 4  # that a worker keeps planned. A judgement: a cluster seldom has more callers at once
FORKED = (
    "the executor's workers are forked, and JAX hangs in a fork; start them with "
    "mp_context=multiprocessing.get_context('spawn')"
)
SAME_CODE = "Install the caller's version on every worker, and restart them"

# A fork inherits the name, and has another process id.
PROCESS_NAME = uuid.uuid4().hex
_PROCESS_ID = os.getpid()

callers_own: dict[str, Callable[[Task], Part]] = {}
"""By study, what runs the tasks that land on a thread of the caller's own process, and need no copy."""


class Need(enum.Enum):
    """What a worker must be sent before it can run a task."""

    STUDY = enum.auto()
    FIRST_SEGMENTS = enum.auto()


class Parcel(NamedTuple):
    """A task as it is sent, with whatever a worker has asked for."""

    task: Task
    study_name: str
    caller: str  # its `PROCESS_NAME`
    random_settings: dict[str, Any]
    workers_on_machine: int | None  # if the caller knows
    study: bytes | None = None  # the request and the manifest, pickled
    first_segments: list[Part] | None = None  # of each job, as the caller computes them


_workers = collections.OrderedDict[str, Worker]()
_planning = threading.Lock()


@functools.cache
def release() -> str:
    """This jaxiv's version, with a digest of its source, since two checkouts may have one version."""
    package = Path(jaxiv._version.__file__).parent
    sources = sorted(path.read_text(encoding="utf-8") for path in package.rglob("*.py"))
    return f"{jaxiv._version.__version__} (source {digest(sources)[:8]})"


def answer(callers_release: str, pickled_parcel: bytes) -> bytes | str:
    """A pickled `Part`, `Need` or `Failure`. Another release could not read those, and gets a refusal."""
    if callers_release != release():
        return f"a worker has jaxiv {release()}, and the caller has {callers_release}. {SAME_CODE}"
    try:
        return pickle.dumps(_run(pickle.loads(pickled_parcel)))
    except Exception as error:
        return pickle.dumps(Failure.of(error))


def _run(parcel: Parcel) -> Part | Need:
    if parcel.caller == PROCESS_NAME:
        if os.getpid() != _PROCESS_ID:
            raise InputError(FORKED)
        return callers_own[parcel.study_name](parcel.task)
    _configure_process()
    with _drawing_as(parcel.random_settings), one_call():
        worker = _worker_for(parcel)
        return worker if isinstance(worker, Need) else worker.run(parcel.task)


@functools.cache
def _configure_process() -> None:
    configure_cpu()
    share_gpus()


@contextlib.contextmanager
def _drawing_as(settings: dict[str, Any]) -> Iterator[None]:
    """Within it, `jax.random` gives the numbers that it gives the caller."""
    jax.config.update("jax_random_seed_offset", settings["jax_random_seed_offset"])  # it has no `with` form
    with (
        jax.default_prng_impl(settings["jax_default_prng_impl"]),
        jax.threefry_partitionable(settings.get("jax_threefry_partitionable", True)),
    ):
        yield


def _worker_for(parcel: Parcel) -> Worker | Need:
    with _planning:
        if parcel.study_name in _workers:
            _workers.move_to_end(parcel.study_name)
            return _workers[parcel.study_name]
        if parcel.study is None:
            return Need.STUDY
        request, manifest = _unpickled(parcel.study)
        with warnings.catch_warnings(action="ignore", category=JaxivWarning):  # the caller has given them
            planned = plan(request, manifest)
        if not _has_the_callers_code(planned, manifest, parcel.first_segments):
            return Need.FIRST_SEGMENTS
        jobs = [planned_job.job for planned_job in planned.jobs]
        _workers[parcel.study_name] = Worker(request, jobs, _share_of_cores(parcel.workers_on_machine))
        if len(_workers) > MOST_STUDIES:
            _workers.popitem(last=False)
        return _workers[parcel.study_name]


def _unpickled(study: bytes) -> tuple[Request, Manifest]:
    try:
        request, manifest = pickle.loads(study)
    except (ImportError, AttributeError) as error:
        raise InputError(f"a worker cannot find your code ({summary_of(error)}). {SAME_CODE}") from error
    return request, manifest


def _has_the_callers_code(planned: Plan, manifest: Manifest, first_segments: list[Part] | None) -> bool:
    """Raise if this process plans another study than the caller. False if only the caller's numbers can tell.

    Code in a module travels by its name, so a worker runs its own copy. Where the fingerprints differ, the
    cause may also be another processor or version of JAX.
    """
    change = manifest.change_to(planned.manifest, follows_horizon=False)
    if not change and not _fingerprints_settle(manifest, planned.manifest):
        if first_segments is None:
            return False
        pairs = zip(planned.jobs, first_segments, strict=True)
        if not all(audit.reproduces(planned_job.job, 0, segment) for planned_job, segment in pairs):
            change = "its first trials do not come out as the caller's do"
    if change:
        raise InputError(f"a worker has another version of your code: {change}. {SAME_CODE}")
    return True


def _fingerprints_settle(callers: Manifest, ours: Manifest) -> bool:
    if callers.fingerprint and ours.fingerprint and ours.fingerprint.surroundings:
        return ours.fingerprint.change(callers.fingerprint) is None
    return callers.settles_code(ours)


def _share_of_cores(workers_on_machine: int | None) -> int:
    """The cores that this process's tasks share. Outside a local pool, each task is taken to have one."""
    if workers_on_machine:
        return max(cores() // workers_on_machine, 1)
    if dask := sys.modules.get("distributed"):
        with contextlib.suppress(ValueError):  # it is imported, but this is none of its workers
            return int(min(dask.get_worker().state.nthreads, cores()))
    return 1

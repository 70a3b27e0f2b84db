"""The caller's side of `executor=`: a dask `Client` or a `concurrent.futures.Executor`, as a pool."""

import contextlib
import dataclasses
import functools
import pickle
import queue
import sys
import time
import uuid
from collections.abc import Callable, Iterator
from concurrent import futures
from typing import Any, NamedTuple

from jaxiv.core import config
from jaxiv.core.errors import InputError, JaxivError, warn
from jaxiv.engine.devices.threads import WAKE_SECONDS
from jaxiv.execution.parts import Part
from jaxiv.execution.tasks import Task
from jaxiv.simulation.cluster import remote
from jaxiv.simulation.cluster.failures import Failure, summary_of
from jaxiv.simulation.cluster.remote import Need, Parcel
from jaxiv.simulation.plan import Plan
from jaxiv.simulation.request import Request
from jaxiv.simulation.worker import Worker, first_segment

# These are judgements.
UNKNOWN_WORKERS = 16  # assumed of an executor that does not say, and of a cluster whose jobs are still queued
SILENCE_SECONDS = 60  # for a dask scheduler, which may be busy, to answer
CENSUS_SECONDS = 5  # between two counts of its workers
EMPTY_SECONDS = 60  # without a worker, before the user is told
ATTEMPTS = 3  # at a task that dask has given up, because each worker that it was sent to died
CARRY_ON = "What was saved is kept, and the same call carries on"


class Adapter:
    """An executor from `concurrent.futures`, or one like it, with what can be known of its workers."""

    def __init__(self, executor: futures.Executor) -> None:
        # The standard library has no public way to ask a pool how it starts its workers, or how many.
        start_context = getattr(executor, "_mp_context", None)
        if start_context and start_context.get_start_method() == "fork":
            raise InputError(remote.FORKED)
        self.workers: int = getattr(executor, "_max_workers", 0)  # 0 if unknown
        self.is_local_pool = isinstance(executor, futures.ProcessPoolExecutor)
        self.is_threads = isinstance(executor, futures.ThreadPoolExecutor)
        self._executor = executor

    def submit(self, function: Callable[..., Any], *arguments: Any) -> futures.Future[Any]:
        return self._executor.submit(function, *arguments)

    def watch(self) -> None:
        """Called often during a run. It raises if the workers can no longer be reached."""

    def may_try_again(self, error: BaseException) -> bool:
        """Whether this error says that workers died, and that others may be left."""
        return False


class DaskAdapter(Adapter):
    """A dask `Client`. Each thread of its workers counts as a worker."""

    def __init__(self, client: Any) -> None:
        if client.asynchronous:
            raise InputError("executor must be a dask Client that was made without asynchronous=True")
        super().__init__(client.get_executor(pure=False))
        self._client = client
        self._had_workers_at: float | None = time.monotonic()  # None once the user has been told of none
        self._count_workers()

    def submit(self, function: Callable[..., Any], *arguments: Any) -> futures.Future[Any]:
        import dask

        # A part's state is as large as it is, and dask's advice to load it on the workers does not apply.
        with dask.config.set({"distributed.admin.large-graph-warning-threshold": sys.maxsize}):
            return super().submit(function, *arguments)

    def watch(self) -> None:
        if time.monotonic() - self._counted_at < CENSUS_SECONDS:
            return
        self._count_workers()
        if self.workers:
            self._had_workers_at = self._counted_at
        elif self._had_workers_at and self._counted_at - self._had_workers_at > EMPTY_SECONDS:
            self._had_workers_at = None
            warn(f"the dask scheduler has had no workers for {EMPTY_SECONDS:g} s; the run waits for some")

    def may_try_again(self, error: BaseException) -> bool:
        import distributed

        return isinstance(error, distributed.KilledWorker)

    def _count_workers(self) -> None:
        if self._client.status != "running":
            raise JaxivError(f"the dask client is closed, or has lost its scheduler. {CARRY_ON}")
        try:
            self.workers = sum(self._client.nthreads(callback_timeout=SILENCE_SECONDS).values())
        except OSError as error:
            raise JaxivError(f"the dask scheduler does not answer. {CARRY_ON}") from error
        self._counted_at = time.monotonic()


def adapter_for(executor: Any) -> Adapter:
    """The `executor` argument, checked."""
    dask = sys.modules.get("distributed")  # whoever has a client has imported it
    if dask and isinstance(executor, dask.Client):
        return DaskAdapter(executor)
    if isinstance(executor, futures.Executor):
        return Adapter(executor)
    raise InputError(f"executor must be a dask Client or a concurrent.futures.Executor, got {executor!r}")


def check_can_be_sent(adapter: Adapter, request: Request) -> None:
    """Refuse a study that cannot be pickled for the workers."""
    if not adapter.is_threads:
        _pickled(request)


def _pickled(study: Any) -> bytes:
    """With cloudpickle, which takes closures and a notebook's classes."""
    import cloudpickle

    try:
        return bytes(cloudpickle.dumps(study))
    except (TypeError, ValueError, RuntimeError, pickle.PicklingError) as error:
        raise InputError(f"the study cannot be sent to workers: {error}") from error


@contextlib.contextmanager
def executor_pool(adapter: Adapter, request: Request, planned: Plan) -> Iterator["ExecutorPool"]:
    """The executor's workers, for one run. Tasks that have not begun when it ends are withdrawn."""
    pool = ExecutorPool(adapter, request, planned)
    worker = Worker(request, [planned_job.job for planned_job in planned.jobs])
    remote.callers_own[pool.study_name] = config.with_current_settings(worker.run)
    try:
        yield pool
    finally:
        pool.cancel()
        del remote.callers_own[pool.study_name]


class _Attempt(NamedTuple):
    parcel: Parcel
    number: int = 1


class ExecutorPool:
    """A `tasks.Pool`. It sends a task again, with more, whenever a worker needs more to run it."""

    def __init__(self, adapter: Adapter, request: Request, planned: Plan) -> None:
        self.study_name = uuid.uuid4().hex
        self._adapter = adapter
        self._request = request
        self._planned = planned
        self._attempts: dict[futures.Future[Any], _Attempt] = {}
        self._ended = queue.SimpleQueue[futures.Future[Any]]()

    @property
    def size(self) -> int:
        return self._adapter.workers or self._request.workers

    def send(self, task: Task) -> None:
        workers_on_machine = self._adapter.workers if self._adapter.is_local_pool else None
        settings = config.random_settings()
        self._submit(
            _Attempt(Parcel(task, self.study_name, remote.PROCESS_NAME, settings, workers_on_machine))
        )

    def receive(self) -> tuple[Task, Part]:
        while True:
            future = self._next_ended()
            attempt = self._attempts.pop(future)
            try:
                reply = future.result()
            except Exception as error:
                if not self._adapter.may_try_again(error) or attempt.number == ATTEMPTS:
                    raise _executor_failed(error) from error
                self._submit(attempt._replace(number=attempt.number + 1))
                continue
            if isinstance(reply, str):
                raise InputError(reply)
            answer = pickle.loads(reply)
            if isinstance(answer, Failure):
                raise answer.error()
            if isinstance(answer, Part):
                return attempt.parcel.task, answer
            self._submit(attempt._replace(parcel=self._supplied(attempt.parcel, answer)))

    def cancel(self) -> None:
        for future in self._attempts:
            future.cancel()

    def _submit(self, attempt: _Attempt) -> None:
        # As bytes, it is neither searched nor hashed by the executor, and its scheduler needs no jaxiv.
        try:
            future = self._adapter.submit(_RunTask(), remote.release(), pickle.dumps(attempt.parcel))
        except Exception as error:
            raise _executor_failed(error) from error
        self._attempts[future] = attempt
        future.add_done_callback(self._ended.put)

    def _next_ended(self) -> futures.Future[Any]:
        while True:
            self._adapter.watch()
            with contextlib.suppress(queue.Empty):
                return self._ended.get(timeout=WAKE_SECONDS)

    def _supplied(self, parcel: Parcel, need: Need) -> Parcel:
        if need is Need.STUDY:
            return parcel._replace(study=self._study)
        return parcel._replace(first_segments=self._first_segments)

    @functools.cached_property
    def _study(self) -> bytes:
        request = dataclasses.replace(self._request, out=None, holds_result=False)
        return _pickled((request, self._planned.manifest))

    @functools.cached_property
    def _first_segments(self) -> list[Part]:
        return [first_segment(planned.job, number) for number, planned in enumerate(self._planned.jobs)]


def _executor_failed(error: Exception) -> JaxivError:
    if isinstance(error, futures.CancelledError):
        return JaxivError(f"the executor dropped a task: it was shut down, or lost its scheduler. {CARRY_ON}")
    cause = summary_of(error).splitlines()[0].rstrip(". ")
    return JaxivError(f"the executor could not run a task ({cause}). {CARRY_ON}")


class _RunTask:
    """Calls `remote.answer`. It travels as code, not by name, so that a worker without it can say so."""

    def __call__(self, *arguments: Any) -> bytes | str:
        return remote.answer(*arguments)

    def __reduce__(self) -> tuple[Any, ...]:
        return pickle.loads, (_pickled_entry(),)


@functools.cache
def _pickled_entry() -> bytes:
    remedy = remote.SAME_CODE

    def jaxiv_task(callers_release: str, parcel: bytes) -> bytes | str:
        try:
            from jaxiv.simulation.cluster.remote import answer
        except ImportError as error:
            return f"a worker lacks the caller's jaxiv, which is {callers_release}: {error}. {remedy}"
        return answer(callers_release, parcel)

    return _pickled(jaxiv_task)

"""A study on the processes that `init_distributed` has joined. Process 0 is the caller, and all are workers.

Each has made the same call, so no code is sent. Process 0 sends the manifest, then a part to whichever
process is free, and at the end the result. A part stays with one process, which sends its state only to have
it saved.
"""

import collections
import contextlib
import dataclasses
import json
import socket
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import jax

from jaxiv._version import __version__
from jaxiv.core import config, files, machine
from jaxiv.core.errors import InputError, JaxivError, StorageError
from jaxiv.execution.meeting import LostContact, Meeting, Message, leaders_address
from jaxiv.execution.parts import Part
from jaxiv.execution.tasks import PartKey, Task
from jaxiv.simulation.cluster.failures import WorkerTraceback, summary_of, traceback_of
from jaxiv.simulation.plan import Plan, plan
from jaxiv.simulation.request import Request
from jaxiv.simulation.worker import Worker
from jaxiv.storage.describe import difference
from jaxiv.storage.manifest import FORMAT_VERSION, Manifest

if TYPE_CHECKING:
    import xarray as xr

E = TypeVar("E", bound=Exception)
ERRORS = {kind.__name__: kind for kind in (InputError, StorageError, JaxivError)}
A_MESSAGE = Path("a message from another process")  # in place of a file's name, should one be damaged


def raised_everywhere(error: BaseException) -> bool:
    """Whether every process is stopping with this error, so that they can leave together."""
    return getattr(error, "everywhere", False)


def _everywhere(error: E) -> E:
    vars(error)["everywhere"] = True
    return error


@contextlib.contextmanager
def sharing_failure() -> Iterator[None]:
    """Around what comes before `meeting`, where the others would wait for a process that has failed."""
    if jax.process_count() > 1:
        leaders_address()  # while the processes are still in step, as JAX waits little for a late one
    try:
        yield
    except Exception as error:
        if jax.process_count() > 1 and not raised_everywhere(error):
            with contextlib.suppress(LostContact), contextlib.closing(_connect()) as others:
                _tell_of(error, others, started=False)
        raise


@contextlib.contextmanager
def meeting() -> Iterator[Meeting]:
    """Connect to the other processes. If an error ends the block, they stop with it too."""
    with contextlib.closing(_connect()) as others:
        try:
            yield others
        except Exception as error:
            _tell_of(error, others, started=True)
            raise


def _connect() -> Meeting:
    return Meeting(leaders_address(), jax.process_index(), jax.process_count())


def _tell_of(error: Exception, others: Meeting, started: bool) -> None:
    """Have the others stop too. Process 0 passes on what it hears from any one of them."""
    if isinstance(error, LostContact):
        others.send_to_all(lost=error.cause)
        return
    if raised_everywhere(error):  # its words already suit every process
        text = str(error)
    else:
        text = f"process {others.process} {'failed' if started else 'cannot start'}: {summary_of(error)}"
    usual_kind = JaxivError if started else InputError
    kind = type(error) if type(error) in ERRORS.values() else usual_kind
    others.send_to_all(failure=text, kind=kind.__name__, traceback=traceback_of(error))
    _everywhere(error)


def _receive(others: Meeting) -> Message:
    """The next message. If it tells of another process's error, that is raised."""
    message = others.receive()
    fields = message.fields
    if "lost" in fields:
        raise LostContact(fields["lost"])
    if "failure" in fields:
        raise _everywhere(ERRORS[fields["kind"]](fields["failure"])) from WorkerTraceback(fields["traceback"])
    return message


def agree(others: Meeting, request: Request, planned: Plan) -> int:
    """Stop every process unless all were asked for the same run. Returns this one's share of its cores."""
    call = {
        "the version of jaxiv": __version__,
        "the version of JAX": jax.__version__,
        **planned.manifest.config,
        "out": None if request.out is None else "a folder",
        "overwrite": request.out is not None and request.overwrite,
        "policy": vars(request.policy),
    }
    # Processes that may run on the same cores of one machine divide them.
    place = [socket.gethostname(), machine.allowed_cores()]
    if others.process == 0:
        neighbours = _compare_calls(others, json.loads(json.dumps(call)), place)
    else:
        others.send(0, call=call, place=place)
        neighbours = _receive(others).fields["neighbours"]
    return int(max(machine.cores() // neighbours, 1))


def _compare_calls(others: Meeting, call: dict[str, Any], place: list[Any]) -> int:
    """Check each call against process 0's, and tell each process how many share its place."""
    places = {0: str(place)}
    while len(places) < others.processes:
        sender, fields, _ = _receive(others)
        if change := difference(call, fields["call"]):
            raise _everywhere(
                InputError(
                    f"the processes of this run differ: from process 0 to process {sender}, {change}. Give "
                    "all the same study, or let each run its own with --independent (no init_distributed())"
                )
            )
        places[sender] = str(fields["place"])
    neighbours = collections.Counter(places.values())
    for process in range(1, others.processes):
        others.send(process, neighbours=neighbours[places[process]])
    return neighbours[places[0]]


@contextlib.contextmanager
def host_pool(others: Meeting, cores: int, request: Request, planned: Plan) -> Iterator["HostPool"]:
    """On process 0, all the processes as workers. Its own tasks run beside the caller, on so many cores."""
    others.send_to_all(planned.manifest.to_bytes(), manifest=True)
    worker = Worker(request, [planned_job.job for planned_job in planned.jobs], cores)
    run = config.with_current_settings(worker.run)
    thread = ThreadPoolExecutor(1, "jaxiv host")
    try:
        yield HostPool(
            others, lambda task: thread.submit(run, task).add_done_callback(others.post), request.steps
        )
    finally:
        thread.shutdown(wait=False)


class HostPool:
    """A `tasks.Pool`.

    Args:
        others: The other processes, which are in `serve`.
        run_here: Starts a task in this process, and posts its future to the meeting when it ends.
        steps: At which a part is finished.
    """

    def __init__(self, others: Meeting, run_here: Callable[[Task], None], steps: int) -> None:
        self.size = others.processes
        self._others = others
        self._run_here = run_here
        self._steps = steps
        self._queued = collections.deque[Task]()
        self._idle = list(range(others.processes))  # the last is taken first, and process 0 has other work
        self._running: dict[int, Task] = {}  # by process
        self._holders: dict[
            int, int
        ] = {}  # by position, the process that has a part's state between two tasks

    def send(self, task: Task) -> None:
        if task.position in self._holders:
            self._start(self._holders.pop(task.position), task, carries_on=True)
        else:
            self._queued.append(task)
            self._start_queued()

    def receive(self) -> tuple[Task, Part]:
        sender, _, content = _receive(self._others)
        part = content.result() if sender == 0 else _unpacked_part(content)
        task = self._running.pop(sender)
        if part.step < self._steps:
            self._holders[task.position] = sender
        else:
            self._idle.append(sender)
            self._start_queued()
        return task, part

    def _start_queued(self) -> None:
        while self._idle and self._queued:
            self._start(self._idle.pop(), self._queued.popleft(), carries_on=False)

    def _start(self, process: int, task: Task, carries_on: bool) -> None:
        self._running[process] = task
        if process == 0:
            self._run_here(task)
            return
        job, points, trials = task.key
        self._others.send(
            process,
            b"" if carries_on else _packed(task.start.to_arrays()),
            key=[job, *map(int, (points.start, points.stop, trials.start, trials.stop))],
            seconds=task.seconds,
            keep_state=task.keep_state,
        )


def serve(
    others: Meeting, cores: int, request: Request, report: Callable[..., None]
) -> tuple[Plan, "xr.Dataset"]:
    """On any process but 0, run the tasks that it sends, until it sends the result."""
    planned = plan(request, Manifest.from_bytes(_receive(others).content, A_MESSAGE))
    jobs = [planned_job.job for planned_job in planned.jobs]
    worker = Worker(request, jobs, cores)
    part = Part()
    steps_left = request.points * request.trials * request.steps
    while "key" in (message := _receive(others)).fields:
        job, first_point, end_point, first_trial, end_trial = message.fields["key"]
        key = PartKey(job, slice(first_point, end_point), slice(first_trial, end_trial))
        start = _unpacked_part(message.content) if message.content else part
        task = Task(0, key, start, message.fields["seconds"], message.fields["keep_state"])
        part = worker.run(task)
        sent = part if task.keep_state else dataclasses.replace(part, state=())
        others.send(0, _packed(sent.to_arrays()), part=True)
        steps_taken = key.streams(jobs) * (part.step - start.step)
        report(steps_taken)
        steps_left -= steps_taken
    report(steps_left, restored=True)
    return planned, _unpacked_result(message)


def send_result(others: Meeting, result: "xr.Dataset") -> None:
    """From process 0 to all the others, which ends their `serve`."""
    variables = [
        {"name": name, "dims": variable.dims, "attrs": variable.attrs, "is_coord": name in result.coords}
        for name, variable in result.variables.items()
    ]
    arrays = {str(i): result[name].to_numpy() for i, name in enumerate(result.variables)}
    others.send_to_all(_packed(arrays), variables=variables, attrs=result.attrs)


def _unpacked_result(message: Message) -> "xr.Dataset":
    import xarray as xr

    arrays = _unpacked(message.content)
    measured: dict[str, Any] = {}
    coordinates: dict[str, Any] = {}
    for i, variable in enumerate(message.fields["variables"]):
        group = coordinates if variable["is_coord"] else measured
        group[variable["name"]] = (variable["dims"], arrays[str(i)], variable["attrs"])
    return xr.Dataset(measured, coordinates, message.fields["attrs"])


def _packed(arrays: dict[str, Any]) -> memoryview:
    return files.pack_arrays(arrays, FORMAT_VERSION)


def _unpacked(content: bytes) -> dict[str, Any]:
    return files.read_arrays(content, A_MESSAGE, FORMAT_VERSION, "start the processes again")


def _unpacked_part(content: bytes) -> Part:
    return Part.from_arrays(_unpacked(content))

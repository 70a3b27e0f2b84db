"""Several hosts, through `jax.distributed`. Process 0 leads: it alone reads and writes the folder."""

import collections
import contextlib
import json
import os
from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeVar

import jax
import numpy as np

from jaxiv._version import __version__
from jaxiv.core import checks
from jaxiv.core.errors import InputError, JaxivError, StorageError
from jaxiv.core.machine import cores
from jaxiv.engine.devices.cpu import whole_loops
from jaxiv.engine.devices.policy import Policy

E = TypeVar("E", bound=Exception)
HEARTBEAT_SECONDS = 30  # of silence before a process counts as lost. Shorter would fail a busy one


def init_distributed(
    coordinator: str | None = None,
    processes: int | None = None,
    process_id: int | None = None,
    *,
    bind: str | None = None,
) -> bool:
    """Join the other processes of a run, before JAX first computes anything. Returns whether there are any.

    With no arguments it joins the tasks of a Slurm step (`srun`), and elsewhere does nothing. Every
    process must then make the same calls to `simulate` or `sweep`, and each gets the whole result. If their
    calls differ, all of them raise. Tasks that should each run a study of their own do not call this.

    Args:
        coordinator: "host:port" of process 0.
        processes, process_id: How many processes there are, and which this is, from 0.
        bind: The "address:port" that process 0 listens on. By default the variable
            JAX_COORDINATOR_BIND_ADDRESS; else `coordinator`, or under Slurm every interface.
    """
    given = [value is not None for value in (coordinator, processes, process_id)]
    in_slurm_step = int(os.environ.get("SLURM_STEP_NUM_TASKS", "1")) > 1
    if not in_slurm_step and not all(given):
        if any(given):
            raise InputError("give the coordinator, the number of processes and the process id together")
        return False
    if processes is not None and process_id is not None:
        processes = checks.count("the number of processes", processes, high=2**31 - 1)
        process_id = checks.count("the process id", process_id, 0, processes - 1)
    if coordinator is not None and not coordinator.rpartition(":")[2].isdigit():
        raise InputError(f"the coordinator must be host:port, got {coordinator!r}")
    if "device_count" not in os.environ.get("XLA_FLAGS", "") and jax.config.values["jax_num_cpu_devices"] < 0:
        jax.config.update("jax_num_cpu_devices", cores())  # a device runs its tile on one core
    jax.distributed.initialize(
        coordinator,
        processes,
        process_id,
        coordinator_bind_address=bind or os.environ.get("JAX_COORDINATOR_BIND_ADDRESS") or coordinator,
        heartbeat_timeout_seconds=HEARTBEAT_SECONDS,
    )
    return True


def leads() -> bool:
    """Whether this is process 0, or the only one."""
    return jax.process_count() == 1 or jax.process_index() == 0


def agree(value: int) -> int:
    """The leader's value, on every process."""
    return value if jax.process_count() == 1 else int(_broadcast(np.array(value, np.int32)))


def from_leader(read: Callable[[], bytes]) -> bytes:
    """What `read()` gives on the leader, on every process; and its error likewise."""
    if jax.process_count() == 1:
        return read()
    message = b""
    if leads():
        try:
            message = b"+" + read()
        except JaxivError as error:
            message = b"-" + str(error).encode()
    buffer = np.frombuffer(message.ljust(agree(len(message)), b"\0"), np.uint8)
    message = _broadcast(buffer).astype(np.uint8).tobytes()
    if message[:1] == b"-":
        raise _everywhere(StorageError(message[1:].decode()))
    return message[1:]


def check_agreement(
    config: Mapping[str, Any],
    policy: Policy,
    folder: bool,
    overwrite: Any,
    difference: Callable[[Any, Any], str | None],
) -> None:
    """Stop every process unless all were asked for the same run. Each computes a share of one result."""
    if jax.process_count() == 1:
        return
    with sharing_failure():
        request = {
            "the version of jaxiv": __version__,
            "the version of JAX": jax.__version__,
            **config,
            "out": "a folder" if folder else None,
            "overwrite": folder and checks.flag("overwrite", overwrite),
            # These shape the tiles. With several devices, the threads do not.
            "policy": vars(policy) | {"threads": policy.workers()},
            "whether configure_cpu() was called": whole_loops(),
        }
    messages = _exchange({"request": request})
    for i, message in enumerate(messages):
        if "failure" in message:
            kind = StorageError if message["storage"] else InputError
            raise _everywhere(kind(f"process {i} cannot start: {message['failure']}"))
    for i, message in enumerate(messages):
        if change := difference(messages[0]["request"], message["request"]):
            raise _everywhere(
                InputError(
                    f"the processes of this run differ: from process 0 to process {i}, {change}. Give all "
                    "the same study, or let each run its own with --independent (no init_distributed())"
                )
            )


@contextlib.contextmanager
def sharing_failure() -> Iterator[None]:
    """Around what comes before `check_agreement`, where the others would wait for a process that failed."""
    try:
        yield
    except Exception as error:
        if jax.process_count() > 1 and not raised_everywhere(error):
            cause = str(error) if isinstance(error, JaxivError) else f"{type(error).__name__}: {error}"
            _exchange({"failure": cause, "storage": isinstance(error, StorageError)})
            _everywhere(error)
        raise


def raised_everywhere(error: BaseException) -> bool:
    """Whether every process is stopping with this error, so that they can leave together."""
    return getattr(error, "everywhere", False)


def _everywhere(error: E) -> E:
    vars(error)["everywhere"] = True
    return error


def _exchange(message: Any) -> list[Any]:
    """The message of each process, on every process."""
    from jax.experimental.multihost_utils import process_allgather

    counts = sorted(set(collections.Counter(device.process_index for device in jax.devices()).values()))
    if len(counts) > 1:
        raise _everywhere(
            InputError(
                f"the processes of this run have from {counts[0]} to {counts[-1]} devices, and need the "
                f"same number each; on CPUs, set JAX_NUM_CPU_DEVICES={counts[0]}"
            )
        )
    text = json.dumps(message).encode()
    longest = int(process_allgather(np.array(len(text), np.int32)).max())
    padded = text.ljust(2 ** longest.bit_length())  # each new length compiles
    return [json.loads(row.tobytes()) for row in process_allgather(np.frombuffer(padded, np.uint8))]


def _broadcast(array: np.ndarray) -> np.ndarray:
    from jax.experimental import multihost_utils

    return np.asarray(multihost_utils.broadcast_one_to_all(array))

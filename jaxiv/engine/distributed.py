"""Several hosts, through `jax.distributed`. Process 0 leads: it alone reads and writes the folder."""

import os
from collections.abc import Callable

import jax
import numpy as np

from jaxiv.core import checks
from jaxiv.core.errors import InputError, JaxivError, StorageError
from jaxiv.engine.policy import cores

HEARTBEAT_SECONDS = 30


def init_distributed(
    coordinator: str | None = None,
    processes: int | None = None,
    process_id: int | None = None,
    *,
    bind: str | None = None,
) -> bool:
    """Join the other processes of a run, before JAX first computes anything. Returns whether there are any.

    With no arguments it joins the tasks of a Slurm step (`srun`), and elsewhere does nothing. Every
    process must then make the same calls to `simulate` or `sweep`, and each gets the whole result.

    Args:
        coordinator: "host:port" of process 0.
        processes, process_id: How many processes there are, and which this is, from 0.
        bind: The "address:port" that process 0 listens on. By default `coordinator`, or under Slurm
            every interface.
    """
    given = [value is not None for value in (coordinator, processes, process_id)]
    in_slurm_step = int(os.environ.get("SLURM_STEP_NUM_TASKS", "1")) > 1
    if not in_slurm_step and not all(given):
        if any(given):
            raise InputError("give the coordinator, the number of processes and the process id together")
        return False
    if processes is not None and process_id is not None:
        checks.count("the process id", process_id, 0, checks.count("the number of processes", processes) - 1)
    if coordinator is not None and not coordinator.rpartition(":")[2].isdigit():
        raise InputError(f"the coordinator must be host:port, got {coordinator!r}")
    if "device_count" not in os.environ.get("XLA_FLAGS", "") and jax.config.values["jax_num_cpu_devices"] < 0:
        jax.config.update("jax_num_cpu_devices", cores())  # a device runs its tile on one core
    jax.distributed.initialize(
        coordinator,
        processes,
        process_id,
        coordinator_bind_address=bind or coordinator,
        heartbeat_timeout_seconds=HEARTBEAT_SECONDS,
    )
    return True


def leads() -> bool:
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
        raise StorageError(message[1:].decode())
    return message[1:]


def _broadcast(array: np.ndarray) -> np.ndarray:
    from jax.experimental import multihost_utils

    return np.asarray(multihost_utils.broadcast_one_to_all(array))

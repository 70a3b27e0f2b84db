"""Joining several hosts through `jax.distributed`. Process 0 leads: it alone reads and writes the folder."""

import os

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxiv.core import checks
from jaxiv.core.deadlines import call_within
from jaxiv.core.errors import InputError, JaxivError
from jaxiv.engine.devices.cpu import share_gpus

SILENCE_SECONDS = 30  # before a process counts as lost. A judgement: shorter would fail a busy one
ANNOUNCEMENT_SECONDS = 300  # as long as JAX itself waits for the processes to join
ANNOUNCEMENT_BYTES = 512  # room for a host's name, which has at most 253 letters, with a port and a token

_addresses: dict[str, str | None] = {}  # as `init_distributed` was given them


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
            JAX_COORDINATOR_BIND_ADDRESS; else `coordinator`, or under Slurm every interface. It hands out the
            work from a second port of the same address, which the system chooses.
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
    share_gpus()
    _addresses.update(coordinator=coordinator, bind=bind)
    jax.distributed.initialize(
        coordinator,
        processes,
        process_id,
        coordinator_bind_address=_bind_address(),
        # JAX aborts every process when it misses one, so ours must notice first, to save and to say why.
        heartbeat_timeout_seconds=2 * SILENCE_SECONDS,
    )
    return True


def leads() -> bool:
    """Whether this is process 0, or the only one."""
    return jax.process_count() == 1 or jax.process_index() == 0


def coordinator_host() -> str:
    """The host at which the others reach process 0. Empty if JAX found that by itself."""
    return _host_of(_coordinator())


def bind_host() -> str:
    """The address that process 0 listens on. Empty for every interface."""
    return _host_of(_bind_address())


def _coordinator() -> str | None:
    return _addresses.get("coordinator") or os.environ.get("JAX_COORDINATOR_ADDRESS")


def _bind_address() -> str | None:
    given = _addresses.get("bind") or os.environ.get("JAX_COORDINATOR_BIND_ADDRESS")
    return given or _addresses.get("coordinator")


def _host_of(address: str | None) -> str:
    return (address or "").rpartition(":")[0].strip("[]")


def from_leader(announcement: bytes) -> bytes:
    """Process 0's short text, on every process. This is all that hosts exchange through JAX."""
    try:
        return call_within(ANNOUNCEMENT_SECONDS, lambda: _first_row_of_all(announcement))
    except (TimeoutError, ValueError, jax.errors.JaxRuntimeError) as error:
        cause = str(error).partition("\n")[0][:200]
        raise JaxivError(f"lost contact with another process ({cause}); start them all again") from error


def _first_row_of_all(text: bytes) -> bytes:
    """Gathers each process's text on one device of each, since they may have different numbers of devices."""
    devices = [jax.local_devices(process)[0] for process in range(jax.process_count())]
    mesh = Mesh(np.array(devices), ("processes",))
    row = np.frombuffer(text.ljust(ANNOUNCEMENT_BYTES), np.uint8)[None]
    rows = jax.make_array_from_single_device_arrays(
        (len(devices), ANNOUNCEMENT_BYTES),
        NamedSharding(mesh, PartitionSpec("processes")),
        [jax.device_put(row, jax.local_devices()[0])],
    )
    with jax.disable_jit(False):
        gathered = jax.jit(lambda rows: rows, out_shardings=NamedSharding(mesh, PartitionSpec()))(rows)
    return np.asarray(gathered)[0].tobytes().rstrip()

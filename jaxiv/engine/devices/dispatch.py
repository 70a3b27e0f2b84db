"""The dispatcher: it hands tiles to threads and devices, for `simulate`, `rollout` and `tune` alike."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from jaxiv.core.arithmetic import ceil_div
from jaxiv.core.errors import JaxivError
from jaxiv.core.machine import cores
from jaxiv.engine.devices.footprint import Footprint
from jaxiv.engine.devices.options import options_for
from jaxiv.engine.devices.policy import Policy
from jaxiv.engine.devices.threads import in_threads
from jaxiv.engine.devices.tiling import Mode, choose_tile
from jaxiv.engine.kernel import Kernel
from jaxiv.engine.loops import reverse, scan
from jaxiv.engine.tile import TileShape

T = TypeVar("T")


def dispatch(
    run_tile: Callable[[Any], T], tiles: Sequence[Any], policy: Policy, shape: TileShape, threads: int
) -> list[T]:
    """`run_tile` of each tile, so many at once. If memory runs out, the error says what to do."""
    with out_of_memory(policy, shape):
        return in_threads(run_tile, tiles, threads)


class PointScan(NamedTuple):
    """A kernel with one algorithm, to be run at one grid point from its start. It is static under `jit`."""

    kernel: Kernel
    stops: tuple[int, ...]  # the steps to observe after
    mode: Mode
    shape: TileShape

    def observe(self, params: list[Any], seed: Any, trials: jax.Array) -> dict[str, jax.Array]:
        """The observations of the trials with these numbers, by name, each of shape (stop, ..., trial).

        In reverse mode there may be any number of trials. Otherwise they must fill one tile.
        """
        loops = reverse if self.mode is Mode.REVERSE or self.shape.gpu else scan
        return loops.observe_one_point(self.kernel, self.stops, self.shape, params, seed, trials)


def dispatch_trials(
    program: Callable[..., Any],
    arguments: Sequence[Any],
    trials: np.ndarray,
    *,
    kernel: Kernel,
    stops: tuple[int, ...],
    footprint: Footprint,
    mode: Mode,
    policy: Policy,
    **static: Any,
) -> list[Any]:
    """Cuts the trials of one grid point into tiles, and runs a program on each, on this process's devices.

    Args:
        program: It is compiled, and called as `program(point_scan, *arguments, trials, is_real, **static)`
            with a `PointScan` and one tile's trials. `is_real` is false for those that only fill the tile.
        arguments: Concrete arrays, which every tile gets.
        trials: Their numbers.
        kernel, stops, footprint, mode, policy: As in `choose_tile`.
        static: Further arguments of the program, which must be hashable.

    Returns:
        The result of each tile, on the host.
    """
    devices = policy.device_list()
    shape = choose_tile(policy, kernel, footprint, mode, len(trials), stops=stops)
    point_scan = PointScan(kernel, stops, mode, shape)
    compiled = _jitted(program, tuple(static), tuple(options_for(shape).items()))
    arguments_on = [jax.device_put(arguments, device) for device in devices]

    tiles = np.resize(trials.astype(np.uint32), (ceil_div(len(trials), shape.lanes), shape.lanes))
    is_real = np.arange(tiles.size).reshape(tiles.shape) < len(trials)

    def run_tile(i: int) -> Any:
        placed = arguments_on[i % len(devices)]
        return jax.device_get(compiled(point_scan, *placed, tiles[i], is_real[i], **static))

    return dispatch(run_tile, range(len(tiles)), policy, shape, threads_for(kernel, policy.workers()))


def threads_for(kernel: Kernel, wanted: int) -> int:
    """How many of the kernel's tiles may run at once."""
    if kernel.has_effects:  # so that what it prints comes in order
        return 1
    if kernel.factorises:
        # JAX spreads a batch of factorisations over its threads, and waits for ever if scans hold them all.
        return max(min(wanted, cores() - 1), 1)
    return wanted


def devices_for(kernel: Kernel, policy: Policy) -> list[Any]:
    """The policy's devices; or only the first, if the kernel must not run on all of them at once."""
    devices = policy.device_list()
    crowds_the_cpu = kernel.factorises and devices[0].platform == "cpu"  # see `threads_for`
    return devices[:1] if crowds_the_cpu or kernel.needs_plain_loops else devices


@contextlib.contextmanager
def out_of_memory(policy: Policy, shape: TileShape) -> Iterator[None]:
    """Turns XLA's error into one that names the setting."""
    try:
        yield
    except jax.errors.JaxRuntimeError as error:
        if "RESOURCE_EXHAUSTED" not in str(error):
            raise
        if policy.lanes:
            remedy = "a Policy with fewer lanes"
        elif shape.gpu:
            half = policy.budget() // 2
            remedy = f"Policy(memory={half}), or --memory {half}"
        else:
            remedy = "a Policy with fewer threads"
        raise JaxivError(
            f"the device ran out of memory with {shape.trials * shape.points:,} streams at once. "
            f"What was saved is kept; to carry on with fewer, give {remedy}"
        ) from error


@functools.cache
def _jitted(program: Callable[..., Any], static_names: tuple[str, ...], options: tuple[Any, ...]) -> Any:
    return jax.jit(program, static_argnums=0, static_argnames=static_names, compiler_options=dict(options))

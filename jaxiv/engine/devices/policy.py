"""How each backend wants its work cut up. No result depends on it beyond rounding."""

import dataclasses
import functools
import math
import os
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxiv.core import checks
from jaxiv.core.arithmetic import ceil_div, even_share
from jaxiv.core.machine import cores
from jaxiv.engine.devices.cpu import limits_unrolling, whole_loops

PASSES, LEVEL = "xla_disable_hlo_passes", "xla_backend_optimization_level"
# Each is probed, because JAX raises on an option that its version does not know.
CPU_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_experimental_ynn_fusion_type": "",  # its library calls break up our fusions
    PASSES: "cpu-parallel-task-assigner",  # each core already has a tile
}
FEWEST_LANES = 32  # LLVM unrolls a shorter loop over trials, then vectorises the wrong axis
LARGE_BYTES = 4_000
L1_BYTES = 24_000
L2_BYTES = 600_000
TINY_BYTES = 160  # a state that a GPU keeps in registers, and that gains nothing from a block of rows
PLAIN_LANES = 64  # at most: `vmap` compiles a copy of a `jax.debug.print` for each trial
STRIDE = 8  # rows, for an algorithm that takes a block of them
POINTS, MOST_POINTS = (
    32,
    256,
)  # in a CPU's tile: with whole states of their own, and if they share most of them


class Sizes(NamedTuple):
    """In bytes, for one trial at one grid point."""

    largest: int  # the state of the largest algorithm
    whole: int  # that of all, where what they share counts once
    mean: float  # the same, where what points share counts once too
    row: int  # one step's randomness and row
    passed: float  # what a step hands on from stages that some points share, but not all
    abreast: int = 1  # how many points in a row share the last of those stages
    stride: int = 1  # the kernel's
    scratch: int = 0  # what a step or an observation needs beside the state
    unpacks: bool = False  # whether the step can be written out number by number


@dataclasses.dataclass(frozen=True)
class TileShape:
    """The static shape of one compiled call."""

    lanes: int  # trials side by side
    points: int  # grid points that share each block of draws
    block: int  # steps whose rows are drawn at once; even
    wide: bool = False  # the GPU's way: points under vmap, fixed trip counts, no fences
    large: bool = False  # one stream at a time, vectorised along its coefficients
    batches: int = 1  # sets of lanes that one call runs in turn, so that calls cost little
    unpacked: bool = False  # on a GPU, one array for each number of the state
    plain: bool = False  # `jax.vmap` of the whole step, with no spare trial and no spare step

    @property
    def trials(self) -> int:
        return self.lanes * self.batches

    def compiler_options(self) -> tuple[tuple[str, Any], ...]:
        options = {} if self.wide else compiler_options()
        if self.large and PASSES in options:  # as one function, JAX 0.10 leaves its long loops scalar
            options[PASSES] += ",small-while-loop-hoisting"
        narrow = options and self.lanes == FEWEST_LANES and not limits_unrolling()
        if narrow and LEVEL not in os.environ.get("XLA_FLAGS", ""):
            options[LEVEL] = 2  # which unrolls only loops half as long
        return tuple(options.items())


@dataclasses.dataclass(frozen=True)
class Policy:
    """Overrides for the backend's own choices. Whatever is None is chosen for you.

    Args:
        backend: "cpu" or "gpu": whose habits to follow, wherever the code runs.
        lanes: Trials in a tile.
        points: Grid points in a tile.
        block: Steps whose rows are drawn at once. Rounded up to an even number.
        threads: Threads that dispatch tiles to a single CPU device; by default one per core.
        devices: How many of JAX's devices to use; by default all.
        memory: Bytes of device memory that the GPU policy sizes its batch for.
    """

    backend: str | None = None
    lanes: int | None = None
    points: int | None = None
    block: int | None = None
    threads: int | None = None
    devices: int | None = None
    memory: int | None = None

    def __post_init__(self) -> None:
        for name, value in list(vars(self).items()):
            if value is not None and name == "backend":
                vars(self)[name] = checks.choice("Policy.backend", value, ("cpu", "gpu"))
            elif value is not None:
                vars(self)[name] = checks.count(f"Policy.{name}", value)

    @property
    def habits(self) -> str:
        return "cpu" if (self.backend or jax.default_backend()) == "cpu" else "gpu"

    @property
    def wide(self) -> bool:
        return self.habits == "gpu"

    def device_list(self) -> list[Any]:
        if self.devices is not None:
            checks.count("Policy.devices", self.devices, high=jax.device_count())
        return jax.devices()[: self.devices]

    def workers(self) -> int:
        """How many tiles run at once."""
        devices = len(self.device_list())
        return devices if devices > 1 or self.wide else self.threads or cores()

    def budget(self) -> int:
        """The bytes of a GPU's memory that a run may take."""
        return int(self.memory or (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", 2**30))

    def tiling(self, state_bytes: int, row_bytes: int, trials: int, points: int = 1) -> TileShape:
        """The tile for streams with this much state, and this much drawn for each step."""
        choose = self._gpu if self.wide else self._cpu
        lanes, group, block = choose(state_bytes, row_bytes, trials, points)
        lanes, group, block = self.lanes or lanes, min(self.points or group, points), self.block or block
        large = lanes == 1 and state_bytes > LARGE_BYTES and not self.wide
        batches = 1 if self.wide or points > 1 else _batches(ceil_div(trials, lanes), self.workers())
        return TileShape(lanes, group, block + block % 2, self.wide, large, batches)

    def tile_shape(self, sizes: Sizes, trials: int, points: int) -> TileShape:
        """As `tiling`, for algorithms and points that share stages."""
        if self.wide:
            shape = self.tiling(
                sizes.whole + sizes.scratch // 2, sizes.row + int(sizes.passed), trials, points
            )
            if sizes.unpacks and shape.points == 1 and max(sizes.whole, sizes.row) <= TINY_BYTES:
                block = 4 if 3 * sizes.whole <= TINY_BYTES else 2  # each step adds to the time to compile
                return dataclasses.replace(shape, block=shape.block if self.block else block, unpacked=True)
        else:
            shape = self._shared(sizes, trials, points)
        return dataclasses.replace(shape, block=sizes.stride) if sizes.stride > 1 else shape

    def _shared(self, sizes: Sizes, trials: int, points: int) -> TileShape:
        shape = self.tiling(sizes.largest, sizes.row, trials, points)
        if points == 1:
            return shape
        # The less a point has of its own, the more of them it takes to pay for what they share.
        most = int(np.clip(8 * sizes.whole / max(sizes.mean, 1), POINTS, MOST_POINTS))
        rows_of_tiles = ceil_div(self.workers(), ceil_div(trials, shape.trials))
        most = min(most, ceil_div(points, rows_of_tiles))  # a tile for each worker
        unit = sizes.abreast if sizes.abreast <= most else 1  # so that no two tiles compute the same copy
        group = min(self.points or unit * even_share(ceil_div(points, unit), most // unit), points)
        block = self.block or _block(2 * L2_BYTES, shape.lanes * (sizes.row + group * sizes.passed))
        return dataclasses.replace(shape, points=group, block=block + block % 2)

    def _cpu(self, state_bytes: int, row_bytes: int, trials: int, points: int) -> tuple[int, int, int]:
        # A tile's state stays in or near the L1 cache, and a block of its rows in L2.
        group = even_share(points, POINTS)
        each = ceil_div(trials, max(self.workers() // ceil_div(points, group), 1))
        lanes = FEWEST_LANES if limits_unrolling() or each <= FEWEST_LANES else 2 * FEWEST_LANES
        while lanes < min(each, 256) and 2 * lanes * (state_bytes + 2 * row_bytes) <= L1_BYTES:
            lanes *= 2
        # Of the narrower tiles, the one that leaves the busiest worker least to do. Each has some overhead.
        widths, overhead = range(lanes, 0, -FEWEST_LANES), 8 if limits_unrolling() else 32
        lanes = min(widths, key=lambda width: ceil_div(each, width) * (width + overhead))
        if trials <= 4 or FEWEST_LANES * state_bytes > L2_BYTES:
            lanes = 1  # vectorise along the coefficients instead
        lanes = self.lanes or lanes
        # A sweep reloads each state for each block.
        budget = 2 * L2_BYTES if points > 1 else L1_BYTES if whole_loops() else L2_BYTES // 4
        return lanes, group, _block(budget, lanes * row_bytes)

    def _gpu(self, state_bytes: int, row_bytes: int, trials: int, points: int) -> tuple[int, int, int]:
        # One wide batch in a quarter of the memory; XLA's temporaries take some of the rest.
        block, workers = 16, self.workers()
        streams = int(np.clip(self.budget() // 4 // (4 * state_bytes + block * row_bytes + 4096), 1, 2**18))
        lanes = self.lanes or even_share(ceil_div(trials, max(workers // points, 1)), streams)
        return lanes, even_share(ceil_div(points, workers), max(streams // lanes, 1)), block


def plain_shape(*trial_counts: int) -> TileShape:
    """The tile for a kernel that can print or raise. Each of these counts fills such tiles exactly."""
    common = math.gcd(*trial_counts)
    lanes = max(width for width in range(1, PLAIN_LANES + 1) if common % width == 0)
    return TileShape(lanes, points=1, block=16, plain=True)


def runs_alone(state_bytes: int) -> bool:
    """Whether a state may be too large for tiles of many trials, and so would slow a small one beside it."""
    return 2 * FEWEST_LANES * state_bytes > L2_BYTES


def _block(budget: int, step_bytes: float) -> int:
    return int(np.clip(budget // step_bytes, 2, 256))


def _batches(total: int, workers: int) -> int:
    """As many as leave each worker a few calls, and little to pad."""
    for batches in (8, 4, 2):
        if total >= 4 * batches * workers and -total % (batches * workers) <= total // 32:
            return batches
    return 1


def compiler_options() -> dict[str, Any]:
    """The options that speed jaxiv's scans up, for your own `jax.jit(f, compiler_options=...)`."""
    return dict(_accepted()) if jax.default_backend() == "cpu" else {}


@functools.cache
def _accepted() -> tuple[tuple[str, Any], ...]:
    def works(options: dict[str, Any]) -> bool:
        try:
            jax.jit(lambda x: x).lower(np.float32(0)).compile(options)
        except jax.errors.JaxRuntimeError:
            return False
        return True

    if works(CPU_OPTIONS):
        return tuple(CPU_OPTIONS.items())
    return tuple((name, value) for name, value in CPU_OPTIONS.items() if works({name: value}))

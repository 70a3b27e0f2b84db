"""`choose_tile`: the one place where `simulate`, `rollout` and `tune` get the shape of their tiles."""

import dataclasses
import enum
import itertools
import math
from collections.abc import Sequence

import numpy as np

from jaxiv.core.arithmetic import ceil_div
from jaxiv.engine.devices.footprint import Footprint
from jaxiv.engine.devices.policy import BATCH_PADDING, FEWEST_LANES, Policy, runs_singly
from jaxiv.engine.kernel import Kernel
from jaxiv.engine.tile import TileShape

# Both are judgements. Going back, each step of a block keeps its state, so a longer block takes more memory.
REVERSE_BLOCK = 16
MOST_PLAIN_LANES = 64  # `vmap` compiles a copy of a `jax.debug.print` for each trial


class Mode(enum.Enum):
    """How the tiles will be run."""

    SEGMENTS = enum.auto()  # a grid, some steps at a time, with the state kept between calls
    EAGER = enum.auto()  # the same in Python, under `jax_disable_jit`
    FORWARD = enum.auto()  # one grid point from start to end in one call, perhaps with tangents in its state
    REVERSE = enum.auto()  # the same, in loops that reverse mode can differentiate


def choose_tile(
    policy: Policy,
    kernel: Kernel,
    footprint: Footprint,
    mode: Mode,
    trials: int,
    *,
    points: int = 1,
    stops: Sequence[int] = (),
    trial_edges: Sequence[int] = (),
) -> TileShape:
    """The shape of the tiles for so many trials of a kernel.

    Args:
        policy, kernel, footprint, mode, trials: What is run, and how.
        points: The grid points, in the modes that have a grid.
        stops: The steps that are observed, in the modes that have none.
        trial_edges: Where the trials are cut into parts, if they are. `trials` is then the most in a part.
    """
    if mode is Mode.EAGER:
        return TileShape(lanes=1, points=1, block=2, plain=True)
    if kernel.needs_plain_loops:
        return _tile_without_spares([trials, *trial_edges])
    if mode is Mode.SEGMENTS:
        shape = policy.tile_shape(footprint, trials, points)
        return _unbatched_if_wasteful(shape, trial_edges, policy.workers())
    if mode is Mode.REVERSE or policy.wide:  # a GPU always runs one point in the loops with fixed trip counts
        return _reversible_tile(policy, kernel, footprint, trials, stops)
    shape = policy.tiling(footprint.total_state, footprint.row, trials)
    if shape.lanes > 1:
        return shape
    # Tangents enlarge the state, but never call for the single trials that a large problem does.
    return policy.tiling(footprint.largest_state, footprint.row, trials)


def narrowest_tile(policy: Policy, kernel: Kernel, footprint: Footprint, trial_counts: Sequence[int]) -> int:
    """The fewest trials that run at full speed on any machine. `trial_counts` begins with that of the run."""
    if kernel.needs_plain_loops:
        return _tile_without_spares(trial_counts).lanes
    return policy.lanes or (1 if runs_singly(footprint.largest_state, trial_counts[0]) else FEWEST_LANES)


def _unbatched_if_wasteful(shape: TileShape, trial_edges: Sequence[int], workers: int) -> TileShape:
    """Batches that suit the largest part may be mostly spare trials in the others."""
    if shape.batches == 1:
        return shape
    lane_sets = np.array([ceil_div(high - low, shape.lanes) for low, high in itertools.pairwise(trial_edges)])
    spare_sets = -lane_sets % (shape.batches * workers)
    wasteful = spare_sets.sum() > BATCH_PADDING * lane_sets.sum()
    return dataclasses.replace(shape, batches=1) if wasteful else shape


def _tile_without_spares(trial_counts: Sequence[int]) -> TileShape:
    """The widest tile that each of these counts fills exactly. A spare trial would print or raise too."""
    common = math.gcd(*trial_counts)
    lanes = max(width for width in range(1, MOST_PLAIN_LANES + 1) if common % width == 0)
    return TileShape(lanes, points=1, block=REVERSE_BLOCK, plain=True)


def _reversible_tile(
    policy: Policy, kernel: Kernel, footprint: Footprint, trials: int, stops: Sequence[int]
) -> TileShape:
    """A tile with short blocks. On a GPU, its trials leave room for all that a gradient keeps."""
    policy = dataclasses.replace(policy, block=policy.block or REVERSE_BLOCK)
    if not policy.wide:
        return policy.tiling(footprint.total_state, footprint.row, trials)
    # A state is kept for each stretch and for each block of one stretch; see `loops/reverse.py`.
    kept_states = 2 * math.isqrt(ceil_div(stops[-1], REVERSE_BLOCK)) + 2 * len(stops) + 8
    one_block = REVERSE_BLOCK * kernel.step.total_bytes
    results = len(stops) * sum(map(kernel.observe.bytes_of, kernel.observe.outputs))
    kept_bytes = kept_states * footprint.total_state + one_block + kernel.observe.total_bytes + results
    # `tiling` allows 16 times the size that it is given, so what is kept may fill half of the memory.
    return policy.tiling(kept_bytes // 8, footprint.row, trials)

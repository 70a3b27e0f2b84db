"""Refuses, before it starts, a run that cannot fit in memory or on the disk.

States and files are counted from below, so that no run which would have fitted is refused for them.
"""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from jaxiv.core import checks, machine
from jaxiv.core.arithmetic import ceil_div
from jaxiv.core.errors import InputError, StorageError
from jaxiv.engine.devices.distributed import leads
from jaxiv.execution.tally import PER_COEFFICIENT
from jaxiv.problems import ConfoundedIV, LinearIV
from jaxiv.simulation.jobs import PlannedJob
from jaxiv.simulation.probe import Shapes
from jaxiv.simulation.request import Request
from jaxiv.storage import results

POINT_BYTES = 4096  # what the plan holds for each grid point


def check_grid(grid: Any) -> None:
    """Before its values are read, as a `range` may be of any length."""
    if isinstance(grid, Mapping):
        points = math.prod(checks.length(values) or 1 for values in grid.values())
        _require(points * POINT_BYTES, "the grid", f"{checks.shown(points)} points", "use fewer values")


def check_request(request: Request) -> None:
    """What can be told before anything is computed."""
    _check_result(request, coefficients=1, metrics=2)
    _check_moments(request)


def check_result(request: Request, shapes: Sequence[Shapes]) -> None:
    _check_result(request, max(s.coefficients for s in shapes), max(map(_measured, shapes)) + 1)


def check_run(request: Request, jobs: Sequence[PlannedJob]) -> None:
    """The states that run at once must fit in memory, and those of all trials in the folder."""
    for planned in jobs:
        _check_states(request, planned)
    if request.out is not None and leads():
        _check_disk(request, jobs, Path(request.out))


def _measured(shapes: Shapes) -> int:
    """How many numbers one trial has at a checkpoint, with one for each that the result keeps less of."""
    return sum(
        1 if name in ("theta", *PER_COEFFICIENT) else math.prod(s) for name, s in shapes.observed.items()
    )


def _check_moments(request: Request) -> None:
    """A built-in problem has dense moments, which every linear model is measured against."""
    problem, linear = request.problem, any(a.regression() is None for a in request.algorithms.values())
    if isinstance(problem, LinearIV | ConfoundedIV) and linear:
        swept = (request.grid.values.get(f"problem.{k}", [getattr(problem, k)]) for k in ("d_x", "d_z"))
        d_x, d_z = (max(checks.count("a dimension", value) for value in values) for values in swept)
        needed = 8 * (3 * d_z**2 + 2 * d_z * d_x + 2 * d_x**2)
        what = f"the moments of {checks.shown(d_x)} regressors and {checks.shown(d_z)} instruments"
        _require(needed, "the problem", what, "use fewer")


def _check_result(request: Request, coefficients: int, metrics: int) -> None:
    stops = len(request.checkpoints)
    summary = request.points * (POINT_BYTES + 8 * stops * (10 + 2 * metrics + 8 * (not request.keep_trials)))
    each = metrics - 1 + coefficients * request.keep_paths
    kept = request.points * request.trials * (stops * each + coefficients) * request.dtype.itemsize
    remedy = "set keep_trials=False, or use" if summary < machine.free_memory() else "use"
    _require(
        summary + 2 * kept * request.keep_trials,
        "the result",
        f"{checks.shown(request.points)} points by {request.trials:,} trials by {stops:,} checkpoints",
        f"{remedy} fewer points or checkpoints",
    )


def _check_states(request: Request, planned: PlannedJob) -> None:
    job, shape = planned.job, planned.job.shape
    points, trials = job.part_points, job.part_trials
    streams = ceil_div(min(points, len(job.points)), shape.points) * shape.points * trials
    # A step holds the new state and at least half of the old. Saving holds it as tiles, joined and as bytes.
    each = 1.5 * job.footprint.state_per_point if request.out is None else 3 * job.footprint.total_state
    names = list(request.algorithms)
    size = sum(shapes.state_size for shapes in planned.shapes)
    _require(
        max(int(streams * each), shape.lanes * shape.block * job.footprint.row),
        f"the state of {' and '.join(names[algorithm] for algorithm in job.algorithms)}",
        f"{checks.shown(streams)} streams at once, of {checks.shown(size)} numbers each "
        f"and in blocks of {checks.shown(shape.block)} steps,",
        "use fewer dimensions, a smaller model, or a Policy with fewer lanes, points or threads",
    )


def _check_disk(request: Request, jobs: Sequence[PlannedJob], out: Path) -> None:
    needed, stops = 0, len(request.checkpoints)
    for points, shapes in ((len(one.job.points), shapes) for one in jobs for shapes in one.shapes):
        metrics = len(set(shapes.observed) - {"diverged", "theta", *PER_COEFFICIENT})
        each = metrics + shapes.coefficients * request.keep_paths
        kept = (stops * each + shapes.coefficients) * request.dtype.itemsize * request.keep_trials
        measured = request.trials * kept + stops * metrics * 16  # in the checkpoint, and again in the result
        needed += points * (request.trials * shapes.state_bytes + 2 * measured)
    # Whether the run carries on or starts again, these files give it their room.
    held = _size(out / results.NAME) + sum(map(_size, out.glob("checkpoint/*part-*")))
    if needed - held > (free := machine.free_disk(out)):
        raise StorageError(
            f"the checkpoint is too large for the disk: {request.points:,} points by {request.trials:,} "
            f"trials need at least {_gigabytes(needed - held)} more in {out}, and {_gigabytes(int(free))} "
            "is free; use another folder, or fewer trials or points"
        )


def _size(path: Path) -> int:
    try:
        return path.stat().st_size
    except OSError:
        return 0


def _require(needed: int, subject: str, what: str, remedy: str) -> None:
    if needed > 2**26 and needed > (free := machine.free_memory()):  # asking the system takes milliseconds
        raise InputError(
            f"{subject} is too large for memory: {what} need about {_gigabytes(needed)}, "
            f"and {_gigabytes(free)} is free; {remedy}"
        )


def _gigabytes(size: int) -> str:
    return f"{size / 1e9:.3g} GB" if size < 1e11 else f"{checks.shown(size // 10**9)} GB"

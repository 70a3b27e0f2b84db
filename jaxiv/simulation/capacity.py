"""Refuses, before it starts, a run that cannot fit in memory or on the disk.

States and files are counted from below, so that no run which would have fitted is refused for them.
"""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from jaxiv.algorithms import Algorithm
from jaxiv.core import checks, machine
from jaxiv.core.arithmetic import ceil_div
from jaxiv.core.errors import StorageError
from jaxiv.engine.devices.distributed import leads
from jaxiv.execution.tally import PER_COEFFICIENT
from jaxiv.simulation import memory
from jaxiv.simulation.jobs import PlannedJob
from jaxiv.simulation.memory import gigabytes
from jaxiv.simulation.probe import Shapes
from jaxiv.simulation.request import Request
from jaxiv.storage import results

POINT_BYTES = 256  # about what the plan of a sweep over step sizes holds for each point
ALWAYS_MEASURED = 10  # statistics of the squared error at a checkpoint, beside its mean and standard error


def check_grid(grid: Any) -> None:
    """Before its values are read, as a `range` may be of any length."""
    if isinstance(grid, Mapping):
        points = math.prod(checks.length(values) or 1 for values in grid.values())
        memory.require(points * POINT_BYTES, "the grid", f"{checks.shown(points)} points", "use fewer values")


def check_request(request: Request) -> None:
    """What can be told before anything is computed."""
    _check_result(request, coefficients=1, metrics=2)
    algorithms = [algorithm for algorithm in request.algorithms.values() if isinstance(algorithm, Algorithm)]
    if any(algorithm.regression() is None for algorithm in algorithms):  # it is measured against 2SLS
        memory.check_moments(request.problem, request.grid.values)


def check_result(request: Request, shapes: Sequence[Shapes]) -> None:
    """Once the shapes of the algorithms are known."""
    coefficients = max(of_algorithm.coefficients for of_algorithm in shapes)
    _check_result(request, coefficients, metrics=max(map(_numbers_measured, shapes)) + 1)


def check_run(request: Request, jobs: Sequence[PlannedJob]) -> None:
    """The states that run at once must fit in memory, and those of all trials in the folder."""
    for planned in jobs:
        _check_states(request, planned)
    if request.out is not None and leads():
        _check_disk(request, jobs, Path(request.out))


def _numbers_measured(shapes: Shapes) -> int:
    """How many one trial has at a checkpoint, with one for each vector that the result may keep less of."""
    counted_once = ("theta", *PER_COEFFICIENT)
    return sum(1 if name in counted_once else math.prod(shape) for name, shape in shapes.observed.items())


def _check_result(request: Request, coefficients: int, metrics: int) -> None:
    if not request.holds_result:
        return
    checkpoints = len(request.checkpoints)
    statistics = ALWAYS_MEASURED + 2 * metrics
    kept_bytes = 0
    if request.keep_trials:
        per_checkpoint = metrics - 1 + (coefficients if request.keep_paths else 0)
        per_trial = (checkpoints * per_checkpoint + coefficients) * request.dtype.itemsize
        kept_bytes = 2 * request.points * request.trials * per_trial  # in the parts, and again in the result
    else:
        statistics += 8  # the means of the groups of trials
    summary_bytes = request.points * (POINT_BYTES + 8 * checkpoints * statistics)
    if summary_bytes + kept_bytes <= memory.SURELY_FREE:
        return
    remedy = "set keep_trials=False, or use" if summary_bytes < machine.free_memory() else "use"
    memory.require(
        summary_bytes + kept_bytes,
        "the result",
        f"{checks.shown(request.points)} points by {request.trials:,} trials by {checkpoints:,} checkpoints",
        f"{remedy} fewer points or checkpoints",
    )


def _check_states(request: Request, planned: PlannedJob) -> None:
    job = planned.job
    shape = job.shape
    padded_points = ceil_div(min(job.part_points, len(job.points)), shape.points) * shape.points
    streams = padded_points * ceil_div(job.part_trials, shape.trials) * shape.trials
    # A step holds the new state and at least half of the old. Saving holds it as tiles, joined and as bytes.
    per_stream = 1.5 * job.footprint.state_per_point if request.out is None else 3 * job.footprint.total_state
    names = list(request.algorithms)
    state_size = sum(shapes.state_size for shapes in planned.shapes)
    memory.require(
        max(int(streams * per_stream), shape.lanes * shape.block * job.footprint.row),
        f"the state of {' and '.join(names[index] for index in job.algorithms)}",
        f"{checks.shown(streams)} streams at once, of {checks.shown(state_size)} numbers each "
        f"and in blocks of {checks.shown(shape.block)} steps,",
        "use fewer dimensions, a smaller model, or a Policy with fewer lanes, points or threads",
    )


def _check_disk(request: Request, jobs: Sequence[PlannedJob], out: Path) -> None:
    needed = sum(
        len(planned.job.points) * _saved_bytes(request, shapes)
        for planned in jobs
        for shapes in planned.shapes
    )
    # Whether the run carries on or starts again, these files give it their room.
    needed -= _size(out / results.NAME) + sum(map(_size, out.glob("checkpoint/*part-*")))
    free = machine.free_disk(out)
    if needed > free:
        raise StorageError(
            f"the checkpoint is too large for the disk: {request.points:,} points by {request.trials:,} "
            f"trials need at least {gigabytes(needed)} more in {out}, and {gigabytes(int(free))} "
            "is free; use another folder, or fewer trials or points"
        )


def _saved_bytes(request: Request, shapes: Shapes) -> int:
    """Of one algorithm at one point. What is measured is in the checkpoint, and again in the result."""
    checkpoints = len(request.checkpoints)
    metrics = len(set(shapes.observed) - {"diverged", "theta", *PER_COEFFICIENT})
    measured = checkpoints * metrics * 16  # a mean and a variance in float64
    if request.keep_trials:
        per_checkpoint = metrics + (shapes.coefficients if request.keep_paths else 0)
        measured += (
            request.trials * (checkpoints * per_checkpoint + shapes.coefficients) * request.dtype.itemsize
        )
    return request.trials * shapes.state_bytes + 2 * measured


def _size(path: Path) -> int:
    try:
        return path.stat().st_size
    except OSError:
        return 0

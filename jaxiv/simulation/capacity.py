"""Refuses, before it starts, a run that cannot fit in memory or on the disk.

States and files are counted from below, so that no run which would have fitted is refused for them.
"""

import math
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxiv.core import checks, machine
from jaxiv.core.errors import InputError, StorageError
from jaxiv.engine.distributed import leads
from jaxiv.engine.policy import Policy
from jaxiv.execution.parts import Layout, Tiles
from jaxiv.execution.tally import PER_COEFFICIENT
from jaxiv.problems import ConfoundedIV, LinearIV
from jaxiv.simulation.probe import Shapes
from jaxiv.storage import results

if TYPE_CHECKING:
    from jaxiv.simulation.plan import Job, Request

POINT_BYTES = 4096  # what the plan holds for each grid point
LARGEST_PART = 2**20  # trials enough to fill a part; cutting up all of them could take long


def check_grid(grid: Any) -> None:
    """Before its values are read, as a `range` may be of any length."""
    if isinstance(grid, Mapping):
        points = math.prod(checks.length(values) or 1 for values in grid.values())
        _require(points * POINT_BYTES, "the grid", f"{checks.shown(points)} points", "use fewer values")


def check_request(request: "Request") -> None:
    """What can be told before anything is computed."""
    _check_result(request, coefficients=1, metrics=2)
    _check_moments(request)


def check_result(request: "Request", shapes: Sequence[Shapes]) -> None:
    _check_result(request, max(s.coefficients for s in shapes), max(len(s.observed) for s in shapes) + 1)


def check_run(
    request: "Request", jobs: Sequence["Job"], policy: Policy, out: str | os.PathLike[str] | None
) -> None:
    """The states that run at once must fit in memory, and those of all trials in the folder."""
    for job in jobs:
        _check_states(request, job, policy, saved=out is not None)
    if out is not None and leads():
        _check_disk(request, jobs, Path(out))


def _check_moments(request: "Request") -> None:
    """A built-in problem has dense moments, which every linear model is measured against."""
    problem, linear = request.problem, any(a.regression() is None for a in request.algorithms.values())
    if isinstance(problem, LinearIV | ConfoundedIV) and linear:
        swept = (request.grid.values.get(f"problem.{k}", [getattr(problem, k)]) for k in ("d_x", "d_z"))
        d_x, d_z = (max(checks.count("a dimension", value) for value in values) for values in swept)
        needed = 8 * (3 * d_z**2 + 2 * d_z * d_x + 2 * d_x**2)
        what = f"the moments of {checks.shown(d_x)} regressors and {checks.shown(d_z)} instruments"
        _require(needed, "the problem", what, "use fewer")


def _check_result(request: "Request", coefficients: int, metrics: int) -> None:
    stops = len(request.checkpoints)
    summary = request.points * (POINT_BYTES + 8 * stops * (10 + 2 * metrics))
    kept = request.points * request.trials * (stops * (metrics - 1) + coefficients) * request.dtype.itemsize
    remedy = "set keep_trials=False, or use" if summary < machine.free_memory() else "use"
    _require(
        summary + 2 * kept * request.keep_trials,
        "the result",
        f"{checks.shown(request.points)} points by {request.trials:,} trials by {stops:,} checkpoints",
        f"{remedy} fewer points or checkpoints",
    )


def _check_states(request: "Request", job: "Job", policy: Policy, saved: bool) -> None:
    shapes, points, workers = job.shapes, len(job.positions), policy.workers()
    tiling = policy.tiling(shapes.state_bytes, shapes.row_bytes, request.trials, points)
    layout = Layout.of(tiling, workers, shapes.state_bytes, min(request.trials, LARGEST_PART))
    tiles = len(Tiles(min(layout.points, points), layout.edges[1], tiling).corners)
    streams = tiles * tiling.points * tiling.trials
    # A step holds the new state and at least half of the old. Saving holds it as tiles, joined and as bytes.
    states = streams * shapes.state_bytes * (6 if saved else 3) // 2
    rows = tiling.lanes * tiling.block * shapes.row_bytes
    name = list(request.algorithms)[job.positions[0] // request.grid.size]
    _require(
        max(states, rows),
        f"the state of {name}",
        f"{checks.shown(streams)} streams at once, of {checks.shown(shapes.state_size)} numbers each "
        f"and in blocks of {checks.shown(tiling.block)} steps,",
        "use fewer dimensions, a smaller model, or a Policy with fewer lanes, points or threads",
    )


def _check_disk(request: "Request", jobs: Sequence["Job"], out: Path) -> None:
    needed, stops = 0, len(request.checkpoints)
    for job in jobs:
        metrics = len(set(job.shapes.observed) - {"diverged", "theta", *PER_COEFFICIENT})
        kept = (stops * metrics + job.shapes.coefficients) * request.dtype.itemsize * request.keep_trials
        measured = request.trials * kept + stops * metrics * 16  # in the checkpoint, and again in the result
        needed += len(job.positions) * (request.trials * job.shapes.state_bytes + 2 * measured)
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
    if needed > (free := machine.free_memory()):
        raise InputError(
            f"{subject} is too large for memory: {what} need about {_gigabytes(needed)}, "
            f"and {_gigabytes(free)} is free; {remedy}"
        )


def _gigabytes(size: int) -> str:
    return f"{size / 1e9:.3g} GB" if size < 1e11 else f"{checks.shown(size // 10**9)} GB"

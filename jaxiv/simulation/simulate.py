"""`simulate` and `sweep`."""

import contextlib
import dataclasses
import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypedDict, Unpack

import jax
import numpy as np

from jaxiv.algorithms import Algorithm
from jaxiv.core import checks
from jaxiv.core.errors import InputError, unknown
from jaxiv.core.tracing import one_call
from jaxiv.core.types import Setting
from jaxiv.engine import noise
from jaxiv.engine.devices import precision
from jaxiv.engine.distributed import check_agreement, sharing_failure
from jaxiv.engine.policy import Policy
from jaxiv.execution import audit
from jaxiv.execution.drive import Driver, saving_on_sigterm
from jaxiv.execution.progress import Progress, reporting
from jaxiv.problems import Problem
from jaxiv.simulation import capacity, cautions
from jaxiv.simulation.collect import Collector
from jaxiv.simulation.grid import Grid
from jaxiv.simulation.metrics import Metric
from jaxiv.simulation.names import named_metrics
from jaxiv.simulation.plan import Plan, Request, checkpoints_for, label, plan
from jaxiv.storage.describe import difference
from jaxiv.storage.folder import EDITION, Folder, Saved, edition_in

if TYPE_CHECKING:
    import xarray as xr

Algorithms = Algorithm | Sequence[Algorithm] | Mapping[str, Algorithm]
TRIALS = 1024


class Options(TypedDict, total=False):
    """The less common arguments of `simulate` and `sweep`."""

    checkpoints: int | Sequence[int] | np.ndarray | None
    metrics: Mapping[str, Metric] | None
    keep_trials: bool
    dtype: Any
    progress: Progress
    out: str | os.PathLike[str] | None
    overwrite: bool
    policy: Policy | None


def simulate(
    problem: Problem,
    algorithm: Algorithms,
    steps: int,
    trials: int = TRIALS,
    seed: int = 0,
    **options: Unpack[Options],
) -> "xr.Dataset":
    """Run many independent streams, and measure them at checkpoints.

    >>> import jaxiv
    >>> result = simulate(jaxiv.LinearIV(2, 4), jaxiv.OTSG(), steps=1000, trials=64)
    >>> result["sq_error"].dims, int(result["diverged"][-1])
    (('step', 'trial'), 0)

    Args:
        problem: What the rows are drawn from.
        algorithm: One algorithm; or a list or a mapping of several, which share their draws and give the
            result an `algorithm` dimension.
        steps: Rows in each stream.
        trials: Streams. Trial k is the same stream however many there are.
        seed: From 0 to 2^32 - 1.
        checkpoints: The steps to measure at, or how many to space on a log scale. By default ten a
            decade. The last step is always one.
        metrics: Your own, as {name: f}, where f(estimate, problem) gives a scalar for one trial.
        keep_trials: If False, the result holds only statistics, and memory does not grow with the trials.
        dtype: "float32" (the default) or "float64". Both see the same draws, unless the problem makes
            its own with `jax.random`.
        progress: True for a bar on a terminal, or a function of (steps done, total).
        out: A folder to save to as the run goes. The same call carries on after an interruption, and one
            with more trials or steps extends the run.
        overwrite: Discard what `out` holds.
        policy: Overrides for tiles, threads and devices.

    Returns:
        The variables of docs/results.md. A mean is infinite wherever one of its trials has diverged.
    """
    return _run(problem, algorithm, Grid({}), steps, trials, seed, options)


def sweep(
    problem: Problem,
    algorithm: Algorithms,
    grid: Mapping[str, Any] | Sequence[Mapping[str, Any]],
    steps: int,
    trials: int = TRIALS,
    seed: int = 0,
    **options: Unpack[Options],
) -> "xr.Dataset":
    """`simulate` at every point of a grid, with the same draws and one compilation for each shape.

    Args:
        grid: Either {field: values}, which gives the result one dimension for each field, or a list of
            points {field: value}, which gives it a `point` dimension. Fields are dotted names such as
            "alpha.scale", "theta0" or "problem.rho". Each algorithm takes those that it has.

    The other arguments are those of `simulate`.
    """
    with sharing_failure():
        capacity.check_grid(grid)
        points = Grid.of(grid)
    return _run(problem, algorithm, points, steps, trials, seed, options)


def checked_request(
    problem: Problem, algorithm: Algorithms, grid: Grid, steps: int, trials: int, seed: int, options: Options
) -> Request:
    for name in options.keys() - Options.__annotations__.keys():
        raise unknown("argument", name, ["steps", "trials", "seed", *Options.__annotations__])
    steps = checks.count("steps", steps, high=noise.MAX_STEPS)
    return Request(
        problem,
        label(algorithm),
        not isinstance(algorithm, Algorithm),
        grid,
        steps,
        checks.count("trials", trials, high=noise.MAX_TRIALS),
        checks.count("seed", seed, 0, noise.MAX_SEED),
        checkpoints_for(steps, options.get("checkpoints")),
        named_metrics(options.get("metrics")),
        checks.flag("keep_trials", options.get("keep_trials", True)),
        checks.precision(options.get("dtype", "float32")),
    )


@one_call()
def _run(
    problem: Problem, algorithm: Algorithms, grid: Grid, steps: int, trials: int, seed: int, options: Options
) -> "xr.Dataset":
    with sharing_failure():
        request = checked_request(problem, algorithm, grid, steps, trials, seed, options)
        policy, out = options.get("policy") or Policy(), options.get("out")
        if not isinstance(policy, Policy):
            raise InputError(f"policy must be a jaxiv.Policy, got {policy!r}")
        overwrite = checks.flag("overwrite", options.get("overwrite", False))
        # Other hosts may not see the folder; they learn its edition once it is open.
        alone = out is not None and not overwrite and jax.process_count() == 1
        with precision(request.dtype):
            planned = plan(request, edition_in(out) if out is not None and alone else Setting.EDITION)
        capacity.check_run(request, planned.jobs, policy, out)
    check_agreement(planned.config, policy, out is not None, overwrite, difference)
    cautions.before(request, planned.points)
    folder = None if out is None else Folder(out)
    with contextlib.ExitStack() as stack:
        saved = None
        if folder:
            stack.enter_context(saving_on_sigterm())
            saved = stack.enter_context(folder.open(overwrite))
        if folder and saved:
            if saved.config[EDITION] != planned.config[EDITION]:
                with precision(request.dtype):
                    planned = plan(request, saved.config[EDITION])
            if folder.admit(saved, planned):
                _audit(folder, saved, request, planned, policy)
        collector = Collector(request, planned)
        drivers = [Driver(i, job, request, policy) for i, job in enumerate(planned.jobs)]
        layouts = [driver.layout(saved and saved.layouts[i]) for i, driver in enumerate(drivers)]
        if folder:
            folder.begin(planned, layouts)
        with reporting(
            options.get("progress", False), request.points * request.trials * request.steps
        ) as report:
            for job, driver, layout in zip(planned.jobs, drivers, layouts, strict=True):
                for first in range(0, len(job.positions), layout.points):
                    points = slice(first, min(first + layout.points, len(job.positions)))
                    collector.add(
                        job,
                        points,
                        (driver.finish(points, t, folder, report) for t in layout.ranges(request.trials)),
                    )
        result = collector.dataset()
        if folder:
            folder.finish(result)
    cautions.after(request, planned.points, result)
    return result


def _audit(folder: Folder, saved: Saved, request: Request, planned: Plan, policy: Policy) -> None:
    """Refuse the folder unless the first saved part of each job comes out the same again."""
    for index, (job, layout) in enumerate(zip(planned.jobs, saved.layouts, strict=True)):
        points = slice(0, min(layout[0], len(job.positions)))
        for low in layout[1]:
            _, part = next(folder.copies(index, points, slice(low, None)))
            if part.step:
                break

        def rerun(
            trials: int, stops: np.ndarray, job: Any = job, points: Any = points, low: int = low
        ) -> Any:
            short = dataclasses.replace(request, steps=int(stops[-1]), trials=trials, checkpoints=stops)
            return Driver(0, job, short, policy).rerun(points, slice(low, low + trials))

        if part.step and not audit.reproduces(part, rerun):
            folder.refuse(
                "its code or data changed, for its first trials no longer come out as they were saved"
            )

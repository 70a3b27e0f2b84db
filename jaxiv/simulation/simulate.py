"""`simulate` and `sweep`."""

import contextlib
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Unpack

import jax

from jaxiv.core.tracing import one_call
from jaxiv.engine.devices.distributed import check_agreement, sharing_failure
from jaxiv.execution import audit
from jaxiv.execution.drive import Driver
from jaxiv.execution.job import Job
from jaxiv.execution.progress import Progress, reporting
from jaxiv.execution.signals import saving_on_sigterm
from jaxiv.problems import Problem
from jaxiv.simulation import capacity, cautions
from jaxiv.simulation.blame import blaming
from jaxiv.simulation.collect import Collector
from jaxiv.simulation.grid import Grid
from jaxiv.simulation.plan import Plan, plan
from jaxiv.simulation.request import TRIALS, Algorithms, Options, Request, checked_request
from jaxiv.storage.describe import difference
from jaxiv.storage.folder import Folder

if TYPE_CHECKING:
    import xarray as xr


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
    >>> result["sq_error"].dims, int(result["diverged"].max())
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
        metrics: Your own, as {name: f}, where f(estimate, problem) gives a scalar or a vector for one
            trial.
        keep_trials: If False, the result holds only statistics, and memory does not grow with the trials.
        keep_paths: Also keep each trial's theta at every checkpoint, as "theta_path".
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

    >>> import jaxiv
    >>> sweep(jaxiv.ConfoundedIV(), jaxiv.TOSG(), {"alpha.exponent": [0.6, 0.9]}, steps=100)["mse"].dims
    ('alpha.exponent', 'step')

    Args:
        grid: Either {field: values}, which gives the result one dimension for each field, or a list of
            points {field: value}, which gives it a `point` dimension. Fields are dotted names such as
            "alpha.scale", "theta0" or "problem.rho". Each algorithm takes those that it has.
        problem, algorithm, steps, trials, seed: As in `simulate`, whose options it takes too.
    """
    with sharing_failure():
        capacity.check_grid(grid)
        points = Grid.of(grid)
    return _run(problem, algorithm, points, steps, trials, seed, options)


@one_call()
def _run(
    problem: Problem, algorithm: Algorithms, grid: Grid, steps: int, trials: int, seed: int, options: Options
) -> "xr.Dataset":
    """Check the request, plan it, run it, and warn of what its numbers may not mean."""
    with sharing_failure():
        request = checked_request(problem, algorithm, grid, steps, trials, seed, options)
        folder = None if request.out is None else Folder(request.out)
        # Mistakes show before the folder is touched. Other hosts may not see it, and plan again below.
        glanced = folder.glance() if folder and not request.overwrite and jax.process_count() == 1 else None
        planned = plan(request, glanced)
    check_agreement(
        planned.manifest.config, request.policy, folder is not None, request.overwrite, difference
    )
    cautions.before(request, planned.overviews)
    progress = options.get("progress", False)
    if folder is None:
        result = _execute(request, planned, None, progress)
    else:
        with saving_on_sigterm(), folder.open(request.overwrite) as saved:
            if saved != glanced:
                planned = plan(request, saved)
            if saved and folder.admit(saved, planned.manifest, planned.follows_horizon):
                audit.check(folder, [planned_job.job for planned_job in planned.jobs])
            folder.begin(planned.manifest)
            result = _execute(request, planned, folder, progress)
            folder.finish(result)
    cautions.after(request, planned.overviews, result)
    return result


def _execute(request: Request, planned: Plan, folder: Folder | None, progress: Progress) -> "xr.Dataset":
    """Run each job's parts in turn, and collect their statistics."""
    collector = Collector(request, planned)
    jobs = [planned_job.job for planned_job in planned.jobs]
    with reporting(progress, request.points * request.trials * request.steps) as report:
        drivers = [
            Driver(job, number, folder, report) for number, job in enumerate(jobs)
        ]  # all compile at once
        for job, driver in zip(jobs, drivers, strict=True):
            for points in job.point_ranges():
                parts = (driver.run_part(points, trials) for trials in job.trial_ranges())
                with _blaming_the_part(request, job, points):
                    collector.add(job, points, parts)
    return collector.dataset()


def _blaming_the_part(request: Request, job: Job, points: slice) -> contextlib.AbstractContextManager[None]:
    """Only a job that calls Python as it runs can fail for a reason of its own."""
    if not (job.eager or any(graph.callbacks for graph in job.kernel.graphs)):
        return contextlib.nullcontext()
    places = job.points[points].tolist()
    return blaming(request, job.algorithms, places[0] if len(places) == 1 else None)

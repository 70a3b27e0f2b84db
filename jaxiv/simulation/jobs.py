"""Gathers grid points into jobs. Algorithms run together, on shared draws, wherever their shapes allow.

A grid point is known by its place, which is its index in the flattened grid. The points come in batches, each
with the numbers of all its points. A saved run keeps its edition, which is the version of the rules that it
began under.
"""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxiv.algorithms.base import block_step_of
from jaxiv.core.config import wants_eager
from jaxiv.engine.devices.policy import TINY_BYTES, runs_alone
from jaxiv.engine.kernel import Kernel
from jaxiv.execution.job import Job
from jaxiv.simulation import columns, probe
from jaxiv.simulation.batches import Batch
from jaxiv.simulation.blame import blaming
from jaxiv.simulation.frontend import Form
from jaxiv.simulation.kernels import Setup, kernel_of, python_kernel_of
from jaxiv.simulation.request import Request

SavedJob = dict[str, Any]
"""What a folder keeps of a job: `Job.record()`."""


class Cohort(NamedTuple):
    """The grid points at which one algorithm has the same form, and so the same kernel."""

    form: Form
    batches: list[Batch]
    places: np.ndarray  # those of the batches, increasing
    takes_blocks: bool  # whether it steps through a block of rows at once


class PlannedJob(NamedTuple):
    job: Job
    setup: Setup  # of one of its grid points
    kernel: Kernel  # row by row, however the job runs it
    shapes: list[probe.Shapes]  # of each algorithm


def cohorts_of(request: Request, batches: Sequence[Batch]) -> list[Cohort]:
    """By algorithm, and then by first place."""
    cohorts = []
    for index in range(len(request.algorithms)):
        batches_of_form: dict[Form, list[Batch]] = {}
        for batch in batches:
            batches_of_form.setdefault(batch.forms[index], []).append(batch)
        for form, members in batches_of_form.items():
            places = np.sort(np.concatenate([batch.places for batch in members]), kind="stable")
            with blaming(request, [index], int(places[0])):
                block_step = block_step_of(members[0].example.algorithms[index], request.policy.habits)
            takes_blocks = block_step is not None and form.shapes.state_bytes > TINY_BYTES
            cohorts.append(Cohort(form, members, places, takes_blocks))
    return cohorts


def jobs_of(
    request: Request, cohorts: list[Cohort], edition: int, saved: Sequence[SavedJob] | None
) -> list[PlannedJob]:
    """The jobs that a folder has `saved`, if they fit these cohorts; and otherwise the best for them."""
    if saved is not None and (as_saved := _join_as_saved(cohorts, saved)):
        return [_plan_job(request, members, edition, record) for members, record in as_saved]
    return [_plan_job(request, members, edition, None) for members in _join(cohorts)]


def _join(cohorts: list[Cohort]) -> list[list[Cohort]]:
    """Cohorts make one job if they have the same points, and want the same kind of tile."""
    jobs: dict[Hashable, list[Cohort]] = {}
    for cohort in cohorts:
        shapes = cohort.form.shapes
        apart = cohort.form.algorithm if shapes.prints_or_raises else None  # it would slow the others
        key = cohort.places.tobytes(), runs_alone(shapes.state_bytes), cohort.takes_blocks, apart
        jobs.setdefault(key, []).append(cohort)
    return list(jobs.values())


def _join_as_saved(
    cohorts: list[Cohort], saved: Sequence[SavedJob]
) -> list[tuple[list[Cohort], SavedJob]] | None:
    """The cohorts of each saved job, or None unless the saved jobs hold exactly these cohorts."""
    if len(saved) == len(cohorts):  # format 1 had a job for each cohort, and did not list what it held
        implied = ({"algorithms": [cohort.form.algorithm], "points": cohort.places} for cohort in cohorts)
        saved = [default | record for default, record in zip(implied, saved, strict=True)]
    unclaimed = {(cohort.form.algorithm, cohort.places.tobytes()): cohort for cohort in cohorts}
    jobs = []
    try:
        for record in saved:
            places = np.sort(np.asarray(record["points"], np.int64)).tobytes()
            jobs.append(([unclaimed.pop((index, places)) for index in record["algorithms"]], record))
    except KeyError:
        return None
    return None if unclaimed else jobs


def _plan_job(request: Request, cohorts: list[Cohort], edition: int, saved: SavedJob | None) -> PlannedJob:
    """Trace the kernel of these cohorts, which have the same points, and gather its params."""
    algorithms = tuple(cohort.form.algorithm for cohort in cohorts)
    shapes = [cohort.form.shapes for cohort in cohorts]
    batches = cohorts[0].batches
    places = np.asarray(saved["points"]) if saved else cohorts[0].places
    setup = batches[0].example.setup(algorithms)
    own_keys = edition > 1  # in the first edition, all trials shared a randomised algorithm's key
    with blaming(request, algorithms, int(cohorts[0].places[0])):
        row_kernel, _ = kernel_of(setup, own_keys)
        block_kernel = _block_kernel(request, cohorts, setup, own_keys)
    params, varies = _gather_params(batches, algorithms, places, request.dtype)
    job = Job.of(
        block_kernel or row_kernel,
        params,
        varies,
        places,
        largest_state=max(of_algorithm.state_bytes for of_algorithm in shapes),
        row_bytes=max(of_algorithm.row_bytes for of_algorithm in shapes),
        saved=saved,
        eager=python_kernel_of(setup, own_keys) if wants_eager() else None,
        algorithms=algorithms,
        policy=request.policy,
        trials=request.trials,
        seed=request.seed,
        checkpoints=request.checkpoints,
        keep_trials=request.keep_trials,
        dtype=request.dtype,
        workers=request.workers,
    )
    return PlannedJob(job, setup, row_kernel, shapes)


def _gather_params(
    batches: list[Batch], algorithms: Sequence[int], places: np.ndarray, dtype: np.dtype
) -> tuple[list[np.ndarray], list[bool]]:
    """The kernel's params, and which of them vary. Those have a leading axis, in the order of `places`."""
    leaves_by_batch = [jax.tree.leaves(batch.inputs.setup(algorithms)) for batch in batches]
    counts = [len(batch.places) for batch in batches]
    order = _order_of(places, batches)
    params = []
    varies = []
    for leaves in zip(*leaves_by_batch, strict=True):
        param, varied = columns.joined(leaves, counts, dtype)
        params.append(param[order] if varied else param)
        varies.append(varied)
    return params, varies


def _order_of(places: np.ndarray, batches: Sequence[Batch]) -> np.ndarray:
    """Where each of these places is, when the points of the batches are put end to end."""
    end_to_end = np.concatenate([batch.places for batch in batches])
    sorter = np.argsort(end_to_end, kind="stable")
    return sorter[np.searchsorted(end_to_end[sorter], places)]


def _block_kernel(request: Request, cohorts: list[Cohort], setup: Setup, own_keys: bool) -> Kernel | None:
    """The kernel that takes several rows at once, if all these algorithms can, and none prints or raises."""
    able = all(cohort.takes_blocks and not cohort.form.shapes.prints_or_raises for cohort in cohorts)
    if wants_eager() or not able:
        return None
    backend = request.policy.habits  # "cpu" or "gpu"
    kernel, _ = kernel_of(setup, own_keys, blocks=backend)
    return None if kernel.needs_plain_loops else kernel

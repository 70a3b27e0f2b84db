"""Turns a request into jobs. Whatever can be refused is refused here, before the run starts."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxiv.core import checks
from jaxiv.core.config import has_usual_generator
from jaxiv.core.errors import InputError, warn
from jaxiv.core.tracing import is_built_in, signature
from jaxiv.core.types import Setting
from jaxiv.engine.precision import precision
from jaxiv.engine.random import noise
from jaxiv.simulation import capacity, names
from jaxiv.simulation.batches import batches_of
from jaxiv.simulation.frontend import FrontEnd
from jaxiv.simulation.jobs import PlannedJob, cohorts_of, jobs_of
from jaxiv.simulation.kernels import drawing
from jaxiv.simulation.overview import Overview
from jaxiv.simulation.request import Request
from jaxiv.storage.describe import describe
from jaxiv.storage.fingerprint import PARTS, Fingerprint
from jaxiv.storage.manifest import EDITION, Manifest


class Plan(NamedTuple):
    jobs: list[PlannedJob]
    overviews: list[Overview]  # of each algorithm
    manifest: Manifest
    follows_horizon: bool  # whether some step size depends on `steps`. It is known only for a saved run


def plan(request: Request, saved: Manifest | None = None) -> Plan:
    """To carry on a `saved` run, the plan keeps that run's jobs and its rule for default steps."""
    if checks.traced((request.problem, request.algorithms)):
        raise InputError("simulate runs on the host; under jit, vmap or grad, use jaxiv.rollout")
    edition = saved.config[EDITION] if saved else Setting.EDITION
    with precision(request.dtype):
        capacity.check_request(request)
        front_end = FrontEnd(request, edition)
        capacity.check_result(request, [form.shapes for form in front_end.at(0).forms])

        batches = batches_of(front_end)
        cohorts = cohorts_of(request, batches)
        shapes = [cohort.form.shapes for cohort in cohorts]
        names.check_distinct(request.grid.values, request.metrics, shapes, request.keep_trials)
        names.check_paths(request.grid.values, request.metrics, request.keep_paths)

        jobs = jobs_of(request, cohorts, edition, saved.jobs if saved else None)
        capacity.check_run(request, jobs)
        _warn_of_unread_keys(front_end, jobs)

        fingerprint = _fingerprint(request, jobs)
        records = [planned.job.record() for planned in jobs]
        return Plan(
            jobs,
            [Overview(front_end, batches, index) for index in range(len(request.algorithms))],
            Manifest(_config(front_end, fingerprint), records, fingerprint),
            follows_horizon=saved is not None and _follows_horizon(front_end),
        )


def _follows_horizon(front_end: FrontEnd) -> bool:
    """Whether a longer run would have other steps."""
    request = front_end.request
    prepared = front_end.problem_at(0)
    longer = prepared.setting.changed(2 * request.steps, averaged=False)
    algorithms = enumerate(request.algorithms.values())
    return any(algorithm.resolve(longer) != prepared.resolved(index) for index, algorithm in algorithms)


def _warn_of_unread_keys(front_end: FrontEnd, jobs: Sequence[PlannedJob]) -> None:
    for key, values in front_end.request.grid.values.items():
        other = next((value for value in values if not np.array_equal(value, values[0])), None)
        if key in front_end.problem_routes or other is None:
            continue
        members = ((planned, member) for planned in jobs for member in range(len(planned.job.algorithms)))
        if not any(_reads(front_end, *member, key, (values[0], other)) for member in members):
            warn(f"sweeping {key!r} changes nothing: no algorithm reads it")


def _reads(front_end: FrontEnd, planned: PlannedJob, member: int, key: str, values: tuple[Any, Any]) -> bool:
    """Whether two values of a key can give different results, for one of a job's algorithms."""
    index = planned.job.algorithms[member]
    point = front_end.point_at(index, int(planned.job.points.min()))
    try:
        first, second = (point.at(front_end.algorithm_routes[index], {key: value}) for value in values)
    except InputError:  # the value does not go with the rest of this point, so something reads it
        return True
    if len({signature(changed.algorithm) for changed in (first, second, point)}) > 1:
        return True
    read = planned.job.kernel.params_read()
    pairs = zip(jax.tree.leaves(first.algorithm), jax.tree.leaves(second.algorithm), strict=True)
    numbered = enumerate(pairs, planned.setup.positions(member).start)
    return any(position in read and not np.array_equal(*pair) for position, pair in numbered)


def _fingerprint(request: Request, jobs: Sequence[PlannedJob]) -> Fingerprint | None:
    """What the user's own code computes, or None if the study has none."""
    if not request.metrics and is_built_in((request.problem, request.algorithms)) and has_usual_generator():
        return None
    kernels = [planned.kernel for planned in jobs]
    graphs = {
        "problem": [drawing(planned.setup.source).graph for planned in jobs],
        "algorithms": [graph for kernel in kernels for graph in (kernel.start, kernel.step)],
        "metrics": [kernel.observe for kernel in kernels],
    }
    given = {
        "problem": [_problem_params(planned) for planned in jobs],
        "algorithms": list(request.algorithms.values()),
    }
    return Fingerprint.of(graphs, given, (param for planned in jobs for param in planned.job.params))


def _problem_params(planned: PlannedJob) -> Any:
    """The params that make a job's rows and its truth, at all its points."""
    with_params = jax.tree.unflatten(jax.tree.structure(planned.setup), planned.job.params)
    return with_params.source, with_params.observers[0].truth


def _config(front_end: FrontEnd, fingerprint: Fingerprint | None) -> dict[str, Any]:
    """The study as plain data, for the result's attributes and the folder's manifest."""
    request = front_end.request
    digests = fingerprint.digests if fingerprint else dict.fromkeys(PARTS, "")
    describe_algorithm = functools.partial(describe, code=digests["algorithms"])
    resolved = map(front_end.problem_at(0).resolved, range(len(request.algorithms)))
    return {
        "steps": request.steps,
        "trials": request.trials,
        "seed": request.seed,
        "dtype": request.dtype.name,
        "keep_trials": request.keep_trials,
        **({"keep_paths": True} if request.keep_paths else {}),  # an older folder has no such key
        "checkpoints": request.checkpoints.tolist(),
        "stream_version": noise.VERSION,
        EDITION: front_end.edition,
        "problem": describe(request.problem, code=digests["problem"]),
        "algorithms": [
            {"name": name, **describe_algorithm(algorithm)} for name, algorithm in request.algorithms.items()
        ],
        "resolved": list(map(describe_algorithm, resolved)),
        "sweep": [
            {"field": key, "values": [describe(v) if isinstance(v, np.ndarray) else v for v in values]}
            for key, values in request.grid.values.items()
        ],
        "full_grid": request.grid.full,
        "metrics": describe(dict(request.metrics), code=digests["metrics"]),
    }

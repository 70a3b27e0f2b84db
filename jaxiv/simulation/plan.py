"""From a request to a plan: every check happens here, before the scan compiles."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxiv.algorithms import Algorithm
from jaxiv.core import checks, paths
from jaxiv.core.config import has_usual_generator
from jaxiv.core.errors import InputError, warn
from jaxiv.core.tracing import is_built_in, signature
from jaxiv.core.types import Setting
from jaxiv.engine.precision import precision
from jaxiv.engine.random import noise
from jaxiv.execution.tally import PATHS
from jaxiv.problems.base import source_of
from jaxiv.simulation import capacity, names, probe
from jaxiv.simulation.blame import blaming
from jaxiv.simulation.grid import PROBLEM, Routes, check_keys, problem_changes, problem_routes
from jaxiv.simulation.jobs import PlannedJob, Record, groups_of, jobs_of
from jaxiv.simulation.kernels import drawing
from jaxiv.simulation.points import Point, points_of
from jaxiv.simulation.request import Request
from jaxiv.storage.describe import describe
from jaxiv.storage.fingerprint import PARTS, Fingerprint
from jaxiv.storage.manifest import EDITION, Manifest


class Plan(NamedTuple):
    jobs: list[PlannedJob]
    points: list[Point]  # each algorithm at each grid point, in the order of the result
    manifest: Manifest
    follows_horizon: bool  # whether some step size depends on `steps`


def plan(request: Request, saved: Manifest | None = None) -> Plan:
    """To carry on a `saved` run, it keeps that one's rule for default steps, and its jobs."""
    with precision(request.dtype):
        return _plan(
            request, saved.config[EDITION] if saved else Setting.EDITION, saved.jobs if saved else None
        )


def _plan(request: Request, edition: int, saved: Sequence[Record] | None) -> Plan:
    for algorithm in request.algorithms.values():
        probe.check_types(request.problem, algorithm)
    if checks.traced((request.problem, request.algorithms)):
        raise InputError("simulate runs on the host; under jit, vmap or grad, use jaxiv.rollout")
    capacity.check_request(request)
    # The first grid point alone shows most mistakes. An unknown field is reported once all are known.
    first, keys = next(iter(request.grid)), list(request.grid.values)
    with blaming(request, [], point=0):
        base = paths.assign(request.problem, problem_changes(first, problem_routes(keys, request.problem)))
    resolved, shapes = {}, []
    for index, (name, algorithm) in enumerate(request.algorithms.items()):
        with blaming(request, [index], point=0):
            resolved[name] = probe.resolve(base, algorithm, request.steps, edition)
    routes = [Routes.of(keys, request.algorithms[k], a) for k, a in resolved.items()]
    check_keys(keys, request.problem, routes)
    for index, algorithm in enumerate(resolved.values()):
        with blaming(request, [index], point=0):
            shapes.append(probe.shapes(base, algorithm, request.metrics))
    capacity.check_result(request, shapes)

    points = points_of(request, routes, edition)
    groups = groups_of(request, points)
    names.check_distinct(keys, request.metrics, [group.shapes for group in groups], request.keep_trials)
    if request.keep_paths and (taken := {*keys, *dict(request.metrics)} & set(PATHS)):
        raise InputError(f"keep_paths=True needs the name {min(taken)!r}; rename your metric or field")
    jobs = jobs_of(request, points, groups, saved)
    capacity.check_run(request, jobs)
    for key in (key for key in keys if not key.startswith(PROBLEM)):
        if not _matters(key, request.grid.values[key], routes, jobs, points):
            warn(f"sweeping {key!r} changes nothing: no algorithm reads it")

    longer = points[0][0].setting.changed(2 * request.steps, averaged=False)
    follows = any(a.resolve(longer) != resolved[k] for k, a in request.algorithms.items())
    fingerprint = _fingerprint(request, jobs, points[0])
    config = _config(request, resolved, fingerprint, edition)
    manifest = Manifest(config, [planned.job.record() for planned in jobs], fingerprint)
    return Plan(jobs, [point for own in points for point in own], manifest, follows)


def _matters(
    key: str, values: list[Any], routes: list[Routes], jobs: list[PlannedJob], points: list[list[Point]]
) -> bool:
    """Whether some algorithm reads a swept field, so that its values can give different results."""
    other = next((value for value in values if not np.array_equal(value, values[0])), None)
    if other is None:
        return True
    for job, setup, *_ in jobs:
        read = job.kernel.params_read()
        for i, algorithm in enumerate(job.algorithms):
            point = points[algorithm][job.points.min()]
            try:
                one, two = (
                    point.at(routes[algorithm], {key: value}).algorithm for value in (values[0], other)
                )
            except InputError:  # it does not go with the rest of this point, so something reads it
                return True
            if not signature(one) == signature(two) == signature(point.algorithm):
                return True
            pairs = enumerate(zip(*map(jax.tree.leaves, (one, two)), strict=True), setup.places(i).start)
            if any(place in read and not np.array_equal(a, b) for place, (a, b) in pairs):
                return True
    return False


def _fingerprint(request: Request, jobs: list[PlannedJob], points: list[Point]) -> Fingerprint | None:
    if not request.metrics and is_built_in((request.problem, request.algorithms)) and has_usual_generator():
        return None
    kernels = [planned.kernel for planned in jobs]
    problems = {id(point.problem): point.problem for point in points}.values()
    graphs = {
        "problem": [drawing(planned.setup.source).graph for planned in jobs],
        "algorithms": [graph for kernel in kernels for graph in (kernel.start, kernel.step)],
        "metrics": [kernel.observe for kernel in kernels],
    }
    given = {
        "problem": [(source_of(problem), problem.truth()) for problem in problems],
        "algorithms": list(request.algorithms.values()),
    }
    return Fingerprint.of(graphs, given, (param for planned in jobs for param in planned.job.params))


def _config(
    request: Request, resolved: dict[str, Algorithm], fingerprint: Fingerprint | None, edition: int
) -> dict[str, Any]:
    digests = fingerprint.digests if fingerprint else dict.fromkeys(PARTS, "")
    problem, algorithms, metrics = (functools.partial(describe, code=digests[part]) for part in PARTS)
    return {
        "steps": request.steps,
        "trials": request.trials,
        "seed": request.seed,
        "dtype": request.dtype.name,
        "keep_trials": request.keep_trials,
        **({"keep_paths": True} if request.keep_paths else {}),  # an older folder has no such key
        "checkpoints": request.checkpoints.tolist(),
        "stream_version": noise.VERSION,
        EDITION: edition,
        "problem": problem(request.problem),
        "algorithms": [{"name": name, **algorithms(a)} for name, a in request.algorithms.items()],
        "resolved": [algorithms(a) for a in resolved.values()],
        "sweep": [{"field": k, "values": describe(v)} for k, v in request.grid.values.items()],
        "full_grid": request.grid.full,
        "metrics": metrics(dict(request.metrics)),
    }

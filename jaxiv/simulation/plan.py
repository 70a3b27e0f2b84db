"""From a request to jobs: every check happens here, before the scan compiles."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxiv import theory
from jaxiv.algorithms import Algorithm
from jaxiv.core import checks, limits, paths
from jaxiv.core.errors import InputError, warn
from jaxiv.core.tracing import is_built_in, signature
from jaxiv.core.types import Setting
from jaxiv.engine import noise
from jaxiv.engine.devices import at_precision
from jaxiv.engine.scan import Case
from jaxiv.problems import Problem
from jaxiv.problems.base import source_of
from jaxiv.simulation import capacity, names, probe
from jaxiv.simulation.grid import PROBLEM, Grid, Routes, check_keys, numeric_fields, problem_changes
from jaxiv.simulation.metrics import Metric, observer
from jaxiv.storage.describe import describe
from jaxiv.storage.fingerprint import PARTS, Fingerprint

PER_DECADE = 10


@dataclasses.dataclass(frozen=True)
class Request:
    """The checked arguments of `simulate` or `sweep`."""

    problem: Problem
    algorithms: dict[str, Algorithm]
    labelled: bool  # whether the result has an `algorithm` dimension
    grid: Grid
    steps: int
    trials: int
    seed: int
    checkpoints: np.ndarray
    metrics: tuple[tuple[str, Metric], ...]
    keep_trials: bool
    dtype: np.dtype

    @property
    def points(self) -> int:
        return len(self.algorithms) * self.grid.size


@dataclasses.dataclass
class Job:
    """The grid points of one algorithm that have the same shapes, and so share one compilation."""

    positions: np.ndarray  # in the result's flat axis of algorithms by grid points
    case: Case  # of the first point
    varies: tuple[bool, ...]
    shared: list[np.ndarray]
    varied: list[np.ndarray]
    shapes: probe.Shapes
    references: dict[str, np.ndarray]  # theory for each point


class Point(NamedTuple):
    """One algorithm at one grid point."""

    problem: Problem
    setting: Setting
    algorithm: Algorithm  # with every step explicit
    given: Algorithm  # with None where a step was left to its default


class Plan(NamedTuple):
    jobs: list[Job]
    config: dict[str, Any]
    follows_horizon: bool  # whether some step size depends on `steps`
    points: list[Point]  # in the order of the result
    fingerprint: Fingerprint | None  # if there is any code of the user's


def checkpoints_for(steps: int, checkpoints: Any) -> np.ndarray:
    """The steps to measure at. The default ones do not move when a run is extended."""
    if checkpoints is None:
        stops = np.round(10 ** (np.arange(PER_DECADE * 10) / PER_DECADE))
    elif not np.iterable(checkpoints):
        most = limits.CHECKPOINTS if steps > limits.CHECKPOINTS else None  # a step is measured only once
        many = checks.count("checkpoints", checkpoints, high=most)
        every = many > 25 * steps  # so many on a log scale leave no step out
        stops = np.arange(1.0, steps) if every else np.round(np.geomspace(steps, 1, many))
    else:
        checks.count("the number of checkpoints", checks.length(checkpoints), 0, limits.CHECKPOINTS)
        stops = np.array([checks.count("each checkpoint", stop, high=steps) for stop in checkpoints])
    ordered = np.sort(np.append(stops[stops < steps], steps)).astype(np.int64)
    return ordered[np.diff(ordered, prepend=0) > 0]  # np.unique is slow on millions


def label(algorithms: Any) -> dict[str, Algorithm]:
    """Names for one algorithm, a list of them, or a mapping that has its own."""
    if isinstance(algorithms, Mapping):
        named = {str(name): algorithm for name, algorithm in algorithms.items()}
        if len(named) < len(algorithms):
            raise InputError(f"two algorithms have the same name as text: {', '.join(map(repr, algorithms))}")
    else:
        several = algorithms if isinstance(algorithms, list | tuple) else [algorithms]
        named = dict(zip(distinct([default_name(a) for a in several]), several, strict=True))
    if not named:
        raise InputError("there is no algorithm to run")
    return named


def default_name(algorithm: Any) -> str:
    inner = getattr(algorithm, "algorithm", None)
    name = {"TwoSLS": "2SLS"}.get(type(algorithm).__name__, type(algorithm).__name__)
    if isinstance(inner, Algorithm):
        return f"{name} {default_name(inner)}"
    return f"{name} (printed)" if getattr(algorithm, "gain", None) == "printed" else name


def distinct(names: Sequence[str]) -> list[str]:
    """Repeated names get a number."""
    out: list[str] = []
    for name in names:
        candidates = (name if i == 1 else f"{name} {i}" for i in range(1, len(names) + 2))
        out.append(next(c for c in candidates if c not in out))
    return out


def plan(request: Request, edition: int = Setting.EDITION) -> Plan:
    """Call it at the request's precision. `edition` is that of the default steps."""
    first, keys = next(iter(request.grid)), list(request.grid.values)
    for algorithm in request.algorithms.values():
        probe.check_types(request.problem, algorithm)
    if checks.traced((request.problem, request.algorithms)):
        raise InputError("simulate runs on the host; under jit, vmap or grad, use jaxiv.rollout")
    capacity.check_request(request)
    # An unknown field is reported below, once the algorithms' fields are known too.
    fields = numeric_fields(request.problem)
    base = paths.assign(request.problem, {k: v for k, v in problem_changes(first).items() if k in fields})
    resolved = {k: probe.resolve(base, a, request.steps, edition) for k, a in request.algorithms.items()}
    routes = [Routes.of(keys, request.algorithms[k], a) for k, a in resolved.items()]
    check_keys(keys, request.problem, routes)
    shapes = [probe.shapes(base, a, request.metrics) for a in resolved.values()]
    capacity.check_result(request, shapes)

    problems: dict[str, tuple[Problem, Setting]] = {}
    groups: dict[Any, dict[int, Point]] = {}
    for index, (algorithm, route) in enumerate(zip(request.algorithms.values(), routes, strict=True)):
        for offset, values in enumerate(request.grid):
            changes = problem_changes(values)
            key = repr({k: np.asarray(v).tolist() for k, v in changes.items()})
            if key not in problems:
                problem = paths.assign(request.problem, changes)
                problems[key] = problem, probe.setting_for(problem, request.steps, edition)
            problem, setting = problems[key]
            given = paths.assign(algorithm, {name: values[k] for k, name in route.early.items()})
            changed = paths.assign(
                given.resolve(setting), {name: values[k] for k, name in route.late.items()}
            )
            group = groups.setdefault((index, signature((problem, changed))), {})
            group[index * request.grid.size + offset] = Point(problem, setting, changed, given)
    shapes = [_check(next(iter(group.values())), request) for group in groups.values()]
    jobs = [_job(group, s, request) for group, s in zip(groups.values(), shapes, strict=True)]

    setting = Setting(lambda: next(iter(problems.values()))[1].moments, request.steps + 1, edition=edition)
    follows = any(a.resolve(setting) != resolved[k] for k, a in request.algorithms.items())
    points = {i: point for group in groups.values() for i, point in group.items()}
    ordered = [points[i] for i in range(request.points)]
    names.check_distinct(
        request.grid.values, request.metrics, [job.shapes for job in jobs], request.keep_trials
    )
    _warn_of_idle_fields(request, routes, jobs, ordered)
    fingerprint = _fingerprint(request, jobs, ordered)
    return Plan(jobs, _config(request, resolved, fingerprint, edition), follows, ordered, fingerprint)


def _fingerprint(request: Request, jobs: list[Job], points: list[Point]) -> Fingerprint | None:
    functions = [metric for _, metric in request.metrics]
    if not functions and is_built_in((request.problem, request.algorithms)):
        return None
    problems = {id(point.problem): point.problem for point in points}.values()
    given = {
        "problem": [(source_of(problem), problem.truth()) for problem in problems],
        "algorithms": list(request.algorithms.values()),
    }
    derived = (array for job in jobs for array in (*job.shared, *job.varied))
    return Fingerprint.of([job.case for job in jobs], given, derived)


def _warn_of_idle_fields(
    request: Request, routes: list[Routes], jobs: list[Job], points: list[Point]
) -> None:
    """Of a swept field that no algorithm reads, so that all its values would give one result."""
    for key, values in request.grid.values.items():
        other = next((value for value in values if not np.array_equal(value, values[0])), None)
        if key.startswith(PROBLEM) or other is None:
            continue
        matters = False
        for job in jobs:
            first, route = points[job.positions[0]], routes[job.positions[0] // request.grid.size]
            for value in (values[0], other) if key in route.early | route.late else ():
                try:
                    early = {route.early[key]: value} if key in route.early else {}
                    late = {route.late[key]: value} if key in route.late else {}
                    changed = paths.assign(paths.assign(first.given, early).resolve(first.setting), late)
                except InputError:  # it does not go with the rest of this point, so something reads it
                    matters = True
                    continue
                pairs = zip(jax.tree.leaves(changed), job.case.numbers.algorithm, strict=False)
                moved = {i for i, (a, b) in enumerate(pairs) if not np.array_equal(a, b)}
                matters |= signature(changed) != signature(first.algorithm) or bool(moved & job.case.reads())
        if not matters:
            warn(f"sweeping {key!r} changes nothing: no algorithm reads it")


def _check(point: Point, request: Request) -> probe.Shapes:
    probe.check_problem(point.problem, point.algorithm)
    return probe.shapes(point.problem, point.algorithm, request.metrics)


def _job(points: dict[int, Point], shapes: probe.Shapes, request: Request) -> Job:
    per_problem: dict[int, tuple[Any, ...]] = {}
    rows, references, case = [], [], None
    for problem, setting, algorithm, _ in points.values():
        if id(problem) not in per_problem:
            observe, floor = observer(
                problem, algorithm, shapes.has_gamma, np.uint32(request.seed), request.metrics
            )
            case = case or probe.case_of(problem, algorithm, observe)
            known = (
                {}
                if floor is None
                else {
                    "test_mse_floor": floor,
                    "efficiency_bound": theory.efficiency_bound(setting.moments, 1),
                }
            )
            per_problem[id(problem)] = (
                jax.tree.leaves(source_of(problem, algorithm.reads)),
                jax.tree.leaves(observe),
                known,
            )
        before, after, known = per_problem[id(problem)]
        rows.append(before + jax.tree.leaves(algorithm) + after)
        references.append(known)
    shared, varied, varies = [], [], []
    for column in zip(*rows, strict=True):
        varies.append(any(leaf is not column[0] and not np.array_equal(leaf, column[0]) for leaf in column))
        if varies[-1]:
            varied.append(np.stack([at_precision(leaf, request.dtype) for leaf in column]))
        else:
            shared.append(at_precision(column[0], request.dtype))
    stacked = {name: np.array([known[name] for known in references]) for name in references[0]}
    assert case is not None
    return Job(np.array(list(points)), case, tuple(varies), shared, varied, shapes, stacked)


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
        "checkpoints": request.checkpoints.tolist(),
        "stream_version": noise.VERSION,
        "defaults_edition": edition,
        "problem": problem(request.problem),
        "algorithms": [{"name": name, **algorithms(a)} for name, a in request.algorithms.items()],
        "resolved": [algorithms(a) for a in resolved.values()],
        "sweep": [{"field": k, "values": describe(v)} for k, v in request.grid.values.items()],
        "full_grid": request.grid.full,
        "metrics": metrics(dict(request.metrics)),
    }

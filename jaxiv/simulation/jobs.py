"""Gathers points into jobs. Algorithms run together, on shared draws, wherever their shapes allow."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxiv.algorithms.base import block_step_of
from jaxiv.core.config import wants_eager
from jaxiv.core.tracing import signature
from jaxiv.engine.devices.policy import TINY_BYTES, runs_alone
from jaxiv.engine.kernel import Kernel
from jaxiv.engine.precision import at_precision
from jaxiv.execution.job import Job
from jaxiv.problems import Problem
from jaxiv.simulation import probe
from jaxiv.simulation.blame import blaming
from jaxiv.simulation.kernels import Setup, kernel_of, python_kernel_of
from jaxiv.simulation.metrics import observer, twosls_variance
from jaxiv.simulation.points import Point
from jaxiv.simulation.request import Request
from jaxiv.simulation.variants import Variants

Record = dict[str, Any]


class AlikePoints(NamedTuple):
    """The grid points at which one algorithm has the same shapes and the same code."""

    algorithm: int
    points: tuple[int, ...]
    shapes: probe.Shapes
    blocks: bool  # whether it takes a block of rows at once


class PlannedJob(NamedTuple):
    job: Job
    setup: Setup  # of its first grid point, which is `job.points.min()`
    kernel: Kernel  # row by row, however the job runs it
    shapes: list[probe.Shapes]  # of each algorithm
    references: dict[tuple[int, int], dict[str, Any]]  # theory, for each algorithm and grid point


def groups_of(request: Request, points: list[list[Point]]) -> list[AlikePoints]:
    variant_at = _variants(request, [point.problem for point in points[0]])
    found = []
    for algorithm, own in enumerate(points):
        alike: dict[Hashable, list[int]] = {}
        for i, point in enumerate(own):
            alike.setdefault((variant_at[i], signature(point.algorithm)), []).append(i)
        for members in alike.values():
            first = own[members[0]]
            with blaming(request, [algorithm], members[0]):
                probe.check_problem(first.problem, first.algorithm)
                shapes = probe.shapes(first.problem, first.algorithm, request.metrics)
                offered = block_step_of(first.algorithm, request.policy.habits) is not None
            found.append(
                AlikePoints(algorithm, tuple(members), shapes, offered and shapes.state_bytes > TINY_BYTES)
            )
    return found


def _variants(request: Request, problems: list[Problem]) -> list[Hashable]:
    """For each grid point, a key that it shares with those whose problems differ only in their leaves."""
    of_signature: dict[Hashable, Variants] = {}
    of_problem: dict[int, Hashable] = {}
    for point, problem in enumerate(problems):
        if id(problem) not in of_problem:
            key = signature(problem)
            variants = of_signature.get(key) or of_signature.setdefault(key, Variants(problem))
            with blaming(request, [], point):
                of_problem[id(problem)] = variants, variants.number(problem)
    return [of_problem[id(problem)] for problem in problems]


def jobs_of(
    request: Request, points: list[list[Point]], groups: list[AlikePoints], saved: Sequence[Record] | None
) -> list[PlannedJob]:
    """The jobs that a folder has `saved`, if they fit these groups; else the best for them."""
    if saved is not None and (joined := _as_saved(groups, saved)):
        return [_planned(request, points, members, record) for members, record in joined]
    together: dict[Hashable, list[AlikePoints]] = {}
    for group in groups:
        apart = group.algorithm if group.shapes.prints_or_raises else None  # it would slow the others
        key = group.points, runs_alone(group.shapes.state_bytes), group.blocks, apart
        together.setdefault(key, []).append(group)
    return [_planned(request, points, members, None) for members in together.values()]


def _as_saved(
    groups: list[AlikePoints], saved: Sequence[Record]
) -> list[tuple[list[AlikePoints], Record]] | None:
    if len(saved) == len(groups):  # format 1 had a job for each group, and did not list what it held
        defaults = ({"algorithms": [group.algorithm], "points": group.points} for group in groups)
        saved = [default | record for default, record in zip(defaults, saved, strict=True)]
    left = {(group.algorithm, group.points): group for group in groups}
    try:
        joined = [([left.pop((a, tuple(sorted(r["points"])))) for a in r["algorithms"]], r) for r in saved]
    except KeyError:
        return None
    return None if left else joined


def _planned(
    request: Request, points: list[list[Point]], groups: list[AlikePoints], saved: Record | None
) -> PlannedJob:
    order = saved["points"] if saved else groups[0].points
    of_problem: dict[int, tuple[Setup, list[Any], list[Any], list[dict[str, Any]]]] = {}
    references: dict[Any, Any] = {}
    rows, setups = [], {}
    for i in order:
        own = [points[group.algorithm][i] for group in groups]
        algorithms = tuple(point.algorithm for point in own)
        if id(own[0].problem) not in of_problem:
            observers, known = zip(
                *(_observed(request, i, *pair) for pair in zip(own, groups, strict=True)), strict=True
            )
            setup = Setup.of(own[0].problem, algorithms, observers)
            of_problem[id(own[0].problem)] = (
                setup,
                jax.tree.leaves(setup.source),
                jax.tree.leaves(observers),
                list(known),
            )
        setup, before, after, theories = of_problem[id(own[0].problem)]
        setups[i] = setup._replace(algorithms=algorithms)
        rows.append(before + jax.tree.leaves(algorithms) + after)
        references |= {(group.algorithm, i): known for group, known in zip(groups, theories, strict=True)}
    numbers, varies = [], []
    for column in zip(*rows, strict=True):
        varies.append(any(leaf is not column[0] and not np.array_equal(leaf, column[0]) for leaf in column))
        each = [at_precision(leaf, request.dtype) for leaf in (column if varies[-1] else column[:1])]
        numbers.append(np.stack(each) if varies[-1] else each[0])
    first, shapes = setups[min(order)], [group.shapes for group in groups]
    own_keys = points[0][0].setting.edition > 1
    members = tuple(group.algorithm for group in groups)
    with blaming(request, members, min(order)):
        by_rows, _ = kernel_of(first, own_keys)
        in_blocks = _block_kernel(request, groups, first, own_keys)
    job = Job.of(
        in_blocks or by_rows,
        numbers,
        varies,
        order,
        largest_state=max(one.state_bytes for one in shapes),
        row_bytes=max(one.row_bytes for one in shapes),
        saved=saved,
        eager=python_kernel_of(first, own_keys) if wants_eager() else None,
        algorithms=members,
        **{
            name: getattr(request, name)
            for name in ("policy", "trials", "seed", "checkpoints", "keep_trials", "dtype")
        },
    )
    return PlannedJob(job, first, by_rows, shapes, references)


def _block_kernel(request: Request, groups: list[AlikePoints], setup: Setup, own_keys: bool) -> Kernel | None:
    """The kernel that takes several rows at once, if all these algorithms can and no step is watched."""
    if wants_eager() or any(not group.blocks or group.shapes.prints_or_raises for group in groups):
        return None
    kernel, _ = kernel_of(setup, own_keys, request.policy.habits)
    return None if kernel.needs_plain_loops else kernel


def _observed(request: Request, place: int, point: Point, group: AlikePoints) -> tuple[Any, dict[str, Any]]:
    seed = np.uint32(request.seed)
    with blaming(request, [group.algorithm], place):
        observe, floor = observer(
            point.problem, point.algorithm, group.shapes.has_gamma, seed, request.metrics
        )
        variance = twosls_variance(point.problem, point.algorithm, lambda: point.setting.moments)
    star = point.problem.truth().theta if group.shapes.fixed_truth else None
    known = {"test_mse_floor": floor, "efficiency_bound": variance, "theta_star": star}
    identification = request.reports_unidentified(point.setting.edition)
    return observe.replace(paths=request.keep_paths, identification=identification), known

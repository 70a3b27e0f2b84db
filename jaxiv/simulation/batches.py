"""Resolves many grid points at once, so that a wide sweep does not wait for Python.

To resolve a point is to turn its swept values into all the numbers that a run needs there: the problem's,
each algorithm's with its default steps, and those of what is measured. `FrontEnd` does that for one point.

Here that same code is traced once with the swept numbers as tracers, and its graph is evaluated for all the
points. The result is a `Batch`: the inputs of one point, in which each leaf that varies is a `Column`.

    {"alpha.scale": [0.1, 0.2, 0.3]}  ->  OTSG(alpha=PowerLaw(scale=Column([0.1, 0.2, 0.3]), exponent=0.95))

A point is instead resolved on its plain numbers wherever a trace would not give the same: where the code
cannot be traced, as when it branches on a swept number or hands it to NumPy; where one of its assumptions
fails (core/assumptions.py), which is how a bad value gets its error; and where a spot check disagrees.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxiv.core import assumptions, checks
from jaxiv.core.assumptions import Assumption
from jaxiv.core.tracing import record, signature
from jaxiv.engine.precision import precision
from jaxiv.simulation import columns
from jaxiv.simulation.columns import Column
from jaxiv.simulation.frontend import Form, FrontEnd, GridPoint, PointInputs
from jaxiv.simulation.risks import risks
from jaxiv.simulation.routes import static_keys
from jaxiv.simulation.variants import compute_alike

# Below these sizes, one point at a time is quicker. A point takes about 0.3 ms and a problem 2 ms, against
# 4 ms for a trace, and for a compilation 0.1 s or a second if it includes moments and default steps.
FEWEST_TO_TRACE = 16
FEWEST_TO_COMPILE = 256
FEWEST_PROBLEMS = 128
RISKIEST = 8  # problems of a batch, by each of the `risks`, that the warnings look at
AGREEMENT = 1e-4  # of a spot check. The rows of the test MSE are float32, and programs round differently


class Batch(NamedTuple):
    """Grid points whose inputs differ only in the values of leaves."""

    places: np.ndarray  # increasing
    forms: list[Form]  # of each algorithm
    example: PointInputs  # on plain numbers, to trace kernels from
    inputs: PointInputs  # the same, with a `Column` for each leaf that varies
    notable: list[int]  # the places whose problems the warnings should look at


class Evaluated(NamedTuple):
    """The traced front end at some points."""

    leaves: dict[int, Column]  # those that vary, by their position among the leaves of the inputs
    trusted: np.ndarray  # for each point, whether plain numbers would give the same
    risks: Column | None


class NeedsNumbers(Exception):
    """A trace does not serve these points, which must be resolved on their plain numbers."""


def batches_of(front_end: FrontEnd) -> list[Batch]:
    """Every point of the grid, in as few batches as its code allows, by their first place."""
    grid = front_end.request.grid
    first = front_end.at(0)
    static = static_keys(first.prepared.problem, front_end.problem_routes)
    for point, routes in zip(first.points, front_end.algorithm_routes, strict=True):
        static |= static_keys(point.algorithm, routes.fields)
    traceable = [key for key in grid.arrays if key not in static]
    of_algorithms = [key for key in traceable if key not in front_end.problem_routes]
    attempts = [list(keys) for keys in dict.fromkeys(map(tuple, (traceable, of_algorithms))) if keys]
    batches = list(_traced_batches(front_end, np.arange(grid.size), attempts))

    unserved = np.ones(grid.size, bool)
    for batch in batches:
        unserved[batch.places] = False
    # All are checked before any draws its test rows, so that a bad value is refused before that compiles.
    alone = {place: front_end.at(place) if place else first for place in np.flatnonzero(unserved).tolist()}
    for place, grid_point in alone.items():
        inputs = front_end.inputs(grid_point, place)
        batches.append(Batch(np.array([place]), grid_point.forms, inputs, inputs, [place]))
    return sorted(batches, key=lambda batch: batch.places[0])


def _traced_batches(
    front_end: FrontEnd, places: np.ndarray, attempts: Sequence[list[str]]
) -> Iterator[Batch]:
    """Trace the first of these sets of keys. The points that it does not serve go on to the next, if any."""
    if not attempts or len(places) < FEWEST_TO_TRACE:
        return
    grid = front_end.request.grid
    keys, *fewer_keys = attempts
    for block in grid.split(places, [key for key in grid.values if key not in keys]):
        batch = _at_once(front_end, block, keys) if _is_worth_tracing(front_end, block, keys) else None
        if batch:
            yield batch
        if batch is None or len(batch.places) < len(block):
            left = block if batch is None else np.setdiff1d(block, batch.places, assume_unique=True)
            yield from _traced_batches(front_end, left, fewer_keys)


def _is_worth_tracing(front_end: FrontEnd, places: np.ndarray, keys: list[str]) -> bool:
    problem_keys = [key for key in keys if key in front_end.problem_routes]
    if not problem_keys:
        return len(places) >= FEWEST_TO_TRACE
    return len(np.unique(front_end.request.grid.labels(problem_keys, places))) >= FEWEST_PROBLEMS


def _at_once(front_end: FrontEnd, places: np.ndarray, keys: list[str]) -> Batch | None:
    """The batch of those of these points that a trace in `keys` serves. They agree on all other keys."""
    first = front_end.at(int(places[0]))
    example = front_end.inputs(first, int(places[0]))
    try:
        with precision(np.dtype(np.float64)):  # as NumPy would compute
            evaluated = _evaluate(front_end, first, example, places, keys)
    except Exception:  # on plain numbers the same code works, or raises this for the point that causes it
        return None
    trusted = np.flatnonzero(evaluated.trusted)
    if not len(trusted):
        return None

    leaves, structure = jax.tree.flatten(example)
    everywhere = len(trusted) == len(places)
    for position, column in evaluated.leaves.items():
        leaves[position] = column if everywhere else column.select(trusted)
    served = places[trusted]
    spots = sorted({len(served) // 2, len(served) - 1})
    if not all(_agrees(front_end, first, leaves, int(served[spot]), spot) for spot in spots):
        return None
    notable = [0, *spots]
    if evaluated.risks is not None:
        notable += _riskiest(evaluated.risks.select(trusted))
    return Batch(
        served, first.forms, example, jax.tree.unflatten(structure, leaves), served[notable].tolist()
    )


def _evaluate(
    front_end: FrontEnd, first: GridPoint, example: PointInputs, places: np.ndarray, keys: list[str]
) -> Evaluated:
    """Trace the front end in these keys, and evaluate it at these places. `first` is the first of them."""
    request = front_end.request
    first_values = request.grid.at(int(places[0]))
    sweeps_problems = any(key in front_end.problem_routes for key in keys)
    assumed: list[Assumption] = []

    def resolve(seed: jax.Array, swept: list[jax.Array]) -> Any:
        values = first_values | dict(zip(keys, swept, strict=True))
        with assumptions.collecting(assumed):
            grid_point = front_end.traced(first, values, seed if sweeps_problems else None)
            inputs = front_end.inputs(grid_point, place=None)
        _require_same_form(first, example, grid_point, inputs)
        leaves = {i: leaf for i, leaf in enumerate(jax.tree.leaves(inputs)) if checks.traced(leaf)}
        ranked = sweeps_problems and first.prepared.has_moments
        return leaves, [value for value, _ in assumed], risks(grid_point.prepared.setting) if ranked else None

    seed = request.seed_word
    swept = _swept_columns(front_end, places, keys)
    traced = record(resolve, seed, [column[0] for column in swept])
    graph = traced.graph
    if graph.has_effects or graph.callbacks:
        raise NeedsNumbers
    if graph.operations and not sweeps_problems and len(places) < FEWEST_TO_COMPILE:
        raise NeedsNumbers
    outputs = columns.evaluate(graph, [seed, *swept])
    leaves, assumed_values, scores = traced.results.unflatten(outputs)

    # An output that no swept number reaches has no column. It is as at the first point, which was checked.
    leaves = {position: column for position, column in leaves.items() if column is not None}
    trusted = np.ones(len(places), bool)
    for column in leaves.values():  # where NumPy raises an error, JAX gives NaN
        trusted &= column.all_true(np.isfinite)
    for column, (value, holds) in zip(assumed_values, assumed, strict=True):
        if column is not None:
            trusted &= column.all_true(holds)
        elif not checks.traced(value):
            trusted &= np.all(holds(value))
    return Evaluated(leaves, trusted, scores)


def _swept_columns(front_end: FrontEnd, places: np.ndarray, keys: list[str]) -> list[Column]:
    """Each key's values at these places. Those of the problem have a row for each distinct problem."""
    grid = front_end.request.grid
    problem_keys = [key for key in keys if key in front_end.problem_routes]
    if problem_keys:
        labels = grid.labels(problem_keys, places)
        _, firsts, index = np.unique(labels, return_index=True, return_inverse=True)
    swept = []
    for key in keys:
        values = grid.arrays[key].astype(np.float64)
        if key in problem_keys:
            swept.append(Column(values[grid.positions(key, places[firsts])], index))
        else:
            swept.append(Column(values[grid.positions(key, places)]))
    return swept


def _require_same_form(
    first: GridPoint, example: PointInputs, traced: GridPoint, traced_inputs: PointInputs
) -> None:
    """Kernels are traced from the example, so a swept number must reach them through leaves alone."""
    same_problem = traced.prepared is first.prepared
    if not (same_problem or compute_alike(first.prepared.problem, traced.prepared.problem)):
        raise NeedsNumbers
    expected, actual = (
        (signature((inputs.algorithms, inputs.references)), list(map(np.shape, jax.tree.leaves(inputs))))
        for inputs in (example, traced_inputs)
    )
    if expected != actual:
        raise NeedsNumbers


def _agrees(front_end: FrontEnd, first: GridPoint, leaves: list[Any], place: int, row: int) -> bool:
    """Whether one row of a batch's leaves is what plain numbers give at its place."""
    grid_point = front_end.at(place)
    expected_leaves = jax.tree.leaves(front_end.inputs(grid_point, place))
    if grid_point.forms != first.forms or len(expected_leaves) != len(leaves):
        return False
    for expected, leaf in zip(expected_leaves, leaves, strict=True):
        if isinstance(leaf, Column):
            slack = AGREEMENT * np.max(np.abs(expected), initial=0)
            if not np.allclose(leaf[row], expected, rtol=0, atol=slack):
                return False
    return True


def _riskiest(scores: Column) -> list[int]:
    """The positions of one point on each of the problems that score highest in some way."""
    assert scores.index is not None, "the scores depend on the problem alone"
    problems, first_points = np.unique(scores.index, return_index=True)
    order = np.argsort(scores.rows[problems], axis=0)  # NaN goes last
    return np.unique(first_points[order[-RISKIEST:]]).tolist()

"""The one way from a request to what a kernel is traced from. `simulate`, `rollout` and `tune` all take it.

At each grid point the front end sets the swept fields, checks that the problem and the algorithms fit, fills
in the default steps, and builds what measures each algorithm.
"""

import dataclasses
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxiv.algorithms import Algorithm
from jaxiv.core import paths
from jaxiv.core.tracing import signature
from jaxiv.core.types import Setting, Source
from jaxiv.simulation import probe, routes
from jaxiv.simulation.blame import blaming
from jaxiv.simulation.kernels import Setup, reads_of
from jaxiv.simulation.metrics import Observer
from jaxiv.simulation.points import Point
from jaxiv.simulation.prepared import PreparedProblem, References
from jaxiv.simulation.request import Request
from jaxiv.simulation.routes import AlgorithmRoutes, changes_at
from jaxiv.simulation.variants import Variants


@dataclasses.dataclass(frozen=True, eq=False)
class Form:
    """One algorithm's code and shapes. One trace serves all the grid points that share this object."""

    algorithm: int  # its index in the request
    shapes: probe.Shapes


class PointInputs(NamedTuple):
    """Every number that a run needs at one grid point, as a pytree. Each list has all the algorithms."""

    sources: dict[tuple[str, ...], Source]  # by the fields of a row that the algorithms of a job may read
    algorithms: list[Algorithm]
    observers: list[Observer]
    references: list[References]

    def setup(self, indices: Sequence[int]) -> Setup:
        """For a kernel that runs these algorithms together."""
        algorithms = tuple(self.algorithms[index] for index in indices)
        observers = tuple(self.observers[index] for index in indices)
        return Setup(self.sources[reads_of(algorithms)], algorithms, observers)


class GridPoint(NamedTuple):
    """One point of the grid, resolved. Each list has all the algorithms."""

    prepared: PreparedProblem
    points: list[Point]
    forms: list[Form]

    def setup(self, index: int) -> Setup:
        """For a kernel that runs one of the algorithms."""
        algorithm = self.points[index].algorithm
        observer = self.prepared.observer(algorithm, self.forms[index].shapes.has_gamma)
        return Setup(self.prepared.source(reads_of([algorithm])), (algorithm,), (observer,))


class FrontEnd:
    """Resolves the grid points of one request, when they are asked for.

    Building it checks the first point, which alone shows most mistakes.

    Attributes:
        request: What it resolves.
        edition: Of the rule for default steps.
        problem_routes, algorithm_routes: The field that each key of the grid sets.
    """

    def __init__(self, request: Request, edition: int = Setting.EDITION) -> None:
        self.request = request
        self.edition = edition
        self._problems: dict[Hashable, PreparedProblem] = {}
        self._variant_of_problem: dict[PreparedProblem, Hashable] = {}
        self._variants: dict[Hashable, Variants] = {}
        self._forms: dict[Hashable, Form] = {}

        for algorithm in request.algorithms.values():
            probe.check_types(request.problem, algorithm)
        keys = list(request.grid.values)
        self.problem_routes = routes.problem_routes(keys, request.problem)
        first_problem = self.problem_at(0)
        self.algorithm_routes = []
        for index, algorithm in enumerate(request.algorithms.values()):
            with blaming(request, [index], place=0):
                probe.check_problem(first_problem.problem, algorithm)
                resolved = first_problem.resolved(index)
            self.algorithm_routes.append(AlgorithmRoutes.of(keys, algorithm, resolved))
        routes.check_keys(keys, request.problem, self.algorithm_routes)

    def problem_at(self, place: int) -> PreparedProblem:
        """The same object for all the places that have the same problem."""
        changes = changes_at(self.request.grid.at(place), self.problem_routes)
        key = repr([np.asarray(value).tolist() for value in changes.values()])
        if key not in self._problems:
            with blaming(self.request, [], place):
                problem = paths.assign(self.request.problem, changes)
            self._problems[key] = PreparedProblem(problem, self.request, self.edition)
        return self._problems[key]

    def point_at(self, index: int, place: int) -> Point:
        """One algorithm at one place."""
        prepared = self.problem_at(place)
        with blaming(self.request, [index], place):
            return self._point(prepared, index, self.request.grid.at(place))

    def at(self, place: int) -> GridPoint:
        """All the algorithms at one place, checked."""
        prepared = self.problem_at(place)
        values = self.request.grid.at(place)
        with blaming(self.request, [], place):
            variant = self._variant(prepared)
        points = []
        forms = []
        for index in range(len(self.request.algorithms)):
            with blaming(self.request, [index], place):
                points.append(self._point(prepared, index, values))
                forms.append(self._form(variant, index, points[-1]))
        return GridPoint(prepared, points, forms)

    def with_algorithm(self, algorithm: Algorithm) -> GridPoint:
        """The first point, with this resolved algorithm in place of the request's only one."""
        prepared = self.problem_at(0)
        point = Point(prepared.problem, prepared.setting, algorithm, self.request.algorithm(0))
        return GridPoint(prepared, [point], [self._form(self._variant(prepared), 0, point)])

    def traced(self, example: GridPoint, values: Mapping[str, Any], seed: Any = None) -> GridPoint:
        """The point with these values, some of them tracers, which takes its forms from the `example`.

        Its problem is the example's too, unless a traced `seed` is given for the test rows of a new one.
        """
        prepared = example.prepared
        if seed is not None:
            problem = paths.assign(self.request.problem, changes_at(values, self.problem_routes))
            prepared = PreparedProblem(problem, dataclasses.replace(self.request, seed=seed), self.edition)
        points = [self._point(prepared, index, values) for index in range(len(example.points))]
        return GridPoint(prepared, points, example.forms)

    def inputs(self, grid_point: GridPoint, place: int | None) -> PointInputs:
        """The numbers of a point. An error names its `place`."""
        prepared = grid_point.prepared
        algorithms = [point.algorithm for point in grid_point.points]
        observers = []
        references = []
        for index, (algorithm, form) in enumerate(zip(algorithms, grid_point.forms, strict=True)):
            with blaming(self.request, [index], place):
                observers.append(prepared.observer(algorithm, form.shapes.has_gamma))
                references.append(prepared.references(algorithm, form.shapes))
        sources = {reads: prepared.source(reads) for reads in _reads_of_any_job(algorithms)}
        return PointInputs(sources, algorithms, observers, references)

    def _point(self, prepared: PreparedProblem, index: int, values: Mapping[str, Any]) -> Point:
        given = self.request.algorithm(index)
        algorithm_routes = self.algorithm_routes[index]
        # A swept field may stand in for a default that this problem does not have.
        algorithm = given if algorithm_routes.early else prepared.resolved(index)
        return Point(prepared.problem, prepared.setting, algorithm, given).at(algorithm_routes, values)

    def _variant(self, prepared: PreparedProblem) -> Hashable:
        """A key that a problem shares with those that differ from it only in the values of their leaves."""
        if prepared not in self._variant_of_problem:
            structure = signature(prepared.problem)
            if structure not in self._variants:
                self._variants[structure] = Variants(prepared.problem)
            variants = self._variants[structure]
            self._variant_of_problem[prepared] = variants, variants.number(prepared.problem)
        return self._variant_of_problem[prepared]

    def _form(self, variant: Hashable, index: int, point: Point) -> Form:
        key = variant, index, signature(point.algorithm)
        if key not in self._forms:
            probe.check_problem(point.problem, point.algorithm)
            self._forms[key] = Form(index, probe.shapes(point.problem, point.algorithm, self.request.metrics))
        return self._forms[key]


def _reads_of_any_job(algorithms: Sequence[Algorithm]) -> list[tuple[str, ...]]:
    """The fields of a row that any choice of these algorithms reads. There are few such sets."""
    choices: dict[tuple[str, ...], list[Algorithm]] = {}
    for algorithm in algorithms:
        for others in [[], *choices.values()]:
            choices.setdefault(reads_of([*others, algorithm]), [*others, algorithm])
    return list(choices)

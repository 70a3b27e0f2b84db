"""Each algorithm at each grid point, with its steps filled in."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxiv.algorithms import Algorithm
from jaxiv.core import paths
from jaxiv.core.types import Setting
from jaxiv.problems import Problem
from jaxiv.simulation import probe
from jaxiv.simulation.blame import blaming
from jaxiv.simulation.grid import Routes, problem_changes, problem_routes
from jaxiv.simulation.request import Request


class Point(NamedTuple):
    """One algorithm at one grid point."""

    problem: Problem
    setting: Setting
    algorithm: Algorithm  # with every step explicit
    given: Algorithm  # with None where a step was left to its default

    def at(self, route: Routes, values: Mapping[str, Any]) -> "Point":
        """With the algorithm's fields among these values set."""
        early, late = (
            {name: values[k] for k, name in r.items() if k in values} for r in (route.early, route.late)
        )
        given = paths.assign(self.given, early)
        return self._replace(algorithm=paths.assign(given.resolve(self.setting), late), given=given)


def points_of(request: Request, routes: list[Routes], edition: int) -> list[list[Point]]:
    """For each algorithm, its points in the grid's order. Those with one problem share the object."""
    problems: dict[str, tuple[Problem, Setting]] = {}
    found: list[list[Point]] = [[] for _ in routes]
    of_problem = problem_routes(request.grid.values, request.problem)
    algorithms = list(request.algorithms.values())
    for place, values in enumerate(request.grid):
        changes = problem_changes(values, of_problem)
        key = repr({name: np.asarray(value).tolist() for name, value in changes.items()})
        if key not in problems:
            with blaming(request, [], place):
                problem = paths.assign(request.problem, changes)
            problems[key] = problem, probe.setting_for(problem, request.steps, edition)
        for index, (algorithm, route) in enumerate(zip(algorithms, routes, strict=True)):
            with blaming(request, [index], place):
                found[index].append(Point(*problems[key], algorithm, algorithm).at(route, values))
    return found


def one_for_each_problem(points: list[Point]) -> list[Point]:
    return list({id(point.problem): point for point in points}.values())

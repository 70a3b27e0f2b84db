"""`Point`: one algorithm on one problem."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from jaxiv.algorithms import Algorithm
from jaxiv.core import paths
from jaxiv.core.types import Setting
from jaxiv.problems import Problem
from jaxiv.simulation.routes import AlgorithmRoutes, changes_at


class Point(NamedTuple):
    """One algorithm at one grid point."""

    problem: Problem
    setting: Setting
    algorithm: Algorithm  # with every step explicit
    given: Algorithm  # with None where a step was left to its default

    def at(self, routes: AlgorithmRoutes, values: Mapping[str, Any]) -> "Point":
        """With the algorithm's fields among these values set."""
        given = self.given
        algorithm = self.algorithm
        if early_changes := changes_at(values, routes.early):
            given = paths.assign(given, early_changes)
            algorithm = given.resolve(self.setting)
        return self._replace(algorithm=paths.assign(algorithm, changes_at(values, routes.late)), given=given)


def one_for_each_problem(points: Iterable[Point]) -> list[Point]:
    return list({id(point.problem): point for point in points}.values())

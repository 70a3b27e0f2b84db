"""What the problems that wrap another have in common."""

from collections.abc import Callable
from typing import Any

import jax

from jaxiv.core.errors import InputError
from jaxiv.core.spec import field
from jaxiv.core.types import ArrayLike, Estimate, Moments, Row, Tree
from jaxiv.problems.base import Problem, has_other_rows
from jaxiv.problems.stateful import StatefulProblem


def _problem(name: str, value: Any) -> Problem:
    if not isinstance(value, Problem):
        raise InputError(f"{name} must be a problem such as jaxiv.LinearIV(), got {value!r}")
    return value


class _Wrapper(StatefulProblem):
    """A problem that adds dependence over time to another. A subclass gives `source`.

    The truth, the moments and any other attribute are the wrapped problem's.
    """

    problem: Problem = field(convert=_problem)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "problem":
            raise AttributeError(name)
        return getattr(self.problem, name)

    def noise_size(self) -> int:
        return self.source().normals

    def start(self, randomness: jax.Array) -> Tree:
        return self.source().start(randomness)

    def advance(self, state: Any, randomness: jax.Array, t: jax.Array) -> tuple[Tree, Row]:
        return self.source().advance(state, randomness, t)

    def theta_at(self, state: Any, t: jax.Array) -> ArrayLike:
        return self.source().theta(state, t)

    def truth(self) -> Estimate:
        return self.problem.truth()

    def curve(self) -> Callable[[jax.Array], jax.Array] | None:
        return self.problem.curve()

    def mean_x(self, z: jax.Array) -> jax.Array | None:
        return self.problem.mean_x(z)

    def moments(self) -> Moments:
        if has_other_rows(self):
            return Problem.moments(self)
        return self.problem.moments()


def unwrapped(problem: Problem) -> Problem:
    """The problem inside all the wrappers, such as the `LinearIV` of `Drifting(Markov(LinearIV()))`."""
    return unwrapped(problem.problem) if isinstance(problem, _Wrapper) else problem

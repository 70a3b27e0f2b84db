"""Problems whose rows depend on the past, or on the step."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax.tree_util import Partial

from jaxiv.core.effects import silenced
from jaxiv.core.errors import InputError
from jaxiv.core.types import ArrayLike, Moments, Row, Source, Tree
from jaxiv.problems import estimated
from jaxiv.problems.base import MOMENT_DRAWS, Problem, as_floats, has_other_rows, monte_carlo

# Moments are estimated from many short streams, thinned so that the rows that are kept are less correlated.
PATHS = 1024
THINNING = 16


class StatefulProblem(Problem):
    """A stream whose rows may depend on the past and on the step, and whose truth may move.

    A subclass gives `theta_star` and `advance`, and `start` if it has a state. Their `randomness` is
    `noise_size()` standard normals, or a key if that is 0. Theory that assumes independent rows is withheld.

    >>> class Persistent(StatefulProblem):
    ...     theta_star = jnp.ones(1)
    ...
    ...     def noise_size(self):
    ...         return 2
    ...
    ...     def start(self, normals):
    ...         return normals[:1]
    ...
    ...     def advance(self, z, normals, t):
    ...         z = 0.6 * z + 0.8 * normals[0]
    ...         x = z + normals[1]
    ...         return z, Row(z, x, x[0] + normals[1])
    """

    def start(self, randomness: jax.Array) -> Tree:
        """The state before the first row: a pytree of arrays."""
        return ()

    def advance(self, state: Any, randomness: jax.Array, t: jax.Array) -> tuple[Tree, Row]:
        """The new state, and row number `t`, which counts from 1 and is given as a float."""
        raise InputError(f"{type(self).__name__} must define advance(state, randomness, t)")

    def theta_at(self, state: Any, t: jax.Array) -> ArrayLike:
        """theta* as it was for row `t`, from the state after that row. None if it stays at `theta_star`."""
        return None

    def long_run_factor(self) -> ArrayLike:
        """What the dependence multiplies the variance of 2SLS by. None if that is not known."""
        return None

    def source(self, reads: tuple[str, ...] = Row._fields) -> Source:
        return _StatefulSource(Partial(_first_row, self), self.noise_size(), self)

    def moments(self) -> Moments:
        """Unless a subclass knows them, they are estimated from the first 1,024 steps of as many streams."""
        if has_other_rows(self):
            return Problem.moments(self)
        return estimated.moments(rows_along_paths(self), self.truth().theta)


def rows_along_paths(problem: StatefulProblem) -> Row:
    """The fixed draws that a stateful problem's moments are estimated from, stacked."""
    paths = monte_carlo(Partial(_path, problem.source(), problem.truth().theta), PATHS)
    return jax.tree.map(lambda field: field.reshape(-1, *field.shape[2:]), paths)


class _StatefulSource(Source):
    """Hands the engine's calls to the methods of a user's `StatefulProblem`."""

    independent: ClassVar[bool] = False
    problem: StatefulProblem

    def start(self, randomness: jax.Array) -> Tree:
        return self.problem.start(randomness)

    def advance(self, state: Tree, randomness: jax.Array, t: jax.Array) -> tuple[Tree, Row]:
        returned = self.problem.advance(state, randomness, t)
        if not isinstance(returned, tuple | list) or len(returned) != 2:
            raise InputError(f"{type(self.problem).__name__}.advance must return (state, row)")
        state, row = returned
        return state, as_floats(row)

    def theta(self, state: Tree, t: jax.Array) -> ArrayLike:
        return self.problem.theta_at(state, t)

    def held_out(self, state: Tree, randomness: jax.Array, t: jax.Array) -> Row:
        return self.advance(state, randomness, t + 1)[1]


def _first_row(problem: StatefulProblem, randomness: jax.Array) -> Row:
    """A row whose shapes are right. Its law is not, as the start and the step share their randomness."""
    source = problem.source()
    return source.advance(source.start(randomness), randomness, jnp.ones(()))[1]


def _path(source: Source, first_theta: ArrayLike, key: jax.Array) -> Row:
    """The thinned rows of one stream, with each y as it would be if theta* stayed at `first_theta`."""

    def step(state: Tree, t: jax.Array) -> tuple[Tree, Row]:
        randomness = source.randomness(jax.random.fold_in(key, t))
        state, row = source.advance(state, randomness, t.astype(float))
        theta = source.theta(state, t.astype(float))
        if theta is not None:
            row = row._replace(y=row.y - row.x @ (theta - first_theta))
        return state, row

    steps = jnp.arange(1, MOMENT_DRAWS // PATHS * THINNING + 1)
    first_state = source.start(source.randomness(jax.random.fold_in(key, 0)))
    _, rows = jax.lax.scan(silenced(step), first_state, steps)
    return jax.tree.map(lambda field: field[THINNING - 1 :: THINNING], rows)

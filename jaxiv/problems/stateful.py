"""Problems whose rows depend on the past, or on the step."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxiv.core.effects import silenced
from jaxiv.core.errors import InputError
from jaxiv.core.types import ArrayLike, Moments, Row, Source, Tree
from jaxiv.problems import estimated
from jaxiv.problems.base import MOMENT_DRAWS, Problem, as_floats, monte_carlo

PATHS, APART = 1024, 16  # moments come from this many streams, in rows this many steps apart


class StatefulProblem(Problem):
    """A stream whose rows may depend on the past and on the step, and whose truth may move.

    A subclass gives `theta_star` and `advance`, and `start` if it has a state. Their `randomness` is
    `noise_size()` standard normals, or a key if that is 0. Theory that assumes independent rows is withheld.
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
        return _OwnSource(Partial(_first_row, self), self.noise_size(), self)

    def moments(self) -> Moments:
        """Unless a subclass knows them, they are estimated from the first 1,024 steps of as many streams."""
        rows, theta = rows_along_paths(self), self.truth().theta
        return estimated.moments(rows, np.zeros(rows.x.shape[1]) if theta is None else theta)


def rows_along_paths(problem: StatefulProblem) -> Row:
    paths = monte_carlo(Partial(_path, problem.source(), problem.truth().theta), PATHS)
    return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), paths)


class _OwnSource(Source):
    independent: ClassVar[bool] = False
    problem: StatefulProblem

    def start(self, randomness: jax.Array) -> Tree:
        return self.problem.start(randomness)

    def advance(self, state: Tree, randomness: jax.Array, t: jax.Array) -> tuple[Tree, Row]:
        both = self.problem.advance(state, randomness, t)
        if not isinstance(both, tuple | list) or len(both) != 2:
            raise InputError(f"{type(self.problem).__name__}.advance must return (state, row)")
        return both[0], as_floats(both[1])

    def theta(self, state: Tree, t: jax.Array) -> ArrayLike:
        return self.problem.theta_at(state, t)

    def held_out(self, state: Tree, randomness: jax.Array, t: jax.Array) -> Row:
        return self.advance(state, randomness, t + 1)[1]


def _first_row(problem: StatefulProblem, randomness: jax.Array) -> Row:
    """Only its shapes mean anything, as the start and the step share their randomness."""
    source = problem.source()
    return source.advance(source.start(randomness), randomness, jnp.ones(()))[1]


def _path(source: Source, start: ArrayLike, key: jax.Array) -> Row:
    """Rows of one stream, with each y as it would be if theta* stood still."""

    def step(state: Tree, t: jax.Array) -> tuple[Tree, Row]:
        state, row = source.advance(state, source.randomness(jax.random.fold_in(key, t)), t.astype(float))
        theta = source.theta(state, t.astype(float))
        return state, row if theta is None else row._replace(y=row.y - row.x @ (theta - start))

    steps = jnp.arange(1, MOMENT_DRAWS // PATHS * APART + 1)
    rows = jax.lax.scan(silenced(step), source.start(source.randomness(jax.random.fold_in(key, 0))), steps)[1]
    return jax.tree.map(lambda a: a[APART - 1 :: APART], rows)

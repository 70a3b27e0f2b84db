"""The protocol that every problem follows."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxiv.core import assumptions, checks
from jaxiv.core.effects import map_silently
from jaxiv.core.errors import InputError
from jaxiv.core.overrides import defining_class, is_overridden
from jaxiv.core.spec import Spec
from jaxiv.core.tracing import call, compiled, is_built_in_class, one_call, trace
from jaxiv.core.types import ArrayLike, Estimate, Moments, Row, Source, Tree, as_row
from jaxiv.problems import estimated

MOMENT_DRAWS = 2**16  # which estimate the moments of Gaussian rows to about 1%
ROW_METHODS = ("source", "transform", "sample")  # the ways to give rows; within one class the first counts


class RowLaw(NamedTuple):
    """Facts about a problem's rows that spare the theory from estimating fourth moments.

    Attributes:
        light_tails: Default steps may take the tails of Z and X for Gaussian ones.
        independent_errors: E[X | Z] is linear up to a constant, and the errors of both stages are
            independent of Z.
    """

    light_tails: bool = False
    independent_errors: bool = False


class Problem(Spec):
    """A stream of independent rows, and the truth behind it. For dependent rows, see `StatefulProblem`.

    A subclass gives `theta_star` (and `gamma_star` if E[X | Z] is linear), and one of:

    - `sample(key)`, which returns one `Row`;
    - `noise_size()` and `transform(normals)`, which maps that many standard normals to a `Row`. This is
      two to four times as fast.

    >>> import jaxiv
    >>> class Uniform(jaxiv.Problem):
    ...     theta_star = np.array([2.0])
    ...
    ...     def sample(self, key):
    ...         z, h = jax.random.uniform(key, (2, 1), minval=-1)
    ...         return jaxiv.Row(z, z + h, 2 * (z + h)[0] + h[0])
    >>> jaxiv.draw(Uniform(), 5).x.shape
    (5, 1)
    """

    def noise_size(self) -> int:
        """How many standard normals `transform` takes, or 0 if the rows are drawn from a key."""
        return 0

    def transform(self, normals: jax.Array) -> Row:
        """One row, from `noise_size()` independent standard normals."""
        raise NotImplementedError

    def sample(self, key: jax.Array) -> Row:
        """One row, drawn with a JAX random key."""
        source = self.source()
        if not source.normals and defining_class(type(self), "source") is Problem:
            raise InputError(f"{type(self).__name__} must define sample(key), or transform and noise_size")
        return source.sample(key)

    def source(self, reads: tuple[str, ...] = Row._fields) -> Source:
        """What the engine draws from. Work that all rows share is done here, once.

        Fields that are not in `reads` may be wrong, if that saves normals.
        """
        normals = self.noise_size()
        return Source(Partial(_transform if normals else _sample, self), normals)

    def truth(self) -> Estimate:
        """theta* and gamma*, each None if there is none."""
        values = (getattr(self, name, None) for name in ("theta_star", "gamma_star"))
        arrays = (
            None if value is None else checks.namespace(value).asarray(value, float) for value in values
        )
        return Estimate(*arrays)

    def curve(self) -> Callable[[jax.Array], jax.Array] | None:
        """The causal function of x, as a `jax.tree_util.Partial`, if it is not x.theta*."""
        return None

    def mean_x(self, z: jax.Array) -> jax.Array | None:
        """E[X | Z = z], if it is known."""
        gamma = self.truth().gamma
        return None if gamma is None else z @ gamma

    def limit(self) -> ArrayLike:
        """Where TOSG converges, if the problem's parameters can move that away from theta*."""
        return None

    def moments(self) -> Moments:
        """Population moments. Unless a subclass knows them, they are estimated from 65,536 fixed draws."""
        return estimated.moments(independent_rows(self), self.truth().theta)

    def _row_law(self) -> RowLaw:
        """What a built-in problem knows of its rows. Read it through `row_law`, which minds subclasses."""
        return RowLaw()


def source_of(problem: Problem, reads: tuple[str, ...] = Row._fields) -> Source:
    """The problem's rows. Where a subclass overrides one way to give them, that way counts."""
    method = _row_method(type(problem))
    if method == "sample":
        return Source(Partial(_sample, problem), 0)
    if method == "transform" and defining_class(type(problem), "source") is not Problem:
        if not problem.noise_size():
            raise InputError(f"{type(problem).__name__} overrides transform, so it needs a noise_size() too")
        return Problem.source(problem)
    return problem.source(reads)


def has_other_rows(problem: Problem) -> bool:
    """Whether a user's subclass has replaced the rows that a built-in `moments()` describes.

    Every built-in `moments()` asks this first, and if so leaves the moments to be estimated from draws.
    A class that defines `moments()` along with its rows has not: it may well adjust those of its parent.
    """
    if is_built_in_class(type(problem)):
        return False
    return any(_replaces_rows_alone(base) for base in type(problem).__mro__ if issubclass(base, Problem))


def row_law(problem: Problem) -> RowLaw:
    """What the theory may assume of the rows. Nothing is known once a subclass changes rows or moments."""
    if has_other_rows(problem) or is_overridden(problem, "moments"):
        return RowLaw()
    return problem._row_law()


def independent_rows(problem: Problem) -> Row:
    """The fixed draws that moments are estimated from, stacked."""
    return monte_carlo(Partial(Source.sample, source_of(problem)))


def monte_carlo(draw: Partial, count: int = MOMENT_DRAWS) -> Tree:
    """Many draws of `draw(key)`, the same at every call: float64 NumPy arrays unless traced."""
    with one_call():
        is_traced = checks.traced(draw) or bool(trace(_draws, draw, count=count).captured)
        if is_traced and not assumptions.are_collected():
            return compiled(_draws, draw, count=count)
        # One precision, so that a default step does not depend on the precision of the run.
        with jax.enable_x64(False):
            program = trace(_draws, draw, count=count)
        if is_traced:  # by a sweep, which wants what plain numbers would give
            return jax.tree.map(lambda leaf: leaf.astype(float), program(draw))
        with jax.enable_x64(False), jax.ensure_compile_time_eval():
            draws = call(program, jax.tree.leaves(draw))
            return jax.tree.map(lambda leaf: np.asarray(leaf, np.float64), draws)


def as_floats(row: Any) -> Row:
    """What a user's problem returned, as a `Row` of arrays in the run's precision."""
    return Row(*(None if value is None else jnp.asarray(value, float) for value in as_row(row)))


def _draws(draw: Partial, count: int) -> Tree:
    return map_silently(draw, jax.random.split(jax.random.key(0), count))


def _row_method(cls: type) -> str:
    """The name of the method that gives the rows, from the most derived class that defines one."""
    attributes = vars(defining_class(cls, *ROW_METHODS))
    return next(name for name in ROW_METHODS if name in attributes)


def _replaces_rows_alone(cls: type) -> bool:
    """Whether `cls` has a `sample` or a `transform` that is newer than its built-in `moments`."""
    method = _row_method(cls)
    moments_class = defining_class(cls, "moments")
    if method == "source" or not is_built_in_class(moments_class):
        return False
    return cls.__mro__.index(defining_class(cls, method)) < cls.__mro__.index(moments_class)


def _sample(problem: Problem, key: jax.Array) -> Row:
    """One row from `problem.sample`. `jax.random` is slow to trace, so a run's programs share one trace."""
    if checks.traced(key):
        return trace(_sample_floats, problem, key)(problem, key)
    return _sample_floats(problem, key)


def _sample_floats(problem: Problem, key: jax.Array) -> Row:
    return as_floats(problem.sample(key))


def _transform(problem: Problem, normals: jax.Array) -> Row:
    return as_floats(problem.transform(normals))

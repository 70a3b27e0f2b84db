"""The protocol that every problem follows."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxiv.core import checks
from jaxiv.core.effects import map_silently
from jaxiv.core.errors import InputError
from jaxiv.core.spec import Spec
from jaxiv.core.tracing import call, compiled, is_built_in_class, one_call, trace
from jaxiv.core.types import ArrayLike, Estimate, Moments, Row, Source, Tree, as_row
from jaxiv.problems import estimated

MOMENT_DRAWS = 2**16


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

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        hook, closed_form = _rows_hook(cls), _owner(cls, "moments")
        newer = cls.__mro__.index(_owner(cls, hook)) < cls.__mro__.index(closed_form)
        if hook != "source" and newer and is_built_in_class(closed_form) and closed_form is not Problem:
            cls.moments = Problem.moments  # type: ignore[method-assign]  # ours were those of other rows

    def noise_size(self) -> int:
        return 0

    def transform(self, normals: jax.Array) -> Row:
        raise NotImplementedError

    def sample(self, key: jax.Array) -> Row:
        """One row."""
        source = self.source()
        if not source.normals and type(self).source is Problem.source:
            raise InputError(f"{type(self).__name__} must define sample(key), or transform and noise_size")
        return source.sample(key)

    def source(self, reads: tuple[str, ...] = Row._fields) -> Source:
        """What the engine draws from. Work that all rows share is done here, once.

        Fields that are not in `reads` may be wrong, if that saves normals.
        """
        return Source(Partial(_transform if self.noise_size() else _sample, self), self.noise_size())

    def truth(self) -> Estimate:
        """theta* and gamma*, each None if there is none."""
        values = (getattr(self, name, None) for name in ("theta_star", "gamma_star"))
        return Estimate(*(None if v is None else checks.namespace(v).asarray(v, float) for v in values))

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
        rows, theta = monte_carlo(Partial(Source.sample, source_of(self))), self.truth().theta
        return estimated.moments(rows, np.zeros(rows.x.shape[1]) if theta is None else theta)


def source_of(problem: Problem, reads: tuple[str, ...] = Row._fields) -> Source:
    """The problem's rows. Where a subclass overrides one way to give them, that way counts."""
    hook = _rows_hook(type(problem))
    if hook == "sample":
        return Source(Partial(_sample, problem), 0)
    if hook == "transform" and _owner(type(problem), "source") is not Problem:
        if not problem.noise_size():
            raise InputError(f"{type(problem).__name__} overrides transform, so it needs a noise_size() too")
        return Problem.source(problem)
    return problem.source(reads)


def monte_carlo(draw: Partial, count: int = MOMENT_DRAWS) -> Tree:
    """Many draws of `draw(key)`, the same at every call: float64 NumPy arrays unless traced."""
    with one_call():
        if checks.traced(draw) or trace(_draws, draw, count=count).captured:
            return compiled(_draws, draw, count=count)
        # One precision, so that a default step does not depend on the precision of the run.
        with jax.enable_x64(False):
            traced = trace(_draws, draw, count=count)
            with jax.ensure_compile_time_eval():
                return jax.tree.map(lambda a: np.asarray(a, np.float64), call(traced, jax.tree.leaves(draw)))


def _draws(draw: Partial, count: int) -> Tree:
    return map_silently(draw, jax.random.split(jax.random.key(0), count))


def _owner(cls: type, name: str) -> type:
    return next(base for base in cls.__mro__ if name in vars(base))


def _rows_hook(cls: type) -> str:
    """The method that gives the rows, from the most derived class that defines one."""
    own = next(vars(base) for base in cls.__mro__ if vars(base).keys() & {"source", "transform", "sample"})
    return next(name for name in ("source", "transform", "sample") if name in own)


def as_floats(row: Any) -> Row:
    return Row(*(None if value is None else jnp.asarray(value, float) for value in as_row(row)))


def _sample(problem: Problem, key: jax.Array) -> Row:
    """`jax.random` is slow to trace, and a run needs the row in several programs, so they share one trace."""
    return trace(_sampled, problem, key)(problem, key) if checks.traced(key) else _sampled(problem, key)


def _sampled(problem: Problem, key: jax.Array) -> Row:
    return as_floats(problem.sample(key))


def _transform(problem: Problem, normals: jax.Array) -> Row:
    return as_floats(problem.transform(normals))

"""Rows that are correlated over time, each with the law that it had."""

from typing import ClassVar

import jax
import jax.numpy as jnp

from jaxiv.core import checks
from jaxiv.core.checks import Range
from jaxiv.core.errors import InputError
from jaxiv.core.spec import number
from jaxiv.core.types import ArrayLike, Row, Source, Tree
from jaxiv.problems.base import source_of
from jaxiv.problems.drifting import Drifting
from jaxiv.problems.gaussian import ConfoundedIV, LinearIV
from jaxiv.problems.wrapper import _Wrapper


class Markov(_Wrapper):
    """A problem whose rows are made from normals that follow a stationary AR(1).

        n_t = correlation n_{t-1} + sqrt(1 - correlation^2) e_t,   n_0, e_t ~ N(0, I)

    Each row keeps the law that it had, so the truth and the moments are those of `problem`.

    >>> round(Markov(LinearIV(), correlation=0.5).long_run_factor(), 2)  # on the variance of 2SLS
    1.67

    Args:
        problem: Any problem that is a function of normals.
        correlation: Between -1 and 1. At 0 the rows are those of `problem`, draw for draw.
    """

    correlation: float = number(0.9, Range(-1.0, 1.0, open_low=True))

    def __post_init__(self) -> None:
        super().__post_init__()
        if not checks.holds(self.correlation != 1):
            raise InputError("Markov.correlation must be below 1, or every row would be the first")
        if isinstance(self.problem, Drifting):
            raise InputError(
                "Markov would correlate the steps of the drift too; use Drifting(Markov(problem))"
            )
        if not source_of(self.problem).normals:
            raise InputError(
                f"Markov correlates the normals behind the rows, and {type(self.problem).__name__} draws "
                "from a key; give it noise_size() and transform(normals), or write a StatefulProblem"
            )

    def source(self, reads: tuple[str, ...] = Row._fields) -> Source:
        inner = source_of(self.problem, reads)
        return _MarkovSource(inner.draw, inner.normals, inner, self.correlation)

    def long_run_factor(self) -> ArrayLike:
        """(1 + r^2) / (1 - r^2) for the correlation r, or None where that is not known to hold.

        It holds where z and the error u are independent and linear in the normals, so that z u has the
        autocorrelation r^2. A subclass may have changed the rows, so only the built-in classes count.
        """
        inner = self.problem
        if type(inner) is LinearIV:
            holds = inner.freedom is None
        elif type(inner) is ConfoundedIV:
            holds = not checks.holds(inner.confounder_mean != 0)
        else:
            holds = False
        return (1 + self.correlation**2) / (1 - self.correlation**2) if holds else None


class _MarkovSource(Source):
    """Feeds correlated normals to the `inner` source. Its state is the last normals, and the inner state."""

    independent: ClassVar[bool] = False
    inner: Source
    correlation: float

    def start(self, randomness: jax.Array) -> Tree:
        return randomness, self.inner.start(randomness)

    def advance(self, state: Tree, randomness: jax.Array, t: jax.Array) -> tuple[Tree, Row]:
        normals, inner_state = state
        normals = self.correlation * normals + jnp.sqrt(1 - self.correlation**2) * randomness
        inner_state, row = self.inner.advance(inner_state, normals, t)
        return (normals, inner_state), row

    def theta(self, state: Tree, t: jax.Array) -> ArrayLike:
        _, inner_state = state
        return self.inner.theta(inner_state, t)

    def held_out(self, state: Tree, randomness: jax.Array, t: jax.Array) -> Row:
        _, inner_state = state
        return self.inner.held_out(inner_state, randomness, t)

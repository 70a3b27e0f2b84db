"""A problem whose true coefficients move over time."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxiv.core.checks import NON_NEGATIVE
from jaxiv.core.errors import InputError
from jaxiv.core.spec import number
from jaxiv.core.types import ArrayLike, Row, Source, Tree
from jaxiv.problems.base import source_of
from jaxiv.problems.wrapper import _Wrapper

WALK_KEY = np.uint32(0xD21F7)  # folded into a row's key; far from the counts that `split` uses


class Drifting(_Wrapper):
    """A linear problem whose theta* is a random walk. Errors are measured against where it is now.

        theta*_t = theta*_{t-1} + scale e_t,   e_t ~ N(0, I),   y_t = x_t . theta*_t + u_t

    Z, X and u are those of `problem`, draw for draw. Steps that decay cannot follow; give constant ones.

    >>> import jaxiv
    >>> Drifting(jaxiv.LinearIV(theta_star=2.0), scale=0.01).truth().theta  # where the walk starts
    array([2.])

    Args:
        problem: Any problem with a `theta_star`, which is where the walk starts.
        scale: The standard deviation of each coefficient's step.
    """

    scale: float = number(0.001, NON_NEGATIVE)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.problem.truth().theta is None or self.problem.curve() is not None:
            raise InputError(
                f"Drifting moves theta*, and {type(self.problem).__name__} is not linear in a theta_star; "
                "write a StatefulProblem"
            )

    def source(self, reads: tuple[str, ...] = Row._fields) -> Source:
        # It asks for every field, so that the walk's normals have the same places for every algorithm.
        inner = source_of(self.problem)
        theta_star = self.truth().theta
        normals = inner.normals + len(theta_star) if inner.normals else 0
        return _DriftingSource(Partial(_row_without_drift, inner), normals, inner, theta_star, self.scale)


class _DriftingSource(Source):
    """Adds a random walk to the `inner` source. Its state is the walk so far, and the inner state."""

    independent: ClassVar[bool] = False
    inner: Source
    theta_star: ArrayLike
    scale: float

    def start(self, randomness: jax.Array) -> Tree:
        return jnp.zeros(len(self.theta_star)), self.inner.start(_inner_randomness(self.inner, randomness))

    def advance(self, state: Tree, randomness: jax.Array, t: jax.Array) -> tuple[Tree, Row]:
        drift, inner_state = state
        if self.normals:
            step = randomness[self.inner.normals :]
        else:
            key = jax.random.fold_in(randomness, WALK_KEY + self.depth)
            step = jax.random.normal(key, drift.shape, "float32")
        drift = drift + self.scale * step.astype(float)
        inner_state, row = self.inner.advance(inner_state, _inner_randomness(self.inner, randomness), t)
        return (drift, inner_state), row._replace(y=row.y + row.x @ drift)

    def theta(self, state: Tree, t: jax.Array) -> ArrayLike:
        drift, inner_state = state
        inner_theta = self.inner.theta(inner_state, t)
        return (self.theta_star if inner_theta is None else inner_theta) + drift

    def held_out(self, state: Tree, randomness: jax.Array, t: jax.Array) -> Row:
        drift, inner_state = state
        row = self.inner.held_out(inner_state, _inner_randomness(self.inner, randomness), t)
        return row._replace(y=row.y + row.x @ drift)

    @property
    def depth(self) -> int:
        """How many walks are nested here. A walk around a walk needs a key of its own."""
        return 1 + getattr(self.inner, "depth", 0)


def _inner_randomness(inner: Source, randomness: jax.Array) -> jax.Array:
    """The wrapped source's part of a row's randomness: the first normals, or the key itself."""
    return randomness[: inner.normals] if inner.normals else randomness


def _row_without_drift(inner: Source, randomness: jax.Array) -> Row:
    return inner.draw(_inner_randomness(inner, randomness))

"""A truth that moves."""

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

OWN_KEY = np.uint32(0xD21F7)  # folded into a row's key; far from the counts that `split` uses


class Drifting(_Wrapper):
    """A linear problem whose theta* is a random walk. Errors are measured against where it is now.

        theta*_t = theta*_{t-1} + scale e_t,   e_t ~ N(0, I),   y_t = x_t . theta*_t + u_t

    Z, X and u are those of `problem`, draw for draw. Steps that decay cannot follow; give constant ones.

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
        inner, theta = (
            source_of(self.problem),
            self.truth().theta,
        )  # every field, so the walk's normals stay put
        normals = inner.normals and inner.normals + len(theta)
        return _DriftingSource(Partial(_still, inner), normals, inner, theta, self.scale)


class _DriftingSource(Source):
    independent: ClassVar[bool] = False
    inner: Source
    theta_star: ArrayLike
    scale: float

    def start(self, randomness: jax.Array) -> Tree:
        return jnp.zeros(len(self.theta_star)), self.inner.start(_share(self.inner, randomness))

    def advance(self, state: Tree, randomness: jax.Array, t: jax.Array) -> tuple[Tree, Row]:
        if self.normals:
            step = randomness[self.inner.normals :]
        else:
            step = jax.random.normal(
                jax.random.fold_in(randomness, OWN_KEY + self.depth), state[0].shape, "float32"
            )
        moved = state[0] + self.scale * step.astype(float)
        own, row = self.inner.advance(state[1], _share(self.inner, randomness), t)
        return (moved, own), row._replace(y=row.y + row.x @ moved)

    def theta(self, state: Tree, t: jax.Array) -> ArrayLike:
        own = self.inner.theta(state[1], t)
        return (self.theta_star if own is None else own) + state[0]

    def held_out(self, state: Tree, randomness: jax.Array, t: jax.Array) -> Row:
        row = self.inner.held_out(state[1], _share(self.inner, randomness), t)
        return row._replace(y=row.y + row.x @ state[0])

    @property
    def depth(self) -> int:
        """A walk around a walk needs a key of its own."""
        return 1 + getattr(self.inner, "depth", 0)


def _share(inner: Source, randomness: jax.Array) -> jax.Array:
    return randomness[: inner.normals] if inner.normals else randomness


def _still(inner: Source, randomness: jax.Array) -> Row:
    return inner.draw(_share(inner, randomness))

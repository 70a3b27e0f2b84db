"""What problems hand to algorithms, and what algorithms hand back."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeAlias

import jax

from jaxiv.core.checks import namespace
from jaxiv.core.errors import InputError
from jaxiv.core.spec import Spec

Tree: TypeAlias = Any
"""Any pytree of arrays."""

ArrayLike: TypeAlias = Any
"""A NumPy array on the host, a JAX array under a transformation."""


class Row(NamedTuple):
    """One observation. `x2` is a second draw of X given the same Z, where the problem has one."""

    z: ArrayLike
    x: ArrayLike
    y: ArrayLike
    x2: ArrayLike = None


def as_row(value: Any) -> Row:
    """A `Row` from a tuple or a mapping."""
    if isinstance(value, Mapping) and {"z", "x", "y"} <= set(value) <= set(Row._fields):
        return Row(**value)
    if isinstance(value, tuple | list) and len(value) in (3, 4):
        return Row(*value)
    raise InputError(f"a problem must give Row(z, x, y) or Row(z, x, y, x2), got {type(value).__name__}")


class Estimate(NamedTuple):
    """The causal parameter, and the first stage (d_z, d_x) if there is one."""

    theta: Tree
    gamma: ArrayLike = None


class State(NamedTuple):
    """The state of a gradient method. `memory` belongs to an optax transformation, if one is used."""

    theta: Tree
    gamma: ArrayLike = None
    memory: Tree = None


class Source(Spec):
    """What the engine draws rows from: `draw` takes `normals` standard normals, or a key if that is 0."""

    draw: Callable[[jax.Array], Row]
    normals: int

    def sample(self, key: jax.Array) -> Row:
        if not self.normals:
            return self.draw(key)
        return self.draw(jax.random.normal(key, (self.normals,), "float32").astype(float))


class Moments(NamedTuple):
    """Uncentred second moments, with u = Y - X.theta* the structural error and m = E[X | Z]."""

    zz: ArrayLike
    zx: ArrayLike
    xx: ArrayLike
    h: ArrayLike  # E[m m']
    xu: ArrayLike
    hu: ArrayLike  # E[m u], zero when the instrument is valid
    uu: ArrayLike
    zzuu: ArrayLike  # E[Z Z' u^2]

    @property
    def mu(self) -> ArrayLike:
        """The smallest eigenvalue of `h`: the paper's strong convexity constant."""
        return namespace(self).linalg.eigvalsh(self.h)[0]

    @property
    def first_stage(self) -> ArrayLike:
        """The coefficients of the linear projection of X on Z."""
        return namespace(self).linalg.pinv(self.zz, hermitian=True) @ self.zx

    @property
    def fitted(self) -> ArrayLike:
        """The second moment of that projection. It equals `h` when E[X | Z] is linear."""
        return self.zx.T @ self.first_stage

    @classmethod
    def of(cls, rows: Row, theta: ArrayLike) -> "Moments":
        """Sample moments. Without a second sample, the linear projection stands in for E[X | Z]."""
        z, x, y, x2 = rows
        n, u = len(y), y - x @ theta
        zz, zx = z.T @ z / n, z.T @ x / n
        m = z @ (namespace(rows).linalg.pinv(zz, hermitian=True) @ zx) if x2 is None else x2
        h, zu = m.T @ x / n, z * u[:, None]
        return cls(zz, zx, x.T @ x / n, (h + h.T) / 2, u @ x / n, u @ m / n, u @ u / n, zu.T @ zu / n)


class Setting:
    """What a default step may depend on. The moments are computed only if a default asks for them."""

    EDITION = 2
    """Of the rule for default steps. A folder records it, and carries on with the rule that it began with."""

    def __init__(
        self, moments: Callable[[], Moments], steps: int, averaged: bool = False, edition: int = EDITION
    ) -> None:
        self._moments, self.steps, self.averaged = functools.cache(moments), steps, averaged
        self.edition = edition

    @property
    def moments(self) -> Moments:
        return self._moments()

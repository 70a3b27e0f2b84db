"""What problems hand to algorithms, and what algorithms hand back."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NamedTuple, TypeAlias

import jax

from jaxiv.core.checks import namespace
from jaxiv.core.errors import InputError, warn
from jaxiv.core.linalg import pseudo_inverse
from jaxiv.core.spec import Spec

Tree: TypeAlias = Any
"""Any pytree of arrays."""

ArrayLike: TypeAlias = Any
"""A NumPy array on the host, a JAX array under a transformation."""


class Row(NamedTuple):
    """One observation.

    Attributes:
        z: The instruments, (d_z,).
        x: The regressors, (d_x,).
        y: The outcome, a scalar.
        x2: A second draw of X given the same Z, where the problem has one.
    """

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
    """The causal parameter `theta`, and the first stage `gamma` of shape (d_z, d_x), if there is one."""

    theta: Tree
    gamma: ArrayLike = None


class State(NamedTuple):
    """The state of a gradient method: `theta`, any `gamma`, and the `memory` of an optax transformation."""

    theta: Tree
    gamma: ArrayLike = None
    memory: Tree = None


class Source(Spec):
    """What the engine draws rows from: each from `normals` standard normals, or from a key if that is 0.

    Independent rows need only `draw`. A source with a state overrides the four methods below `sample`.
    """

    independent: ClassVar[bool] = True
    draw: Callable[[jax.Array], Row]
    normals: int

    def randomness(self, key: jax.Array) -> jax.Array:
        return jax.random.normal(key, (self.normals,), "float32").astype(float) if self.normals else key

    def sample(self, key: jax.Array) -> Row:
        return self.draw(self.randomness(key))

    def start(self, randomness: jax.Array) -> Tree:
        return ()

    def advance(self, state: Tree, randomness: jax.Array, t: jax.Array) -> tuple[Tree, Row]:
        return state, self.draw(randomness)

    def theta(self, state: Tree, t: jax.Array) -> ArrayLike:
        """theta* after step t, if it moves."""
        return None

    def held_out(self, state: Tree, randomness: jax.Array, t: jax.Array) -> Row:
        """A row to measure on after step t, which the stream never sees."""
        return self.draw(randomness)


class _Moments(NamedTuple):
    zz: ArrayLike
    zx: ArrayLike
    xx: ArrayLike
    h: ArrayLike
    xu: ArrayLike
    hu: ArrayLike
    uu: ArrayLike
    zzuu: ArrayLike


class Moments(_Moments):
    """Uncentred second moments, with u = Y - X.theta* the structural error and m = E[X | Z].

    Moments that come from rows also carry `tails`, `identified` and `doubts`, which are no part of the tuple.

    Attributes:
        zz, zx, xx: E[Z Z'], E[Z X'] and E[X X'].
        h: E[m m'].
        xu, hu, uu: E[X u], E[m u] and E[u^2]. The second is zero if the instruments are valid.
        zzuu: E[Z Z' u^2].
    """

    tails: tuple[ArrayLike, ArrayLike] | None = None
    """The `tail` of Z and of X. None stands for those of Gaussian rows."""

    identified: bool = True
    """False if Z predicts some combination of the regressors by sampling noise alone."""

    doubts: Mapping[str, str] = {}
    """For each field whose estimate is too noisy to rely on, the warning."""

    def warn_if_unsure(self, *fields: str) -> None:
        for name in fields:
            if name in self.doubts:
                warn(self.doubts[name])

    @property
    def mu(self) -> ArrayLike:
        """The smallest eigenvalue of `h`: the paper's strong convexity constant."""
        return namespace(self).linalg.eigvalsh(self.h)[0]

    @property
    def first_stage(self) -> ArrayLike:
        """The coefficients of the linear projection of X on Z."""
        return pseudo_inverse(self.zz) @ self.zx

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
        m = z @ (pseudo_inverse(zz) @ zx) if x2 is None else x2
        h, zu = m.T @ x / n, z * u[:, None]
        xx = x.T @ x / n
        moments = cls(zz, zx, xx, (h + h.T) / 2, u @ x / n, u @ m / n, u @ u / n, zu.T @ zu / n)
        moments.tails = cls.tail(z), cls.tail(x)
        return moments

    @staticmethod
    def tail(v: ArrayLike) -> ArrayLike:
        """What the fourth moments of the rows `v` add to tr A, with A = E[v v'], in limiting a step.

        Least squares is stable in mean square for steps below 2 / L, where L is the least number with
        E[|v|^2 v v'] <= L A. This is L - tr A, which for Gaussian rows is twice A's largest eigenvalue.
        """
        xp, second = namespace(v), v.T @ v / len(v)
        fourth = v.T @ (v * xp.einsum("ij,ij->i", v, v)[:, None]) / len(v)
        # Collinear columns are for the caller to report.
        ridge = 16 * xp.finfo(second.dtype).eps * second.trace() + xp.finfo(second.dtype).tiny
        white = xp.linalg.inv(xp.linalg.cholesky(second + ridge * xp.eye(len(second))))
        return xp.linalg.eigvalsh(white @ fourth @ white.T)[-1] - second.trace()


class Setting:
    """What a default step may depend on. The moments are computed only if a default asks for them.

    Args:
        moments: Gives the problem's `Moments`.
        steps: The horizon.
        averaged: Whether the iterates will be averaged.
        edition: Of the rule for default steps.
        rows: Gives draws from the problem.
        theta: The coefficients whose residual is the u of the moments. By default zero.
    """

    EDITION = 3
    """Of the rule for default steps. A folder records it, and carries on with the rule that it began with."""

    def __init__(
        self,
        moments: Callable[[], Moments],
        steps: int,
        averaged: bool = False,
        edition: int = EDITION,
        rows: Callable[[], Row] | None = None,
        theta: ArrayLike = None,
    ) -> None:
        self._moments, self.steps, self.averaged = functools.cache(moments), steps, averaged
        self.edition, self._rows = edition, rows and functools.cache(rows)
        self._theta = theta
        self.defaults: dict[Callable[..., Any], Any] = {}  # the step that each rule has given here

    @property
    def moments(self) -> Moments:
        return self._moments()

    @property
    def xy_moments(self) -> ArrayLike:
        """The second moments of the vector (x, y)."""
        m = self.moments
        xp = namespace((m, self._theta))
        theta = xp.zeros(len(m.xx)) if self._theta is None else self._theta
        xy = m.xx @ theta + m.xu
        yy = theta @ (xy + m.xu) + m.uu
        return xp.vstack([xp.column_stack([m.xx, xy]), xp.append(xy, yy)])

    @property
    def rows(self) -> Row:
        """Rows from the problem, stacked, for a default that needs more than moments."""
        if self._rows is None:
            raise InputError("no default step exists without rows to look at; give the steps explicitly")
        return self._rows()

    def changed(self, steps: int, averaged: bool) -> "Setting":
        return Setting(self._moments, steps, averaged, self.edition, self._rows, self._theta)

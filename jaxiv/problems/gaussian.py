"""The paper's two simulation models."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxiv.core import checks, limits
from jaxiv.core.checks import NON_NEGATIVE
from jaxiv.core.errors import InputError
from jaxiv.core.linalg import column_sizes
from jaxiv.core.spec import field, number, option, size
from jaxiv.core.types import ArrayLike, Estimate, Moments, Row, Source
from jaxiv.problems import estimated
from jaxiv.problems.base import Problem, monte_carlo

FREEDOM = checks.Range(2.0, open_low=True)


def _freedom(name: str, value: Any) -> Any:
    return checks.real(name, value, FREEDOM)


class _Gaussian(Problem):
    """Z ~ N(0, instrument_cov), and the index strength * gamma_star' Z."""

    d_x: int = size(1)
    d_z: int = size(1, high=limits.WIDTH)

    if TYPE_CHECKING:  # each subclass declares these, after its own fields
        theta_star: Any = None
        gamma_star: Any = None
        instrument_cov: Any = None
        strength: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.identified(self.d_x, self.d_z)
        checks.count("d_x times d_z", self.d_x * self.d_z, high=limits.DIMENSION**2)
        for name, default in self._defaults().items():
            value = getattr(self, name)
            vars(self)[name] = default if value is None else checks.shaped(name, value, default.shape)
        cov = self.instrument_cov
        if cov is not None and np.shape(cov) != (self.d_z, self.d_z):
            raise InputError(f"instrument_cov must have shape {(self.d_z, self.d_z)}, got {np.shape(cov)}")
        if cov is not None and not checks.traced(cov):
            sizes = column_sizes(cov)
            spectrum = np.linalg.eigvalsh(cov / np.outer(sizes, sizes))
            if not np.allclose(cov, cov.T) or spectrum[0] <= 1e-14 * spectrum[-1]:
                raise InputError("instrument_cov must be symmetric and positive definite")

    def replace(self, **changes: Any) -> Self:
        if "d_x" in changes or "d_z" in changes:  # a default truth follows the dimensions
            stale = (
                k for k, default in self._defaults().items() if np.array_equal(getattr(self, k), default)
            )
            changes = dict.fromkeys(stale) | changes
        return super().replace(**changes)

    def truth(self) -> Estimate:
        return Estimate(self.theta_star, self.strength * self.gamma_star)

    def _defaults(self) -> dict[str, np.ndarray]:
        return {"theta_star": np.full(self.d_x, self.d_x**-0.5), "gamma_star": np.eye(self.d_z, self.d_x)}

    def _cov(self) -> ArrayLike:
        return np.eye(self.d_z) if self.instrument_cov is None else self.instrument_cov

    def _root(self) -> ArrayLike:
        """The R with R' R = instrument_cov."""
        return checks.namespace(self.instrument_cov).linalg.cholesky(self._cov()).T


class LinearIV(_Gaussian):
    """The paper's one-sample model.

        X = strength * gamma_star' Z + e,   e ~ N(0, sigma^2 I)
        Y = theta_star' X + rho e_1 + N(0, noise^2)

    Args:
        d_x, d_z: The numbers of regressors and of instruments.
        rho: The endogeneity.
        sigma: The first stage's noise.
        theta_star: By default the unit vector with equal entries.
        gamma_star: By default `eye(d_z, d_x)`.
        instrument_cov: The covariance of Z; by default the identity.
        strength: Multiplies `gamma_star`. Small values make the instruments weak.
        noise: The standard deviation of the outcome's own noise.
        freedom: If given, each entry of e and the outcome's own noise are Student t with these degrees of
            freedom, above 2, and scaled to the same variances.
    """

    kind: ClassVar[str] = "linear"
    rho: float = number(1.0)
    sigma: float = number(0.5, NON_NEGATIVE)
    theta_star: ArrayLike = number(None, ndim=None)
    gamma_star: ArrayLike = number(None, ndim=None)
    instrument_cov: ArrayLike = number(None, ndim=2)
    strength: float = number(1.0)
    noise: float = number(0.5, NON_NEGATIVE)
    freedom: float | None = field(None, _freedom, within=FREEDOM, kw_only=True)

    def source(self, reads: tuple[str, ...] = Row._fields) -> Source:
        root = None if self.instrument_cov is None else self._root()
        errors = (self.d_x + 1) * (1 if self.freedom is None else 2)
        return Source(Partial(LinearIV._draw, self, root, self.truth().gamma), self.d_z + errors)

    def _draw(self, root: jax.Array | None, gamma: jax.Array, normals: jax.Array) -> Row:
        z = normals[: self.d_z] if root is None else normals[: self.d_z] @ root
        errors = normals[self.d_z :]
        if self.freedom is not None:
            errors = _student(errors[: self.d_x + 1], errors[self.d_x + 1 :], self.freedom)
        e = self.sigma * errors[:-1]
        x = z @ gamma + e
        return Row(z, x, x @ self.theta_star + self.rho * e[0] + self.noise * errors[-1])

    def moments(self) -> Moments:
        zz, gamma, eye = self._cov(), self.truth().gamma, np.eye(self.d_x)
        h, uu = gamma.T @ zz @ gamma, (self.rho * self.sigma) ** 2 + self.noise**2
        xu = self.rho * self.sigma**2 * eye[0]
        return Moments(zz, zz @ gamma, h + self.sigma**2 * eye, h, xu, 0 * xu, uu, uu * zz)


class ConfoundedIV(_Gaussian):
    """The paper's two-sample model.

        X = phi(strength * gamma_star' Z) + c (h + e_x),   h ~ N(confounder_mean, I),   e_x ~ N(0, I)
        Y = theta_star' X + c (h_1 + e_y),                 e_y ~ N(0, 1)

    X' shares Z with X, and has its own h and e_x.

    Args:
        d_x, d_z, theta_star, gamma_star, instrument_cov, strength: As in `LinearIV`.
        c: The size of all noise.
        phi: "identity", "square", or a function from (d_x,) to (d_x,).
        confounder_mean: The paper prints 1, which moves TOSG's limit away from theta_star.
    """

    kind: ClassVar[str] = "confounded"
    c: float = number(1.0, NON_NEGATIVE)
    phi: str | Callable[[jax.Array], jax.Array] = option(
        "identity", among=("identity", "square"), or_function=True
    )
    confounder_mean: float = number(0.0)
    theta_star: ArrayLike = number(None, ndim=None)
    gamma_star: ArrayLike = number(None, ndim=None)
    instrument_cov: ArrayLike = number(None, ndim=2)
    strength: float = number(1.0)

    def source(self, reads: tuple[str, ...] = Row._fields) -> Source:
        # Rotate the normals behind Z so that the first d_x of them fix the index. The others then come
        # last, and an algorithm that never reads Z sees the same X and Y without drawing them.
        root = self._root()
        rotation, triangle = _triangularise(root @ self.gamma_star)
        to_z, to_index = rotation @ root, self.strength * triangle[: self.d_x]
        normals = 3 * self.d_x + 1 + (self.d_z - self.d_x if "z" in reads else 0)
        return Source(Partial(ConfoundedIV._draw, self, to_z, to_index), normals)

    def _draw(self, to_z: jax.Array, to_index: jax.Array, normals: jax.Array) -> Row:
        d = self.d_x
        behind, first, second, own, rest = jnp.split(normals, [d, 2 * d, 3 * d, 3 * d + 1])
        z = behind @ to_z[:d] + (rest @ to_z[d:] if rest.size else 0)
        shift = self.c * self.confounder_mean
        mean = self._phi(behind @ to_index) + shift
        # h + e_x is one normal of variance 2. Given it, h_1 + e_y has half its value and variance 3/2.
        x, x2 = mean + self.c * 2**0.5 * first, mean + self.c * 2**0.5 * second
        error = shift + self.c * (0.5**0.5 * first[0] + 1.5**0.5 * own[0])
        return Row(z, x, x @ self.theta_star + error, x2)

    def _phi(self, index: jax.Array) -> jax.Array:
        if callable(self.phi):
            value = self.phi(index)
            if jnp.shape(value) != index.shape:
                raise InputError(
                    f"phi must return the shape that it gets, {index.shape}; got {jnp.shape(value)}"
                )
            return value
        return index**2 if self.phi == "square" else index

    def truth(self) -> Estimate:
        return super().truth() if self.phi == "identity" else Estimate(self.theta_star)

    def mean_x(self, z: jax.Array) -> jax.Array:
        return self._phi(self.strength * z @ self.gamma_star) + self.c * self.confounder_mean

    def limit(self) -> ArrayLike:
        m = self.moments()
        return self.theta_star + checks.namespace(m).linalg.pinv(m.h, hermitian=True) @ m.hu

    def moments(self) -> Moments:
        xp, zz, gamma, eye = checks.namespace(self), self._cov(), super().truth().gamma, np.eye(self.d_x)
        index = gamma.T @ zz @ gamma
        if self.phi == "identity":
            mean, square, zx = np.zeros(self.d_x), index, zz @ gamma
        elif self.phi == "square":
            mean = xp.diagonal(index)
            square, zx = xp.outer(mean, mean) + 2 * index**2, 0 * gamma
        else:
            z, f = monte_carlo(Partial(ConfoundedIV._signal, self, self._root()))
            mean, square, zx = f.mean(0), f.T @ f / len(f), z.T @ f / len(f)
        shift = self.c * self.confounder_mean
        h = square + shift * (mean[:, None] + mean[None]) + shift**2
        hu, uu = shift * (mean + shift), 2 * self.c**2 + shift**2
        moments = Moments(zz, zx, h + 2 * self.c**2 * eye, h, hu + self.c**2 * eye[0], hu, uu, uu * zz)
        return estimated.with_signal(moments, z, f) if callable(self.phi) else moments

    def _signal(self, root: jax.Array, key: jax.Array) -> tuple[jax.Array, jax.Array]:
        z = jax.random.normal(key, (self.d_z,)) @ root
        return z, self._phi(self.strength * z @ self.gamma_star)


def _student(a: jax.Array, b: jax.Array, freedom: ArrayLike) -> jax.Array:
    """Student t of variance 1 from two normals, by Bailey's polar method. With much freedom it is `a`."""
    square = jnp.maximum(a**2 + b**2, 1e-12)
    return a * jnp.sqrt((freedom - 2) * jnp.expm1(square / freedom) / square)


def _triangularise(matrix: ArrayLike) -> tuple[ArrayLike, ArrayLike]:
    """An orthogonal Q, and Q @ matrix, which is upper triangular with no negative diagonal.

    By Householder reflections, because the derivative of JAX's complete QR is NaN at `eye(d_z, d_x)`.
    """
    xp, (rows, columns) = checks.namespace(matrix), matrix.shape
    index, both = np.arange(rows), xp.concatenate([matrix, np.eye(rows)], axis=1)
    for k in range(columns):
        v = both[:, k] * (index >= k).astype(float)
        sign = xp.where(v[k] < 0, -1.0, 1.0)
        v = v + (index == k).astype(float) * sign * xp.sqrt(xp.where(v @ v > 0, v @ v, 1.0))
        both = (both - xp.outer(v, 2 * v @ both / (v @ v))) * xp.where(index == k, -sign, 1.0)[:, None]
    return both[:, columns:], both[:, :columns]

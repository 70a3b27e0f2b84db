"""Exact 2SLS on all rows so far, with classical or robust intervals, and on features as a sieve."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxiv.algorithms import means
from jaxiv.algorithms.base import BlockStep
from jaxiv.algorithms.equivariant import Equivariant
from jaxiv.algorithms.online import O2SLS as O2SLS  # where the first two releases had it
from jaxiv.core import checks
from jaxiv.core.arithmetic import ceil_div
from jaxiv.core.errors import InputError
from jaxiv.core.linalg import has_full_rank, invert_psd, solve_psd
from jaxiv.core.spec import field
from jaxiv.core.tracing import compiled, is_built_in_class
from jaxiv.core.types import ArrayLike, Estimate, Row, Setting, Tree
from jaxiv.models import FeatureBasis

BATCH = 4096  # rows: the square root of the 2^24 that float32 can count
# The rows from which the features' second moments are taken. These only choose a basis, so may be rough.
ROWS_FOR_BASIS = 8192


class TwoSLSState(NamedTuple):
    zz: jax.Array
    zx: jax.Array
    zy: jax.Array
    # Past a million rows, float32 would round single rows away. So there the other fields hold only the
    # latest rows, and are moved here in batches.
    earlier: tuple[jax.Array, ...] = ()


class StateWithIntervals(NamedTuple):
    zz: jax.Array
    zx: jax.Array
    zy: jax.Array
    earlier: tuple[jax.Array, ...]
    # The sum of each product of two entries of (x, y), from which the sum of squared residuals follows for
    # any theta. Robust intervals have a row of these for each product of two instruments.
    squares: jax.Array


def _state_of(latest: list[jax.Array], earlier: tuple[jax.Array, ...]) -> Any:
    zz, zx, zy, *squares = latest
    return (StateWithIntervals if squares else TwoSLSState)(zz, zx, zy, earlier, *squares)


def _latest(state: Any) -> list[jax.Array]:
    return jax.tree.leaves(state._replace(earlier=()))


def _total(state: Any) -> Any:
    """The state with its earlier rows added in."""
    return _state_of(list(map(jnp.add, _latest(state), state.earlier)), ()) if state.earlier else state


def _intervals(name: str, value: Any) -> str:
    return checks.choice(name, value, ("classical", "robust"))


def _feature_basis(name: str, value: Any) -> FeatureBasis:
    if not isinstance(value, FeatureBasis):
        raise InputError(
            f"{name} must be a jaxiv.FeatureBasis, as 2SLS is linear in its coefficients; got {value!r}. "
            "For features of your own, give FeatureBasis(function)"
        )
    return value


def _features(basis: FeatureBasis | None, columns: jax.Array) -> jax.Array:
    """Those of each of a stack of rows; or with no basis, the columns themselves."""
    if basis is None:
        return columns
    features = jax.vmap(basis.features)(columns)
    if getattr(features, "ndim", None) != 2:
        raise InputError("the function of a FeatureBasis must return one vector of features")
    return features


class TwoSLS(Equivariant):
    """Exact two-stage least squares on all rows so far, with no ridge and no added intercept.

    Steps only add to sums, which are solved at checkpoints. While there are too few rows, the coefficients
    that they do not identify are zero. A run warns if that is still so at its end.

    With a `model` and `instruments` it is sieve 2SLS, the usual baseline of nonlinear IV: 2SLS of y on the
    features of x, with the features of z as instruments. It needs no second sample.

    Args:
        intervals: None, "classical" (for homoskedastic errors) or "robust" (HC0). Both are exact: they use
            every row's residual at the present estimate. Robust ones need sums of fourth powers for that,
            about (d_z d_x)^2 / 4 numbers for each trial.
        level: Their nominal coverage.
        model: A `FeatureBasis` whose features replace x. Theta is then its weights.
        instruments: A `FeatureBasis` whose features replace z. There must be as many as theta has entries,
            or more.
        z_basis, xy_basis: Filled in from the problem, to keep rounding small where columns are nearly
            collinear.
    """

    kind: ClassVar[str] = "2sls"
    intervals: str | None = field(None, _intervals, static=True, kw_only=True)
    level: float = field(0.95, checks.confidence, static=True, kw_only=True)
    model: FeatureBasis | None = field(None, _feature_basis, kw_only=True)
    instruments: FeatureBasis | None = field(None, _feature_basis, kw_only=True)

    def init(self, d_x: int, d_z: int) -> TwoSLSState:
        z, x, y, _ = self._expanded(Row(jnp.zeros((1, d_z)), jnp.zeros((1, d_x)), jnp.zeros(1)))
        if self._is_sieve and z.size < x.size:
            raise InputError(
                f"sieve 2SLS has {x.size} coefficients and only {z.size} instruments; give "
                "instruments=jaxiv.FeatureBasis(count=...) with more features, or a model with fewer"
            )
        zeros = self._sums(Row(jnp.zeros_like(z), jnp.zeros_like(x), y))
        return _state_of(zeros, tuple(zeros) if zeros[0].dtype == jnp.float32 else ())

    def step(self, state: TwoSLSState, row: Row, t: ArrayLike) -> TwoSLSState:
        # Sums do not care about order, so a stack of rows is one step too. Real data come that way.
        d_z, d_x = (row.z.shape[-1], row.x.shape[-1]) if self._is_sieve else state.zx.shape
        rows = self._expanded(Row(row.z.reshape(-1, d_z), row.x.reshape(-1, d_x), row.y.reshape(-1)))
        latest, earlier = _latest(state), state.earlier
        if earlier:
            move = t % BATCH == 0
            earlier = tuple(old + jnp.where(move, new, 0) for old, new in zip(earlier, latest, strict=True))
            latest = [jnp.where(move, 0, new) for new in latest]
        added = self._sums(self._in_basis(rows))
        return _state_of([old + new for old, new in zip(latest, added, strict=True)], earlier)

    def block_step(self, backend: str) -> BlockStep | None:
        if self._is_sieve:  # the zeros that pad a block have features that are not zero
            return None
        return lambda state, rows, t: self.step(state, rows, jnp.where(t[0] % BATCH < len(t), 0, 1))

    def estimate(self, state: TwoSLSState) -> Estimate:
        theta, gamma = _solved(_total(state))
        if self._is_sieve:  # its first stage is not that of x on z
            return Estimate(self._theta_from_basis(theta))
        if self.z_basis is not None:
            gamma = self.z_basis @ gamma
        if self.xy_basis is not None:  # elimination needs no more than the ones on its diagonal
            gamma = gamma @ invert_psd(jnp.asarray(self.xy_basis)[:-1, :-1])
        return Estimate(self._theta_from_basis(theta), gamma)

    def half_width(self, state: Any, t: jax.Array) -> jax.Array | None:
        if self.intervals is None:
            return None
        sums = _total(state)
        theta, gamma = _solved(sums)
        squared_residuals = sums.squares @ _pair_weights(jnp.append(-theta, 1))
        if self.intervals == "robust":
            meat = _symmetric(squared_residuals, len(sums.zz))
        else:
            meat = sums.zz * squared_residuals / t
        weights = self._direction_from_basis(gamma @ invert_psd(gamma.T @ sums.zx))
        variance = (weights * (meat @ weights)).sum(0)
        # With no more rows than coefficients the fit is exact, and its residuals are only rounding.
        return means.normal_width(jnp.where(t > len(theta), t * variance, 0), t, self.level)

    def identified(self, state: TwoSLSState) -> jax.Array:
        sums = _total(state)
        return has_full_rank(solve_psd(sums.zz, sums.zx).T @ sums.zx)

    def regression(self) -> Callable[[Tree, jax.Array], jax.Array] | None:
        return self.model

    @property
    def _is_sieve(self) -> bool:
        return self.model is not None or self.instruments is not None

    def _expanded(self, rows: Row) -> Row:
        """A stack of rows, with features in place of the columns that have a basis."""
        return Row(_features(self.instruments, rows.z), _features(self.model, rows.x), rows.y)

    def _second_moments(self, setting: Setting) -> tuple[ArrayLike, ArrayLike]:
        if not self._is_sieve:
            return super()._second_moments(setting)
        stride = ceil_div(len(setting.rows.y), ROWS_FOR_BASIS)
        sample = jax.tree.map(lambda column: column[::stride], setting.rows)
        expanded = compiled(TwoSLS._expanded, self, sample)
        xp = checks.namespace(expanded)
        z, x, y = (xp.asarray(columns, float) for columns in expanded[:3])
        xy = xp.column_stack([x, y])
        return z.T @ z / len(y), xy.T @ xy / len(y)

    def _may_change_basis(self) -> bool:
        return is_built_in_class(type(self))  # a subclass may read the sums

    def _sums(self, rows: Row) -> list[jax.Array]:
        z, x, y, _ = rows
        sums = [z.T @ z, z.T @ x, y @ z]
        if self.intervals is None:
            return sums
        products = _pair_products(jnp.column_stack([x, y]))
        return [*sums, _pair_products(z).T @ products if self.intervals == "robust" else products.sum(0)]


def _solved(sums: TwoSLSState) -> Estimate:
    gamma = solve_psd(sums.zz, sums.zx)
    return Estimate(solve_psd(gamma.T @ sums.zx, sums.zy @ gamma), gamma)


def _pair_products(columns: jax.Array) -> jax.Array:
    """The product of entries i <= j along the last axis, in the order of `np.triu_indices`."""
    return jnp.concatenate([columns[..., i : i + 1] * columns[..., i:] for i in range(columns.shape[-1])], -1)


def _pair_weights(weights: jax.Array) -> jax.Array:
    """What multiplies each of the `_pair_products` of v in (weights . v)^2."""
    first, second = np.triu_indices(len(weights))
    return _pair_products(weights) * jnp.asarray(np.where(first == second, 1, 2), weights.dtype)


def _symmetric(upper: jax.Array, size: int) -> jax.Array:
    """The symmetric matrix with this upper triangle."""
    position = np.zeros((size, size), int)
    position[np.triu_indices(size)] = np.arange(len(upper))
    return upper[np.maximum(position, position.T)]

"""A data set as a problem."""

import jax
import jax.numpy as jnp

from jaxiv.core.spec import field
from jaxiv.core.types import ArrayLike, Moments, Row
from jaxiv.problems.base import Problem


class Resampled(Problem):
    """Rows drawn with replacement, with the full-sample 2SLS as the truth. `jaxiv.resample` builds one.

    If `cells` is given, rows with equal instruments are adjacent, and `cells[i]` holds where row i's run
    starts and ends. The second sample is drawn from that run.
    """

    rows: Row
    theta_star: ArrayLike
    gamma_star: ArrayLike
    cells: ArrayLike = None
    names: tuple[str, ...] = field((), static=True)

    def sample(self, key: jax.Array) -> Row:
        z, x, y = (jnp.asarray(column) for column in self.rows[:3])
        first, second = jax.random.split(key)
        i = jax.random.randint(first, (), 0, len(y), jnp.int32)
        if self.cells is None:
            return Row(z[i], x[i], y[i])
        low, high = jnp.asarray(self.cells)[i]
        return Row(z[i], x[i], y[i], x[jax.random.randint(second, (), low, high, jnp.int32)])

    def moments(self) -> Moments:
        return Moments.of(self.rows, self.theta_star)

    def __repr__(self) -> str:
        return f"Resampled({len(self.rows.y):,} rows, coefficients {self.names})"

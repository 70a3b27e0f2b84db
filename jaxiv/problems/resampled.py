"""A data set as a problem."""

import jax
import jax.numpy as jnp
from jax.tree_util import Partial

from jaxiv.core import checks
from jaxiv.core.spec import field
from jaxiv.core.types import ArrayLike, Moments, Row, Source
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

    def source(self, reads: tuple[str, ...] = Row._fields) -> Source:
        # In one table, so that a row costs one trip to memory.
        table = checks.namespace(self.rows).column_stack(self.rows[:3])
        return Source(Partial(_draw, table, self.rows.z[0], self.cells), 0)

    def moments(self) -> Moments:
        return Moments.of(self.rows, self.theta_star)

    def __repr__(self) -> str:
        return f"Resampled({len(self.rows.y):,} rows, coefficients {self.names})"


def _draw(table: jax.Array, like_z: jax.Array, cells: jax.Array | None, key: jax.Array) -> Row:
    table, d_z = jnp.asarray(table, float), len(like_z)
    first, second = jax.random.split(key)
    i = jax.random.randint(first, (), 0, len(table), jnp.int32)
    z, x, (y,) = jnp.split(table[i], [d_z, table.shape[1] - 1])
    row = Row(z, x, y)
    if cells is None:
        return row
    low, high = jnp.asarray(cells)[i]
    return row._replace(x2=table[jax.random.randint(second, (), low, high, jnp.int32), d_z:-1])

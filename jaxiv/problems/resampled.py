"""A data set as a problem."""

import copy
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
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
        return Source(Partial(_draw, self._once("table", _table), self.rows.z[0], self.cells), 0)

    def moments(self) -> Moments:
        return copy.copy(self._once("moments", lambda rows: Moments.of(rows, self.theta_star)))

    def _once(self, name: str, compute: Callable[[Row], Any]) -> Any:
        """A pass over all the rows can take longer than the run. Rows that can be written to may change."""
        if any(not isinstance(a, np.ndarray) or a.flags.writeable for a in (*self.rows[:3], self.theta_star)):
            return compute(self.rows)
        known = vars(self).setdefault("_known", {})
        return known[name] if name in known else known.setdefault(name, compute(self.rows))

    def __repr__(self) -> str:
        return f"Resampled({len(self.rows.y):,} rows, coefficients {self.names})"


def _table(rows: Row) -> ArrayLike:
    """So that a row costs one trip to memory."""
    return checks.namespace(rows).column_stack(rows[:3])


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

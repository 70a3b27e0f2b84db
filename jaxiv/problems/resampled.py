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
from jaxiv.problems.base import Problem, has_other_rows


class Resampled(Problem):
    """Rows drawn with replacement, with the full-sample 2SLS as the truth. `jaxiv.resample` builds one.

    Args:
        rows: The data, as one `Row` of stacked arrays.
        theta_star, gamma_star: The 2SLS estimate and its first stage, on all the rows.
        cells: If given, rows with equal instruments are adjacent, and `cells[i]` holds where row i's run
            starts and ends. The second sample is drawn from that run.
        names: Of the coefficients.
    """

    rows: Row
    theta_star: ArrayLike
    gamma_star: ArrayLike
    cells: ArrayLike = None
    names: tuple[str, ...] = field((), static=True)

    def source(self, reads: tuple[str, ...] = Row._fields) -> Source:
        return Source(Partial(_draw, self._cached("table", _table), self.rows.z[0], self.cells), 0)

    def moments(self) -> Moments:
        if has_other_rows(self):
            return Problem.moments(self)
        return copy.copy(self._cached("moments", lambda rows: Moments.of(rows, self.theta_star)))

    def _cached(self, name: str, compute: Callable[[Row], Any]) -> Any:
        """`compute(rows)`, kept under `name`, as a pass over all the rows can take longer than the run."""
        arrays = (*self.rows[:3], self.theta_star)
        if any(not isinstance(array, np.ndarray) or array.flags.writeable for array in arrays):
            return compute(self.rows)  # they may change
        cache = vars(self).setdefault("_known", {})
        if name not in cache:
            cache[name] = compute(self.rows)
        return cache[name]

    def __repr__(self) -> str:
        return f"Resampled({len(self.rows.y):,} rows, coefficients {self.names})"


def _table(rows: Row) -> ArrayLike:
    """z, x and y side by side, so that drawing a row costs one trip to memory."""
    return checks.namespace(rows).column_stack(rows[:3])


def _draw(table: jax.Array, example_z: jax.Array, cells: jax.Array | None, key: jax.Array) -> Row:
    """One row of the table. `example_z` gives the number of instruments as a shape, which stays static."""
    table = jnp.asarray(table, float)
    d_z = len(example_z)
    row_key, second_sample_key = jax.random.split(key)
    index = jax.random.randint(row_key, (), 0, len(table), jnp.int32)
    z, x, (y,) = jnp.split(table[index], [d_z, table.shape[1] - 1])
    if cells is None:
        return Row(z, x, y)
    cell_start, cell_end = jnp.asarray(cells)[index]
    second_index = jax.random.randint(second_sample_key, (), cell_start, cell_end, jnp.int32)
    return Row(z, x, y, table[second_index, d_z:-1])

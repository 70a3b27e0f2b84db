"""A streaming method on real rows: conditioned on a pilot, then stepped by the simulator's kernel."""

import dataclasses
from typing import Self

import jax
import numpy as np

from jaxiv.algorithms import CSO, O2SLS, OTSG, S2SLS, SGMM, TOSG, Algorithm
from jaxiv.algorithms.gmm import DEFAULT_STEPS
from jaxiv.core.errors import InputError
from jaxiv.core.types import Row
from jaxiv.engine.precision import precision
from jaxiv.engine.rows import over_rows
from jaxiv.fitting.moments import Sums
from jaxiv.schedules import PowerLaw

FLOAT64 = np.dtype("float64")
PADDED_ROWS = 4096  # one compilation serves every block
MOST_WAITING = 100_000
OWN_PILOT = ("s2sls", "sgmm")  # these step through the pilot's rows too


@dataclasses.dataclass(frozen=True)
class Stream:
    """The method sees Z whitened, X such that its fitted part is white, and the pilot's residual as Y.

    So it starts from zero, its curvature is near one whatever the units, and 1 / (t + pilot rows) is the
    efficient step.
    """

    method: str
    white_z: np.ndarray
    white_x: np.ndarray
    theta0: np.ndarray
    gamma0: np.ndarray
    offset: float
    steps: int
    state: list[np.ndarray]
    waiting: np.ndarray  # TOSG's rows (instruments, x, y) that have not met their match
    scaling: str = "published"  # of S2SLS and SGMM; a fit that was saved without it had no other

    @classmethod
    def start(cls, method: str, pilot: Sums, instruments: np.ndarray) -> Self:
        """From the pilot's sums, and its raw instruments and controls of shape (column, row)."""
        n, gamma = pilot.rows, pilot.first_stage()
        white_z, white_x = whiteners(pilot)
        offset = float(n)
        if method == "tosg":
            if (distinct := np.unique(instruments, axis=1).shape[1]) > n / 2:
                raise InputError(
                    "TOSG pairs rows with equal instruments and controls, so they must be discrete; "
                    f"{n:,} rows have {distinct:,} distinct values. Use OTSG"
                )
            # It multiplies two noisy X, so weak instruments call for smaller first steps.
            offset = max(offset, float(((white_x.T @ pilot.vv[:-1, :-1] @ white_x / n) ** 2).sum()))
        gamma0 = np.linalg.solve(white_z, gamma @ white_x)
        if method in OWN_PILOT and n <= 2 * len(white_z) + 2:
            raise InputError(
                f"{method.upper()} needs a pilot of over {2 * len(white_z) + 2} rows, and has {n}"
            )
        waiting = np.zeros((0, len(white_z) + len(white_x) + 1))
        stream = cls(method, white_z, white_x, pilot.solve(), gamma0, offset, 0, [], waiting, "invariant")
        with precision(FLOAT64):
            state = stream.algorithm().init(*gamma0.shape[::-1])
            return dataclasses.replace(stream, state=[np.asarray(leaf) for leaf in jax.tree.leaves(state)])

    def algorithm(self) -> Algorithm:
        step = PowerLaw(1.0, 1.0, self.offset)
        if self.method == "tosg":
            return TOSG(step)
        averaged_step = DEFAULT_STEPS[self.scaling]
        if self.method == "s2sls":
            return S2SLS(averaged_step, self.offset, scaling=self.scaling)
        if self.method == "sgmm":  # the number of rows to come is not known, so the pilot's stands in
            return SGMM(
                averaged_step, self.offset, warm_up=round(10 * self.offset**0.5), scaling=self.scaling
            )
        if self.method == "o2sls":
            return O2SLS(self.offset, gamma0=self.gamma0)
        return (OTSG if self.method == "otsg" else CSO)(step, step, gamma0=self.gamma0)

    def add(self, instruments: np.ndarray, z: np.ndarray, v: np.ndarray) -> Self:
        """After these rows. All three have shape (column, row); the last two are in the basis of the sums."""
        x, y, waiting = v[:-1].T @ self.white_x, v[-1] - self.theta0 @ v[:-1], self.waiting
        if self.method == "tosg":
            rows, waiting = _pair(np.concatenate([waiting, np.column_stack([instruments.T, x, y])]), len(z))
        else:
            rows = Row(z.T @ self.white_z, x, y)
        state, algorithm = self.state, self.algorithm()
        with precision(FLOAT64):
            for low in range(0, len(rows.y), PADDED_ROWS):
                count = min(PADDED_ROWS, len(rows.y) - low)
                part = Row(*(a if a is None else _padded(a[low : low + count]) for a in rows))
                state = _advance(algorithm, self.gamma0, state, part, float(self.steps + low), count)
            state = [np.asarray(leaf) for leaf in state]
        return dataclasses.replace(self, steps=self.steps + len(rows.y), state=state, waiting=waiting)

    @property
    def moved(self) -> bool:
        """Whether any row came after the pilot."""
        return self.steps > self.offset * (self.method in OWN_PILOT)

    def theta(self) -> np.ndarray:
        """The estimate, in the basis of the sums."""
        return self.theta0 + self.white_x @ self.state[0]  # it is the first leaf of each method's state


def whiteners(sums: Sums) -> list[np.ndarray]:
    """The maps that give Z, and the fitted X, an identity second moment."""
    return [
        np.linalg.inv(np.linalg.cholesky(m / sums.rows)).T for m in (sums.zz, sums.zx.T @ sums.first_stage())
    ]


@jax.jit
def _advance(
    algorithm: Algorithm,
    gamma: jax.Array,
    leaves: list[jax.Array],
    rows: Row,
    done: jax.Array,
    count: jax.Array,
) -> list[jax.Array]:
    state = jax.tree.unflatten(jax.tree.structure(algorithm.init(*gamma.shape[::-1])), leaves)
    return jax.tree.leaves(over_rows(algorithm, state, rows, done, count))


def _padded(array: np.ndarray) -> np.ndarray:
    return np.concatenate([array, np.zeros((PADDED_ROWS - len(array), *array.shape[1:]))])


def _pair(table: np.ndarray, d_z: int) -> tuple[Row, np.ndarray]:
    """Match each row with the next that has its instruments. Each of a pair is the other's second sample."""
    order = np.lexsort(table[:, :d_z].T)  # stable, so a cell's rows stay in their order
    new_cell = np.append(True, (np.diff(table[order, :d_z], axis=0) != 0).any(1))
    place = np.arange(len(order)) - np.flatnonzero(new_cell)[new_cell.cumsum() - 1]
    seconds = np.flatnonzero(place % 2)
    pairs = np.column_stack([order[seconds - 1], order[seconds]])[np.argsort(order[seconds])]
    waiting = np.delete(table, pairs.ravel(), axis=0)
    if len(waiting) > MOST_WAITING:
        raise InputError(
            f"TOSG needs discrete instruments, and over {MOST_WAITING:,} rows have found no match"
        )
    own, other = table[pairs.ravel(), d_z:], table[pairs[:, ::-1].ravel(), d_z:]
    return Row(None, own[:, :-1], own[:, -1], other[:, :-1]), waiting

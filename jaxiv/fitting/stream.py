"""A streaming method on real rows: conditioned on a pilot, then stepped by the simulator's own `step`."""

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
from jaxiv.fitting.moments import MomentSums
from jaxiv.schedules import PowerLaw

FLOAT64 = np.dtype("float64")
# Rows are padded to one length so that one compilation serves every block. This is twice a block, which
# leaves room for the waiting rows that TOSG pairs with a block's.
PADDED_ROWS = 4096
# A judgement: TOSG sorts its unpaired rows again for each block, and so many show continuous instruments.
MOST_WAITING = 100_000
METHODS_WITH_A_PILOT = ("s2sls", "sgmm")  # a pilot is part of these, so they step through its rows too


@dataclasses.dataclass(frozen=True)
class StreamingEstimator:
    """A streaming method's state, and the units in which it sees the rows.

    It sees z whitened, x such that its first-stage fit is white, and the residual of the pilot's 2SLS as y.
    So it starts from zero, its curvature is near one whatever the data's units, and 1 / (t + pilot rows) is
    the efficient step.

    Attributes:
        white_z, white_x: The maps from the basis of the moment sums to the method's z and x.
        theta0: The pilot's 2SLS, in the basis of the sums.
        gamma0: The pilot's first stage, in the method's units.
        offset: What is added to t in the step sizes: the pilot's rows, or more for TOSG.
        steps: How many steps it has taken.
        state: The leaves of the algorithm's state.
        waiting: TOSG's rows (instruments, x, y) whose instruments no other row has matched yet.
        scaling: The step rule of S2SLS and SGMM. A fit that was saved without one began with "published".
    """

    method: str
    white_z: np.ndarray
    white_x: np.ndarray
    theta0: np.ndarray
    gamma0: np.ndarray
    offset: float
    steps: int
    state: list[np.ndarray]
    waiting: np.ndarray
    scaling: str = "published"

    @classmethod
    def start(cls, method: str, pilot: MomentSums, raw_z: np.ndarray) -> Self:
        """From the pilot's sums, and its controls and instruments as the data have them, (column, row)."""
        white_z, white_x = whiteners(pilot)
        d_z, d_x = pilot.zx.shape
        offset = float(pilot.rows)
        if method == "tosg":
            _check_discrete(raw_z)
            # It multiplies two noisy x, so weak instruments call for smaller first steps.
            second_moment = white_x.T @ pilot.xx @ white_x / pilot.rows
            offset = max(offset, float((second_moment**2).sum()))
        if method in METHODS_WITH_A_PILOT and pilot.rows <= 2 * d_z + 2:
            raise InputError(
                f"{method.upper()} needs a pilot of over {2 * d_z + 2} rows, and has {pilot.rows}"
            )
        estimator = cls(
            method,
            white_z,
            white_x,
            theta0=pilot.two_stage(),
            gamma0=np.linalg.solve(white_z, pilot.first_stage() @ white_x),
            offset=offset,
            steps=0,
            state=[],
            waiting=np.zeros((0, d_z + d_x + 1)),
            scaling="invariant",
        )
        with precision(FLOAT64):
            state = [np.asarray(leaf) for leaf in jax.tree.leaves(estimator.algorithm().init(d_x, d_z))]
        return dataclasses.replace(estimator, state=state)

    def algorithm(self) -> Algorithm:
        """The simulator's algorithm, with the steps and the first stage that the pilot calls for."""
        step = PowerLaw(1.0, 1.0, self.offset)
        match self.method:
            case "tosg":
                return TOSG(step)
            case "s2sls":
                return S2SLS(DEFAULT_STEPS[self.scaling], self.offset, scaling=self.scaling)
            case "sgmm":
                # SGMM's default is 10 sqrt(rows). Their number is not known, so the pilot's stands in.
                warm_up = round(10 * self.offset**0.5)
                return SGMM(DEFAULT_STEPS[self.scaling], self.offset, warm_up=warm_up, scaling=self.scaling)
            case "o2sls":
                return O2SLS(self.offset, gamma0=self.gamma0)
            case "otsg":
                return OTSG(step, step, gamma0=self.gamma0)
        return CSO(step, step, gamma0=self.gamma0)

    def add(self, raw_z: np.ndarray, z: np.ndarray, v: np.ndarray) -> Self:
        """The estimator after these rows. Each argument has shape (column, row).

        Args:
            raw_z: The controls and instruments as the data have them, by which TOSG pairs the rows.
            z, v: The instruments, and the regressors followed by y, in the basis of the moment sums.
        """
        x = v[:-1].T @ self.white_x
        y = v[-1] - self.theta0 @ v[:-1]
        if self.method == "tosg":
            unpaired = np.concatenate([self.waiting, np.column_stack([raw_z.T, x, y])])
            rows, waiting = _pair_by_instruments(unpaired, len(z))
        else:
            rows = Row(z.T @ self.white_z, x, y)
            waiting = self.waiting
        state = self._state_after(rows)
        return dataclasses.replace(self, steps=self.steps + len(rows.y), state=state, waiting=waiting)

    @property
    def has_left_pilot(self) -> bool:
        """Whether it has taken a step on any row after the pilot."""
        steps_in_pilot = self.offset if self.method in METHODS_WITH_A_PILOT else 0
        return self.steps > steps_in_pilot

    def theta(self) -> np.ndarray:
        """The estimate, in the basis of the moment sums."""
        return self.theta0 + self.white_x @ self.state[0]  # it is the first leaf of each method's state

    def _state_after(self, rows: Row) -> list[np.ndarray]:
        algorithm = self.algorithm()
        state = self.state
        with precision(FLOAT64):
            for start in range(0, len(rows.y), PADDED_ROWS):
                count = min(PADDED_ROWS, len(rows.y) - start)
                padded = Row(*(_padded(array, start) for array in rows))
                state = _advance(algorithm, self.gamma0, state, padded, float(self.steps + start), count)
            return [np.asarray(leaf) for leaf in state]


def whiteners(sums: MomentSums) -> tuple[np.ndarray, np.ndarray]:
    """The maps that give z, and the first-stage fit of x, an identity second moment."""

    def whitener(sum_of_products: np.ndarray) -> np.ndarray:
        return np.linalg.inv(np.linalg.cholesky(sum_of_products / sums.rows)).T

    return whitener(sums.zz), whitener(sums.zx.T @ sums.first_stage())


@jax.jit
def _advance(
    algorithm: Algorithm,
    gamma: jax.Array,
    leaves: list[jax.Array],
    rows: Row,
    steps_done: jax.Array,
    count: jax.Array,
) -> list[jax.Array]:
    """The leaves of the algorithm's state after the first `count` rows. Only the shape of `gamma` is used."""
    d_z, d_x = gamma.shape
    state = jax.tree.unflatten(jax.tree.structure(algorithm.init(d_x, d_z)), leaves)
    return jax.tree.leaves(over_rows(algorithm, state, rows, steps_done, count))


def _padded(array: np.ndarray | None, start: int) -> np.ndarray | None:
    """PADDED_ROWS rows from `start` on, with zeros past the array's end."""
    if array is None:
        return None
    rows = array[start : start + PADDED_ROWS]
    return np.concatenate([rows, np.zeros((PADDED_ROWS - len(rows), *rows.shape[1:]))])


def _check_discrete(raw_z: np.ndarray) -> None:
    rows = raw_z.shape[1]
    distinct = np.unique(raw_z, axis=1).shape[1]
    if distinct > rows / 2:
        raise InputError(
            "TOSG pairs rows with equal instruments and controls, so they must be discrete; "
            f"{rows:,} rows have {distinct:,} distinct values. Use OTSG"
        )


def _pair_by_instruments(table: np.ndarray, d_z: int) -> tuple[Row, np.ndarray]:
    """Match each row (instruments, x, y) of a table with the next row that has the same instruments.

    Returns:
        The matched rows, each with its partner's x as its second sample, and the rows that are left over.
    """
    order = np.lexsort(
        table[:, :d_z].T
    )  # stable, so the rows of a cell of equal instruments keep their order
    starts_cell = np.append(True, (np.diff(table[order, :d_z], axis=0) != 0).any(axis=1))
    cell_start = np.flatnonzero(starts_cell)[starts_cell.cumsum() - 1]
    rank_in_cell = np.arange(len(order)) - cell_start
    seconds = np.flatnonzero(rank_in_cell % 2)
    pairs = np.column_stack([order[seconds - 1], order[seconds]])
    pairs = pairs[np.argsort(pairs[:, 1])]  # in the order in which they were completed

    waiting = np.delete(table, pairs.ravel(), axis=0)
    if len(waiting) > MOST_WAITING:
        raise InputError(
            f"TOSG needs discrete instruments, and over {MOST_WAITING:,} rows have found no match"
        )
    matched = table[pairs.ravel(), d_z:]
    partners = table[pairs[:, ::-1].ravel(), d_z:]
    return Row(None, matched[:, :-1], matched[:, -1], partners[:, :-1]), waiting

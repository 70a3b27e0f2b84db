"""`resample`: real data as a problem to simulate, sweep and tune on."""

from collections.abc import Sequence
from typing import Any, Unpack

import numpy as np

from jaxiv.core import checks
from jaxiv.core.errors import warn
from jaxiv.core.types import Row
from jaxiv.fitting.collinearity import redundant_columns
from jaxiv.fitting.design import X_ROLES, Z_ROLES
from jaxiv.fitting.fit import PILOT
from jaxiv.fitting.prepare import prepare
from jaxiv.fitting.readers.tables import Reading
from jaxiv.fitting.stream import whiteners
from jaxiv.fitting.tracker import Tracker
from jaxiv.fitting.transforms import departure_warnings
from jaxiv.problems import Resampled


def resample(
    data: Any = None,
    y: Any = None,
    endog: Any = None,
    instruments: Any = None,
    exog: Any = (),
    *,
    formula: str | None = None,
    intercept: bool = True,
    categorical: str | Sequence[str] = (),
    whiten: bool = False,
    **reading: Unpack[Reading],
) -> Resampled:
    """A problem whose rows are drawn from the data with replacement. Its truth is their exact 2SLS.

    The coefficients are in the order of the `params` of `fit`. The rows are held in memory.
    If the instruments and controls are the dummies of their own cells, as one binary
    instrument is, the problem also has a second sample for TOSG.

    Args:
        data, y, endog, instruments, exog, formula, intercept, categorical: As in `fit`.
        whiten: Whiten Z and the fitted X first, as `fit` does for the streaming methods. The coefficients
            are then those of the whitened regressors.
    """
    roles = {"y": y, "endog": endog, "instruments": instruments, "exog": exog}
    source = prepare(data, roles, formula, intercept, categorical, PILOT, reading)
    complete = source.all_at_once()
    sums = Tracker.start(source.design, "2sls", "unadjusted", PILOT).feed([complete]).flushed().sums
    assert sums is not None
    redundant = redundant_columns(sums, source.design)
    design = source.design.without(redundant)
    sums = sums.without(source.design, redundant)
    block = np.delete(complete.block, redundant, axis=0)
    for message in (*source.reader.cautions(), *departure_warnings(design.transforms, source.records)):
        warn(message)
    if complete.dropped:
        warn(f"{complete.dropped:,} rows with a missing value were dropped")

    z = block[design.positions(*Z_ROLES)].T
    x = block[design.positions(*X_ROLES)].T
    outcome = block[-1]
    order, cells = _grouped_by_instruments(z)
    theta = sums.in_data_units(sums.two_stage())
    gamma = sums.to_z @ sums.first_stage() @ np.linalg.inv(sums.to_x)
    if checks.flag("whiten", whiten):
        white_z, white_x = whiteners(sums)
        to_z = sums.to_z @ white_z
        to_x = sums.to_x @ white_x
        z = z @ to_z
        x = x @ to_x
        theta = np.linalg.solve(to_x, theta)
        gamma = np.linalg.solve(to_z, gamma @ to_x)

    rows = Row(z[order], x[order], outcome[order])
    for array in (rows.z, rows.x, rows.y, theta):
        array.flags.writeable = False
    return Resampled(rows, theta, gamma, cells, tuple(design.names(*X_ROLES)))


def _grouped_by_instruments(z: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    """An order of the rows that puts those with equal z together, and where each row's cell starts and ends.

    TOSG draws its second sample from a row's cell. That gives it the limit of 2SLS only if E[X | Z] is
    linear, which is sure if z has as many columns as there are cells. Otherwise the rows keep their order,
    and there are no cells.
    """
    _, cell_of_row, counts = np.unique(z, axis=0, return_inverse=True, return_counts=True)
    if len(counts) != z.shape[1]:
        return np.arange(len(z)), None
    order = np.argsort(cell_of_row, kind="stable")
    ends = counts.cumsum()
    bounds = np.column_stack([ends - counts, ends])
    return order, bounds[cell_of_row[order]].astype(np.int32)

"""`resample`: real data as a problem to simulate, sweep and tune on."""

from collections.abc import Sequence
from typing import Any, Unpack

import numpy as np

from jaxiv.core import checks
from jaxiv.core.errors import warn
from jaxiv.core.types import Row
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
    design, (block, dropped) = source.design, source.whole()
    sums = Tracker.start(design, "2sls", "unadjusted", PILOT).feed([(block, dropped)]).flushed().sums
    assert sums is not None
    spare = sums.check(design)
    design, sums, block = design.without(spare), sums.without(design, spare), np.delete(block, spare, 0)
    for message in (*source.cells.cautions(), *departure_warnings(design.transforms, source.records)):
        warn(message)
    if dropped:
        warn(f"{dropped:,} rows with a missing value were dropped")

    z, x, outcome = (
        block[design.rows(*roles)].T for roles in (("exog", "instruments"), ("exog", "endog"), ("y",))
    )
    _, cell, counts = np.unique(z, axis=0, return_inverse=True, return_counts=True)
    order, cells = np.arange(len(z)), None
    if len(counts) == z.shape[1]:  # E[X | Z] is then linear, so TOSG has the same limit as 2SLS
        order, ends = np.argsort(cell, kind="stable"), counts.cumsum()
        cells = np.column_stack([ends - counts, ends])[cell[order]].astype(np.int32)
    theta, to_x = sums.original(sums.solve())[0], sums.to_v[:-1, :-1]
    gamma = sums.to_z @ sums.first_stage() @ np.linalg.inv(to_x)
    if checks.flag("whiten", whiten):
        white_z, white_x = whiteners(sums)
        to_z, to_x = sums.to_z @ white_z, to_x @ white_x
        z, x, theta, gamma = (
            z @ to_z,
            x @ to_x,
            np.linalg.solve(to_x, theta),
            np.linalg.solve(to_z, gamma @ to_x),
        )
    rows = Row(z[order], x[order], outcome[order, 0])
    for array in (*rows[:3], theta):
        array.flags.writeable = False
    return Resampled(rows, theta, gamma, cells, tuple(design.names("exog", "endog")))

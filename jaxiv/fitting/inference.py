"""From a tracker's sums to estimates, standard errors and diagnostics."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxiv.core.errors import InputError
from jaxiv.fitting.design import ROLES, Design
from jaxiv.fitting.moments import Sums
from jaxiv.fitting.readers.names import plain
from jaxiv.fitting.tracker import Tracker
from jaxiv.fitting.transforms import departure_warnings

WEAK_F = 10.0
FAR = 3.0  # standard errors from exact 2SLS
# The share of a constant that may lie outside the regressors' span. It allows for rounding in the sums.
OUTSIDE_SPAN = 1e-12


class Inference(NamedTuple):
    design: Design  # with only the columns that were used
    omitted: list[str]
    params: pd.Series
    cov: pd.DataFrame
    nobs: int
    rsquared: float
    first_stage: pd.DataFrame
    distance: float  # the largest gap to exact 2SLS, in its standard errors
    warnings: list[str]


def infer(tracker: Tracker, again: Iterable[tuple[np.ndarray, int]] = ()) -> Inference:
    """`again` gives all the rows once more, if the tracker needs a second pass."""
    tracker = tracker.flushed()
    design, sums, stream = tracker.design, tracker.sums, tracker.stream
    assert sums is not None
    spare = sums.check(design)
    if stream and (late := set(tracker.spare) - set(spare)):
        name = design.names(*ROLES)[min(late)]
        raise InputError(
            f"{name!r} was empty or redundant in the pilot, but not later; fit all the rows, shuffled"
        )
    omitted = np.array(design.names(*ROLES))[spare].tolist()
    design, sums = design.without(spare), sums.without(design, spare)
    exact, gamma = sums.solve(), sums.first_stage()
    if tracker.needs_second_pass:
        rows = (sums.transform(design, np.delete(block, spare, 0)) for block, _ in again)
        scores = (z * (v[-1] - exact @ v[:-1]) for z, v in rows)
        meat = sum(score @ score.T for score in scores)
    else:
        meat = (
            sums.meat(exact) if tracker.cov_type == "robust" else sums.zz * _squares(sums, exact) / sums.rows
        )
    theta = stream.theta() if stream else exact
    if not np.isfinite(theta).all():
        raise InputError(
            f"{tracker.method.upper()} diverged on these rows; shuffle them, or use a larger pilot"
        )
    params, jacobian = sums.original(theta)
    if tracker.method == "sgmm" and stream and stream.moved and np.any(meat):  # it aims at two-step GMM
        gamma = np.linalg.pinv(meat, hermitian=True) @ sums.zx
        exact = np.linalg.solve(gamma.T @ sums.zx, gamma.T @ sums.zy)
    weights = jacobian @ np.linalg.solve(gamma.T @ sums.zx, gamma.T)
    cov, gap = weights @ meat @ weights.T, jacobian @ (theta - exact)
    distance = float(np.max(np.abs(gap) / np.sqrt(np.maximum(np.diag(cov), np.finfo(float).tiny))))
    first_stage, joint = _first_stage(sums, design)
    names = design.names("exog", "endog")
    return Inference(
        design,
        omitted,
        pd.Series(params, names, name="parameter"),
        # A streaming estimate is 2SLS plus noise of its own, whose size its gap to 2SLS measures.
        pd.DataFrame(cov + np.outer(gap, gap), names, names),
        sums.rows,
        _rsquared(sums, theta, [] in design.columns["exog"] or _spans_a_constant(sums)),
        first_stage,
        distance,
        list(_warnings(tracker, first_stage, joint, distance)),
    )


def aim(method: str) -> str:
    """The exact estimator that a streaming method is set against."""
    return "two-step GMM" if method == "sgmm" else "2SLS"


def _squares(sums: Sums, theta: np.ndarray) -> float:
    weights = np.append(-theta, 1.0)
    return max(float(weights @ sums.vv @ weights), 0.0)


def _spans_a_constant(sums: Sums) -> bool:
    """Whether some combination of the regressors is 1 in every row, as a full set of dummies is."""
    totals = sums.v[:-1]
    explained = totals @ np.linalg.solve(sums.vv[:-1, :-1], totals) / sums.rows
    return bool(1 - explained < OUTSIDE_SPAN)


def _rsquared(sums: Sums, theta: np.ndarray, centred: bool) -> float:
    outcome = np.linalg.inv(sums.to_v)[:, -1] * sums.to_v[-1, -1]  # y, on the residual's scale
    total = outcome @ sums.vv @ outcome - centred * (outcome @ sums.v) ** 2 / sums.rows
    return float(1 - _squares(sums, theta) / total) if total > 0 else np.nan


def _first_stage(sums: Sums, design: Design) -> tuple[pd.DataFrame, float]:
    """The classical partial F of each regressor, and Cragg and Donald's statistic for them all."""
    from scipy.linalg import eigh
    from scipy.special import fdtrc

    k, excluded, xx = len(design.columns["exog"]), len(design.columns["instruments"]), sums.vv[:-1, :-1]
    back = np.linalg.inv(sums.to_v[:-1, :-1])[k:, k:]  # to the regressors, less their part in the controls
    total = back.T @ (xx - xx[:, :k] @ np.linalg.solve(xx[:k, :k], xx[:k]))[k:, k:] @ back
    left = back.T @ (xx - sums.zx.T @ sums.first_stage())[k:, k:] @ back
    shares = np.clip([*(1 - np.diag(left) / np.diag(total)), eigh(total - left, total)[0][0]], 0, 1 - 1e-15)
    spare = sums.rows - len(sums.zz)
    f = shares / (1 - shares) * spare / excluded
    columns = {"partial_f": f[:-1], "pvalue": fdtrc(excluded, spare, f[:-1]), "partial_rsquared": shares[:-1]}
    return pd.DataFrame(columns, design.names("endog")), float(f[-1])


def _warnings(tracker: Tracker, first_stage: pd.DataFrame, joint: float, distance: float) -> Iterable[str]:
    yield from tracker.cautions
    yield from departure_warnings(tracker.design.transforms, tracker.records)
    yield from _endogenous_controls(tracker.design)
    weak = [
        f"the partial F of {name} is {f:.3g}" for name, f in first_stage["partial_f"].items() if f < WEAK_F
    ]
    if weak or joint < WEAK_F:
        cause = "; ".join(weak) or f"the Cragg-Donald statistic is {joint:.3g}"
        yield f"weak instruments: {cause}, below {WEAK_F:g}. Estimates and intervals may mislead"
    method = tracker.method.upper()
    if moving := tracker.drifting():
        shown = ", ".join(moving[:3]) + (", ..." if len(moving) > 3 else "")
        yield (
            f"the rows look ordered (the mean of {shown} drifts), and {method} assumes a random order; "
            "shuffle them (--shuffle, shuffle=True)"
        )
    if tracker.stream and not tracker.stream.moved:
        yield f"all rows went into the pilot, so this is exact 2SLS; use a smaller pilot to run {method}"
    if distance > FAR and tracker.method != "tosg":  # TOSG is far noisier than 2SLS by nature
        far = f"{distance:.3g} standard errors from {aim(tracker.method)}"
        yield f"{method} ended {far}; shuffle, or use a larger pilot"


def _endogenous_controls(design: Design) -> Iterable[str]:
    behind = {role: [{*map(plain, design.sources([c]))} for c in design.columns[role]] for role in ROLES}
    # In x:w instrumented by z:w, only x is endogenous.
    endogenous = [used.difference(*behind["instruments"]) or used for used in behind["endog"]]
    controls = zip(design.names("exog"), behind["exog"], strict=True)
    if tainted := [name for name, used in controls if any(used >= own for own in endogenous)]:
        yield (
            f"the control {tainted[0]} holds an endogenous variable, yet is its own instrument; "
            "list it as endogenous, with an instrument for it"
        )

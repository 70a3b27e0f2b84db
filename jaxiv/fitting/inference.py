"""From a tracker's sums to estimates, standard errors and diagnostics."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxiv.core.errors import InputError
from jaxiv.fitting.coding import DesignColumn
from jaxiv.fitting.collinearity import redundant_columns
from jaxiv.fitting.design import ROLES, X_ROLES, Design
from jaxiv.fitting.moments import MomentSums
from jaxiv.fitting.readers.names import loose_form
from jaxiv.fitting.tracker import Tracker
from jaxiv.fitting.transforms import departure_warnings

WEAK_F = 10.0  # the usual rule of thumb for a first-stage F
# In standard errors from exact 2SLS. A judgement: on shuffled rows a method usually ends within one.
FAR_FROM_EXACT = 3.0
# The share of a constant that may lie outside the regressors' span. It allows for rounding in the sums.
OUTSIDE_SPAN = 1e-12


class Inference(NamedTuple):
    """What a fit reports, in the data's own units."""

    design: Design  # with only the columns that were used
    omitted: list[str]  # the names of the others
    params: pd.Series
    cov: pd.DataFrame
    nobs: int
    rsquared: float
    first_stage: pd.DataFrame
    distance: float  # the largest gap to the exact estimator, in its standard errors
    warnings: list[str]


class _FirstStage(NamedTuple):
    """The strength of the instruments."""

    table: pd.DataFrame  # the classical partial F and R^2 of each endogenous regressor
    cragg_donald: float  # the F of the combination of them that is explained least


def infer(tracker: Tracker, second_pass: Iterable[tuple[np.ndarray, int]] = ()) -> Inference:
    """The results for all the tracker's rows. `second_pass` gives the rows again, if it needs them."""
    tracker = tracker.flushed()
    assert tracker.sums is not None
    redundant = redundant_columns(tracker.sums, tracker.design)
    _check_nothing_returned(tracker, redundant)
    design = tracker.design.without(redundant)
    sums = tracker.sums.without(tracker.design, redundant)

    exact = sums.two_stage()
    if tracker.needs_second_pass:
        blocks = (np.delete(block, redundant, axis=0) for block, _ in second_pass)
        meat = _robust_meat_from_rows(sums, design, blocks, exact)
    elif tracker.cov_type == "robust":
        meat = sums.robust_meat(exact)
    else:
        meat = sums.zz * sums.residual_squares(exact) / sums.rows

    theta = tracker.stream.theta() if tracker.stream else exact
    if not np.isfinite(theta).all():
        raise InputError(
            f"{tracker.method.upper()} diverged on these rows; shuffle them, or use a larger pilot"
        )
    is_gmm = tracker.method == "sgmm" and tracker.stream is not None and tracker.stream.has_left_pilot
    cov, distance = _covariance_and_distance(sums, theta, meat, is_gmm)

    first_stage = _first_stage(sums, design)
    names = design.names(*X_ROLES)
    all_names = tracker.design.names(*ROLES)
    return Inference(
        design=design,
        omitted=[all_names[position] for position in redundant],
        params=pd.Series(sums.in_data_units(theta), names, name="parameter"),
        cov=pd.DataFrame(cov, names, names),
        nobs=sums.rows,
        rsquared=_rsquared(sums, theta, centred=design.has_intercept or _spans_a_constant(sums)),
        first_stage=first_stage.table,
        distance=distance,
        warnings=[
            *tracker.cautions,
            *departure_warnings(tracker.design.transforms, tracker.records),
            *_endogenous_control_warnings(tracker.design),
            *_weak_instrument_warnings(first_stage),
            *_streaming_warnings(tracker, distance),
        ],
    )


def exact_counterpart(method: str) -> str:
    """The name of the exact estimator that a streaming method is compared with."""
    return "two-step GMM" if method == "sgmm" else "2SLS"


def _check_nothing_returned(tracker: Tracker, redundant: list[int]) -> None:
    """A streaming method cannot take up a column that it has done without since the pilot."""
    returned = set(tracker.redundant) - set(redundant)
    if tracker.stream and returned:
        name = tracker.design.names(*ROLES)[min(returned)]
        raise InputError(
            f"{name!r} was empty or redundant in the pilot, but not later; fit all the rows, shuffled"
        )


def _robust_meat_from_rows(
    sums: MomentSums, design: Design, blocks: Iterable[np.ndarray], theta: np.ndarray
) -> np.ndarray:
    """The sum of z z' u^2 over the blocks, where u = y - x.theta."""
    meat = np.zeros_like(sums.zz)
    for block in blocks:
        z, v = sums.in_basis(design, block)
        scores = z * (v[-1] - theta @ v[:-1])
        meat += scores @ scores.T
    return meat


def _covariance_and_distance(
    sums: MomentSums, theta: np.ndarray, meat: np.ndarray, is_gmm: bool
) -> tuple[np.ndarray, float]:
    """The covariance of `theta` in the data's units, and its largest gap to the exact estimator.

    The exact estimator is 2SLS, or two-step GMM if `is_gmm`, and the gap is in its standard errors. A
    streaming estimate is the exact one plus noise of its own, whose size the gap measures. So the covariance
    is the exact estimator's sandwich around `meat`, plus the outer product of the gap.
    """
    # Both estimators solve weights' (zy - zx theta) = 0. A perfect fit leaves GMM no weight to learn.
    uses_efficient_weight = is_gmm and np.any(meat)
    weights = np.linalg.pinv(meat, hermitian=True) @ sums.zx if uses_efficient_weight else sums.first_stage()
    exact = np.linalg.solve(weights.T @ sums.zx, weights.T @ sums.zy)

    jacobian = sums.units_jacobian()
    bread = jacobian @ np.linalg.solve(weights.T @ sums.zx, weights.T)
    exact_cov = bread @ meat @ bread.T
    std_errors = np.sqrt(np.maximum(np.diag(exact_cov), np.finfo(float).tiny))
    gap = jacobian @ (theta - exact)
    return exact_cov + np.outer(gap, gap), float(np.max(np.abs(gap) / std_errors))


def _spans_a_constant(sums: MomentSums) -> bool:
    """Whether some combination of the regressors is 1 in every row, as a full set of dummies is."""
    totals = sums.v[:-1]
    explained = totals @ np.linalg.solve(sums.xx, totals) / sums.rows
    return bool(1 - explained < OUTSIDE_SPAN)


def _rsquared(sums: MomentSums, theta: np.ndarray, centred: bool) -> float:
    outcome = np.linalg.inv(sums.to_v)[:, -1] * sums.to_v[-1, -1]  # the data's y, on the residual's scale
    total_squares = outcome @ sums.vv @ outcome
    if centred:
        total_squares -= (outcome @ sums.v) ** 2 / sums.rows
    return float(1 - sums.residual_squares(theta) / total_squares) if total_squares > 0 else np.nan


def _first_stage(sums: MomentSums, design: Design) -> _FirstStage:
    from scipy.linalg import eigh
    from scipy.special import fdtrc

    controls = slice(len(design.columns["exog"]))
    endogenous = slice(controls.stop, None)
    xx = sums.xx
    from_basis = np.linalg.inv(sums.to_x)[endogenous, endogenous]

    def residual_products(explained: np.ndarray) -> np.ndarray:
        """The sums of products of the endogenous regressors' residuals, in the data's units."""
        return from_basis.T @ (xx - explained)[endogenous, endogenous] @ from_basis

    on_controls = residual_products(xx[:, controls] @ np.linalg.solve(xx[controls, controls], xx[controls]))
    on_instruments = residual_products(sums.zx.T @ sums.first_stage())
    by_regressor = 1 - np.diag(on_instruments) / np.diag(on_controls)
    least_explained = eigh(on_controls - on_instruments, on_controls)[0][0]
    rsquared = np.clip([*by_regressor, least_explained], 0, 1 - 1e-15)  # so that a perfect fit has a finite F

    excluded_instruments = len(design.columns["instruments"])
    residual_degrees = sums.rows - len(sums.zz)
    f = rsquared / (1 - rsquared) * residual_degrees / excluded_instruments
    table = {
        "partial_f": f[:-1],
        "pvalue": fdtrc(excluded_instruments, residual_degrees, f[:-1]),
        "partial_rsquared": rsquared[:-1],
    }
    return _FirstStage(pd.DataFrame(table, design.names("endog")), cragg_donald=float(f[-1]))


def _weak_instrument_warnings(first_stage: _FirstStage) -> Iterator[str]:
    partial_f = first_stage.table["partial_f"]
    causes = [f"the partial F of {name} is {f:.3g}" for name, f in partial_f.items() if f < WEAK_F]
    if not causes and first_stage.cragg_donald < WEAK_F:
        causes = [f"the Cragg-Donald statistic is {first_stage.cragg_donald:.3g}"]
    if causes:
        yield f"weak instruments: {'; '.join(causes)}, below {WEAK_F:g}. Estimates and intervals may mislead"


def _streaming_warnings(tracker: Tracker, distance: float) -> Iterator[str]:
    if tracker.stream is None or tracker.drift is None or tracker.sums is None:
        return
    method = tracker.method.upper()
    names = tracker.design.names(*ROLES)
    drifting = [names[i] for i in np.flatnonzero(tracker.drift.is_drifting(tracker.sums.rows))]
    if drifting:
        shown = ", ".join(drifting[:3]) + (", ..." if len(drifting) > 3 else "")
        yield (
            f"the rows look ordered (the mean of {shown} drifts), and {method} assumes a random order; "
            "shuffle them (--shuffle, shuffle=True)"
        )
    if not tracker.stream.has_left_pilot:
        yield f"all rows went into the pilot, so this is exact 2SLS; use a smaller pilot to run {method}"
    if distance > FAR_FROM_EXACT and tracker.method != "tosg":  # TOSG is far noisier than 2SLS by nature
        yield (
            f"{method} ended {distance:.3g} standard errors from {exact_counterpart(tracker.method)}; "
            "shuffle, or use a larger pilot"
        )


def _endogenous_control_warnings(design: Design) -> Iterator[str]:
    def data_columns(column: DesignColumn) -> set[str]:
        return set(map(loose_form, design.sources([column])))

    in_instruments = [data_columns(column) for column in design.columns["instruments"]]
    in_endogenous = [data_columns(column) for column in design.columns["endog"]]
    # In x:w instrumented by z:w, only x is endogenous.
    endogenous = [names.difference(*in_instruments) or names for names in in_endogenous]
    for name, control in zip(design.names("exog"), design.columns["exog"], strict=True):
        in_control = data_columns(control)
        if any(names <= in_control for names in endogenous):
            yield (
                f"the control {name} holds an endogenous variable, yet is its own instrument; "
                "list it as endogenous, with an instrument for it"
            )
            return

"""Moments that are estimated from draws, and whether their sampling error lets them be relied on."""

import numpy as np

from jaxiv.core import checks
from jaxiv.core.linalg import pseudo_inverse, whitener
from jaxiv.core.types import ArrayLike, Moments, Row

TOLERANCE = 0.25  # the relative error of a smallest eigenvalue beyond which it is in doubt
CHANCE = 1e-6  # that a first stage of pure noise passes for a real one
LARGEST = 256  # terms, from which the weight of a tail is judged
HEAVY = 1.35  # a tail index: at 1 the mean is infinite, and somewhat above that it settles very slowly

REMEDY = "give the problem a moments() of its own"
WEAK = (
    "the problem's moments are estimated from draws, in which the instruments move some combination of the "
    "regressors by little more than sampling noise, so default steps and closed forms are unreliable; "
    f"if the problem is identified, {REMEDY}"
)
UNSTABLE = (
    "the 2SLS variance (efficiency_bound) is estimated from draws, whose tails are so heavy that the "
    f"estimate is unstable, and the variance may be infinite; if it is finite, {REMEDY}"
)


def moments(rows: Row, theta: ArrayLike) -> Moments:
    """The moments of these draws, with their doubts. Under a trace nothing can be judged."""
    m = Moments.of(rows, theta)
    if checks.traced(m):
        return m
    z, x, y, x2 = rows
    weak = _evidence(z, x) < _enough(z)
    # Each row's share of the trace of the 2SLS covariance.
    weights = m.first_stage @ pseudo_inverse(m.fitted)
    terms = ((z @ weights) ** 2).sum(1) * (y - x @ theta) ** 2
    found = {
        "zx": weak,
        "h": weak if x2 is None else _blurred(m.h, x, x2),
        "zzuu": _unstable(terms),
    }
    m.doubts = {name: UNSTABLE if name == "zzuu" else WEAK for name in found if found[name]}
    return m


def with_signal(m: Moments, z: ArrayLike, signal: ArrayLike) -> Moments:
    """`m`, whose `zx` was estimated from these draws of Z and E[X | Z], with its doubts.

    The draws are free of X's own noise, so a weak first stage shows as clearly as a strong one. One that
    does not show is taken to be absent.
    """
    from scipy.special import chdtri

    if not checks.traced((z, signal)):
        evidence = _evidence(z, signal)
        m.identified = bool(evidence > chdtri(z.shape[1], CHANCE))
        m.doubts = {"zx": WEAK} if evidence < _enough(z) else {}
    return m


def _evidence(z: np.ndarray, x: np.ndarray) -> float:
    """The Wald statistic of E[z x.v] = 0, for the combination v that z predicts worst.

    If z does not predict it at all, this is at most chi-squared with d_z degrees of freedom.
    """
    to_z, to_x = whitener(z.T @ z), whitener(x.T @ x)
    if not to_x.size or to_z.shape[1] < to_x.shape[1]:
        return 0.0
    worst = to_x @ np.linalg.svd(to_z.T @ (z.T @ x) @ to_x)[2][-1]
    terms = z * (x @ worst)[:, None]
    return float(((terms.sum(0) @ whitener(terms.T @ terms)) ** 2).sum())


def _enough(z: np.ndarray) -> float:
    """A Wald statistic W estimates its eigenvalue with a relative error of 2 / sqrt(W), and bias d_z / W."""
    return (2 / TOLERANCE) ** 2 + z.shape[1] / TOLERANCE


def _blurred(h: np.ndarray, x: np.ndarray, x2: np.ndarray) -> bool:
    """Whether h, the mean of x2 x', is lost in its standard error where it is the least share of x x'."""
    to_x = whitener(x.T @ x)
    if to_x.shape[1] < x.shape[1]:
        return True
    weakest = to_x @ np.linalg.eigh(to_x.T @ h @ to_x)[1][:, 0]
    terms = (x @ weakest) * (x2 @ weakest)
    return bool(terms.std() > TOLERANCE * terms.mean() * len(terms) ** 0.5)


def _unstable(terms: np.ndarray) -> bool:
    """Whether the mean of these non-negative terms would move much with other draws.

    Under heavy tails the standard error is itself too small in most samples, so Hill's estimate of the
    tail index decides the cases in between.
    """
    error = terms.std() / len(terms) ** 0.5
    if error <= 0.03 * terms.mean():
        return False
    edge, *largest = np.partition(terms, -LARGEST - 1)[-LARGEST - 1 :]
    return bool(error > 0.1 * terms.mean() or edge == 0 or np.log(largest / edge).mean() > 1 / HEAVY)

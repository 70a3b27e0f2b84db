"""Whether a run ends before its gradient method has forgotten the start, for an ill-conditioned problem.

The mean error d = E theta - theta* follows d <- d - alpha (K d + push). With one stage K is fixed, and
there is no push. With two, let M be gamma's mean, G its limit, S = E[Z Z'], and C the variance that
gamma's noise gives x_hat:

    CSO:   K = M' S G
    OTSG:  K = M' S M + C,   push = M' S (M - G) theta* + C theta*

Both also get a push because the same rows drive gamma and theta, so that their errors are correlated.
The bias that this leaves is set against the standard error that the method has in the limit.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxiv.algorithms import CSO, OTSG, SGD, TOSG, Algorithm, Averaged
from jaxiv.core.linalg import is_singular, smallest_share
from jaxiv.core.types import Moments, Setting
from jaxiv.engine.random.noise import MAX_STEPS
from jaxiv.problems import StatefulProblem
from jaxiv.schedules import Constant, FreeForm, PowerLaw
from jaxiv.simulation import strength
from jaxiv.simulation.points import Point

ILL_CONDITIONED = 20  # below it, a run that has not converged is merely short
MILD, USUAL = 4, 100_000  # a condition number, and the horizon that averaging's defaults were chosen for
COVERED = 0.4  # standard errors of bias, at which a 95% interval covers 93%
PROBLEMS, POINTS = 32, 16  # how many of a sweep's problems are judged, and how many points for each
STEPS_AND_STARTS = {"alpha", "beta", "theta0", "gamma0"}
TIMES = np.round(np.geomspace(1, MAX_STEPS, 96))


def too_short(points: Sequence[Point]) -> str | None:
    """The warning for these points of one algorithm, if on some problem none of them has time enough."""
    by_problem: dict[int, list[Point]] = {}
    for point in points:
        by_problem.setdefault(id(point.setting), []).append(point)
    groups = [(_condition(group[0]), group) for group in by_problem.values() if _known(group[0])]
    for condition, group in sorted(groups, key=lambda pair: -pair[0])[:PROBLEMS]:
        enough, needed = _tolerated(group[0], condition), math.inf
        if enough == math.inf:
            break
        for point in group[:: math.ceil(len(group) / POINTS)]:
            needed = min(needed, _steps_needed(point.algorithm, point.setting, point.problem.truth().theta))
            if needed <= enough:
                break
        else:
            return _message(group[0], condition, needed)
    return None


def _tolerated(point: Point, condition: float) -> float:
    """How many steps a point may need, and not be reported."""
    steps = point.setting.steps
    if condition >= ILL_CONDITIONED:
        return steps
    # Our own intervals fail at milder conditioning too, on runs that anyone would think long enough.
    ours = isinstance(point.given, Averaged) and _method(point.given).alpha is None
    return max(steps, USUAL) if ours and condition >= MILD and steps >= USUAL / 10 else math.inf


def _message(point: Point, condition: float, needed: float) -> str:
    moments, steps = point.setting.moments, point.setting.steps
    method, has_intervals = _method(point.algorithm), isinstance(point.algorithm, Averaged)
    remedies = [f"run {strength.rounded_up(needed)} steps"] if needed < math.inf else []
    if _whitening_is_enough(point):
        remedies.append("whiten the instruments and the fitted regressors")
    if strength.explained_share(moments) > 0:
        remedies.append(strength.advice(moments, steps, has_intervals))
    cause = "the columns are uncentred, correlated, heavy-tailed or of unequal sizes"
    if smallest_share(_curvature(method, moments), moments.xx) < strength.WEAK:
        cause = strength.describe(moments, _curvature(method, moments))
    harm = (
        "the intervals cannot be trusted" if has_intervals else "its error and slope are those of a transient"
    )
    return (
        f"{steps:,} steps are too few for the problem's conditioning (condition number "
        f"{strength.rounded_up(condition)}; {cause}). Theta is still biased, so {harm}; "
        f"{', or '.join(remedies) or 'with these steps no horizon is enough'}"
    )


def _whitening_is_enough(point: Point) -> bool:
    """With default steps, from zero. It is not where the instruments predict little of some regressor."""
    method, m = _method(point.algorithm), point.setting.moments
    z = np.linalg.inv(np.linalg.cholesky(m.zz)) if isinstance(method, OTSG | CSO) else np.eye(len(m.zz))
    root = np.linalg.cholesky(_curvature(method, m))
    x = np.linalg.inv(root)
    of_x = x @ m.xx @ x.T, x @ m.h @ x.T, x @ m.xu, x @ m.hu
    white = Moments(z @ m.zz @ z.T, z @ m.zx @ x.T, *of_x, m.uu, z @ m.zzuu @ z.T)
    fresh = method.replace(**dict.fromkeys(method.values_by_name().keys() & STEPS_AND_STARTS))
    if isinstance(point.algorithm, Averaged):
        fresh = point.algorithm.replace(algorithm=fresh)
    setting = Setting(lambda: white, point.setting.steps)
    theta = point.problem.truth().theta @ root
    return _steps_needed(fresh.resolve(setting), setting, theta) <= setting.steps


def _method(algorithm: Algorithm) -> Any:
    return algorithm.algorithm if isinstance(algorithm, Averaged) else algorithm


def _known(point: Point) -> bool:
    """Whether the equations above are those of this point."""
    method = _method(point.algorithm)
    if not isinstance(method, OTSG | CSO | TOSG | SGD) or isinstance(point.problem, StatefulProblem):
        return False
    if method.regression() or method.first_stage_function():
        return False
    rules = method.alpha, getattr(method, "beta", method.alpha)
    plain = all(type(rule) in (Constant, PowerLaw, FreeForm) for rule in rules)
    inherited = type(method).step in (OTSG.step, TOSG.step)
    return plain and inherited and point.problem.truth().theta is not None


def _curvature(method: Any, m: Moments) -> np.ndarray:
    return m.h if isinstance(method, TOSG) else m.xx if isinstance(method, SGD) else m.fitted


def _condition(point: Point) -> float:
    """Of the worse stage: what limits the step, over what sets the pace. Zero if it is singular."""
    method, m = _method(point.algorithm), point.setting.moments
    of_z, of_x = m.tails or (0, 0)  # heavy ones limit the step as a large eigenvalue does
    stages = [(m.xx, _curvature(method, m), of_x)]
    if isinstance(method, OTSG | CSO):
        stages.append((m.zz, m.zz * float(m.identified), of_z))
    if any(is_singular(curvature, second_moments) for second_moments, curvature, _ in stages):
        return 0.0
    # The inverse's largest eigenvalue stays accurate in units in which the smallest one is rounded away.
    return max(
        max(np.linalg.eigvalsh(second_moments)[-1], tail / 2)
        * np.linalg.eigvalsh(np.linalg.inv(curvature))[-1]
        for second_moments, curvature, tail in stages
    )


def _steps_needed(algorithm: Algorithm, setting: Setting, theta: np.ndarray) -> float:
    """The run's own horizon if its bias does not matter; else the one from which it no longer does."""
    method, m, steps = _method(algorithm), setting.moments, setting.steps
    burn_in = getattr(algorithm, "burn_in", 0)
    times = np.union1d(TIMES, [0, steps, burn_in])
    last, mean = _bias(method, m, theta, times)
    if isinstance(method, TOSG | SGD):
        inverse = np.linalg.inv(_curvature(method, m))
        variance = np.diag(inverse @ m.xx @ inverse) * m.uu
    else:
        weights = np.linalg.solve(m.fitted, m.first_stage.T)
        variance = np.diag(weights @ m.zzuu @ weights.T)
    ends, rows = times[1:], (np.diff(times) * (times[1:] > burn_in))[:, None]
    if isinstance(algorithm, Averaged):
        biased = ((mean * rows).cumsum(0) ** 2 > COVERED**2 * variance * rows.cumsum(0)).any(1)
    else:
        biased = (last**2).sum(1) * ends > variance.sum()
    if not biased[ends == steps].any():
        return steps
    return float(ends[ends > ends[biased].max()].min(initial=math.inf))


def _bias(method: Any, m: Moments, theta: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """d at the end of each stretch between `times`, and its mean there. Steps are constant on a stretch."""
    rows, middle = np.diff(times), (times[:-1] + times[1:] + 1) / 2
    alpha, push = method.alpha(middle), np.zeros((len(rows), len(theta)))
    error = (0 if method.theta0 is None else method.theta0) - theta
    if isinstance(method, TOSG | SGD):  # the bias of its limit is no transient
        curvature = np.broadcast_to(_curvature(method, m), (len(rows), *m.xx.shape))
        error = error - np.linalg.solve(curvature[0], m.hu if isinstance(method, TOSG) else m.xu)
    else:
        beta, own = method.beta(middle), m.xx - m.fitted
        gamma, spread = _first_stage(method, m, rows, beta)
        curvature = gamma.mT @ m.zx
        # Along each axis of the curvature, the two errors share the noise of the rows that both remember.
        values, axes = np.linalg.eigh(m.fitted)
        values = np.maximum(values, np.finfo(float).eps * values[-1])
        of_theta, of_gamma = np.outer(alpha, values), np.outer(beta, ((m.zx @ axes) ** 2).sum(0) / values)
        shared = of_theta * of_gamma / np.maximum(of_theta + of_gamma, 1e-300)
        if isinstance(method, OTSG):
            square, noise = gamma.mT @ m.zz @ gamma + spread[:, None, None] * own, m.xu + own @ theta / 2
            push = (square - curvature) @ theta + (shared * (noise @ axes)) @ axes.T
            push, curvature = push + np.outer(shared.sum(1), noise), square
        else:
            push = np.outer(shared.sum(1), m.xu)
    # Only CSO's is ever asymmetric, from a gamma0 of the user's. The prediction is rougher there.
    values, axes = np.linalg.eigh((curvature + curvature.mT) / 2)
    last, mean = [], []
    for moved, value, turn, pushed in zip(alpha * rows, values, axes, push, strict=True):
        decay = np.maximum(moved * value, 1e-6)
        kept = -np.expm1(-decay) / decay  # the mean of exp(-s) for s up to `decay`
        start, added = error @ turn, moved * pushed @ turn
        error = turn @ (start * np.exp(-decay) - added * kept)
        last.append(error)
        mean.append(turn @ (start * kept - added * (1 - kept) / decay))
    return np.array(last), np.array(mean)


def _first_stage(method: Any, m: Moments, rows: np.ndarray, beta: np.ndarray) -> tuple[np.ndarray, ...]:
    """M in the middle of each stretch, and C as a multiple of the covariance of X's own noise."""
    values, axes = np.linalg.eigh(m.zz)
    moved = (beta * rows)[:, None] * values
    left = np.exp(moved / 2 - moved.cumsum(0))
    gap = axes.T @ ((0 if method.gamma0 is None else method.gamma0) - m.first_stage)
    # Along each axis of S, gamma's variance rises to beta / 2 times that of X's own noise.
    spread = beta / 2 * ((1 - left**2) @ values)
    return m.first_stage + axes @ (left[..., None] * gap), spread

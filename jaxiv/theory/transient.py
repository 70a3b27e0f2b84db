"""How many steps a gradient method needs before the bias left by its start stops mattering.

The mean error d = E theta - theta* follows d <- d - alpha (K d + push), where K is the curvature. With one
stage K is fixed, and there is no push. With two, let M be gamma's mean, G its limit, S = E[Z Z'], and C the
variance that gamma's noise gives x_hat = gamma' z:

    CSO:   K = M' S G
    OTSG:  K = M' S M + C,   push = M' S (M - G) theta* + C theta*

Both also get a push because the same rows drive gamma and theta, so that their errors are correlated.
The bias that this leaves is set against the standard error that the method has in the limit.

Time is cut into stretches that grow geometrically, and the step sizes are held constant on each.
"""

import math
from typing import Any

import numpy as np

from jaxiv.algorithms import CSO, OTSG, SGD, TOSG, Algorithm, Averaged
from jaxiv.core import limits
from jaxiv.core.linalg import is_singular, largest_eigenvalue
from jaxiv.core.overrides import is_overridden
from jaxiv.core.types import Moments, Setting
from jaxiv.problems import Problem, StatefulProblem
from jaxiv.schedules import Constant, FreeForm, PowerLaw

COVERED = 0.4  # standard errors of bias, at which a 95% interval covers 93%
TIMES = np.round(np.geomspace(1, limits.STEPS, 96))  # the ends of the stretches: about ten in each decade
STEPS_AND_STARTS = {"alpha", "beta", "theta0", "gamma0"}


def gradient_method(algorithm: Algorithm) -> Any:
    """The algorithm that takes the steps: the inner one of an `Averaged`, and otherwise itself."""
    return algorithm.algorithm if isinstance(algorithm, Averaged) else algorithm


def applies_to(problem: Problem, algorithm: Algorithm) -> bool:
    """Whether this module's equations describe the algorithm, whose steps are explicit, on the problem."""
    method = gradient_method(algorithm)
    if not isinstance(method, OTSG | CSO | TOSG | SGD) or is_overridden(method, "step"):
        return False
    if method.regression() or method.first_stage_function():
        return False
    if isinstance(problem, StatefulProblem) or problem.truth().theta is None:
        return False
    rules = method.alpha, getattr(method, "beta", method.alpha)
    return all(type(rule) in (Constant, PowerLaw, FreeForm) for rule in rules)


def limiting_curvature(algorithm: Algorithm, moments: Moments) -> np.ndarray:
    """The K of theta's update, once any first stage has converged."""
    method = gradient_method(algorithm)
    if isinstance(method, TOSG):
        return moments.h
    return moments.xx if isinstance(method, SGD) else moments.fitted


def condition_number(algorithm: Algorithm, moments: Moments) -> float:
    """What limits the step over what sets the pace, in the worse stage. It is zero if a stage is singular."""
    tail_z, tail_x = moments.tails or (0, 0)
    conditions = [_stage_condition(moments.xx, limiting_curvature(algorithm, moments), tail_x)]
    if _has_two_stages(algorithm):
        conditions.append(_stage_condition(moments.zz, moments.zz, tail_z) if moments.identified else 0.0)
    return max(conditions) if all(conditions) else 0.0


def steps_needed(algorithm: Algorithm, setting: Setting, theta_star: np.ndarray) -> float:
    """The run's own horizon if the bias is negligible there; or else the horizon from which it is.

    For the last iterate, negligible means a squared bias below the variance. For an `Averaged`, it means
    that every coefficient's bias is below `COVERED` standard errors. The result may be infinite.
    """
    method = gradient_method(algorithm)
    burn_in = getattr(algorithm, "burn_in", 0)
    times = np.union1d(TIMES, [0, setting.steps, burn_in])
    ends = times[1:]
    final_bias, mean_bias = bias(method, setting.moments, theta_star, times)
    variance = _limiting_variance(method, setting.moments)
    if isinstance(algorithm, Averaged):
        rows_averaged = (np.diff(times) * (ends > burn_in))[:, None]
        summed_bias = (mean_bias * rows_averaged).cumsum(0)
        biased = (summed_bias**2 > COVERED**2 * variance * rows_averaged.cumsum(0)).any(1)
    else:
        biased = (final_bias**2).sum(1) * ends > variance.sum()
    if not biased[ends == setting.steps].any():
        return setting.steps
    return float(ends[ends > ends[biased].max()].min(initial=math.inf))


def whitening_is_enough(algorithm: Algorithm, setting: Setting, theta_star: np.ndarray) -> bool:
    """Whether the horizon would do on whitened columns, with default steps and a start at zero.

    It would not where the instruments predict little of some regressor.
    """
    moments = setting.moments
    root = np.linalg.cholesky(limiting_curvature(algorithm, moments))
    to_x = np.linalg.inv(root)
    to_z = np.eye(len(moments.zz))
    if _has_two_stages(algorithm):
        to_z = np.linalg.inv(np.linalg.cholesky(moments.zz))
    whitened = Moments(
        zz=to_z @ moments.zz @ to_z.T,
        zx=to_z @ moments.zx @ to_x.T,
        xx=to_x @ moments.xx @ to_x.T,
        h=to_x @ moments.h @ to_x.T,
        xu=to_x @ moments.xu,
        hu=to_x @ moments.hu,
        uu=moments.uu,
        zzuu=to_z @ moments.zzuu @ to_z.T,
    )
    method = gradient_method(algorithm)
    with_defaults = method.replace(**dict.fromkeys(method.values_by_name().keys() & STEPS_AND_STARTS))
    if isinstance(algorithm, Averaged):
        with_defaults = algorithm.replace(algorithm=with_defaults)
    setting = Setting(lambda: whitened, setting.steps)
    return steps_needed(with_defaults.resolve(setting), setting, theta_star @ root) <= setting.steps


def bias(
    method: Any, moments: Moments, theta_star: np.ndarray, times: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mean error d at the end of each stretch between `times`, and its average over that stretch."""
    lengths = np.diff(times)
    middles = (times[:-1] + times[1:] + 1) / 2
    alpha = method.alpha(middles)
    error = (0 if method.theta0 is None else method.theta0) - theta_star
    if _has_two_stages(method):
        curvatures, pushes = _two_stage_drift(method, moments, theta_star, lengths, middles)
    else:
        curvature = limiting_curvature(method, moments)
        curvatures = np.broadcast_to(curvature, (len(lengths), *curvature.shape))
        pushes = np.zeros((len(lengths), len(theta_star)))
        # The error is measured from the method's own limit, whose bias is no transient.
        error = error - np.linalg.solve(curvature, moments.hu if isinstance(method, TOSG) else moments.xu)
    return _integrate(error, alpha * lengths, curvatures, pushes)


def _has_two_stages(algorithm: Algorithm) -> bool:
    return isinstance(gradient_method(algorithm), OTSG | CSO)


def _stage_condition(second_moments: np.ndarray, curvature: np.ndarray, tail: float) -> float:
    if is_singular(curvature, second_moments):
        return 0.0
    step_limit = max(largest_eigenvalue(second_moments), tail / 2)  # a heavy tail acts as a large eigenvalue
    # The inverse's largest eigenvalue stays accurate in units in which the smallest one is rounded away.
    return step_limit * largest_eigenvalue(np.linalg.inv(curvature))


def _limiting_variance(method: Any, moments: Moments) -> np.ndarray:
    """The steps times the variance of each coefficient, for the best that the method can do."""
    if _has_two_stages(method):
        weights = np.linalg.solve(moments.fitted, moments.first_stage.T)
        return np.diag(weights @ moments.zzuu @ weights.T)
    inverse = np.linalg.inv(limiting_curvature(method, moments))
    return np.diag(inverse @ moments.xx @ inverse) * moments.uu


def _two_stage_drift(
    method: Any, moments: Moments, theta_star: np.ndarray, lengths: np.ndarray, middles: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The K and the push of OTSG or CSO in the middle of each stretch."""
    alpha = method.alpha(middles)
    beta = method.beta(middles)
    gamma_mean, gamma_noise = _first_stage(method, moments, lengths, beta)
    cso_curvature = gamma_mean.mT @ moments.zx

    # Along each axis of the curvature, the errors of theta and gamma share the noise of the rows that both
    # still remember. Each forgets at its own rate.
    eigenvalues, axes = np.linalg.eigh(moments.fitted)
    eigenvalues = np.maximum(eigenvalues, np.finfo(float).eps * eigenvalues[-1])
    theta_rate = np.outer(alpha, eigenvalues)
    gamma_rate = np.outer(beta, ((moments.zx @ axes) ** 2).sum(0) / eigenvalues)
    shared = theta_rate * gamma_rate / np.maximum(theta_rate + gamma_rate, 1e-300)
    if not isinstance(method, OTSG):
        return cso_curvature, np.outer(shared.sum(1), moments.xu)

    x_noise = moments.xx - moments.fitted  # the covariance of the part of X that Z does not predict
    curvature = gamma_mean.mT @ moments.zz @ gamma_mean + gamma_noise[:, None, None] * x_noise
    endogeneity = moments.xu + x_noise @ theta_star / 2
    push = (curvature - cso_curvature) @ theta_star + (shared * (endogeneity @ axes)) @ axes.T
    return curvature, push + np.outer(shared.sum(1), endogeneity)


def _first_stage(
    method: Any, moments: Moments, lengths: np.ndarray, beta: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """In the middle of each stretch: M, and C as a multiple of the covariance of X's unpredicted part."""
    eigenvalues, axes = np.linalg.eigh(moments.zz)
    decay = (beta * lengths)[:, None] * eigenvalues
    remaining = np.exp(decay / 2 - decay.cumsum(0))  # the share of the first error, along each axis of S
    first_error = axes.T @ ((0 if method.gamma0 is None else method.gamma0) - moments.first_stage)
    # Along each axis of S, gamma's variance rises to beta / 2 times that of X's unpredicted part.
    noise = beta / 2 * ((1 - remaining**2) @ eigenvalues)
    return moments.first_stage + axes @ (remaining[..., None] * first_error), noise


def _integrate(
    error: np.ndarray, step_sums: np.ndarray, curvatures: np.ndarray, pushes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Solve d' = -(K d + push) over each stretch in turn, for as long as the sum of the steps in it.

    Returns:
        d at the end of each stretch, and its average over the stretch.
    """
    # Only CSO's curvature is ever asymmetric, from a gamma0 of the user's. The prediction is rougher there.
    spectra, bases = np.linalg.eigh((curvatures + curvatures.mT) / 2)
    finals, means = [], []
    for step_sum, eigenvalues, axes, push in zip(step_sums, spectra, bases, pushes, strict=True):
        decay = np.maximum(step_sum * eigenvalues, 1e-6)  # it is divided by
        mean_remaining = -np.expm1(-decay) / decay  # the mean of exp(-s) for s up to `decay`
        start = error @ axes
        pushed = step_sum * push @ axes
        error = axes @ (start * np.exp(-decay) - pushed * mean_remaining)
        finals.append(error)
        means.append(axes @ (start * mean_remaining - pushed * (1 - mean_remaining) / decay))
    return np.array(finals), np.array(means)

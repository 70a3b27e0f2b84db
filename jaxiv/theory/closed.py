"""Limits, asymptotic variances and bounds, and TOSG's exact error.

Throughout, `m` is a problem's `Moments`. The paper is Chen, Roy, Hu and Balasubramanian, arXiv:2405.19463.
"""

import copy
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxiv.core import checks
from jaxiv.core.config import full_precision
from jaxiv.core.errors import InputError
from jaxiv.core.linalg import is_singular, largest_eigenvalue, pseudo_inverse
from jaxiv.core.overrides import is_overridden
from jaxiv.core.tracing import compiled, trace
from jaxiv.core.types import ArrayLike, Moments, Row, Setting
from jaxiv.optimizers import as_step
from jaxiv.problems import ConfoundedIV, Markov, Problem, StatefulProblem
from jaxiv.problems.base import has_other_rows, independent_rows, monte_carlo, row_law, source_of
from jaxiv.problems.stateful import rows_along_paths
from jaxiv.problems.wrapper import unwrapped
from jaxiv.schedules import Schedule


@full_precision()
def moments(problem: Problem) -> Moments:
    """The `Moments` of a `problem`'s population."""
    return problem.moments()


@full_precision()
def moments_with_tails(problem: Problem) -> Moments:
    """A `problem`'s moments as default steps need them. A closed form of yours gets `tails` from draws."""
    problem = unwrapped(problem)
    population = problem.moments()
    has_tails = not checks.traced(population.diagnostics.has_tails) and population.tails is not None
    if has_tails or row_law(problem).light_tails:
        return population
    rows = sample_rows(problem)
    population = copy.copy(population)  # the problem may hand out the same object again
    population.tails = Moments.tail(rows.z), Moments.tail(rows.x)
    return population


def sample_rows(problem: Problem) -> Row:
    """The 65,536 fixed draws that a `problem`'s moments are estimated from."""
    problem = unwrapped(problem)
    return rows_along_paths(problem) if isinstance(problem, StatefulProblem) else independent_rows(problem)


def long_run_factor(problem: Problem) -> ArrayLike:
    """What dependence multiplies a `problem`'s 2SLS variance by: 1 if there is none, and None if unknown."""
    return problem.long_run_factor() if isinstance(problem, StatefulProblem) else 1.0


@full_precision()
def mu(problem: Problem) -> ArrayLike:
    """The smallest eigenvalue of H = E[E[X|Z] E[X|Z]'], for a `problem`."""
    m = problem.moments()
    m.warn_if_unsure("h")
    return m.mu


@full_precision()
def tosg_limit(problem: Problem) -> ArrayLike:
    """Where TOSG converges on a `problem`: theta* + H^-1 E[E[X|Z] u], with u the structural error."""
    m = problem.moments()
    m.warn_if_unsure("h")
    return _theta_star(problem) + checks.namespace(m).linalg.solve(m.h, m.hu)


@full_precision()
def sgd_limit(problem: Problem) -> ArrayLike:
    """Where plain SGD converges on a `problem`: theta* + E[X X']^-1 E[X u]."""
    m = problem.moments()
    return _theta_star(problem) + checks.namespace(m).linalg.solve(m.xx, m.xu)


@full_precision()
def twosls_covariance(problem: Problem | Moments) -> ArrayLike:
    """T times the covariance of 2SLS on T rows, as T grows. Infinite if 2SLS is not identified.

    It warns if it rests on estimated moments that are too noisy. For dependent rows it is corrected where
    that is known, as for `Markov(LinearIV(...))`, and refused elsewhere.

    Args:
        problem: A problem, or its `Moments`.
    """
    m, factor = _moments_and_factor(problem)
    xp = checks.namespace(m)
    infinite = np.full(m.xx.shape, np.inf)
    if is_singular(m.fitted, m.xx):
        return infinite
    if not checks.holds(m.identified):
        return infinite
    m.warn_if_unsure("zx", "zzuu")
    weights = xp.linalg.solve(m.fitted, m.first_stage.T)
    return xp.where(m.identified, factor * weights @ m.zzuu @ weights.T, infinite)


@full_precision()
def gmm_covariance(problem: Problem | Moments) -> ArrayLike:
    """T times the covariance of efficient GMM on E[Z (Y - X.theta)] = 0, which `SGMM` approaches.

    No estimator that uses only these moments does better. It equals `twosls_covariance` for homoskedastic
    errors, or for as many instruments as regressors.

    Args:
        problem: A problem, or its `Moments`.
    """
    m, factor = _moments_and_factor(problem)
    xp = checks.namespace(m)
    twosls = twosls_covariance(m)
    if not checks.traced(twosls) and not (np.isfinite(twosls).all() and twosls.any()):
        return twosls  # not identified, or free of noise
    return xp.where(m.identified, factor * xp.linalg.inv(m.zx.T @ pseudo_inverse(m.zzuu) @ m.zx), twosls)


def efficiency_bound(problem: Problem | Moments, steps: ArrayLike) -> ArrayLike:
    """The asymptotic E|theta - theta*|^2 of 2SLS after `steps` rows of a `problem`, or of its moments.

    It bounds other estimators only for one sample with homoskedastic errors and a linear first stage.
    Under heteroskedasticity it is still the variance of 2SLS, but efficient GMM can do better.
    """
    return twosls_covariance(problem).trace() / checks.real("steps", steps, checks.POSITIVE, None)


class Theorem1Bound(NamedTuple):
    """Theorem 1 at each horizon.

    Attributes:
        bound: On the mean squared error. It is claimed only where `holds`.
        step: log(T) / (mu T).
        largest_step: The largest that the theorem allows, mu / (mu^2 + 3 sigma_1^2).
        holds: Whether `step` is within that.
        mu, sigma1_sq, sigma2_sq: Its constants; the last two are estimated.
    """

    bound: ArrayLike
    step: ArrayLike
    largest_step: float
    holds: ArrayLike
    mu: float
    sigma1_sq: float
    sigma2_sq: float


def theorem1_bound(problem: Problem, horizons: ArrayLike, theta0: ArrayLike = 0.0) -> Theorem1Bound:
    """Theorem 1's bound on E|theta_T - theta*|^2, and its condition on the step.

    sigma_1^2 and sigma_2^2 are estimated from 65,536 draws, as the smallest constants that the paper's
    moment assumptions allow. The bound scales its noise by |theta*|^2, so it fails near theta* = 0.

    Args:
        problem: With a second sample, and a known E[X | Z].
        horizons: One T, or several.
        theta0: The start.
    """
    horizons = checks.real("horizons", horizons, checks.Range(2.0), None)
    if isinstance(problem, StatefulProblem):
        raise _dependence_error(problem)
    theta_star = _theta_star(problem)
    m = problem.moments()
    sigma1_sq, sigma2_sq = _theorem1_variances(problem, m.h)
    step = np.log(horizons) / (m.mu * horizons)
    largest_step = m.mu / (m.mu**2 + 3 * sigma1_sq)
    first_error = checks.shaped("theta0", np.asarray(theta0, float), theta_star.shape) - theta_star
    from_start = (first_error**2).sum() / horizons
    from_noise = 3 * (theta_star @ theta_star) * (sigma1_sq + sigma2_sq) * step / m.mu
    return Theorem1Bound(
        bound=from_start + from_noise,
        step=step,
        largest_step=float(largest_step),
        holds=step <= largest_step,
        mu=float(m.mu),
        sigma1_sq=sigma1_sq,
        sigma2_sq=sigma2_sq,
    )


def _theorem1_variances(problem: Problem, h: np.ndarray) -> tuple[float, float]:
    """sigma_1^2, which bounds the noise of X' X^T around `h`, and sigma_2^2, which bounds that of Y X'."""
    rows, mean_x = monte_carlo(Partial(_row_and_mean_x, problem))
    if rows.x2 is None or mean_x is None:
        raise InputError("Theorem 1 needs a problem with a second sample and a known E[X | Z]")

    def mean_squared_norm(matrices: np.ndarray) -> float:
        return float(largest_eigenvalue(matrices.mT @ matrices).mean())  # the operator norm

    products = rows.x2[:, :, None] * rows.x[:, None, :]
    given_z = mean_x[:, :, None] * mean_x[:, None, :]
    sigma1_sq = 2 * mean_squared_norm(products - given_z) + 2 * mean_squared_norm(given_z - h)
    sigma2_sq = float((rows.y[:, None] * rows.x2).var(0).sum())
    return sigma1_sq, sigma2_sq


@full_precision()
def tosg_error(problem: Problem, alpha: Any, steps: int, theta0: ArrayLike = None) -> ArrayLike:
    """The exact E|theta_t - theta*|^2 of TOSG for t = 1 to `steps`, differentiable in the step sizes.

    It needs a centred `ConfoundedIV` with phi the identity, where all is Gaussian. With e = theta -
    theta*, m = E e, M = E e e', S = E X X', s = E X u and v = E u^2, a step of size a gives

        M <- M - a (H M + M H) + a^2 ((tr(M S) - 2 m.s + v) S + 2 H M H),   m <- m - a H m

    Args:
        problem: A `ConfoundedIV` with `phi="identity"` and `confounder_mean=0`.
        alpha: A float or a schedule.
        steps: The horizon.
        theta0: The start; by default zero.
    """
    check_gaussian(problem)
    steps = checks.count("steps", steps)
    m = problem.moments()
    theta_star = _theta_star(problem)
    schedule = as_step("alpha", alpha).resolve(Setting(lambda: m, steps), "theta")
    if not isinstance(schedule, Schedule):
        raise InputError("the exact error needs a plain schedule, not an optax transformation")
    theta0 = checks.real("theta0", 0.0 if theta0 is None else theta0, ndim=None)
    arguments = (schedule, m, checks.shaped("theta0", theta0, theta_star.shape) - theta_star)
    if checks.traced(arguments) or trace(_tosg_recursion, *arguments, steps=steps).captured:
        return compiled(_tosg_recursion, *arguments, steps=steps)
    with jax.enable_x64(True):
        return np.asarray(compiled(_tosg_recursion, *arguments, steps=steps))


def check_gaussian(problem: Problem) -> None:
    """Refuse a `problem` that `tosg_error` does not cover: all but a centred, linear `ConfoundedIV`."""
    if isinstance(problem, ConfoundedIV) and problem.phi == "identity":
        moments_are_estimated = has_other_rows(problem) and not is_overridden(problem, "moments")
        centred = checks.traced(problem.confounder_mean) or problem.confounder_mean == 0
        if centred and not moments_are_estimated:
            return
    raise InputError('the exact error needs a ConfoundedIV with phi="identity" and confounder_mean=0')


def _tosg_recursion(schedule: Schedule, m: Moments, first_error: jax.Array, steps: int) -> jax.Array:
    """The recursion in the docstring of `tosg_error`, for the mean and the second moment of the error."""

    def step(carry: tuple[jax.Array, jax.Array], alpha: jax.Array) -> tuple[Any, jax.Array]:
        mean, second = carry
        pull = m.h @ second
        residual_variance = (second * m.xx).sum() - 2 * mean @ m.xu + m.uu
        noise = residual_variance * m.xx + 2 * pull @ m.h
        second = second - alpha * (pull + pull.T) + alpha**2 * noise
        mean = mean - alpha * m.h @ mean
        return (mean, second), second.trace()

    alphas = jax.vmap(schedule)(jnp.arange(1, steps + 1).astype(float))
    _, errors = jax.lax.scan(step, (first_error, jnp.outer(first_error, first_error)), alphas)
    return errors


def _moments_and_factor(problem: Problem | Moments) -> tuple[Moments, ArrayLike]:
    """The moments, and the `long_run_factor`. A problem whose factor is unknown is refused."""
    if isinstance(problem, Moments):
        return problem, 1.0
    factor = long_run_factor(problem)
    if factor is None:
        raise _dependence_error(problem)
    return problem.moments(), factor


def _dependence_error(problem: Problem) -> InputError:
    return InputError(f"this result assumes independent rows, and those of {type(problem).__name__} are not")


def _theta_star(problem: Problem) -> ArrayLike:
    """theta*, for a result that holds if every row has the same law, as it has under `Markov`."""
    while isinstance(problem, Markov):
        problem = problem.problem
    if isinstance(problem, StatefulProblem):
        raise _dependence_error(problem)
    theta = problem.truth().theta
    if theta is None:
        raise InputError(f"this needs a linear problem, and {type(problem).__name__} has no theta_star")
    return theta


def _row_and_mean_x(problem: Problem, key: jax.Array) -> tuple[Row, jax.Array | None]:
    row = source_of(problem).sample(key)
    return row, problem.mean_x(row.z)

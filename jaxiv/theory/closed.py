"""Limits, asymptotic variances and bounds, and TOSG's exact error."""

import copy
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxiv.core import checks
from jaxiv.core.config import full_precision
from jaxiv.core.errors import InputError
from jaxiv.core.linalg import is_singular, pseudo_inverse
from jaxiv.core.tracing import compiled, trace
from jaxiv.core.types import ArrayLike, Moments, Row, Setting, Source
from jaxiv.optimizers import as_step
from jaxiv.problems import ConfoundedIV, HeteroskedasticIV, LinearIV, Markov, Problem, StatefulProblem
from jaxiv.problems.base import monte_carlo, source_of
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
    m = problem.moments()
    gaussian = type(problem).moments in (LinearIV.moments, ConfoundedIV.moments, HeteroskedasticIV.moments)
    if (gaussian and getattr(problem, "freedom", None) is None) or m.tails is not None:
        return m
    rows, m = sample_rows(problem), copy.copy(m)
    m.tails = Moments.tail(rows.z), Moments.tail(rows.x)
    return m


def sample_rows(problem: Problem) -> Row:
    """The 65,536 fixed draws that a `problem`'s moments are estimated from."""
    problem = unwrapped(problem)
    if isinstance(problem, StatefulProblem):
        return rows_along_paths(problem)
    return monte_carlo(Partial(Source.sample, source_of(problem)))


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
        problem: Or its `Moments`.
    """
    m, factor = _moments_and_factor(problem)
    xp = checks.namespace(m)
    collinear = not checks.traced(m) and is_singular(m.fitted, m.xx)
    if collinear or not m.identified:
        return np.full(m.xx.shape, np.inf)
    m.warn_if_unsure("zx", "zzuu")
    weights = xp.linalg.solve(m.fitted, m.first_stage.T)
    return factor * weights @ m.zzuu @ weights.T


@full_precision()
def gmm_covariance(problem: Problem | Moments) -> ArrayLike:
    """T times the covariance of efficient GMM on E[Z (Y - X.theta)] = 0, which `SGMM` approaches.

    No estimator that uses only these moments does better. It equals `twosls_covariance` for homoskedastic
    errors, or for as many instruments as regressors.

    Args:
        problem: Or its `Moments`.
    """
    m, factor = _moments_and_factor(problem)
    xp, twosls = checks.namespace(m), twosls_covariance(m)
    if not checks.traced(twosls) and not (np.isfinite(twosls).all() and twosls.any()):
        return twosls
    return factor * xp.linalg.inv(m.zx.T @ pseudo_inverse(m.zzuu) @ m.zx)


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
        largest_step: That the theorem allows.
        mu, sigma1_sq, sigma2_sq: Its constants; the last two are estimated.
    """

    bound: ArrayLike
    step: ArrayLike
    largest_step: float  # mu / (mu^2 + 3 sigma_1^2)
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
        raise _dependent(problem)
    theta, m = _theta_star(problem), problem.moments()
    row, mean = monte_carlo(Partial(_with_mean, problem))
    if row.x2 is None or mean is None:
        raise InputError("Theorem 1 needs a problem with a second sample and a known E[X | Z]")
    conditional = mean[:, :, None] * mean[:, None, :]

    def mean_square(matrices: np.ndarray) -> float:
        return float(np.linalg.eigvalsh(matrices.mT @ matrices)[:, -1].mean())  # the operator norm

    sigma1 = 2 * mean_square(row.x2[:, :, None] * row.x[:, None, :] - conditional)
    sigma1 += 2 * mean_square(conditional - m.h)
    sigma2 = float((row.y[:, None] * row.x2).var(0).sum())
    step, largest = np.log(horizons) / (m.mu * horizons), m.mu / (m.mu**2 + 3 * sigma1)
    first = ((checks.shaped("theta0", np.asarray(theta0, float), theta.shape) - theta) ** 2).sum()
    bound = first / horizons + 3 * (theta @ theta) * (sigma1 + sigma2) * step / m.mu
    return Theorem1Bound(bound, step, float(largest), step <= largest, float(m.mu), sigma1, sigma2)


@full_precision()
def tosg_error(problem: Problem, alpha: Any, steps: int, theta0: ArrayLike = None) -> ArrayLike:
    """The exact E|theta_t - theta*|^2 of TOSG for t = 1 to `steps`, differentiable in the step sizes.

    It needs a centred `ConfoundedIV` with phi the identity, where all is Gaussian. With e = theta -
    theta*, m = E e, M = E e e', S = E X X', s = E X u and v = E u^2, a step of size a gives

        M <- M - a (H M + M H) + a^2 ((tr(M S) - 2 m.s + v) S + 2 H M H),   m <- m - a H m

    Args:
        problem: Such a one.
        alpha: A float or a schedule.
        steps: The horizon.
        theta0: The start; by default zero.
    """
    check_gaussian(problem)
    steps, m, theta = checks.count("steps", steps), problem.moments(), _theta_star(problem)
    schedule = as_step("alpha", alpha).resolve(Setting(lambda: m, steps), "theta")
    if not isinstance(schedule, Schedule):
        raise InputError("the exact error needs a plain schedule, not an optax transformation")
    error = checks.shaped(
        "theta0", checks.real("theta0", 0.0 if theta0 is None else theta0, ndim=None), theta.shape
    )
    arguments = (schedule, m, error - theta)
    if checks.traced(arguments) or trace(_recursion, *arguments, steps=steps).captured:
        return compiled(_recursion, *arguments, steps=steps)
    with jax.enable_x64(True):
        return np.asarray(compiled(_recursion, *arguments, steps=steps))


def check_gaussian(problem: Problem) -> None:
    """Refuse a `problem` that `tosg_error` does not cover."""
    own_rows = type(problem).moments is Problem.moments
    gaussian = isinstance(problem, ConfoundedIV) and not own_rows and problem.phi == "identity"
    shift = getattr(problem, "confounder_mean", 0.0)
    if not gaussian or (not checks.traced(shift) and shift != 0):
        raise InputError('the exact error needs a ConfoundedIV with phi="identity" and confounder_mean=0')


def _recursion(schedule: Schedule, m: Moments, error: jax.Array, steps: int) -> jax.Array:
    def step(carry: tuple[jax.Array, jax.Array], a: jax.Array) -> tuple[Any, jax.Array]:
        mean, second = carry
        hm = m.h @ second
        noise = ((second * m.xx).sum() - 2 * mean @ m.xu + m.uu) * m.xx + 2 * hm @ m.h
        second = second - a * (hm + hm.T) + a**2 * noise
        return (mean - a * m.h @ mean, second), second.trace()

    rates = jax.vmap(schedule)(jnp.arange(1, steps + 1).astype(float))
    return jax.lax.scan(step, (error, jnp.outer(error, error)), rates)[1]


def _moments_and_factor(problem: Problem | Moments) -> tuple[Moments, ArrayLike]:
    if isinstance(problem, Moments):
        return problem, 1.0
    if (factor := long_run_factor(problem)) is None:
        raise _dependent(problem)
    return problem.moments(), factor


def _dependent(problem: Problem) -> InputError:
    return InputError(f"this result assumes independent rows, and those of {type(problem).__name__} are not")


def _theta_star(problem: Problem) -> ArrayLike:
    """For a result that holds if each row has the same law."""
    while isinstance(problem, Markov):
        problem = problem.problem
    if isinstance(problem, StatefulProblem):
        raise _dependent(problem)
    theta = problem.truth().theta
    if theta is None:
        raise InputError(f"this needs a linear problem, and {type(problem).__name__} has no theta_star")
    return theta


def _with_mean(problem: Problem, key: jax.Array) -> tuple[Row, jax.Array | None]:
    row = source_of(problem).sample(key)
    return row, problem.mean_x(row.z)

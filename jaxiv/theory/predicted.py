"""`predicted_error`: an algorithm's error curve with no simulation, and where it can be trusted."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxiv.algorithms import CSO, OTSG, TOSG, Algorithm, Averaged
from jaxiv.core import checks
from jaxiv.core.config import full_precision, numpy_promotion
from jaxiv.core.errors import InputError, warn
from jaxiv.core.types import ArrayLike, Moments, Setting
from jaxiv.problems import Problem, StatefulProblem
from jaxiv.problems.base import row_law
from jaxiv.schedules import is_plain
from jaxiv.theory import closed, two_stage
from jaxiv.theory.stretches import Stretches, accumulate
from jaxiv.theory.transient import gradient_method
from jaxiv.theory.two_stage import Curve, ErrorMoments, Run

MOST_STEPS = 2**31 - 1
# When to trust a prediction. These were chosen by simulation; benchmarks/predicted.py checks them elsewhere.
LARGEST_DOUBT = 0.1  # the share of the error that may be only roughly known
EARLIEST = 100  # before this step, single rows still matter
EARLY = 1000  # before this one the rough parts are rougher, so they count twice
# How much each stretch of time adds to those before it, which trades time for accuracy.
TWO_STAGE_GROWTH = 0.12
TOSG_GROWTH = 0.01  # it keeps TOSG's error within 0.5% of the exact one
STEP_BY_STEP = 100_000  # the horizon up to which TOSG's recursion is quick enough to take every step


class Population(NamedTuple):
    """All that a prediction needs to know of a problem. Only the two-stage methods need the `errors`."""

    moments: Moments
    errors: ErrorMoments | None
    theta_star: ArrayLike

    @classmethod
    def of(cls, problem: Problem, algorithm: Algorithm) -> "Population":
        """That of a problem on which the algorithm has a prediction."""
        moments = problem.moments()
        theta_star = problem.truth().theta
        if isinstance(algorithm, TOSG):
            return cls(moments, None, theta_star)
        if not checks.traced(moments) and not np.isfinite(closed.twosls_covariance(moments)).all():
            raise InputError("the prediction needs a linear first stage that identifies theta")
        return cls(moments, _error_moments(problem, moments, theta_star), theta_star)


@full_precision()
@numpy_promotion()
def predicted_error(
    problem: Problem, algorithm: Algorithm, steps: ArrayLike, *, check: bool = True
) -> ArrayLike:
    """E|theta_t - theta*|^2 at each listed step, without simulation. It can be differentiated.

    It covers linear OTSG and CSO with any schedules, and their `Averaged` iterates, to first order, on
    independent rows. For TOSG on a centred `ConfoundedIV` with phi the identity it is exact; beyond 100,000
    steps, to 0.5%. All else is refused.

    >>> import jaxiv
    >>> problem = jaxiv.LinearIV(2, 4)
    >>> error = predicted_error(problem, jaxiv.CSO(), [10**6, 10**9])
    >>> (error / jaxiv.theory.efficiency_bound(problem, [10**6, 10**9])).round(1).tolist()
    [1.3, 1.7]

    Args:
        problem: As in `simulate`.
        algorithm: Steps that it leaves out get their defaults, for a run to the last listed step.
        steps: One step, or several, up to two billion.
        check: Warn if a listed step comes before `trusted_from`. Under `jit` or `grad` nothing is checked.
    """
    wanted = _checked_steps(steps)
    stretches, curve = predict(problem, algorithm, wanted.ravel())
    if check and not checks.traced(curve):
        _warn_if_untrusted(first_trusted(stretches, curve), wanted)
    return stretches.at(wanted, curve.error)


def trusted_from(problem: Problem, algorithm: Algorithm, steps: int = 10**9) -> float:
    """The step from which `predicted_error` can be trusted to about 15%, or infinity if there is none.

    From there on, the parts of it that are only roughly known make less than a tenth of it, and before
    step 1,000 a twentieth. An average is allowed less, as it never forgets its early iterates. For OTSG and
    CSO it is never before step 100.

    Args:
        problem, algorithm: As in `predicted_error`.
        steps: The horizon.
    """
    return first_trusted(*predict(problem, algorithm, _checked_steps(steps).ravel()))


def _checked_steps(steps: ArrayLike) -> np.ndarray:
    if checks.traced(steps):
        raise InputError("the steps cannot be traced; give them as plain numbers")
    wanted = np.asarray(checks.real("steps", steps, checks.Range(1.0, MOST_STEPS), None))
    if not wanted.size or (wanted % 1).any():
        raise InputError(f"steps must be one or more whole numbers, got {steps!r}")
    return wanted


def first_trusted(stretches: Stretches, curve: Curve) -> float:
    """The end of the first stretch after the last doubtful one, or infinity."""
    trusted = (curve.doubt <= LARGEST_DOUBT * curve.error) & np.isfinite(curve.error)
    last_doubtful = stretches.ends[~trusted].max(initial=0)
    return float(stretches.ends[stretches.ends > last_doubtful].min(initial=np.inf))


def _warn_if_untrusted(earliest: float, steps: np.ndarray) -> None:
    if earliest <= steps.min():
        return
    span = f"before step {earliest:,.0f}" if earliest < np.inf else f"up to step {steps.max():,.0f}"
    warn(
        f"the first-order prediction cannot be trusted {span}, as the errors there are large enough to feed "
        "on themselves; check=False silences this"
    )


@full_precision()
@numpy_promotion()
def predict(problem: Problem, algorithm: Any, steps: np.ndarray) -> tuple[Stretches, Curve]:
    """Stretches of time that reach the last of `steps`, and the error at the end of each."""
    horizon = int(steps.max())
    algorithm = resolved(problem, algorithm, horizon)
    with np.errstate(all="ignore"):  # steps that are too large overflow, to NaN or a negative number
        if isinstance(algorithm, TOSG) and horizon <= STEP_BY_STEP:
            stretches = Stretches(np.arange(1.0, horizon + 1), np.ones(horizon), [])
            error = closed.tosg_error(problem, algorithm.alpha, horizon, algorithm.theta0)
            curve = Curve(error, doubt=np.zeros(horizon))
        else:
            stretches, curve = over_stretches(Population.of(problem, algorithm), algorithm, steps)
        error = checks.namespace(curve.error).where(curve.error >= 0, curve.error, np.inf)
    return stretches, curve._replace(error=error)


def resolved(problem: Problem, algorithm: Algorithm, horizon: int) -> Algorithm:
    """The algorithm with its default steps filled in. One with no prediction on the problem is refused."""
    _check_covered(problem, algorithm)
    algorithm = algorithm.resolve(Setting(functools.partial(closed.moments_with_tails, problem), horizon))
    if not all(map(is_plain, schedules_of(algorithm))):
        raise InputError("the prediction needs plain schedules, not an optax transformation")
    return algorithm


def schedules_of(algorithm: Algorithm) -> list[Any]:
    """The step of theta, and that of gamma if the algorithm has one."""
    method = gradient_method(algorithm)
    return [getattr(method, name) for name in ("alpha", "beta") if hasattr(method, name)]


def over_stretches(
    population: Population, algorithm: Algorithm, steps: np.ndarray, growth: float | None = None
) -> tuple[Stretches, Curve]:
    """The prediction for a `resolved` algorithm. Stretches of a larger `growth` are quicker and rougher."""
    if isinstance(algorithm, TOSG):
        return _predict_tosg(population, algorithm, steps, growth or TOSG_GROWTH)
    return _predict_two_stage(population, algorithm, steps, growth or TWO_STAGE_GROWTH)


def _check_covered(problem: Problem, algorithm: Algorithm) -> None:
    if not isinstance(problem, Problem):
        raise InputError(f"the problem must be a jaxiv.Problem, got {problem!r}")
    if isinstance(problem, StatefulProblem) or problem.truth().theta is None:
        raise InputError(
            f"the prediction needs independent rows and a theta_star, unlike {type(problem).__name__}"
        )
    method = gradient_method(algorithm)
    is_averaged = method is not algorithm
    if is_averaged:
        is_covered = type(algorithm) is Averaged and type(method) in (OTSG, CSO)
    else:
        is_covered = type(method) in (OTSG, CSO, TOSG)
    if not is_covered:
        name = type(algorithm).__name__ + (f"({type(method).__name__})" if is_averaged else "")
        raise InputError(
            f"the prediction covers OTSG, CSO and TOSG themselves, and Averaged OTSG and CSO, not {name}"
        )
    for name in ("model", "first_stage", "radius"):
        if getattr(method, name, None) is not None:
            raise InputError(f"the prediction does not cover an algorithm with a {name}")
    if isinstance(method, TOSG):
        closed.check_gaussian(problem)


def _start(name: str, value: ArrayLike, shape: tuple[int, ...]) -> ArrayLike:
    """An algorithm's start as an array of this shape. None is zero."""
    return checks.shaped(name, checks.real("the start", 0.0 if value is None else value, ndim=None), shape)


def _predict_two_stage(
    population: Population, algorithm: Algorithm, steps: np.ndarray, growth: float
) -> tuple[Stretches, Curve]:
    moments, errors, theta_star = population
    assert errors is not None
    method = gradient_method(algorithm)
    burn_in = algorithm.burn_in if isinstance(algorithm, Averaged) else None
    if checks.traced(burn_in):
        raise InputError("the prediction cannot take a traced burn_in; give it as a plain number")
    cuts = [] if burn_in is None else [burn_in]
    stretches = Stretches.of(steps, schedules_of(method), growth, cuts)
    theta0 = _start("theta0", method.theta0, theta_star.shape)
    gamma0 = _start("gamma0", method.gamma0, moments.zx.shape)
    run = Run(moments, errors, theta_star, theta0, gamma0, burn_in)
    is_otsg = isinstance(method, OTSG)
    if checks.traced((run, stretches.rates)):
        curve = _compiled_curve(run, stretches.rates, tuple(stretches.counts.tolist()), is_otsg)
    else:
        curve = two_stage.curve(run, stretches, is_otsg)
    doubt = curve.doubt * np.where(stretches.ends < EARLY, 2, 1)
    doubt = doubt + np.where(stretches.ends < EARLIEST, np.inf, 0)
    return stretches, curve._replace(doubt=doubt)


@jax.jit(static_argnames=("counts", "is_otsg"))
def _compiled_curve(run: Run, rates: list[jax.Array], counts: tuple[int, ...], is_otsg: bool) -> Curve:
    """`two_stage.curve` as one program. A bare `grad` would otherwise compile each operation on its own."""
    with full_precision():
        return two_stage.curve(run, Stretches(np.cumsum(counts), np.array(counts), rates), is_otsg)


def _error_moments(problem: Problem, moments: Moments, theta_star: ArrayLike) -> ErrorMoments:
    """With u the structural error, and q the first stage's error times theta*."""
    if row_law(problem).independent_errors:
        uq = moments.xu @ theta_star
        qq = theta_star @ (moments.xx - moments.fitted) @ theta_star
        return ErrorMoments(uu=moments.uu * moments.zz, uq=uq * moments.zz, qq=qq * moments.zz)
    z, x, y, _ = closed.sample_rows(problem)
    zu = z * (y - x @ theta_star)[:, None]
    zq = z * ((x - z @ moments.first_stage) @ theta_star)[:, None]
    if not checks.traced(zu):
        allowed = 5 * zu.std(0) / len(z) ** 0.5 + 1e-6  # five standard errors, and float32's rounding
        if (np.abs(zu.mean(0)) > allowed).any():
            raise InputError(
                "the prediction needs valid instruments, and these are correlated with the error"
            )
    return ErrorMoments(uu=moments.zzuu, uq=zu.T @ zq / len(z), qq=zq.T @ zq / len(z))


def _predict_tosg(
    population: Population, algorithm: TOSG, steps: np.ndarray, growth: float
) -> tuple[Stretches, Curve]:
    """The exact recursion of `tosg_error`, which leaves no doubt."""
    theta_star = population.theta_star
    first_error = _start("theta0", algorithm.theta0, theta_star.shape) - theta_star
    stretches = Stretches.of(steps, [algorithm.alpha], growth)
    error = _tosg_over_stretches(population.moments, first_error, stretches)
    return stretches, Curve(error, doubt=np.zeros(len(error)))


def _tosg_over_stretches(moments: Moments, first_error: ArrayLike, stretches: Stretches) -> ArrayLike:
    """`tosg_error`'s recursion along the eigenvectors of H, where the second moment's diagonal is enough.

    The state is the error's mean square along each eigenvector, its mean along each, and a constant one.
    """
    xp = checks.namespace((moments, first_error, stretches.rates))
    d_x = len(first_error)
    eigenvalues, axes = xp.linalg.eigh(moments.h)
    x_variances = ((moments.xx @ axes) * axes).sum(0)
    embed_squares = np.eye(2 * d_x + 1)[:, :d_x]

    pull = xp.diag(xp.concatenate([2 * eigenvalues, eigenvalues, np.zeros(1)]))
    to_residual_variance = xp.concatenate([x_variances, -2 * moments.xu @ axes, moments.uu * np.ones(1)])
    noise = xp.outer(x_variances, to_residual_variance) + 2 * (eigenvalues**2)[:, None] * embed_squares.T
    alpha = stretches.rates[0][:, None, None]
    transition = stretches.repeated(alpha * pull - alpha**2 * (embed_squares @ noise))

    first_mean = first_error @ axes
    start = xp.concatenate([first_mean**2, first_mean, np.ones(1)])
    states = accumulate(lambda state, shrink: state - shrink @ state, start, transition.shrink)
    return states[:, :d_x].sum(1)

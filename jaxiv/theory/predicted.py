"""`predicted_error`: an algorithm's error curve with no simulation, and where it can be trusted."""

import functools
from typing import Any

import jax
import numpy as np

from jaxiv.algorithms import CSO, OTSG, TOSG, Algorithm
from jaxiv.core import checks
from jaxiv.core.config import full_precision, numpy_promotion
from jaxiv.core.errors import InputError, warn
from jaxiv.core.types import ArrayLike, Moments, Setting
from jaxiv.problems import Problem, StatefulProblem
from jaxiv.problems.base import row_law
from jaxiv.schedules import is_plain
from jaxiv.theory import closed, two_stage
from jaxiv.theory.stretches import Stretches, through
from jaxiv.theory.two_stage import Curve, Noise

MOST_STEPS = 2**31 - 1
DOUBT = 0.1  # the largest share of the error that may be only roughly known
EARLIEST = 100  # before this step, single rows still matter
EARLY = 1000  # before this one the rough parts are rougher, so they count twice
STEP_BY_STEP = 100_000  # of TOSG


@full_precision()
@numpy_promotion()
def predicted_error(
    problem: Problem, algorithm: Algorithm, steps: ArrayLike, *, check: bool = True
) -> ArrayLike:
    """E|theta_t - theta*|^2 at each listed step, without simulation. It can be differentiated.

    It covers linear OTSG and CSO with any schedules, to first order, on independent rows. For TOSG on a
    centred `ConfoundedIV` with phi the identity it is exact; beyond 100,000 steps, to 0.5%. All else is
    refused.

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
    wanted = _listed(steps)
    time, found = _curve(problem, algorithm, wanted.ravel())
    if check and not checks.traced(found) and (first := _trusted(time, found)) > wanted.min():
        warn(
            "the first-order prediction cannot be trusted "
            + (f"before step {first:,.0f}" if first < np.inf else f"up to step {wanted.max():,.0f}")
            + ", as the errors there are large enough to feed on themselves; check=False silences this"
        )
    return time.at(wanted, found.error)


def trusted_from(problem: Problem, algorithm: Algorithm, steps: int = 10**9) -> float:
    """The step from which `predicted_error` can be trusted to about 15%, or infinity if there is none.

    From there on, the parts of it that are only roughly known make less than a tenth of it, and before
    step 1,000 a twentieth. For OTSG and CSO it is never before step 100.

    Args:
        problem: As in `predicted_error`.
        algorithm: Likewise.
        steps: The horizon.
    """
    return _trusted(*_curve(problem, algorithm, _listed(steps).ravel()))


def _listed(steps: ArrayLike) -> np.ndarray:
    if checks.traced(steps):
        raise InputError("the steps cannot be traced; give them as plain numbers")
    wanted = np.asarray(checks.real("steps", steps, checks.Range(1.0, MOST_STEPS), None))
    if not wanted.size or (wanted % 1).any():
        raise InputError(f"steps must be one or more whole numbers, got {steps!r}")
    return wanted


def _trusted(time: Stretches, found: Curve) -> float:
    doubtful = time.ends[~(found.doubt <= DOUBT * found.error) | ~np.isfinite(found.error)]
    return float(time.ends[time.ends > doubtful.max(initial=0)].min(initial=np.inf))


def _curve(problem: Problem, algorithm: Any, steps: np.ndarray) -> tuple[Stretches, Curve]:
    if not isinstance(problem, Problem):
        raise InputError(f"the problem must be a jaxiv.Problem, got {problem!r}")
    if isinstance(problem, StatefulProblem) or problem.truth().theta is None:
        raise InputError(
            f"the prediction needs independent rows and a theta_star, unlike {type(problem).__name__}"
        )
    if type(algorithm) not in (OTSG, CSO, TOSG):
        raise InputError(
            f"the prediction covers OTSG, CSO and TOSG themselves, not {type(algorithm).__name__}"
        )
    for name in ("model", "first_stage", "radius"):
        if getattr(algorithm, name, None) is not None:
            raise InputError(f"the prediction does not cover an algorithm with a {name}")
    if isinstance(algorithm, TOSG):
        closed.check_gaussian(problem)
    algorithm = algorithm.resolve(
        Setting(functools.partial(closed.moments_with_tails, problem), int(steps.max()))
    )
    rules = [getattr(algorithm, name) for name in ("alpha", "beta") if hasattr(algorithm, name)]
    if not all(map(is_plain, rules)):
        raise InputError("the prediction needs plain schedules, not an optax transformation")
    m, star = problem.moments(), problem.truth().theta
    theta0 = checks.shaped("theta0", _or_zero(algorithm.theta0), star.shape)
    with np.errstate(all="ignore"):  # steps that are too large give an infinite error
        if isinstance(algorithm, TOSG):
            time, error = _tosg(problem, algorithm, m, theta0 - star, steps)
            return time, Curve(_overflowed(error), np.zeros(len(error)))
        if not checks.traced(m) and not np.isfinite(closed.twosls_covariance(m)).all():
            raise InputError("the prediction needs a linear first stage that identifies theta")
        time = Stretches.of(steps, rules, 0.12)
        starts = theta0, checks.shaped("gamma0", _or_zero(algorithm.gamma0), m.zx.shape)
        given, otsg = (m, _noise(problem, m, star), star, starts), isinstance(algorithm, OTSG)
        if checks.traced((given, time.rates)):  # as one program, also under a bare `grad`
            error, doubt = _compiled_curve(given, time.rates, tuple(time.counts.tolist()), otsg)
        else:
            error, doubt = two_stage.curve(*given, time, otsg)
        doubt = doubt * np.where(time.ends < EARLY, 2, 1)
        return time, Curve(_overflowed(error), doubt + np.where(time.ends < EARLIEST, np.inf, 0))


@jax.jit(static_argnums=(2, 3))
def _compiled_curve(given: Any, rates: list[jax.Array], counts: tuple[int, ...], otsg: bool) -> Curve:
    m, noise, star, starts = given
    with full_precision():
        return two_stage.curve(
            m, noise, star, starts, Stretches(np.cumsum(counts), np.array(counts), rates), otsg
        )


def _overflowed(error: ArrayLike) -> ArrayLike:
    return checks.namespace(error).where(error >= 0, error, np.inf)


def _or_zero(start: ArrayLike) -> ArrayLike:
    return checks.real("the start", 0.0 if start is None else start, ndim=None)


def _noise(problem: Problem, m: Moments, star: ArrayLike) -> Noise:
    if row_law(problem).independent_errors:
        return Noise(m.uu * m.zz, m.xu @ star * m.zz, star @ (m.xx - m.fitted) @ star * m.zz)
    z, x, y, _ = closed.sample_rows(problem)
    zu, zq = z * (y - x @ star)[:, None], z * ((x - z @ m.first_stage) @ star)[:, None]
    if not checks.traced(zu) and (np.abs(zu.mean(0)) > 5 * zu.std(0) / len(z) ** 0.5 + 1e-6).any():
        raise InputError("the prediction needs valid instruments, and these are correlated with the error")
    return Noise(m.zzuu, zu.T @ zq / len(z), zq.T @ zq / len(z))


def _tosg(
    problem: Problem, algorithm: TOSG, m: Moments, error: ArrayLike, steps: np.ndarray
) -> tuple[Any, Any]:
    """`tosg_error`'s recursion. For many steps it is taken in H's eigenvectors, where a diagonal will do."""
    if (last := int(steps.max())) <= STEP_BY_STEP:
        every = Stretches(np.arange(1.0, last + 1), np.ones(last), [])
        return every, closed.tosg_error(problem, algorithm.alpha, last, algorithm.theta0)
    time = Stretches.of(steps, [algorithm.alpha], 0.01)
    xp, d = checks.namespace((m, error, time.rates)), len(error)
    h, axes = xp.linalg.eigh(m.h)
    s, start = ((m.xx @ axes) * axes).sum(0), error @ axes
    # The state is the squares, the means, and a constant one.
    squares = np.eye(2 * d + 1)[:, :d]
    drift = xp.diag(xp.concatenate([2 * h, h, np.zeros(1)]))
    reach = xp.concatenate([s, -2 * m.xu @ axes, m.uu * np.ones(1)])
    noise = squares @ (xp.outer(s, reach) + 2 * (h**2)[:, None] * squares.T)
    a = time.rates[0][:, None, None]
    whole, _ = time.repeated(a * drift - a**2 * noise)
    states = through(lambda x, now: x - now[0] @ x, xp.concatenate([start**2, start, np.ones(1)]), (whole,))
    return time, states[:, :d].sum(1)

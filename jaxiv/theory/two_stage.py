"""The mean squared error of OTSG and CSO at every horizon, to first order and without simulation.

These are the two-stage gradient methods of algorithms/two_stage.py. With x_hat = gamma'z, both move gamma by
-beta z (x_hat - x)'. OTSG moves theta by -alpha x_hat (x_hat.theta - y), and CSO has x in that residual.
Write X = G'Z + e and S = E ZZ', and let u = Y - X.theta* be the structural error. With d = theta - theta* and
v = (gamma - G) theta*, dropping products of errors leaves a linear system around gamma's mean M:

    OTSG:  d <- d - alpha (K d + M'S v - M'z (u + q)),   K = M'SM + C,   q = e.theta*
    CSO:   d <- d - alpha (K d - M'z u),                 K = M'SG
    both:  v <- v - beta (S v - z q)

C is the variance that gamma's noise gives x_hat = gamma'z. It also pushes OTSG's mean, by C theta*. The same
rows drive gamma and theta, so their errors are correlated, and that adds a further push. The noise of the
rows grows with the errors themselves, and that "feedback" is added at its size for Gaussian rows.

The state holds only the random part of v. Its mean, (M - G) theta*, is known, and enters as a push.

The average of the iterates needs one more part of the state, their summed error: s <- s + d after the
burn-in. Its error is s over the number of iterates in the sum.

`curve` follows the mean and the covariance of (d, v) in four passes. Time is cut into `Stretches`, and every
array that varies over time has a leading axis of stretches.
"""

from typing import NamedTuple

import numpy as np

from jaxiv.core import checks
from jaxiv.core.types import ArrayLike, Moments
from jaxiv.theory.stretches import Stretches, Transition, accumulate

TINY = 1e-300  # under a square root, whose derivative at zero is infinite
# The weights of an average's two doubts. They were chosen by simulation on 60 problems like those of
# benchmarks/predicted.py, which checks them on others.
SUM_DOUBT = 1.5
INHERITED_DOUBT = 3


class ErrorMoments(NamedTuple):
    """E[Z Z' u u], E[Z Z' u q] and E[Z Z' q q]: the covariances of the noises that drive the system."""

    uu: ArrayLike
    uq: ArrayLike
    qq: ArrayLike


class Run(NamedTuple):
    """The problem's moments and its truth, where the algorithm starts, and its burn-in if it is averaged."""

    moments: Moments
    errors: ErrorMoments
    theta_star: ArrayLike
    theta0: ArrayLike
    gamma0: ArrayLike
    burn_in: ArrayLike = None  # at which a stretch must end; None for the last iterate


class Curve(NamedTuple):
    """At the end of each stretch, E|theta - theta*|^2, and the size of its parts that are roughly known."""

    error: ArrayLike
    doubt: ArrayLike


class FirstStagePath(NamedTuple):
    """Gamma in the middle of each stretch."""

    mean: ArrayLike  # M
    bias: ArrayLike  # M - G
    variance: ArrayLike  # the scalar that gives C when it multiplies the covariance of e


class Drift(NamedTuple):
    """What moves the mean of d in each stretch: d <- d - alpha (curvature d + coupling v + both pushes)."""

    curvature: ArrayLike  # K
    coupling: ArrayLike
    push_of_start: ArrayLike  # from gamma's mean, which has not reached G yet
    push_of_noise: ArrayLike  # from gamma's noise; it is only roughly known


class Stretch(NamedTuple):
    """What a whole stretch does to the state (d, v, s, 1, 1), whose two constants carry the two pushes."""

    shrink: ArrayLike
    noise: ArrayLike  # the covariance that u and q add
    # The covariances that feedback adds for each unit of its variance:
    per_theta_residual: ArrayLike  # in theta's residual
    per_gamma_residual: ArrayLike  # in gamma's residual, times theta*
    per_x_hat_noise: ArrayLike  # in the product of theta's residual with the noise of x_hat


class StateLaw(NamedTuple):
    """The law of the state (d, v, s, 1, 1). Without averaging, s is empty."""

    means: ArrayLike  # two columns that add up to the mean: what the start leaves, and what noise pushes
    covariance: ArrayLike  # from u and q
    feedback: ArrayLike  # the further covariance from the errors themselves


def curve(run: Run, stretches: Stretches, is_otsg: bool) -> Curve:
    """The predicted error of OTSG, or else of CSO. `stretches.rates` holds alpha and beta."""
    gamma = _first_stage_path(run, stretches)
    drift = _drift(run, gamma, stretches, is_otsg)
    transitions = _transitions(run, gamma, drift, stretches, is_otsg)
    states = _propagate(run, gamma, drift, transitions, is_otsg)

    if run.burn_in is None:
        return _squared_size(states, slice(len(run.theta_star)))
    return _averaged(run, states, stretches)


def _averaged(run: Run, states: StateLaw, stretches: Stretches) -> Curve:
    """The curve of the iterates' mean, from that of their sum. In the burn-in it is the last iterate's."""
    xp = checks.namespace(states)
    d_z, d_x = run.moments.zx.shape
    d = slice(d_x)
    s = slice(d_x + d_z, -2)
    last_iterate = _squared_size(states, d)
    summed = _squared_size(states, s)

    # The sum never forgets. Each iterate's bias stays in it, and stays as doubtful as that iterate was.
    has_begun = stretches.ends > run.burn_in
    added = stretches.counts * has_begun
    doubtful_share = last_iterate.doubt / (last_iterate.error + TINY)
    doubtful_bias = xp.cumsum(added * doubtful_share * _bias_size(states, d))
    inherited_doubt = doubtful_bias * _bias_size(states, s)
    summed_doubt = xp.maximum(SUM_DOUBT * summed.doubt, INHERITED_DOUBT * inherited_doubt)

    iterates = xp.maximum(stretches.ends - run.burn_in, 1)
    return Curve(
        error=xp.where(has_begun, summed.error / iterates**2, last_iterate.error),
        doubt=xp.where(has_begun, summed_doubt / iterates**2, last_iterate.doubt),
    )


def _bias_size(states: StateLaw, part: slice) -> ArrayLike:
    """The norm of the mean of a part of the state."""
    bias = states.means[:, part].sum(-1)
    return checks.namespace(bias).sqrt((bias**2).sum(1) + TINY)


def _squared_size(states: StateLaw, part: slice) -> Curve:
    """The mean squared norm of a part of the state."""
    xp = checks.namespace(states)
    from_start = states.means[:, part, 0]
    from_noise = states.means[:, part, 1]
    squared_bias = ((from_start + from_noise) ** 2).sum(1)
    variance = xp.trace(states.covariance[:, part, part], axis1=1, axis2=2)
    feedback = xp.trace(states.feedback[:, part, part], axis1=1, axis2=2)
    # How far the squared bias could move if the bias from noise were wrong by its own size.
    rough_bias = xp.sqrt((from_noise**2).sum(1) + TINY)
    bias_doubt = rough_bias * (2 * xp.sqrt(squared_bias + TINY) + rough_bias)
    return Curve(error=variance + feedback + squared_bias, doubt=feedback + bias_doubt)


def _first_stage_path(run: Run, stretches: Stretches) -> FirstStagePath:
    """Pass 1: gamma's mean and variance, which do not depend on theta."""
    zz = run.moments.zz
    _, beta = _step_sizes(stretches)
    limit = run.moments.first_stage
    transition = stretches.repeated(beta * zz, (beta**2 * zz)[None])
    first_bias = run.gamma0 - limit
    biases = accumulate(lambda bias, shrink: bias - shrink @ bias, first_bias, transition.shrink)
    bias = stretches.at_middles(first_bias, biases)
    variance = (_covariance_path(transition, stretches) * zz).sum((1, 2))
    return FirstStagePath(limit + bias, bias, variance)


def _drift(run: Run, gamma: FirstStagePath, stretches: Stretches, is_otsg: bool) -> Drift:
    """Pass 2: the curvature and the pushes of theta's update.

    The same rows drive both stages. The correlation of their errors pushes theta's mean, and slows CSO.
    """
    moments = run.moments
    xp = checks.namespace((run, gamma))
    e_cov = moments.xx - moments.fitted
    x_hat_z = gamma.mean.mT @ moments.zz  # M'S
    x_hat_noise = gamma.variance[:, None, None] * e_cov  # C
    curvature = x_hat_z @ gamma.mean + x_hat_noise if is_otsg else x_hat_z @ moments.first_stage

    correlation = x_hat_z @ _cross_covariance(moments, gamma, curvature, stretches)
    total_correlation = xp.trace(correlation, axis1=1, axis2=2)[:, None, None] * np.eye(len(e_cov))
    if not is_otsg:
        push = total_correlation @ moments.xu
        slowed = curvature - total_correlation @ e_cov
        return Drift(slowed, coupling=0 * x_hat_z, push_of_start=0 * push, push_of_noise=push)
    endogeneity = moments.xu + e_cov @ run.theta_star / 2
    return Drift(
        curvature,
        coupling=x_hat_z,
        push_of_start=x_hat_z @ gamma.bias @ run.theta_star,
        push_of_noise=x_hat_noise @ run.theta_star + (total_correlation + correlation) @ endogeneity,
    )


def _transitions(
    run: Run, gamma: FirstStagePath, drift: Drift, stretches: Stretches, is_otsg: bool
) -> Stretch:
    """Pass 3: write one step of the linear system as matrices, and repeat it over each stretch."""
    moments = run.moments
    xp = checks.namespace((run, drift))
    alpha, beta = _step_sizes(stretches)
    d_z, d_x = moments.zx.shape
    size = _state_size(run)
    embed_d, embed_v, embed_s, embed_constants = np.split(np.eye(size), [d_x, d_x + d_z, size - 2], axis=1)

    pushes = xp.stack([drift.push_of_start, drift.push_of_noise], -1)
    pull_on_d = drift.curvature @ embed_d.T + drift.coupling @ embed_v.T + pushes @ embed_constants.T
    shrink = embed_d @ (alpha * pull_on_d) + embed_v @ (beta * moments.zz) @ embed_v.T

    # A row's z, times a residual, enters the state through these. Theta's has u, and for OTSG also q.
    into_d = embed_d @ (alpha * gamma.mean.mT)
    into_v = embed_v * beta
    gain_of_q = into_d + into_v if is_otsg else into_v
    cross = into_d @ run.errors.uq @ gain_of_q.mT
    noise = into_d @ run.errors.uu @ into_d.mT + cross + cross.mT + gain_of_q @ run.errors.qq @ gain_of_q.mT

    per_theta_residual = into_d @ moments.zz @ into_d.mT
    per_gamma_residual = into_v @ moments.zz @ into_v.mT
    per_x_hat_noise = alpha**2 * (embed_d @ (moments.xx - moments.fitted) @ embed_d.T)
    noises = xp.stack([noise, per_theta_residual, per_gamma_residual, per_x_hat_noise])
    one_step = Transition(shrink, noises)
    if run.burn_in is not None:
        add_d_to_s = (stretches.ends > run.burn_in)[:, None, None] * (embed_s @ embed_d.T)
        one_step = one_step.then(Transition(-add_d_to_s, np.zeros(noises.shape)))
    transition = stretches.repeated(*one_step)
    return Stretch(transition.shrink, *transition.noises)


def _propagate(
    run: Run, gamma: FirstStagePath, drift: Drift, transitions: Stretch, is_otsg: bool
) -> StateLaw:
    """Pass 4: the state after each stretch. The errors at a stretch's start set the feedback within it."""
    moments = run.moments
    xp = checks.namespace((run, transitions))
    d_z, d_x = moments.zx.shape
    size = _state_size(run)
    d, v = slice(d_x), slice(d_x, d_x + d_z)

    # Theta's residual is a regressor times d, plus an error. For OTSG these are x_hat and u + q.
    if is_otsg:
        regressor_moments = drift.curvature
        error_moments = run.errors.uu + (2 * run.errors.uq + run.errors.qq)
    else:
        regressor_moments = xp.broadcast_to(moments.xx, drift.curvature.shape)
        error_moments = run.errors.uu
    error_variance = error_moments.trace() / moments.zz.trace()
    v_bias = gamma.bias @ run.theta_star
    v_bias_sq = (v_bias * (v_bias @ moments.zz)).sum(-1)

    def step(state: StateLaw, inputs: tuple[Stretch, ArrayLike, ArrayLike, ArrayLike]) -> StateLaw:
        stretch, regressor_moments, gamma_variance, v_bias_sq = inputs
        covariance = state.covariance + state.feedback
        d_mean = state.means[d, 0] + state.means[d, 1]

        # The variance that the present errors add to each stage's residual.
        in_gamma_residual = (covariance[v, v] * moments.zz).sum() + v_bias_sq
        in_theta_residual = ((covariance[d, d] + xp.outer(d_mean, d_mean)) * regressor_moments).sum()
        noise = stretch.noise
        if is_otsg:
            in_theta_residual = in_theta_residual + in_gamma_residual
        else:  # x.d and u are correlated
            noise = noise - 2 * d_mean @ moments.xu * stretch.per_theta_residual
        # The factors 1 + 1 / dimension stand for the fourth moments of Gaussian rows.
        feedback = (
            in_theta_residual * (1 + 1 / d_x) * stretch.per_theta_residual
            + in_gamma_residual * (1 + 1 / d_z) * stretch.per_gamma_residual
            + gamma_variance * (error_variance + in_theta_residual) * stretch.per_x_hat_noise
        )
        keep = np.eye(size) - stretch.shrink
        return StateLaw(
            means=keep @ state.means,
            covariance=keep @ state.covariance @ keep.T + noise,
            feedback=keep @ state.feedback @ keep.T + feedback,
        )

    constants = np.eye(size)[:, -2:]
    first_error = np.eye(size)[:, d] @ (run.theta0 - run.theta_star)
    zero = np.zeros((size, size))
    start = StateLaw(constants + xp.outer(first_error, np.array([1.0, 0.0])), zero, zero)
    return accumulate(step, start, (transitions, regressor_moments, gamma.variance, v_bias_sq))


def _cross_covariance(
    moments: Moments, gamma: FirstStagePath, curvature: ArrayLike, stretches: Stretches
) -> ArrayLike:
    """In the middle of each stretch, the covariance of v and d if one noise of variance 1 drove both."""
    alpha, beta = _step_sizes(stretches)
    d_z, d_x = moments.zx.shape
    embed_d, embed_v = np.split(np.eye(d_x + d_z), [d_x], axis=1)
    gain = embed_d @ (alpha * gamma.mean.mT) + embed_v * beta
    shrink = embed_d @ (alpha * curvature) @ embed_d.T + embed_v @ (beta * moments.zz) @ embed_v.T
    transition = stretches.repeated(shrink, (gain @ moments.zz @ gain.mT)[None])
    return _covariance_path(transition, stretches)[:, d_x:, :d_x]


def _covariance_path(transition: Transition, stretches: Stretches) -> ArrayLike:
    """In the middle of each stretch, the covariance of a state that starts with none and has one noise."""

    def step(covariance: ArrayLike, inputs: tuple[ArrayLike, ArrayLike]) -> ArrayLike:
        keep, noise = inputs
        return keep @ covariance @ keep.T + noise

    size = transition.shrink.shape[-1]
    zero = np.zeros((size, size))
    at_ends = accumulate(step, zero, (np.eye(size) - transition.shrink, transition.noises[0]))
    return stretches.at_middles(zero, at_ends)


def _state_size(run: Run) -> int:
    d_z, d_x = run.moments.zx.shape
    size_of_s = 0 if run.burn_in is None else d_x
    return d_x + d_z + size_of_s + 2


def _step_sizes(stretches: Stretches) -> tuple[ArrayLike, ArrayLike]:
    """Alpha and beta in each stretch, shaped to multiply a stack of matrices."""
    alpha, beta = stretches.rates
    return alpha[:, None, None], beta[:, None, None]

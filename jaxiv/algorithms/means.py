"""The running mean of an algorithm's iterates, and confidence intervals around it.

Random scaling (Lee, Liao, Seo and Shin, 2022) needs no estimate of a variance. With mean_s the mean of the
first s iterates, it divides the error of mean_n by the root of sum_s s^2 (mean_s - mean_n)^2 / n^3. That
ratio has a known law, which is not normal.
"""

import functools
import math
from statistics import NormalDist

import jax
import jax.numpy as jnp

Spread = tuple[jax.Array, jax.Array]
"""Of the past means, weighted by s^2: how far their centre is from the present mean, and their variance."""


def add_to_mean(mean: jax.Array, lost: jax.Array, theta: jax.Array, n: jax.Array) -> tuple[jax.Array, ...]:
    """Take the n-th iterate `theta` into the mean. At n = 1 it starts afresh.

    The sum is compensated, as Kahan's is: `lost` is what rounding has dropped from the mean so far. Without
    it, float32 stalls near a million steps.

    Returns:
        The new mean, the new `lost`, and how far the mean moved.
    """
    move = (theta - mean) / n
    new_mean = mean + (move + lost)
    return new_mean, (move + lost) - (new_mean - mean), move


def add_to_spread(spread: Spread, move: jax.Array, n: jax.Array) -> Spread:
    """Take the n-th mean, which has just made this `move`, into the spread, by Welford's update."""
    gap, variance = spread
    weight = 6 * n / ((n + 1) * (2 * n + 1))  # n^2 over the sum of the squares up to it
    gap = gap - move
    return gap - weight * gap, variance + weight * ((1 - weight) * gap**2 - variance)


def random_scaling_width(spread: Spread, n: jax.Array, level: float) -> jax.Array:
    """Half the width of the random-scaling interval around a mean of n iterates."""
    gap, variance = spread
    scale_sq = (variance + gap**2) * (1 + 1 / n) * (2 + 1 / n) / 6  # the factor is the sum of s^2, over n^3
    return _half_width(random_scaling_critical_value(level), scale_sq, n)


def normal_width(variance: jax.Array, n: jax.Array, level: float) -> jax.Array:
    """Half the width of the normal interval around a mean of n terms that each have this variance."""
    return _half_width(NormalDist().inv_cdf((1 + level) / 2), variance / n, n)


def _half_width(critical_value: float, variance: jax.Array, n: jax.Array) -> jax.Array:
    """The critical value times the root of the variance; or 0, which means that there is no interval yet."""
    exists = (n > 1) & (variance > 0)
    safe_variance = jnp.where(exists, variance, 1)  # the root has no derivative at zero
    return jnp.where(exists, critical_value * jnp.sqrt(safe_variance), 0)


@functools.cache
def random_scaling_critical_value(level: float = 0.95) -> float:
    """The c with P(|t| > c) = 1 - level, for the random-scaling t statistic.

    It is found by quadrature, and matches the table of Abadir and Paruolo (1997).

    >>> round(random_scaling_critical_value(0.95), 3)
    6.747
    """
    from scipy import integrate, optimize

    def integrand(phi: float, c: float) -> float:
        u = c / math.sin(phi)
        return math.sqrt(2 * u * math.exp(-u) / -math.expm1(-2 * u))  # sqrt(u / sinh u)

    def excess(c: float) -> float:
        return 2 / math.pi * integrate.quad(integrand, 0, math.pi / 2, (c,))[0] - (1 - level)

    return float(optimize.brentq(excess, 1e-3, 50))

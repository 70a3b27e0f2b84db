"""The running mean of the iterates, and the random-scaling interval around it."""

import functools
import math
from statistics import NormalDist

import jax
import jax.numpy as jnp

Spread = tuple[jax.Array, jax.Array]


def add_to_mean(mean: jax.Array, lost: jax.Array, theta: jax.Array, n: jax.Array) -> tuple[jax.Array, ...]:
    """The mean of n iterates, what rounding dropped from it, and how far it moved. At n = 1 it starts afresh.

    Without what was dropped, float32 stalls near 1e6 steps.
    """
    move = (theta - mean) / n
    new = mean + (move + lost)
    return new, (move + lost) - (new - mean), move


def add_to_spread(spread: Spread, move: jax.Array, n: jax.Array) -> Spread:
    """Welford's update of the past means, weighted by s^2, around the present mean."""
    weight = 6 * n / ((n + 1) * (2 * n + 1))
    gap, variance = spread[0] - move, spread[1]
    return gap - weight * gap, variance + weight * ((1 - weight) * gap**2 - variance)


def random_scaling_width(spread: Spread, n: jax.Array, level: float) -> jax.Array:
    """Half the width of the interval."""
    gap, around = spread
    return _reach(random_scaling_critical_value(level), (around + gap**2) * (1 + 1 / n) * (2 + 1 / n) / 6, n)


def normal_width(variance: jax.Array, n: jax.Array, level: float) -> jax.Array:
    """Half the width of the interval around a mean of n terms that each have this variance."""
    return _reach(NormalDist().inv_cdf((1 + level) / 2), variance / n, n)


def _reach(critical: float, variance: jax.Array, n: jax.Array) -> jax.Array:
    # No width yet is no interval: the root would also have no derivative there.
    exists = (n > 1) & (variance > 0)
    return jnp.where(exists, critical * jnp.sqrt(jnp.where(exists, variance, 1)), 0)


@functools.cache
def random_scaling_critical_value(level: float = 0.95) -> float:
    """The c with P(|t| > c) = 1 - level, for the random-scaling t statistic.

    >>> round(random_scaling_critical_value(0.95), 3)
    6.747
    """
    from scipy import integrate, optimize

    def density(phi: float, c: float) -> float:
        u = c / math.sin(phi)
        return math.sqrt(2 * u * math.exp(-u) / -math.expm1(-2 * u))  # sqrt(u / sinh u)

    def excess(c: float) -> float:
        return 2 / math.pi * integrate.quad(density, 0, math.pi / 2, (c,))[0] - (1 - level)

    return float(optimize.brentq(excess, 1e-3, 50))

"""Regression designs as real data have them: an intercept, uncentred controls, squares, dummies, skew."""

import jax.numpy as jnp
import numpy as np

import jaxiv

TWO_PERCENT = 2.054  # the normal quantile


class Wage(jaxiv.Problem):
    """x is (1, age, a second control, schooling), and two instruments move schooling.

    Numbers choose the second control, so that all the designs share one compiled program.
    """

    centre: float = 40.0
    spread: float = 10.0
    square: float = 0.0
    dummy: float = 0.0
    skewed: float = 0.0
    plain: float = 0.0
    strength: float = 0.5
    rarity: float = TWO_PERCENT

    @property
    def theta_star(self):
        return np.array([1.0, 0.05, 0.5, 0.1]) * (1 - 1.001 * self.square * np.eye(4)[2])

    def noise_size(self):
        return 7

    def transform(self, normals):
        a, b, z1, z2, h, e, other_h = normals
        age = self.centre + self.spread * a
        second = self.square * age**2 + self.plain * b + self.skewed * jnp.exp(2 + b)
        second += jnp.where(b > self.rarity, self.dummy, 0)
        controls = jnp.stack([jnp.ones_like(a), age, second])
        schooling = 12 + self.strength * (z1 + z2)
        x, x2 = jnp.append(controls, schooling + h), jnp.append(controls, schooling + other_h)
        error = (h + e) * (0.4 + 0.2 * jnp.abs(z1))
        return jaxiv.Row(jnp.append(controls, jnp.stack([z1, z2])), x, x @ self.theta_star + error, x2)


DESIGNS = {
    "uncentred": Wage(plain=1.0),
    "a square": Wage(square=1.0),
    "a rare dummy": Wage(dummy=1.0),
    "a skewed variable": Wage(skewed=1.0),
    "a calendar year": Wage(centre=2010.0, spread=3.0, plain=1.0),
}

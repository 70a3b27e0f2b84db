"""TOSG with nonlinear models."""

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_within_error
from jax.tree_util import Partial
from unoptimised import unoptimised

import jaxiv
from jaxiv import SGD, TOSG, FeatureBasis, NonlinearIV

FUNCTIONS = ("sin", "abs", "step")


@unoptimised()
def test_a_linear_function_as_the_model_is_the_linear_case():
    problem = jaxiv.ConfoundedIV(2, 3)
    result = jaxiv.simulate(problem, [TOSG(0.01), TOSG(0.01, np.zeros(2), model=jnp.vdot)], 200, 40)
    np.testing.assert_allclose(*result["theta"], atol=1e-5)


def test_the_function_error_and_gradient_norm_are_unbiased():
    # Theta stays at zero, where the gradient is -H theta* and the function error theta*' S theta*.
    problem = jaxiv.ConfoundedIV(2, 3, strength=0.5)
    result = jaxiv.simulate(problem, TOSG(0.0, np.zeros(2), model=jnp.vdot), 1, 8192)
    assert_within_error(result, 0.25**2, "grad_norm_sq")
    assert_within_error(result, 2.25, "function_error")
    assert result["grad_norm_sq_se"][-1] < 0.002  # the square of the mean would be biased by 0.04


class NumberedCurve(NonlinearIV):
    """A number chooses among the named curves, so that they share one compiled program."""

    which: float = 0.0

    def transform(self, normals):
        z, x, y, x2 = super().transform(normals)
        return z, x, y - super().curve()(x) + self.effect(x), x2

    def curve(self):
        return Partial(NumberedCurve.effect, self)

    def effect(self, x):
        curves = [NonlinearIV(function).curve()(x) for function in FUNCTIONS]
        return jnp.select([self.which == index for index in range(len(curves))], curves)


@pytest.mark.parametrize(
    ("problem", "model"),
    [(NumberedCurve(which=float(index)), FeatureBasis()) for index in range(len(FUNCTIONS))]
    + [(NonlinearIV("sin"), jaxiv.MLP(8))],
    ids=[*FUNCTIONS, "sin by a network"],
)
def test_tosg_recovers_the_causal_curve_and_regression_does_not(problem, model):
    result = jaxiv.simulate(problem, [TOSG(model=model), SGD(model=model)], 50_000, 64, checkpoints=1)
    ours, plain = result["function_error"][:, -1]
    bias = 0.75**2 / (1.25**2 + 0.75**2)  # the mean square of E[h | X]
    assert ours < bias / 4 and plain > 0.9 * bias


def test_the_smallest_gradient_norm_falls_as_the_proposition_says():
    horizons, smallest = np.array([1000, 4000, 16_000, 64_000]), []
    for horizon in horizons:
        algorithm = TOSG(1 / horizon**0.5, model=FeatureBasis())
        result = jaxiv.simulate(
            NonlinearIV(), algorithm, horizon, 512, checkpoints=[horizon // 4, horizon // 2]
        )
        smallest.append(result.isel(step=int(np.argmin(result["grad_norm_sq"].values))))
    means, errors = (
        np.array([float(r[name]) for r in smallest]) for name in ("grad_norm_sq", "grad_norm_sq_se")
    )
    slope, covariance = np.polyfit(np.log(horizons), np.log(means), 1, w=means / errors, cov="unscaled")
    assert slope[0] < -0.5 + 3 * covariance[0, 0] ** 0.5 and covariance[0, 0] ** 0.5 < 0.05

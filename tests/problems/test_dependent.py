"""Rows that depend on the past, and a truth that moves."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_within_error
from scipy import stats
from unoptimised import unoptimised

import jaxiv
from jaxiv import SGD, Averaged, Drifting, LinearIV, Markov, theory

DENSE = LinearIV(2, 3, 2.0, gamma_star=[[1.0, 0.5], [-0.3, 1.0], [0.7, 0.2]], instrument_cov=np.eye(3) + 0.3)


def test_markov_multiplies_the_variance_of_2sls():
    correlations, steps = np.array([0.0, 0.6, -0.9]), 5000
    result = jaxiv.sweep(Markov(DENSE), jaxiv.TwoSLS(), {"problem.correlation": correlations}, steps, 1024)
    expected = theory.efficiency_bound(DENSE, steps) * (1 + correlations**2) / (1 - correlations**2)
    np.testing.assert_allclose(result["efficiency_bound"][:, -1], expected)
    for i in range(3):
        assert_within_error(result.isel({"problem.correlation": i}), expected[i])
    assert "test_mse" not in result


@unoptimised()
def test_markov_starts_in_its_stationary_law_and_at_zero_changes_nothing():
    np.testing.assert_allclose(jaxiv.draw(Markov(DENSE, 0.0), 9).y, jaxiv.draw(DENSE, 9).y, rtol=1e-5)
    problem = Markov(LinearIV(sigma=0.0, noise=0.0), 0.99)
    first = jaxiv.simulate(problem, SGD(1.0), 1, 4096, metrics={"square": lambda e, p: e.theta[0]})
    assert_within_error(first, 1.0, "square")  # theta is z_1^2


def test_under_markov_random_scaling_covers_and_the_sandwich_does_not():
    both = [Averaged(jaxiv.OTSG()), Averaged(jaxiv.OTSG(), intervals="sandwich")]
    with pytest.warns(jaxiv.JaxivWarning, match="sandwich intervals"):
        result = jaxiv.simulate(Markov(LinearIV(1, 2, 4.0), 0.8), both, 100_000, 512, checkpoints=1)
    scaling, sandwich = result["coverage"].values[:, -1, 0]
    expected = 2 * stats.norm.cdf(1.96 / ((1 + 0.64) / (1 - 0.64)) ** 0.5) - 1
    assert abs(scaling - 0.95) < 3.5 * (0.95 * 0.05 / 512) ** 0.5
    assert abs(sandwich - expected) < 3.5 * (expected * (1 - expected) / 512) ** 0.5


EXOGENOUS = LinearIV(rho=0.0, sigma=0.5, noise=1.5, theta_star=0.0)


def tracking_error(step, scale):
    return step * 1.5**2 / 2 + scale**2 / (2 * step * 1.25)


def test_the_tracking_error_under_drift():
    points = [{"alpha": 0.004, "problem.scale": 0.01}, {"alpha": 0.01, "problem.scale": 0.002}]
    metrics = {"now": lambda estimate, problem: ((estimate.theta - problem.theta_star) ** 2).sum()}
    result = jaxiv.sweep(Drifting(EXOGENOUS), SGD(), points, 1500, 2048, metrics=metrics)
    for i, point in enumerate(points):
        assert_within_error(result.isel(point=i), tracking_error(*point.values()))
    np.testing.assert_allclose(result["now"], result["mse"], rtol=1e-5)
    assert "efficiency_bound" not in result


def test_tune_finds_the_best_constant_step_under_drift():
    tuned = jaxiv.tune(Drifting(EXOGENOUS, 0.02), SGD(0.1), 600, iterations=120, trials=1024, held_out=8192)
    assert tuned.algorithm.alpha.value == pytest.approx(0.02 / (1.5 * 1.25**0.5), rel=0.1)
    assert np.isnan(tuned.after.ratio_to_bound)


class Autoregressive(jaxiv.StatefulProblem):
    """It starts far from its stationary law, and has no row past step 21."""

    memory: float = 0.8
    theta_star = np.array([2.0])

    def noise_size(self):
        return 2

    def start(self, normals):
        return jnp.zeros(1)

    def advance(self, z, normals, t):
        z = self.memory * z + normals[0]
        return z, (z, z + normals[1], (z[0] + normals[1]) * self.theta_at(z, t)[0] + normals[1])

    def theta_at(self, z, t):
        return self.theta_star + jnp.where(self.memory == 0.8, 0, jnp.sqrt(self.memory * (21.5 - t)))


@unoptimised()
def test_the_moments_of_a_problem_with_a_state_are_those_of_its_long_run():
    assert Autoregressive().moments().zz[0, 0] == pytest.approx(1 / (1 - 0.64), rel=0.03)


@unoptimised()
def test_gradients_flow_through_the_problems_state(x64):
    def loss(numbers):
        problem = Drifting(Markov(Autoregressive(numbers[0]), numbers[1]), numbers[2])
        return jaxiv.rollout(problem, jaxiv.OTSG(0.02, 0.05), 21, 3, checkpoints=[4])["sq_error"].mean()

    at = np.array([0.5, 0.3, 0.1])
    evaluate = jax.jit(jax.value_and_grad(loss))
    slopes = [(evaluate(at + shift)[0] - evaluate(at - shift)[0]) / 2e-6 for shift in 1e-6 * np.eye(3)]
    np.testing.assert_allclose(evaluate(at)[1], slopes, rtol=1e-5)


@unoptimised()
def test_a_wrapped_field_is_swept_by_its_own_name():
    result = jaxiv.sweep(Markov(LinearIV()), SGD(0.1), {"problem.rho": [0.0, 9.0]}, 30, 32)
    assert result["mse"][1, -1] > 10 * result["mse"][0, -1]


class ByKey(jaxiv.Problem):
    theta_star = np.ones(1)

    def sample(self, key):
        z = jax.random.normal(key, (1,))
        return z, z, z[0]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Markov(ByKey()), "draws from a key"),
        (lambda: Markov(Drifting(DENSE)), r"use Drifting\(Markov"),
        (lambda: Markov(DENSE, 1.0), "below 1"),
        (lambda: Markov("linear"), "must be a problem"),
        (lambda: Drifting(jaxiv.NonlinearIV()), "not linear"),
        (lambda: theory.efficiency_bound(Drifting(DENSE), 9), "assumes independent rows"),
        (lambda: theory.gmm_covariance(Markov(jaxiv.HeteroskedasticIV())), "assumes independent rows"),
        (lambda: theory.sgd_limit(Drifting(DENSE)), "assumes independent rows"),
        (lambda: theory.theorem1_bound(Markov(jaxiv.ConfoundedIV()), [9]), "assumes independent rows"),
        (lambda: theory.tosg_error(Markov(jaxiv.ConfoundedIV()), 0.1, 9), "exact error needs"),
        (lambda: LinearIV(freedom=2), "above 2"),
    ],
)
def test_what_cannot_be_done_is_refused_with_the_reason(call, message):
    with pytest.raises(jaxiv.InputError, match=message):
        call()


@unoptimised()
def test_student_errors_have_the_t_law_and_the_same_variance():
    z, x, y, _ = jaxiv.draw(LinearIV(rho=0.0, sigma=2.0, noise=3.0, freedom=4.0), 50_000)
    for error in ((x - z)[:, 0] / 2, (y - x[:, 0]) / 3):
        assert stats.kstest(error * 2**0.5, "t", (4,)).pvalue > 1e-3
        assert stats.kstest(error, "norm").pvalue < 1e-9

"""Closed forms, and the places where the paper needs care, against simulation."""

import jax
import numpy as np
import pytest
from helpers import assert_within_error
from unoptimised import unoptimised

import jaxiv
from jaxiv import PowerLaw, theory

TWO_SAMPLE, BIG = jaxiv.ConfoundedIV(4, 8, c=1.0), jaxiv.LinearIV(8, 16)
STEP = PowerLaw(1.0, 0.9, 50.0)
FIGURE_1 = jaxiv.LinearIV(1, 1, rho=4.0, sigma=1.0, theta_star=1.0, gamma_star=-1.0)


def test_the_exact_error_has_its_reference_value():
    assert theory.tosg_error(TWO_SAMPLE, STEP, 1000)[-1] == pytest.approx(0.0325982012, abs=1e-10)


@pytest.mark.parametrize(
    "problem",
    [
        TWO_SAMPLE,
        jaxiv.ConfoundedIV(2, 3, 0.5, gamma_star=[[1, 0.5], [0, 1], [1, -1]], instrument_cov=np.eye(3) + 0.3),
    ],
    ids=["paper", "general"],
)
def test_tosg_follows_its_exact_error(problem):
    result = jaxiv.simulate(problem, jaxiv.TOSG(STEP), 1000, 8192)
    exact = theory.tosg_error(problem, STEP, 1000)[result["step"].values - 1]
    assert (abs(result["mse"] - exact) < 4 * result["mse_se"]).all()


@unoptimised()
def test_the_exact_error_is_differentiable(x64):
    def final(scale):
        return theory.tosg_error(TWO_SAMPLE, STEP.replace(scale=scale), 300)[-1]

    assert jax.grad(final)(1.0) == pytest.approx((final(1 + 1e-6) - final(1 - 1e-6)) / 2e-6, rel=1e-6)


def test_2sls_reaches_the_efficiency_bound():
    problem = jaxiv.LinearIV(2, 4, rho=2.0, instrument_cov=np.eye(4) + 0.5, strength=0.8)
    assert_within_error(
        jaxiv.simulate(problem, jaxiv.TwoSLS(), 4000, 2048, checkpoints=1),
        theory.efficiency_bound(problem, 4000),
    )
    assert theory.efficiency_bound(FIGURE_1, 1e5) == pytest.approx(16.25 / 1e5)
    assert theory.efficiency_bound(jaxiv.ConfoundedIV(phi="square"), 10) == np.inf


def test_plain_sgd_stalls_at_its_bias():
    problem = jaxiv.LinearIV(2, 4, rho=4.0, sigma=1.0)
    np.testing.assert_allclose(
        theory.sgd_limit(problem) - problem.theta_star, [2, 0]
    )  # rho sigma^2 / (1 + sigma^2)
    result = jaxiv.simulate(problem, jaxiv.SGD(), 50_000, 256)
    assert result["mse"][-1] == pytest.approx(4.0, abs=4 * float(result["mse_se"][-1]) + 1e-3)
    with pytest.warns(jaxiv.JaxivWarning, match="plateau"):
        assert not jaxiv.fit_rate(result).straight


def test_the_printed_two_sample_model_stalls_at_its_floor():
    printed = TWO_SAMPLE.replace(confounder_mean=1.0)
    assert ((theory.tosg_limit(printed) - 0.5) ** 2).sum() == pytest.approx(0.16)
    result = jaxiv.simulate(printed, jaxiv.TOSG(), 30_000, 512)
    assert_within_error(result, 0.16 + float(result["limit_error"][-1]))
    assert result["limit_error"][-1] < 0.002
    assert jaxiv.fit_rate(result, metric="limit_error").slope < -0.85


def test_theorem_1_gives_log_t_over_t():
    problem, horizons = jaxiv.ConfoundedIV(2, 4, c=0.5), np.array([1000, 3000, 10_000, 30_000])
    result = jaxiv.horizon_study(problem, horizons, trials=2048)
    exact = np.array([theory.tosg_error(problem, jaxiv.Theorem1(), T)[-1] for T in horizons])
    assert (abs(result["mse"] - exact) < 4 * result["mse_se"]).all()
    rate, expected = (
        jaxiv.fit_rate(result),
        np.polyfit(np.log(horizons), np.log(np.log(horizons) / horizons), 1)[0],
    )
    assert rate.slope == pytest.approx(expected, abs=4 * rate.std_error + 0.01)  # the exact curve's own gap
    assert rate.interval[0] > -1
    bound = theory.theorem1_bound(problem, horizons)
    assert bound.holds.tolist() == (bound.step <= bound.largest_step).tolist() and bound.holds[-1]
    assert (result["mse"] < bound.bound).all()


def test_the_bound_of_theorem_1_fails_near_a_zero_theta():
    problem = jaxiv.ConfoundedIV(2, 4, theta_star=1e-3)
    bound = theory.theorem1_bound(problem, 100_000)
    assert bound.holds and theory.tosg_error(problem, jaxiv.Theorem1(), 100_000)[-1] > 100 * bound.bound


def test_o2sls_is_unstable_as_printed_and_efficient_when_updated():
    with pytest.warns(jaxiv.JaxivWarning, match="diverged"):
        result = jaxiv.simulate(BIG, [jaxiv.O2SLS(gain="printed"), jaxiv.O2SLS()], 20_000, 100).isel(step=-1)
    assert result["diverged"].values.tolist() == [100, 0]
    assert (
        1.0
        < result["mse"][1] / result["efficiency_bound"][1]
        < 1.6 + 4 * result["mse_se"][1] / result["efficiency_bound"][1]
    )


def test_the_constants_of_theorem_2_barely_move():
    assert jaxiv.simulate(BIG, jaxiv.OTSG(jaxiv.Theorem2(), jaxiv.Theorem2()), 20_000, 64)["mse"][-1] > 0.98


def test_figure_1():
    slow, fast = PowerLaw(0.1, 0.75), PowerLaw(1.0, 0.95)
    algorithms = [
        jaxiv.CSO(slow, slow, gamma0=10),
        jaxiv.OTSG(slow, slow, gamma0=10),
        jaxiv.OTSG(fast, fast, gamma0=10),
    ]
    with (
        pytest.warns(jaxiv.JaxivWarning, match="diverged"),  # rarely, with the fast steps
        pytest.warns(jaxiv.JaxivWarning, match="a few of the 512 trials make up most of the mean"),
    ):
        last = jaxiv.simulate(FIGURE_1, algorithms, 100_000, 512).isel(step=-1)
    assert 1e3 < last["mse"][0] < 1e5 and 1e-3 < last["sq_error_median"][1] < 4e-3
    assert last["sq_error_median"][2] < 1e-3 < 1 < last["mse_survivors"][2]


def test_a_slope_steeper_than_any_rate_is_not_certified():
    """With steps of 0.8 / t and almost no noise, the error is that of the start, and falls as t^-1.6."""
    problem = jaxiv.LinearIV(2, 3, rho=0.0, sigma=0.0, noise=1e-3, instrument_cov=np.eye(3) + 0.5)
    result = jaxiv.simulate(problem, jaxiv.SGD(PowerLaw(0.8, 1.0, 10.0), theta0=[1.0, -1.0]), 10_000, 256)
    with pytest.warns(jaxiv.JaxivWarning, match="a transient and not a rate"):
        rate = jaxiv.fit_rate(result)
    assert not rate.straight and rate.slope == pytest.approx(-1.6, abs=4 * rate.std_error + 0.02)
    with pytest.raises(jaxiv.InputError, match="which sq_error_median is not; use mse, test_mse"):
        jaxiv.fit_rate(result, metric="sq_error_median")

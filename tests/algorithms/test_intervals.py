"""Averaging and its intervals, against their definitions and by their coverage."""

import jax
import numpy as np
import pytest
from scipy import stats
from unoptimised import unoptimised

import jaxiv
from jaxiv import OTSG, Averaged, PowerLaw
from jaxiv.algorithms.averaged import random_scaling_critical_value

PROBLEM, STEP = jaxiv.LinearIV(2, 3), PowerLaw(0.3, 0.6, 20.0)


@pytest.mark.parametrize("burn_in", [0, 40])
@unoptimised()
def test_the_mean_and_both_widths_match_their_definitions(burn_in):
    z, x, y, _ = jaxiv.draw(PROBLEM, 200)
    theta, gamma, thetas, fitted = np.zeros(2), np.zeros((3, 2)), [], []
    for t in range(200):
        fitted.append(z[t] @ gamma)
        theta = theta - STEP(t + 1) * fitted[-1] * (fitted[-1] @ theta - y[t])
        gamma = gamma - STEP(t + 1) * np.outer(z[t], fitted[-1] - x[t])
        thetas.append(theta)
    kept, w, n = np.array(thetas[burn_in:]), np.array(fitted[burn_in:]), 200 - burn_in
    means = kept.cumsum(0) / np.arange(1, n + 1)[:, None]
    scaling = ((kept - means[-1]).cumsum(0) ** 2).sum(0) / n**3
    before = np.vstack([thetas[burn_in - 1] if burn_in else np.zeros(2), means[:-1]])
    scores = w * (y[burn_in:] - (x[burn_in:] * before).sum(1))[:, None]
    inverse = np.linalg.inv((w.T @ x[burn_in:] + x[burn_in:].T @ w) / 2)
    sandwich = np.diag(inverse @ scores.T @ scores @ inverse)

    both = [Averaged(OTSG(STEP, STEP), burn_in, kind) for kind in ("random_scaling", "sandwich")]
    result = jaxiv.simulate(PROBLEM, both, 200, 1, dtype="float64")
    np.testing.assert_allclose(result["theta"][:, 0], [means[-1]] * 2, rtol=1e-5)
    np.testing.assert_allclose(
        result["width"][:, -1] / 2, [6.747 * scaling**0.5, 1.95996 * sandwich**0.5], rtol=2e-4
    )


def test_critical_values_are_those_of_abadir_and_paruolo():
    assert [random_scaling_critical_value(p) for p in (0.8, 0.9, 0.95, 0.98)] == pytest.approx(
        [3.875, 5.323, 6.747, 8.613], abs=1e-3
    )


@pytest.mark.parametrize(
    ("problem", "inner"),
    [
        (jaxiv.LinearIV(1, 1, rho=4.0, sigma=1.0), OTSG()),
        (jaxiv.LinearIV(1, 1, rho=1.0, sigma=0.5), OTSG()),
        (jaxiv.ConfoundedIV(2, 4), jaxiv.TOSG()),
    ],
    ids=["otsg rho 4", "otsg rho 1", "tosg"],
)
def test_default_intervals_cover(problem, inner):
    result = jaxiv.simulate(problem, Averaged(inner), 100_000, 2000, keep_trials=False)
    assert result["coverage"].dims == ("step", "coef")
    assert ((result["coverage"][-1] >= 0.93) & (result["coverage"][-1] <= 0.97)).all()


def test_the_sandwich_has_the_width_of_2sls():
    problem = jaxiv.LinearIV(1, 1, rho=4.0, sigma=1.0)
    last = jaxiv.sweep(
        problem, Averaged(OTSG(), intervals="sandwich", level=0.9), {"burn_in": [0, 10_000]}, 40_000, 256
    ).isel(step=-1)
    np.testing.assert_allclose(
        last["width"][:, 0], 2 * stats.norm.ppf(0.95) * np.sqrt(16.25 / np.array([4e4, 3e4])), rtol=0.02
    )


@unoptimised()
def test_a_diverged_trial_covers_nothing():
    with pytest.warns(jaxiv.JaxivWarning, match="diverged"):
        last = jaxiv.simulate(PROBLEM, Averaged(OTSG(9.0, 9.0)), 200, 40).isel(step=-1)
    assert (last["coverage"] == 0).all() and np.isinf(last["width"]).all()


def test_the_float32_mean_does_not_stall():
    rows = jaxiv.draw(jaxiv.LinearIV(1, 1), 4_000_000, dtype="float32")
    single, double = (
        jaxiv.replay(Averaged(OTSG(STEP, STEP)), *rows, dtype=d).theta for d in ("float32", "float64")
    )
    np.testing.assert_allclose(single, double, atol=3e-6)
    assert jax.numpy.dtype(single.dtype) == np.float32


def test_intervals_that_conditioning_spoils_come_with_a_warning():
    units = np.array([1.0, 6.0, 1.0])
    problem = PROBLEM.replace(
        gamma_star=[[1.0, 0.5], [-0.3, 1.0], [0.7, 0.0]],
        instrument_cov=(np.eye(3) + 1) * np.outer(units, units),
    )
    explicit = jaxiv.with_defaults(problem, Averaged(OTSG(), intervals="sandwich"), 20_000)
    with pytest.warns(jaxiv.JaxivWarning, match="too few.*intervals cannot be trusted"):
        assert jaxiv.simulate(problem, explicit, 20_000, 64)["coverage"][-1].min() < 0.5


@pytest.mark.parametrize(
    ("half_width", "message"),
    [
        (lambda self, state: state.theta, r"Mine\.half_width must be a method .*\(self, state, t\)"),
        (lambda self, state, t: 1 / t, r"array of shape \(2,\).*got shape \(\)"),
        (lambda self, state, t: (state.theta, state.theta), "got a tuple"),
    ],
)
def test_a_wrong_half_width_is_named(half_width, message):
    algorithm = type("Mine", (jaxiv.SGD,), {"half_width": half_width})(0.01)
    with pytest.raises(jaxiv.InputError, match=message):
        jaxiv.simulate(jaxiv.LinearIV(2, 4), algorithm, 10, 8)

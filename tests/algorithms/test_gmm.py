"""S2SLS, SGMM and SLIM, against plain loops and closed forms."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from designs import DESIGNS
from helpers import assert_within_error
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxiv
from jaxiv import S2SLS, SGMM, SLIM, theory

PROBLEM = jaxiv.HeteroskedasticIV(2, 4, heteroskedasticity=0.6)
ROWS, PILOT = 600, 56


def test_the_closed_forms_of_the_published_design():
    problem = jaxiv.HeteroskedasticIV(5, 20)
    variances = theory.twosls_covariance(problem)[0, 0], theory.gmm_covariance(problem)[0, 0]
    assert variances == pytest.approx((47.155, 37.131), abs=1e-3)
    plain = problem.replace(heteroskedasticity=0.0)
    np.testing.assert_allclose(theory.gmm_covariance(plain), theory.twosls_covariance(plain))


@pytest.mark.parametrize("warm_up", [None, 30])
def test_the_published_recursion_matches_a_plain_loop(warm_up, x64):
    z, x, y, _ = rows = jaxiv.draw(PROBLEM, 400)
    n0, step = 200, jaxiv.PowerLaw(0.05, 0.501)
    algorithm = S2SLS(step, n0) if warm_up is None else SGMM(step, n0, warm_up=warm_up)
    algorithm = algorithm.replace(scaling="published")
    piloted = jax.lax.scan(
        lambda state, now: (algorithm.step(state, *now), None),
        algorithm.init(2, 4),
        (jax.tree.map(lambda a: a[:n0], rows), jnp.arange(1.0, n0 + 1)),
    )[0]
    c = 2 * np.exp(-getattr(piloted, "inner", piloted).pilot.size)

    p, inverse = z[:n0].T @ x[:n0] / n0, z[:n0].T @ z[:n0] / n0

    def gain():
        wp = np.linalg.solve(inverse, p)
        return np.linalg.solve(p.T @ wp, wp.T)

    sizes = np.linalg.norm(gain() @ z[:n0].T, axis=0) * np.linalg.norm(x[:n0], axis=1)
    assert c == pytest.approx(2 / np.median(sizes), rel=0.3)  # the online median saw 100 rows
    path, residuals = [gain() @ (y[:n0] @ z[:n0]) / n0], []
    anchor = path[0]
    for i, (zi, xi, yi) in enumerate(zip(z[n0:], x[n0:], y[n0:], strict=True), 1):
        path.append(path[-1] - c * step(i) * gain() @ zi * (xi @ path[-1] - yi))
        if warm_up is None or i <= warm_up:
            residuals.append(xi @ anchor - yi)
            v, anchor = zi, np.mean(path[1:], 0)
        else:
            v = zi * (xi @ anchor - yi) / np.sqrt(np.mean(np.square(residuals)))
        p, inverse = p + (np.outer(zi, xi) - p) / (n0 + i), inverse + (np.outer(v, v) - inverse) / (n0 + i)
    np.testing.assert_allclose(jaxiv.replay(algorithm, *rows).theta, np.mean(path[1:], 0), rtol=1e-7)


@functools.cache
def rows_of(design):
    return jaxiv.draw(DESIGNS[design], 10 * ROWS)


def test_the_invariant_recursion_matches_a_plain_loop():
    z, x, y = rows = [column[:ROWS] for column in rows_of("a skewed variable")[:3]]
    path, clipped = [], 0
    for t in range(PILOT, ROWS):
        if t % (64 if t >= PILOT + 64 else 8) == 0:
            fitted = z @ np.linalg.lstsq(z[:t], x[:t])[0]
            inverse = np.linalg.inv((fitted[:t].T @ x[:t] + x[:t].T @ x[:t] / t) / t)
            load = np.einsum("ti,ij,tj", x[:t], inverse, x[:t]) / t
        theta = path[-1] if path else inverse @ (y[:t] @ fitted[:t] + y[:t] @ x[:t] / t) / t
        gain, alpha = inverse @ fitted[t], (t + 1 - PILOT) ** -0.67
        damping = max(1 + 2 * load * alpha, alpha * abs(gain @ x[t]))
        clipped += damping > 1 + 2 * load * alpha
        path.append(theta - alpha / damping * gain * (x[t] @ theta - y[t]))
    assert clipped
    np.testing.assert_allclose(jaxiv.replay(S2SLS(pilot=PILOT), *rows).theta, np.mean(path, 0), rtol=1e-7)


def any_change(generator, size):
    """An invertible matrix that mixes all columns, and whose units differ by up to a thousand times."""
    rotation = np.linalg.qr(generator.normal(size=(size, size)))[0]
    return (rotation * generator.uniform(0.3, 3, size)) * 10 ** generator.uniform(-1.5, 1.5, size)


@pytest.mark.parametrize(
    "algorithm", [S2SLS(pilot=PILOT), SGMM(pilot=PILOT, warm_up=50)], ids=["S2SLS", "SGMM"]
)
@settings(max_examples=12)
@given(design=st.sampled_from(["a skewed variable", "a square", "a rare dummy"]), seed=st.integers(0, 1000))
def test_a_change_of_basis_changes_the_estimate_as_it_changes_2sls(algorithm, design, seed):
    """In a third of the trials with a dummy, it is zero all through the pilot."""
    generator = np.random.default_rng(seed)
    chosen = generator.integers(10 * ROWS, size=ROWS)
    z, x, y = (column[chosen] for column in rows_of(design)[:3])
    to_z, to_x, unit = any_change(generator, 5), any_change(generator, 4), 10 ** generator.uniform(-4, 4)
    shift = generator.normal(size=4)
    theta = jaxiv.replay(algorithm, z, x, y).theta
    changed = jaxiv.replay(algorithm, z @ to_z, x @ to_x, unit * (y + x @ shift)).theta
    np.testing.assert_allclose(to_x @ changed / unit - shift, theta, rtol=1e-4, atol=1e-6)


def test_random_scaling_covers_on_markov_rows():
    trials, problem = 512, jaxiv.Markov(jaxiv.LinearIV(1, 2, rho=2.0), 0.9)
    result = jaxiv.simulate(problem, [S2SLS(), SGMM()], 30_000, trials, checkpoints=1)
    assert (result["coverage"] >= 0.9).all()


def test_each_reaches_its_variance_and_covers_and_sgmm_wins():
    steps, trials = 40_000, 512
    algorithms = {"S2SLS": S2SLS(pilot=400), "SGMM": SGMM(pilot=400, intervals="plug_in")}
    result = jaxiv.simulate(PROBLEM, algorithms, steps, trials, checkpoints=1)
    for name, covariance in zip(algorithms, (theory.twosls_covariance, theory.gmm_covariance), strict=True):
        own = result.sel(algorithm=name)
        assert_within_error(own, covariance(PROBLEM).trace() / steps)
        assert (abs(own["coverage"][-1] - 0.95) < 3.5 * (0.95 * 0.05 / trials) ** 0.5).all()
    assert jaxiv.compare(result.sel(algorithm="SGMM"), result.sel(algorithm="S2SLS"))["high"][-1] < 0


def test_s2sls_needs_no_tuning_where_otsg_does_and_can_be_tuned():
    cov = np.array([[9.0, 2.7, 0.8], [2.7, 1.0, 0.3], [0.8, 0.3, 0.11]])
    problem = jaxiv.LinearIV(2, 3, 3.0, 0.8, [2.0, -1.0], [[0.3, -1.1], [1.2, 0.4], [-0.7, 1.5]], cov)
    with pytest.warns(jaxiv.JaxivWarning, match="OTSG.*conditioning"):
        result = jaxiv.simulate(problem, [S2SLS(), jaxiv.TwoSLS(), jaxiv.OTSG()], 50_000, 128, checkpoints=1)
    ours, exact, otsg = result["mse"].values[:, -1]
    assert ours < 1.2 * exact < otsg / 2
    tuned = jaxiv.tune(jaxiv.LinearIV(), S2SLS(0.002, 10), 200, iterations=12, trials=32, held_out=128)
    assert tuned.after.value < tuned.before.value / 1.5


def test_the_pilot_must_fit():
    for algorithm in (S2SLS(pilot=8), SGMM(pilot=100)):
        with pytest.raises(jaxiv.InputError, match="above twice the 4 instruments, and below the 100 steps"):
            jaxiv.simulate(PROBLEM, algorithm, 100)
    with pytest.raises(jaxiv.InputError, match="already an average"):
        jaxiv.Averaged(SGMM())


def test_slim_matches_a_plain_loop_and_counts_rows():
    (z, x, y, _), weight = (rows := jaxiv.draw(jaxiv.LinearIV(2, 3), 53)), np.diag([1.0, 2.0, 0.5]) + 0.2
    theta = np.array([0.3, 0.1])
    for k, low in enumerate(range(0, 50, 5), 1):
        first, second = slice(low, low + 2), slice(low + 2, low + 5)
        jacobian = z[first].T @ (np.cos(x[first] @ theta)[:, None] * x[first]) / 2
        theta = theta - 0.1 / k * jacobian.T @ weight @ (
            (np.sin(x[second] @ theta) - y[second]) @ z[second] / 3
        )
    algorithm = SLIM(lambda p, x: jnp.sin(p @ x), (2, 3), jaxiv.PowerLaw(0.1, 1.0), [0.3, 0.1], weight)
    np.testing.assert_allclose(jaxiv.replay(algorithm, *rows).theta, theta, rtol=1e-10)


def test_slim_converges_from_one_sample_with_its_defaults():
    problem = jaxiv.LinearIV(2, 3, 2.0, gamma_star=[[1.0, 0.5], [-0.3, 1.0], [0.7, 0.2]])
    errors = jaxiv.simulate(problem, SLIM(), 100_000, 128, checkpoints=[10_000])["mse"].values
    assert errors[1] < errors[0] / 5 and errors[1] < 10 * theory.efficiency_bound(problem, 100_000)
    nonlinear = jaxiv.simulate(jaxiv.NonlinearIV(), SLIM(jaxiv.FeatureBasis()), 100_000, 32, checkpoints=1)
    assert nonlinear["function_error"][-1] < 0.265 / 2  # that of plain regression


def test_slim_says_when_it_is_behind_plain_regression_and_its_advice_works():
    algorithms = {"plain": SLIM(jaxiv.MLP()), "whitened": SLIM(jaxiv.MLP(), weight="whiten")}
    with pytest.warns(
        jaxiv.JaxivWarning, match=r'^plain.*no instruments \(0.2\d\).*weight="whiten"'
    ) as caught:
        result = jaxiv.simulate(jaxiv.NonlinearIV("abs"), algorithms, 40_000, 32, checkpoints=1)
    plain, whitened = result["function_error"].values[:, -1]
    assert whitened < 0.265 < plain and len(caught) == 1

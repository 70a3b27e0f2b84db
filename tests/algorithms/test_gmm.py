"""S2SLS, SGMM and SLIM, against plain loops and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_within_error

import jaxiv
from jaxiv import S2SLS, SGMM, SLIM, theory

PROBLEM = jaxiv.HeteroskedasticIV(2, 4, heteroskedasticity=0.6)


def test_the_closed_forms_of_the_published_design():
    problem = jaxiv.HeteroskedasticIV(5, 20)
    variances = theory.twosls_covariance(problem)[0, 0], theory.gmm_covariance(problem)[0, 0]
    assert variances == pytest.approx((47.155, 37.131), abs=1e-3)
    plain = problem.replace(heteroskedasticity=0.0)
    np.testing.assert_allclose(theory.gmm_covariance(plain), theory.twosls_covariance(plain))


@pytest.mark.parametrize("warm_up", [None, 30])
def test_the_recursion_matches_a_plain_loop(warm_up, x64):
    z, x, y, _ = rows = jaxiv.draw(PROBLEM, 400)
    n0, step = 200, jaxiv.PowerLaw(0.05, 0.501)
    algorithm = S2SLS(step, n0) if warm_up is None else SGMM(step, n0, warm_up=warm_up)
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

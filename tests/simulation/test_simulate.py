"""`simulate`: its streams, its statistics, and what users plug into it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_same_numbers, assert_within_error, python

import jaxiv
from jaxiv import Policy
from jaxiv.paper.experiments import ONE_SAMPLE, TWO_SAMPLE

LINEAR, CONFOUNDED = jaxiv.LinearIV(2, 3), jaxiv.ConfoundedIV(2, 3)
EVERY = [
    jaxiv.TOSG(),
    jaxiv.SGD(),
    jaxiv.OTSG(radius=1.2),
    jaxiv.CSO(),
    jaxiv.O2SLS(),
    jaxiv.O2SLS(ridge=50.0, gain="printed"),
    jaxiv.TwoSLS(),
    jaxiv.Averaged(jaxiv.OTSG(), burn_in=5, intervals="sandwich"),
]


@pytest.mark.parametrize("algorithm", EVERY, ids=lambda a: a.kind)
def test_a_trial_is_a_replay_of_its_rows(algorithm):
    result = jaxiv.simulate(CONFOUNDED, algorithm, 301, 40, seed=3, dtype="float64")
    rows = jaxiv.draw(CONFOUNDED, 301, trial=37, seed=3)
    theta = jaxiv.replay(jaxiv.with_defaults(CONFOUNDED, algorithm, 301), *rows).theta
    np.testing.assert_allclose(result["theta"][37], theta, rtol=1e-5)  # the normals are float32
    assert result["sq_error"][-1, 37] == pytest.approx(((theta - CONFOUNDED.theta_star) ** 2).sum(), rel=1e-4)


@pytest.mark.parametrize(
    "change",
    [
        {"trials": 3},
        {"trials": 9000},
        {"policy": Policy(lanes=7, block=6)},
        {"policy": Policy(backend="gpu", memory=10**6)},
        {"checkpoints": [1, 2, 77, 151]},
        {"checkpoints": range(1, 200)},
        {"dtype": "float64"},
    ],
    ids=str,
)
def test_trial_k_is_the_same_stream_whatever_else_changes(change):
    settings = {"steps": 200, "trials": 70, "seed": 5}
    base, other = (jaxiv.simulate(LINEAR, jaxiv.OTSG(), **s) for s in (settings, settings | change))
    n = min(70, other.sizes["trial"])
    np.testing.assert_allclose(other["theta"][:n], base["theta"][:n], atol=2e-6)


def test_statistics_are_those_of_the_trials():
    result = jaxiv.simulate(LINEAR, jaxiv.OTSG(), 100, 9000)
    errors = result["sq_error"].values.astype(float)
    assert result["step"][0] == 1 and result["step"][-1] == 100
    assert result["theta"].dims == ("trial", "coef") and result["theta"].dtype == np.float32
    np.testing.assert_allclose(result["mse"], errors.mean(1), rtol=1e-12)
    np.testing.assert_allclose(result["sq_error_std"], errors.std(1, ddof=1), rtol=1e-9, atol=1e-14)
    np.testing.assert_allclose(result["mse_se"], errors.std(1, ddof=1) / 9000**0.5, rtol=1e-9, atol=1e-14)
    np.testing.assert_allclose(result["sq_error_median"], np.median(errors, 1), rtol=1e-12)
    np.testing.assert_allclose(result["sq_error_quantile"].T, np.quantile(errors, result["q"], 1), rtol=1e-12)

    lean = jaxiv.simulate(LINEAR, jaxiv.OTSG(), 100, 9000, keep_trials=False)
    assert "trial" not in lean.dims and "theta" not in lean
    np.testing.assert_array_equal(lean["mse"], result["mse"])
    np.testing.assert_allclose(lean["sq_error_quantile"], result["sq_error_quantile"], rtol=2**-9)


def test_first_stage_error_and_test_mse():
    from jaxiv.engine.random import noise
    from jaxiv.engine.rows import draw_rows
    from jaxiv.simulation.holdout import TEST_TRIAL

    result = jaxiv.simulate(LINEAR, jaxiv.OTSG(0.05, 0.05), 50, 8, seed=2).isel(step=-1)
    theta, gamma = jaxiv.replay(jaxiv.OTSG(0.05, 0.05), *jaxiv.draw(LINEAR, 50, 4, 2))
    rows = draw_rows(LINEAR.source(), np.uint32(2), jnp.asarray(TEST_TRIAL), 400, noise.HELD_OUT)
    z, y = np.asarray(rows.z), np.asarray(rows.y)
    assert result["first_stage_error_trials"][4] == pytest.approx(
        ((gamma - np.eye(3, 2)) ** 2).sum(), rel=1e-4
    )
    assert result["test_mse_trials"][4] == pytest.approx(((y - z @ gamma @ theta) ** 2).mean(), rel=1e-4)
    assert result["test_mse_floor"] == pytest.approx(
        ((y - z[:, :2] @ LINEAR.theta_star) ** 2).mean(), rel=1e-4
    )


@pytest.mark.parametrize("keep_trials", [True, False])
def test_diverged_trials_are_counted_and_harm_no_other(keep_trials):
    problem, algorithm = jaxiv.LinearIV(1, 1), jaxiv.SGD(2.2)
    with pytest.warns(jaxiv.JaxivWarning, match="trials diverged"):
        result = jaxiv.simulate(problem, algorithm, 600, 64, keep_trials=keep_trials).isel(step=-1)
    errors = np.asarray(
        jax.vmap(lambda k: jaxiv.rollout(problem, algorithm, 600, k[None])["sq_error"][0, 0])(jnp.arange(64))
    )
    alive = np.isfinite(errors)
    assert 5 < alive.sum() < 59 and result["diverged"] == 64 - alive.sum()
    assert np.isinf(result["mse"]) and np.isinf(result["sq_error_quantile"][-1])
    assert result["mse_survivors"] == pytest.approx(errors[alive].astype(float).mean(), rel=1e-2)


def test_a_new_step_seed_or_parameter_compiles_nothing(compilations):
    jaxiv.simulate(jaxiv.LinearIV(3, 7), jaxiv.OTSG(), 50, 64)
    assert compilations
    compilations.clear()
    problem = jaxiv.LinearIV(3, 7, rho=4, sigma=1, theta_star=[1, 2, 3], strength=2)
    jaxiv.simulate(
        problem, jaxiv.OTSG(jaxiv.PowerLaw(1, 1, 99)), 333, 64, seed=9, checkpoints=[7], keep_trials=False
    )
    assert not compilations


def test_defaults_converge_on_all_16_settings():
    for setting in [*ONE_SAMPLE, *TWO_SAMPLE]:
        pair = (jaxiv.LinearIV, jaxiv.OTSG()) if "rho" in setting else (jaxiv.ConfoundedIV, jaxiv.TOSG())
        result = jaxiv.simulate(pair[0](**setting), pair[1], 5000, 4096, checkpoints=[500], keep_trials=False)
        assert not result["diverged"].any(), setting
        assert result["mse"][-1] < min(0.04, result["mse"][0] / 4), setting


class Momentum(NamedTuple):
    theta: jax.Array
    velocity: jax.Array


class HeavyBall(jaxiv.Algorithm):
    alpha: jaxiv.Schedule = jaxiv.step_size()
    decay: float = 0.0
    reads = ("x", "y", "x2")

    def init(self, d_x, d_z):
        return Momentum(jnp.zeros(d_x), jnp.zeros(d_x))

    def step(self, state, row, t):
        velocity = self.decay * state.velocity + (row.x @ state.theta - row.y) * row.x2
        return Momentum(state.theta - self.alpha(t) * velocity, velocity)


class Coin(jaxiv.Problem):
    effect: float = 2.0

    @property
    def theta_star(self):
        return jnp.array([self.effect])

    def sample(self, key):
        first, second = jax.random.split(key)
        z, (e, u) = jax.random.rademacher(first, (1,)), jax.random.normal(second, (2,))
        return z, z + e, self.effect * (z[0] + e) + e + u


def test_a_users_algorithm_is_simulated_swept_and_tuned():
    step = jaxiv.PowerLaw(1.0, 0.9, 50.0)
    swept = jaxiv.sweep(CONFOUNDED, HeavyBall(step), {"decay": [0.0, 0.5]}, 200, 40)
    np.testing.assert_allclose(
        swept["theta"][0], jaxiv.simulate(CONFOUNDED, jaxiv.TOSG(step), 200, 40)["theta"], atol=1e-5
    )
    assert not np.allclose(swept["theta"][0], swept["theta"][1])
    assert jaxiv.tune(CONFOUNDED, HeavyBall(0.001), 200, iterations=20, trials=64, held_out=256).improved


def test_a_users_problem_reaches_the_2sls_variance():
    result = jaxiv.simulate(Coin(), [jaxiv.TwoSLS(), jaxiv.OTSG()], 1000, 1024)
    assert_within_error(result.sel(algorithm="2SLS"), 2 / 1000)
    assert result["efficiency_bound"][0, -1] == pytest.approx(2 / 1000, rel=0.05)
    assert result["mse"].sel(algorithm="OTSG")[-1] < 0.02
    few = jaxiv.simulate(Coin(), jaxiv.TwoSLS(), 1000, 2)
    np.testing.assert_allclose(few["theta"], result["theta"][0, :2], rtol=1e-5)


def test_a_users_metric():
    result = jaxiv.simulate(
        LINEAR, jaxiv.OTSG(), 50, 40, metrics={"bias": lambda e, p: (e.theta - p.theta_star)[0]}
    )
    assert result["bias"][-1] == pytest.approx(float(result["theta"][:, 0].mean() - 0.5**0.5), rel=1e-5)
    assert result["bias_trials"].dims == ("step", "trial")


def test_rollout_is_simulate_under_jit_and_vmap():
    def final(seed, rho):
        return jaxiv.rollout(LINEAR.replace(rho=rho), jaxiv.OTSG(), 150, 300, seed, checkpoints=[3, 40])

    seen = jax.jit(jax.vmap(final))(jnp.array([0, 1]), jnp.array([1.0, 3.0]))
    result = jaxiv.simulate(LINEAR.replace(rho=3.0), jaxiv.OTSG(), 150, 300, 1, checkpoints=[3, 40])
    np.testing.assert_allclose(seen["sq_error"][1], result["sq_error"], rtol=2e-3, atol=1e-7)
    np.testing.assert_allclose(seen["test_mse"][1], result["test_mse_trials"], rtol=1e-4)
    np.testing.assert_allclose(seen["theta"][1, -1], result["theta"], atol=1e-5)


def test_precision_is_chosen_per_call(x64):
    assert jaxiv.simulate(LINEAR, jaxiv.OTSG(), 200, 70)["theta"].dtype == np.float32
    assert jaxiv.simulate(LINEAR, jaxiv.OTSG(), 200, 70, dtype=np.float64)["theta"].dtype == np.float64


def test_progress_reaches_the_total():
    calls = []
    jaxiv.simulate(LINEAR, [jaxiv.OTSG(), jaxiv.OTSG()], 200, 70, progress=lambda *pair: calls.append(pair))
    assert calls == sorted(calls) and calls[-1] == (2 * 200 * 70,) * 2


class Counter(jaxiv.Algorithm):
    """Its theta is the number of steps that it was given, less the last t: zero if both are exact."""

    reads = ("y",)

    def init(self, d_x, d_z):
        return jnp.int32(0), jnp.zeros(())

    def step(self, state, row, t):
        return state[0] + 1, t

    def estimate(self, state):
        return jaxiv.Estimate(jnp.array([state[0] - state[1].astype(jnp.int32)], float))


def test_the_step_counter_passes_2_to_the_24_and_float32_warns():
    with pytest.warns(jaxiv.JaxivWarning, match="float64"):
        result = jaxiv.simulate(jaxiv.LinearIV(theta_star=0.0), Counter(), 2**24 + 1000, 1)
    assert (result["sq_error"] == 0).all()


def test_a_saved_result_carries_its_configuration(tmp_path):
    import json

    result = jaxiv.simulate(LINEAR, {"=mine": jaxiv.OTSG()}, 200, 70, seed=5)
    jaxiv.save(result, tmp_path / "a.nc")
    loaded = jaxiv.load(tmp_path / "a.nc")
    assert_same_numbers(loaded, result)
    assert loaded.identical(result) and loaded.attrs["jax_version"] == jax.__version__
    config = json.loads(loaded.attrs["config"])
    assert (config["seed"], config["problem"]["d_z"], config["resolved"][0]["alpha"]["exponent"]) == (
        5,
        3,
        0.95,
    )
    with pytest.raises(jaxiv.StorageError, match="exists"):
        jaxiv.save(result, tmp_path / "a.nc")


def test_importing_and_running_change_no_global_setting():
    code = """
import os, jax
before = dict(os.environ), dict(jax.config.values)
import jaxiv
for name in jaxiv.__all__:
    getattr(jaxiv, name)
result = jaxiv.simulate(jaxiv.LinearIV(2, 3), jaxiv.OTSG(), 200, 70, seed=5, dtype="float64")
assert before == (dict(os.environ), dict(jax.config.values))
print(float(result["mse"][-1]))
"""
    expected = jaxiv.simulate(LINEAR, jaxiv.OTSG(), 200, 70, seed=5, dtype="float64")["mse"][-1]
    assert float(python(code, XLA_FLAGS="")) == pytest.approx(float(expected), rel=1e-5)


def test_large_dimensions_take_another_path_to_the_same_numbers():
    problem = jaxiv.LinearIV(60, 100)
    result = jaxiv.simulate(problem, jaxiv.OTSG(), 60, 3)
    theta = jaxiv.replay(jaxiv.with_defaults(problem, jaxiv.OTSG(), 60), *jaxiv.draw(problem, 60, 2)).theta
    np.testing.assert_allclose(result["theta"][2], theta, atol=1e-6)
    np.testing.assert_allclose(jaxiv.rollout(problem, jaxiv.OTSG(), 60, 3)["theta"][0, 2], theta, atol=1e-6)


def test_float32_warns_when_its_updates_near_the_rounding():
    problem = jaxiv.ConfoundedIV(c=0.1, theta_star=30.0)
    with pytest.warns(jaxiv.JaxivWarning, match="float32"):
        single = jaxiv.simulate(problem, jaxiv.TOSG(), 3_000_000, 32)["mse"][-1]
    assert single > 2 * jaxiv.simulate(problem, jaxiv.TOSG(), 3_000_000, 32, dtype="float64")["mse"][-1]


@pytest.mark.parametrize("d_z", [1, 4], ids=["row by row", "in blocks"])
def test_exact_2sls_stays_exact_in_float32(d_z):
    single, double = (
        jaxiv.simulate(
            jaxiv.ConfoundedIV(1, d_z, c=0.1), jaxiv.TwoSLS(), 2_000_000, 8, checkpoints=1, dtype=dtype
        )["theta"]
        for dtype in ("float32", "float64")
    )
    np.testing.assert_allclose(single, double, atol=1e-6)  # plain sums would be off by 1e-3

"""JAX's settings hold in a run, on every thread, and no program is reused under other ones."""

import contextlib
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxiv
from jaxiv.core import config


class Uniform(jaxiv.Problem):
    theta_star = np.array([2.0])

    def sample(self, key):
        z, h = jax.random.uniform(key, (2, 1), minval=-1)
        return jaxiv.Row(z, z + h, 2 * (z + h)[0] + h[0])


def test_a_run_follows_the_generators_setting_and_a_folder_refuses_another(tmp_path):
    def run(**options):
        return jaxiv.simulate(Uniform(), jaxiv.SGD(0.1), 10, 8, **options)["theta"][0].item()

    usual = run(out=tmp_path)
    with jax.threefry_partitionable(False):
        on_its_rows = jaxiv.replay(jaxiv.SGD(0.1), *jaxiv.draw(Uniform(), 10)).theta.item()
        assert run() == pytest.approx(on_its_rows, abs=1e-5) != usual
        with pytest.raises(jaxiv.StorageError, match="different study"):
            run(out=tmp_path)
    assert run() == usual


def test_a_folder_of_resampled_rows_refuses_another_generator(tmp_path):
    z, x, y = np.random.default_rng(0).normal(size=(3, 30)).cumsum(0)
    problem = jaxiv.resample(y=y, endog=x, instruments=z)
    jaxiv.simulate(problem, jaxiv.SGD(0.01), 10, 8, out=tmp_path)
    with jax.threefry_partitionable(False), pytest.raises(jaxiv.StorageError, match="different study"):
        jaxiv.simulate(problem, jaxiv.SGD(0.01), 20, 8, out=tmp_path)


def test_settings_reach_other_threads_and_only_reporting_ones_leave_the_key_alone():
    usual = config.cache_key()
    with jax.log_compiles(), jax.default_matmul_precision("highest"):
        assert config.cache_key() == usual
    with jax.default_prng_impl("rbg"), jax.softmax_custom_jvp(True), jax.numpy_dtype_promotion("strict"):
        changed, read_key = config.cache_key(), config.with_current_settings(config.cache_key)
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(read_key).result() == changed != usual
        assert pool.submit(config.cache_key).result() == usual


def test_a_built_in_model_is_traced_again_under_another_generator():
    def start():
        algorithm = jaxiv.SGD(0.0, model=jaxiv.MLP(2))
        return jaxiv.replay(algorithm, x=[1.0], y=[1.0]).theta[0]["weight"]

    usual = start()
    with jax.default_prng_impl("rbg"):
        np.testing.assert_allclose(start(), jaxiv.MLP(2).init(1)[0]["weight"], rtol=1e-6)
        assert not np.allclose(start(), usual)


@pytest.mark.parametrize("make_key", [jax.random.key, jax.random.PRNGKey])
@pytest.mark.parametrize("generator", ["rbg", "unsafe_rbg"])
def test_an_rbg_key_in_the_state_is_refused(make_key, generator):
    class Noisy(jaxiv.Algorithm):
        def init(self, d_x, d_z):
            return {"theta": jnp.zeros(d_x), "key": make_key(0)}

        def step(self, state, row, t):
            key, used = jax.random.split(state["key"])
            return {"theta": state["theta"] + jax.random.normal(used), "key": key}

    with jax.default_prng_impl(generator), pytest.raises(jaxiv.InputError, match="rbg key"):
        jaxiv.rollout(jaxiv.LinearIV(), Noisy(), 5, 4)


@contextlib.contextmanager
def strictly():
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        yield


def test_strict_promotion_changes_no_number():
    def run():
        adam = jaxiv.Optimizer("adam", learning_rate=0.05, b1=0.8)
        algorithm = jaxiv.OTSG(adam, optax.cosine_decay_schedule(0.1, 9), first_stage=jaxiv.FeatureBasis())
        return jaxiv.sweep(jaxiv.Drifting(Uniform()), algorithm, {"alpha.b1": [0.5, 0.9]}, 9, 8)["theta"]

    with strictly():
        strict = run()
    np.testing.assert_array_equal(strict, run())


@pytest.mark.parametrize(
    "problem",
    [jaxiv.Markov(jaxiv.ConfoundedIV(2, 3)), jaxiv.HeteroskedasticIV(2, 3)],
    ids=["markov", "heteroskedastic"],
)
def test_a_traced_problem_passes_the_strict_checks_with_no_product_at_the_default_precision(problem):
    def everything(problem, seed):
        rows = getattr(problem, "problem", problem)
        bound = jaxiv.theory.efficiency_bound(rows, 8), jaxiv.theory.gmm_covariance(rows)
        return jaxiv.rollout(problem, jaxiv.OTSG(), 8, 4, seed), bound

    with strictly():
        text = jax.jit(everything).lower(problem, 0).as_text()
    products = [line for line in text.splitlines() if "dot_general" in line]
    assert products and all("HIGHEST" in product for product in products)


def test_the_strict_checks_still_hold_for_a_users_step():
    class Loose(jaxiv.SGD):
        def step(self, state, row, t):
            return state._replace(theta=(jnp.ones((2, 1)) * state.theta).sum(0))

    with strictly(), pytest.raises(ValueError, match="rank_promotion"):
        jaxiv.simulate(jaxiv.LinearIV(), Loose(0.1), 5, 4)

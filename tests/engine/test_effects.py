"""Code that prints, raises or calls Python runs once for each real step of each real trial."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxiv
from jaxiv.simulation.holdout import Holdout

PROBLEM = jaxiv.Markov(jaxiv.LinearIV(1, 2, gamma_star=[[1.0], [-0.4]]), 0.5)
STEPS, TRIALS, RATES = 7, 5, [0.02, 0.05]
CALLS = []


def note(method, *values):
    jax.debug.callback(lambda *seen: CALLS.append((method, *map(float, seen))), *values)


def noted(method):
    return sorted(call[1:] for call in CALLS if call[0] == method)


@pytest.fixture(autouse=True)
def _forget_calls():
    CALLS.clear()


class Quiet(jaxiv.Algorithm):
    rate: float = 0.05

    def init(self, d_x, d_z):
        return jaxiv.State(jnp.zeros(d_x))

    def step(self, state, row, t):
        return jaxiv.State(state.theta - self.rate * (row.x @ state.theta - row.y) * row.z[:1])


class Loud(Quiet):
    def init(self, d_x, d_z):
        note("init", self.rate)
        return super().init(d_x, d_z)

    def step(self, state, row, t):
        note("step", t, row.y)
        return super().step(state, row, t)

    def half_width(self, state, t):
        note("half_width", t)
        return jnp.ones(1)


class Guarded(Quiet):
    last_step: float = STEPS

    def step(self, state, row, t):
        new = super().step(state, row, t)
        return eqx.error_if(new, (t > self.last_step) | jnp.isnan(row.y), "past the end")


@pytest.fixture(scope="module")
def quiet():
    return jaxiv.sweep(PROBLEM, Quiet(), {"rate": RATES}, STEPS, TRIALS)["theta"].values


@pytest.fixture(scope="module")
def rows():
    """The t and the y of every step of every trial."""
    outcomes = [jaxiv.draw(PROBLEM, STEPS, trial).y for trial in range(TRIALS)]
    return sorted((t, y) for path in outcomes for t, y in enumerate(path, 1))


def test_a_sweep_calls_back_once_for_each_row(quiet, rows):
    options = {"checkpoints": [3], "policy": jaxiv.Policy("gpu")}
    result = jaxiv.sweep(PROBLEM, Loud(), {"rate": RATES}, STEPS, TRIALS, **options)
    np.testing.assert_allclose(result["theta"], quiet, rtol=1e-5)
    np.testing.assert_allclose(noted("step"), sorted(2 * rows), atol=1e-5)
    np.testing.assert_allclose(noted("init"), np.c_[RATES])
    assert noted("half_width") == [(3,), (3,), (STEPS,), (STEPS,)]


def test_rollout_calls_back_once_for_each_row(quiet, rows):
    result = jaxiv.rollout(PROBLEM, Loud(), STEPS, TRIALS, checkpoints=[3])
    np.testing.assert_allclose(result["theta"][-1], quiet[1], rtol=1e-5)
    jax.effects_barrier()
    np.testing.assert_allclose(noted("step"), rows, atol=1e-5)
    assert noted("half_width") == [(3,), (STEPS,)]


def test_error_if_raises_only_where_its_condition_holds_and_the_error_names_the_point(quiet):
    result = jaxiv.simulate(PROBLEM, Guarded(), STEPS, TRIALS, policy=jaxiv.Policy("gpu"))
    np.testing.assert_allclose(result["theta"], quiet[1], rtol=1e-5)
    with pytest.raises(Exception, match=r"(?s)past the end.*\(for Guarded at last_step = 4\)"):
        jaxiv.sweep(PROBLEM, Guarded(), {"last_step": [STEPS, 4]}, STEPS, TRIALS)


@pytest.mark.parametrize("mode", ["forward", "reverse"])
def test_a_guard_changes_no_gradient(mode):
    def history(algorithm):
        options = {"fields": "rate", "iterations": 3, "trials": 4, "held_out": 4, "mode": mode}
        tuned = jaxiv.tune(PROBLEM, algorithm, STEPS, optimizer=optax.sgd(0.02), **options)
        return tuned.history[["loss", "gradient_norm"]].to_dataarray()

    np.testing.assert_allclose(history(Guarded()), history(Quiet()), rtol=1e-4)


class LoudRows(jaxiv.Problem):
    theta_star = np.ones(1)

    def noise_size(self):
        return 2

    def transform(self, normals):
        note("transform", normals[0])
        return jaxiv.Row(normals[:1], normals[:1], normals.sum())


def test_a_problem_is_silent_on_the_rows_that_no_trial_sees():
    assert LoudRows().moments().uu == pytest.approx(1, abs=0.03)
    Holdout.of(LoudRows(), LoudRows().source(), False, np.uint32(0), np.dtype("float32"))
    jax.effects_barrier()
    assert not CALLS
    drawn = jaxiv.draw(LoudRows(), 3)
    jax.effects_barrier()
    np.testing.assert_allclose(noted("transform"), np.sort(drawn.z, 0))


def test_without_jit_a_step_sees_numbers(quiet, rows):
    class Watched(Quiet):
        def step(self, state, row, t):
            if not isinstance(row.y, jax.core.Tracer):
                CALLS.append(("step", float(t), float(row.y)))
            return super().step(state, row, t)

    with jax.disable_jit():
        result = jaxiv.sweep(PROBLEM, Watched(), {"rate": RATES}, STEPS, TRIALS, checkpoints=[3])
        np.testing.assert_allclose(noted("step"), sorted(2 * rows), atol=1e-5)
        CALLS.clear()
        replayed = jaxiv.replay(Watched(), *jaxiv.draw(PROBLEM, STEPS))
    assert len(CALLS) == STEPS
    np.testing.assert_allclose(result["theta"], quiet, rtol=1e-4)
    np.testing.assert_allclose(replayed.theta, quiet[1, 0], rtol=1e-4)

"""`tune`, judged on seeds that it never saw."""

import numpy as np
import optax
import pytest
from helpers import assert_within_error

import jaxiv
from jaxiv import OTSG, TOSG, PowerLaw, theory, tune

PROBLEM, POOR = jaxiv.LinearIV(2, 4, rho=1.0, sigma=0.5), PowerLaw(0.05, 0.75, 7.0)
QUICK = {"iterations": 60, "trials": 128, "held_out": 1024}


def test_a_poor_start_comes_near_the_efficiency_bound(tmp_path):
    tuned = tune(PROBLEM, OTSG(POOR, POOR), 5000, iterations=100, trials=128)
    assert 1100 < tuned.before.ratio_to_bound < 1350 and tuned.improved
    jaxiv.Study(PROBLEM, tuned.algorithm, 5000, 20_000, seed=77).save(tmp_path / "tuned.toml")
    fresh = jaxiv.load_study(tmp_path / "tuned.toml").run(keep_trials=False).squeeze("algorithm")
    assert fresh["mse"][-1] < 1.35 * theory.efficiency_bound(PROBLEM, 5000)
    assert abs(fresh["mse"][-1] - tuned.after.value) < 4 * np.hypot(
        fresh["mse_se"][-1], tuned.after.std_error
    )
    history = tuned.history
    assert (history["alpha.exponent"] <= 1).all() and (history["beta.offset"] > 0).all()
    assert history["loss"][-20:].std() > 0.02 * history["loss"][-1]  # the draws are fresh each time
    assert len(jaxiv.plots.schedules(tuned).lines) == 4 and jaxiv.plots.history(tuned).get_yscale() == "log"


@pytest.mark.parametrize("mode", ["forward", "reverse"])
def test_a_start_where_the_trials_diverge_recovers(mode):
    wild = PowerLaw(3.0, 0.2, 1.0)
    tuned = tune(PROBLEM, OTSG(wild, wild), 500, mode=mode, **QUICK)
    assert tuned.before.diverged > 512 and tuned.after.diverged == 0 and tuned.after.ratio_to_bound < 5
    assert np.isfinite(tuned.history["gradient_norm"]).all()


def test_a_start_that_is_not_improved_on_is_kept_and_said_so():
    uphill = optax.chain(optax.adam(0.3), optax.scale(-1))
    with pytest.warns(jaxiv.JaxivWarning, match="did not improve"):
        tuned = tune(PROBLEM, OTSG(), 500, optimizer=uphill, **QUICK | {"iterations": 9})
    assert not tuned.improved and tuned.algorithm == tuned.start and "nothing better" in str(tuned)


def test_the_exact_objective_finds_the_best_constant_step():
    problem, steps = jaxiv.ConfoundedIV(2, 4), np.geomspace(1e-3, 3e-2, 200)
    tuned = tune(problem, TOSG(1e-3), 500, exact=True, iterations=100)
    errors = [theory.tosg_error(problem, step, 500)[-1] for step in steps]
    assert tuned.algorithm.alpha.value == pytest.approx(steps[np.argmin(errors)], rel=0.03)
    assert_within_error(jaxiv.simulate(problem, tuned.algorithm, 500, 4096), min(errors))


def test_a_free_form_schedule():
    start = jaxiv.FreeForm.like(POOR, 500, knots=6)
    tuned = tune(PROBLEM, OTSG(start, start), 500, **QUICK)
    assert tuned.after.ratio_to_bound < 2 and tuned.history["alpha.values"].shape == (60, 6)
    np.testing.assert_array_equal(tuned.algorithm.alpha.times, start.times)


@pytest.mark.parametrize("objective", ["average", "test_mse", lambda e, p: abs(e.theta - p.theta_star).sum()])
def test_other_objectives_and_chosen_fields(objective):
    tuned = tune(PROBLEM, OTSG(POOR), 300, fields=["alpha.scale"], objective=objective, **QUICK)
    assert tuned.after.value < tuned.before.value - 4 * (tuned.before.std_error + tuned.after.std_error)
    assert tuned.algorithm.beta == tuned.start.beta and tuned.algorithm.alpha.offset == 7
    assert tuned.fields == ("alpha.scale",) and "Not tuned: alpha.exponent=0.75, alpha.offset=7," in str(
        tuned
    )


def test_a_family_is_served_as_a_whole():
    family = [PROBLEM, PROBLEM.replace(rho=4.0, strength=0.6)]
    tuned = tune(family, OTSG(POOR, POOR), 500, **QUICK)
    errors = [float(jaxiv.simulate(p, tuned.algorithm, 500, 4096)["mse"][-1]) for p in family]
    assert tuned.after.value == pytest.approx(np.sqrt(np.prod(errors)), abs=5 * tuned.after.std_error)
    assert tuned.after.ratio_to_bound < 3


def test_the_hyperparameters_of_an_optimizer():
    def clipped_adam(learning_rate, limit):
        return optax.chain(optax.clip_by_global_norm(limit), optax.adam(learning_rate))

    start = OTSG(jaxiv.Optimizer(clipped_adam, learning_rate=3e-4, limit=1.0))
    tuned = tune(PROBLEM, start, 500, fields=["alpha.learning_rate", "alpha.limit"], **QUICK)
    assert tuned.after.value < tuned.before.value / 10 and tuned.algorithm.alpha.numbers["limit"] != 1.0


def test_a_field_that_is_bounded_only_above():
    class Shifted(jaxiv.SGD):
        shift: float = jaxiv.number(0.0, within=jaxiv.Range(high=0.5))

        def step(self, state, row, t):
            return super().step(state, row._replace(y=row.y + self.shift * row.x[0]), t)

    # The best shift undoes the bias of regression, rho sigma^2 / (1 + sigma^2), unless the bound forbids it.
    for rho, start, best in ((2.0, 0.5, -1.0), (-2.0, -1.0, 0.5)):
        problem = jaxiv.LinearIV(rho=rho, sigma=1.0)
        tuned = tune(problem, Shifted(0.02, shift=start), 300, fields="shift", **QUICK | {"iterations": 120})
        assert tuned.algorithm.shift == pytest.approx(best, abs=0.05) and tuned.history["shift"].max() <= 0.5
        assert "Tuned: shift=" in str(tuned) and "Not tuned: alpha.value=0.02." in str(tuned)
        assert tuned.history["shift"][0] == pytest.approx(start, abs=0.011)


def test_an_ill_conditioned_default_is_improved_and_a_short_horizon_reported():
    units = np.array([1.0, 30.0, 1.0, 0.2])
    gamma = [[1.0, 0.5], [-0.3, 1.0], [0.7, 0.0], [0.2, -1.1]]
    problem = PROBLEM.replace(gamma_star=gamma, instrument_cov=(np.eye(4) + 1) * np.outer(units, units))
    with pytest.warns(jaxiv.JaxivWarning, match="even with tuned steps, 500 steps are too few"):
        tuned = tune(problem, OTSG(), 500, fields="alpha.scale", **QUICK | {"iterations": 10})
    assert tuned.after.value < tuned.before.value < 1  # which is the error at the start

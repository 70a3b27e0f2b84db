"""Each point of a sweep is a run of its own."""

import numpy as np
import optax
import pytest
from helpers import assert_same_numbers

import jaxiv
from jaxiv import OTSG, Policy

PROBLEM = jaxiv.LinearIV(2, 4)


def assert_point(point, problem, algorithm, steps=100, trials=40):
    alone = jaxiv.simulate(problem, algorithm, steps, trials, seed=4)
    assert_same_numbers(point.isel(coef=slice(problem.d_x)), alone, rtol=3e-4)


@pytest.mark.parametrize("policy", [None, Policy(points=4), Policy(backend="gpu")], ids=str)
def test_each_point_equals_a_separate_run(policy):
    grid = {"alpha.scale": [0.5, 1.0, 2.0], "problem.sigma": [0.5, 1.0], "gamma0": [0.0, 0.3]}
    result = jaxiv.sweep(PROBLEM, OTSG(), grid, 100, 40, seed=4, policy=policy)
    assert result["sq_error"].dims == (*grid, "step", "trial")
    for scale, sigma, start in [(0.5, 1.0, 0.3), (2.0, 0.5, 0.0), (2.0, 1.0, 0.3)]:
        problem = PROBLEM.replace(sigma=sigma)
        alpha = jaxiv.with_defaults(problem, OTSG(), 100).alpha.replace(scale=scale)
        assert_point(
            result.sel(dict(zip(grid, (scale, sigma, start), strict=True))),
            problem,
            OTSG(alpha, gamma0=start),
        )


def test_a_list_of_points_with_vectors():
    points = [{"beta": 0.01, "theta0": [1.0, 0.0]}, {"beta": 0.05, "theta0": [0.0, 2.0]}]
    result = jaxiv.sweep(PROBLEM, OTSG(), points, 100, 40, seed=4)
    assert result["beta"].values.tolist() == [0.01, 0.05]
    assert_point(result.isel(point=1), PROBLEM, OTSG(beta=0.05, theta0=[0.0, 2.0]))


def test_one_compilation_for_each_shape(compilations):
    def run(d_x, scales):
        compilations.clear()
        return jaxiv.sweep(
            jaxiv.LinearIV(1, 5), OTSG(), {"problem.d_x": d_x, "alpha.scale": scales}, 100, 40, seed=4
        )

    for d_x in (1, 3):  # the held-out rows compile apart from the scan
        jaxiv.simulate(jaxiv.LinearIV(d_x, 5), OTSG(), 100, 40)
    result = run([1, 3], np.linspace(0.1, 1, 100))
    assert len(compilations) == 2
    run([3, 1], np.linspace(0.2, 2, 100))
    assert not compilations
    assert result["theta"].sel({"problem.d_x": 1})[..., 1:].isnull().all()
    assert_point(result.sel({"problem.d_x": 3, "alpha.scale": 1.0}), jaxiv.LinearIV(3, 5), OTSG())


def test_each_algorithm_takes_the_fields_that_it_has():
    algorithms = [jaxiv.Averaged(OTSG()), jaxiv.O2SLS()]
    result = jaxiv.sweep(PROBLEM, algorithms, {"beta.scale": [0.5, 1.0], "ridge": [0.1, 9.0]}, 50, 40)
    averaged, online = result["mse"].isel(step=-1).values
    assert averaged[0, 0] == averaged[0, 1] != averaged[1, 0] and online[0, 0] == online[1, 0] != online[0, 1]


@pytest.mark.parametrize(
    "adam", [lambda **h: jaxiv.Optimizer(optax.adam, **h), optax.inject_hyperparams(optax.adam)]
)
def test_the_hyperparameters_of_an_optimizer(adam):
    grid = {"alpha.learning_rate": [0.01, 0.03], "alpha.b1": [0.5, 0.9]}
    result = jaxiv.sweep(PROBLEM, OTSG(adam(learning_rate=1.0, b1=0.1)), grid, 100, 40, seed=4)
    assert_point(
        result.isel({"alpha.learning_rate": 1, "alpha.b1": 0}), PROBLEM, OTSG(optax.adam(0.03, b1=0.5))
    )


def test_fields_that_move_together_are_one_dimension(tmp_path):
    grid = {("beta", "problem.sigma"): [(0.05, 1.0), (0.01, 0.5), (0.01, 1.0)], "gamma0": [0.0, 0.3]}
    jaxiv.Study(PROBLEM, OTSG(), 100, 40, seed=4, sweep=grid).save(tmp_path / "study.toml")
    jaxiv.load_study(tmp_path / "study.toml").run(out=tmp_path / "run")
    result = jaxiv.load(tmp_path / "run").isel(algorithm=0, drop=True)
    assert result["mse"].dims == ("beta, problem.sigma", "gamma0", "step")
    assert result["beta"].values.tolist() == [0.05, 0.01, 0.01]
    point = result.sel({"beta, problem.sigma": "(0.01, 0.5)", "gamma0": 0.3})
    assert_point(point, PROBLEM.replace(sigma=0.5), OTSG(beta=0.01, gamma0=0.3))
    assert jaxiv.best(result).point.keys() == {"beta", "problem.sigma", "gamma0"}


def test_a_saved_grid_is_not_carried_on_with_other_fields_moving_together(tmp_path):
    first = {("beta", "alpha"): [(0.01, 0.01), (0.02, 0.02)], "gamma0": [0.0, 0.3]}
    second = {"beta": [0.01, 0.02], ("alpha", "gamma0"): [(0.01, 0.0), (0.02, 0.3)]}
    jaxiv.sweep(PROBLEM, OTSG(), first, 100, 40, out=tmp_path)
    with pytest.raises(jaxiv.JaxivError, match="beta, alpha"):
        jaxiv.sweep(PROBLEM, OTSG(), second, 100, 40, out=tmp_path)


@pytest.mark.parametrize(
    ("grid", "message"),
    [
        ({("alpha", "beta"): [0.1, 0.2]}, "each entry needs 2 values"),
        ({("alpha", "beta"): [(0.1, 0.2, 0.3)]}, "each entry needs 2 values"),
        ({("alpha", "beta"): [(1, 0.2), (1.0, 0.2)]}, "repeat"),
        ({("alpha", "beta"): []}, "empty"),
        ({("alpha", "beta"): [(0.1, 0.2)], "beta": [0.3]}, "names 'beta' twice"),
        ({("alpha", "betta"): [(0.1, 0.2)]}, "betta"),
    ],
)
def test_bad_fields_that_move_together(grid, message):
    with pytest.raises(jaxiv.InputError, match=message):
        jaxiv.sweep(PROBLEM, OTSG(), grid, 100, 40)

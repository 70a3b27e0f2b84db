"""What holds for every algorithm and every problem. Above all, the fast engine equals the plain one."""

import functools
import itertools
import warnings
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from designs import DESIGNS

import jaxiv
from jaxiv import CSO, OTSG, SGD, SLIM, TOSG, Averaged, Drifting, FeatureBasis, Markov, Policy, PowerLaw
from jaxiv.algorithms.base import block_step_of
from jaxiv.engine import plain
from jaxiv.problems.base import source_of

DENSE = {
    "theta_star": [1.0, -2.0],
    "gamma_star": [[1.0, 0.5], [-0.3, 1.0], [0.7, 0.2]],
    "instrument_cov": [[1.0, 0.4, 0.0], [0.4, 2.0, -0.5], [0.0, -0.5, 1.0]],
}
PROBLEM, STEP = jaxiv.ConfoundedIV(2, 3, c=0.5, **DENSE), PowerLaw(0.2, 0.7, 20.0)
STEPS, TRIALS, SEED, SCALES = 45, 5, 3, [0.2, 0.1]
POLICIES = {"cpu": Policy(), "gpu": Policy("gpu")}


class Noisy(NamedTuple):
    theta: jax.Array
    key: jax.Array


class Langevin(jaxiv.Algorithm):
    alpha: jaxiv.Schedule = jaxiv.step_size()

    def init(self, d_x, d_z):
        return Noisy(jnp.zeros(d_x), jax.random.key(7))

    def step(self, state, row, t):
        key, own = jax.random.split(state.key)
        slope = (row.x @ state.theta - row.y) * row.x + jax.random.normal(own, state.theta.shape)
        return Noisy(state.theta - self.alpha(t) * slope, key)


class Seasonal(jaxiv.StatefulProblem):
    theta_star = np.array([1.0])

    def start(self, key):
        return jax.random.normal(key, (1,))

    def advance(self, z, key, t):
        shock, h = jax.random.normal(key, (2, 1))
        z = 0.6 * z + 0.8 * shock
        return z, jaxiv.Row(z, z + h, (z + h) @ self.theta_at(z, t) + h[0])

    def theta_at(self, z, t):
        return self.theta_star + jnp.sin(t / 9)


ALGORITHMS = {
    "tosg": TOSG(STEP),
    "tosg, a network": TOSG(STEP, model=jaxiv.MLP(2)),
    "sgd": SGD(STEP, [0.1, 0.2]),
    "otsg": OTSG(STEP, STEP, radius=1.2),
    "cso": CSO(STEP, STEP),
    "cso, a basis": CSO(STEP, STEP, first_stage=FeatureBasis(count=2)),
    "otsg, adam": OTSG(STEP, jaxiv.Optimizer("adam", learning_rate=0.02)),
    "o2sls": jaxiv.O2SLS(2.0),
    "2sls": jaxiv.TwoSLS(),
    "averaged": Averaged(CSO(STEP, STEP), 5, "sandwich"),
    "2sls, robust": jaxiv.TwoSLS(intervals="robust"),
    "s2sls": jaxiv.S2SLS(STEP, 20),
    "sgmm, published": jaxiv.SGMM(STEP, 20, warm_up=8, scaling="published"),
    "sgmm": jaxiv.SGMM(STEP, 20, warm_up=8, intervals="plug_in"),
    "slim": SLIM(None, (2, 3), STEP),
    "randomised": Langevin(STEP),
}
LINEAR = jaxiv.LinearIV(2, 3, **DENSE)
SUMS = np.random.default_rng(0).normal(size=(3, 30)).cumsum(0)
PROBLEMS = {
    "linear": LINEAR.replace(freedom=5.0),
    "confounded": PROBLEM.replace(phi="square"),
    "nonlinear": jaxiv.NonlinearIV(),
    "heteroskedastic": jaxiv.HeteroskedasticIV(2, 3),
    "resampled": jaxiv.resample(y=SUMS[2], endog=SUMS[1], instruments=SUMS[0]),
    "markov": Markov(PROBLEM, 0.8),
    "drifting": Drifting(Markov(LINEAR, -0.5), 0.05),
    "own state": Drifting(Seasonal(), 0.05),
}


def built_in(base):
    every = (
        getattr(module, name) for module in (jaxiv.algorithms, jaxiv.problems) for name in module.__all__
    )
    return {cls for cls in every if isinstance(cls, type) and issubclass(cls, base)} - {base}


def test_nothing_is_left_out():
    assert built_in(jaxiv.Algorithm) <= set(map(type, ALGORITHMS.values()))
    assert built_in(jaxiv.Problem) - {jaxiv.StatefulProblem} <= set(map(type, PROBLEMS.values()))


WITH_DEFAULTS = {
    "TwoSLS": jaxiv.TwoSLS(intervals="robust"),
    "S2SLS": jaxiv.S2SLS(),
    "SGMM": jaxiv.SGMM(),
    "published": jaxiv.S2SLS(scaling="published"),
    "O2SLS": jaxiv.O2SLS(),
    "TOSG": TOSG(),
    "SGD": SGD(),
    "OTSG": OTSG(),
    "CSO": CSO(),
    "Averaged": Averaged(OTSG()),
    "SLIM": SLIM(),
}


def is_refused(problem, algorithm):
    try:
        jaxiv.with_defaults(problem, algorithm, 10_000)
    except jaxiv.InputError as error:
        assert "take S2SLS or TwoSLS" in str(error)
        return True
    return False


@pytest.mark.parametrize("design", [name for name in DESIGNS if name != "a calendar year"])
def test_on_a_real_design_every_algorithm_converges_or_warns(design):
    assert built_in(jaxiv.Algorithm) <= set(map(type, WITH_DEFAULTS.values()))
    trials = 64
    accepted = {name: one for name, one in WITH_DEFAULTS.items() if not is_refused(DESIGNS[design], one)}
    assert WITH_DEFAULTS.keys() - accepted.keys() <= {"SLIM"}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", jaxiv.JaxivWarning)
        result = jaxiv.simulate(DESIGNS[design], accepted, 10_000, trials, checkpoints=1)
    warned = {str(warning.message).partition(":")[0] for warning in caught}
    assert not warned & {"TwoSLS", "S2SLS", "SGMM"}
    measures = jaxiv.performance(result)
    for name in accepted.keys() - warned:
        its = measures.sel(algorithm=name)
        assert (its["rmse"] ** 2 < 2 * measures["rmse"].sel(algorithm="TwoSLS") ** 2).all(), name
        assert not (its["coverage"] < 0.93 - 3 * (0.93 * 0.07 / trials) ** 0.5).any(), name


def at_each_scale(algorithm):
    """With a leading axis of the points of the sweep."""

    def scaled(one, scale):
        if isinstance(one, Averaged):
            return one.replace(algorithm=scaled(one.algorithm, scale))
        return one.replace(alpha=one.alpha.replace(scale=scale)) if hasattr(one, "alpha") else one

    return jax.tree.map(lambda *leaves: jnp.array(leaves), *(scaled(algorithm, scale) for scale in SCALES))


def plainly(problem, algorithm):
    """The last theta, as (point, trial, coef)."""
    stacked = at_each_scale(algorithm)
    paths = jax.jit(lambda one: plain.simulate(source_of(problem), one, STEPS, TRIALS, SEED))(stacked)
    last = np.concatenate([a[:, :, -1].reshape(len(a), TRIALS, -1) for a in jax.tree.leaves(paths)], -1)
    return np.broadcast_to(last, (2, *last.shape[1:]))


@functools.cache
def all_at_once(policy):
    grid = {"alpha.scale": SCALES}
    return jaxiv.sweep(
        PROBLEM, ALGORITHMS, grid, STEPS, TRIALS, SEED, checkpoints=[7], policy=POLICIES[policy]
    )


@pytest.mark.parametrize("name", ALGORITHMS)
def test_an_algorithm_is_a_pytree_whose_step_keeps_the_form_of_its_state(name, tmp_path):
    algorithm = ALGORITHMS[name]
    assert algorithm.replace() == algorithm == jax.tree.map(lambda leaf: leaf, algorithm)
    row = jaxiv.Row(*(jax.ShapeDtypeStruct(shape, "float32") for shape in [(3,), (2,), (), (2,)]))
    state = jax.eval_shape(lambda: algorithm.init(2, 3))
    chex.assert_trees_all_equal_shapes_and_dtypes(state, jax.eval_shape(algorithm.step, state, row, 1.0))
    if name != "randomised":
        jaxiv.Study(PROBLEM, {name: algorithm}, STEPS).save(tmp_path / "study.toml")
        assert jaxiv.load_study(tmp_path / "study.toml").algorithms == {name: algorithm}


@pytest.mark.parametrize("name", ["otsg", "cso", "2sls", "2sls, robust", "s2sls", "sgmm"])
def test_a_block_step_equals_its_steps_and_is_not_inherited(name, x64):
    algorithm = ALGORITHMS[name].replace(**({"radius": None} if name == "otsg" else {}))
    z, x, y = (np.random.default_rng(i).normal(size=(8, *shape)) for i, shape in enumerate([(3,), (2,), ()]))
    step, block_step = jax.jit(algorithm.step), jax.jit(block_step_of(algorithm, "gpu"))
    state = algorithm.init(2, 3)
    for first, taken in itertools.product([1, 9, 17, 25, 33], [range(2), range(2, 7), range(7, 8)]):
        inside, t = np.isin(np.arange(8), taken), np.arange(first, first + 8.0)
        padded = jaxiv.Row(*((a.T * inside).T for a in (z, x, y)))
        in_one_call = block_step(state, padded, np.where(inside, t, t[inside].max()))
        for i in taken:
            state = step(state, jaxiv.Row(z[i], x[i], y[i]), t[i])
        chex.assert_trees_all_close(in_one_call, state, rtol=1e-9, atol=1e-12)
    assert np.abs(algorithm.estimate(state).theta).min() > 0

    class Changed(type(algorithm)):
        def step(self, state, row, t):
            return state

    assert block_step_of(Changed(**algorithm.values_by_name()), "gpu") is None


def test_there_is_no_block_step_with_a_projection_an_optimizer_or_a_learned_first_stage():
    offered = {name for name, algorithm in ALGORITHMS.items() if block_step_of(algorithm, "gpu")}
    assert offered == {"cso", "2sls", "2sls, robust", "s2sls", "sgmm"}


def test_a_block_of_rows_gives_the_same_numbers_through_both_engines():
    problem, algorithm = Markov(jaxiv.ConfoundedIV(2, 4), 0.5), jaxiv.TwoSLS()
    result = jaxiv.simulate(problem, algorithm, STEPS, TRIALS, SEED, checkpoints=[7, 10])
    chex.assert_trees_all_close(result["theta"].values, plainly(problem, algorithm)[0], rtol=1e-3, atol=1e-4)


def test_a_kernel_refuses_a_row_that_would_broadcast():
    for algorithm in (ALGORITHMS[name] for name in ("sgd", "otsg", "o2sls")):
        with pytest.raises(AssertionError, match="different shapes"):
            algorithm.step(algorithm.init(2, 3), jaxiv.Row(np.ones(3), np.ones(1), 1.0), 1.0)


@pytest.mark.parametrize("name", ALGORITHMS)
def test_an_algorithm_gives_the_same_numbers_through_both_engines(name):
    expected = plainly(PROBLEM, ALGORITHMS[name])
    assert np.ptp(expected, axis=1).max() > 1e-3
    for policy in POLICIES:
        theta = all_at_once(policy)["theta"].sel(algorithm=name).values[..., : expected.shape[-1]]
        chex.assert_trees_all_close(theta, expected, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_problem_gives_the_same_numbers_through_both_engines(name, tmp_path):
    problem, algorithm = PROBLEMS[name], OTSG(STEP, STEP.replace(scale=0.05))
    expected, rows = plainly(problem, algorithm), jaxiv.draw(problem, STEPS, 4, SEED)
    if name not in ("resampled", "own state"):
        jaxiv.Study(problem, algorithm, STEPS).save(tmp_path / "study.toml")
        assert jaxiv.load_study(tmp_path / "study.toml").problem == problem
    chex.assert_tree_shape_prefix(rows, (STEPS,))
    chex.assert_tree_all_finite(tuple(problem.moments()))
    chex.assert_shape(problem.moments().zx, (rows.z.shape[1], rows.x.shape[1]))
    for policy in POLICIES.values():
        for steps in (21, STEPS):  # through a saved state, in the middle of a block
            options = {"checkpoints": [7], "policy": policy, "out": tmp_path / str(policy.backend)}
            result = jaxiv.sweep(problem, algorithm, {"alpha.scale": SCALES}, steps, TRIALS, SEED, **options)
        chex.assert_trees_all_close(result["theta"].values, expected, rtol=1e-3, atol=1e-4)
    chex.assert_trees_all_close(jaxiv.replay(algorithm, *rows).theta, expected[0, 4], rtol=1e-3, atol=1e-4)

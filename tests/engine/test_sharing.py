"""Each stage is computed once for all the streams that agree on it, and that changes no number."""

import itertools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxiv
from jaxiv import CSO, OTSG, Averaged, PowerLaw
from jaxiv.simulation.grid import Grid
from jaxiv.simulation.plan import plan
from jaxiv.simulation.request import checked_request

PROBLEM = jaxiv.LinearIV(2, 3, gamma_star=[[1.0, 0.5], [-0.3, 1.0], [0.7, 0.2]])
STEP, SCALES = PowerLaw(0.5, 0.8, 20.0), np.linspace(0.2, 0.5, 16)


def job_of(algorithms, grid=None, problem=PROBLEM, tile=None):
    options = {"policy": jaxiv.Policy(threads=1, points=tile)}  # an idle core would get a tile of its own
    request = checked_request(problem, algorithms, Grid.of(grid) if grid else Grid({}), 10, 64, 0, options)
    (planned,) = plan(request).jobs
    return planned.job


def copies(job, shape):
    """How many states of this shape one trial has, over all tiles."""
    work = [tile for points in job.point_ranges() for tile in job.layout.tiles(points, slice(0, 1))]
    return sum(a.shape[1] for tile in work for a in tile.state.values() if a.shape[2:-1] == shape)


def shuffled(grid):
    points = [dict(zip(grid, values, strict=True)) for values in itertools.product(*grid.values())]
    return [points[i] for i in np.random.default_rng(0).permutation(len(points))]


BOTH = {"alpha.scale": SCALES, "beta.scale": SCALES}


@pytest.mark.parametrize(
    ("grid", "gammas"),
    [
        (BOTH, 16),
        (dict(reversed(BOTH.items())), 16),
        (shuffled(BOTH), 16),
        ({"beta.scale": SCALES}, 16),
        ({"alpha.scale": SCALES, "theta0": [0.0, 1.0]}, 1),
        ({"problem.rho": SCALES}, 1),  # it moves only y
        ({"problem.sigma": [0.5, 1.0], "alpha.scale": SCALES}, 2),
    ],
)
def test_a_sweep_has_one_first_stage_for_each_that_differs(grid, gammas):
    job = job_of(OTSG(STEP, STEP), grid)
    assert (copies(job, (3, 2)), copies(job, (2,))) == (gammas, len(job.points))


def test_algorithms_share_what_they_compute_alike():
    assert copies(job_of([OTSG(STEP, STEP), CSO(0.1, STEP), Averaged(OTSG(STEP, STEP))]), (3, 2)) == 1
    assert copies(job_of([OTSG(STEP, STEP), CSO(STEP, STEP, gamma0=1.0), OTSG(STEP, 0.1)]), (3, 2)) == 3


class Coupled(OTSG):
    """Its first stage reads theta, so no two values of alpha can share it."""

    def step(self, state, row, t):
        new = super().step(state, row, t)
        return new._replace(gamma=new.gamma + 0.01 * state.theta)


class Own(jaxiv.Algorithm):
    """Three stages, none of them declared."""

    slow: float = 0.1
    middle: float = 0.1
    fast: float = 0.1

    def init(self, d_x, d_z):
        return {"theta": jnp.zeros(d_x), "scale": jnp.ones(d_z), "gamma": jnp.zeros((d_z, d_x))}

    def step(self, state, row, t):
        z = row.z / state["scale"]
        x_hat = z @ state["gamma"]
        return {
            "scale": state["scale"] + self.slow * (1 + row.z**2 - state["scale"]),
            "gamma": state["gamma"] - self.middle * jnp.outer(z, x_hat - row.x),
            "theta": state["theta"] - self.fast * x_hat * (row.x @ state["theta"] - row.y),
        }


ALGORITHMS = {"own": Own(), "coupled": Coupled(0.05, STEP), "otsg": OTSG(0.05, STEP), "cso": CSO(0.05, STEP)}
GRID = {"slow": [0.1, 0.2], "middle": [0.03, 0.1], "fast": [0.02, 0.05], "alpha": [0.02, 0.05, 1e6]}
POINTS = shuffled(GRID)[:19]


@pytest.fixture(scope="module")
def replayed():
    """For each algorithm, the theta of trial 8 at each point, from that stream alone."""
    rows = jaxiv.draw(PROBLEM, 40, 8)
    thetas = {}
    for name, algorithm in ALGORITHMS.items():
        changes = [
            {key: value for key, value in point.items() if hasattr(algorithm, key)} for point in POINTS
        ]
        at_points = [algorithm.replace(**change) for change in changes]
        stacked = jax.tree.map(lambda *leaves: np.array(leaves), *at_points)
        thetas[name] = np.asarray(jax.jit(jax.vmap(lambda point: jaxiv.replay(point, *rows).theta))(stacked))
    return thetas


def test_three_undeclared_stages_are_found_and_a_coupled_one_is_not_shared():
    job = job_of(ALGORITHMS, POINTS, tile=len(POINTS))  # stages are shared within a tile
    assert (copies(job, (3,)), copies(job, (3, 2))) == (2, 4 + 3 + 1)


@pytest.mark.parametrize(
    "policy", [None, jaxiv.Policy(points=5), jaxiv.Policy("gpu")], ids=["cpu", "5", "gpu"]
)
def test_each_point_is_its_own_stream_and_a_diverged_one_harms_no_other(policy, replayed):
    with pytest.warns(jaxiv.JaxivWarning, match="diverged"):
        result = jaxiv.sweep(PROBLEM, ALGORITHMS, POINTS, 40, 9, policy=policy)
    for name, algorithm in ALGORITHMS.items():
        explodes = np.array([hasattr(algorithm, "alpha") and point["alpha"] == 1e6 for point in POINTS])
        swept = result.sel(algorithm=name)
        np.testing.assert_array_equal(swept["diverged"][:, -1], 9 * explodes)
        chex.assert_trees_all_close(swept["theta"].values[~explodes, 8], replayed[name][~explodes], atol=1e-5)


def test_a_sweep_traces_a_users_step_for_each_shape_not_each_point():
    class Counted(jaxiv.SGD):
        @chex.assert_max_traces(
            n=3
        )  # to check it with its default step and with a swept one, and for the kernel
        def step(self, state, row, t):
            return super().step(state, row, t)

    chex.clear_trace_counter()
    result = jaxiv.sweep(PROBLEM, Counted(), {"alpha": SCALES / 10, "problem.rho": [1.0, 2.0]}, 10, 4)
    assert len(np.unique(result["mse"][..., -1])) == 32
    with pytest.raises(AssertionError, match="traced > 3 times"):
        jaxiv.simulate(PROBLEM, Counted(), 10, 4)


def test_equal_bytes_of_another_type_are_not_shared():
    class Picked(jaxiv.Algorithm):
        columns: np.ndarray
        shift: np.ndarray

        def init(self, d_x, d_z):
            return {"theta": jnp.zeros(d_x), "columns": self.columns, "shift": self.shift}

        def step(self, state, row, t):
            return state | {"theta": row.z[state["columns"]] + state["shift"]}

    assert job_of(Picked(np.zeros(2, np.int32), np.zeros(2))).staged.representative == (0, 1, 2)

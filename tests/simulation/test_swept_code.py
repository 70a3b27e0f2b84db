"""A swept number reaches a user's code, whichever way that code keeps it."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

import jaxiv
from jaxiv.core.types import Source
from jaxiv.simulation.grid import Grid
from jaxiv.simulation.plan import plan
from jaxiv.simulation.request import checked_request

SLOPES = [1.0, 3.0]


def row_of(slope, normals):
    return jaxiv.Row(normals[:1], normals[:1], slope * normals[0] + 0.1 * normals[1])


def effect(slope, x):
    return slope * x[0]


class Line(jaxiv.Problem):
    """Each subclass has the same rows and the same truth as this one."""

    slope: float = 1.0

    def noise_size(self):
        return 2

    def transform(self, normals):
        return row_of(self.slope, normals)

    def curve(self):
        return Partial(effect, self.slope)


class ClosedCurve(Line):
    def curve(self):
        return lambda x: self.slope * x[0]


class BoundSource(Line):
    def source(self, reads=()):
        return Source(Partial(self.transform), 2)


class ChosenCurve(Line):
    def curve(self):
        return Partial(lambda x: x[0]) if self.slope == 1 else Partial(effect, self.slope)


class DerivedAttribute(Line):
    half = 0.5  # a traced copy must not fall back on this

    def __post_init__(self):
        object.__setattr__(self, "half", np.sqrt(self.slope**2) / 2)
        object.__setattr__(self, "notes", {"words": ["any", "object"], "array": np.ones(2)})

    def transform(self, normals):
        return row_of(2 * self.half, normals)


class DerivedFields(Line):
    filled: float | None = None
    doubled: float = 0.5
    computed: float = dataclasses.field(init=False)

    def __post_init__(self):
        object.__setattr__(self, "filled", self.slope if self.filled is None else self.filled)
        object.__setattr__(self, "doubled", 2 * self.doubled)
        object.__setattr__(self, "computed", self.filled * self.doubled)

    def transform(self, normals):
        return row_of(self.computed, normals)


def errors(problem):
    result = jaxiv.sweep(problem, jaxiv.SGD(0.2), {"problem.slope": SLOPES}, 30, 4, checkpoints=1)
    return result["mse"].values.ravel()


@pytest.fixture(scope="module")
def alone():
    return [
        jaxiv.simulate(Line(slope), jaxiv.SGD(0.2), 30, 4, checkpoints=1)["mse"].item() for slope in SLOPES
    ]


@pytest.mark.parametrize("problem", [ClosedCurve, BoundSource, ChosenCurve, DerivedAttribute, DerivedFields])
def test_each_point_is_its_own_run(problem, alone):
    assert max(alone) < 0.01
    np.testing.assert_allclose(errors(problem()), alone, rtol=1e-3)


def test_a_closure_that_reads_no_swept_number_parts_no_points():
    class Fixed(Line):
        def curve(self):
            return Partial(lambda x: 2 * x[0])

    def jobs(problem):
        request = checked_request(problem, jaxiv.SGD(0.2), Grid.of({"problem.slope": SLOPES}), 30, 4, 0, {})
        return len(plan(request).jobs)

    assert (jobs(Fixed()), jobs(jaxiv.Markov(ClosedCurve()))) == (1, 2)


def test_tune_refuses_a_number_that_only_a_closure_holds():
    class Hidden(jaxiv.Algorithm):
        rate: float = 0.1

        def __post_init__(self):
            object.__setattr__(self, "scaled", lambda slope: self.rate * slope)

        def init(self, d_x, d_z):
            return jaxiv.State(jnp.zeros(d_x))

        def step(self, state, row, t):
            return jaxiv.State(state.theta - self.scaled((row.x @ state.theta - row.y) * row.z))

    with pytest.raises(jaxiv.InputError, match="in a closure"):
        jaxiv.tune(Line(), Hidden(), 5, fields="rate")


def test_an_error_names_the_algorithm_and_the_point():
    class Narrow(jaxiv.SGD):
        reads = ("z", "x", "y")

        def init(self, d_x, d_z):
            return jaxiv.State(jnp.zeros({1: 1}[d_x]))

        def step(self, state, row, t):
            assert row.z.size < 3, "too many instruments"
            return state

    def sweep(grid):
        jaxiv.sweep(jaxiv.LinearIV(1, 2), {"first": jaxiv.OTSG(), "second": Narrow(0.1)}, grid, 5, 4)

    with pytest.raises(jaxiv.InputError, match=r"no default step.* \(for first at problem.strength = 0.0\)$"):
        sweep({"problem.strength": [1.0, 0.0]})
    with pytest.raises(jaxiv.InputError, match=r"sigma must be .* \(at problem.sigma = -1, beta = 0.1\)$"):
        sweep({"problem.sigma": [1, -1], "beta": [0.1]})
    with pytest.raises(AssertionError, match=r"(?s)too many.* \(for second at problem.d_z = 3\)"):
        sweep({"problem.d_z": [2, 3]})
    with pytest.raises(jaxiv.InputError, match=r"\(for first at problem.strength = 0.0\)$"):
        sweep({"problem.strength": [0.0, 1.0]})
    with pytest.raises(KeyError, match=r"\(for second at problem.d_x = 2\)"):
        sweep({"problem.d_x": [1, 2]})

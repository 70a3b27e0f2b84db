"""A grid that is resolved at once gives what its points give one by one, errors and warnings included."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import jaxiv
from jaxiv import OTSG, TOSG, Averaged, ConfoundedIV, InputError, LinearIV, PowerLaw
from jaxiv.engine.precision import precision
from jaxiv.simulation import batches, cautions
from jaxiv.simulation.frontend import FrontEnd
from jaxiv.simulation.grid import Grid
from jaxiv.simulation.plan import plan
from jaxiv.simulation.request import checked_request

SIX = np.linspace(0.5, 1.5, 6)
STEP = PowerLaw(0.1, 0.7, 10.0)


@pytest.fixture(autouse=True)
def _small_grids_count_as_wide(monkeypatch):
    for name in ("FEWEST_TO_TRACE", "FEWEST_TO_COMPILE", "FEWEST_PROBLEMS"):
        monkeypatch.setattr(batches, name, 4)


class Own(jaxiv.Problem):
    """Its rows come from a key, and its moments from draws."""

    strength: float = 1.0
    theta_star = np.array([1.0])

    def sample(self, key):
        z, h = jax.random.normal(key, (2, 1))
        x = self.strength * z + h
        return jaxiv.Row(z, x, x[0] + h[0])


class Confounded(jaxiv.Problem):
    """Its number moves y alone, so all its points have the same draws of z and x."""

    rho: float = 1.0
    theta_star = np.array([1.0])

    def sample(self, key):
        z, h = jax.random.normal(key, (2, 1))
        return jaxiv.Row(z, z + h, z[0] + (1 + self.rho) * h[0])


class Derived(jaxiv.SGD):
    half_life: float = 1.0

    def __post_init__(self):
        super().__post_init__()
        object.__setattr__(self, "decay", 0.5 ** (1 / self.half_life))

    def step(self, state, row, t):
        return super().step(state._replace(theta=self.decay * state.theta), row, t)


class Branches(Derived):
    def __post_init__(self):
        super().__post_init__()
        if self.half_life > 100:
            raise ValueError("too long")


class RandomTruth(LinearIV):
    """`jax.random` makes other numbers in float64, in which a sweep is traced."""

    def truth(self):
        theta, gamma = super().truth()
        return jaxiv.Estimate(theta, gamma + self.rho * jax.random.uniform(jax.random.key(0), gamma.shape))


class Closure(jaxiv.NonlinearIV):
    def curve(self):
        return lambda x: self.rho * jnp.sin(x[0])


def request_for(problem, algorithm, grid, steps=1000):
    return checked_request(problem, algorithm, Grid.of(grid), steps, 4, 3, {})


def batch_sizes(request):
    with precision(request.dtype):
        return [len(batch.places) for batch in batches.batches_of(FrontEnd(request))]


CASES = {
    "steps inside a default": (LinearIV(2, 3), OTSG(), {"alpha.scale": SIX, "beta.offset": [20, 30]}, [12]),
    "a list of points": (
        LinearIV(2, 3),
        Averaged(OTSG(STEP)),
        [{"alpha.scale": v, "burn_in": 3} for v in SIX],
        [6],
    ),
    "problems by steps": (
        ConfoundedIV(2, 3),
        [TOSG(), OTSG(STEP), jaxiv.S2SLS()],
        {"alpha.exponent": [0.6, 0.7], "problem.c": SIX},
        [12],
    ),
    "a size": (LinearIV(1, 3), OTSG(), {"problem.d_x": [1, 2], "theta0": SIX}, [6, 6]),
    "estimated moments": (Own(), OTSG(), {"problem.strength": SIX}, [6]),
    "moments from shared draws": (Confounded(), OTSG(), {"problem.rho": SIX}, [6]),
    "a derived attribute": (LinearIV(), Derived(0.1), {"half_life": SIX}, [6]),
    "a point with no 2SLS": (LinearIV(), OTSG(STEP, STEP), {"problem.strength": [1, 2, 0, 3, 4]}, [4, 1]),
    "a branch": (LinearIV(), Branches(0.1), {"half_life": SIX}, [1] * 6),
    "a branch, by steps": (LinearIV(), [Derived(0.1)], {"alpha": SIX, "problem.rho": [1, 2]}, [6, 6]),
    "other draws under a trace": (RandomTruth(), OTSG(), {"problem.rho": SIX}, [1] * 6),
    "a closure": (Closure(), TOSG(0.1), {"problem.rho": SIX[:4]}, [1] * 4),
}


@pytest.mark.parametrize("case", CASES)
def test_the_plan_is_that_of_one_point_at_a_time(case, monkeypatch):
    *arguments, sizes = CASES[case]
    request = request_for(*arguments)
    assert batch_sizes(request) == sizes
    at_once = plan(request)
    monkeypatch.setattr(batches, "FEWEST_TO_TRACE", np.inf)
    in_turn = plan(request)

    assert at_once.manifest.jobs == in_turn.manifest.jobs
    for ours, theirs in zip(at_once.jobs, in_turn.jobs, strict=True):
        assert ours.job.staged == theirs.job.staged
        for param, expected in zip(ours.job.params, theirs.job.params, strict=True):
            np.testing.assert_allclose(param, expected, rtol=1e-4, atol=1e-6, strict=True)
    for ours, theirs in zip(at_once.overviews, in_turn.overviews, strict=True):
        for name in jaxiv.simulation.prepared.References._fields:
            if (expected := theirs.reference(name)) is None:
                assert ours.reference(name) is None
            else:
                np.testing.assert_allclose(ours.reference(name), expected, rtol=1e-5)


def test_a_point_of_a_batch_equals_its_own_simulation():
    swept = jaxiv.sweep(LinearIV(2, 3), OTSG(), {"problem.rho": SIX, "alpha.scale": [0.5, 1]}, 50, 4, seed=3)
    problem = LinearIV(2, 3, rho=SIX[1])
    default = jaxiv.with_defaults(problem, OTSG(), 50)
    alone = jaxiv.simulate(problem, default.replace(alpha=default.alpha.replace(scale=0.5)), 50, 4, seed=3)
    point = swept.sel({"problem.rho": SIX[1], "alpha.scale": 0.5}, drop=True)
    xr.testing.assert_allclose(point, alone, rtol=1e-3, atol=1e-6)


@pytest.mark.parametrize(
    ("problem", "algorithm", "key", "bad", "message"),
    [
        (LinearIV(), OTSG(), "alpha.scale", -1, "PowerLaw.scale must be finite and at least 0"),
        (LinearIV(), Averaged(OTSG()), "burn_in", 2.5, "burn_in must be a whole number"),
        (LinearIV(), Averaged(OTSG()), "burn_in", 1000, "leaves nothing"),
        (LinearIV(), jaxiv.S2SLS(), "pilot", 1000, "below the 1,000 steps"),
        (LinearIV(), OTSG(), "problem.strength", 0, "no default step exists"),
    ],
)
def test_a_bad_value_in_the_middle_is_refused_by_name(problem, algorithm, key, bad, message):
    with pytest.raises(InputError, match=rf"{message}.*at {key} = {bad}\)"):
        plan(request_for(problem, algorithm, {key: [5, bad, 6, 7, 8, 9]}))


def test_one_weak_problem_among_many_is_warned_of(monkeypatch):
    monkeypatch.setattr(batches, "RISKIEST", 1)
    request = request_for(LinearIV(), jaxiv.S2SLS(), {"problem.strength": [1, 0.02, 1.1, 1.2, 1.3, 1.4]})
    assert batch_sizes(request) == [6]
    with pytest.warns(jaxiv.JaxivWarning, match="on at least one problem.*instruments are weak"):
        cautions.before(request, plan(request).overviews)


def test_the_points_that_python_sees_do_not_grow_with_the_grid():
    built = []

    class Counted(jaxiv.SGD):
        def __post_init__(self):
            super().__post_init__()
            built.append(self)

    def count(points):
        built.clear()
        plan(request_for(LinearIV(), Counted(0.1), {"alpha": np.linspace(0.01, 0.1, points)}))
        return len(built)

    assert count(20) == count(20_000) < 20

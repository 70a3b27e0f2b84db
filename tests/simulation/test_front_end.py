"""`simulate`, `rollout`, `tune` and `draw` check a request alike, and derive each thing from it once."""

import numpy as np
import pytest

import jaxiv
from jaxiv import CSO, OTSG, SGD, InputError, LinearIV
from jaxiv.core import machine
from jaxiv.simulation.grid import Grid
from jaxiv.simulation.plan import plan
from jaxiv.simulation.request import checked_request
from jaxiv.tuning.losses import front_end_for

ENTRIES = [jaxiv.simulate, jaxiv.rollout, jaxiv.tune]


def call(entry, problem, algorithm, **options):
    return entry(problem, algorithm, 10, **({"trials": 4} | options))


@pytest.mark.parametrize("entry", ENTRIES)
def test_the_same_mistakes_get_the_same_errors(entry):
    with pytest.raises(InputError, match=r"policy must be a jaxiv\.Policy, got 'gpu'"):
        call(entry, LinearIV(), OTSG(), policy="gpu")
    with pytest.raises(InputError, match="TOSG needs a second sample"):
        call(entry, LinearIV(), jaxiv.TOSG())
    with pytest.raises(InputError, match="the algorithm must be an instance"):
        call(entry, LinearIV(), OTSG)
    with pytest.raises(InputError, match="the problem is too large for memory"):
        call(entry, LinearIV(1, 1_000_000), OTSG())


def test_what_cannot_fit_is_refused(monkeypatch):
    monkeypatch.setattr(machine, "free_memory", lambda: 10**8)
    with pytest.raises(InputError, match=r"the draw is too large for memory: 100,000,000 rows"):
        jaxiv.draw(LinearIV(), 10**8)
    with pytest.raises(InputError, match=r"the result is too large for memory: 100,000,000 trials"):
        jaxiv.rollout(LinearIV(), OTSG(), 10, 10**8)
    with pytest.raises(InputError, match=r"the result is too large for memory: 100,000,000 trials"):
        jaxiv.tune(LinearIV(), OTSG(), 10, held_out=10**8)


def test_tune_starts_from_the_setting_of_simulate():
    heavy_tailed = LinearIV(2, 3, freedom=3.0)
    prepared = front_end_for(heavy_tailed, OTSG(), 100, "final", 0).problem_at(0)
    assert prepared.setting.moments.tails is not None
    assert prepared.resolved(0) == jaxiv.with_defaults(heavy_tailed, OTSG(), 100)


def test_moments_and_steps_are_derived_once_for_all_algorithms():
    calls = []

    class Counted(LinearIV):
        def moments(self):
            calls.append(("moments", self.rho))
            return super().moments()

    class Traced(SGD):
        def resolve(self, setting):
            calls.append("resolve")
            return super().resolve(setting)

    grid = Grid.of({"problem.rho": np.array([2.0, 3.0])})
    plan(checked_request(Counted(), [OTSG(), CSO(), Traced()], grid, 100, 4, 0, {}))
    assert calls == [("moments", 2.0), "resolve", ("moments", 3.0), "resolve"]

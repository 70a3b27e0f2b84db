"""Parts follow from the study and the workers alone, and tiles from few enough sizes to compile seldom."""

import dataclasses

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxiv import OTSG, LinearIV, Policy
from jaxiv.engine.devices import policy
from jaxiv.execution import cuts, job
from jaxiv.simulation.grid import Grid
from jaxiv.simulation.plan import plan
from jaxiv.simulation.request import checked_request


def job_of(trials=1024, points=0, steps=1000, workers=1, problem=None, key="beta.scale", **options):
    grid = Grid.of({key: np.linspace(0.1, 0.2, points)}) if points else Grid({})
    request = checked_request(problem or LinearIV(2, 3), OTSG(), grid, steps, trials, 0, options)
    (planned,) = plan(dataclasses.replace(request, workers=workers)).jobs
    return planned.job


def parts(cut_job):
    return len(cut_job.point_ranges()) * len(cut_job.trial_ranges())


@pytest.mark.parametrize(("trials", "points", "workers"), [(10**6, 0, 1), (1024, 400, 1), (1024, 100, 7)])
def test_the_machine_does_not_move_a_cut(trials, points, workers, monkeypatch):
    records, shapes = [], set()
    for cores, habits in [(1, "cpu"), (24, "cpu"), (2, "gpu")]:
        monkeypatch.setattr(policy, "cores", lambda cores=cores: cores)
        monkeypatch.setattr(Policy, "habits", habits)
        planned = job_of(trials, points, workers=workers)
        records.append(planned.record())
        shapes.add(planned.shape)
    assert records[0] == records[1] == records[2] and parts(planned) > 1 and len(shapes) > 1


@pytest.mark.parametrize("workers", [2, 3, 20, 32])
def test_the_default_trials_spread_evenly(workers):
    sizes = np.diff(job_of(workers=workers).trial_edges)
    assert len(sizes) == workers and sizes.sum() == 1024 and np.ptp(sizes) <= 32


def test_the_work_of_a_part_is_bounded_only_for_several_workers():
    shared, alone = (job_of(50_000, steps=10**7, workers=workers) for workers in (2, 1))
    assert 0.4 < shared.part_trials * shared.steps / shared.core_pace / job.PART_SECONDS <= 1
    assert parts(shared) % 2 == 0 and parts(alone) == 1


@settings(max_examples=300)
@given(*(st.integers(1, most) for most in (3000, 256, 300, 100_000, 300_000, 1000)), st.sampled_from([1, 32]))
def test_any_rectangle_is_covered_by_enough_parts(points, fewest, sharing, trials, streams, workers, unit):
    part_points, edges = cuts.cut(
        cuts.PointAxis(points, fewest, sharing), cuts.TrialAxis(trials, unit), streams, workers
    )
    sizes = np.diff(edges)
    assert edges[0] == 0 and edges[-1] == trials and sizes.min() > 0 and not (sizes[:-1] % unit).any()
    assert -(-points // part_points) * len(sizes) >= min(workers, points * -(-trials // unit))
    assert part_points * sizes.max() <= 2 * max(streams, fewest * unit)


@pytest.mark.parametrize("size", [(1, 1), (3, 5), (8, 16)])
@pytest.mark.parametrize("unrolling_is_limited", [True, False])
def test_three_tiles_serve_any_number_of_trials(size, unrolling_is_limited, monkeypatch):
    monkeypatch.setattr(policy, "limits_unrolling", lambda: unrolling_is_limited)
    first = job_of(problem=LinearIV(*size), policy=Policy(threads=2))
    jobs = (dataclasses.replace(first, trials=n) for n in range(300, 20_001, 50))
    assert len({other.shape for other in jobs}) <= 3


@pytest.mark.parametrize(("key", "counts"), [("beta.scale", (61, 64, 125)), ("alpha.scale", (97, 100, 104))])
def test_grids_of_nearly_one_size_have_one_program(key, counts):
    jobs = [job_of(64, points, key=key, policy=Policy(threads=1)) for points in counts]
    arguments = [str(jax.tree.map(np.shape, other.layout.example())) for other in jobs]
    assert len(set(arguments)) == len({(other.staged, other.shape) for other in jobs}) == 1

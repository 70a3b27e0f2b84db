"""What is too large is refused at once, and what fits is not."""

import shutil
from types import SimpleNamespace

import numpy as np
import pytest

import jaxiv
from jaxiv import MLP, OTSG, SGD, FeatureBasis, LinearIV, simulate, sweep
from jaxiv.core import machine
from jaxiv.simulation.request import checkpoints_for

P = LinearIV(2, 3)
CASES = [
    (lambda: LinearIV(100_000, 100_000), "d_x must be at most 65,536, got 100,000"),
    (lambda: jaxiv.ConfoundedIV(1, 10**5000), r"d_z must be at most 10,000,000, got 1.00e\+5000"),
    (lambda: LinearIV(rho=10**5000), "rho must be finite"),
    (lambda: LinearIV(theta_star=[10**5000]), "theta_star must be an array of numbers"),
    (lambda: simulate(P, OTSG(), -(10**400)), r"steps must be at least 1, got -1.00e\+400"),
    (lambda: simulate(P, OTSG(), 1e300), r"steps must be at most 2,000,000,000, got 1.00e\+300"),
    (lambda: MLP(10**9), "hidden must be at most 10,000,000"),
    (lambda: MLP([1] * 10**5), "layers in MLP.hidden must be at most 10,000"),
    (lambda: MLP(seed=2**63), "seed must be at most"),
    (lambda: FeatureBasis(count=10**9), "count must be at most 10,000,000"),
    (lambda: FeatureBasis("polynomial", 10**5), "polynomial basis must be at most 10,000"),
    (lambda: simulate(P, OTSG(), 10**9, checkpoints=2 * 10**9), "checkpoints must be at most 10,000,000"),
    (lambda: simulate(P, OTSG(), 10**9, checkpoints=range(1, 10**9)), "number of checkpoints must be at"),
    (lambda: sweep(P, OTSG(), {"alpha": range(10**30)}, 10), "grid is too large"),
    (lambda: sweep(P, OTSG(), {f"a{i}": [1, 2] for i in range(2000)}, 10), r"grid.*1.15e\+602 points"),
    (lambda: simulate(LinearIV(1, 60_000), OTSG(), 10), "problem is too large.*60,000 instruments"),
    (lambda: sweep(P, OTSG(), {"problem.d_z": [3, 60_000]}, 10), "problem is too large for memory"),
    (
        lambda: simulate(P, SGD(model=MLP((10**5, 10**5))), 10, keep_trials=False),
        "state of SGD is too large.*10,000,500,001 numbers",
    ),
]


@pytest.fixture(autouse=True)
def eight_gigabytes(monkeypatch):
    monkeypatch.setattr(machine, "free_memory", lambda: 8 * 10**9)


@pytest.mark.parametrize(("call", "message"), CASES, ids=[message for _, message in CASES])
def test_too_large_is_one_short_line(call, message, compilations):
    with pytest.raises(jaxiv.InputError, match=message) as caught:
        call()
    assert len(str(caught.value)) < 300 and "\n" not in str(caught.value) and not compilations


@pytest.mark.parametrize("policy", [{"lanes": 10**10}, {"block": 10**10}], ids=str)
def test_a_huge_tile_is_refused(policy):
    with pytest.raises(jaxiv.InputError, match=r"state of OTSG is too large.*10,000,000,000"):
        simulate(P, OTSG(), 10, policy=jaxiv.Policy(**policy))


@pytest.mark.parametrize("steps", [1, 2, 3, 1000])
def test_more_checkpoints_than_steps_are_every_step(steps):
    for many in (25 * steps, 25 * steps + 1, 2 * 10**9):
        np.testing.assert_array_equal(checkpoints_for(steps, many), np.arange(1, steps + 1))


@pytest.mark.parametrize("keep_trials", [True, False])
def test_the_disk_must_hold_what_is_still_to_be_written(keep_trials, tmp_path, monkeypatch):
    out = tmp_path / "new" / "out"

    def run(free, trials=4000, **options):
        monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(total=10**12, free=free))
        return simulate(P, OTSG(), 3, trials, keep_trials=keep_trials, out=out, **options)

    def sizes():
        return {path: path.stat().st_size for path in out.rglob("*") if path.is_file()}

    first = run(10**9)
    written = sizes()
    total = sum(written.values())
    assert run(0).identical(first)
    for options in ({}, {"overwrite": True}):
        with pytest.raises(jaxiv.StorageError, match=r"too large for the disk.* GB more"):
            run(total, 40_000, **options)
    assert sizes() == written

    (out / "result.nc").unlink()  # as if stopped just before the end
    assert run(written[out / "result.nc"]).identical(first)
    shutil.rmtree(out)
    with pytest.raises(jaxiv.StorageError, match="too large for the disk"):
        run(total // 3)
    assert not out.exists() and run(total).identical(first)


def test_a_file_system_that_states_no_size_is_trusted(tmp_path, monkeypatch):
    assert 0 < machine.free_disk(tmp_path / "not" / "yet") <= shutil.disk_usage(tmp_path).total
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(total=0, free=0))
    assert machine.free_disk(tmp_path) == np.inf

"""The baselines compute what jaxiv computes. Nothing is timed here."""

import importlib

import pytest
from helpers import ROOT


@pytest.fixture
def modules(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    return importlib.import_module("work"), importlib.import_module("baselines")


@pytest.mark.parametrize("algorithm", ["otsg", "tosg", "o2sls"])
def test_the_baselines_do_the_same_work(algorithm, modules):
    work, baselines = modules
    job = work.Work(algorithm, 2, 3, 4096, 300)
    ours = work.ours(job)()
    for baseline in (baselines.textbook, baselines.numpy, baselines.numba):
        # Two means of 4,096 errors, whose standard deviation is at most 1.5 times their mean.
        assert baseline(job)() == pytest.approx(ours, rel=4 * 1.5 * (2 / 4096) ** 0.5), baseline


@pytest.mark.parametrize("algorithm", ["otsg", "tosg"])
def test_the_c_ceiling_follows_the_same_streams(algorithm, modules):
    work, baselines = modules
    job = work.Work(algorithm, 2, 3, 4096, 300)
    if (run := baselines.c(job)) is None:
        pytest.skip("there is no C compiler")
    assert run() == pytest.approx(work.ours(job)(), rel=1e-5)

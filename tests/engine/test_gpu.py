"""The GPU's programs, run on the CPU. `make gpu-check` compiles them for real cards."""

import importlib
import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import ROOT, in_process

import jaxiv
from jaxiv import OTSG, LinearIV, Policy, PowerLaw
from jaxiv.cli import check
from jaxiv.cli.main import status_of
from jaxiv.core.tracing import record
from jaxiv.engine import plain
from jaxiv.engine.devices import compiled, cpu
from jaxiv.engine.devices.options import options_for
from jaxiv.engine.passes import scalars
from jaxiv.execution import drive
from jaxiv.problems.base import source_of

GPU, STEP = Policy("gpu"), PowerLaw(0.3, 0.7, 20.0)
DENSE = LinearIV(4, 10, gamma_star=np.random.default_rng(0).normal(size=(10, 4)) / 3)


def test_the_policy_follows_the_memory():
    small, large = (Policy("gpu", memory=m).tiling(544, 200, 10**6) for m in (2**28, 2**33))
    assert 4096 < small.lanes < large.lanes / 16 and large.lanes * 544 < 2**33 / 4
    assert GPU.tiling(544, 200, 256, points=100).points >= 50
    assert options_for(large) == {}


@pytest.fixture
def shapes(monkeypatch):
    """The tile of each scan."""
    seen, programs = [], compiled.programs_for
    monkeypatch.setattr(compiled, "programs_for", lambda shape: seen.append(shape) or programs(shape))
    return seen


@pytest.mark.parametrize("way", ["number by number", "in blocks"])
def test_each_way_equals_the_plain_engine_at_every_checkpoint(way, shapes):
    small = jaxiv.Markov(LinearIV(1, 2, gamma_star=[[1.0], [-0.4]]), 0.5)
    problem, algorithm = small if way == "number by number" else DENSE, OTSG(STEP, STEP, theta0=0.2)
    stops = np.array([1, 3, 32, 37, 101])
    result = jaxiv.simulate(problem, algorithm, 101, 5, checkpoints=stops, policy=GPU)
    assert [(shape.unpacked, shape.block) for shape in shapes] == [
        (problem is small, 4 if problem is small else 8)
    ]
    stacked = jax.tree.map(lambda leaf: jnp.array([leaf]), algorithm)
    paths = jax.jit(lambda one: plain.simulate(source_of(problem), one, 101, 5, 0))(stacked)[0]
    expected = ((paths[:, stops - 1] - problem.truth().theta) ** 2).sum(-1)
    np.testing.assert_allclose(result["sq_error"].T, expected, rtol=1e-3, atol=1e-7)


def test_statistics_that_a_device_reduces_are_those_of_its_trials():
    def run(**options):
        policy = Policy("gpu", lanes=5)
        return jaxiv.simulate(DENSE, OTSG(STEP, STEP, theta0=0.2), 101, 13, policy=policy, **options)

    reduced, kept = run(keep_trials=False), run()
    errors = kept["sq_error"].astype(float)
    np.testing.assert_allclose(reduced["mse"], errors.mean("trial"), rtol=1e-12)
    np.testing.assert_allclose(reduced["sq_error_std"], errors.std("trial", ddof=1), rtol=1e-10)
    np.testing.assert_allclose(reduced["sq_error_median"], errors.median("trial"), rtol=2**-9)
    np.testing.assert_allclose(reduced["mse_groups"][:, :13], errors, rtol=1e-6)


def test_what_a_tile_copies_to_the_host_grows_only_if_its_trials_are_kept(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    copies = importlib.import_module("copies")
    assert copies.growing_copies(trials=(17_000, 20_000), cases=["one algorithm"]) == []
    assert len(copies.growing_copies(trials=(17_000, 20_000), cases=["one algorithm"], keep_trials=True)) == 1


def test_number_by_number_equals_vmap():
    def function(m, v):
        left, right = jnp.split(m.T, [1])
        return (
            v @ m,
            m.T @ m,
            (left * right).sum(0),
            jnp.where(v > 0, v, 2.0)[::2],
            jnp.sort(v),
            np.ones(2) * 3,
        )

    m, v = (jnp.array(np.random.default_rng(1).normal(size=shape)) for shape in [(3, 2, 5), (3, 5)])
    graph = record(function, m[..., 0], v[..., 0]).graph
    expected = jax.jit(jax.vmap(function, -1, -1))(m, v)

    @jax.jit
    def by_entry(m, v):
        results = scalars.run(graph, dict(enumerate(map(scalars.Unpacked.of, (m, v)))), graph.outputs, 5)
        return [result.packed(like.shape[:-1], 5) for result, like in zip(results, expected, strict=True)]

    for ours, theirs in zip(by_entry(m, v), expected, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-5)


def test_both_gradients_equal_the_cpus():
    def gradient(mode, policy):
        def loss(algorithm):
            return jaxiv.rollout(LinearIV(2, 3), algorithm, 50, 8, policy=policy)["sq_error"].mean()

        return jax.tree.leaves(jax.jit(mode(loss))(OTSG(STEP, STEP)))

    expected = gradient(jax.grad, None)
    for mode in (jax.jacfwd, jax.grad):
        np.testing.assert_allclose(gradient(mode, GPU), expected, rtol=1e-3)


def test_states_stay_on_the_device_and_its_memory_running_out_loses_nothing(monkeypatch, tmp_path):
    def run(**options):
        return jaxiv.simulate(
            DENSE, OTSG(STEP, STEP, theta0=0.2), 101, 5, checkpoints=1, policy=GPU, **options
        )

    expected, given, stretches = run(), [], compiled.CompiledScan._advance_in_stretches

    def failing(scan, tile, clock):
        given.append(tile.state)
        if len(given) == 3:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory while trying to allocate")
        return stretches(scan, tile, clock)

    monkeypatch.setattr(drive, "segment_steps", lambda *_: 24)
    monkeypatch.setattr(compiled.CompiledScan, "_advance_in_stretches", failing)
    with pytest.raises(jaxiv.JaxivError, match=r"ran out of memory.*Policy\(memory=\d+\), or --memory"):
        run(out=tmp_path)
    assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(given[1:]))
    np.testing.assert_array_equal(run(out=tmp_path)["theta"], expected["theta"])
    assert len(given) == 3 + 3  # from step 48


@pytest.mark.parametrize(
    ("platforms", "plugin", "card", "flags"),
    [
        ("", True, True, False),
        ("cuda,cpu", False, False, False),
        ("cpu", True, True, True),
        ("", True, False, True),
    ],
)
def test_no_cpu_flag_reaches_a_gpu(platforms, plugin, card, flags, monkeypatch, tmp_path):
    if plugin:
        (tmp_path / "jax_plugins").mkdir()
        monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(cpu, "DEVICE_FILES", [str(tmp_path if card else tmp_path / "none")])
    monkeypatch.setattr(os, "environ", {"JAX_PLATFORMS": platforms})
    assert status_of(["examples"]) == 0 and ("XLA_FLAGS" in os.environ) == flags


def test_the_check_command_passes_and_can_fail(monkeypatch):
    monkeypatch.setattr(check, "cases", lambda every=check.cases: {"small": every()["OTSG (2, 4)"]})
    done = in_process("check", "--trials", 32, "--steps", 20)
    assert done.returncode == 0 and "The numbers agree" in done.stdout and "sees no GPU" in done.stdout
    monkeypatch.setattr(check, "simulate", lambda *a, **k: jaxiv.simulate(*a, **k)[["theta"]] * 1.001)
    done = in_process("check", "--trials", 32, "--steps", 20)
    assert done.returncode == 1 and "differs from the CPU" in done.stderr

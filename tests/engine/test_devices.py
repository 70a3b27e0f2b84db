"""Several devices, and several processes. Nothing here leaves the loopback interface."""

import json
import os
import re
import shutil
import subprocess
import sys
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import ROOT, assert_same_numbers, python

import jaxiv
from jaxiv.cli.main import cli
from jaxiv.core.machine import cores
from jaxiv.engine.devices import compiled
from jaxiv.engine.devices.dispatch import threads_for
from jaxiv.engine.devices.distributed import init_distributed
from jaxiv.simulation.kernels import Setup, kernel_of
from jaxiv.simulation.metrics import Observer

GPU = jaxiv.Policy(backend="gpu")
SWEEP = 'sweep(LinearIV(2, 3), OTSG(), {"problem.rho": range(5)}, 200, 101, policy=Policy(%s))'
TUNE = "tune(LinearIV(2, 3), OTSG(0.002, 0.002), 100, iterations=4, trials=150, held_out=150)"


def test_three_devices_equal_one(tmp_path):
    lines = [
        "import jax, jaxiv",
        "from jaxiv import OTSG, LinearIV, Policy, sweep, tune",
        "assert jax.device_count() == 3",
    ]
    for i, policy in enumerate(["points=2", "backend='gpu'"]):
        lines.append(f"jaxiv.save({SWEEP % policy}, '{tmp_path}/{i}.nc')")
    lines.append(f"print({TUNE}.history['loss'].values.tolist())")
    tuned = python("\n".join(lines), JAX_NUM_CPU_DEVICES="3")
    expected = jaxiv.sweep(jaxiv.LinearIV(2, 3), jaxiv.OTSG(), {"problem.rho": range(5)}, 200, 101)
    for i in range(2):
        assert_same_numbers(jaxiv.load(tmp_path / f"{i}.nc"), expected, rtol=1e-3)
    alone = eval(TUNE, {name: getattr(jaxiv, name) for name in ("tune", "LinearIV", "OTSG")})
    np.testing.assert_allclose(json.loads(tuned), alone.history["loss"], rtol=1e-4)


def two_hosts(scene, folder):
    # gloo picks its own address, so the processes get a network that has only a loopback interface.
    isolate = ["unshare", "--map-root-user", "--net", "--uts"]
    if not shutil.which("unshare") or subprocess.run([*isolate, "true"], capture_output=True).returncode:
        pytest.skip("this system gives no network namespace")
    script = [*isolate, sys.executable, ROOT / "tests/engine/two_hosts.py", scene, folder]
    done = subprocess.run(script, capture_output=True, text=True, timeout=500)
    assert done.returncode == 0, done.stdout + done.stderr


def test_two_processes_equal_one_and_resume_after_a_kill(tmp_path):
    two_hosts("killed", tmp_path)
    assert_same_numbers(
        jaxiv.load(tmp_path / "out"), jaxiv.load_study(tmp_path / "study.toml").run(), rtol=5e-3
    )


def test_two_processes_share_each_result_and_each_error(tmp_path):
    two_hosts("calls", tmp_path)


@pytest.fixture
def joined(monkeypatch):
    """The arguments of each attempt to join, which opens no socket."""
    calls = []

    def initialize(*arguments, coordinator_bind_address, **_):
        calls.append((*arguments, coordinator_bind_address))

    monkeypatch.setattr(jax.distributed, "initialize", initialize)
    monkeypatch.setattr(os, "environ", dict(os.environ))
    monkeypatch.delenv("SLURM_STEP_NUM_TASKS", raising=False)
    monkeypatch.delenv("JAX_COORDINATOR_BIND_ADDRESS", raising=False)
    return calls


def test_slurm_is_joined_only_inside_a_step_of_several_tasks(joined, monkeypatch):
    monkeypatch.setenv("SLURM_NTASKS", "4")
    assert not init_distributed() and not joined
    with pytest.raises(ValueError, match="together"):
        init_distributed("127.0.0.1:1234")
    monkeypatch.setenv("SLURM_STEP_NUM_TASKS", "4")
    assert init_distributed() and joined == [(None, None, None, None)]


def test_the_address_to_bind(joined, monkeypatch):
    init_distributed("127.0.0.1:1", 2, 0)
    monkeypatch.setenv("JAX_COORDINATOR_BIND_ADDRESS", "127.0.0.1:2")
    init_distributed("127.0.0.1:1", 2, 0)
    init_distributed("127.0.0.1:1", 2, 0, bind="127.0.0.1:3")
    assert [call[-1] for call in joined] == ["127.0.0.1:1", "127.0.0.1:2", "127.0.0.1:3"]


def test_an_independent_task_joins_nobody(joined, monkeypatch, tmp_path):
    monkeypatch.setenv("SLURM_STEP_NUM_TASKS", "4")
    (tmp_path / "s.toml").write_text('steps = 5\nproblem.kind = "linear"\nalgorithm.kind = "sgd"')
    arguments = ["run", str(tmp_path / "s.toml"), "--out", str(tmp_path), "--no-plots", "--independent"]
    cli.main([*arguments, "--seed", "3", "--trials", "4"], standalone_mode=False)
    assert not joined and jaxiv.load(tmp_path).attrs["seed"] == 3
    with pytest.raises(jaxiv.InputError, match="joins no other process"):
        cli.main([*arguments, "--processes", "2"], standalone_mode=False)


def test_products_keep_full_precision_on_a_gpu(monkeypatch):
    class Convolved(jaxiv.Algorithm):
        """The engine turns a small dot into sums, but leaves a convolution to the device."""

        def init(self, d_x, d_z):
            return jaxiv.State(jnp.zeros(d_x))

        def step(self, state, row, t):
            return jaxiv.State(state.theta + jnp.convolve(row.z, row.x, "valid"))

    lower, texts = compiled.jitted, []

    def jitted(*what):
        def for_cuda(*arguments):
            traced = lower(*what).trace(*arguments)
            texts.append(traced.lower(lowering_platforms=("cuda",)).as_text())
            return traced.lower()

        return SimpleNamespace(lower=for_cuda)

    monkeypatch.setattr(compiled, "jitted", jitted)
    jaxiv.simulate(jaxiv.LinearIV(2, 3), Convolved(), 4, 8, policy=GPU)

    def loss(strength):
        problem = jaxiv.LinearIV(2, 3, strength=strength)
        return jaxiv.rollout(problem, Convolved(), 4, 8, policy=GPU)["sq_error"].mean()

    gradient = jax.jit(jax.grad(loss)).trace(1.0).lower(lowering_platforms=("cuda",)).as_text()
    for text in ("".join(texts), gradient):
        products = re.findall(r"= stablehlo\.convolution.*", text)
        assert products and all("HIGHEST" in product for product in products)


FACTORISING = """
import jax, jax.numpy as jnp, jaxiv
from jaxiv.core.machine import cores
jax.config.update("jax_num_cpu_devices", max(cores(), 2))
class Newton(jaxiv.Algorithm):
    def init(self, d_x, d_z):
        return {"theta": jnp.zeros(d_x)}
    def step(self, state, row, t):
        move = jnp.linalg.solve(jnp.eye(len(row.x)) + jnp.outer(row.x, row.x), row.x)
        return {"theta": state["theta"] - move * (row.x @ state["theta"] - row.y)}
result = jaxiv.simulate(jaxiv.LinearIV(40, 40), Newton(), 20, 512, checkpoints=[1])
assert result["mse"][-1] < result["mse"][0]
"""


def test_a_step_that_factorises_hangs_neither_the_devices_nor_the_threads():
    subprocess.run([sys.executable, "-c", FACTORISING], check=True, timeout=120)


@pytest.mark.parametrize("place", ["start", "init", "estimate", "half_width", "metric", None])
def test_a_factorisation_in_any_method_leaves_a_core_free(place):
    def through(method, vector):
        return jnp.linalg.eigvalsh(jnp.diag(vector)) if method == place else vector

    class Rows(jaxiv.StatefulProblem):
        theta_star = np.ones(1)

        def noise_size(self):
            return 1

        def start(self, normals):
            return through("start", normals)

        def advance(self, state, normals, t):
            return state, jaxiv.Row(normals, normals + state, normals[0])

    class Steps(jaxiv.SGD):
        def init(self, d_x, d_z):
            return jaxiv.State(through("init", self.alpha(jnp.ones(d_x))))

        def estimate(self, state):
            return jaxiv.Estimate(through("estimate", state.theta))

        def half_width(self, state, t):
            return through("half_width", state.theta)

    observer = Observer.of(Rows(), (("metric", lambda estimate, _: through("metric", estimate.theta)),))
    kernel, _ = kernel_of(Setup(Rows().source(), (Steps(0.1),), (observer,)))
    assert threads_for(kernel, 1000) == (max(cores() - 1, 1) if place else 1000)

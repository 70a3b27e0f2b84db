"""Several devices, several processes, and the GPU's policy. Nothing here leaves the loopback interface."""

import os
import shutil
import subprocess
import sys

import jax
import numpy as np
import pytest
from helpers import ROOT, assert_same_numbers, python

import jaxiv
from jaxiv.engine import devices
from jaxiv.engine.distributed import init_distributed

GPU = jaxiv.Policy(backend="gpu")
SWEEP = 'sweep(LinearIV(2, 3), OTSG(), {"problem.rho": range(5)}, 200, 101, policy=Policy(%s))'


def test_three_devices_equal_one(tmp_path):
    lines = [
        "import jax, jaxiv",
        "from jaxiv import OTSG, LinearIV, Policy, sweep",
        "assert jax.device_count() == 3",
    ]
    for i, policy in enumerate(["points=2", "backend='gpu'"]):
        lines.append(f"jaxiv.save({SWEEP % policy}, '{tmp_path}/{i}.nc')")
    python("\n".join(lines), XLA_FLAGS="--xla_force_host_platform_device_count=3")
    expected = jaxiv.sweep(jaxiv.LinearIV(2, 3), jaxiv.OTSG(), {"problem.rho": range(5)}, 200, 101)
    for i in range(2):
        assert_same_numbers(jaxiv.load(tmp_path / f"{i}.nc"), expected, rtol=1e-3)


def test_two_processes_equal_one_and_resume_after_a_kill(tmp_path):
    # gloo picks its own address, so the processes get a network that has only a loopback interface.
    isolate = ["unshare", "--map-root-user", "--net", "--uts"]
    if not shutil.which("unshare") or subprocess.run([*isolate, "true"], capture_output=True).returncode:
        pytest.skip("this system gives no network namespace")
    script = [*isolate, sys.executable, ROOT / "tests" / "two_hosts.py", tmp_path]
    done = subprocess.run(script, capture_output=True, text=True, timeout=500)
    assert done.returncode == 0, done.stdout + done.stderr
    assert_same_numbers(
        jaxiv.load(tmp_path / "out"), jaxiv.load_study(tmp_path / "study.toml").run(), rtol=5e-3
    )


def test_slurm_is_joined_only_inside_a_step_of_several_tasks(monkeypatch):
    calls = []
    monkeypatch.setattr(jax.distributed, "initialize", lambda *args, **kwargs: calls.append(args))
    monkeypatch.setenv("XLA_FLAGS", "--xla_force_host_platform_device_count=1")
    monkeypatch.delenv("SLURM_STEP_NUM_TASKS", raising=False)
    monkeypatch.setenv("SLURM_NTASKS", "4")
    assert not init_distributed()
    with pytest.raises(ValueError, match="together"):
        init_distributed("127.0.0.1:1234")
    monkeypatch.setenv("SLURM_STEP_NUM_TASKS", "4")
    assert init_distributed() and calls == [(None, None, None)] and os.environ["SLURM_NTASKS"] == "4"


def test_the_gpu_policy_is_wide_and_follows_the_memory():
    small, large = (jaxiv.Policy("gpu", memory=m).tiling(544, 200, 10**6) for m in (2**28, 2**33))
    assert 4096 < small.lanes < large.lanes / 16 and large.lanes * 544 < 2**33 / 4
    assert GPU.tiling(544, 200, 256, points=100).points >= 50
    assert large.compiler_options() == ()


def assert_fit_for_cuda(function, *arguments):
    exported = jax.export.export(function, platforms=["cuda"])(*arguments)
    text = exported.mlir_module()
    assert exported.platforms == ("cuda",) and "stablehlo.while" in text
    assert "callback" not in text and "lapack" not in text
    assert all(
        "HIGHEST" in line
        for line in text.splitlines()
        if "dot_general" in line and " = " in line and "#loc" not in line[:5]
    )


@pytest.mark.parametrize(
    "grid", [None, {"alpha.scale": [0.5, 1.0], "problem.c": [0.5, 1.0]}], ids=["simulate", "sweep"]
)
def test_the_scan_lowers_for_cuda(grid, monkeypatch):
    compile_, seen = devices._compile, []
    monkeypatch.setattr(devices, "_compile", lambda *args: seen.append(args) or compile_(*args))
    study = jaxiv.Study(
        jaxiv.ConfoundedIV(2, 3), [jaxiv.TOSG(), jaxiv.OTSG(), jaxiv.TwoSLS()], 50, 100, sweep=grid
    )
    np.testing.assert_allclose(study.run(policy=GPU)["theta"], study.run()["theta"], rtol=1e-3, atol=1e-4)
    for program, structure, shapes, mesh, options, _ in (args for args in seen if args[0].tiling.wide):
        assert options == ()
        assert_fit_for_cuda(devices.jitted(program, mesh), *structure.unflatten(shapes))
    assert len(seen) == 6


def test_the_gradient_lowers_for_cuda():
    problem = jaxiv.LinearIV(2, 3)
    algorithm = jaxiv.with_defaults(problem, jaxiv.OTSG(), 100)

    def gradient(policy):
        return jax.jit(
            jax.grad(lambda a: jaxiv.rollout(problem, a, 100, 64, policy=policy)["sq_error"].mean())
        )

    assert_fit_for_cuda(gradient(GPU), algorithm)
    np.testing.assert_allclose(
        *(jax.tree.leaves(gradient(policy)(algorithm)) for policy in (GPU, None)), rtol=1e-3
    )

"""The fast engine equals the plain one under the compiler settings that users get.

The rest of the suite cuts XLA's optimisations to compile sooner. XLA reads its flags once, so here the fast
engine runs in a fresh process, which is this file as a script. Each case takes another of a CPU's fast paths.
"""

import functools
import os
import subprocess
import sys
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxiv
from jaxiv import OTSG, LinearIV, PowerLaw
from jaxiv.engine import plain
from jaxiv.problems.base import source_of

STEPS, SEED, STOPS = 45, 3, np.array([27, 45])
STEP, SCALES = PowerLaw(0.2, 0.7, 20.0), [0.2, 0.1]


def dense(d_x, d_z):
    return LinearIV(d_x, d_z, gamma_star=np.random.default_rng(0).normal(size=(d_z, d_x)) / d_z**0.5)


class Sampled(jaxiv.Problem):
    theta_star = np.array([2.0])

    def sample(self, key):
        of_instrument, of_confounder = jax.random.split(key)
        z, h = jax.random.normal(of_instrument, (1,)), jax.random.uniform(of_confounder, (1,), minval=-1)
        return jaxiv.Row(z, z + h, 2 * (z + h)[0] + h[0])


class Case(NamedTuple):
    problem: jaxiv.Problem
    algorithm: jaxiv.Algorithm
    trials: int
    swept: bool = False  # over the SCALES of alpha


KEYED, GRADIENT = "the bits of jax.random", "reverse mode"
CASES = {
    "shared stages and a sum in pieces": Case(dense(2, 18), OTSG(STEP, STEP), 40, swept=True),
    "eight rows at once": Case(dense(1, 7), jaxiv.TwoSLS(), 40),
    KEYED: Case(Sampled(), jaxiv.SGD(STEP), 40),
    "one large trial at a time": Case(dense(32, 32), OTSG(STEP, STEP), 2),
    GRADIENT: Case(LinearIV(), jaxiv.SGD(STEP), 40),
}
# By whether `configure_cpu` is called. The options of each compilation apply in any case.
NAMES = {"configured": list(CASES), "unconfigured": [KEYED]}


def fast_paths(case):
    """Theta with shape (point, trial, stop, coef)."""
    options = {"checkpoints": STOPS, "keep_paths": True}
    if case.swept:
        grid = {"alpha.scale": SCALES}
        result = jaxiv.sweep(case.problem, case.algorithm, grid, STEPS, case.trials, SEED, **options)
    else:
        result = jaxiv.simulate(case.problem, case.algorithm, STEPS, case.trials, SEED, **options)
    paths = result["theta_path"].transpose(..., "trial", "step", "coef").values
    return paths if case.swept else paths[None]


def plain_paths(case):
    points = [case.algorithm]
    if case.swept:
        points = [case.algorithm.replace(alpha=STEP.replace(scale=scale)) for scale in SCALES]
    stacked = jax.tree.map(lambda *leaves: jnp.array(leaves), *points)
    return plain.simulate(source_of(case.problem), stacked, STEPS, case.trials, SEED)[:, :, STOPS - 1]


def plain_last_theta(case):
    return plain_paths(case)[:, :, -1]


def rollout_last_theta(case):
    result = jaxiv.rollout(case.problem, case.algorithm, STEPS, case.trials, SEED)
    return result["theta"]


def slope(last_theta, case):
    """The derivative of the mean square of the last theta in the scale of alpha."""

    def loss(scale):
        algorithm = case.algorithm.replace(alpha=STEP.replace(scale=scale))
        return (last_theta(case._replace(algorithm=algorithm)) ** 2).mean()

    return jax.jit(jax.grad(loss))(STEP.scale)


@functools.cache
def expected(name):
    return (
        slope(plain_last_theta, CASES[name])
        if name == GRADIENT
        else jax.jit(lambda: plain_paths(CASES[name]))()
    )


@pytest.mark.parametrize("settings", NAMES)
def test_the_optimised_engine_equals_the_plain_one(settings, tmp_path):
    cuts = ("XLA_FLAGS", "JAX_DISABLE_MOST_OPTIMIZATIONS")
    environment = {name: value for name, value in os.environ.items() if name not in cuts}
    script = [sys.executable, __file__, settings, tmp_path / "fast.npz"]
    subprocess.run(script, env=environment, check=True, timeout=600)
    fast = np.load(tmp_path / "fast.npz")
    for name in NAMES[settings]:
        np.testing.assert_allclose(
            fast[name], expected(name), rtol=1e-3, atol=1e-4, err_msg=name, strict=True
        )


def write_fast_results(settings, path):
    if settings == "configured":
        jaxiv.configure_cpu()
    results = {
        name: slope(rollout_last_theta, CASES[name]) if name == GRADIENT else fast_paths(CASES[name])
        for name in NAMES[settings]
    }
    np.savez(path, **results)


if __name__ == "__main__":
    write_fast_results(*sys.argv[1:])

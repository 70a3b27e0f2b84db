"""`jaxiv check`: does this device give the CPU's numbers, and how fast is it?"""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import click
import jax
import jax.numpy as jnp
import numpy as np

from jaxiv.algorithms import OTSG, TOSG, Algorithm, Averaged, TwoSLS
from jaxiv.core import checks
from jaxiv.core.errors import JaxivError
from jaxiv.engine import plain
from jaxiv.engine.devices.policy import Policy
from jaxiv.engine.precision import precision
from jaxiv.problems import ConfoundedIV, LinearIV, Problem
from jaxiv.problems.base import source_of
from jaxiv.schedules import PowerLaw
from jaxiv.simulation.simulate import simulate
from jaxiv.simulation.single import with_defaults

STEP = PowerLaw(1.0, 0.9, 150.0)  # of every case
# The size of the comparison. It is small, because the plain engine on the CPU is slow.
STEPS = 300
TRIALS = 64
# The trials of the timing, by default: enough to keep each kind of device busy.
GPU_TRIALS = 65_536
CPU_TRIALS = 1024
# Rounding leaves a few parts in a million. A product in TF32 would leave a thousand.
TOLERANCE = 1e-4


class Seconds(NamedTuple):
    """The time of one run, with compilation apart."""

    jaxiv: float
    textbook: float


def cases() -> dict[str, tuple[Problem, Algorithm]]:
    """The problems and algorithms to check, by name. Each takes another way through the engine."""

    def dense(kind: Any, d_x: int, d_z: int) -> Problem:
        gamma = np.eye(d_z, d_x) + 0.1 * np.random.default_rng(0).normal(size=(d_z, d_x))
        return kind(d_x, d_z, gamma_star=gamma)

    return {
        "OTSG (8, 16)": (dense(LinearIV, 8, 16), OTSG(STEP, STEP)),
        "OTSG (2, 4)": (dense(LinearIV, 2, 4), OTSG(STEP, STEP)),
        "averaged TOSG (8, 16)": (dense(ConfoundedIV, 8, 16), Averaged(TOSG(STEP))),
        "exact 2SLS (8, 16)": (dense(LinearIV, 8, 16), TwoSLS()),
    }


def check(trials: int | None, steps: int, memory: int | None) -> None:
    """Print each case's gap to the CPU and its speed. A gap above the tolerance is an error."""
    policy = Policy(memory=memory)
    if trials is None:
        trials = GPU_TRIALS if policy.wide else CPU_TRIALS
    trials = checks.count("trials", trials)
    steps = checks.count("steps", steps)
    click.echo(f"JAX {jax.__version__} on {jax.device_count()} x {jax.devices()[0].device_kind}")
    if not policy.wide:
        click.echo("JAX sees no GPU, so this checks the CPU. For an NVIDIA card, install jaxiv[cuda].")
    click.echo(f"\n{'':24}{'gap to the CPU':>16}{'M steps/s':>12}{'textbook JAX':>14}")
    wrong = []
    for name, (problem, algorithm) in cases().items():
        gap = _gap(problem, algorithm, policy, trials)
        if not gap <= TOLERANCE:  # NaN is wrong too
            wrong.append(name)
        seconds = _time(problem, algorithm, policy, trials, steps)
        millions = trials * steps / 1e6
        click.echo(
            f"{name:24}{gap:16.1e}{millions / seconds.jaxiv:12,.1f}{millions / seconds.textbook:14,.1f}"
        )
    if wrong:
        raise JaxivError(f"this device differs from the CPU by more than {TOLERANCE:g}: {', '.join(wrong)}")
    click.echo(
        f"\nThe numbers agree. Speeds are for {trials:,} trials of {steps:,} steps, with compilation apart."
    )


def textbook(problem: Problem, algorithm: Algorithm, steps: int) -> Callable[[jax.Array], jax.Array]:
    """A function from trial numbers to their last thetas, by `jax.random` in `lax.scan` under `vmap`."""
    source = source_of(problem, algorithm.reads)

    def stream(trial: jax.Array) -> jax.Array:
        key = jax.random.key(trial)

        def step(state: Any, t: jax.Array) -> tuple[Any, None]:
            return algorithm.step(state, source.sample(jax.random.fold_in(key, t)), t + 1.0), None

        row = source.sample(key)
        state, _ = jax.lax.scan(step, algorithm.init(row.x.size, row.z.size), jnp.arange(steps))
        return algorithm.estimate(state).theta

    return jax.jit(jax.vmap(stream))


def _gap(problem: Problem, algorithm: Algorithm, policy: Policy, trials: int) -> float:
    """The largest difference in theta from the plain engine on the CPU, over the largest theta."""
    thetas = simulate(problem, algorithm, STEPS, trials, policy=policy)["theta"].values[:TRIALS]
    try:
        cpu = jax.devices("cpu")[0]
    except RuntimeError:
        raise JaxivError("JAX cannot see the CPU; add cpu to JAX_PLATFORMS, or unset it") from None

    def reference() -> jax.Array:
        resolved = with_defaults(problem, algorithm, STEPS)
        one_point = jax.tree.map(lambda leaf: jnp.asarray(leaf, float)[None], resolved)
        return plain.simulate(source_of(problem, algorithm.reads), one_point, STEPS, len(thetas), 0)[0, :, -1]

    with jax.default_device(cpu), precision(np.dtype("float32")):
        expected = np.asarray(jax.jit(reference)())
    return float(np.abs(thetas - expected).max() / np.abs(expected).max())


def _time(problem: Problem, algorithm: Algorithm, policy: Policy, trials: int, steps: int) -> Seconds:
    """Time a run of jaxiv, which `_gap` has compiled already, and one of the textbook program."""
    trial_numbers = np.arange(trials, dtype=np.uint32)
    program: Any = textbook(problem, with_defaults(problem, algorithm, steps), steps)
    compiled = program.lower(trial_numbers).compile()
    began = time.perf_counter()
    simulate(problem, algorithm, steps, trials, checkpoints=1, policy=policy)
    between = time.perf_counter()
    compiled(trial_numbers).block_until_ready()
    return Seconds(jaxiv=between - began, textbook=time.perf_counter() - between)

"""The pure function beneath `simulate`."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxiv.algorithms import Algorithm
from jaxiv.core import checks
from jaxiv.core.errors import InputError
from jaxiv.core.tracing import one_call
from jaxiv.engine.devices.dispatch import PointScan, dispatch_trials
from jaxiv.engine.devices.footprint import Footprint
from jaxiv.engine.devices.policy import Policy
from jaxiv.engine.devices.tiling import Mode, choose_tile
from jaxiv.engine.kernel import Kernel
from jaxiv.engine.random import noise
from jaxiv.problems import Problem
from jaxiv.simulation import probe
from jaxiv.simulation.kernels import Setup, kernel_of
from jaxiv.simulation.metrics import Metric, observer
from jaxiv.simulation.names import named_metrics
from jaxiv.simulation.request import checkpoints_for


@one_call()
def rollout(
    problem: Problem,
    algorithm: Algorithm,
    steps: int,
    trials: int | jax.Array,
    seed: Any = 0,
    *,
    checkpoints: int | Sequence[int] | np.ndarray = (),
    metrics: Mapping[str, Metric] | None = None,
    policy: Policy | None = None,
) -> dict[str, jax.Array]:
    """The same streams as `simulate`, as a pure function for your own `jit`, `vmap` and `grad`.

    The problem, the algorithm, the seed and an array of trial numbers may be traced; the rest is static.
    It runs at JAX's current default precision, and on one core unless nothing is traced and a `policy` allows
    more. In reverse mode, memory grows as the square root of the steps.

    >>> import jaxiv
    >>> def error(step):
    ...     return rollout(jaxiv.ConfoundedIV(), jaxiv.TOSG(step), steps=50, trials=32)["sq_error"].mean()
    >>> bool(jax.grad(error)(0.001) < 0)  # a larger step would help
    True

    Args:
        problem, algorithm, steps, seed, metrics, policy: As in `simulate`.
        trials: How many, or an array of trial numbers.
        checkpoints: As in `simulate`, but by default only the last step.

    Returns:
        "sq_error", "diverged" and the other metrics, each of shape (checkpoint, trial); and "theta" of
        shape (checkpoint, trial, coef). A diverged trial has an infinite "sq_error", and adds nothing to
        any derivative.
    """
    stops = checkpoints_for(checks.count("steps", steps, high=noise.MAX_STEPS), checkpoints)
    if np.ndim(trials) == 0:
        trials = jnp.arange(checks.count("trials", trials, high=noise.MAX_TRIALS), dtype=jnp.uint32)
    chosen = jnp.asarray(trials)
    if chosen.ndim != 1 or not chosen.size or chosen.dtype.kind not in "iu":
        raise InputError(f"trials must be a count or a vector of whole numbers, got shape {chosen.shape}")
    seed = (
        seed.astype(jnp.uint32)
        if checks.traced(seed)
        else np.uint32(checks.count("seed", seed, 0, noise.MAX_SEED))
    )
    named = named_metrics(metrics)
    algorithm = probe.resolve(problem, algorithm, int(stops[-1]))
    shapes = probe.shapes(problem, algorithm, named)
    observe, _ = observer(problem, algorithm, shapes.has_gamma, seed, named)
    kernel, params = kernel_of(Setup.of(problem, [algorithm], [observe]))
    policy = policy or Policy(threads=1, devices=1)
    footprint = Footprint.of_one_point(kernel, shapes.state_bytes, shapes.row_bytes)
    typed = [
        jnp.asarray(param, kernel.start.types[value].dtype)
        for param, value in zip(params, kernel.start_inputs.params, strict=True)
    ]
    seen = _observe(kernel, tuple(stops.tolist()), footprint, policy, typed, seed, chosen.astype(jnp.uint32))
    seen["sq_error"] = jnp.where(seen["diverged"], jnp.inf, seen["sq_error"])
    return {name: jnp.moveaxis(values, -1, 1) for name, values in seen.items()}


def _observe(
    kernel: Kernel,
    stops: tuple[int, ...],
    footprint: Footprint,
    policy: Policy,
    params: list[jax.Array],
    seed: Any,
    trials: jax.Array,
) -> dict[str, jax.Array]:
    """Each observation as (stop, ..., trial): from the dispatcher, or as part of the caller's own trace."""
    # Under `jit` even a fresh array is a tracer, so this also notices a trace that no argument comes from.
    if checks.traced((params, seed, trials, jnp.arange(1))):
        shape = choose_tile(policy, kernel, footprint, Mode.REVERSE, len(trials), stops=stops)
        return _observe_traced(PointScan(kernel, stops, Mode.REVERSE, shape), params, seed, trials)
    by_tile = dispatch_trials(
        _observe_tile,
        (params, seed),
        jax.device_get(trials),
        kernel=kernel,
        stops=stops,
        footprint=footprint,
        mode=Mode.REVERSE,
        policy=policy,
    )
    joined = jax.tree.map(lambda *arrays: np.concatenate(arrays, -1)[..., : len(trials)], *by_tile)
    return jax.device_put(joined)


_observe_traced = jax.jit(PointScan.observe, static_argnums=0)


def _observe_tile(
    point_scan: PointScan, params: list[jax.Array], seed: jax.Array, trials: jax.Array, is_real: jax.Array
) -> dict[str, jax.Array]:
    return point_scan.observe(params, seed, trials)

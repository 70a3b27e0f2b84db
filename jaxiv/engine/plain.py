"""The plain engine: what the fast one computes, with none of its devices. The tests hold the two equal."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxiv.core.types import Source, Tree
from jaxiv.engine.random import keys, noise
from jaxiv.engine.rows import first_state


def simulate(source: Source, algorithms: Any, steps: int, trials: int, seed: int) -> Tree:
    """Theta after every step, with shape (point, trial, step, ...).

    `algorithms` is one algorithm whose numbers have a leading axis of grid points.
    """

    def stream(algorithm: Any, trial: jax.Array) -> Tree:
        randomness = noise.randomness(jnp.uint32(seed), trial, steps, source.normals)

        def step(states: tuple[Tree, Tree], now: tuple[jax.Array, jax.Array]) -> tuple[Tree, Tree]:
            own, t = now
            of_problem, row = source.advance(states[0], own, t)
            state = algorithm.step(states[1], row, t)
            return (of_problem, state), algorithm.estimate(state)[0]

        row = source.draw(randomness[0])  # for its shapes
        state = keys.for_trial(algorithm, algorithm.init(row.x.size, row.z.size), row, seed, trial)
        start = first_state(source, jnp.uint32(seed), trial), state
        return jax.lax.scan(step, start, (randomness, jnp.arange(1.0, steps + 1)))[1]

    over_trials = jax.vmap(stream, (None, 0))
    over_points = jax.vmap(over_trials, (0, None), axis_size=None if jax.tree.leaves(algorithms) else 1)
    return over_points(algorithms, jnp.arange(trials, dtype=jnp.uint32))

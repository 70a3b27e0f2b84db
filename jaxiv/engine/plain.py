"""The plain engine: what the fast one computes, with none of its devices. The tests hold the two equal."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxiv.core.types import Source, Tree
from jaxiv.engine import noise


def simulate(source: Source, algorithms: Any, steps: int, trials: int, seed: int) -> Tree:
    """Theta after every step, with shape (point, trial, step, ...).

    `algorithms` is one algorithm whose numbers have a leading axis of grid points.
    """

    def stream(algorithm: Any, trial: jax.Array) -> Tree:
        randomness = noise.randomness(jnp.uint32(seed), trial, steps, source.normals)

        def step(state: Tree, drawn: tuple[jax.Array, jax.Array]) -> tuple[Tree, Tree]:
            t, own = drawn
            state = algorithm.step(state, source.draw(own), t)
            return state, algorithm.estimate(state)[0]

        row = source.draw(randomness[0])
        start = algorithm.init(row.x.size, row.z.size)
        return jax.lax.scan(step, start, (jnp.arange(1.0, steps + 1), randomness))[1]

    over_trials = jax.vmap(stream, (None, 0))
    over_points = jax.vmap(over_trials, (0, None))
    return over_points(algorithms, jnp.arange(trials, dtype=jnp.uint32))

"""The scan under `jax_disable_jit`: one stream at a time in Python, so that a breakpoint sees numbers."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxiv.engine.devices.compiled import Advanced
from jaxiv.engine.devices.policy import TileShape
from jaxiv.engine.devices.tiles import Tile, numbers_of
from jaxiv.engine.kernel import LAST_ONLY
from jaxiv.engine.passes.stages import Stages
from jaxiv.engine.precision import precision
from jaxiv.engine.random import noise

ONE_STREAM = TileShape(lanes=1, points=1, block=2, plain=True)


class PythonKernel(NamedTuple):
    """The functions that a `Kernel`'s graphs were traced from. Numbers and states are flat lists."""

    start: Callable[..., list[jax.Array]]  # numbers, seed, trial -> state
    step: Callable[..., list[jax.Array]]  # numbers, state, randomness, t -> state
    observe: Callable[..., list[jax.Array]]  # numbers, state, t, seed, trial -> observations


class EagerScan(NamedTuple):
    """It stands in for a `Scan`, on tiles of the shape `ONE_STREAM`."""

    functions: PythonKernel
    stages: Stages
    shared: list[Any]
    dtype: np.dtype

    def wait_until_compiled(self) -> None:
        """There is nothing to compile."""

    def advance(self, work: Sequence[Tile], now: np.ndarray, stops: int) -> list[Advanced]:
        seed, done, end, *checkpoints = now[: 3 + stops].tolist()
        with precision(self.dtype):
            return [self._advance_stream(tile, jnp.uint32(seed), done, end, checkpoints) for tile in work]

    def _advance_stream(
        self, tile: Tile, seed: jax.Array, done: int, end: int, checkpoints: list[int]
    ) -> Advanced:
        kernel, trial = self.stages.kernel, jnp.asarray(tile.first_trial[0])
        of_tile = zip(numbers_of(self.stages, self.shared, tile), self.stages.varies, strict=True)
        numbers = [jnp.asarray(number[0] if varies else number) for number, varies in of_tile]
        if done:
            state = [jnp.asarray(tile.state[leaf][0, 0, ..., 0]) for leaf in range(kernel.leaves)]
        else:
            with jax.disable_jit():
                state = self.functions.start(numbers, seed, trial)

        observations = []
        for step in range(done + 1, end + 1):
            randomness, t = _randomness(seed, trial, step - 1, kernel.normals), jnp.asarray(step, float)
            with jax.disable_jit():
                state = self.functions.step(numbers, state, randomness, t)
            if step in checkpoints:  # with `jit` on, or the loop over held-out rows would take seconds
                observations.append(self.functions.observe(numbers, state, t, seed, trial))

        # A tile's arrays have axes for batches, for points or copies, and for trials.
        records = []
        for (_, name), values in zip(kernel.observed, zip(*observations, strict=True), strict=False):
            kept = np.stack(values[-1:] if name in LAST_ONLY else values)
            records.append(kept[None, :, None, ..., None])
        held = {leaf: array[None, None, ..., None] for leaf, array in enumerate(state)}
        return held, records


@jax.jit(static_argnums=3)
def _randomness(seed: jax.Array, trial: jax.Array, done: jax.Array, normals: int) -> jax.Array:
    """That of the step after `done`."""
    if not normals:
        return noise.keys(seed, trial, done, 1)[0]
    return noise.normals(seed, trial, done - done % 2, 2, normals)[done % 2].astype(float)

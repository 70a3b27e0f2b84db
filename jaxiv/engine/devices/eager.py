"""The scan under `jax_disable_jit`: one stream at a time in Python, so that a breakpoint sees numbers."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxiv.engine.devices.layout import TileLayout
from jaxiv.engine.devices.reduction import Advanced, Gatherer, Reducer
from jaxiv.engine.kernel import LAST_ONLY
from jaxiv.engine.loops.streams import params_of_tile
from jaxiv.engine.precision import precision
from jaxiv.engine.random import noise
from jaxiv.engine.tile import Clock, Tile, TileState


class PythonKernel(NamedTuple):
    """The functions that a `Kernel`'s graphs were traced from. Params and states are flat lists."""

    start: Callable[..., list[jax.Array]]  # params, seed, trial -> state
    step: Callable[..., list[jax.Array]]  # params, state, randomness, t -> state
    observe: Callable[..., list[jax.Array]]  # params, state, t, seed, trial -> observations


class EagerScan(NamedTuple):
    """It stands in for a `CompiledScan`, on tiles of one trial at one grid point."""

    functions: PythonKernel
    layout: TileLayout
    dtype: np.dtype
    reducer: Reducer

    def wait_until_compiled(self) -> None:
        """There is nothing to compile."""

    def advance(self, tiles: Sequence[Tile], clock: Clock) -> Advanced:
        gatherer = Gatherer(self.reducer, tiles, clock)
        with precision(self.dtype):
            for index, tile in enumerate(tiles):
                gatherer.add(index, *self._advance_stream(tile, clock))
        return gatherer.result()

    def _advance_stream(self, tile: Tile, clock: Clock) -> tuple[TileState, list[np.ndarray]]:
        staged = self.layout.staged
        seed, trial = jnp.uint32(clock.seed), jnp.asarray(tile.first_trial[0])
        flagged = zip(params_of_tile(staged, self.layout.shared_params, tile), staged.varies, strict=True)
        params = [jnp.asarray(param[0] if varies else param) for param, varies in flagged]
        # A tile's state has axes (batch, copy, ..., lanes), and here each of the three has length one.
        if clock.start:
            state = [jnp.asarray(tile.state[leaf][0, 0, ..., 0]) for leaf in range(staged.kernel.num_leaves)]
        else:
            with jax.disable_jit():
                state = self.functions.start(params, seed, trial)

        by_stop = []
        for step in range(clock.start + 1, clock.end + 1):
            randomness = _randomness(seed, trial, step - 1, staged.kernel.normals)
            t = jnp.asarray(step, float)
            with jax.disable_jit():
                state = self.functions.step(params, state, randomness, t)
            if step in clock.stops:  # with `jit` on, or the loop over held-out rows would take seconds
                by_stop.append(self.functions.observe(params, state, t, seed, trial))

        records = []
        for (_, name), arrays in zip(staged.kernel.observations, zip(*by_stop, strict=True), strict=False):
            kept = np.stack(arrays[-1:] if name in LAST_ONLY else arrays)
            records.append(kept[None, :, None, ..., None])  # (batch, stop, point, ..., lanes)
        return {leaf: array[None, None, ..., None] for leaf, array in enumerate(state)}, records


@jax.jit(static_argnums=3)
def _randomness(seed: jax.Array, trial: jax.Array, done: jax.Array, normals: int) -> jax.Array:
    """The normals or the key of the step after `done`."""
    if not normals:
        return noise.keys(seed, trial, done, 1)[0]
    return noise.normals(seed, trial, done - done % 2, 2, normals)[done % 2].astype(float)

"""`CompiledScan`: a kernel's compiled programs, and the calls that advance its tiles."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from jaxiv.core import config
from jaxiv.core.types import Tree
from jaxiv.engine.devices.dispatch import devices_for, dispatch, out_of_memory, threads_for
from jaxiv.engine.devices.layout import TileLayout
from jaxiv.engine.devices.options import options_for
from jaxiv.engine.devices.placement import BY_TILE, REPLICATED, placement_on
from jaxiv.engine.devices.policy import Policy
from jaxiv.engine.devices.reduction import Advanced, Gatherer, Reducer
from jaxiv.engine.devices.threads import in_background, wait
from jaxiv.engine.kernel import LAST_ONLY
from jaxiv.engine.loops import gpu, scan
from jaxiv.engine.loops.gpu import StretchClock
from jaxiv.engine.passes.stages import StagedKernel
from jaxiv.engine.precision import precision
from jaxiv.engine.tile import Clock, Tile, TileShape, TileState

Program = Callable[..., Any]
"""A function of (staged kernel, tile shape, shared params, packed clock, tile). The first two are static."""


class CompiledScan:
    """The scan for the tiles of one layout. It compiles in the background, so that several can at once."""

    def __init__(self, layout: TileLayout, policy: Policy, dtype: np.dtype, reducer: Reducer) -> None:
        self._kernel = layout.staged.kernel
        self._shape = layout.shape
        self._policy = policy
        self._dtype = dtype
        self._reducer = reducer
        self._placement = placement_on(devices_for(self._kernel, policy))
        # One call keeps all the devices of a mesh busy. A single CPU device needs a thread for each core.
        self._threads = 1 if self._placement.mesh else threads_for(self._kernel, policy.workers())
        with precision(dtype), out_of_memory(policy, self._shape):
            self._shared_params = self._placement.replicate(layout.shared_params)
            clock = self._place(blank_clock(self._shape))
            arguments = self._shared_params, clock, self._place(layout.example())
            arrays, structure = jax.tree.flatten(arguments)
            types = tuple(map(self._placement.type_of, arrays))
            key = layout.staged, self._shape, structure, types, self._placement.mesh, config.cache_key()
            self._executables = {
                program: in_background(_compile, program, *key) for program in programs_for(self._shape)
            }

    def wait_until_compiled(self) -> None:
        with out_of_memory(self._policy, self._shape):
            for executable in self._executables.values():
                wait(executable)

    def advance(self, tiles: Sequence[Tile], clock: Clock) -> Advanced:
        """Takes whole rows of tiles through the clock's steps, and reduces what it observes at the stops."""
        gatherer = Gatherer(self._reducer, tiles, clock)
        size = self._placement.tiles_per_call

        def advance_together(first: int) -> None:
            group = tiles[first : first + size]
            stacked = self._placement.stack(group)
            add: Callable[[int, TileState, Any], None] = gatherer.add
            if not self._shape.gpu:
                state, padded = self._call(scan.advance_tile, self._place(clock.pack()), stacked)
                records = [self._placement.to_host(record)[:, :, : len(clock.stops)] for record in padded]
                by_tile = [[record[i] for record in records] for i in range(len(group))]
            else:
                state, by_stop = self._advance_in_stretches(stacked, clock)
                if self._reducer.keep_trials or not clock.stops:
                    by_tile = self._copied_records(by_stop, len(group))
                else:
                    by_tile = self._reducer.from_device(by_stop, clock.stops, group, self._placement.to_host)
                    add = gatherer.add_reduced
            jax.block_until_ready(state)
            shares = {leaf: self._placement.unstack(array) for leaf, array in state.items()}
            for i, observed in enumerate(by_tile):
                add(first + i, {leaf: share[i] for leaf, share in shares.items()}, observed)

        with precision(self._dtype):
            dispatch(advance_together, range(0, len(tiles), size), self._policy, self._shape, self._threads)
        return gatherer.result()

    def _advance_in_stretches(self, tile: Tile, clock: Clock) -> tuple[TileState, list[Tree]]:
        """Queues a GPU's calls for the clock's steps, and waits for none of them.

        It gives the new state and, for each stop, the observations: reduced, unless the trials are kept.
        """

        def stretch_clock(start: int, end: int) -> jax.Array:
            return jax.device_put(self._place(StretchClock.first(clock.seed, start, end, self._shape).pack()))

        tile = jax.device_put(tile)
        if clock.start == 0:
            tile = tile._replace(state=self._call(gpu.start_tile, stretch_clock(0, 0), tile))
        by_stop = []
        done = clock.start
        for target in sorted({*clock.stops, clock.end}):
            packed_clock = stretch_clock(done, target)
            for _ in range(gpu.count_stretches(done, target, self._shape)):
                state, packed_clock = self._call(gpu.run_stretch, packed_clock, tile)
                tile = tile._replace(state=state)
            done = target
            if target not in clock.stops:
                continue
            observed = self._call(gpu.observe_tile, packed_clock, tile)
            if not self._reducer.keep_trials:
                observed = self._reducer.on_device(observed, tile.real_trials)
            elif target < clock.stops[-1]:
                named = zip(self._kernel.observations, observed, strict=True)
                observed = [None if name in LAST_ONLY else array for (_, name), array in named]
            by_stop.append(observed)
        return tile.state, by_stop

    def _copied_records(self, by_stop: Sequence[Tree], tiles: int) -> list[Any]:
        """For each tile of a GPU's call, its observations with shape (batch, stop, point, ..., lanes)."""
        records = [
            np.stack([self._placement.to_host(array) for array in arrays if array is not None], axis=2)
            for arrays in zip(*by_stop, strict=True)
        ]
        return [[record[i] for record in records] for i in range(tiles)]

    def _call(self, program: Program, packed_clock: Any, tile: Tile) -> Any:
        return self._executables[program].result()(self._shared_params, packed_clock, tile)

    def _place(self, argument: Any) -> Any:
        """The same argument for each tile of a call."""
        return self._placement.stack([argument])


def programs_for(shape: TileShape) -> list[Program]:
    """The programs that advance tiles of this shape."""
    return [gpu.start_tile, gpu.run_stretch, gpu.observe_tile] if shape.gpu else [scan.advance_tile]


def blank_clock(shape: TileShape) -> np.ndarray:
    """A packed clock of the type that those programs take."""
    return StretchClock(0, 0, 0, 0).pack() if shape.gpu else Clock(0, 0, 0).pack()


def jitted(program: Program, staged: StagedKernel, shape: TileShape, mesh: Mesh | None) -> Any:
    """The program for one tile, or for one tile on each device of the mesh."""

    def on_tile(shared_params: list[Any], packed_clock: jax.Array, tile: Tile) -> Any:
        return program(staged, shape, shared_params, packed_clock, tile)

    if mesh is None:
        return jax.jit(on_tile)
    in_specs = REPLICATED, BY_TILE, BY_TILE
    return jax.jit(jax.shard_map(on_tile, mesh=mesh, in_specs=in_specs, out_specs=BY_TILE, check_vma=False))


@functools.lru_cache(maxsize=128)
def _compile(
    program: Program,
    staged: StagedKernel,
    shape: TileShape,
    structure: Any,
    types: tuple[jax.ShapeDtypeStruct, ...],
    mesh: Mesh | None,
    settings: Any,
) -> Any:
    """`settings` are those of JAX that this thread has. They are here only to key the cache."""
    lowered = jitted(program, staged, shape, mesh).lower(*structure.unflatten(types))
    return lowered.compile(options_for(shape))

"""`CompiledScan`: a kernel's compiled programs, and the calls that advance its tiles."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from jaxiv.core import config
from jaxiv.engine.devices.dispatch import devices_for, dispatch, out_of_memory, threads_for
from jaxiv.engine.devices.layout import TileLayout
from jaxiv.engine.devices.options import options_for
from jaxiv.engine.devices.placement import BY_TILE, REPLICATED, placement_on
from jaxiv.engine.devices.policy import Policy
from jaxiv.engine.devices.threads import in_background, wait
from jaxiv.engine.kernel import LAST_ONLY
from jaxiv.engine.loops import gpu, scan
from jaxiv.engine.loops.gpu import StretchClock
from jaxiv.engine.passes.stages import StagedKernel
from jaxiv.engine.precision import precision
from jaxiv.engine.tile import Clock, Tile, TileShape, TileState

Program = Callable[..., Any]
"""A function of (staged kernel, tile shape, shared params, packed clock, tile). The first two are static."""


class TileResult(NamedTuple):
    """A tile after a clock's steps."""

    state: TileState  # it stays on its device
    records: list[np.ndarray]  # each of the kernel's observations: (batch, stop, point, ..., lanes)


class CompiledScan:
    """The scan for the tiles of one layout. It compiles in the background, so that several can at once."""

    def __init__(self, layout: TileLayout, policy: Policy, dtype: np.dtype) -> None:
        self._kernel = layout.staged.kernel
        self._shape = layout.shape
        self._policy = policy
        self._dtype = dtype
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

    def advance(self, tiles: Sequence[Tile], clock: Clock) -> list[TileResult]:
        """Takes each tile through the clock's steps, and observes it at the clock's stops."""

        def advance_together(group: Sequence[Tile]) -> list[TileResult]:
            stacked = self._placement.stack(group)
            if self._shape.gpu:
                state, records = self._advance_in_stretches(stacked, clock)
            else:
                state, padded = self._call(scan.advance_tile, self._place(clock.pack()), stacked)
                records = [self._placement.to_host(record)[:, :, : len(clock.stops)] for record in padded]
            return self._by_tile(state, records)[: len(group)]

        size = self._placement.tiles_per_call
        groups = [tiles[first : first + size] for first in range(0, len(tiles), size)]
        with precision(self._dtype):
            results = dispatch(advance_together, groups, self._policy, self._shape, self._threads)
        return [result for group in results for result in group]

    def _advance_in_stretches(self, tile: Tile, clock: Clock) -> tuple[TileState, list[np.ndarray]]:
        """Queues a GPU's calls for the clock's steps. It waits for none of them until all are queued."""

        def stretch_clock(start: int, end: int) -> jax.Array:
            return jax.device_put(self._place(StretchClock.first(clock.seed, start, end, self._shape).pack()))

        tile = jax.device_put(tile)
        if clock.start == 0:
            tile = tile._replace(state=self._call(gpu.start_tile, stretch_clock(0, 0), tile))
        records: list[list[jax.Array]] = [[] for _ in self._kernel.observations]
        done = clock.start
        for target in sorted({*clock.stops, clock.end}):
            packed_clock = stretch_clock(done, target)
            for _ in range(gpu.count_stretches(done, target, self._shape)):
                state, packed_clock = self._call(gpu.run_stretch, packed_clock, tile)
                tile = tile._replace(state=state)
            done = target
            if target in clock.stops:
                observed = self._call(gpu.observe_tile, packed_clock, tile)
                for (_, name), record, array in zip(
                    self._kernel.observations, records, observed, strict=True
                ):
                    if name in LAST_ONLY:
                        record.clear()
                    record.append(array)
        on_host = [[self._placement.to_host(array) for array in record] for record in records if record]
        return tile.state, [np.stack(record, axis=2) for record in on_host]

    def _by_tile(self, state: TileState, records: list[np.ndarray]) -> list[TileResult]:
        """The results of one call, parted into those of its tiles. `records` have a first axis of them."""
        jax.block_until_ready(state)
        shares = {leaf: self._placement.unstack(array) for leaf, array in state.items()}
        return [
            TileResult({leaf: share[i] for leaf, share in shares.items()}, [record[i] for record in records])
            for i in range(self._placement.tiles_per_call)
        ]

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

"""`Scan`: a kernel's compiled scan, and the cores, devices and hosts that run its tiles."""

import functools
import operator
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxiv.engine import tiles
from jaxiv.engine.policy import Policy, TileShape
from jaxiv.engine.precision import precision
from jaxiv.engine.stages import Stages
from jaxiv.engine.streams import State
from jaxiv.engine.threads import in_background, in_threads, threads_for, wait
from jaxiv.engine.tiles import Tile

Advanced = tuple[State, list[np.ndarray]]


class Scan:
    """It compiles in the background, so that several can at once."""

    def __init__(
        self,
        stages: Stages,
        shape: TileShape,
        shared: list[Any],
        example: Tile,
        policy: Policy,
        dtype: np.dtype,
    ) -> None:
        devices = tuple(policy.device_list())
        self._mesh = Mesh(np.array(devices), ("tiles",)) if len(devices) > 1 else None
        self._workers = policy.workers() if self._mesh else threads_for(stages.kernel, policy.workers())
        self._dtype = dtype
        with precision(dtype):
            self._shared = jax.tree.map(self._place, shared) if self._mesh else jax.device_put(shared)
            arguments = (self._shared, self._place(tiles.clock(0, 0, 0, ())), self._stack([example]))
            leaves, structure = jax.tree.flatten(arguments)
            types = tuple(self._type_of(leaf) for leaf in leaves)
        self._compiled = in_background(_compile, stages, shape, structure, types, self._mesh, dtype)

    def wait_until_compiled(self) -> None:
        wait(self._compiled)

    def advance(self, work: Sequence[Tile], now: np.ndarray, stops: int) -> list[Advanced]:
        """Each tile's new state, and its observations at the first `stops` stops of the clock."""
        compiled, placed = wait(self._compiled), self._place(now)

        def unpack(state: State, records: list[Any]) -> Advanced:
            return jax.tree.map(np.asarray, state), [np.asarray(array)[:, :stops] for array in records]

        def alone(tile: Tile) -> Advanced:
            return unpack(*compiled(self._shared, placed, tile))

        def sharded(group: Sequence[Tile]) -> list[Advanced]:
            out = jax.tree.map(np.asarray, compiled(self._shared, placed, self._stack(group)))
            return [unpack(*jax.tree.map(operator.itemgetter(i), out)) for i in range(len(group))]

        if self._mesh is None:
            return in_threads(alone, work, self._workers, self._dtype)
        groups = [work[i : i + self._workers] for i in range(0, len(work), self._workers)]
        return [out for group in in_threads(sharded, groups, 1, self._dtype) for out in group]

    def _stack(self, work: Sequence[Tile]) -> Tile:
        """One tile for each device. Spare devices repeat the last, and their results are dropped."""
        if self._mesh is None:
            return work[0]
        padded = [*work, *[work[-1]] * (self._workers - len(work))]
        return jax.tree.map(lambda *leaves: self._place(np.stack(leaves), "tiles"), *padded)

    def _place(self, array: np.ndarray, *axes: str) -> jax.Array:
        if self._mesh is None:
            return jax.device_put(array)
        sharding = NamedSharding(self._mesh, PartitionSpec(*axes))
        return jax.make_array_from_callback(array.shape, sharding, lambda index: array[index])

    def _type_of(self, leaf: Any) -> jax.ShapeDtypeStruct:
        sharding = None if self._mesh is None else leaf.sharding
        return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=sharding)


def jitted(stages: Stages, shape: TileShape, mesh: Mesh | None) -> Any:
    """The scan of one tile, or of one tile on each device of the mesh."""

    def scan_tile(shared: list[Any], now: jax.Array, tile: Tile) -> Any:
        return tiles.advance(stages, shape, shared, now, tile)

    def scan_own_tile(shared: list[Any], now: jax.Array, tile: Tile) -> Any:
        return jax.tree.map(lambda a: a[None], scan_tile(shared, now, jax.tree.map(lambda a: a[0], tile)))

    if mesh is None:
        return jax.jit(scan_tile)
    whole, split = PartitionSpec(), PartitionSpec("tiles")
    each = jax.shard_map(
        scan_own_tile, mesh=mesh, in_specs=(whole, whole, split), out_specs=split, check_vma=False
    )
    # With several hosts every one gets all the results: the only communication there is.
    return jax.jit(each, out_shardings=NamedSharding(mesh, whole if jax.process_count() > 1 else split))


@functools.lru_cache(maxsize=128)
def _compile(stages: Stages, shape: TileShape, structure: Any, types: Any, mesh: Any, dtype: np.dtype) -> Any:
    with precision(dtype):
        lowered = jitted(stages, shape, mesh).lower(*structure.unflatten(types))
        return lowered.compile(dict(shape.compiler_options()))

"""Where the arguments of a compiled call live: on one device, or one tile on each device of a mesh."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxiv.core.types import Tree

REPLICATED = PartitionSpec()
BY_TILE = PartitionSpec("tiles")


class OneDevice:
    """Each call advances one tile."""

    mesh = None
    tiles_per_call = 1

    def replicate(self, arrays: Tree) -> Tree:
        """Arrays that all tiles share, moved to where each can read them."""
        return jax.device_put(arrays)

    def stack(self, trees: Sequence[Tree]) -> Tree:
        """The argument of one call, from that of each of its tiles."""
        return trees[0]

    def unstack(self, array: jax.Array) -> Sequence[Any]:
        """Each tile's share of a result, left on its device."""
        return [array]

    def to_host(self, array: jax.Array) -> np.ndarray:
        """A result, with a new first axis of the call's tiles."""
        return np.asarray(array)[None]

    def type_of(self, array: Any) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(array.shape, array.dtype)


class DeviceMesh:
    """Each call advances one tile on each device, in step. It has the methods of `OneDevice`."""

    def __init__(self, devices: Sequence[Any]) -> None:
        self.mesh = Mesh(np.array(devices), ("tiles",))
        self.tiles_per_call = len(devices)

    def replicate(self, arrays: Tree) -> Tree:
        sharding = NamedSharding(self.mesh, REPLICATED)

        def place(array: np.ndarray) -> jax.Array:
            return jax.make_array_from_callback(array.shape, sharding, lambda index: array[index])

        return jax.tree.map(place, arrays)

    def stack(self, trees: Sequence[Tree]) -> Tree:
        """They are joined on their first axis. Spare devices repeat the last tile, and are ignored."""
        sharding = NamedSharding(self.mesh, BY_TILE)
        devices = list(enumerate(self.mesh.devices))

        def join(*arrays: Any) -> jax.Array:
            shards = [jax.device_put(arrays[min(i, len(arrays) - 1)], device) for i, device in devices]
            shape = (self.tiles_per_call * len(arrays[0]), *arrays[0].shape[1:])
            return jax.make_array_from_single_device_arrays(shape, sharding, shards)

        return jax.tree.map(join, *trees)

    def unstack(self, array: jax.Array) -> Sequence[Any]:
        shards = sorted(array.addressable_shards, key=lambda shard: shard.index[0].start)
        return [shard.data for shard in shards]

    def to_host(self, array: jax.Array) -> np.ndarray:
        batches = len(array) // self.tiles_per_call
        return np.asarray(array).reshape(self.tiles_per_call, batches, *array.shape[1:])

    def type_of(self, array: Any) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(array.shape, array.dtype, sharding=array.sharding)


def placement_on(devices: Sequence[Any]) -> OneDevice | DeviceMesh:
    return DeviceMesh(devices) if len(devices) > 1 else OneDevice()

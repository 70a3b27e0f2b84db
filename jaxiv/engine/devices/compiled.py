"""`Scan`: a kernel's compiled scan, and the cores, devices and hosts that run its tiles."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxiv.core import config
from jaxiv.core.errors import JaxivError
from jaxiv.engine.devices import tiles
from jaxiv.engine.devices.policy import Policy, TileShape
from jaxiv.engine.devices.threads import in_background, in_threads, threads_for, wait
from jaxiv.engine.devices.tiles import Tile
from jaxiv.engine.kernel import LAST_ONLY, Kernel
from jaxiv.engine.loops import gpu as wide
from jaxiv.engine.loops.streams import State
from jaxiv.engine.passes.stages import Stages
from jaxiv.engine.precision import precision

Advanced = tuple[State, list[np.ndarray]]
WHOLE, SPLIT = PartitionSpec(), PartitionSpec("tiles")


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
        devices = devices_for(stages.kernel, policy)
        self._mesh = Mesh(np.array(devices), ("tiles",)) if len(devices) > 1 else None
        self._workers = len(devices) if self._mesh else threads_for(stages.kernel, policy.workers())
        self._kernel, self._shape, self._policy, self._dtype = stages.kernel, shape, policy, dtype
        with precision(dtype), out_of_memory(policy, shape):
            self._shared = jax.tree.map(self._place, shared) if self._mesh else jax.device_put(shared)
            now = wide.clock(0, 0, 0, shape) if shape.wide else tiles.clock(0, 0, 0, ())
            leaves, structure = jax.tree.flatten((self._shared, self._stack([now]), self._stack([example])))
            types = tuple(self._type_of(leaf) for leaf in leaves)
            arguments = stages, shape, structure, types, self._mesh, config.cache_key()
            self._compiled = {
                program: in_background(_compile, program, *arguments) for program in programs(shape)
            }

    def wait_until_compiled(self) -> None:
        with out_of_memory(self._policy, self._shape):
            for compiled in self._compiled.values():
                wait(compiled)

    def advance(self, work: Sequence[Tile], now: np.ndarray, stops: int) -> list[Advanced]:
        """Each tile's new state, which stays on its device, and its observations at so many `stops`."""
        run = self._in_stretches if self._shape.wide else self._at_once

        def one(group: Sequence[Tile]) -> list[Advanced]:
            state, records = run(self._stack(group), now, stops)
            shares = {leaf: self._shares(array) for leaf, array in jax.block_until_ready(state).items()}
            return [
                ({leaf: own[i] for leaf, own in shares.items()}, [array[i] for array in records])
                for i in range(len(group))
            ]

        together, threads = (self._workers, 1) if self._mesh else (1, self._workers)
        groups = [work[i : i + together] for i in range(0, len(work), together)]
        with precision(self._dtype), out_of_memory(self._policy, self._shape):
            return [out for group in in_threads(one, groups, threads) for out in group]

    def _at_once(self, tile: Tile, now: np.ndarray, stops: int) -> tuple[State, list[np.ndarray]]:
        state, records = self._compiled[tiles.advance].result()(self._shared, self._stack([now]), tile)
        return state, [self._on_host(array)[:, :, :stops] for array in records]

    def _in_stretches(self, tile: Tile, now: np.ndarray, stops: int) -> tuple[State, list[np.ndarray]]:
        start, stretch, observe = (compiled.result() for compiled in self._compiled.values())
        seed, done, end, *goals = now[: 3 + stops].tolist()
        tile = jax.device_put(tile)
        if not done:
            tile = tile._replace(
                state=start(self._shared, self._stack([wide.clock(seed, 0, 0, self._shape)]), tile)
            )
        seen: list[list[jax.Array]] = [[] for _ in self._kernel.observed]
        for goal in dict.fromkeys([*goals, end]):
            clock = jax.device_put(self._stack([wide.clock(seed, done, goal, self._shape)]))
            for _ in range(wide.calls(done, goal, self._shape)):
                state, clock = stretch(self._shared, clock, tile)
                tile = tile._replace(state=state)
            done = goal
            if goal in goals:
                new = zip(self._kernel.observed, seen, observe(self._shared, clock, tile), strict=True)
                seen = [[array] if name in LAST_ONLY else [*old, array] for (_, name), old, array in new]
        return tile.state, [np.stack([self._on_host(a) for a in own], 2) for own in seen if own]

    def _stack(self, work: Sequence[Any]) -> Any:
        """One for each device, joined on their first axis. Spare devices repeat the last, and are ignored."""
        if self._mesh is None:
            return work[0]
        sharding = NamedSharding(self._mesh, SPLIT)
        places = [(i, device) for i, device in enumerate(self._mesh.devices) if device in jax.local_devices()]

        def join(*leaves: Any) -> jax.Array:
            shards = [jax.device_put(leaves[min(i, len(work) - 1)], device) for i, device in places]
            shape = (self._workers * len(leaves[0]), *leaves[0].shape[1:])
            return jax.make_array_from_single_device_arrays(shape, sharding, shards)

        return jax.tree.map(join, *work)

    def _shares(self, array: jax.Array) -> Sequence[Any]:
        """Each device's part."""
        if self._mesh is None:
            return [array]
        if jax.process_count() > 1:  # the leader may save at any time, and cannot ask the others then
            return list(self._on_host(array))
        return [shard.data for shard in sorted(array.addressable_shards, key=lambda s: s.index[0].start)]

    def _on_host(self, array: jax.Array) -> np.ndarray:
        """With a new first axis of devices. Between hosts, this is the only communication there is."""
        if self._mesh and jax.process_count() > 1:
            array = _gather(self._mesh)(array)
        return np.asarray(array).reshape(
            self._workers if self._mesh else 1, self._shape.batches, *array.shape[1:]
        )

    def _place(self, array: np.ndarray) -> jax.Array:
        assert self._mesh is not None
        sharding = NamedSharding(self._mesh, WHOLE)
        return jax.make_array_from_callback(array.shape, sharding, lambda index: array[index])

    def _type_of(self, leaf: Any) -> jax.ShapeDtypeStruct:
        sharding = None if self._mesh is None else leaf.sharding
        return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=sharding)


def devices_for(kernel: Kernel, policy: Policy) -> list[Any]:
    """The policy's devices; or one in each process, if the kernel must not run on all of them at once."""
    devices = policy.device_list()
    crowds_the_cpu = kernel.factorises and devices[0].platform == "cpu"  # see `threads_for`
    if not (crowds_the_cpu or kernel.needs_plain_loops):
        return devices
    first_of_process: dict[int, Any] = {}
    for device in devices:
        first_of_process.setdefault(device.process_index, device)
    return list(first_of_process.values())


@contextlib.contextmanager
def out_of_memory(policy: Policy, shape: TileShape) -> Iterator[None]:
    """Turns XLA's error into one that names the setting."""
    try:
        yield
    except jax.errors.JaxRuntimeError as error:
        if "RESOURCE_EXHAUSTED" not in str(error):
            raise
        half = policy.budget() // 2
        remedy = f"Policy(memory={half}), or --memory {half}" if shape.wide else "a Policy with fewer threads"
        remedy = "a Policy with fewer lanes" if policy.lanes else remedy
        raise JaxivError(
            f"the device ran out of memory with {shape.trials * shape.points:,} streams at once. "
            f"What was saved is kept; to carry on with fewer, give {remedy}"
        ) from error


def programs(shape: TileShape) -> list[Callable[..., Any]]:
    """Each takes (stages, shape, shared numbers, clock, tile)."""
    return [tiles.start, tiles.stretch, tiles.observe] if shape.wide else [tiles.advance]


def jitted(program: Callable[..., Any], stages: Stages, shape: TileShape, mesh: Mesh | None) -> Any:
    """The program for one tile, or for one tile on each device of the mesh."""

    def on_tile(shared: list[Any], now: jax.Array, tile: Tile) -> Any:
        return program(stages, shape, shared, now, tile)

    if mesh is None:
        return jax.jit(on_tile)
    return jax.jit(
        jax.shard_map(on_tile, mesh=mesh, in_specs=(WHOLE, SPLIT, SPLIT), out_specs=SPLIT, check_vma=False)
    )


@functools.lru_cache(maxsize=128)
def _compile(
    program: Any, stages: Stages, shape: TileShape, structure: Any, types: Any, mesh: Any, settings: Any
) -> Any:
    """`settings` are those of JAX that this thread has. They are here only to key the cache."""
    lowered = jitted(program, stages, shape, mesh).lower(*structure.unflatten(types))
    return lowered.compile(dict(shape.compiler_options()))


@functools.cache
def _gather(mesh: Mesh) -> Callable[[jax.Array], jax.Array]:
    return jax.jit(lambda array: array, out_shardings=NamedSharding(mesh, WHOLE))

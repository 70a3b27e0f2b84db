"""Compiles the scan, and spreads tiles over cores, devices and hosts."""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxiv.core.types import Tree
from jaxiv.engine import scan
from jaxiv.engine.policy import Policy, Tiling

T = TypeVar("T")
STOPS = 64  # checkpoints in one call; fixed, so that new checkpoints compile nothing
Leaves = list[Any]


class Program(NamedTuple):
    """All that a compiled scan depends on, apart from the shapes of its arguments."""

    case: Any  # the tree structure of a `Case`
    varies: tuple[bool, ...]  # which of its leaves differ between grid points
    state: Any  # the tree structure of the state
    tiling: Tiling

    def __call__(self, shared: Leaves, clock: jax.Array, tile: "Tile") -> tuple[Leaves, Tree]:
        """Advance one tile. `clock` holds the seed, the start, the end and the stops."""
        tiling, steps = self.tiling, clock[1:].astype(jnp.int32)
        cases = self._case(shared, False), self._case(tile.varied, True)

        def run(batch: tuple[jax.Array, Leaves]) -> tuple[Leaves, Tree]:
            streams, state = scan.Streams(clock[0], batch[0], tiling), self.state.unflatten(batch[1])
            state, records = scan.advance(streams, *cases, state, steps[0], steps[2:], steps[1])
            return jax.tree.leaves(state), records

        trials = tile.first_trial + jnp.arange(tiling.trials, dtype=jnp.uint32).reshape(-1, tiling.lanes)
        if tiling.batches > 1:
            return jax.lax.map(run, (trials, tile.state))
        return jax.tree.map(lambda a: a[None], run(jax.tree.map(lambda a: a[0], (trials, tile.state))))

    def _case(self, leaves: Leaves, varied: bool) -> scan.Case:
        given = iter(leaves)
        return self.case.unflatten([next(given) if varies == varied else None for varies in self.varies])


class Tile(NamedTuple):
    """Grid points by consecutive trials. Between calls it lives on the host, ready to be saved."""

    varied: Leaves  # each (points, ...)
    state: Leaves  # each (batches, points, ..., lanes)
    first_trial: Any


def clock(seed: int, start: int, end: int, stops: Sequence[int]) -> np.ndarray:
    """The scalars of a call as one array, which is quicker to pass."""
    return np.array([seed, start, end, *stops, *[end + 1] * (STOPS - len(stops))], np.uint32)


def at_precision(leaf: Any, dtype: np.dtype) -> np.ndarray:
    """A leaf as a strongly typed host array, so that `1` and `1.0` compile to the same program."""
    array = np.asarray(leaf)
    return array.astype(dtype, copy=False) if array.dtype.kind == "f" or isinstance(leaf, int) else array


@contextlib.contextmanager
def precision(dtype: np.dtype) -> Iterator[None]:
    """JAX's default float is `dtype` in this thread, and products keep all its digits."""
    with jax.enable_x64(dtype == np.float64), jax.default_matmul_precision("highest"):
        yield


def in_threads(function: Callable[[Any], T], items: Sequence[Any], threads: int, dtype: np.dtype) -> list[T]:
    """`function` of each item. XLA keeps a scan on one core; calls from several threads fill them all.

    The calling thread only waits, so it answers Ctrl-C at once.
    """
    results: list[Any] = [None] * len(items)
    queue, stop = iter(range(len(items))), threading.Event()

    def work() -> None:
        with precision(dtype):
            for i in queue:
                if not stop.is_set():
                    results[i] = function(items[i])

    try:
        for future in [_pool(threads).submit(work) for _ in range(min(threads, len(items)))]:
            _wait(future)
    finally:
        stop.set()
    return results


class Runner:
    """Advances tiles of one program."""

    def __init__(
        self, program: Program, shared: Leaves, example: Tile, policy: Policy, dtype: np.dtype
    ) -> None:
        devices = tuple(policy.device_list())
        self._mesh = Mesh(np.array(devices), ("tiles",)) if len(devices) > 1 else None
        self._workers, self._dtype = policy.workers(), dtype
        with precision(dtype):
            self._shared = jax.tree.map(self._place, shared) if self._mesh else jax.device_put(shared)
            arguments = (self._shared, self._place(clock(0, 0, 0, ())), self._stack([example]))
            leaves, structure = jax.tree.flatten(arguments)
            shapes = tuple(self._shape_of(leaf) for leaf in leaves)
        options = program.tiling.compiler_options()
        # In the background, so that the scans of several algorithms compile at once.
        self._compiled = _pool(-1).submit(_compile, program, structure, shapes, self._mesh, options, dtype)

    def wait_until_compiled(self) -> None:
        _wait(self._compiled)

    def advance(self, tiles: Sequence[Tile], now: np.ndarray, stops: int) -> list[tuple[Leaves, Tree]]:
        """Each tile's new state, and its observations at the first `stops` stops of the clock."""
        compiled, placed = _wait(self._compiled), self._place(now)

        def unpack(state: Leaves, records: Tree) -> tuple[Leaves, Tree]:
            return [np.asarray(a) for a in state], {
                k: np.asarray(a)[:, :stops].copy() for k, a in records.items()
            }

        if self._mesh is None:
            return in_threads(
                lambda tile: unpack(*compiled(self._shared, placed, tile)), tiles, self._workers, self._dtype
            )

        def sharded(group: Sequence[Tile]) -> list[tuple[Leaves, Tree]]:
            out = jax.tree.map(np.asarray, compiled(self._shared, placed, self._stack(group)))
            return [unpack(*jax.tree.map(lambda a, i=i: a[i], out)) for i in range(len(group))]

        groups = [tiles[i : i + self._workers] for i in range(0, len(tiles), self._workers)]
        return [out for group in in_threads(sharded, groups, 1, self._dtype) for out in group]

    def _stack(self, tiles: Sequence[Tile]) -> Tile:
        """One tile for each device. Spare devices repeat the last, and their results are dropped."""
        if self._mesh is None:
            return tiles[0]
        padded = [*tiles, *[tiles[-1]] * (self._workers - len(tiles))]
        return jax.tree.map(lambda *leaves: self._place(np.stack(leaves), "tiles"), *padded)

    def _place(self, array: np.ndarray, *axes: str) -> jax.Array:
        if self._mesh is None:
            return jax.device_put(array)
        sharding = NamedSharding(self._mesh, PartitionSpec(*axes))
        return jax.make_array_from_callback(array.shape, sharding, lambda index: array[index])

    def _shape_of(self, leaf: Any) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(
            leaf.shape, leaf.dtype, sharding=None if self._mesh is None else leaf.sharding
        )


def jitted(program: Program, mesh: Mesh | None) -> Any:
    """The program for one tile, or for one tile on each device of the mesh."""

    def scan_tile(shared: Leaves, now: jax.Array, tile: Tile) -> tuple[Leaves, Tree]:
        if mesh is None:
            return program(shared, now, tile)
        return jax.tree.map(lambda a: a[None], program(shared, now, jax.tree.map(lambda a: a[0], tile)))

    if mesh is None:
        return jax.jit(scan_tile)
    whole, split = PartitionSpec(), PartitionSpec("tiles")
    each = jax.shard_map(
        scan_tile, mesh=mesh, in_specs=(whole, whole, split), out_specs=split, check_vma=False
    )
    # With several hosts every one gets all the results: the only communication there is.
    return jax.jit(each, out_shardings=NamedSharding(mesh, whole if jax.process_count() > 1 else split))


@functools.lru_cache(maxsize=128)
def _compile(program: Program, structure: Any, shapes: Any, mesh: Any, options: Any, dtype: np.dtype) -> Any:
    with precision(dtype):
        return jitted(program, mesh).lower(*structure.unflatten(shapes)).compile(dict(options))


@functools.cache
def _pool(threads: int) -> ThreadPoolExecutor:
    """Workers that outlive a call; -1 names the pool that compiles."""
    return ThreadPoolExecutor(threads if threads > 0 else 4, "jaxiv")


def _wait(future: Future[T]) -> T:
    while True:  # a signal that lands on another thread is only noticed when this one wakes
        with contextlib.suppress(TimeoutError):
            future.exception(0.1)
            break
    return future.result()

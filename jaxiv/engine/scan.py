"""The one scan: a tile of trials, and of grid points, over blocks of steps.

Arrays hold the trials on their last axis. The rows of a block are drawn once, then every point of the
tile steps through them.
"""

import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxiv.core.errors import InputError
from jaxiv.core.spec import Spec
from jaxiv.core.tracing import Traced
from jaxiv.core.types import Row, Source, Tree
from jaxiv.engine import noise
from jaxiv.engine.lanes import over_lanes
from jaxiv.engine.policy import Tiling


class Numbers(NamedTuple):
    """The leaves of a case's source, of its algorithm and of its observer."""

    source: list[Any]
    algorithm: list[Any]
    observer: list[Any]


class Case(Spec):
    """One grid point: its numbers, and traced functions of one stream. A state is a list of arrays."""

    last_only: ClassVar[tuple[str, ...]] = ("theta",)  # of these observations only the latest is kept

    numbers: Numbers
    normals: int  # that a row is drawn from; or 0, for a key
    draw: Traced  # (numbers.source, randomness) -> row
    start: Traced  # (numbers.algorithm) -> state
    step: Traced  # (numbers.algorithm, state, row, t) -> state
    observe: Traced  # (numbers, state, t, seed, trial) -> {name: array}

    def reads(self) -> set[int]:
        """The positions of the algorithm's numbers that can reach an observation."""
        before, own, _ = map(len, self.numbers)
        start, step, observe = self.start.graph, self.step.graph, self.observe.graph
        states = range(len(start.outputs))
        seen = observe.reads(observe.outputs)
        live = {i for i in states if sum(map(len, self.numbers)) + i in seen}
        while True:
            stepped = step.reads(step.outputs[i] for i in live)
            if not (more := {i for i in states if own + i in stepped} - live):
                break
            live |= more
        read = stepped | start.reads(start.outputs[i] for i in live) | {i - before for i in seen}
        return read & set(range(own))

    def with_algorithm(self, leaves: list[Any]) -> "Case":
        return self.replace(numbers=self.numbers._replace(algorithm=leaves))


class Streams(NamedTuple):
    """The trials of one tile."""

    seed: jax.Array
    trials: jax.Array
    tiling: Tiling

    def map(self, function: Callable[..., Tree]) -> Callable[..., Tree]:
        """A function of one stream, over the tile."""
        return over_lanes(function, self.tiling.lanes)

    def start(self, case: Case) -> Tree:
        state = case.start(case.numbers.algorithm)
        return jax.tree.map(lambda a: jnp.broadcast_to(a[..., None], (*a.shape, self.tiling.lanes)), state)

    def noise(self, case: Case, first: jax.Array) -> jax.Array:
        """The randomness of the block after step `first`."""
        if not case.normals:
            return noise.keys(self.seed, self.trials, first, self.tiling.block)
        fence = functools.partial(self.fence, first)
        shape = (self.tiling.block, case.normals)
        return fence(lambda: noise.normals(self.seed, self.trials, first, *shape, fence=fence).astype(float))

    def rows(self, case: Case, randomness: jax.Array) -> Row:
        draw = functools.partial(case.draw, case.numbers.source)
        if self.tiling.large:  # the block's rows make one matrix product
            return jax.tree.map(lambda a: a[..., None], jax.vmap(draw)(randomness[..., 0]))
        if case.normals:
            return jax.vmap(self.map(draw))(randomness)
        return jax.vmap(jax.vmap(draw, 0, -1))(randomness)

    def steps(self, case: Case, state: Tree, rows: Row, first: Any, low: Any, high: Any, fixed: bool) -> Tree:
        """Steps `low` + 1 to `high`, of the block after step `first`.

        If `fixed`, the loop runs over the whole block and masks the rest. Reverse-mode differentiation
        needs that, and a GPU then never waits for a loop's condition.
        """
        if self.tiling.large:  # one stream, as written: its products are large enough to be real dots
            state, rows = jax.tree.map(lambda a: a[..., 0], (state, rows))

        def masked(state: Tree, numbered: tuple[jax.Array, Row]) -> tuple[Tree, None]:
            done, row = numbered
            active = (low <= done) & (done < high)
            gated, inputs = only_if(active, (case, (state, row)))
            new = self.step_of(gated, done, *inputs)
            return jax.tree.map(lambda a, b: jnp.where(active, a, b), new, state), None

        def indexed(done: jax.Array, state: Tree) -> Tree:
            index = (done - first).astype(jnp.uint32)  # unsigned, so that no code wraps a negative index
            return self.step_of(
                case, done, state, jax.tree.map(lambda a: lax.dynamic_index_in_dim(a, index, 0, False), rows)
            )

        if fixed:
            state, _ = lax.scan(masked, state, (first + jnp.arange(self.tiling.block, dtype=jnp.int32), rows))
        else:
            state = lax.fori_loop(low, high, indexed, state)
        return jax.tree.map(lambda a: a[..., None], state) if self.tiling.large else state

    def step_of(self, case: Case, done: jax.Array, state: Tree, row: Row) -> Tree:
        def one(state: Tree, row: Row) -> Tree:
            return case.step(case.numbers.algorithm, state, row, (done + 1).astype(float))

        return (one if self.tiling.large else self.map(one))(state, row)

    def observe(self, case: Case, state: Tree, t: jax.Array) -> Tree:
        def one(state: Tree, trial: jax.Array) -> Tree:
            return case.observe(case.numbers, state, t.astype(float), self.seed, trial)

        if self.tiling.large:
            return jax.tree.map(
                lambda a: a[..., None], one(*jax.tree.map(lambda a: a[..., 0], (state, self.trials)))
            )
        return self.map(one)(state, self.trials)

    def fence(self, step: jax.Array, compute: Callable[[], Tree]) -> Tree:
        """`compute()`, written to memory once. Otherwise XLA repeats it inside each of its readers.

        The CPU compiler drops `optimization_barrier` before it fuses, but cannot fuse across a branch.
        """
        if self.tiling.wide:
            return compute()
        return _when(step >= 0, compute)


def only_if(used: jax.Array, inputs: Tree) -> Tree:
    """The same values, with no derivative unless `used`.

    Discarding a result is not enough: going back, zero times a NaN that it held is NaN.
    """
    return jax.tree.map(lambda a: jnp.where(used, a, lax.stop_gradient(a)), inputs)


def strongly_typed(state: Tree) -> Tree:
    """As the carry of a loop must be."""
    if any(jnp.issubdtype(jnp.result_type(a), jax.dtypes.prng_key) for a in jax.tree.leaves(state)):
        raise InputError(
            "a state cannot hold a JAX key, as it could not be saved; keep jax.random.key_data(key)"
        )
    return jax.tree.map(lambda a: jnp.asarray(a, jnp.result_type(a)), state)


def over_rows(
    algorithm: Any, state: Tree, rows: Row, done: jax.Array, count: jax.Array | None = None
) -> Tree:
    """One stream that has seen `done` rows, after these: all of them, or the first `count`."""

    def step(i: jax.Array, state: Tree) -> Tree:
        return algorithm.step(state, jax.tree.map(lambda a: a[i], rows), done + jnp.asarray(i + 1, float))

    with jax.default_matmul_precision("highest"):
        return lax.fori_loop(0, len(rows.y) if count is None else count, step, state)


def draw_rows(source: Source, seed: Any, trial: Any, count: int, domain: int = 0) -> Row:
    """The first `count` rows of one trial, stacked on a leading axis."""
    if source.normals:
        randomness = noise.normals(seed, trial, 0, count + count % 2, source.normals, domain).astype(float)
    else:
        randomness = noise.keys(seed, trial, 0, count, domain)
    return jax.tree.map(lambda a: a[:count], jax.vmap(source.draw)(randomness))


def advance(
    streams: Streams,
    shared: Case,
    varied: Case,
    state: Tree,
    start: jax.Array,
    stops: jax.Array,
    end: jax.Array,
) -> tuple[Tree, Tree]:
    """Run a tile from step `start` to `end`, and observe it after each of `stops` up to there.

    Args:
        shared, varied: One case, split: each leaf is None in one of them. Those of `varied` have a
            leading axis of grid points.
        state: Leaves of shape (points, ..., lanes). Ignored if `start` is 0.
        stops: Increasing steps after `start`. The last one is at least `end`.

    Returns:
        The state, and the observations with leaves of shape (stops, points, ..., lanes).
    """
    tiling = streams.tiling
    rows_differ = bool(jax.tree.leaves(varied.numbers.source))

    def each_point(function: Callable[..., Tree], state: Tree) -> Tree:
        def one(own: Case, state: Tree) -> Tree:
            return function(join(shared, own), state)

        if tiling.wide:
            return jax.vmap(one, axis_size=tiling.points)(varied, state)
        if tiling.points == 1:
            return jax.tree.map(lambda a: a[None], one(*jax.tree.map(lambda a: a[0], (varied, state))))
        # In turn, so that the state being stepped stays in the L1 cache.
        return lax.map(lambda pair: one(*pair), (varied, state))

    @jax.jit  # traced once, though its shapes are needed first
    def observe(state: Tree, t: jax.Array) -> Tree:
        return each_point(lambda case, state: streams.observe(case, state, t), state)

    def run_block(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        first = carry[0] - carry[0] % tiling.block
        last = jnp.minimum(first + tiling.block, end)
        randomness = streams.noise(shared, first)
        case = join(shared, jax.tree.map(lambda a: a[0], varied))
        common = None if rows_differ else streams.rows(case, randomness)

        def run_to_stop(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            low, k, state, records = carry
            high = jnp.minimum(stops[k], last)

            def run(case: Case, state: Tree) -> Tree:
                rows = streams.rows(case, randomness) if common is None else common
                return streams.steps(case, state, rows, first, low, high, fixed=tiling.wide)

            state = each_point(run, state)
            reached = high == stops[k]
            # Short of a stop this writes zeros, which is cheaper than passing the records to a branch.
            seen = _when(reached, lambda: observe(state, high))
            for name, new in seen.items():
                if name in Case.last_only:
                    records[name] = jnp.where(reached, new, records[name])
                else:
                    records[name] = lax.dynamic_update_index_in_dim(records[name], new, k, 0)
            return high, k + reached, state, records

        return lax.while_loop(lambda carry: carry[0] < last, run_to_stop, carry)

    with jax.default_matmul_precision("highest"):  # TF32 would put a floor under the error
        fresh = each_point(lambda case, _: streams.start(case), None)
        state = jax.tree.map(lambda new, old: jnp.where(start == 0, new, old), fresh, state)
        records = {
            name: jnp.zeros((1 if name in Case.last_only else len(stops), *a.shape), a.dtype)
            for name, a in jax.eval_shape(observe, state, end).items()
        }
        return lax.while_loop(lambda carry: carry[0] < end, run_block, (start, jnp.int32(0), state, records))[
            2:
        ]


def join(shared: Tree, varied: Tree) -> Tree:
    """Two pytrees with None in complementary places, as one."""
    return jax.tree.map(lambda a, b: b if a is None else a, shared, varied, is_leaf=lambda leaf: leaf is None)


def _when(condition: jax.Array, compute: Callable[[], Tree]) -> Tree:
    """`compute()` if the condition holds, else zeros."""
    compute = jax.jit(compute)  # traced once for both branches
    return lax.cond(condition, compute, lambda: jax.tree.map(jnp.zeros_like, compute.eval_shape()))

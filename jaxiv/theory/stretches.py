"""Linear recursions over billions of steps, without taking each step.

Time is cut into stretches that grow geometrically, and each schedule is held at its mean over a stretch.
Within one, the recursion x <- x - shrink x + noise repeats the same step, so n steps take log2(n) doublings.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxiv.core import checks
from jaxiv.core.tracing import is_built_in
from jaxiv.core.types import ArrayLike, Tree
from jaxiv.schedules import OptaxSchedule, Schedule

# Each of these trades the number of stretches, and so the time, for accuracy.
MOST_LISTED = 128  # of the steps asked for end a stretch; any others are interpolated
# Stretches also end these shares before a listed step: an error forgets quickly, so those steps count most.
SHORTLY_BEFORE = np.array([0, 0.003, 0.01, 0.03])
LARGEST_JUMP = 1.15  # a stretch is halved while a step size changes by a larger factor within it
MOST_HALVINGS = 10
SAMPLES = 5  # of each schedule in each stretch


class Transition(NamedTuple):
    """What some steps do to a state x, in each stretch: x <- x - shrink x + noise.

    The identity is kept out of `shrink`, as it would round a small step away.

    Attributes:
        shrink: Of shape (stretch, n, n).
        noises: The covariances of several noises that are followed apart, of shape (noise, stretch, n, n).
    """

    shrink: ArrayLike
    noises: ArrayLike

    def then(self, later: "Transition") -> "Transition":
        """These steps, followed by the `later` ones."""
        shrunk_on_left = self.noises - later.shrink @ self.noises
        return Transition(
            shrink=self.shrink + later.shrink - later.shrink @ self.shrink,
            noises=shrunk_on_left - shrunk_on_left @ later.shrink.mT + later.noises,
        )


class Stretches(NamedTuple):
    """A partition of the steps from 1 to some horizon.

    Attributes:
        ends: The last step of each stretch.
        counts: How many steps each has.
        rates: For each schedule, its mean over each stretch.
    """

    ends: np.ndarray
    counts: np.ndarray
    rates: list[ArrayLike]

    @classmethod
    def of(
        cls, steps: np.ndarray, schedules: Sequence[Schedule], growth: float, cuts: Sequence[float] = ()
    ) -> "Stretches":
        """Stretches up to the last of `steps`, each at most `growth` times as long as all before it.

        One also ends at each of the `cuts`.
        """
        edges = np.union1d(_geometric_edges(steps, growth), cuts)
        for halvings in range(MOST_HALVINGS + 1):
            times = np.linspace(edges[:-1] + 1, edges[1:], SAMPLES).round()
            samples = [evaluate_schedule(schedule, times) for schedule in schedules]
            if checks.traced(samples) or halvings == MOST_HALVINGS:
                break
            jumps = np.any([rates.max(0) > LARGEST_JUMP * rates.min(0) for rates in samples], 0)
            if not jumps.any():
                break
            middles = (times[0] + times[-1]) // 2
            edges = np.union1d(edges, middles[jumps])
        return cls(edges[1:], np.diff(edges).astype(np.int64), [rates.mean(0) for rates in samples])

    def at(self, steps: np.ndarray, values: ArrayLike) -> ArrayLike:
        """Interpolate `values`, which are given at the ends, at `steps`."""
        return checks.namespace(values).interp(np.log(steps), np.log(self.ends), values)

    def at_middles(self, first: ArrayLike, at_ends: ArrayLike) -> ArrayLike:
        """The matrix that each stretch's steps see on average, from its `first` value and those `at_ends`."""
        at_starts = checks.namespace((first, at_ends)).concatenate([first[None], at_ends[:-1]])
        end_weight = ((self.counts - 1) / (2 * self.counts))[:, None, None]
        return (1 - end_weight) * at_starts + end_weight * at_ends

    def repeated(self, shrink: ArrayLike, noises: ArrayLike = None) -> Transition:
        """The `Transition` over each whole stretch, from that of one step in it, by repeated squaring."""
        one_step = Transition(shrink, np.zeros((0, *shrink.shape)) if noises is None else noises)
        repeat = _repeat_traced if checks.traced(one_step) else _repeat_on_host
        return repeat(one_step, self.counts)


def accumulate(step: Callable[[Tree, Tree], Tree], state: Tree, inputs: Tree) -> Tree:
    """Apply `step(state, input)` along the leading axis of `inputs`, and stack the state after each.

    It is a scan under a trace, and otherwise a loop in NumPy, which compiles nothing.
    """
    if checks.traced((state, inputs)):

        def scan_step(state: Tree, stretch_input: Tree) -> tuple[Tree, Tree]:
            state = step(state, stretch_input)
            return state, state

        return jax.lax.scan(scan_step, jax.tree.map(lambda leaf: jnp.asarray(leaf, float), state), inputs)[1]
    leaves, structure = jax.tree.flatten(inputs)
    states = []
    for stretch_leaves in zip(*leaves, strict=True):
        state = step(state, jax.tree.unflatten(structure, stretch_leaves))
        states.append(state)
    return jax.tree.map(lambda *leaves: np.stack(leaves), *states)


def _geometric_edges(steps: np.ndarray, growth: float) -> np.ndarray:
    """0, geometrically spaced steps, and the listed `steps` with a few shortly before each."""
    listed = np.unique(steps)
    if len(listed) > MOST_LISTED:
        listed = listed[np.geomspace(1, len(listed), MOST_LISTED).round().astype(int) - 1]
    spaced = np.exp(np.arange(0, np.log(listed[-1]), np.log1p(growth)))
    return np.unique(np.round([0, *spaced, *np.outer(listed, 1 - SHORTLY_BEFORE).ravel()]))


def _repeat_traced(one_step: Transition, counts: np.ndarray) -> Transition:
    """Build each stretch's transition from the binary digits of its count, the highest first.

    Each digit doubles the steps so far, and a 1 then adds a single step. One scan makes these moves for one
    stretch after another, so a short stretch costs less than a long one.
    """
    moves = ["S" + f"{count:b}"[1:].replace("1", "DA").replace("0", "D") for count in counts]
    lengths = np.array([len(of_stretch) for of_stretch in moves])
    all_moves = np.array(list("".join(moves)))  # S starts a stretch, D doubles, and A adds a step
    stretch_of_move = np.repeat(np.arange(len(counts)), lengths)

    def move(so_far: Transition, inputs: tuple[Transition, jax.Array, jax.Array]) -> tuple[Any, Any]:
        single, starts, doubles = inputs
        earlier = jax.tree.map(lambda part: jnp.where(starts, 0, part), so_far)
        later = jax.tree.map(functools.partial(jnp.where, doubles), so_far, single)
        so_far = earlier.then(later)
        return so_far, so_far

    singles = Transition(
        jnp.asarray(one_step.shrink)[stretch_of_move], jnp.swapaxes(one_step.noises, 0, 1)[stretch_of_move]
    )
    nothing = jax.tree.map(lambda part: jnp.zeros_like(part[0]), singles)
    _, after_move = jax.lax.scan(move, nothing, (singles, all_moves == "S", all_moves == "D"))
    last_moves = lengths.cumsum() - 1
    return Transition(after_move.shrink[last_moves], jnp.swapaxes(after_move.noises[last_moves], 0, 1))


def _repeat_on_host(one_step: Transition, counts: np.ndarray) -> Transition:
    """The same for all stretches at once: at each bit, take in the power if the bit is set, and square it."""
    total = Transition(*(np.zeros(part.shape) for part in one_step))
    power = Transition(*(np.array(part) for part in one_step))

    def append_power(target: Transition, chosen: np.ndarray) -> None:
        earlier = Transition(target.shrink[chosen], target.noises[:, chosen])
        later = Transition(power.shrink[chosen], power.noises[:, chosen])
        target.shrink[chosen], target.noises[:, chosen] = earlier.then(later)

    for bit in range(int(counts.max()).bit_length()):
        higher_bits = counts >> bit
        append_power(total, higher_bits % 2 == 1)
        append_power(power, higher_bits > 1)
    return total


def evaluate_schedule(schedule: Schedule, t: np.ndarray) -> ArrayLike:
    """The schedule at an array of steps. A user's or optax's may only take one step at a time."""
    if is_built_in(schedule) and not isinstance(schedule, OptaxSchedule):
        return schedule(t)
    values = jax.vmap(schedule)(t.ravel()).reshape(t.shape)
    return values if checks.traced(values) else np.asarray(values, float)

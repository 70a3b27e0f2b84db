"""Linear recursions over billions of steps: time is cut into stretches, each with a constant step."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxiv.core import checks
from jaxiv.core.tracing import is_built_in
from jaxiv.core.types import ArrayLike, Tree
from jaxiv.schedules import OptaxSchedule, Schedule

MOST_LISTED = 128  # steps that end a stretch; any others are interpolated
BEFORE = np.array([0, 0.003, 0.01, 0.03])  # an error forgets quickly, so the last steps before one count most
JUMP = 1.15  # a stretch is halved while its step changes by more


class Stretches(NamedTuple):
    ends: np.ndarray
    counts: np.ndarray
    rates: list[ArrayLike]  # each schedule's mean

    @classmethod
    def of(cls, steps: np.ndarray, schedules: Sequence[Schedule], growth: float) -> "Stretches":
        """Up to the last of `steps`. Each is at most `growth` times as long as all before it."""
        listed = np.unique(steps)
        if len(listed) > MOST_LISTED:
            listed = listed[np.geomspace(1, len(listed), MOST_LISTED).round().astype(int) - 1]
        spaced = np.exp(np.arange(0, np.log(listed[-1]), np.log1p(growth)))
        edges = np.unique(np.round([0, *spaced, *np.outer(listed, 1 - BEFORE).ravel()]))
        for turns_left in range(10, -1, -1):
            times = np.linspace(edges[:-1] + 1, edges[1:], 5).round()
            each = [_values(schedule, times) for schedule in schedules]
            if checks.traced(each) or not turns_left:
                break
            if not (jumps := np.any([one.max(0) > JUMP * one.min(0) for one in each], 0)).any():
                break
            edges = np.union1d(edges, times[[0, -1]].sum(0)[jumps] // 2)
        return cls(edges[1:], np.diff(edges).astype(np.int64), [one.mean(0) for one in each])

    def at(self, steps: np.ndarray, values: ArrayLike) -> ArrayLike:
        """From the values at the ends."""
        return checks.namespace(values).interp(np.log(steps), np.log(self.ends), values)

    def repeated(self, shrink: ArrayLike, noises: ArrayLike = None) -> tuple[ArrayLike, ArrayLike]:
        """For steps x <- x - shrink x + noise, the same for each whole stretch, by doubling.

        `shrink` is (stretch, n, n), and `noises` are covariances (kind, stretch, n, n). The identity is kept
        out, as it would round a small step away.
        """
        power = [shrink, np.zeros((0, *shrink.shape)) if noises is None else noises]
        total = [np.zeros(a.shape) for a in power]
        left = self.counts >> np.arange(int(self.counts.max()).bit_length())[:, None]
        if checks.traced(power):

            def turn(carry: Any, left: jax.Array) -> tuple[Any, None]:
                (total, power), left = carry, left[:, None, None]
                return (
                    _then(total, [left % 2 * a for a in power]),
                    _then(power, [(left > 1) * a for a in power]),
                ), None

            return tuple(jax.lax.scan(turn, jax.tree.map(jax.numpy.asarray, (total, power)), left)[0][0])
        power = [np.array(a) for a in power]
        for counts in left:  # the same, but only on the stretches that it changes
            for into, chosen in ((total, counts % 2 == 1), (power, counts > 1)):
                first, second = ([a[..., chosen, :, :] for a in pair] for pair in (into, power))
                into[0][chosen], into[1][:, chosen] = _then(first, second)
        return total[0], total[1]


def _then(first: Sequence[ArrayLike], second: Sequence[ArrayLike]) -> list[ArrayLike]:
    """The shrink and the noises of two runs of steps, one after the other."""
    (a, p), (b, q) = first, second
    half = p - b @ p
    return [a + b - b @ a, half - half @ b.mT + q]


def through(step: Callable[[Tree, Tree], Tree], state: Tree, each: Tree) -> Tree:
    """The state after every stretch, stacked. `each` has a leading axis of stretches."""
    if checks.traced((state, each)):
        start = jax.tree.map(lambda a: jax.numpy.asarray(a, float), state)
        return jax.lax.scan(lambda *pair: (step(*pair),) * 2, start, each)[1]
    states = [state := step(state, one) for one in zip(*each, strict=True)]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *states)


def _values(schedule: Schedule, t: np.ndarray) -> ArrayLike:
    if is_built_in(schedule) and not isinstance(schedule, OptaxSchedule):
        return schedule(t)
    values = jax.vmap(schedule)(t.ravel()).reshape(t.shape)
    return values if checks.traced(values) else np.asarray(values, float)

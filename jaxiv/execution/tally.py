"""Statistics over trials that can be joined along steps and merged across trials, in float64."""

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np

from jaxiv.storage.trials import PATHS as PATHS

QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)
PER_COEFFICIENT = ("coverage", "width")
GROUPS = 16  # trial k is in group k % GROUPS

# A histogram key is (point, step, bin). A bin is a float32's exponent and leading 8 bits, so its
# centre is within 2^-9 of every value in it.
BIN_BITS, STEP_BITS, DROPPED_BITS = 16, 31, 15


@dataclasses.dataclass(frozen=True)
class Tally:
    """Some grid points by some trials, at some steps.

    `arrays` have shape (step, point, ...): "alive", then "mean.NAME" and "m2.NAME" over the trials that
    are alive, and "each.NAME" with a last axis of trials if they are kept. If they are not, `keys` and
    `counts` are a sparse histogram of the squared error, and "groups" has its sum in each group of trials.
    """

    steps: np.ndarray
    trials: int
    arrays: dict[str, np.ndarray]
    keys: np.ndarray
    counts: np.ndarray

    @classmethod
    def of(
        cls, steps: np.ndarray, seen: Mapping[str, np.ndarray], keep_trials: bool, first: int = 0
    ) -> "Tally":
        """From observations of shape (step, point, ..., trial), of the trials from `first` on."""
        dead = seen["diverged"]
        arrays = {"alive": dead.shape[-1] - dead.sum(-1)}
        errors = np.where(dead, np.inf, seen["sq_error"])
        for name, values in seen.items():
            if name in ("diverged", "theta"):
                continue
            if name in PATHS and values.ndim > dead.ndim:
                arrays[f"each.{name}"] = values
                continue
            mask = np.expand_dims(dead, tuple(range(2, values.ndim - 1)))
            arrays[f"mean.{name}"], arrays[f"m2.{name}"] = _moments(values, mask)
            if keep_trials:
                arrays[f"each.{name}"] = errors if name == "sq_error" else values
        keys = counts = np.zeros(0, np.int64)
        if not keep_trials:
            sums = [errors[..., (g - first) % GROUPS :: GROUPS].sum(-1, float) for g in range(GROUPS)]
            arrays["groups"] = np.stack(sums, -1)
            bins = np.sort(errors.astype(np.float32).view(np.int32) >> DROPPED_BITS).swapaxes(0, 1)
            keys = (_cells(steps, dead.shape[1]).T[..., None] | bins).ravel()
            keys, counts = _add_up(keys, np.ones(len(keys), np.int64))
        return cls(steps, dead.shape[-1], arrays, keys, counts)

    def then(self, later: "Tally") -> "Tally":
        """The same trials, with later steps."""
        earlier = self.with_every_metric_kept().arrays
        arrays = {name: np.concatenate([a, later.arrays[name]]) for name, a in earlier.items()}
        return Tally(
            np.concatenate([self.steps, later.steps]), self.trials, arrays, *self._histogram_with(later)
        )

    def with_every_metric_kept(self) -> "Tally":
        """With NaN for each trial's coverage and width, if an earlier release kept only their means."""
        if "each.sq_error" not in self.arrays:
            return self
        dtype = self.arrays["each.sq_error"].dtype
        unknown = {
            f"each.{name}": np.full((*self.arrays[f"mean.{name}"].shape, self.trials), np.nan, dtype)
            for name in self.names
            if f"each.{name}" not in self.arrays
        }
        return dataclasses.replace(self, arrays=self.arrays | unknown)

    def at(self, steps: np.ndarray) -> "Tally":
        """Only these steps. An extended run has also recorded its earlier ends."""
        if np.array_equal(steps, self.steps):
            return self
        rows, keep = (
            np.searchsorted(self.steps, steps),
            np.isin((self.keys >> BIN_BITS) % 2**STEP_BITS, steps),
        )
        arrays = {name: a[rows] for name, a in self.arrays.items()}
        return Tally(steps, self.trials, arrays, self.keys[keep], self.counts[keep])

    def merge(self, other: "Tally") -> "Tally":
        """The same steps, with further trials: Chan's update, which never subtracts large sums.

        Each trial's values are left out, to be joined once by the caller.
        """
        arrays = {"alive": self.arrays["alive"] + other.arrays["alive"]}
        if "groups" in self.arrays.keys() & other.arrays.keys():  # an older folder has none
            arrays["groups"] = self.arrays["groups"] + other.arrays["groups"]
        for name in self.names:
            mean, m2 = f"mean.{name}", f"m2.{name}"
            mine, theirs = (_like(t.arrays["alive"], t.arrays[mean]) for t in (self, other))
            share = theirs / np.maximum(mine + theirs, 1)
            with np.errstate(all="ignore"):
                gap = other.arrays[mean] - self.arrays[mean]
                arrays[mean] = self.arrays[mean] * (1 - share) + other.arrays[mean] * share
                arrays[m2] = self.arrays[m2] + other.arrays[m2] + gap**2 * mine * share
        return Tally(self.steps, self.trials + other.trials, arrays, *self._histogram_with(other))

    @property
    def names(self) -> list[str]:
        return [key.removeprefix("mean.") for key in self.arrays if key.startswith("mean.")]

    def quantiles(self, errors: np.ndarray | None) -> np.ndarray:
        """Shape (step, point, q): from `errors` if given, else from the histogram. Diverged is infinite."""
        position = np.array(QUANTILES) * (self.trials - 1)
        ranks = np.stack([np.floor(position), np.ceil(position)]).astype(np.int64)
        if errors is not None:
            values = np.sort(errors)[..., ranks].astype(np.float64)
        else:
            steps, points = self.arrays["alive"].shape
            before = np.arange(steps * points).reshape(points, steps).T * self.trials
            found = np.searchsorted(np.cumsum(self.counts), before[..., None, None] + ranks, side="right")
            low = ((self.keys[found] % 2**BIN_BITS) << DROPPED_BITS).astype(np.int32)
            edge, centre = low.view(np.float32), (low | 1 << DROPPED_BITS - 1).view(np.float32)
            values = np.where((edge == 0) | np.isinf(edge), edge, centre).astype(np.float64)
        below, above = values[..., 0, :], values[..., 1, :]
        with np.errstate(invalid="ignore"):
            return np.where(np.isinf(above), np.inf, below + (position % 1) * (above - below))

    def _histogram_with(self, other: "Tally") -> Sequence[np.ndarray]:
        keys = np.concatenate([self.keys, other.keys])
        order = np.argsort(keys, kind="stable")  # two sorted runs, which this merges in one pass
        return _add_up(keys[order], np.concatenate([self.counts, other.counts])[order])


def group_sizes(trials: int) -> np.ndarray:
    return (trials - np.arange(GROUPS) + GROUPS - 1) // GROUPS


def _moments(values: np.ndarray, dead: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the centred sum of squares of the living, along the last axis."""
    values, any_dead = values.astype(np.float64), dead.any()
    with np.errstate(all="ignore"):
        if any_dead:
            np.copyto(values, 0, where=dead)
        mean = values.sum(-1) / np.maximum(dead.shape[-1] - dead.sum(-1), 1)
        values -= mean[..., None]
        if any_dead:
            np.copyto(values, 0, where=dead)
        return mean, np.square(values, out=values).sum(-1)


def _like(counts: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.expand_dims(counts, tuple(range(counts.ndim, values.ndim)))


def _cells(steps: np.ndarray, points: int) -> np.ndarray:
    return (np.arange(points, dtype=np.int64) << STEP_BITS | steps.astype(np.int64)[:, None]) << BIN_BITS


def _add_up(keys: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Sorted keys, each once, with their total counts."""
    starts = np.flatnonzero(np.diff(keys, prepend=-1))
    return keys[starts], np.add.reduceat(counts, starts) if len(keys) else counts

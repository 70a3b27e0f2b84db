"""Statistics over trials that can be joined along steps and merged across trials, in float64."""

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np

from jaxiv.storage.trials import PATHS as PATHS

QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)
PER_COEFFICIENT = ("coverage", "width")
GROUPS = 16  # trial k is in group k % GROUPS; the spread between groups gives `rates` its intervals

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
        cls, steps: np.ndarray, observed: Mapping[str, np.ndarray], keep_trials: bool, first: int = 0
    ) -> "Tally":
        """From observations of shape (step, point, ..., trial), of the trials from `first` on."""
        diverged = observed["diverged"]
        trials = diverged.shape[-1]
        arrays = {"alive": trials - diverged.sum(-1)}
        errors = np.where(diverged, np.inf, observed["sq_error"])
        for name, values in observed.items():
            if name in ("diverged", "theta"):
                continue
            if name in PATHS and values.ndim > diverged.ndim:
                arrays[f"each.{name}"] = values
                continue
            left_out = np.expand_dims(diverged, tuple(range(2, values.ndim - 1)))
            arrays[f"mean.{name}"], arrays[f"m2.{name}"] = _moments(values, left_out)
            if keep_trials:
                arrays[f"each.{name}"] = errors if name == "sq_error" else values
        if keep_trials:
            no_bins = np.zeros(0, np.int64)
            return cls(steps, trials, arrays, no_bins, no_bins)
        arrays["groups"] = _group_sums(errors, first)
        return cls(steps, trials, arrays, *_histogram(errors, steps))

    def then(self, later: "Tally") -> "Tally":
        """The same trials, with later steps."""
        earlier = self.with_every_metric_kept().arrays
        arrays = {name: np.concatenate([array, later.arrays[name]]) for name, array in earlier.items()}
        steps = np.concatenate([self.steps, later.steps])
        return Tally(steps, self.trials, arrays, *self._histogram_with(later))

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
        rows = np.searchsorted(self.steps, steps)
        arrays = {name: array[rows] for name, array in self.arrays.items()}
        step_of_key = (self.keys >> BIN_BITS) % 2**STEP_BITS
        wanted = np.isin(step_of_key, steps)
        return Tally(steps, self.trials, arrays, self.keys[wanted], self.counts[wanted])

    def merge(self, other: "Tally") -> "Tally":
        """The same steps, with further trials: Chan's update, which never subtracts large sums.

        Each trial's values are left out, to be joined once by the caller.
        """
        arrays = {"alive": self.arrays["alive"] + other.arrays["alive"]}
        if "groups" in self.arrays.keys() & other.arrays.keys():  # an older folder has none
            arrays["groups"] = self.arrays["groups"] + other.arrays["groups"]
        for name in self.names:
            mean, m2 = f"mean.{name}", f"m2.{name}"
            count = _broadcastable(self.arrays["alive"], self.arrays[mean])
            other_count = _broadcastable(other.arrays["alive"], other.arrays[mean])
            share = other_count / np.maximum(count + other_count, 1)
            with np.errstate(all="ignore"):
                gap = other.arrays[mean] - self.arrays[mean]
                arrays[mean] = self.arrays[mean] * (1 - share) + other.arrays[mean] * share
                arrays[m2] = self.arrays[m2] + other.arrays[m2] + gap**2 * count * share
        return Tally(self.steps, self.trials + other.trials, arrays, *self._histogram_with(other))

    @property
    def by_trial(self) -> dict[str, np.ndarray]:
        """Each trial's value of whatever was kept, by its name."""
        return {
            key.removeprefix("each."): array for key, array in self.arrays.items() if key.startswith("each.")
        }

    @property
    def names(self) -> list[str]:
        """The metrics that have a mean."""
        return [key.removeprefix("mean.") for key in self.arrays if key.startswith("mean.")]

    def quantiles(self, errors: np.ndarray | None) -> np.ndarray:
        """Shape (step, point, q): from `errors` if given, else from the histogram. Diverged is infinite."""
        position = np.array(QUANTILES) * (self.trials - 1)
        ranks = np.stack([np.floor(position), np.ceil(position)]).astype(np.int64)
        values = self._binned_errors(ranks) if errors is None else np.sort(errors)[..., ranks]
        values = values.astype(np.float64)
        below, above = values[..., 0, :], values[..., 1, :]
        with np.errstate(invalid="ignore"):
            return np.where(np.isinf(above), np.inf, below + (position % 1) * (above - below))

    def _binned_errors(self, ranks: np.ndarray) -> np.ndarray:
        """At each step and point, the errors of these ranks, each as the centre of its bin."""
        steps, points = self.arrays["alive"].shape
        trials_before = np.arange(steps * points).reshape(points, steps).T * self.trials
        overall_ranks = trials_before[..., None, None] + ranks
        keys = self.keys[np.searchsorted(np.cumsum(self.counts), overall_ranks, side="right")]
        edge_bits = ((keys % 2**BIN_BITS) << DROPPED_BITS).astype(np.int32)
        edge = edge_bits.view(np.float32)
        centre = (edge_bits | 1 << (DROPPED_BITS - 1)).view(np.float32)
        return np.where((edge == 0) | np.isinf(edge), edge, centre)

    def _histogram_with(self, other: "Tally") -> Sequence[np.ndarray]:
        keys = np.concatenate([self.keys, other.keys])
        order = np.argsort(keys, kind="stable")  # two sorted runs, which this merges in one pass
        return _add_up(keys[order], np.concatenate([self.counts, other.counts])[order])


def group_sizes(trials: int) -> np.ndarray:
    """How many of the first `trials` trials are in each group."""
    return (trials - np.arange(GROUPS) + GROUPS - 1) // GROUPS


def _moments(values: np.ndarray, diverged: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the centred sum of squares of the trials that have not diverged, along the last axis."""
    values = values.astype(np.float64)
    any_diverged = diverged.any()
    with np.errstate(all="ignore"):
        if any_diverged:
            np.copyto(values, 0, where=diverged)
        mean = values.sum(-1) / np.maximum(diverged.shape[-1] - diverged.sum(-1), 1)
        values -= mean[..., None]
        if any_diverged:
            np.copyto(values, 0, where=diverged)
        return mean, np.square(values, out=values).sum(-1)


def _broadcastable(counts: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The counts, with an axis for the entries if the values are vectors."""
    return np.expand_dims(counts, tuple(range(counts.ndim, values.ndim)))


def _group_sums(errors: np.ndarray, first: int) -> np.ndarray:
    """The sum in each group, for errors whose last axis holds the trials from `first` on."""
    sums = [errors[..., (group - first) % GROUPS :: GROUPS].sum(-1, float) for group in range(GROUPS)]
    return np.stack(sums, -1)


def _histogram(errors: np.ndarray, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The sorted keys and the counts of errors with shape (step, point, trial)."""
    bins = np.sort(errors.astype(np.float32).view(np.int32) >> DROPPED_BITS).swapaxes(0, 1)
    points = np.arange(errors.shape[1], dtype=np.int64)[:, None]
    first_keys = (points << STEP_BITS | steps.astype(np.int64)) << BIN_BITS
    keys = (first_keys[..., None] | bins).ravel()
    return _add_up(keys, np.ones(len(keys), np.int64))


def _add_up(keys: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Sorted keys, each once, with their total counts."""
    starts = np.flatnonzero(np.diff(keys, prepend=-1))
    return keys[starts], np.add.reduceat(counts, starts) if len(keys) else counts

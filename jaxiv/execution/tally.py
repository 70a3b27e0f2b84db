"""Statistics over trials that can be joined along steps and points, and merged across trials, in float64."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxiv.execution import histogram
from jaxiv.execution.histogram import Histogram
from jaxiv.storage.trials import PATHS as PATHS

QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)
PER_COEFFICIENT = ("coverage", "width")
GROUPS = 16  # trial k is in group k % GROUPS; the spread between groups gives `rates` its intervals


@dataclasses.dataclass(frozen=True)
class Tally:
    """Some grid points by some trials, at some steps.

    `arrays` have shape (step, point, ...): "alive", then "mean.NAME" and "m2.NAME" over the trials that
    are alive, and "each.NAME" with a last axis of trials if they are kept. If they are not, "bins" and any
    "counts" are the `Histogram` of the squared error, and "groups" has its sum in each group of trials.
    """

    steps: np.ndarray
    trials: int
    arrays: dict[str, np.ndarray]

    @classmethod
    def of(
        cls, steps: np.ndarray, observed: Mapping[str, np.ndarray], keep_trials: bool, first: int = 0
    ) -> "Tally":
        """From observations of shape (step, point, ..., trial), of the trials from `first` on."""
        with np.errstate(all="ignore"):
            arrays = statistics(observed, keep_trials)
        return cls.of_statistics(steps, observed["diverged"].shape[-1], arrays, first)

    @classmethod
    def of_statistics(
        cls, steps: np.ndarray, trials: int, arrays: dict[str, np.ndarray], first: int
    ) -> "Tally":
        """From what `statistics` gave for the trials from `first` on."""
        if "bins" not in arrays:
            return cls(steps, trials, arrays)
        if first % GROUPS:
            arrays = arrays | {"groups": np.roll(arrays["groups"], first, axis=-1)}
        tally = cls(steps, trials, arrays)
        return tally.with_histogram(tally.histogram.in_form_for(trials))

    @classmethod
    def of_points(cls, tallies: Sequence["Tally"], points: int) -> "Tally":
        """The same steps and trials, at the points of each in turn. Only the first so many are kept."""
        first = tallies[0]
        arrays = {name: _joined([tally.arrays[name] for tally in tallies], 1) for name in first.arrays}
        return cls(first.steps, first.trials, {name: array[:, :points] for name, array in arrays.items()})

    @classmethod
    def merged(cls, tallies: Sequence["Tally"]) -> "Tally":
        """The same steps and points, with the trials of each in turn."""
        first = tallies[0]
        if len(tallies) == 1:
            return first

        def all_of(name: str) -> list[np.ndarray]:
            return [tally.arrays[name] for tally in tallies]

        arrays: dict[str, Any] = {"alive": sum(all_of("alive"))}
        if all("groups" in tally.arrays for tally in tallies):  # an older folder has none
            arrays["groups"] = sum(all_of("groups"))
        for name in first.names:
            mean, m2 = f"mean.{name}", f"m2.{name}"
            arrays[mean], arrays[m2] = _pooled(all_of("alive"), all_of(mean), all_of(m2))
        for name in first.by_trial:
            arrays[f"each.{name}"] = np.concatenate(all_of(f"each.{name}"), axis=-1)
        total = cls(first.steps, sum(tally.trials for tally in tallies), arrays)
        if "bins" not in first.arrays:
            return total
        return total.with_histogram(histogram.merged([tally.histogram for tally in tallies], total.trials))

    def then(self, later: "Tally") -> "Tally":
        """The same trials, with later steps."""
        earlier = self.with_every_metric_kept().arrays
        arrays = {name: _joined([array, later.arrays[name]], 0) for name, array in earlier.items()}
        return Tally(np.concatenate([self.steps, later.steps]), self.trials, arrays)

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

    def with_histogram(self, errors: Histogram) -> "Tally":
        arrays = self.arrays | errors._asdict()
        return Tally(self.steps, self.trials, {name: a for name, a in arrays.items() if a is not None})

    def at(self, steps: np.ndarray) -> "Tally":
        """Only these steps. An extended run has also recorded its earlier ends."""
        if np.array_equal(steps, self.steps):
            return self
        rows = np.searchsorted(self.steps, steps)
        return Tally(steps, self.trials, {name: array[rows] for name, array in self.arrays.items()})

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

    @property
    def histogram(self) -> Histogram:
        """That of the squared error, if the trials are not kept."""
        return Histogram(self.arrays["bins"], self.arrays.get("counts"))

    def quantiles(self) -> np.ndarray:
        """Those of the squared error, with shape (step, point, q). A diverged trial is infinite."""
        position = np.array(QUANTILES) * (self.trials - 1)
        ranks = np.stack([np.floor(position), np.ceil(position)]).astype(np.int64)
        if "bins" in self.arrays:
            values = self.histogram.values_at(ranks)
        else:
            values = np.sort(self.arrays["each.sq_error"])[..., ranks]
        values = values.astype(np.float64)
        below, above = values[..., 0, :], values[..., 1, :]
        with np.errstate(invalid="ignore"):
            return np.where(np.isinf(above), np.inf, below + (position % 1) * (above - below))


def statistics(observed: Mapping[str, Any], keep_trials: bool, is_real: Any = None) -> dict[str, Any]:
    """The arrays of a `Tally`, in NumPy or in JAX, with the groups counted from the first of these trials.

    Args:
        observed: One algorithm's observations, with two leading axes, and a last one of trials.
        keep_trials: Whether to give each trial's values, or else the bins and the groups of the errors.
        is_real: Under a trace, which trials count. It broadcasts against "diverged".
    """
    diverged = observed["diverged"]
    xp = diverged.__array_namespace__()
    errors = observed["sq_error"]
    if is_real is None and not diverged.any():  # the usual case, which needs no masks
        is_alive = None
        alive = np.full(diverged.shape[:-1], diverged.shape[-1])
    else:
        is_alive = ~diverged if is_real is None else ~diverged & is_real
        alive = is_alive.sum(-1)
        errors = xp.where(diverged, xp.inf, errors)

    arrays = {"alive": alive}
    for name, values in observed.items():
        if name in ("diverged", "theta"):
            continue
        is_path = name in PATHS and values.ndim > diverged.ndim
        if not is_path:
            arrays[f"mean.{name}"], arrays[f"m2.{name}"] = _moments(values, is_alive, alive)
        if keep_trials or is_path:
            arrays[f"each.{name}"] = errors if name == "sq_error" else values
    if not keep_trials:
        arrays["groups"] = _group_sums(errors if is_real is None else xp.where(is_real, errors, 0))
        arrays["bins"] = histogram.bins_of(errors)
    return arrays


def group_sizes(trials: int) -> np.ndarray:
    """How many of the first `trials` trials are in each group."""
    return (trials - np.arange(GROUPS) + GROUPS - 1) // GROUPS


def _moments(values: Any, is_alive: Any, alive: Any) -> tuple[Any, Any]:
    """The mean and the centred sum of squares along the last axis, over the trials that are alive."""
    xp = values.__array_namespace__()
    entry_axes = tuple(range(alive.ndim, values.ndim - 1))

    def masked(array: Any) -> Any:
        return array if is_alive is None else xp.where(xp.expand_dims(is_alive, entry_axes), array, 0)

    # NumPy's order of adding follows the layout. A flat copy has the same one, whatever the tiles were.
    copy = masked(values).ravel().astype(np.float64).reshape(values.shape)
    mean = copy.sum(-1) / xp.maximum(xp.expand_dims(alive, entry_axes), 1)
    copy -= mean[..., None]
    deviations = masked(copy)
    deviations *= deviations
    return mean, deviations.sum(-1)


def _pooled(
    counts: Sequence[np.ndarray], means: Sequence[np.ndarray], m2s: Sequence[np.ndarray]
) -> tuple[Any, Any]:
    """The mean and the centred sum of squares of several samples together. It never subtracts large sums."""
    if means[0].ndim > counts[0].ndim:
        counts = [count[..., None] for count in counts]
    total = np.maximum(sum(counts), 1)
    with np.errstate(all="ignore"):
        pooled_mean = sum(mean * (count / total) for count, mean in zip(counts, means, strict=True))
        between = sum(count * (mean - pooled_mean) ** 2 for count, mean in zip(counts, means, strict=True))
        return pooled_mean, sum(m2s) + between


def _group_sums(errors: Any) -> Any:
    """The sum of every `GROUPS`-th error along the last axis, from each of the first."""
    xp = errors.__array_namespace__()
    *leading, trials = errors.shape
    if missing := -trials % GROUPS:
        errors = xp.concatenate([errors, xp.zeros((*leading, missing), errors.dtype)], axis=-1)
    return errors.ravel().astype(np.float64).reshape(*leading, -1, GROUPS).sum(-2)


def _joined(arrays: Sequence[np.ndarray], axis: int) -> np.ndarray:
    """End to end along the steps or the points. Histograms differ in their last axis, and get zeros there."""
    if len(arrays) == 1:
        return arrays[0]
    widths = {array.shape[-1] for array in arrays}
    if arrays[0].ndim == 3 and len(widths) > 1:
        arrays = [np.pad(array, [(0, 0), (0, 0), (0, max(widths) - array.shape[-1])]) for array in arrays]
    return np.concatenate(arrays, axis)

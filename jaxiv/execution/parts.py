"""`Part`: a rectangle of a job's points by trials, which is run, saved and merged as a unit."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxiv.execution import histogram
from jaxiv.execution.tally import Tally

TALLY_FIELDS = ("steps", "trials")  # saved beside its arrays, under these names


@dataclasses.dataclass(frozen=True)
class Part:
    """A part after `step` steps. Arrays have shape (point, ..., trial)."""

    step: int = 0
    state: Sequence[np.ndarray] = ()
    tallies: Sequence[Tally] = ()  # one for each algorithm, from the first checkpoint on
    thetas: Sequence[np.ndarray] = ()  # likewise, at the last checkpoint, if the trials are kept

    def leads_to(self, trials: int, checkpoints: np.ndarray) -> bool:
        """Whether a run of this many trials, with these checkpoints, can carry on from here."""
        passed = checkpoints[checkpoints <= self.step]
        recorded = np.isin(passed, self.tallies[0].steps if self.tallies else ()).all()
        return bool(recorded and self.step <= checkpoints[-1] and self.state[0].shape[-1] == trials)

    def to_arrays(self) -> dict[str, Any]:
        """The part as the named arrays of a saved file."""
        arrays: dict[str, Any] = {"step": self.step}
        arrays |= {f"state.{i}": leaf for i, leaf in enumerate(self.state)}
        arrays |= {f"{_prefix(i)}theta": theta for i, theta in enumerate(self.thetas)}
        for i, tally in enumerate(self.tallies):
            arrays |= {_prefix(i) + name: getattr(tally, name) for name in TALLY_FIELDS}
            arrays |= {f"{_prefix(i)}tally.{name}": array for name, array in tally.arrays.items()}
        return arrays

    @classmethod
    def from_arrays(cls, saved: dict[str, np.ndarray]) -> "Part":
        """The inverse of `to_arrays`."""
        num_leaves = sum(name.startswith("state.") for name in saved)
        state = [saved[f"state.{i}"] for i in range(num_leaves)]
        tallies, thetas = list[Tally](), []
        for prefix in map(_prefix, itertools.count()):
            if f"{prefix}steps" not in saved:
                break
            steps, trials = (saved[prefix + name] for name in TALLY_FIELDS)
            lead = f"{prefix}tally."
            arrays = {
                name.removeprefix(lead): array for name, array in saved.items() if name.startswith(lead)
            }
            tally = Tally(steps, int(trials), arrays)
            if len(keys := saved.get(f"{prefix}keys", np.zeros(0))):
                size = len(steps), arrays["alive"].shape[1], tally.trials
                tally = tally.with_histogram(histogram.from_keys(keys, saved[f"{prefix}counts"], *size))
            tallies.append(tally)
            if f"{prefix}theta" in saved:
                thetas.append(saved[f"{prefix}theta"])
        return cls(int(saved["step"]), state, tallies, thetas)


def _prefix(algorithm: int) -> str:
    """What an algorithm's names start with. The first has none, as in format 1, which had only that one."""
    return f"{algorithm}." if algorithm else ""

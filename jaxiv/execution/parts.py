"""`Part`: a rectangle of a job's points by trials, which is run, saved and merged as a unit."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxiv.execution.tally import Tally

COUNTED = ("steps", "trials", "keys", "counts")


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
        arrays: dict[str, Any] = {"step": self.step, **{f"state.{i}": a for i, a in enumerate(self.state)}}
        arrays |= {f"{_prefix(i)}theta": theta for i, theta in enumerate(self.thetas)}
        for i, tally in enumerate(self.tallies):
            arrays |= {_prefix(i) + name: getattr(tally, name) for name in COUNTED}
            arrays |= {f"{_prefix(i)}tally.{name}": array for name, array in tally.arrays.items()}
        return arrays

    @classmethod
    def from_arrays(cls, saved: dict[str, np.ndarray]) -> "Part":
        state = [saved[f"state.{i}"] for i in range(sum(name.startswith("state.") for name in saved))]
        tallies, thetas = list[Tally](), []
        while (prefix := _prefix(len(tallies))) + "steps" in saved:
            steps, trials, keys, counts = (saved[prefix + name] for name in COUNTED)
            lead = f"{prefix}tally."
            arrays = {
                name.removeprefix(lead): array for name, array in saved.items() if name.startswith(lead)
            }
            tallies.append(Tally(steps, int(trials), arrays, keys, counts))
            thetas += [saved[f"{prefix}theta"]] if f"{prefix}theta" in saved else []
        return cls(int(saved["step"]), state, tallies, thetas)


def _prefix(algorithm: int) -> str:
    """The first has none, so that a part of format 1, which held one algorithm, reads the same way."""
    return f"{algorithm}." if algorithm else ""

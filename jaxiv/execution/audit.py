"""Whether today's code gives what a folder holds, found by running a little of it again.

This decides where fingerprints cannot: after an upgrade, on other hardware, and for a folder that has none.
"""

import dataclasses
from collections.abc import Sequence

import numpy as np

from jaxiv.execution.drive import Driver
from jaxiv.execution.job import Job
from jaxiv.execution.parts import Part
from jaxiv.execution.tally import Tally
from jaxiv.storage.folder import Folder

TRIALS = 32  # are run as far as the saved part got
EARLY = 100  # all its trials are run up to the last checkpoint before this step


def check(folder: Folder, jobs: list[Job]) -> None:
    """Refuse the folder unless the first saved part of each job comes out the same again."""
    for number, job in enumerate(jobs):
        copies = ((low, folder.copies(number, 0, low)[0]) for low in job.trial_edges)
        low, found = next(((low, found) for low, found in copies if found), (0, {}))
        if found and not _reproduces(job, low, Part.from_arrays(next(iter(found.values())))):
            folder.refuse(
                "its code or data changed, for its first trials no longer come out as they were saved"
            )


def _reproduces(job: Job, first: int, saved: Part) -> bool:
    def again(trials: int, checkpoints: np.ndarray) -> Part:
        short = dataclasses.replace(job, trials=trials, checkpoints=checkpoints, saved=job.record())
        return Driver(short).run_part(job.point_ranges()[0], slice(first, first + trials), keep_state=True)

    trials = saved.state[0].shape[-1]
    if not _same_states(saved, again(min(trials, TRIALS), np.array([saved.step]))):
        return False
    if not saved.tallies:
        return True
    steps = saved.tallies[0].steps
    early = steps[: max(int(np.searchsorted(steps, EARLY, "right")), 1)]
    pairs = zip(saved.tallies, again(trials, early).tallies, strict=True)
    return all(_same_means(before.at(early), after) for before, after in pairs)


def _same_means(before: Tally, after: Tally) -> bool:
    def agree(name: str) -> bool:
        spread = np.sqrt(before.arrays[f"m2.{name}"] / before.trials)
        return bool(_close(before.arrays[f"mean.{name}"], after.arrays[f"mean.{name}"], spread).mean() >= 0.9)

    return set(before.names) == set(after.names) and all(map(agree, before.names))


def _same_states(saved: Part, few: Part) -> bool:
    """Most trials must agree, not all: rounding can send one down another branch, or grow as it explodes."""
    if [(a.shape[:-1], a.itemsize) for a in saved.state] != [(a.shape[:-1], a.itemsize) for a in few.state]:
        return False
    points, trials = len(few.state[0]), few.state[0].shape[-1]
    agree = np.ones((points, trials), bool)
    for old, new in zip(saved.state, few.state, strict=True):
        rounding = _rounding_of_its_shape(new, few.state)
        old, new = old.view(new.dtype)[..., :trials].astype(float), new.astype(float)
        with np.errstate(all="ignore"):
            spread = np.median(np.abs(old - np.median(old, -1, keepdims=True)), -1, keepdims=True)
            only_rounding = (np.abs(old) <= rounding) & (np.abs(new) <= rounding)
        agree &= (_close(old, new, spread) | only_rounding).reshape(points, -1, trials).all(1)
    return bool(agree.mean() >= 0.75)


def _rounding_of_its_shape(leaf: np.ndarray, state: Sequence[np.ndarray]) -> np.ndarray:
    """The last digits of the leaves that are like this one.

    A compensated sum keeps what rounding dropped from such a leaf, and that differs between compilers.
    """
    if leaf.dtype.kind != "f":
        return np.zeros(())
    alike = [np.abs(other) for other in state if (other.shape, other.dtype) == (leaf.shape, leaf.dtype)]
    return 4 * np.finfo(leaf.dtype).eps * np.fmax.reduce(alike)


def _close(old: np.ndarray, new: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """Beside the spread between trials, or up to rounding."""
    with np.errstate(all="ignore"):
        exploded = ~(np.abs(old) < 1e15) & ~(np.abs(new) < 1e15)
        return exploded | (np.abs(old - new) <= 0.01 * np.nan_to_num(spread) + 1e-5 * np.abs(old) + 1e-12)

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

# These are judgements. More trials and steps would notice a smaller change, and take longer to check.
TRIALS = 32  # so many are run as far as the saved part got
POINTS = 256  # of its grid points, the first so many are run
EARLY = 100  # all its trials are run up to the last checkpoint before this step
# Most must agree, not all: rounding can send a trial down another branch, or grow as it explodes.
AGREEING_STREAMS = 0.75
AGREEING_MEANS = 0.9


def check(folder: Folder, jobs: list[Job]) -> None:
    """Refuse the folder unless the first saved part of each job comes out the same again."""
    for number, job in enumerate(jobs):
        for first_trial in job.trial_edges:
            copies, _ = folder.copies(number, 0, first_trial)
            if not copies:
                continue
            saved = Part.from_arrays(next(iter(copies.values())))
            if not reproduces(job, first_trial, saved):
                folder.refuse(
                    "its code or data changed, for its first trials no longer come out as they were saved"
                )
            break


def reproduces(job: Job, first_trial: int, saved: Part) -> bool:
    """Whether a few of the part's trials reach the saved state, and all of them the saved early means."""
    points = min(job.point_ranges()[0].stop, POINTS)

    def rerun(trials: int, checkpoints: np.ndarray) -> Part:
        short = dataclasses.replace(job, trials=trials, checkpoints=checkpoints, saved=job.record())
        trial_range = slice(first_trial, first_trial + trials)
        return Driver(short).run_part(slice(0, points), trial_range, keep_state=True)

    trials = saved.state[0].shape[-1]
    saved_state = [leaf[:points] for leaf in saved.state]
    if not _same_states(saved_state, rerun(min(trials, TRIALS), np.array([saved.step])).state):
        return False
    if not saved.tallies:
        return True
    steps = saved.tallies[0].steps
    early = steps[: max(int(np.searchsorted(steps, EARLY, "right")), 1)]
    pairs = zip(saved.tallies, rerun(trials, early).tallies, strict=True)
    return all(_same_means(Tally.of_points([before.at(early)], points), after) for before, after in pairs)


def _same_means(before: Tally, after: Tally) -> bool:
    def agree(name: str) -> bool:
        spread = np.sqrt(before.arrays[f"m2.{name}"] / before.trials)
        close = _close(before.arrays[f"mean.{name}"], after.arrays[f"mean.{name}"], spread)
        return bool(close.mean() >= AGREEING_MEANS)

    return set(before.names) == set(after.names) and all(map(agree, before.names))


def _same_states(saved: Sequence[np.ndarray], rerun: Sequence[np.ndarray]) -> bool:
    """Whether most streams agree in every leaf. A leaf is (point, ..., trial); `rerun` has fewer trials."""

    def layout(state: Sequence[np.ndarray]) -> list[tuple[tuple[int, ...], int]]:
        return [(leaf.shape[:-1], leaf.itemsize) for leaf in state]

    if layout(saved) != layout(rerun):
        return False
    points, *_, trials = rerun[0].shape
    agree = np.ones((points, trials), bool)
    for saved_leaf, rerun_leaf in zip(saved, rerun, strict=True):
        rounding = _rounding_of_its_shape(rerun_leaf, rerun)
        old = saved_leaf.view(rerun_leaf.dtype)[..., :trials].astype(float)
        new = rerun_leaf.astype(float)
        with np.errstate(all="ignore"):
            spread = np.median(np.abs(old - np.median(old, -1, keepdims=True)), -1, keepdims=True)
            only_rounding = (np.abs(old) <= rounding) & (np.abs(new) <= rounding)
        agree &= (_close(old, new, spread) | only_rounding).reshape(points, -1, trials).all(1)
    return bool(agree.mean() >= AGREEING_STREAMS)


def _rounding_of_its_shape(leaf: np.ndarray, state: Sequence[np.ndarray]) -> np.ndarray:
    """The last digits of the leaves that are like this one.

    A compensated sum keeps what rounding dropped from such a leaf, and that differs between compilers.
    """
    if leaf.dtype.kind != "f":
        return np.zeros(())
    alike = [np.abs(other) for other in state if (other.shape, other.dtype) == (leaf.shape, leaf.dtype)]
    return 4 * np.finfo(leaf.dtype).eps * np.fmax.reduce(alike)


def _close(old: np.ndarray, new: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """Where two arrays differ by rounding or by under 1% of the spread between trials, or both exploded."""
    with np.errstate(all="ignore"):
        exploded = ~(np.abs(old) < 1e15) & ~(np.abs(new) < 1e15)
        return exploded | (np.abs(old - new) <= 0.01 * np.nan_to_num(spread) + 1e-5 * np.abs(old) + 1e-12)

"""Whether today's code gives what a folder holds, found by running a little of it again.

This decides where fingerprints cannot: after an upgrade, on other hardware, and for a folder that has none.
"""

from collections.abc import Callable

import numpy as np

from jaxiv.execution.parts import Part

TRIALS = 32  # are run as far as the saved part got
EARLY = 100  # all its trials are run up to the last checkpoint before this step

Rerun = Callable[[int, np.ndarray], Part]


def reproduces(saved: Part, rerun: Rerun) -> bool:
    """`rerun(trials, checkpoints)` runs the part's first trials afresh, up to the last of the checkpoints."""
    trials = saved.state[0].shape[-1]
    few = rerun(min(trials, TRIALS), np.array([saved.step]))
    if not _same_states(saved, few):
        return False
    if saved.tally is None:
        return True
    steps = saved.tally.steps
    before = saved.tally.at(steps[: max(np.searchsorted(steps, EARLY, "right"), 1)])
    after = rerun(trials, before.steps).tally
    assert after is not None
    return set(before.names) == set(after.names) and all(
        _close(before.arrays[f"mean.{name}"], after.arrays[f"mean.{name}"], spread).mean() >= 0.9
        for name in before.names
        for spread in [np.sqrt(before.arrays[f"m2.{name}"] / trials)]
    )


def _same_states(saved: Part, few: Part) -> bool:
    """Most trials must agree, not all: rounding can send one down another branch, or grow as it explodes."""
    if [(a.shape[:-1], a.itemsize) for a in saved.state] != [(a.shape[:-1], a.itemsize) for a in few.state]:
        return False
    points, trials = len(few.state[0]), few.state[0].shape[-1]
    agree = np.ones((points, trials), bool)
    for old, new in zip(saved.state, few.state, strict=True):
        old, new = old.view(new.dtype)[..., :trials].astype(float), new.astype(float)
        with np.errstate(all="ignore"):
            spread = np.median(np.abs(old - np.median(old, -1, keepdims=True)), -1, keepdims=True)
        agree &= _close(old, new, spread).reshape(points, -1, trials).all(1)
    return bool(agree.mean() >= 0.75)


def _close(old: np.ndarray, new: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """Beside the spread between trials, or up to rounding."""
    with np.errstate(all="ignore"):
        exploded = ~(np.abs(old) < 1e15) & ~(np.abs(new) < 1e15)
        return exploded | (np.abs(old - new) <= 0.01 * np.nan_to_num(spread) + 1e-5 * np.abs(old) + 1e-12)

"""The host's loop: a part runs in segments. Progress, saving and Ctrl-C happen between them."""

import dataclasses
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxiv.core.arithmetic import ceil_div
from jaxiv.engine.devices import tiles
from jaxiv.engine.devices.distributed import agree
from jaxiv.engine.kernel import STOPS
from jaxiv.execution.job import Job
from jaxiv.execution.parts import Part
from jaxiv.execution.tally import Tally
from jaxiv.storage.folder import Folder

SEGMENT_SECONDS = 1.0
SAVE_SECONDS = 2.0  # between saves of an unfinished part, unless that would cost over SAVE_SHARE
SAVE_SHARE = 0.05
BYTES_A_SECOND = 2e10  # a core's pace through state and rows: only a guess for the first segment


class Underway(NamedTuple):
    """A part between two segments. Its state stays in its tiles until it is to be saved."""

    part: Part
    work: list[tiles.Tile]


class Loop:
    """Runs the parts of one job, and learns how fast they go and how long they take to save."""

    def __init__(self, job: Job, number: int, folder: Folder | None, report: Callable[..., None]) -> None:
        self._job, self._number, self._folder, self._report = job, number, folder, report
        self._scan, sizes = job.compile(), job.sizes
        self._pace = job.policy.workers() * BYTES_A_SECOND / (sizes.mean + 4 * sizes.row / job.shape.points)
        self._between_saves = SAVE_SECONDS

    def finish(self, points: slice, trials: slice) -> Part:
        """The finished part, carried on from the folder's copy if it has one."""
        job, (name, part) = self._job, self._furthest(points, trials)
        streams = len(job.algorithms) * _length(points) * _length(trials)
        self._report(streams * part.step, restored=True)
        if part.step == job.steps:
            return part
        now, saved, since = self._begin(part, points, trials), part.step, time.monotonic()
        try:
            while now.part.step < job.steps:
                before, now = now, self._segment(now, points, trials)
                self._report(streams * (now.part.step - before.part.step))
                if time.monotonic() - since > self._between_saves:
                    self._save(name, now, points, trials)
                    saved, since = now.part.step, time.monotonic()
        finally:  # finished, interrupted or failed: the last whole segment is worth keeping
            if now.part.step > saved:
                self._save(name, now, points, trials)
        return now.part

    def afresh(self, points: slice, trials: slice) -> Part:
        """The finished part with its state, whatever the folder holds."""
        now = self._begin(Part(), points, trials)
        while now.part.step < self._job.steps:
            now = self._segment(now, points, trials)
        return self._with_state(now, points, trials)

    def _furthest(self, points: slice, trials: slice) -> tuple[str, Part]:
        """The copy to carry on from. One that has gone past this run's end is kept for a longer run."""
        if self._folder is None:
            return "", Part()
        copies, unused = self._folder.copies(self._number, points.start, trials.start)
        parts = [(name, Part.from_arrays(arrays)) for name, arrays in copies.items()]
        usable = [
            (name, part) for name, part in parts if part.leads_to(_length(trials), self._job.checkpoints)
        ]
        return max(usable, key=lambda copy: copy[1].step, default=(unused, Part()))

    def _begin(self, part: Part, points: slice, trials: slice) -> Underway:
        self._scan.wait_until_compiled()
        return Underway(
            dataclasses.replace(part, state=()), list(self._job.tiles(points, trials, part.state))
        )

    def _segment(self, now: Underway, points: slice, trials: slice) -> Underway:
        job, start = self._job, now.part.step
        streams = len(now.work) * job.shape.points * job.shape.trials
        stops = job.checkpoints[job.checkpoints > start][:STOPS]
        # Where a block's rows are summed at once, a cut inside it would change the rounding.
        end = ceil_div(start + segment_steps(self._pace, streams), job.sizes.stride) * job.sizes.stride
        end = agree(int(min(end, stops[-1])))
        stops, began = stops[stops <= end], time.monotonic()
        outs = self._scan.advance(now.work, tiles.clock(job.seed, start, end, stops.tolist()), len(stops))
        self._pace = min(streams * (end - start) / (time.monotonic() - began), 8 * self._pace)
        work = [tile._replace(state=state) for tile, (state, _) in zip(now.work, outs, strict=True)]
        part = dataclasses.replace(now.part, step=end)
        if len(stops):
            by_tile = zip(*(records for _, records in outs), strict=True)
            seen = [tiles.join(one, _length(points), _length(trials), job.shape, axis=1) for one in by_tile]
            part = self._tallied(
                part, stops, trials.start, dict(zip(job.stages.kernel.observed, seen, strict=True))
            )
        return Underway(part, work)

    def _tallied(
        self, part: Part, stops: np.ndarray, first: int, seen: dict[tuple[int, str], np.ndarray]
    ) -> Part:
        job, tallies = self._job, []
        for i in range(len(job.algorithms)):
            new = Tally.of(
                stops, {name: a for (owner, name), a in seen.items() if owner == i}, job.keep_trials, first
            )
            tallies.append(part.tallies[i].then(new) if part.tallies else new)
        thetas = [seen[i, "theta"][-1] for i in range(len(job.algorithms))] if job.keep_trials else []
        return dataclasses.replace(part, tallies=tallies, thetas=thetas)

    def _with_state(self, now: Underway, points: slice, trials: slice) -> Part:
        return dataclasses.replace(
            now.part, state=self._job.state_of(now.work, _length(points), _length(trials))
        )

    def _save(self, name: str, now: Underway, points: slice, trials: slice) -> None:
        if self._folder:
            began = time.monotonic()
            self._folder.save(name, self._with_state(now, points, trials).to_arrays())
            self._between_saves = max(SAVE_SECONDS, (time.monotonic() - began) / SAVE_SHARE)


def segment_steps(pace: float, streams: int) -> int:
    return max(int(SEGMENT_SECONDS * pace / streams), 1)


def _length(span: slice) -> int:
    return int(span.stop - span.start)

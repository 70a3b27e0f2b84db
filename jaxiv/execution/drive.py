"""`Driver`: the host's loop, which runs a part in segments of about a second.

Progress, saving and Ctrl-C happen between two segments, never inside a compiled call.
"""

import dataclasses
import math
import time
from collections.abc import Callable
from typing import NamedTuple

from jaxiv.core.arithmetic import ceil_div
from jaxiv.engine.devices.reduction import Advanced
from jaxiv.engine.kernel import MAX_STOPS
from jaxiv.engine.tile import Clock, Tile
from jaxiv.execution.job import Job
from jaxiv.execution.parts import Part
from jaxiv.execution.reduce import Reduced
from jaxiv.storage.folder import Folder

# These are judgements. Shorter times answer Ctrl-C sooner and lose less to a crash, and cost more overhead.
SEGMENT_SECONDS = 1.0
SAVE_SECONDS = 2.0  # between saves of an unfinished part, unless that would cost over SAVE_SHARE
SAVE_SHARE = 0.05  # of the time
MOST_SPEED_UP = 8  # from one segment's pace to the next, in case a short one was timed badly


class _RunningPart(NamedTuple):
    """A part between two segments. Its state stays in its tiles until it is to be saved."""

    points: slice
    trials: slice
    part: Part
    tiles: list[Tile]

    @property
    def size(self) -> tuple[int, int]:
        """How many points and trials it has."""
        return _length(self.points), _length(self.trials)


def _report_nothing(amount: int, restored: bool = False) -> None:
    pass


class Driver:
    """Runs the parts of one job, and learns how fast they go and how long they take to save.

    Args:
        job: It starts to compile at once, in the background.
        number: The job's place in the plan, by which the folder knows its parts.
        folder: Where parts are saved and carried on from, if anywhere.
        report: As `progress.reporting` gives. It is told the stream-steps of each segment.
    """

    def __init__(
        self,
        job: Job,
        number: int = 0,
        folder: Folder | None = None,
        report: Callable[..., None] = _report_nothing,
    ) -> None:
        self._job = job
        self._number = number
        self._folder = folder
        self._report = report
        self._scan = job.compile()
        self._pace = job.policy.workers() * job.core_pace  # in stream-steps a second; a guess at first
        self._seconds_between_saves = SAVE_SECONDS

    def run_part(
        self,
        points: slice,
        trials: slice,
        keep_state: bool = False,
        start: Part | None = None,
        seconds: float = math.inf,
    ) -> Part:
        """The part, carried on from `start`, or else from the folder's copy if it has one.

        It runs to its end, or until a segment ends after so many `seconds`. The state of a finished part is
        copied from the devices only if `keep_state` asks for it.
        """
        job = self._job
        file_name, saved = furthest_saved(self._folder, job, self._number, points, trials)
        part = start or saved
        streams = len(job.algorithms) * _length(points) * _length(trials)
        self._report(streams * part.step, restored=True)
        if part.step == job.steps:
            return part

        self._scan.wait_until_compiled()
        tiles = list(job.layout.tiles(points, trials, part.state))
        running = _RunningPart(points, trials, dataclasses.replace(part, state=()), tiles)
        saved_step = part.step
        saved_at = time.monotonic()
        deadline = saved_at + seconds
        try:
            while running.part.step < job.steps:
                clock = self._next_segment(running)
                began = time.monotonic()
                advanced = self._scan.advance(running.tiles, clock)
                self._update_pace(running, clock, time.monotonic() - began)
                running = self._after_segment(running, clock, advanced)
                self._report(streams * (clock.end - clock.start))
                if time.monotonic() - saved_at > self._seconds_between_saves:
                    self._save(file_name, running)
                    saved_step = running.part.step
                    saved_at = time.monotonic()
                if time.monotonic() > deadline:
                    break
        finally:  # finished, interrupted or failed: the last whole segment is worth keeping
            if running.part.step > saved_step:
                self._save(file_name, running)
        return self._with_state(running) if keep_state or running.part.step < job.steps else running.part

    def _next_segment(self, running: _RunningPart) -> Clock:
        """About a second of steps, with no more checkpoints than one call can observe."""
        job, start = self._job, running.part.step
        stops = job.checkpoints[job.checkpoints > start][:MAX_STOPS]
        end = start + segment_steps(self._pace, self._padded_streams(running))
        if end - start > job.shape.block:  # a block that two segments share is drawn twice
            end -= end % job.shape.block
        # Where a block's rows are summed at once, a cut inside it would change the rounding.
        end = ceil_div(end, job.kernel.stride) * job.kernel.stride
        end = int(min(end, stops[-1]))
        return Clock(job.seed, start, end, tuple(stops[stops <= end].tolist()))

    def _update_pace(self, running: _RunningPart, clock: Clock, seconds: float) -> None:
        measured = self._padded_streams(running) * (clock.end - clock.start) / seconds
        self._pace = min(measured, MOST_SPEED_UP * self._pace)

    def _padded_streams(self, running: _RunningPart) -> int:
        """The streams that its tiles compute, spare ones included."""
        return len(running.tiles) * self._job.shape.points * self._job.shape.trials

    def _after_segment(self, running: _RunningPart, clock: Clock, advanced: Advanced) -> _RunningPart:
        tiles = [tile._replace(state=new) for tile, new in zip(running.tiles, advanced.states, strict=True)]
        part = dataclasses.replace(running.part, step=clock.end)
        if clock.stops:
            tallies, thetas = Reduced.joined(advanced.reduced, _length(running.points))
            if part.tallies:
                tallies = [earlier.then(later) for earlier, later in zip(part.tallies, tallies, strict=True)]
            part = dataclasses.replace(part, tallies=tallies, thetas=thetas)
        return running._replace(part=part, tiles=tiles)

    def _with_state(self, running: _RunningPart) -> Part:
        state = self._job.layout.join_state(running.tiles, *running.size)
        return dataclasses.replace(running.part, state=state)

    def _save(self, file_name: str, running: _RunningPart) -> None:
        if self._folder:
            began = time.monotonic()
            self._folder.save(file_name, self._with_state(running).to_arrays())
            self._seconds_between_saves = max(SAVE_SECONDS, (time.monotonic() - began) / SAVE_SHARE)


def furthest_saved(
    folder: Folder | None, job: Job, number: int, points: slice, trials: slice
) -> tuple[str, Part]:
    """The name to save a part under, and the copy to carry on from. `number` is the job's place in the plan.

    A copy that has gone past this run's end is left alone, for a longer run.
    """
    if folder is None:
        return "", Part()
    copies, unused_name = folder.copies(number, points.start, trials.start)
    parts = {name: Part.from_arrays(arrays) for name, arrays in copies.items()}
    usable = [name for name in parts if parts[name].leads_to(_length(trials), job.checkpoints)]
    if not usable:
        return unused_name, Part()
    furthest = max(usable, key=lambda name: parts[name].step)
    return furthest, parts[furthest]


def segment_steps(pace: float, streams: int) -> int:
    """The steps that so many streams take in a segment, at a `pace` of stream-steps a second."""
    return max(int(SEGMENT_SECONDS * pace / streams), 1)


def _length(span: slice) -> int:
    return int(span.stop - span.start)

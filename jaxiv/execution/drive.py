"""The host's loop: parts run in segments. Progress, saving and Ctrl-C happen between them."""

import contextlib
import signal
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxiv.engine import devices
from jaxiv.engine.distributed import agree
from jaxiv.engine.policy import Policy
from jaxiv.execution.parts import Layout, Part, Tiles
from jaxiv.execution.tally import Tally
from jaxiv.simulation.plan import Job, Request
from jaxiv.storage.folder import Folder

SEGMENT_SECONDS = 1.0
SAVE_SECONDS = 2.0  # between saves of an unfinished part, unless that would cost over SAVE_SHARE
SAVE_SHARE = 0.05
BYTES_A_SECOND = 2e10  # a core's pace through state and rows: only a guess for the first segment


class Driver:
    """Runs one job."""

    def __init__(self, index: int, job: Job, request: Request, policy: Policy) -> None:
        self._index, self._job, self._request, self._workers = index, job, request, policy.workers()
        shapes, points = job.shapes, len(job.positions)
        self._tiling = tiling = policy.tiling(shapes.state_bytes, shapes.row_bytes, request.trials, points)
        leaves, structure = jax.tree.flatten(shapes.state)
        self._blank = [
            np.zeros((tiling.batches, tiling.points, *a.shape, tiling.lanes), a.dtype) for a in leaves
        ]
        example = devices.Tile([a[: tiling.points] for a in job.varied], self._blank, np.uint32(0))
        program = devices.Program(jax.tree.structure(job.case), job.varies, structure, tiling)
        self._runner = devices.Runner(program, job.shared, example, policy, request.dtype)
        self._pace = self._workers * BYTES_A_SECOND / (shapes.state_bytes + 4 * shapes.row_bytes)
        self._save_seconds = 0.0

    def layout(self, saved: Any) -> Layout:
        return Layout.of(
            self._tiling, self._workers, self._job.shapes.state_bytes, self._request.trials, saved
        )

    def finish(
        self, points: slice, trials: slice, folder: Folder | None, report: Callable[..., None]
    ) -> Part:
        """The finished part, carrying on from the folder's copy if it has one."""
        name, part = folder.furthest(self._index, points, trials) if folder else ("", Part())
        streams = (points.stop - points.start) * (trials.stop - trials.start)
        report(streams * part.step, restored=True)
        if part.step == self._request.steps:
            return part
        self._runner.wait_until_compiled()
        step, saved, since, latest = part.step, part.step, time.monotonic(), lambda: part
        try:
            for reached, latest in self._segments(part, points, trials, folder is not None):
                report(streams * (reached - step))
                step = reached
                if folder and time.monotonic() - since > max(SAVE_SECONDS, self._save_seconds / SAVE_SHARE):
                    began = time.monotonic()
                    folder.save(name, latest())
                    saved, since = step, time.monotonic()
                    self._save_seconds = since - began
        finally:  # finished, interrupted or failed: the last whole segment is worth keeping
            part = latest()
            if folder and part.step > saved:
                folder.save(name, part)
        return part

    def rerun(self, points: slice, trials: slice) -> Part:
        """The part from its start, with its states."""
        *_, (_, latest) = self._segments(Part(), points, trials, True)
        return latest()

    def _segments(
        self, part: Part, points: slice, trials: slice, keep_state: bool
    ) -> Iterator[tuple[int, Callable[[], Part]]]:
        """After each segment: the step reached, and a way to get the part as it then was."""
        request = self._request
        cutter = Tiles(points.stop - points.start, trials.stop - trials.start, self._tiling)
        # NumPy saves a bfloat16 as plain bytes.
        state = [saved.view(blank.dtype) for saved, blank in zip(part.state, self._blank, strict=False)]
        tiles = [
            devices.Tile(
                [a[points.start + cutter.point_rows(point)] for a in self._job.varied],
                [cutter.cut(a, point, trial) for a in state] if part.step else self._blank,
                np.uint32(trials.start + trial),
            )
            for point, trial in cutter.corners
        ]
        streams = len(tiles) * self._tiling.points * self._tiling.trials
        step, tally, theta = part.step, part.tally, part.theta
        while step < request.steps:
            stops = request.checkpoints[request.checkpoints > step][: devices.STOPS]
            length = max(int(SEGMENT_SECONDS * self._pace / streams), 1)
            end = agree(int(min(step + length, stops[-1])))
            stops, began = stops[stops <= end], time.monotonic()
            outs = self._runner.advance(
                tiles, devices.clock(request.seed, step, end, stops.tolist()), len(stops)
            )
            self._pace = min(streams * (end - step) / (time.monotonic() - began), 8 * self._pace)
            step, tiles = (
                end,
                [tile._replace(state=state) for tile, (state, _) in zip(tiles, outs, strict=True)],
            )
            if len(stops):
                names = [name for name in outs[0][1] if name != "theta"]
                seen = {name: cutter.join([records[name] for _, records in outs], axis=1) for name in names}
                new = Tally.of(stops, seen, request.keep_trials)
                tally = tally.then(new) if tally else new
                if request.keep_trials:
                    theta = cutter.join([records["theta"][:, -1] for _, records in outs])

            def snapshot(
                step: int = step, tiles: Any = tiles, tally: Any = tally, theta: Any = theta
            ) -> Part:
                leaves = zip(*(tile.state for tile in tiles), strict=True) if keep_state else ()
                return Part(step, [cutter.join(leaf) for leaf in leaves], tally, theta)

            yield step, snapshot


class Terminated(SystemExit):
    """SIGTERM, raised in the main thread so that the run can save before it exits."""


@contextlib.contextmanager
def saving_on_sigterm() -> Iterator[None]:
    """For the length of a run, unless the program has a handler of its own."""

    def stop(number: int, frame: Any) -> None:
        raise Terminated(128 + number)

    ours = threading.current_thread() is threading.main_thread() and not callable(
        signal.getsignal(signal.SIGTERM)
    )
    previous = signal.signal(signal.SIGTERM, stop) if ours else None
    try:
        yield
    finally:
        if ours:
            signal.signal(signal.SIGTERM, previous or signal.SIG_DFL)

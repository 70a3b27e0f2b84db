"""How a job's rectangle of grid points by trials is cut into parts.

The cuts follow from the study and from the number of workers that were asked for. Nothing here asks about
the machine, so processes on unlike machines arrive at the same parts. Each then chooses its own tiles.
"""

import math
from typing import NamedTuple

from jaxiv.core.arithmetic import ceil_div


class PointAxis(NamedTuple):
    total: int
    fewest: int  # in a part. Fewer would share less, and run slower for each stream
    unit: int  # so many neighbours share a stage, and stay in one part where they can


class TrialAxis(NamedTuple):
    total: int
    unit: int  # every part but the last has a multiple of this many


class Cuts(NamedTuple):
    part_points: int  # the most points in a part
    trial_edges: list[int]  # from 0 to the number of trials


def cut(points: PointAxis, trials: TrialAxis, most_streams: int, workers: int) -> Cuts:
    """Parts of at most so many streams, or else of the fewest points by one unit of trials.

    A part takes all the trials before it takes more points. Several workers get equal parts, and as many
    each, as far as the points and the trials can be cut.
    """
    fewest_points = min(points.fewest, points.total)
    most_trials = most_streams // fewest_points
    if most_trials < trials.total:  # a power of two of units fills tiles of any usual width
        most_trials = trials.unit * 2 ** int(math.log2(max(most_trials // trials.unit, 1)))
    most_points = max(most_streams // min(most_trials, trials.total), fewest_points)
    rows = ceil_div(points.total, most_points)
    if workers == 1:
        return Cuts(_part_points(points, rows, 1), [*range(0, trials.total, most_trials), trials.total])

    columns = ceil_div(trials.total, most_trials)
    parts = workers * ceil_div(rows * columns, workers)
    if columns == 1:
        rows = max(rows, min(parts, points.total // fewest_points))
    units = ceil_div(trials.total, trials.unit)
    columns = min(max(columns, parts // rows, ceil_div(workers, rows)), units)
    rows_needed = ceil_div(workers, columns)
    edges = [trials.unit * (column * units // columns) for column in range(columns)]
    return Cuts(_part_points(points, max(rows, rows_needed), rows_needed), [*edges, trials.total])


def _part_points(points: PointAxis, rows: int, rows_needed: int) -> int:
    """The points in each of about so many rows of parts, and of at least `rows_needed` if possible."""
    share = ceil_div(points.total, rows)
    whole_units = points.unit * ceil_div(share, points.unit) if share >= points.unit else share
    for size in (min(whole_units, points.total), share):
        if ceil_div(points.total, size) >= rows_needed:
            return size
    return max(points.total // rows_needed, 1)

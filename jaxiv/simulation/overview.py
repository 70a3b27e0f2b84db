"""One algorithm over the whole grid, as the warnings and the result see it."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxiv.simulation.batches import Batch
from jaxiv.simulation.columns import Column
from jaxiv.simulation.frontend import FrontEnd
from jaxiv.simulation.points import Point


class Overview:
    """Indexing it by a place gives that `Point`. Points are resolved only then, as there may be millions."""

    def __init__(self, front_end: FrontEnd, batches: Sequence[Batch], index: int) -> None:
        self._front_end = front_end
        self._batches = batches
        self._index = index

    def __len__(self) -> int:
        return self._front_end.request.grid.size

    def __getitem__(self, place: int | np.integer) -> Point:
        if place >= len(self):
            raise IndexError(place)
        return self._front_end.point_at(self._index, int(place))

    @property
    def has_several_problems(self) -> bool:
        return len(self._notable_places) > 1

    def sample(self, per_problem: int) -> list[Point]:
        """At most so many evenly spaced points on each problem that the batches found notable."""
        spaced = (places[:: math.ceil(len(places) / per_problem)] for places in self._notable_places)
        return [self[place] for places in spaced for place in places]

    def reference(self, name: str) -> np.ndarray | None:
        """A field of `References` at every place: NaN where it is unknown, and None if it always is.

        Vectors are padded with NaN to the longest.
        """
        by_batch = [
            (batch.places, getattr(batch.inputs.references[self._index], name)) for batch in self._batches
        ]
        known = [
            (places, value[:] if isinstance(value, Column) else np.asarray(value, float)[None])
            for places, value in by_batch
            if value is not None
        ]
        if not known:
            return None
        values = np.full((len(self), *max(rows.shape[1:] for _, rows in known)), np.nan)
        for places, rows in known:
            index: Any = places, *map(slice, rows.shape[1:])
            values[index] = rows
        return values

    @functools.cached_property
    def _notable_places(self) -> list[np.ndarray]:
        """For each notable problem, the places that have it."""
        grid = self._front_end.request.grid
        problem_keys = list(self._front_end.problem_routes)
        labels = grid.labels(problem_keys, np.arange(grid.size))
        notable = labels[[place for batch in self._batches for place in batch.notable]]
        return grid.split(np.flatnonzero(np.isin(labels, notable)), problem_keys)

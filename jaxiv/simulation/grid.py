"""The points of a sweep. A point is known by its place, which is its position in the flattened result."""

import dataclasses
import functools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from jaxiv.core import checks
from jaxiv.core.errors import InputError


@dataclasses.dataclass(frozen=True)
class Grid:
    """Values for each key: every combination if `full`, and otherwise the i-th of each makes point i."""

    values: dict[str, list[Any]]
    full: bool = True
    float32_keys: frozenset[str] = frozenset()  # the keys whose values came in float32

    @classmethod
    def of(cls, grid: Any) -> "Grid":
        """From the `grid` argument of `sweep`, checked."""
        full = isinstance(grid, Mapping)
        columns = {str(key): values for key, values in (grid if full else _columns_of(grid)).items()}
        if not columns:
            raise InputError('the grid is empty (0 points); name a field, as in {"alpha.scale": [0.5, 1.0]}')
        float32_keys = frozenset(key for key, values in columns.items() if _is_float32(values))
        checked = {key: _checked_column(key, values, distinct=full) for key, values in columns.items()}
        return cls(checked, full, float32_keys)

    @property
    def sizes(self) -> dict[str, int]:
        """The dimensions that it adds to a result."""
        sizes = {key: len(values) for key, values in self.values.items()}
        return sizes if self.full else {"point": next(iter(sizes.values()))}

    @functools.cached_property
    def size(self) -> int:
        return math.prod(self.sizes.values())

    @functools.cached_property
    def arrays(self) -> dict[str, np.ndarray]:
        """The values of each key as one array, unless their shapes differ."""
        arrays = {}
        for key, values in self.values.items():
            if _are_scalars(values) or len(set(map(np.shape, values))) == 1:
                arrays[key] = np.array(values)
        return arrays

    def coordinates(self) -> dict[str, Any]:
        """Values label their points. Arrays cannot, so their positions do."""
        labels = {}
        for key, values in self.values.items():
            if not _are_scalars(values):
                labels[key] = np.arange(len(values))
            elif key in self.float32_keys:  # widened, a float32 0.03 could not be selected as 0.03
                labels[key] = self.arrays[key].astype(np.float32)
            else:
                labels[key] = self.arrays[key]
        if self.full:
            return labels
        return {"point": np.arange(self.size), **{key: ("point", value) for key, value in labels.items()}}

    def positions(self, key: str, places: Any) -> Any:
        """Where, among the values of `key`, are those of the points at these places."""
        return places // self._strides[key] % len(self.values[key])

    def at(self, place: int) -> dict[str, Any]:
        """The value of each key at one point."""
        return {key: values[self.positions(key, place)] for key, values in self.values.items()}

    def __iter__(self) -> Iterator[dict[str, Any]]:
        return map(self.at, range(self.size))

    def labels(self, keys: Iterable[str], places: np.ndarray) -> np.ndarray:
        """A number for each of these places, which two share if they agree on all these keys."""
        labels = np.zeros(len(places), np.int64)
        for key in keys:
            codes = self._codes(key)
            labels = labels * len(codes) + codes[self.positions(key, places)]
            if not self.full:  # the product of the lengths of a list's columns could overflow
                labels = np.unique(labels, return_inverse=True)[1]
        return labels

    def split(self, places: np.ndarray, keys: Sequence[str]) -> list[np.ndarray]:
        """These increasing places, parted into those that agree on all the keys, by their first place."""
        if not keys:
            return [places]
        labels = self.labels(keys, places)
        order = np.argsort(labels, kind="stable")
        starts = np.flatnonzero(np.diff(labels[order])) + 1
        return sorted(np.split(places[order], starts), key=lambda group: group[0])

    @functools.cached_property
    def _strides(self) -> dict[str, int]:
        """How many places in a row have the same value of each key."""
        lengths = [len(values) if self.full else 1 for values in self.values.values()]
        return {key: math.prod(lengths[axis + 1 :]) for axis, key in enumerate(self.values)}

    @functools.cached_property
    def _known_codes(self) -> dict[str, np.ndarray]:
        return {}

    def _codes(self, key: str) -> np.ndarray:
        """For each value of a key, the position of the first that equals it."""
        if key not in self._known_codes:
            first_position: dict[Any, int] = {}
            values = self.values[key]
            contents = values if _are_scalars(values) else [repr(np.asarray(v).tolist()) for v in values]
            codes = [first_position.setdefault(content, i) for i, content in enumerate(contents)]
            self._known_codes[key] = np.array(codes)
        return self._known_codes[key]


def _columns_of(points: Any) -> dict[str, list[Any]]:
    """The values of each key, from a list of points."""
    if not isinstance(points, Sequence) or not all(isinstance(point, Mapping) for point in points):
        raise InputError("the grid must map fields to lists of values, or be a list of such points")
    keys = points[0].keys() if points else ()
    for i, point in enumerate(points):
        if point.keys() != keys:
            raise InputError(f"point {i} sets {list(point)}, but point 0 sets {list(keys)}")
    return {key: [point[key] for point in points] for key in keys}


def _are_scalars(values: Sequence[Any]) -> bool:
    return set(map(type, values)) <= {int, float}


def _is_float32(values: Any) -> bool:
    items = values if isinstance(values, list | tuple) else [values]
    return all(getattr(item, "dtype", None) == np.float32 for item in items)


def _checked_column(key: str, values: Any, distinct: bool) -> list[Any]:
    """One key's values as Python numbers, or as float64 arrays."""
    if isinstance(values, str | Mapping) or not np.iterable(values):
        raise InputError(f"the values of {key!r} must be a list, got {values!r}")
    column = np.asarray(values).tolist() if _is_numeric_vector(values) else list(values)
    if set(map(type, column)) == {np.float64}:
        column = np.array(column).tolist()
    if not _are_finite_scalars(column):
        column = [_checked_value(key, value) for value in column]
    if not column:
        raise InputError(f"the grid is empty (0 points): {key!r} has no values; give it at least one")
    if distinct and _are_scalars(column) and len(set(column)) < len(column):
        raise InputError(f"the values of {key!r} repeat, so they could not label the result")
    return column


def _is_numeric_vector(values: Any) -> bool:
    return getattr(values, "ndim", None) == 1 and values.dtype.kind in "fiu"


def _are_finite_scalars(values: list[Any]) -> bool:
    """The usual case, which is checked for all the values at once."""
    if not _are_scalars(values):
        return False
    array = np.array(values)
    return array.dtype.kind in "fi" and bool((np.abs(array) < 2.0**53).all())


def _checked_value(key: str, value: Any) -> Any:
    number = checks.real(f"each value of {key!r}", value, ndim=None)
    is_whole = np.ndim(value) == 0 and np.asarray(value).dtype.kind in "iu"
    return int(value) if is_whole else number

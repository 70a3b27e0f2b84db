"""The points of a sweep. A point is known by its place, which is its position in the flattened result."""

import dataclasses
import functools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence, Set
from typing import Any

import numpy as np

from jaxiv.core import checks
from jaxiv.core.errors import InputError
from jaxiv.storage.results import dimension_name, fields_of

LABEL_DIGITS = range(6, 18)  # those of a table, up to all that float64 has


@dataclasses.dataclass(frozen=True)
class Grid:
    """The values of each swept field, and how they combine into points.

    Attributes:
        values: By the key of each field.
        full: True for every combination, and False if the i-th value of each key makes point i. Or, if only
            some keys move together, the names of the dimensions, which are combined in every way.
        float32_keys: The keys whose values came in float32.
    """

    values: dict[str, list[Any]]
    full: bool | tuple[str, ...] = True
    float32_keys: frozenset[str] = frozenset()

    @classmethod
    def of(cls, grid: Any) -> "Grid":
        """From the `grid` argument of `sweep`, checked."""
        if isinstance(grid, Mapping):
            dimensions = tuple(map(dimension_name, grid))
            columns = _columns_along(dimensions, grid.values())
        else:
            dimensions = ()
            columns = _columns_of(grid)
        if not columns:
            raise InputError('the grid is empty (0 points); name a field, as in {"alpha.scale": [0.5, 1.0]}')
        float32_keys = frozenset(key for key, values in columns.items() if _is_float32(values))
        checked = {key: _checked_column(key, values, key in dimensions) for key, values in columns.items()}
        joint = [name for name in dimensions if name not in columns]
        for name in joint:
            _joint_labels(name, checked)  # which refuses repeats
        return cls(checked, dimensions if joint else bool(dimensions), float32_keys)

    @functools.cached_property
    def dimensions(self) -> dict[str, list[str]]:
        """The keys that move along each dimension that it adds to a result."""
        if not self.full:
            return {"point": list(self.values)}
        names = self.full if isinstance(self.full, tuple) else self.values
        return {name: fields_of(name) for name in names}

    @property
    def sizes(self) -> dict[str, int]:
        """The length of each dimension."""
        return {name: len(self.values[keys[0]]) for name, keys in self.dimensions.items()}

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
        coordinates: dict[str, Any] = {}
        for name, keys in self.dimensions.items():
            if not self.full:
                coordinates[name] = np.arange(self.size)
            elif len(keys) > 1:
                coordinates[name] = _joint_labels(name, self.values)
            coordinates |= {key: (name, labels[key]) for key in keys}
        return coordinates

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
            if len(self.dimensions) < len(self.values):  # the product of the columns' lengths could overflow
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
        lengths = list(self.sizes.values())
        axes = enumerate(self.dimensions.values())
        return {key: math.prod(lengths[axis + 1 :]) for axis, keys in axes for key in keys}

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
    return {str(key): [point[key] for point in points] for key in keys}


def _columns_along(dimensions: Sequence[str], entries: Iterable[Any]) -> dict[str, Any]:
    """The values of each key, from the entries of each dimension."""
    columns: dict[str, Any] = {}
    for name, values in zip(dimensions, entries, strict=True):
        keys = fields_of(name)
        for key, column in zip(keys, [values] if len(keys) == 1 else _unzipped(name, values), strict=True):
            if key in columns:
                raise InputError(f"the grid names {key!r} twice; a field can move along one dimension only")
            columns[key] = column
    return columns


def _unzipped(dimension: str, entries: Any) -> list[list[Any]]:
    """A column for each of the keys that move together, from entries that each have a value for all."""
    count = len(fields_of(dimension))
    if not _is_list(entries):
        raise InputError(f"the values of {dimension!r} must be a list, got {entries!r}")
    entries = list(entries)
    for entry in entries:
        if not _is_list(entry) or isinstance(entry, Set) or checks.length(entry) != count:
            raise InputError(
                f"{dimension} move together, so each entry needs {count} values, one for each; got {entry!r}"
            )
    return [[entry[i] for entry in entries] for i in range(count)]


def _joint_labels(dimension: str, values: Mapping[str, list[Any]]) -> list[str]:
    """Such as "(4, 8)", for each entry of keys that move together. An array stands there as its position."""
    columns = [values[key] for key in fields_of(dimension)]
    numbers = [column if _are_scalars(column) else range(len(column)) for column in columns]
    for digits in LABEL_DIGITS:
        labels = [_tuple_label(entry, digits) for entry in zip(*numbers, strict=True)]
        if len(set(labels)) == len(labels):
            break
    if len(set(zip(*numbers, strict=True))) < len(labels):
        raise InputError(f"the values of {dimension!r} repeat, so they could not label the result")
    return labels


def _tuple_label(numbers: Sequence[float], digits: int) -> str:
    texts = (f"{number:.{digits}g}" if isinstance(number, float) else str(number) for number in numbers)
    return f"({', '.join(texts)})"


def _is_list(values: Any) -> bool:
    return np.iterable(values) and not isinstance(values, str | Mapping)


def _are_scalars(values: Sequence[Any]) -> bool:
    return set(map(type, values)) <= {int, float}


def _is_float32(values: Any) -> bool:
    items = values if isinstance(values, list | tuple) else [values]
    return all(getattr(item, "dtype", None) == np.float32 for item in items)


def _checked_column(key: str, values: Any, distinct: bool) -> list[Any]:
    """One key's values as Python numbers, or as float64 arrays."""
    if not _is_list(values):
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

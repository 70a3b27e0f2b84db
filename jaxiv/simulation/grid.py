"""The points of a sweep, and how each changes the problem and the algorithm."""

import dataclasses
import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from jaxiv.algorithms import Algorithm
from jaxiv.core import checks, paths
from jaxiv.core.errors import InputError, unknown
from jaxiv.core.spec import Spec
from jaxiv.problems import Problem

PROBLEM = "problem."


@dataclasses.dataclass(frozen=True)
class Grid:
    """Values for each key: every combination if `full`, else the i-th of each makes point i."""

    values: dict[str, list[Any]]
    full: bool = True
    single: frozenset[str] = frozenset()  # the keys whose values came in float32

    @classmethod
    def of(cls, grid: Any) -> "Grid":
        if isinstance(grid, Mapping):
            columns, full = dict(grid), True
        elif isinstance(grid, Sequence) and all(isinstance(point, Mapping) for point in grid):
            for i, point in enumerate(grid):
                if set(point) != set(grid[0]):
                    raise InputError(f"point {i} sets {list(point)}, but point 0 sets {list(grid[0])}")
            columns, full = {key: [point[key] for point in grid] for key in (grid[0] if grid else ())}, False
        else:
            raise InputError("the grid must map fields to lists of values, or be a list of such points")
        if not columns:
            raise InputError('the grid is empty (0 points); name a field, as in {"alpha.scale": [0.5, 1.0]}')
        single = frozenset(str(key) for key, values in columns.items() if _is_single(values))
        return cls(
            {str(key): _column(str(key), values, full) for key, values in columns.items()}, full, single
        )

    @property
    def sizes(self) -> dict[str, int]:
        """The dimensions that it adds to a result."""
        sizes = {key: len(values) for key, values in self.values.items()}
        return sizes if self.full else {"point": next(iter(sizes.values()))}

    @property
    def size(self) -> int:
        return math.prod(self.sizes.values())

    def coordinates(self) -> dict[str, Any]:
        """Values label their points. Arrays cannot, so their positions do."""
        # Widened, a float32 0.03 could not be selected as 0.03.
        labels = {
            k: np.arange(len(v)) if any(map(np.ndim, v)) else np.array(v, "f" if k in self.single else None)
            for k, v in self.values.items()
        }
        if self.full:
            return labels
        return {"point": np.arange(self.size), **{key: ("point", value) for key, value in labels.items()}}

    def __iter__(self) -> Iterator[dict[str, Any]]:
        columns = self.values.values()
        for point in itertools.product(*columns) if self.full else zip(*columns, strict=True):
            yield dict(zip(self.values, point, strict=True))


def numeric_fields(spec: Spec) -> list[str]:
    """The dotted names that can be given a number."""
    return [
        name
        for name, value, metadata in paths.walk(spec)
        if paths.is_numeric(value) or "within" in metadata or "stage" in metadata
    ]


def locate(key: str, fields: Iterable[str]) -> str | None:
    """The field that a key means. A wrapper such as `Averaged` may be left out of the name."""
    names = (key, f"algorithm.{key}", key.removeprefix("algorithm."))
    return next((name for name in names if name in set(fields)), None)


def short_names(fields: Iterable[str]) -> list[str]:
    return list(dict.fromkeys(name.removeprefix("algorithm.") for name in fields))


@dataclasses.dataclass(frozen=True)
class Routes:
    """Which field of one algorithm each key sets: before its defaults are filled in, or after."""

    early: dict[str, str]
    late: dict[str, str]
    valid: list[str]

    @classmethod
    def of(cls, keys: Iterable[str], given: Algorithm, resolved: Algorithm) -> "Routes":
        before, after = numeric_fields(given), numeric_fields(resolved)
        early = {key: name for key in keys if (name := locate(key, before))}
        late = {key: name for key in keys if key not in early and (name := locate(key, after))}
        for key, name in (early | late).items():
            if inside := [
                k for k, n in (early | late).items() if k != key and f"{n}.".startswith(f"{name}.")
            ]:
                raise InputError(f"{key!r} and {inside[0]!r} set the same field; sweep only one of them")
        return cls(early, late, short_names(before + after))


def problem_routes(keys: Iterable[str], problem: Problem) -> dict[str, str]:
    """The field of the problem that each key sets, if any. A wrapper such as `Markov` may be left out."""
    fields = numeric_fields(problem)
    found: dict[str, str] = {}
    for key in (key for key in keys if key.startswith(PROBLEM)):
        meant = (name for name in fields if f".{PROBLEM}{name}".endswith(f".{key}") and _wrapped(name, key))
        if name := min(meant, key=len, default=None):
            if name in found.values():
                raise InputError(f"{key!r} and another key set the same field; sweep only one of them")
            found[key] = name
    return found


def _wrapped(name: str, key: str) -> bool:
    return name.replace(PROBLEM, "") == key.replace(PROBLEM, "")


def problem_changes(point: Mapping[str, Any], routes: Mapping[str, str]) -> dict[str, Any]:
    return {name: point[key] for key, name in routes.items()}


def check_keys(keys: Sequence[str], problem: Problem, routes: Sequence[Routes]) -> None:
    """Each key must be a field of the problem, or of at least one algorithm."""
    of_problem = [PROBLEM + name.replace(PROBLEM, "") for name in numeric_fields(problem)]
    for key in keys:
        if key not in problem_routes(keys, problem) and not any(key in r.early | r.late for r in routes):
            valid = dict.fromkeys(name for route in routes for name in route.valid)
            raise unknown("field to sweep", key, [*valid, *of_problem])


def _is_single(values: Any) -> bool:
    items = values if isinstance(values, list | tuple) else [values]
    return all(getattr(item, "dtype", None) == np.float32 for item in items)


def _column(key: str, values: Any, distinct: bool) -> list[Any]:
    if isinstance(values, str | Mapping) or not np.iterable(values):
        raise InputError(f"the values of {key!r} must be a list, got {values!r}")
    column = []
    for value in values:
        number = checks.real(f"each value of {key!r}", value, ndim=None)
        column.append(int(value) if np.ndim(value) == 0 and np.asarray(value).dtype.kind in "iu" else number)
    if not column:
        raise InputError(f"the grid is empty (0 points): {key!r} has no values; give it at least one")
    if distinct and not any(map(np.ndim, column)) and len(set(column)) < len(column):
        raise InputError(f"the values of {key!r} repeat, so they could not label the result")
    return column

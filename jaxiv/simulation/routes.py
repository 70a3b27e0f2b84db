"""Which field of the problem or of an algorithm each key of a grid means."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from jaxiv.algorithms import Algorithm
from jaxiv.core import paths
from jaxiv.core.errors import InputError, unknown
from jaxiv.core.spec import Spec
from jaxiv.problems import Problem

PROBLEM = "problem."  # what the keys of the problem's fields start with


@dataclasses.dataclass(frozen=True)
class AlgorithmRoutes:
    """The field of one algorithm that each key sets.

    Attributes:
        early: The keys of fields that the user's algorithm has. They are set before its defaults.
        late: The keys of fields inside a default, such as "alpha.scale" where `alpha` was left out.
        valid: Every name that could be swept.
    """

    early: dict[str, str]
    late: dict[str, str]
    valid: list[str]

    @classmethod
    def of(cls, keys: Iterable[str], given: Algorithm, resolved: Algorithm) -> "AlgorithmRoutes":
        """From the algorithm as it was `given`, and as it is `resolved`, with its defaults."""
        given_fields = numeric_fields(given)
        resolved_fields = numeric_fields(resolved)
        early = {key: name for key in keys if (name := locate(key, given_fields))}
        late = {key: name for key in keys if key not in early and (name := locate(key, resolved_fields))}
        _refuse_overlap(early | late)
        return cls(early, late, short_names(given_fields + resolved_fields))

    @property
    def fields(self) -> dict[str, str]:
        return self.early | self.late


def numeric_fields(spec: Spec) -> list[str]:
    """The dotted names that can be given a number."""
    return [
        name
        for name, value, metadata in paths.walk(spec)
        if paths.is_numeric(value) or "within" in metadata or "stage" in metadata
    ]


def static_keys(spec: Spec, routes: Mapping[str, str]) -> set[str]:
    """The keys that set a static field, such as a size. Each of their values needs a trace of its own."""
    static_fields = {name for name, _, metadata in paths.walk(spec) if metadata.get("static")}
    return {key for key, name in routes.items() if name in static_fields}


def locate(key: str, fields: Iterable[str]) -> str | None:
    """The field that a key means. A wrapper such as `Averaged` may be left out of the name."""
    candidates = (key, f"algorithm.{key}", key.removeprefix("algorithm."))
    known = set(fields)
    return next((name for name in candidates if name in known), None)


def short_names(fields: Iterable[str]) -> list[str]:
    """These names without the wrapper, each once."""
    return list(dict.fromkeys(name.removeprefix("algorithm.") for name in fields))


def problem_routes(keys: Iterable[str], problem: Problem) -> dict[str, str]:
    """The field of the problem that each key sets, if any. A wrapper such as `Markov` may be left out."""
    routes: dict[str, str] = {}
    for key in keys:
        if not key.startswith(PROBLEM):
            continue
        matches = [name for name in numeric_fields(problem) if _differs_only_by_wrappers(name, key)]
        if matches:
            outermost = min(matches, key=len)
            if outermost in routes.values():
                raise InputError(f"{key!r} and another key set the same field; sweep only one of them")
            routes[key] = outermost
    return routes


def changes_at(values: Mapping[str, Any], routes: Mapping[str, str]) -> dict[str, Any]:
    """A point's values by the names of their fields, for the keys that these routes have."""
    return {name: values[key] for key, name in routes.items() if key in values}


def check_keys(keys: Sequence[str], problem: Problem, routes: Sequence[AlgorithmRoutes]) -> None:
    """Each key must be a field of the problem, or of at least one algorithm."""
    routed = set(problem_routes(keys, problem)).union(*(route.fields for route in routes))
    for key in keys:
        if key not in routed:
            algorithm_names = dict.fromkeys(name for route in routes for name in route.valid)
            problem_names = [PROBLEM + name.replace(PROBLEM, "") for name in numeric_fields(problem)]
            raise unknown("field to sweep", key, [*algorithm_names, *problem_names])


def _differs_only_by_wrappers(field: str, key: str) -> bool:
    """Whether `key` is "problem." and the `field`, less some of the wrappers around it."""
    same_without_wrappers = field.replace(PROBLEM, "") == key.replace(PROBLEM, "")
    return same_without_wrappers and f".{PROBLEM}{field}".endswith(f".{key}")


def _refuse_overlap(routes: Mapping[str, str]) -> None:
    """No key may set a field that another sets too, or that lies inside another's."""
    for key, name in routes.items():
        for other_key, other_name in routes.items():
            if other_key != key and f"{other_name}.".startswith(f"{name}."):
                raise InputError(f"{key!r} and {other_key!r} set the same field; sweep only one of them")

"""Fields of nested specs, addressed by dotted names such as "alpha.scale"."""

import numbers
from collections.abc import Iterator, Mapping
from typing import Any, TypeVar

import jax
import numpy as np

from jaxiv.core.spec import Spec

S = TypeVar("S", bound=Spec)


def is_numeric(value: Any) -> bool:
    """Whether it is a real number or an array. A bool is neither."""
    return isinstance(value, numbers.Real | np.ndarray | jax.Array) and not isinstance(value, bool)


def walk(spec: Spec, prefix: str = "") -> Iterator[tuple[str, Any, Mapping[str, Any]]]:
    """Each field at every depth: its dotted name, its value and its metadata."""
    for name, value in spec.values_by_name().items():
        yield prefix + name, value, spec._metadata(name)
        if isinstance(value, Spec):
            yield from walk(value, f"{prefix}{name}.")


def assign(spec: S, changes: Mapping[str, Any]) -> S:
    """A checked copy with the dotted fields changed, all at once."""
    direct: dict[str, Any] = {}
    nested: dict[str, dict[str, Any]] = {}
    for name, value in changes.items():
        head, dot, rest = name.partition(".")
        if dot:
            nested.setdefault(head, {})[rest] = value
        else:
            direct[name] = value
    current = spec.values_by_name()
    direct |= {head: assign(current[head], inner_changes) for head, inner_changes in nested.items()}
    return spec.replace(**direct) if direct else spec

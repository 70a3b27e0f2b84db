"""The tuned fields as one unconstrained vector, the "code", so that every iterate of a search is valid."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxiv.algorithms import Algorithm
from jaxiv.core import checks, paths
from jaxiv.core.checks import REAL, Range
from jaxiv.core.errors import InputError, unknown
from jaxiv.core.spec import Spec
from jaxiv.simulation.routes import locate, short_names

# A start on the edge of its range moves this far in, as its code would be infinite and it could never leave.
EDGE = 0.01


class Field(NamedTuple):
    """One tuned field, and the map between its valid values and unconstrained codes.

    Attributes:
        name: Its dotted name, such as "alpha.scale".
        shape: That of its value.
        within: The range that tuning keeps it in.
        calmer: The direction (+1 or -1) in which the algorithm gets more stable, or 0 if there is none.
    """

    name: str
    shape: tuple[int, ...]
    within: Range
    calmer: int

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def encode(self, value: Any) -> np.ndarray:
        """A logit between two bounds, the log of the gap to one, and otherwise the value itself.

        Each code rises with the value, as `calmer` assumes.
        """
        low, high, _ = self.within
        value = np.ravel(value).astype(float)
        if low > -math.inf and high < math.inf:
            share = np.clip((value - low) / (high - low), EDGE / 10, 1 - EDGE / 10)
            return np.log(share / (1 - share))
        if low > -math.inf:
            return np.log(np.where(value > low, value - low, EDGE))
        if high < math.inf:
            return -np.log(np.where(value < high, high - value, EDGE))
        return value

    def decode(self, code: Any) -> Any:
        """The inverse of `encode`."""
        xp = checks.namespace(code)
        low, high, _ = self.within
        if low > -math.inf and high < math.inf:
            value = low + (high - low) * (1 + xp.tanh(code / 2)) / 2
        elif low > -math.inf:
            value = low + xp.exp(code)
        elif high < math.inf:
            value = high - xp.exp(-code)
        else:
            value = code
        return value.reshape(self.shape)


class Space(NamedTuple):
    """The tuned fields, whose codes are joined into one vector. It is hashable, so it can be static."""

    fields: tuple[Field, ...]

    @classmethod
    def of(cls, algorithm: Algorithm, names: str | Iterable[str] | None) -> "Space":
        """The space of the fields with these `names`, or if that is None, of every step size.

        The name of a schedule stands for those of its fields that are tuned by default.
        """
        values = {}
        tunable = {}
        by_default = []
        for name, value, metadata in paths.walk(algorithm):
            values[name] = value
            if paths.is_numeric(value) and not metadata.get("static") and not metadata.get("whole"):
                within = metadata.get("tune") or metadata.get("within", REAL)
                tunable[name] = Field(name, np.shape(value), within, metadata.get("calmer", 0))
                if metadata.get("tune"):
                    by_default.append(name)

        if names is None:
            chosen = by_default
        else:
            keys = [names] if isinstance(names, str) else names
            chosen = [name for key in keys for name in _fields_meant(key, values, tunable, by_default)]
        if not chosen:
            raise InputError(
                f"this {type(algorithm).__name__} has no step size that can be tuned; name the fields. "
                f"Tunable: {_listed(tunable)}"
            )
        return cls(tuple(tunable[name] for name in dict.fromkeys(chosen)))

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(field.name for field in self.fields)

    def left_out(self, algorithm: Algorithm) -> tuple[str, ...]:
        """The dotted names of the algorithm's numbers that are not in this space."""
        numbers = (name for name, value, _ in paths.walk(algorithm) if paths.is_numeric(value))
        return tuple(name for name in numbers if name not in self.names)

    def encode(self, algorithm: Algorithm) -> np.ndarray:
        """The code of the algorithm's present values."""
        values = {name: value for name, value, _ in paths.walk(algorithm)}
        return np.concatenate([field.encode(values[field.name]) for field in self.fields])

    def values(self, code: np.ndarray | jax.Array) -> dict[str, Any]:
        """The value of each field at this code, by dotted name."""
        ends = np.cumsum([field.size for field in self.fields])
        return {
            field.name: field.decode(code[end - field.size : end])
            for field, end in zip(self.fields, ends, strict=True)
        }

    def decode(self, algorithm: Algorithm, code: np.ndarray | jax.Array) -> Algorithm:
        """The algorithm with its tuned fields set from this code."""
        return paths.assign(algorithm, self.values(code))

    def calmer(self) -> np.ndarray:
        """A move of the code towards stability: the steps halve or, if none is tuned, their damping grows."""
        signs = np.concatenate([np.full(field.size, field.calmer) for field in self.fields])
        return math.log(2) * (np.minimum(signs, 0) if signs.min() < 0 else signs)


def _fields_meant(
    key: str, values: dict[str, Any], tunable: dict[str, Field], by_default: list[str]
) -> list[str]:
    """The dotted names of the tunable fields that the user's `key` stands for. It must stand for some."""
    name = locate(key, values)
    if name is None and not key.startswith("problem."):
        raise unknown("field to tune", key, short_names(tunable))
    inside = [field for field in by_default if field.startswith(f"{name}.")]
    if name not in tunable and not inside:
        why = "it belongs to the problem" if name is None else _why_not(values[name])
        raise InputError(f"{key!r} cannot be tuned: {why}. Tunable: {_listed(tunable)}")
    return inside or [str(name)]


def _listed(names: Iterable[str]) -> str:
    return ", ".join(short_names(names)) or "none"


def has_steps(algorithm: Algorithm) -> bool:
    """Whether the algorithm has a `step_size` field, at any depth."""
    return any("stage" in metadata for _, _, metadata in paths.walk(algorithm))


def _why_not(value: Any) -> str:
    """Why a field with this value cannot be tuned, and what to do."""
    if value is None:
        return "it has no value to start from; give it one"
    if isinstance(value, Spec):
        return "it exposes no step size; use PowerLaw, FreeForm or jaxiv.Optimizer(name, learning_rate=...)"
    return "it is not a real number that the error is differentiable in"

"""The tuned fields as one unconstrained vector, so that every iterate is valid."""

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxiv.algorithms import Algorithm
from jaxiv.core import checks, paths
from jaxiv.core.checks import REAL, Range
from jaxiv.core.errors import InputError, unknown
from jaxiv.core.spec import Spec
from jaxiv.simulation.grid import locate, short_names

EDGE = 0.01  # a start on the edge of its range moves this far in, or it could never leave


class Field(NamedTuple):
    name: str
    shape: tuple[int, ...]
    within: Range
    calmer: int

    def encode(self, value: Any) -> np.ndarray:
        """A logit between two bounds, the log of the gap to one, and otherwise the value itself.

        Each code rises with the value, as `calmer` assumes.
        """
        (low, high, _), value = self.within, np.ravel(value).astype(float)
        if low > -math.inf and high < math.inf:
            share = np.clip((value - low) / (high - low), EDGE / 10, 1 - EDGE / 10)
            return np.log(share / (1 - share))
        if low > -math.inf:
            return np.log(np.where(value > low, value - low, EDGE))
        return -np.log(np.where(value < high, high - value, EDGE)) if high < math.inf else value

    def decode(self, code: Any) -> Any:
        xp, (low, high, _) = checks.namespace(code), self.within
        if low > -math.inf and high < math.inf:
            code = low + (high - low) * (1 + xp.tanh(code / 2)) / 2
        elif low > -math.inf:
            code = low + xp.exp(code)
        elif high < math.inf:
            code = high - xp.exp(-code)
        return code.reshape(self.shape)


class Space(NamedTuple):
    """Hashable, so that it can be a static argument."""

    fields: tuple[Field, ...]

    @classmethod
    def of(cls, algorithm: Algorithm, names: str | Iterable[str] | None) -> "Space":
        """By default every step size. The name of a schedule means its usual fields."""
        every = {name: (value, metadata) for name, value, metadata in paths.walk(algorithm)}
        tunable = {
            name: Field(
                name, np.shape(value), meta.get("tune") or meta.get("within", REAL), meta.get("calmer", 0)
            )
            for name, (value, meta) in every.items()
            if paths.is_numeric(value) and not meta.get("static") and not meta.get("whole")
        }
        usual = [name for name in tunable if every[name][1].get("tune")]
        chosen = list(usual) if names is None else []
        for key in [names] if isinstance(names, str) else () if names is None else names:
            name = locate(key, every)
            if name is None and not key.startswith("problem."):
                raise unknown("field to tune", key, short_names(tunable))
            inside = [n for n in usual if n.startswith(f"{name}.")]
            if name not in tunable and not inside:
                why = "it belongs to the problem" if name is None else _why_not(every[name][0])
                raise InputError(
                    f"{key!r} cannot be tuned: {why}. Tunable: {', '.join(short_names(tunable)) or 'none'}"
                )
            chosen += inside or [str(name)]
        if not chosen:
            raise InputError(
                f"this {type(algorithm).__name__} has no step size that can be tuned; name the fields. "
                f"Tunable: {', '.join(short_names(tunable)) or 'none'}"
            )
        return cls(tuple(tunable[name] for name in dict.fromkeys(chosen)))

    def encode(self, algorithm: Algorithm) -> np.ndarray:
        values = {name: value for name, value, _ in paths.walk(algorithm)}
        return np.concatenate([f.encode(values[f.name]) for f in self.fields])

    def values(self, code: np.ndarray | jax.Array) -> dict[str, Any]:
        ends = np.cumsum([math.prod(f.shape) for f in self.fields])
        return {
            f.name: f.decode(code[end - math.prod(f.shape) : end])
            for f, end in zip(self.fields, ends, strict=True)
        }

    def decode(self, algorithm: Algorithm, code: np.ndarray | jax.Array) -> Algorithm:
        return paths.assign(algorithm, self.values(code))

    def calmer(self) -> np.ndarray:
        """A move towards stability: the steps halve or, if no size is tuned, what damps them grows."""
        signs: Sequence[int] = np.concatenate(
            [np.full(math.prod(f.shape), f.calmer) for f in self.fields]
        ).tolist()
        return math.log(2) * (np.minimum(signs, 0) if min(signs) < 0 else np.array(signs))


def has_steps(algorithm: Algorithm) -> bool:
    return any("stage" in metadata for _, _, metadata in paths.walk(algorithm))


def _why_not(value: Any) -> str:
    if value is None:
        return "it has no value to start from; give it one"
    if isinstance(value, Spec):
        return "it exposes no step size; use PowerLaw, FreeForm or jaxiv.Optimizer(name, learning_rate=...)"
    return "it is not a real number that the error is differentiable in"

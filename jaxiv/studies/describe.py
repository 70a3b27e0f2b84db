"""Specs as plain data: for a result's configuration, for study files, and to notice a changed study."""

import dataclasses
import functools
import hashlib
import inspect
import math
import types
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np

from jaxiv.core.spec import Spec
from jaxiv.schedules import Constant

LONGEST_ARRAY = 4096


def describe(value: Any, longest: float = LONGEST_ARRAY) -> Any:
    """JSON-ready data. A function, or an array above `longest` entries, becomes a name and a digest."""
    if isinstance(value, Constant):
        return describe(value.value)
    if isinstance(value, Spec):
        fields = {k: describe(v, longest) for k, v in value.values_by_name().items() if v is not None}
        own = type(value).__module__.partition(".")[0] == "jaxiv"
        return {"kind": value.kind, **fields, **({} if own else {"digest": _digest(type(value))})}
    if isinstance(value, Mapping):
        return {str(k): describe(v, longest) for k, v in value.items()}
    if isinstance(value, tuple | list):
        return [describe(v, longest) for v in value]
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        if value.size <= longest:
            return np.asarray(value).tolist()
        return {"shape": list(value.shape), "digest": _digest(value)}
    if value is None or isinstance(value, str | int | float):
        return value
    return {"name": getattr(value, "__qualname__", type(value).__qualname__), "digest": _digest(value)}


def difference(old: Any, new: Any, where: str = "") -> str | None:
    """The first place where two descriptions differ beyond rounding, in words."""
    if isinstance(old, dict) and isinstance(new, dict):
        found = (difference(old.get(k), new.get(k), f"{where}.{k}".lstrip(".")) for k in old | new)
        return next(filter(None, found), None)
    if isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        found = (difference(a, b, f"{where}[{i}]") for i, (a, b) in enumerate(zip(old, new, strict=True)))
        return next(filter(None, found), None)
    if old == new or (
        isinstance(old, float) and isinstance(new, float) and math.isclose(old, new, rel_tol=1e-12)
    ):
        return None
    if where.endswith(".digest"):
        return f"the code or data of {where.removesuffix('.digest')} changed"
    before, after = ("not set" if v is None else str(v)[:60] for v in (old, new))
    return f"{where} was {before} and is now {after}"


def _digest(value: Any) -> str:
    digest = hashlib.sha256()
    for part in _contents(value, set()):
        digest.update(part if isinstance(part, bytes) else str(part).encode())
    return digest.hexdigest()[:16]


def _contents(value: Any, seen: set[int], module: str | None = None) -> Iterator[Any]:
    """What a value is made of, with no memory addresses: for a function, its code and what it refers to."""
    parts: Any = ()
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        is_key = isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
        yield np.asarray(jax.random.key_data(jax.numpy.asarray(value)) if is_key else value).tobytes()
    elif value is None or isinstance(value, str | bytes | int | float):
        yield repr(value)
    elif isinstance(value, tuple | list | Mapping):
        parts = value.items() if isinstance(value, Mapping) else value
    elif isinstance(value, types.CodeType):
        parts = (value.co_code, value.co_names, value.co_consts)
    elif isinstance(value, functools.partial):
        parts = (value.func, value.args, value.keywords)
    elif isinstance(value, type):
        bases = [c for c in value.__mro__ if c.__module__.partition(".")[0] not in ("jaxiv", "builtins")]
        plain = (types.FunctionType, np.ndarray, jax.Array, float, int)
        parts = [
            v
            for c in bases
            for k, v in vars(c).items()
            if isinstance(v, plain) and (k == "__call__" or k[:2] != "__")
        ]
    elif dataclasses.is_dataclass(value):
        parts = [getattr(value, f.name) for f in dataclasses.fields(value)]
    elif isinstance(function := inspect.unwrap(value), types.FunctionType) and id(function) not in seen:
        seen.add(id(function))
        module = module or function.__module__
        yield function.__qualname__
        if function.__module__ == module or function.__closure__:  # libraries are known by name alone
            found = inspect.getclosurevars(function)
            own = found.globals if function.__module__ == module else {}
            parts = (function.__code__, function.__defaults__, found.nonlocals, own)
    else:
        yield getattr(value, "__name__", type(value).__qualname__)
    for part in parts:
        yield from _contents(part, seen, module)

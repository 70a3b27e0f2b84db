"""Specs as plain data: for a result's configuration, for study files, and to notice a changed study."""

import math
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxiv.core.graph import digest, plain_array
from jaxiv.core.spec import Spec
from jaxiv.core.tracing import is_built_in_class
from jaxiv.optimizers import Optimizer
from jaxiv.schedules import Constant

LONGEST_ARRAY = 4096
CODE = "a function"


def describe(value: Any, longest: float = LONGEST_ARRAY, code: str = "") -> Any:
    """JSON-ready data. A function, a user's class, or an array above `longest` entries, has a digest.

    That of code is `code`: it has none by itself, as only a trace shows what it computes.
    """
    if isinstance(value, Constant) and (code or type(value) is Constant):  # `code` tells a subclass apart
        return describe(value.value)
    if isinstance(value, Spec):
        given = value.values_by_name().items()
        # For optax None is a value, and need not be the default.
        fields = {
            k: describe(v, longest, code) for k, v in given if v is not None or type(value) is Optimizer
        }
        return {"kind": value.kind, **fields, **({} if is_built_in_class(type(value)) else {"digest": code})}
    if isinstance(value, Mapping):
        return {str(k): describe(v, longest, code) for k, v in value.items()}
    if isinstance(value, tuple | list):
        return [describe(v, longest, code) for v in value]
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        array = plain_array(value)
        return (
            array.tolist() if array.size <= longest else {"shape": [*array.shape], "digest": digest([array])}
        )
    if value is None or isinstance(value, str | int | float):
        return value
    return {"name": getattr(value, "__qualname__", type(value).__qualname__), "digest": code}


def without_code(described: Any) -> Any:
    """With every function alike, and no digest on a class. Fingerprints tell code apart."""
    if isinstance(described, list):
        return [without_code(item) for item in described]
    if not isinstance(described, dict):
        return described
    if described.keys() == {"name", "digest"}:
        return CODE
    return {k: without_code(v) for k, v in described.items() if k != "digest" or "kind" not in described}


def difference(old: Any, new: Any, where: str = "", rounding: float = 1e-12) -> str | None:
    """The first place where two descriptions differ beyond rounding, in words."""
    if isinstance(old, dict) and isinstance(new, dict):
        found = (difference(old.get(k), new.get(k), f"{where}.{k}".lstrip("."), rounding) for k in old | new)
        return next(filter(None, found), None)
    if isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        found = (
            difference(a, b, f"{where}[{i}]", rounding) for i, (a, b) in enumerate(zip(old, new, strict=True))
        )
        return next(filter(None, found), None)
    if old == new or (
        isinstance(old, float) and isinstance(new, float) and math.isclose(old, new, rel_tol=rounding)
    ):
        return None
    if old == CODE and where.endswith(".factory"):  # the first release had no names for optax.contrib
        return None
    if where.endswith(".digest"):
        return f"the code or data of {where.removesuffix('.digest')} changed"
    before, after = ("not set" if v is None else str(v)[:60] for v in (old, new))
    return f"{where} was {before} and is now {after}"

"""Problems, algorithms and schedules as plain data, and the first difference between two such descriptions.

Descriptions make up a result's configuration and a study file, and show that a study has changed.

>>> from jaxiv import PowerLaw
>>> before = describe(PowerLaw(1.0, 0.75, 10.0))
>>> before
{'kind': 'power_law', 'scale': 1.0, 'exponent': 0.75, 'offset': 10.0}
>>> difference(before, before | {"scale": 2.0}, "alpha")
'alpha.scale was 1.0 and is now 2.0'
"""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np

from jaxiv.core.graph import digest, plain_array
from jaxiv.core.spec import Spec
from jaxiv.core.tracing import is_built_in_class
from jaxiv.optimizers import Optimizer
from jaxiv.schedules import Constant

# A longer array is described by its digest, to keep a configuration small. A 64 by 64 matrix is written out.
LONGEST_ARRAY = 4096
ANY_FUNCTION = "a function"  # what `without_code` puts in place of each function
LONGEST_QUOTE = 60  # characters of a value in a message, which must fit a line or two


def describe(value: Any, longest: float = LONGEST_ARRAY, code: str = "") -> Any:
    """The value as data that JSON can hold. What cannot be written out gets the key "digest".

    Args:
        value: A `Spec`, or anything that one may hold.
        longest: The most entries of an array that is written out. A longer one has a digest of its contents.
        code: The digest to record for each function and each class of a user's. The caller must give it,
            because only a trace shows what they compute.
    """
    # A constant step is written as its number. So is a user's subclass, if `code` will tell it apart.
    if isinstance(value, Constant) and (code or type(value) is Constant):
        return describe(value.value)
    if isinstance(value, Spec):
        return _describe_spec(value, longest, code)
    if isinstance(value, Mapping):
        return {str(key): describe(item, longest, code) for key, item in value.items()}
    if isinstance(value, tuple | list):
        return [describe(item, longest, code) for item in value]
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        array = plain_array(value)
        if array.size > longest:
            return {"shape": list(array.shape), "digest": digest([array])}
        return array.tolist()
    if value is None or isinstance(value, str | int | float):
        return value
    return {"name": getattr(value, "__qualname__", type(value).__qualname__), "digest": code}


def _describe_spec(spec: Spec, longest: float, code: str) -> dict[str, Any]:
    """Its kind, the fields that are set, and a digest if its class is a user's."""
    keeps_none = type(spec) is Optimizer  # for optax None is a value, and need not be the default
    description = {"kind": spec.kind}
    for name, value in spec.values_by_name().items():
        if value is not None or keeps_none:
            description[name] = describe(value, longest, code)
    if not is_built_in_class(type(spec)):
        description["digest"] = code
    return description


def without_code(description: Any) -> Any:
    """The description with all functions made alike, and with no digest on a user's class.

    The digest of code also changes with JAX's version, so code is compared apart, by a `Fingerprint`.
    """
    if isinstance(description, list):
        return [without_code(item) for item in description]
    if not isinstance(description, dict):
        return description
    if description.keys() == {"name", "digest"}:
        return ANY_FUNCTION
    stripped = {key: without_code(item) for key, item in description.items()}
    if "kind" in stripped:  # a class; an array keeps its digest
        stripped.pop("digest", None)
    return stripped


def difference(old: Any, new: Any, where: str = "", rounding: float = 1e-12) -> str | None:
    """The first place where two descriptions differ, in words; or None if there is none.

    Args:
        old, new: What `describe` gave.
        where: Their dotted name, with which the answer starts.
        rounding: The relative gap within which two floats count as equal.
    """
    return next(_differences(old, new, where, rounding), None)


def _differences(old: Any, new: Any, where: str, rounding: float) -> Iterator[str]:
    if isinstance(old, dict) and isinstance(new, dict):
        for key in old | new:
            yield from _differences(old.get(key), new.get(key), f"{where}.{key}".lstrip("."), rounding)
    elif isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        for i, (old_item, new_item) in enumerate(zip(old, new, strict=True)):
            yield from _differences(old_item, new_item, f"{where}[{i}]", rounding)
    elif _counts_as_equal(old, new, where, rounding):
        return
    elif where.endswith(".digest"):
        yield f"the code or data of {where.removesuffix('.digest')} changed"
    else:
        yield f"{where} was {_quoted(old)} and is now {_quoted(new)}"


def _counts_as_equal(old: Any, new: Any, where: str, rounding: float) -> bool:
    if isinstance(old, float) and isinstance(new, float):
        return math.isclose(old, new, rel_tol=rounding)
    # The first release described an optimizer from optax.contrib as a function, and later ones by its name.
    return old == new or (old == ANY_FUNCTION and where.endswith(".factory"))


def _quoted(value: Any) -> str:
    return "not set" if value is None else str(value)[:LONGEST_QUOTE]

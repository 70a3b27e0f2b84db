"""`Spec`: a frozen dataclass that is a pytree, and the field specifiers that check its values."""

import dataclasses
import operator
from collections.abc import Callable, Mapping
from dataclasses import MISSING
from typing import Any, ClassVar, Self, dataclass_transform

import jax
import numpy as np

from jaxiv.core import checks, limits
from jaxiv.core.checks import REAL, Range
from jaxiv.core.errors import InputError


def field(default: Any = MISSING, convert: Callable[[str, Any], Any] | None = None, **metadata: Any) -> Any:
    """A field whose value passes through `convert(name, value)`, unless it is a default of None.

    One added after a release is `kw_only`, so that the fields of users' subclasses keep their positions.
    """
    return dataclasses.field(
        default=default, kw_only=metadata.pop("kw_only", False), metadata={"convert": convert, **metadata}
    )


def number(
    default: Any = MISSING,
    within: Range = REAL,
    *,
    ndim: int | None = 0,
    tune: Range | None = None,
    calmer: int = 0,
) -> Any:
    """A numeric field: a pytree leaf, so `vmap` and `grad` reach it.

    Args:
        default: Its default value.
        within: The valid values.
        ndim: How many axes it has; None for any.
        tune: If given, `tune` moves it by default, inside this range.
        calmer: The direction (+1 or -1) in which the algorithm gets more stable, if there is one.
    """

    def convert(name: str, value: Any) -> Any:
        return checks.real(name, value, within, ndim)

    return field(default, convert, within=within, tune=tune, calmer=calmer)


def size(default: Any = MISSING, low: int = 1, high: int = limits.DIMENSION) -> Any:
    """A whole number that sets a shape: static, so each new value compiles."""
    return field(default, lambda name, value: checks.count(name, value, low, high), static=True)


def option(default: Any, *, among: tuple[str, ...], or_function: bool = False) -> Any:
    """One of a few words, or a function if `or_function`."""

    def convert(name: str, value: Any) -> Any:
        return value if or_function and callable(value) else checks.choice(name, value, among)

    return field(default, convert, static=True)


@dataclass_transform(frozen_default=True, eq_default=False)
class Spec:
    """Subclasses are frozen dataclasses and pytrees.

    Numbers and arrays are leaves. Strings, plain functions and fields annotated `int` or `bool` are
    static. `kind` names the class in study files and results.
    """

    kind: ClassVar[str]
    __dataclass_fields__: ClassVar[dict[str, dataclasses.Field[Any]]]
    _static: ClassVar[dict[str, bool]]

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "__init__" in vars(cls) and "values_by_name" not in vars(cls):
            raise InputError(
                f"{cls.__name__} is a dataclass: drop __init__, and declare fields as in `rho: float = 1.0`"
            )
        dataclasses.dataclass(frozen=True, eq=False, init="__init__" not in vars(cls))(cls)
        cls.kind = vars(cls).get("kind", cls.__name__.lower())
        cls._static = {
            f.name: f.metadata.get("static", f.type in (int, bool, "int", "bool"))
            for f in dataclasses.fields(cls)
        }
        jax.tree_util.register_pytree_with_keys(cls, cls._flatten, cls._unflatten)

    def __post_init__(self) -> None:
        for f in dataclasses.fields(self):
            convert, value = f.metadata.get("convert"), getattr(self, f.name)
            if convert and not (value is None and f.default is None):
                object.__setattr__(self, f.name, convert(f"{type(self).__name__}.{f.name}", value))

    def values_by_name(self) -> dict[str, Any]:
        """The arguments that would build this again."""
        return {name: getattr(self, name) for name in self._static}

    def replace(self, **changes: Any) -> Self:
        """A checked copy with some fields changed."""
        return type(self)(**{**self.values_by_name(), **changes})

    def _metadata(self, name: str) -> Mapping[str, Any]:
        return (
            {**self.__dataclass_fields__[name].metadata, "static": self._static[name]}
            if name in self._static
            else {}
        )

    def __eq__(self, other: object) -> bool:
        (mine, shape), (theirs, other_shape) = jax.tree.flatten(self), jax.tree.flatten(other)
        return operator.eq(shape, other_shape) and all(map(np.array_equal, mine, theirs))

    def __hash__(self) -> int:
        return hash(type(self))

    def _flatten(self) -> tuple[list[tuple[Any, Any]], tuple[Any, ...]]:
        children, fixed = [], []
        for name, static in self._static.items():
            value = getattr(self, name)
            if static or isinstance(value, str) or (callable(value) and jax.tree_util.all_leaves([value])):
                fixed.append((name, value))
            else:
                children.append((jax.tree_util.GetAttrKey(name), value))
        return children, (tuple(key.name for key, _ in children), tuple(fixed))

    @classmethod
    def _unflatten(cls, aux: tuple[Any, ...], children: Any) -> Self:
        # JAX rebuilds pytrees around placeholders, which must not meet the checks.
        spec = object.__new__(cls)
        vars(spec).update(zip(aux[0], children, strict=True), **dict(aux[1]))
        return spec

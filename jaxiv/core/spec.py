"""`Spec`: a frozen dataclass that is a pytree, and the field specifiers that check its values."""

import dataclasses
import functools
import inspect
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

    `metadata` is kept with the field: `static=True` keeps it out of the leaves. A field that is added after a
    release takes `kw_only=True`, so that the fields of users' subclasses keep their positions.
    """
    kw_only = metadata.pop("kw_only", False)
    return dataclasses.field(default=default, kw_only=kw_only, metadata={"convert": convert, **metadata})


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
    """A field for a whole number that sets a shape. It is static, so each new value compiles."""
    return field(default, lambda name, value: checks.count(name, value, low, high), static=True)


def option(default: Any, *, among: tuple[str, ...], or_function: bool = False) -> Any:
    """A static field that takes one of the words `among`, or also a function if `or_function`."""

    def convert(name: str, value: Any) -> Any:
        return value if or_function and callable(value) else checks.choice(name, value, among)

    return field(default, convert, static=True)


@dataclass_transform(frozen_default=True, eq_default=False)
class Spec:
    """Subclasses are frozen dataclasses and pytrees.

    Numbers and arrays are leaves. Strings, plain functions and fields annotated `int` or `bool` are
    static. `kind` names the class in study files and results. What a `__post_init__` derives from the
    fields travels with them, and `replace` derives it again.
    """

    kind: ClassVar[str]
    __dataclass_fields__: ClassVar[dict[str, dataclasses.Field[Any]]]
    _static: ClassVar[dict[str, bool]]  # for each field, whether it is declared static
    _computed: ClassVar[frozenset[str]]  # the fields with `init=False`
    # These are set on an instance whose class has a user's `__post_init__`.
    _arguments: ClassVar[Mapping[str, Any]] = {}  # the fields that it changed, as they were given
    _derived: ClassVar[tuple[str, ...]] = ()  # the attributes that it added
    _derived_arrays: ClassVar[tuple[str, ...]] = ()  # those of them that hold only floats and arrays

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "__init__" in vars(cls) and "values_by_name" not in vars(cls):
            raise InputError(
                f"{cls.__name__} is a dataclass: drop __init__, and declare fields as in `rho: float = 1.0`"
            )
        dataclasses.dataclass(frozen=True, eq=False, init="__init__" not in vars(cls))(cls)
        cls.kind = vars(cls).get("kind", cls.__name__.lower())
        fields = dataclasses.fields(cls)
        cls._static = {declared.name: _is_static(declared) for declared in fields}
        cls._computed = frozenset(declared.name for declared in fields if not declared.init)
        has_users_post_init = cls.__post_init__.__module__.partition(".")[0] != "jaxiv"
        if has_users_post_init and "values_by_name" not in vars(cls):
            cls.__init__ = _remembering(cls.__init__)  # type: ignore[method-assign]
        jax.tree_util.register_pytree_with_keys(cls, cls._flatten, cls._unflatten)

    def __post_init__(self) -> None:
        """Pass each field through its `convert`, which checks it."""
        for declared in dataclasses.fields(self):
            convert = declared.metadata.get("convert")
            value = getattr(self, declared.name)
            if convert and not (value is None and declared.default is None):
                object.__setattr__(
                    self, declared.name, convert(f"{type(self).__name__}.{declared.name}", value)
                )

    def values_by_name(self) -> dict[str, Any]:
        """The arguments that would build this again."""
        return {name: getattr(self, name) for name in self._static}

    def replace(self, **changes: Any) -> Self:
        """A checked copy with some fields changed."""
        values = self.values_by_name()
        for name in self._computed:
            values.pop(name, None)
        return type(self)(**{**values, **self._arguments, **changes})

    def _metadata(self, name: str) -> Mapping[str, Any]:
        """What the field's specifier declared, and whether it is static. It is empty for any other name."""
        if name not in self._static:
            return {}
        return {**self.__dataclass_fields__[name].metadata, "static": self._static[name]}

    def __eq__(self, other: object) -> bool:
        leaves, structure = jax.tree.flatten(self)
        other_leaves, other_structure = jax.tree.flatten(other)
        return operator.eq(structure, other_structure) and all(map(np.array_equal, leaves, other_leaves))

    def __hash__(self) -> int:
        return hash(type(self))

    def _flatten(self) -> tuple[list[tuple[Any, Any]], tuple[Any, ...]]:
        """The children with their keys; and as JAX's auxiliary data, their names and the static values."""
        children, static_values = [], []
        for name, static in self._static.items():
            value = getattr(self, name)
            # A function is static, unless it is a pytree itself, as a `Partial` or a model is.
            if static or isinstance(value, str) or (callable(value) and jax.tree_util.all_leaves([value])):
                static_values.append((name, value))
            else:
                children.append((jax.tree_util.GetAttrKey(name), value))
        for name in self._derived:
            value = vars(self)[name]
            if name in self._derived_arrays:
                children.append((jax.tree_util.GetAttrKey(name), value))
            else:
                static_values.append((name, _comparable(value)))
        if self._derived:
            static_values += [("_derived", self._derived), ("_derived_arrays", self._derived_arrays)]
        return children, (tuple(key.name for key, _ in children), tuple(static_values))

    @classmethod
    def _unflatten(cls, aux: tuple[Any, ...], children: Any) -> Self:
        child_names, static_values = aux
        spec = object.__new__(cls)  # JAX rebuilds pytrees around placeholders, which must not meet the checks
        attributes = vars(spec)
        attributes.update(zip(child_names, children, strict=True))
        attributes.update(static_values)
        for name in spec._derived:
            if isinstance(attributes[name], _ByIdentity):
                attributes[name] = attributes[name].value
        return spec


def _is_static(declared: dataclasses.Field[Any]) -> bool:
    return declared.metadata.get("static", declared.type in (int, bool, "int", "bool"))


class _ByIdentity:
    """Holds a static value whose own `==` may give no plain answer, such as a data frame."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByIdentity) and self.value is other.value

    def __hash__(self) -> int:
        return id(self.value)


def _comparable(value: Any) -> Any:
    """The value in a form that JAX can hash and compare, as static data must be."""
    try:
        hash(value)
    except TypeError:
        return _ByIdentity(value)
    return value


def _remembering(init: Callable[..., None]) -> Callable[..., None]:
    """A dataclass's `__init__`, which also notes what its `__post_init__` has changed and added."""
    parameters = inspect.signature(init)

    @functools.wraps(init)
    def __init__(self: Spec, *args: Any, **kwargs: Any) -> None:
        init(self, *args, **kwargs)
        given = parameters.bind(self, *args, **kwargs)
        given.apply_defaults()
        attributes = vars(self)
        changed = {
            name: value
            for name, value in given.arguments.items()
            if name in self._static and attributes[name] is not value
        }
        derived = tuple(name for name in attributes if name not in self._static)
        arrays = tuple(name for name in derived if _holds_only_arrays(attributes[name]))
        attributes.update(_arguments=changed, _derived=derived, _derived_arrays=arrays)

    return __init__


def _holds_only_arrays(value: Any) -> bool:
    """Whether a derived attribute can be made of leaves. An int may be a size, and an empty dict a cache."""
    leaves = jax.tree.leaves(value)
    return bool(leaves) and all(
        isinstance(leaf, float | np.floating | jax.Array)
        or (isinstance(leaf, np.ndarray) and leaf.dtype.kind in "biufc")
        for leaf in leaves
    )

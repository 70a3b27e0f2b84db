"""All that jaxiv knows of the inside of a jaxpr, which JAX does not promise to keep.

The rest of the package sees only the plain records made here. If a later JAX changes what this module reads,
the user gets one line that names the versions that were tested.
"""

import contextlib
import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxiv.core.errors import JaxivError

OLDEST_TESTED, NEWEST_TESTED = "0.10.0", "0.12.1"


class UnsupportedJax(JaxivError):
    """Its argument says what could not be read."""

    def __str__(self) -> str:
        first_line = self.args[0].partition("\n")[0]
        return (
            f"jaxiv cannot read the programs of JAX {jax.__version__} ({first_line}). It was tested with JAX "
            f'{OLDEST_TESTED} to {NEWEST_TESTED}: upgrade jaxiv, or pip install "jax<={NEWEST_TESTED}"'
        )


class Params(dict[str, Any]):
    """The parameters of a primitive. The compiler passes look them up by the names that JAX gives them."""

    def __missing__(self, name: str) -> Any:
        raise UnsupportedJax(f"an operation has no parameter {name!r}")


class Equation(NamedTuple):
    """One use of a primitive. Its inputs and outputs are the numbers of values."""

    primitive: Any
    name: str
    params: Params
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]
    has_effects: bool


class FlatJaxpr:
    """A jaxpr with its values numbered, and with its calls of `jit` written out in place."""

    def __init__(self, jaxpr: Any) -> None:
        self.types: list[Any] = []
        self.constants: dict[int, Any] = {}
        self.equations: list[Equation] = []
        self.captured: list[Any] = []  # tracers that it closed over; each is one more input
        with _reading_internals():
            self.has_effects = bool(jaxpr.effects)
            self.inputs = [self._new_value(variable.aval) for variable in jaxpr.invars]
            self.outputs = self._inline(jaxpr, list(self.inputs))

    def _new_value(self, aval: Any) -> int:
        self.types.append(aval)
        return len(self.types) - 1

    def _new_constant(self, aval: Any, constant: Any) -> int:
        value = self._new_value(aval)
        if isinstance(constant, jax.core.Tracer):
            self.inputs.append(value)
            self.captured.append(constant)
        elif isinstance(constant, jax.Array) or not np.ndim(constant):
            self.constants[value] = constant
        else:  # while JAX's own copy of a NumPy array lives, it hides a change made in place
            self.constants[value] = np.array(constant)
        return value

    def _inline(self, jaxpr: Any, arguments: Sequence[int]) -> list[int]:
        """Appends a jaxpr's equations, as applied to these values, and returns its results."""
        value_of = dict(zip(jaxpr.invars, arguments, strict=True))
        for variable, constant in zip(jaxpr.constvars, getattr(jaxpr, "consts", ()), strict=True):
            value_of[variable] = self._new_constant(variable.aval, constant)

        def read(atom: Any) -> int:
            is_literal = isinstance(atom, _classes().literal)
            return self._new_constant(atom.aval, atom.val) if is_literal else value_of[atom]

        for eqn in jaxpr.eqns:
            name = eqn.primitive.name
            inputs = tuple(map(read, eqn.invars))
            # Mutable arrays and printing hang together by their order, so such a function stays whole.
            if name == "jit" and not eqn.params["jaxpr"].effects:
                outputs = self._inline(eqn.params["jaxpr"], inputs)
            else:
                outputs = [self._new_value(variable.aval) for variable in eqn.outvars]
                params = Params(eqn.params)
                equation = Equation(eqn.primitive, name, params, inputs, tuple(outputs), bool(eqn.effects))
                self.equations.append(equation)
            value_of.update(zip(eqn.outvars, outputs, strict=True))
        return [read(atom) for atom in jaxpr.outvars]


def bind(primitive: Any, params: Params, arrays: Sequence[Any]) -> list[Any]:
    """The results of a primitive on these arrays."""
    with _reading_internals():
        apply = primitive.bind
        several_results = primitive.multiple_results
        keywords = primitive.get_bind_params(dict(params))
    results = apply(*arrays, **keywords)
    return list(results) if several_results else [results]


def is_jaxpr(value: Any) -> bool:
    return isinstance(value, _classes().jaxprs)


def source_file(jaxpr: Any) -> str:
    """Where the function that it was traced from is defined, as "path:line"."""
    with _reading_internals():
        return str(jaxpr.debug_info.func_src_info.partition(" at ")[2])


class _Classes(NamedTuple):
    literal: type
    jaxprs: tuple[type, ...]


@functools.cache
def _classes() -> _Classes:
    """Looked up on first use, so that what needs no graph still works under a JAX that has moved them."""
    with _reading_internals():
        from jax.extend import core

        # In newer versions a closed jaxpr is no class of its own.
        return _Classes(core.Literal, (core.Jaxpr, getattr(core, "ClosedJaxpr", core.Jaxpr)))


@contextlib.contextmanager
def _reading_internals() -> Iterator[None]:
    try:
        yield
    except JaxivError:
        raise
    except (ImportError, AttributeError, KeyError, TypeError, ValueError) as error:
        raise UnsupportedJax(f"{type(error).__name__}: {error}") from error

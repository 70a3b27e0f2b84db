"""`Graph`: what a function computes, as a flat list of JAX operations.

Two graphs are equal if they compute the same, whatever Python they came from. So a graph can key a cache
where a function cannot: a function stays itself when a global that it reads is changed.
"""

import functools
import hashlib
import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

CUSTOM_DERIVATIVES = ("custom_jvp_call", "custom_vjp_call")
LIBRARIES = tuple(os.path.dirname(path) + os.sep for path in (jax.__file__, os.path.dirname(__file__)))


class Operation(NamedTuple):
    """One primitive. Its inputs and outputs are the numbers of values in the graph."""

    primitive: Any
    params: dict[str, Any]
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]

    def uses(self, *primitives: str) -> bool:
        """Itself, or inside a loop, a branch or a call."""
        inner = (op for graph in _graphs_in(list(self.params.values())) for op in graph.operations)
        return self.primitive.name in primitives or any(operation.uses(*primitives) for operation in inner)

    def bind(self, *arrays: Any) -> list[Any]:
        out = self.primitive.bind(*arrays, **self.primitive.get_bind_params(self.params))
        return list(out) if self.primitive.multiple_results else [out]


Apply = Callable[..., list[Any]]


class Graph:
    """Values are numbered: first the arguments, then constants and results as they appear.

    Tracers that the function closed over are further arguments, and `of` hands them back.
    """

    def __init__(self) -> None:
        self.types: list[Any] = []
        self.inputs: list[int] = []
        self.constants: dict[int, Any] = {}
        self.operations: list[Operation] = []
        self.outputs: list[int] = []

    @classmethod
    def of(cls, jaxpr: Any) -> tuple["Graph", list[Any]]:
        graph, captured = cls(), list[Any]()
        variables = getattr(jaxpr, "jaxpr", jaxpr).invars
        graph.inputs = [graph._new(var.aval) for var in variables]
        graph.outputs = graph._inline(jaxpr, list(graph.inputs), captured)
        if not jaxpr.effects:  # a write to a mutable array has no result, and is needed all the same
            graph.operations = graph.needed(graph.outputs)
        return graph, captured

    def needed(self, wanted: Iterable[int], known: Iterable[int] = ()) -> list[Operation]:
        """The operations, in order, that lead from the `known` values to the `wanted` ones."""
        given, found = set(known), []
        missing = set(wanted) - given
        for operation in reversed(self.operations):
            if not missing.isdisjoint(operation.outputs):
                found.append(operation)
                missing.update(set(operation.inputs) - given)
        return found[::-1]

    def without_repeats(self) -> "Graph":
        """The same, where no operation repeats an earlier one."""
        if self.callbacks:  # the same text can hide two Python functions
            return self
        seen: dict[Any, Any] = {}
        first = {value: seen.setdefault(self.constant_name(value), value) for value in self.constants}
        graph = Graph()
        for operation, meaning in zip(self.operations, self.meanings, strict=True):
            own = operation._replace(inputs=tuple(first.get(value, value) for value in operation.inputs))
            earlier = seen.setdefault((meaning, own.inputs), own)
            first.update(zip(own.outputs, earlier.outputs, strict=True))
            graph.operations += [own] * (earlier is own)
        graph.types, graph.inputs, graph.constants = self.types, self.inputs, self.constants
        graph.outputs = [first.get(value, value) for value in self.outputs]
        return graph

    def reads(self, wanted: Iterable[int]) -> set[int]:
        """The positions of the arguments that these values depend on."""
        used = set(wanted)
        used.update(*(operation.inputs for operation in self.needed(used)))
        return {position for position, value in enumerate(self.inputs) if value in used}

    def run(
        self, known: Mapping[int, Any], wanted: Sequence[int], apply: Apply = Operation.bind
    ) -> list[Any]:
        """The `wanted` values. `apply(operation, *inputs)` computes each operation's outputs."""
        values = self.constants | dict(known)
        for operation in self.needed(wanted, known):
            results = apply(operation, *(values[i] for i in operation.inputs))
            values.update(zip(operation.outputs, results, strict=True))
        return [values[i] for i in wanted]

    def __call__(self, *arguments: Any, apply: Apply = Operation.bind) -> list[Any]:
        return self.run(dict(zip(self.inputs, arguments, strict=True)), self.outputs, apply)

    @functools.cached_property
    def digest(self) -> str:
        """The same in every process, given the same libraries."""
        return digest(self._contents(derivatives=True))

    @functools.cached_property
    def callbacks(self) -> tuple[Any, ...]:
        """The Python functions that it calls as it runs. The digest cannot see into them."""
        found = [op.params["callback"] for op in self.operations if "callback" in op.params]
        inner = (graph for op in self.operations for graph in _graphs_in(list(op.params.values())))
        return (*found, *(callback for graph in inner for callback in graph.callbacks))

    def __eq__(self, other: object) -> bool:
        if self is other:
            return True
        return isinstance(other, Graph) and (self.digest, self.callbacks) == (other.digest, other.callbacks)

    def __hash__(self) -> int:
        return hash(self.digest)

    @functools.cached_property
    def meanings(self) -> list[str]:
        """For each operation, all that identifies it apart from its inputs."""
        return [self._meaning(operation, derivatives=True) for operation in self.operations]

    def bytes_of(self, value: int) -> int:
        return int(self.types[value].size * self.types[value].dtype.itemsize)

    @functools.cached_property
    def peak_bytes(self) -> int:
        """The most that its results take at once, if each is dropped after its last use."""
        live, peak = set(self.outputs), 0
        made = {value for operation in self.operations for value in operation.outputs}
        for operation in reversed(self.operations):
            live |= {*operation.inputs, *operation.outputs}
            inner = max(
                (graph.peak_bytes for graph in _graphs_in(list(operation.params.values()))), default=0
            )
            peak = max(peak, inner + sum(map(self.bytes_of, live & made)))
            live -= set(operation.outputs)
        return peak

    @functools.cached_property
    def total_bytes(self) -> int:
        """What its results take if all are kept, those of each turn of a scan too."""
        return sum(
            sum(map(self.bytes_of, op.outputs))
            + op.params.get("length", 1) * sum(g.total_bytes for g in _graphs_in(list(op.params.values())))
            for op in self.operations
        )

    def _meaning(self, operation: Operation, derivatives: bool) -> str:
        params = {name: value for name, value in operation.params.items() if name != "name"}
        text = f"{operation.primitive.name} {_text(sorted(params.items()), derivatives)}"
        if derivatives and _has_users_derivative(operation):
            text += self._derivative(operation)
        return text

    def _contents(self, derivatives: bool) -> Iterator[Any]:
        # Numbered afresh, so that code whose result is never used leaves no mark.
        number = {value: i for i, value in enumerate(self.inputs)}
        yield [str(self.types[value]) for value in self.inputs]

        def name(value: int) -> Any:
            return number[value] if value in number else self.constant_name(value)

        meanings = self.meanings if derivatives else [self._meaning(op, False) for op in self.operations]
        for operation, meaning in zip(self.operations, meanings, strict=True):
            yield meaning, [name(value) for value in operation.inputs]
            number |= {value: len(number) + i for i, value in enumerate(operation.outputs)}
        yield [name(value) for value in self.outputs]

    def constant_name(self, value: int) -> str:
        return f"{self.types[value]} {digest([plain_array(self.constants[value])])}"

    def _derivative(self, operation: Operation) -> str:
        def pull_back(*arrays: Any) -> Any:
            outputs, back = jax.vjp(operation.bind, *arrays)
            return back(outputs)

        types = (self.types[i] for i in operation.inputs)
        try:
            jaxpr = jax.make_jaxpr(pull_back)(*(jax.ShapeDtypeStruct(t.shape, t.dtype) for t in types))
        except Exception:  # a rule that cannot be traced matters only to someone who differentiates
            return ""
        return digest(Graph.of(jaxpr)[0]._contents(derivatives=False))

    def _new(self, aval: Any) -> int:
        self.types.append(aval)
        return len(self.types) - 1

    def _inline(self, closed: Any, arguments: Sequence[int], captured: list[Any]) -> list[int]:
        jaxpr = getattr(closed, "jaxpr", closed)
        numbers = dict(zip(jaxpr.invars, arguments, strict=True))

        def constant(aval: Any, value: Any) -> int:
            number = self._new(aval)
            if isinstance(value, jax.core.Tracer):
                self.inputs.append(number)
                captured.append(value)
            elif isinstance(value, jax.Array) or not np.ndim(value):
                self.constants[number] = value
            else:  # while JAX's own copy of a NumPy array lives, it hides a change made in place
                self.constants[number] = np.array(value)
            return number

        def read(var: Any) -> int:
            return constant(var.aval, var.val) if isinstance(var, Literal) else numbers[var]

        for var, value in zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True):
            numbers[var] = constant(var.aval, value)
        for eqn in jaxpr.eqns:
            inputs = tuple(map(read, eqn.invars))
            # Mutable arrays and printing hang together by their order, so such a function stays whole.
            if eqn.primitive.name == "jit" and not eqn.params["jaxpr"].effects:
                outputs = self._inline(eqn.params["jaxpr"], inputs, captured)
            else:
                outputs = [self._new(var.aval) for var in eqn.outvars]
                self.operations.append(Operation(eqn.primitive, eqn.params, inputs, tuple(outputs)))
            numbers.update(zip(eqn.outvars, outputs, strict=True))
        return [read(var) for var in jaxpr.outvars]


def digest(parts: Iterable[Any]) -> str:
    found = hashlib.sha256()
    for part in parts:
        found.update(part.tobytes() if isinstance(part, np.ndarray) else str(part).encode())
    return found.hexdigest()[:16]


def is_key(value: Any) -> bool:
    return hasattr(value, "dtype") and jnp.issubdtype(value.dtype, jax.dtypes.prng_key)


def plain_array(value: Any) -> np.ndarray:
    with jax.ensure_compile_time_eval():
        return np.asarray(jax.random.key_data(value) if is_key(value) else value)


def _graphs_in(value: Any) -> Iterator[Graph]:
    if isinstance(value, Jaxpr | ClosedJaxpr):
        yield Graph.of(value)[0]
    elif isinstance(value, tuple | list):
        yield from (graph for item in value for graph in _graphs_in(item))


def _text(value: Any, derivatives: bool) -> str:
    if isinstance(value, Jaxpr | ClosedJaxpr):
        return digest(Graph.of(value)[0]._contents(derivatives))
    if isinstance(value, tuple | list):
        return f"({','.join(_text(item, derivatives) for item in value)})"
    if isinstance(value, np.ndarray | jax.Array):
        return digest([plain_array(value)])
    if callable(value) or hasattr(value, "call_wrapped"):  # a rule for derivatives, or a callback
        return type(value).__name__ if not isinstance(value, type) else value.__name__
    return re.sub(r" at 0x[0-9a-f]+", "", repr(value))


def _has_users_derivative(operation: Operation) -> bool:
    if operation.primitive.name not in CUSTOM_DERIVATIVES:
        return False
    source = operation.params["call_jaxpr"].jaxpr.debug_info.func_src_info
    return not source.partition(" at ")[2].startswith(LIBRARIES)

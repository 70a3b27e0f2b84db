"""`Graph`: what a function computes, as a flat list of JAX operations.

Two graphs are equal if they compute the same, whatever Python they came from. So a graph can key a cache
where a function cannot: a function stays itself when a global that it reads is changed.

Each array that a graph takes or computes is a *value*, known by an integer. For `lambda a, b: 2 * a + b`:

    inputs [0, 1]    constants {2: 2.0}    operations [mul(2, 0) -> 3, add(3, 1) -> 4]    outputs [4]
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

from jaxiv.core import jaxprs

CUSTOM_DERIVATIVES = ("custom_jvp_call", "custom_vjp_call")
# These keep a user's Python function among their parameters, which neither a trace nor a digest looks into.
OPAQUE = ("custom_vmap_call", "custom_transpose_call", "linear_call", "custom_partitioning")
DERIVATIVE_ORDERS = 2  # that a digest covers: the rule for a slope may use a function with a rule of its own
JAX_FOLDER = os.path.dirname(jax.__file__) + os.sep
OUR_RULES = os.path.join(os.path.dirname(__file__), "slopes.py")


class Operation(NamedTuple):
    """One primitive. Its inputs and outputs are the numbers of values in the graph."""

    primitive: Any
    name: str
    params: jaxprs.Params
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]
    has_effects: bool  # it prints, or calls Python for the call's own sake, or writes to a mutable array
    bodies: dict[str, list["Graph"]]  # of a loop, a branch or a call, by the parameter that holds them

    @classmethod
    def of(cls, equation: jaxprs.Equation) -> "Operation":
        graphs = {name: list(_graphs_in(value)) for name, value in equation.params.items()}
        return cls(**equation._asdict(), bodies={name: bodies for name, bodies in graphs.items() if bodies})

    @property
    def subgraphs(self) -> list["Graph"]:
        return [graph for graphs in self.bodies.values() for graph in graphs]

    def body(self, parameter: str) -> "Graph":
        """The graph of a loop or a call, by the name that JAX gives to the parameter that holds it."""
        return self.branches(parameter)[0]

    def branches(self, parameter: str = "branches") -> list["Graph"]:
        if parameter not in self.bodies:
            raise jaxprs.UnsupportedJax(f"{self.name} has no jaxpr called {parameter!r}")
        return self.bodies[parameter]

    def walk(self) -> Iterator["Operation"]:
        """Itself, and every operation inside it."""
        yield self
        for graph in self.subgraphs:
            yield from graph.walk()

    def uses(self, *primitives: str) -> bool:
        """Whether it is one of these primitives, or has one inside its loop, branch or call."""
        return any(operation.name in primitives for operation in self.walk())

    def bind(self, *arrays: Any) -> list[Any]:
        """Its results on these arrays."""
        return jaxprs.bind(self.primitive, self.params, arrays)


Apply = Callable[..., list[Any]]


class Graph:
    """A traced function. Its values are numbered: first the arguments, then the rest as they appear.

    Tracers that the function closed over are further arguments, and `of` hands them back.
    """

    def __init__(self) -> None:
        self.types: list[Any] = []  # the shape and dtype of each value
        self.inputs: list[int] = []
        self.constants: dict[int, Any] = {}
        self.operations: list[Operation] = []
        self.outputs: list[int] = []
        self.has_effects = False

    @classmethod
    def of(cls, jaxpr: Any) -> tuple["Graph", list[Any]]:
        """The graph of a jaxpr, and the tracers that it closed over."""
        flat = jaxprs.FlatJaxpr(jaxpr)
        graph = cls()
        graph.types = flat.types
        graph.constants = flat.constants
        graph.inputs = flat.inputs
        graph.outputs = flat.outputs
        graph.operations = [Operation.of(equation) for equation in flat.equations]
        graph.has_effects = flat.has_effects
        if not graph.has_effects:  # a write to a mutable array has no result, and is needed all the same
            graph.operations = graph.needed(graph.outputs)
        return graph, flat.captured

    def walk(self) -> Iterator[Operation]:
        """Every operation, also those inside loops, branches and calls."""
        for operation in self.operations:
            yield from operation.walk()

    def needed(self, wanted: Iterable[int], known: Iterable[int] = ()) -> list[Operation]:
        """The operations, in order, that lead from the `known` values to the `wanted` ones."""
        given = set(known)
        operations = []
        missing = set(wanted) - given
        for operation in reversed(self.operations):
            if not missing.isdisjoint(operation.outputs):
                operations.append(operation)
                missing.update(set(operation.inputs) - given)
        return operations[::-1]

    def without_repeats(self) -> "Graph":
        """The same graph after common subexpression elimination: no operation repeats an earlier one."""
        if self.callbacks or self.has_effects:  # the same text can hide two Python functions
            return self
        first_constants: dict[str, int] = {}
        first_operations: dict[Any, Operation] = {}
        replacement = {
            value: first_constants.setdefault(self.constant_name(value), value) for value in self.constants
        }
        for operation, meaning in zip(self.operations, self.meanings, strict=True):
            inputs = tuple(replacement.get(value, value) for value in operation.inputs)
            first = first_operations.setdefault((meaning, inputs), operation._replace(inputs=inputs))
            replacement.update(zip(operation.outputs, first.outputs, strict=True))
        graph = Graph()
        graph.types = self.types
        graph.inputs = self.inputs
        graph.constants = self.constants
        graph.operations = list(first_operations.values())
        graph.outputs = [replacement.get(value, value) for value in self.outputs]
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
        """A hash of what it computes. It is the same in every process, given the same libraries."""
        return digest(self._contents(DERIVATIVE_ORDERS))

    @functools.cached_property
    def callbacks(self) -> tuple[Any, ...]:
        """The Python functions that it calls as it runs or is batched. The digest cannot see into them."""
        functions = []
        for operation in self.walk():
            if "callback" in operation.params:
                functions.append(operation.params["callback"])
            elif operation.name in OPAQUE:
                functions += filter(_is_function, operation.params.values())
        return tuple(functions)

    @functools.cached_property
    def names(self) -> frozenset[str]:
        """The names of all the primitives that it uses."""
        return frozenset(operation.name for operation in self.walk())

    @functools.cached_property
    def has_guards(self) -> bool:
        """Whether it calls Python from inside a branch, as `equinox.error_if` does to raise its error."""
        return any(operation.name == "cond" and operation.uses("pure_callback") for operation in self.walk())

    @functools.cached_property
    def _identity(self) -> tuple[Any, ...]:
        # A digest knows a primitive only by its name, and a user may define another of the same name.
        return self.digest, self.callbacks, frozenset(operation.primitive for operation in self.walk())

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Graph) and self._identity == other._identity)

    def __hash__(self) -> int:
        return hash(self.digest)

    @functools.cached_property
    def meanings(self) -> list[str]:
        """For each operation, all that identifies it apart from its inputs."""
        return [self._meaning(operation, DERIVATIVE_ORDERS) for operation in self.operations]

    def bytes_of(self, value: int) -> int:
        return int(self.types[value].size * self.types[value].dtype.itemsize)

    @functools.cached_property
    def peak_bytes(self) -> int:
        """The most that its results take at once, if each is dropped after its last use."""
        live = set(self.outputs)
        peak = 0
        computed = {value for operation in self.operations for value in operation.outputs}
        for operation in reversed(self.operations):
            live |= {*operation.inputs, *operation.outputs}
            inner = max((graph.peak_bytes for graph in operation.subgraphs), default=0)
            peak = max(peak, inner + sum(map(self.bytes_of, live & computed)))
            live -= set(operation.outputs)
        return peak

    @functools.cached_property
    def total_bytes(self) -> int:
        """What its results take if all are kept, those of each turn of a scan too."""
        return sum(
            sum(map(self.bytes_of, op.outputs))
            + op.params.get("length", 1) * sum(graph.total_bytes for graph in op.subgraphs)
            for op in self.operations
        )

    def _meaning(self, operation: Operation, orders: int) -> str:
        """Its name and parameters as text, with its own rules for derivatives up to this order."""
        parts = [operation.name]
        for name in sorted(operation.params.keys() - {"name"}):
            bodies = [digest(graph._contents(orders)) for graph in operation.bodies.get(name, ())]
            parts.append(f"{name}={_text(operation.params[name])}{bodies}")
        if _rule_counts(operation, orders):
            parts.append(self._derivative(operation, orders - 1))
        return " ".join(parts)

    def _contents(self, orders: int) -> Iterator[Any]:
        """What its digest is made of, with the rules for derivatives up to this order."""
        # Numbered afresh, so that code whose result is never used leaves no mark.
        number = {value: i for i, value in enumerate(self.inputs)}
        yield [str(self.types[value]) for value in self.inputs]

        def name(value: int) -> Any:
            return number[value] if value in number else self.constant_name(value)

        if orders == DERIVATIVE_ORDERS:
            meanings = self.meanings
        else:
            meanings = [self._meaning(operation, orders) for operation in self.operations]
        for operation, meaning in zip(self.operations, meanings, strict=True):
            yield meaning, [name(value) for value in operation.inputs]
            number |= {value: len(number) + i for i, value in enumerate(operation.outputs)}
        yield [name(value) for value in self.outputs]

    def constant_name(self, value: int) -> str:
        """Text that two constants share only if they have the same type and the same contents."""
        return f"{self.types[value]} {digest([plain_array(self.constants[value])])}"

    def _derivative(self, operation: Operation, further_orders: int) -> str:
        """A digest of what the operation's own rule for its derivative computes."""
        types = [self.types[value] for value in operation.inputs]
        real = [i for i, aval in enumerate(types) if jnp.issubdtype(aval.dtype, jnp.inexact)]
        traces = _trace_derivative(operation, types, real)
        if traces is None:  # the rule may refuse some of its inputs, and still serve for the others
            traces = [graph for i in real for graph in _trace_derivative(operation, types, [i]) or ()]
        return digest(part for graph in traces for part in graph._contents(further_orders))


def digest(parts: Iterable[Any]) -> str:
    """A short hash of arrays, and of the text of anything else."""
    hasher = hashlib.sha256()
    for part in parts:
        hasher.update(part.tobytes() if isinstance(part, np.ndarray) else str(part).encode())
    return hasher.hexdigest()[:16]


def is_key(value: Any) -> bool:
    """Whether an array, or the type of one, is a typed key of `jax.random`."""
    return hasattr(value, "dtype") and jnp.issubdtype(value.dtype, jax.dtypes.prng_key)


def plain_array(value: Any) -> np.ndarray:
    """A concrete value as a NumPy array, also inside a trace. A key becomes its words."""
    with jax.ensure_compile_time_eval():
        return np.asarray(jax.random.key_data(value) if is_key(value) else value)


def _graphs_in(value: Any) -> Iterator[Graph]:
    if jaxprs.is_jaxpr(value):
        yield Graph.of(value)[0]
    elif isinstance(value, tuple | list):
        yield from (graph for item in value for graph in _graphs_in(item))


def _is_function(value: Any) -> bool:
    return callable(value) or hasattr(value, "call_wrapped")


def _text(value: Any) -> str:
    """A parameter, in the same words in every process."""
    if jaxprs.is_jaxpr(value):
        return "jaxpr"
    if isinstance(value, tuple | list):
        return f"({','.join(map(_text, value))})"
    if isinstance(value, np.ndarray | jax.Array):
        return digest([value.dtype, value.shape, plain_array(value)])
    if _is_function(value):  # a rule for derivatives, or a callback
        return value.__name__ if isinstance(value, type) else type(value).__name__
    return re.sub(r" at 0x[0-9a-f]+", "", repr(value))


def _rule_counts(operation: Operation, orders: int) -> bool:
    """Whether it has a rule for its derivative that a digest of so many orders must trace."""
    if not orders or operation.name not in CUSTOM_DERIVATIVES:
        return False
    source = jaxprs.source_file(operation.params["call_jaxpr"])
    if source.startswith(OUR_RULES):
        return False
    # A user can put a rule on one of JAX's functions. Tracing all those to a second order would be slow.
    return orders == DERIVATIVE_ORDERS or not source.startswith(JAX_FOLDER)


def _trace_derivative(operation: Operation, types: list[Any], moved: list[int]) -> list[Graph] | None:
    """The graph of its derivative in the inputs at these positions, or None if its rule raises."""

    def differentiate(arrays: list[Any], tangents: list[Any]) -> Any:
        def call(*changed: Any) -> list[Any]:
            inputs = dict(enumerate(arrays)) | dict(zip(moved, changed, strict=True))
            outputs = operation.bind(*inputs.values())
            return [output for output in outputs if jnp.issubdtype(output.dtype, jnp.inexact)]

        primals = tuple(arrays[i] for i in moved)
        if operation.name == "custom_jvp_call":
            return jax.jvp(call, primals, tuple(tangents))
        outputs, pull_back = jax.vjp(call, *primals)
        return pull_back(outputs)

    shapes = [jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in types]
    try:
        jaxpr = jax.make_jaxpr(differentiate)(shapes, [shapes[i] for i in moved])
    except Exception:  # whoever differentiates it will see the error
        return None
    return [Graph.of(jaxpr)[0]]

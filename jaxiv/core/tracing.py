"""The one way from a user's code to a compiled program.

`jax.jit` knows a function by its identity, and would run old code after an edit to what it reads. So no
object of a user's crosses a `jit` of ours: it is traced afresh in each call, and its `Graph` crosses.
"""

import contextlib
import contextvars
import functools
import inspect
import itertools
import threading
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxiv.core import config
from jaxiv.core.graph import Graph, is_key

CONTAINERS = (tuple, list, dict, type(None), jax.tree_util.Partial)
MOST_KEPT = 512
_kept: dict[Any, "Traced"] = {}  # traces of our own classes, which no edit changes
# JAX keeps its own traces of a function under `jit` or `scan`. In a new context it traces them again.
_occasion, _occasions = jax.make_user_context(), itertools.count()
_keeping = threading.Lock()
_this_call: contextvars.ContextVar[dict[Any, "Traced"] | None] = contextvars.ContextVar(
    "traces", default=None
)


@jax.tree_util.register_pytree_node_class
class Traced:
    """A function frozen as it was traced. Its leaves are the tracers that it closed over, if any."""

    def __init__(self, graph: Graph, results: Any, captured: list[Any]) -> None:
        self.graph, self.results, self.captured = graph, results, captured

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        leaves = zip((*jax.tree.leaves(arguments), *self.captured), self.graph.inputs, strict=True)
        typed = (leaf if is_key(leaf) else jnp.asarray(leaf, self.graph.types[i].dtype) for leaf, i in leaves)
        return self.results.unflatten(self.graph(*typed, **options))

    @property
    def shapes(self) -> Any:
        """Of its result."""
        return self.results.unflatten(shape_of(self.graph.types[i]) for i in self.graph.outputs)

    def tree_flatten(self) -> tuple[list[Any], Any]:
        return self.captured, (self.graph, self.results)

    @classmethod
    def tree_unflatten(cls, fixed: Any, captured: Any) -> "Traced":
        return cls(fixed[0], fixed[1], list(captured))


def record(function: Callable[..., Any], *arguments: Any) -> Traced:
    """Trace `function` at the shapes of `arguments`. Floats take JAX's precision, unless given as shapes."""
    with config.full_precision(), config.jit_enabled():
        fresh = jax.jit(lambda *given: function(*given))  # JAX has never seen this one, so it must trace
        jaxpr, results = jax.make_jaxpr(fresh, return_shape=True)(*jax.tree.map(_abstract, arguments))
    graph, captured = Graph.of(jaxpr)
    return Traced(graph, jax.tree.structure(results), captured)


def trace(function: Callable[..., Any], *arguments: Any, **fixed: Any) -> Traced:
    """`record` for a function of ours, which remembers the traces that cannot go stale."""
    key = (function, signature(arguments), tuple(fixed.items()), config.cache_key())
    recent = _this_call.get()
    if found := _kept.get(key) or (recent or {}).get(key):
        return found
    ours = is_built_in(arguments)
    with _occasion(None if ours else next(_occasions)):
        found = record(functools.partial(function, **fixed), *arguments)
    if ours:
        with _keeping:
            _kept[key] = found
            if len(_kept) > MOST_KEPT:
                del _kept[next(iter(_kept))]
    elif recent is not None:
        recent[key] = found
    return found


def compiled(function: Callable[..., Any], *arguments: Any, **fixed: Any) -> Any:
    """`function(*arguments, **fixed)` under `jit`, compiled once for each thing that it computes."""
    return call(trace(function, *arguments, **fixed), jax.tree.leaves(arguments))


call = jax.jit(lambda traced, leaves: traced(leaves))


@contextlib.contextmanager
def one_call() -> Iterator[None]:
    """The scope of one public call, in which products keep all their digits and our loops compile.

    Nobody edits code during a call, so within it a user's code is traced once for each shape.
    """
    token = _this_call.set({} if _this_call.get() is None else _this_call.get())
    try:
        with config.full_precision(), config.jit_enabled():
            yield
    finally:
        _this_call.reset(token)


def is_built_in(tree: Any) -> bool:
    """Whether all the code in a pytree is jaxiv's own."""
    pending: list[Any] = [jax.tree.structure(tree)]
    while pending:
        node = pending.pop()
        if not _is_ours(node.node_data()):
            return False
        pending += node.children()
    return True


def is_built_in_class(cls: Any) -> bool:
    return str(cls.__module__).partition(".")[0] == "jaxiv"


def signature(tree: Any) -> tuple[Any, tuple[Any, ...]]:
    """What a trace of `tree` depends on, besides code: its structure, and each leaf's shape and kind."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple((np.shape(leaf), kind_of(leaf)) for leaf in leaves)


def kind_of(leaf: Any) -> Any:
    dtype = getattr(leaf, "dtype", None)
    exact = isinstance(leaf, jax.ShapeDtypeStruct) or is_key(leaf)
    return float if dtype is None or (not exact and dtype.kind == "f") else dtype


def shape_of(array: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(array.shape, array.dtype)


def strongly_typed(tree: Any) -> Any:
    """As the carry of a loop must be."""
    return jax.tree.map(lambda a: a if is_key(a) else jnp.asarray(a, jnp.result_type(a)), tree)


def _abstract(leaf: Any) -> jax.ShapeDtypeStruct:
    kind = jax.dtypes.canonicalize_dtype(kind_of(leaf), allow_extended_dtype=True)
    return jax.ShapeDtypeStruct(np.shape(leaf), kind)


def _is_ours(value: Any) -> bool:
    if isinstance(value, tuple | list):
        return all(map(_is_ours, value))
    if value is None or type(value) in (str, int, float, bool):
        return True
    if inspect.isclass(value) or (inspect.isfunction(value) and not value.__closure__):
        return value in CONTAINERS or is_built_in_class(value)
    return False

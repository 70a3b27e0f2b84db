"""The keys of a randomised algorithm: each trial gets its own, and they are held as plain words."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp

from jaxiv.core.errors import InputError
from jaxiv.core.graph import Graph, Operation, is_key
from jaxiv.core.tracing import record, shape_of
from jaxiv.core.types import Row, Tree

GENERATORS = {2: "threefry2x32", 4: "rbg"}  # by the words in a key
RBG_KEYS = ("key<rbg>", "key<urbg>")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Words:
    """A key in a form that can be batched, selected and saved like any array."""

    words: jax.Array
    generator: Any = dataclasses.field(metadata={"static": True})


def as_words(state: Tree) -> Tree:
    return jax.tree.map(
        lambda a: Words(jax.random.key_data(a), jax.random.key_impl(a)) if is_key(a) else a, state
    )


def as_keys(state: Tree) -> Tree:
    def key(leaf: Any) -> Any:
        return jax.random.wrap_key_data(leaf.words, impl=leaf.generator) if isinstance(leaf, Words) else leaf

    return jax.tree.map(key, state, is_leaf=lambda leaf: isinstance(leaf, Words))


def for_trial(algorithm: Any, state: Tree, row: Row, seed: Any, trial: Any) -> Tree:
    """An algorithm's start, with the seed and the trial folded into each key in it.

    A key may also be there as its words, which shows in `step` making a key of them.
    """

    def own(key: jax.Array) -> jax.Array:
        folded = jax.vmap(lambda one: jax.random.fold_in(jax.random.fold_in(one, seed), trial))
        return folded(key.ravel()).reshape(key.shape)

    leaves, structure = jax.tree.flatten(state)
    default = jax.config.values["jax_default_prng_impl"]
    generators = {_words_in_key(default): default} | GENERATORS
    words = {
        i for i, a in enumerate(leaves) if a.dtype == jnp.uint32 and a.ndim and a.shape[-1] in generators
    }
    if words:
        graph = record(algorithm.step, *jax.tree.map(shape_of, (state, row, jnp.ones(())))).graph
        words &= graph.reads(_inputs_of("random_wrap", graph))
    for i, leaf in enumerate(leaves):
        if is_key(leaf):
            leaves[i] = own(leaf)
        elif i in words:
            leaves[i] = jax.random.key_data(
                own(jax.random.wrap_key_data(leaf, impl=generators[leaf.shape[-1]]))
            )
    return jax.tree.unflatten(structure, leaves)


def draws_alike(step: Graph, own: range, t: int) -> bool:
    """Whether a step draws afresh for each t, from none of its trial's `own` arguments."""
    sources = (step.reads(op.inputs) for op in step.operations if op.name == "random_bits")
    return any(t in read and read.isdisjoint(own) for read in sources)


@functools.lru_cache(maxsize=256)
def refuse_rbg(graph: Graph) -> None:
    """Under `vmap`, JAX's rbg generators draw for the whole batch from its first key alone."""
    for operation in graph.operations:
        if _draws_with_rbg(graph, operation) and graph.reads(operation.inputs):  # a fixed key is no harm
            raise InputError(
                "with an rbg key, the numbers of a trial would depend on the trials that run beside it; "
                'make the key with jax.random.key(seed, impl="threefry2x32")'
            )


def _draws_with_rbg(graph: Graph, operation: Operation) -> bool:
    if operation.name == "random_bits":
        return str(graph.types[operation.inputs[0]].dtype) in RBG_KEYS
    inside = (_draws_with_rbg(body, inner) for body in operation.subgraphs for inner in body.operations)
    return operation.name == "rng_bit_generator" or any(inside)


@functools.cache
def _words_in_key(generator: str) -> int:
    return int(jax.eval_shape(lambda: jax.random.key_data(jax.random.key(0, impl=generator))).shape[-1])


def _inputs_of(primitive: str, graph: Graph) -> list[int]:
    return [
        value for operation in graph.operations if operation.uses(primitive) for value in operation.inputs
    ]

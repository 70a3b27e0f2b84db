"""The keys of a randomised algorithm: each trial gets its own, and a state stores them as plain words."""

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
class KeyWords:
    """A key in a form that can be batched, selected and saved like any array."""

    words: jax.Array
    generator: Any = dataclasses.field(metadata={"static": True})


def as_words(state: Tree) -> Tree:
    """The state with each key replaced by its `KeyWords`."""

    def words(leaf: Any) -> Any:
        return KeyWords(jax.random.key_data(leaf), jax.random.key_impl(leaf)) if is_key(leaf) else leaf

    return jax.tree.map(words, state)


def as_keys(state: Tree) -> Tree:
    """The inverse of `as_words`."""

    def key(leaf: Any) -> Any:
        if isinstance(leaf, KeyWords):
            return jax.random.wrap_key_data(leaf.words, impl=leaf.generator)
        return leaf

    return jax.tree.map(key, state, is_leaf=lambda leaf: isinstance(leaf, KeyWords))


def for_trial(algorithm: Any, state: Tree, row: Row, seed: Any, trial: Any) -> Tree:
    """An algorithm's initial state, with the seed and the trial folded into each key in it.

    A key may also be there as its words, as `jax.random.PRNGKey` gives it. The `row` is only for its shapes.
    """

    def fold_in_trial(keys: jax.Array) -> jax.Array:
        folded = jax.vmap(lambda key: jax.random.fold_in(jax.random.fold_in(key, seed), trial))
        return folded(keys.ravel()).reshape(keys.shape)

    leaves, structure = jax.tree.flatten(state)
    raw_keys = _raw_keys(algorithm, state, row)
    for i, leaf in enumerate(leaves):
        if is_key(leaf):
            leaves[i] = fold_in_trial(leaf)
        elif i in raw_keys:
            leaves[i] = jax.random.key_data(fold_in_trial(jax.random.wrap_key_data(leaf, impl=raw_keys[i])))
    return jax.tree.unflatten(structure, leaves)


def _raw_keys(algorithm: Any, state: Tree, row: Row) -> dict[int, str]:
    """The leaves that are the words of a key, each with its generator. The step wraps them as a key."""
    default = jax.config.values["jax_default_prng_impl"]
    generator_of_length = {_words_in_key(default): default} | GENERATORS
    candidates = {
        i: generator_of_length[leaf.shape[-1]]
        for i, leaf in enumerate(jax.tree.leaves(state))
        if leaf.dtype == jnp.uint32 and leaf.ndim and leaf.shape[-1] in generator_of_length
    }
    if not candidates:
        return {}
    step = record(algorithm.step, *jax.tree.map(shape_of, (state, row, jnp.ones(())))).graph
    wrapped = step.reads(_inputs_of("random_wrap", step))
    return {i: generator for i, generator in candidates.items() if i in wrapped}


def draws_alike(step: Graph, per_trial: range, t: int) -> bool:
    """Whether a step draws random numbers that change with t, but are the same in every trial.

    `per_trial` and `t` are positions among the step's arguments.
    """
    sources = (step.reads(op.inputs) for op in step.operations if op.name == "random_bits")
    return any(t in source and source.isdisjoint(per_trial) for source in sources)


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

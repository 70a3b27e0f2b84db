"""Tells apart the problems of a sweep that one trace cannot serve.

A kernel is traced at one grid point, and the others give it only their leaves. But `source()` and `curve()`
run on concrete numbers, and may keep a swept one where no leaf holds it: in a closure, a bound method, a
static field, or the choice of a function. Problems that differ in that way are different variants.
"""

import functools
from collections.abc import Hashable
from typing import Any

import jax

from jaxiv.core.spec import Spec
from jaxiv.core.tracing import is_built_in, is_built_in_class, signature, trace
from jaxiv.core.types import ArrayLike, Estimate, Source, Tree
from jaxiv.problems import Problem
from jaxiv.problems.base import source_of
from jaxiv.simulation.kernels import ANY_STEP, randomness_like


class Products(Spec):
    """What a problem's methods hand to a kernel."""

    source: Source
    curve: Any
    truth: Estimate
    limit: ArrayLike

    @classmethod
    def of(cls, problem: Problem) -> "Products":
        has_own_limit = not is_built_in_class(type(problem).limit)  # ours can be slow, and is always an array
        limit = problem.limit() if has_own_limit else None
        return cls(source_of(problem), problem.curve(), problem.truth(), limit)


class Variants:
    """Numbers the variants among problems of one signature, as they are met."""

    def __init__(self, first: Problem) -> None:
        self._first = first
        self._all_alike = is_built_in(first)
        self._of_problem: dict[int, int] = {id(first): 0}
        self._of_signature: dict[Hashable, int] = {}
        self._of_computation: dict[Hashable, int] = {}

    def number(self, problem: Problem) -> int:
        """Two problems have the same number if they differ only in the values of leaves."""
        if self._all_alike:
            return 0
        if id(problem) not in self._of_problem:
            self._of_problem[id(problem)] = self._classify(Products.of(problem))
        return self._of_problem[id(problem)]

    @functools.cached_property
    def _first_products(self) -> Products:
        return Products.of(self._first)

    def _classify(self, products: Products) -> int:
        if not self._of_signature:
            self._of_signature[signature(self._first_products)] = 0
        key = signature(products)
        if key not in self._of_signature:
            # A lambda is a new object at each point, whether or not it reads a swept number. A trace tells.
            if not self._of_computation:
                self._of_computation[_computation(self._first_products)] = 0
            computation = _computation(products)
            self._of_signature[key] = self._of_computation.setdefault(computation, len(self._of_computation))
        return self._of_signature[key]


def compute_alike(problem: Problem, other: Problem) -> bool:
    """Whether two problems differ only in the values of leaves. Those of the `other` may be traced."""
    return signature(problem) == signature(other) and Variants(problem).number(other) == 0


def _computation(products: Products) -> Hashable:
    graph = trace(_use_everything, products, randomness_like(products.source), ANY_STEP).graph
    return graph, products.source.independent, jax.tree.structure((products.truth, products.limit))


def _use_everything(products: Products, randomness: jax.Array, t: jax.Array) -> Tree:
    source, curve = products.source, products.curve
    row = source.draw(randomness)
    effect = None if curve is None else curve(row.x)
    start = source.start(randomness)
    state, next_row = source.advance(start, randomness, t)
    return row, effect, start, state, next_row, source.theta(state, t), source.held_out(state, randomness, t)

"""Checks that a problem and an algorithm fit together, from shapes alone: nothing compiles."""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from jaxiv.algorithms import Algorithm
from jaxiv.core import checks
from jaxiv.core.errors import InputError
from jaxiv.core.types import Estimate, Row, Setting, Source, Tree
from jaxiv.engine.scan import Case, initial_state
from jaxiv.problems import Problem
from jaxiv.studies.metrics import Metric, Observer


class Shapes(NamedTuple):
    state: Tree
    state_bytes: int
    row_bytes: int  # one step's noise and row
    coefficients: int
    has_gamma: bool
    observed: tuple[str, ...]  # the metrics that need no held-out rows

    @property
    def state_size(self) -> int:
        return sum(leaf.size for leaf in jax.tree.leaves(self.state))


def signature(tree: Tree) -> tuple[Any, tuple[Any, ...]]:
    """What a trace of `tree` depends on: its structure, and the shape and kind of each leaf."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple((np.shape(a), kind_of(a)) for a in leaves)


def check_types(problem: Any, algorithm: Any) -> None:
    for value, base, example in ((problem, Problem, "LinearIV()"), (algorithm, Algorithm, "OTSG()")):
        if not isinstance(value, base):
            raise InputError(
                f"the {base.__name__.lower()} must be an instance of a jaxiv.{base.__name__} subclass, "
                f"such as jaxiv.{example}; got {value!r}"
            )


def check_problem(problem: Problem, algorithm: Algorithm) -> Row:
    """The shapes of one row."""
    row = _row(signature(problem.source()), jax.config.jax_enable_x64)  # type: ignore[attr-defined]
    name, (theta, gamma) = type(problem).__name__, problem.truth()
    if (
        row.z.ndim != 1
        or row.x.ndim != 1
        or row.y.ndim
        or (row.x2 is not None and row.x2.shape != row.x.shape)
    ):
        got = ", ".join(f"{k} {v.shape}" for k, v in row._asdict().items() if v is not None)
        raise InputError(f"a row of {name} must hold z (d_z,), x (d_x,), a scalar y and x2 like x; got {got}")
    checks.identified(row.x.size, row.z.size)
    if theta is None and problem.curve() is None:
        raise InputError(f"{name} needs a theta_star (or a curve()) to measure the error against")
    for label, value, shape in (
        ("theta_star", theta, row.x.shape),
        ("gamma_star", gamma, row.z.shape + row.x.shape),
    ):
        if value is not None and value.shape != shape:
            raise InputError(f"{name}.{label} must have shape {shape}, got {value.shape}")
    if "x2" in algorithm.reads and row.x2 is None:
        raise InputError(
            f"{type(algorithm).__name__} needs a second sample x2 for each z, and {name} has none; "
            "use ConfoundedIV, or a one-sample algorithm such as OTSG"
        )
    return row


def resolve(problem: Problem, algorithm: Algorithm, steps: int) -> Algorithm:
    """The algorithm with every step explicit, once the pair is known to fit."""
    check_types(problem, algorithm)
    check_problem(problem, algorithm)
    return algorithm.resolve(Setting(problem.moments, steps))


def shapes(problem: Problem, algorithm: Algorithm, metrics: tuple[tuple[str, Metric], ...] = ()) -> Shapes:
    """Trace `init`, `step` and the metrics of a resolved algorithm, and refuse what cannot run."""
    observe = Observer(
        problem.truth(), problem.curve(), problem=problem if metrics else None, metrics=metrics
    )
    case = Case(problem.source(algorithm.reads), algorithm, observe)
    return _shapes(signature(case), jax.config.jax_enable_x64)  # type: ignore[attr-defined]


def check_step(algorithm: Algorithm, state: Tree, row: Row) -> None:
    """Refuse a `step` that changes the form of the state. Call it under a trace."""
    before = jax.tree.map(lambda a: (a.shape, a.dtype.name), state)
    row = Row(*(value if name in algorithm.reads else None for name, value in row._asdict().items()))
    new = algorithm.step(state, row, jnp.ones(()))
    after = jax.tree.map(lambda a: (jnp.shape(a), jnp.result_type(a).name), new)
    if before != after:
        raise InputError(
            f"{type(algorithm).__name__}.step must return a state like the one it gets: "
            f"it got {before} and returned {after}"
        )


def named_metrics(
    metrics: Mapping[str, Metric] | None, taken: frozenset[str]
) -> tuple[tuple[str, Metric], ...]:
    if metrics is not None and not isinstance(metrics, Mapping):
        raise InputError(f'metrics must map names to functions, as in {{"name": f}}; got {metrics!r}')
    for name, metric in (metrics or {}).items():
        if not (isinstance(name, str) and name.isidentifier()) or name.endswith(("_se", "_trials")):
            raise InputError(
                f"a metric's name must be an identifier not ending in _se or _trials, got {name!r}"
            )
        if name in taken:
            raise InputError(f"the metric name {name!r} is taken by a built-in variable")
        if not callable(metric):
            raise InputError(f"the metric {name!r} must be a function of (estimate, problem)")
    return tuple((metrics or {}).items())


def kind_of(leaf: Any) -> Any:
    dtype = getattr(leaf, "dtype", None)
    return float if dtype is None or dtype.kind == "f" else dtype


def _abstract(key: tuple[Any, tuple[Any, ...]]) -> Tree:
    structure, leaves = key
    return structure.unflatten(jax.ShapeDtypeStruct(s, jax.dtypes.canonicalize_dtype(k)) for s, k in leaves)


def _one_row(source: Source) -> Row:
    return source.sample(jax.random.key(0))


@functools.lru_cache(maxsize=256)
def _row(source: Any, x64: bool) -> Row:
    return jax.eval_shape(_one_row, _abstract(source))


@functools.lru_cache(maxsize=256)
def _shapes(key: Any, x64: bool) -> Shapes:
    def trace(case: Case) -> Tree:
        algorithm, state, row = case.algorithm, initial_state(case), _one_row(case.source)
        estimate, g = Estimate(*algorithm.estimate(state)), algorithm.regression()
        if g is None and getattr(estimate.theta, "shape", None) != row.x.shape:
            got = jax.tree.map(jnp.shape, estimate.theta)
            raise InputError(
                f"the theta of {type(algorithm).__name__} must have shape {row.x.shape}, got {got}"
            )
        if g is not None and (shape := jnp.shape(g(estimate.theta, row.x))) != ():
            raise InputError(f"the model g(theta, x) must return a scalar, got shape {shape}")
        check_step(algorithm, state, row)
        seen = case.observe(algorithm, case.source, state, jnp.ones(()), jnp.uint32(0), jnp.uint32(0))
        read = [value for name, value in row._asdict().items() if name in algorithm.reads]
        return state, read, ravel_pytree(estimate.theta)[0], estimate.gamma, seen

    case = _abstract(key)
    state, read, theta, gamma, seen = jax.eval_shape(trace, case)
    state_bytes = sum(a.size * a.dtype.itemsize for a in jax.tree.leaves(state))
    row_bytes = (case.source.normals + sum(a.size for a in read)) * theta.dtype.itemsize
    return Shapes(state, state_bytes, row_bytes, theta.size, gamma is not None, tuple(seen))

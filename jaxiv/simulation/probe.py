"""Checks that a problem and an algorithm fit together, from shapes alone: nothing compiles."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxiv import theory
from jaxiv.algorithms import Algorithm
from jaxiv.core import checks
from jaxiv.core.errors import InputError, warn
from jaxiv.core.tracing import strongly_typed, trace
from jaxiv.core.types import Estimate, Row, Setting, Source, Tree
from jaxiv.engine.random import keys
from jaxiv.engine.rows import first_state
from jaxiv.problems import Problem
from jaxiv.problems.base import source_of
from jaxiv.simulation.kernels import WORD, T, checked_step, drawing
from jaxiv.simulation.metrics import Metric, Observer


class Shapes(NamedTuple):
    state: Tree
    state_bytes: int
    row_bytes: int  # one step's noise and row
    coefficients: int
    has_gamma: bool
    observed: dict[str, tuple[int, ...]]  # the shapes of the metrics that need no held-out rows
    fixed_truth: bool  # whether theta is measured against a theta* that stays where it is
    prints_or_raises: bool  # whether its `step` can, as it runs

    @property
    def state_size(self) -> int:
        return sum(leaf.size for leaf in jax.tree.leaves(self.state))


def check_types(problem: Any, algorithm: Any) -> None:
    for value, base, example in ((problem, Problem, "LinearIV()"), (algorithm, Algorithm, "OTSG()")):
        if not isinstance(value, base):
            raise InputError(
                f"the {base.__name__.lower()} must be an instance of a jaxiv.{base.__name__} subclass, "
                f"such as jaxiv.{example}; got {value!r}"
            )


def check_problem(problem: Problem, algorithm: Algorithm) -> Row:
    """The shapes of one row."""
    row = drawing(source_of(problem)).shapes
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


def setting_for(problem: Problem, steps: int, edition: int = Setting.EDITION) -> Setting:
    moments = functools.partial(theory.moments_with_tails, problem)
    rows = functools.partial(theory.sample_rows, problem)
    return Setting(moments, steps, edition=edition, rows=rows, theta=problem.truth().theta)


def resolve(problem: Problem, algorithm: Algorithm, steps: int, edition: int = Setting.EDITION) -> Algorithm:
    """The algorithm with every step explicit, once the pair is known to fit."""
    check_types(problem, algorithm)
    check_problem(problem, algorithm)
    return algorithm.resolve(setting_for(problem, steps, edition))


def shapes(problem: Problem, algorithm: Algorithm, metrics: tuple[tuple[str, Metric], ...] = ()) -> Shapes:
    """Trace `init`, `step` and the metrics of a resolved algorithm, and refuse what cannot run."""
    source = source_of(problem, algorithm.reads)
    row, observer = drawing(source).shapes, Observer.of(problem, metrics)
    state = trace(_start, algorithm, d_x=row.x.size, d_z=row.z.size).shapes
    gamma = trace(_estimate, algorithm, state, row.x).shapes.gamma
    has_gamma = gamma is not None and algorithm.first_stage_function() is None
    step, first = trace(checked_step, algorithm, state, row, T), len(jax.tree.leaves(algorithm))
    own = range(first, first + len(jax.tree.leaves((state, row))))
    if keys.draws_alike(step.graph, own, t=own.stop):
        warn(
            f"{type(algorithm).__name__} draws the same random numbers in every trial; "
            "keep its key in its state"
        )
    of_problem = trace(first_state, source, WORD, WORD).shapes
    seen = trace(_observe, observer, algorithm, source, of_problem, state, T, WORD, WORD).shapes
    drawn = source.normals + sum(
        value.size for name, value in row._asdict().items() if name in algorithm.reads
    )
    state_bytes, theta = (
        sum(a.size * a.dtype.itemsize for a in jax.tree.leaves((of_problem, state))),
        seen["theta"],
    )
    observed = {name: value.shape for name, value in seen.items()}
    fixed = "function_error" not in seen and trace(_moved, source, of_problem, T).shapes is None
    row_bytes, prints_or_raises = (
        drawn * theta.dtype.itemsize,
        step.graph.has_effects or step.graph.has_guards,
    )
    return Shapes(state, state_bytes, row_bytes, theta.size, has_gamma, observed, fixed, prints_or_raises)


def _start(algorithm: Algorithm, d_x: int, d_z: int) -> Tree:
    return strongly_typed(algorithm.init(d_x, d_z))


def _moved(source: Source, state: Tree, t: jax.Array) -> Tree:
    return source.theta(state, t)


def _estimate(algorithm: Algorithm, state: Tree, x: jax.Array) -> Estimate:
    estimate, g = Estimate(*algorithm.estimate(state)), algorithm.regression()
    if g is None and getattr(estimate.theta, "shape", None) != x.shape:
        got = jax.tree.map(jnp.shape, estimate.theta)
        raise InputError(f"the theta of {type(algorithm).__name__} must have shape {x.shape}, got {got}")
    if g is not None and (shape := jnp.shape(g(estimate.theta, x))) != ():
        raise InputError(f"the model g(theta, x) must return a scalar, got shape {shape}")
    return estimate


def _observe(observer: Observer, *arguments: Any) -> dict[str, jax.Array]:
    return observer(*arguments)

"""Checks that a problem and an algorithm fit together, from shapes alone: nothing compiles."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxiv import theory
from jaxiv.algorithms import Algorithm
from jaxiv.core import checks
from jaxiv.core.errors import InputError, warn
from jaxiv.core.tracing import Traced, strongly_typed, trace
from jaxiv.core.types import Estimate, Moments, Row, Setting, Source, Tree
from jaxiv.engine.random import keys
from jaxiv.engine.rows import first_state
from jaxiv.problems import Problem
from jaxiv.problems.base import source_of
from jaxiv.simulation import memory
from jaxiv.simulation.kernels import ANY_STEP, ANY_WORD, checked_step, drawing
from jaxiv.simulation.metrics import Metric, Observer


class Shapes(NamedTuple):
    """What the traces of one algorithm on one problem show, for one stream."""

    state: Tree  # the algorithm's
    state_bytes: int  # the algorithm's and the problem's
    row_bytes: int  # one step's noise and row
    coefficients: int
    has_gamma: bool  # whether it estimates a linear first stage
    observed: dict[str, tuple[int, ...]]  # the shapes of the metrics that need no test set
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


def check_problem(problem: Problem, algorithm: Algorithm) -> None:
    """Its rows must be well formed, match its truth, and have all that the algorithm reads."""
    name = type(problem).__name__
    row = drawing(source_of(problem)).shapes
    bad_second_sample = row.x2 is not None and row.x2.shape != row.x.shape
    if (row.z.ndim, row.x.ndim, row.y.ndim) != (1, 1, 0) or bad_second_sample:
        got = ", ".join(
            f"{field} {value.shape}" for field, value in row._asdict().items() if value is not None
        )
        raise InputError(f"a row of {name} must hold z (d_z,), x (d_x,), a scalar y and x2 like x; got {got}")
    checks.identified(row.x.size, row.z.size)
    _check_truth(problem, row)
    if "x2" in algorithm.reads and row.x2 is None:
        raise InputError(
            f"{type(algorithm).__name__} needs a second sample x2 for each z, and {name} has none; "
            "use ConfoundedIV, or a one-sample algorithm such as OTSG"
        )


def moments_of(problem: Problem) -> Moments:
    """Its moments as default steps need them, if they fit in memory."""
    memory.check_moments(problem)
    return theory.moments_with_tails(problem)


def setting_for(
    problem: Problem, steps: int, edition: int = Setting.EDITION, moments: Callable[[], Moments] | None = None
) -> Setting:
    """What the default steps of a run on this problem are derived from."""
    moments = moments or functools.partial(moments_of, problem)
    rows = functools.partial(theory.sample_rows, problem)
    return Setting(moments, steps, edition=edition, rows=rows, theta=problem.truth().theta)


def resolve(problem: Problem, algorithm: Algorithm, steps: int) -> Algorithm:
    """The algorithm with every step explicit, once the pair is known to fit."""
    check_types(problem, algorithm)
    check_problem(problem, algorithm)
    return algorithm.resolve(setting_for(problem, steps))


def shapes(problem: Problem, algorithm: Algorithm, metrics: tuple[tuple[str, Metric], ...] = ()) -> Shapes:
    """Trace `init`, `step` and the metrics of a resolved algorithm, and refuse what cannot run."""
    source = source_of(problem, algorithm.reads)
    row = drawing(source).shapes
    state = trace(_start, algorithm, d_x=row.x.size, d_z=row.z.size).shapes
    estimate = trace(_checked_estimate, algorithm, state, row.x).shapes
    step = trace(checked_step, algorithm, state, row, ANY_STEP)
    _warn_if_trials_draw_alike(algorithm, state, row, step)

    problem_state = trace(first_state, source, ANY_WORD, ANY_WORD).shapes
    arguments = algorithm, source, problem_state, state, ANY_STEP, ANY_WORD, ANY_WORD
    observed = trace(_observe, Observer.of(problem, metrics), *arguments).shapes
    is_linear = "function_error" not in observed
    numbers_drawn = source.normals + sum(
        getattr(row, name).size for name in Row._fields if name in algorithm.reads
    )
    return Shapes(
        state=state,
        state_bytes=sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves((problem_state, state))),
        row_bytes=numbers_drawn * observed["theta"].dtype.itemsize,
        coefficients=observed["theta"].size,
        has_gamma=estimate.gamma is not None and algorithm.first_stage_function() is None,
        observed={name: value.shape for name, value in observed.items()},
        fixed_truth=is_linear and trace(_moving_truth, source, problem_state, ANY_STEP).shapes is None,
        prints_or_raises=step.graph.has_effects or step.graph.has_guards,
    )


def _check_truth(problem: Problem, row: Row) -> None:
    name = type(problem).__name__
    theta, gamma = problem.truth()
    if theta is None and problem.curve() is None:
        raise InputError(f"{name} needs a theta_star (or a curve()) to measure the error against")
    expected = ("theta_star", theta, row.x.shape), ("gamma_star", gamma, row.z.shape + row.x.shape)
    for field, value, shape in expected:
        if value is not None and value.shape != shape:
            raise InputError(f"{name}.{field} must have shape {shape}, got {value.shape}")


def _warn_if_trials_draw_alike(algorithm: Algorithm, state: Tree, row: Row, step: Traced) -> None:
    """The traced `step` takes the leaves of the algorithm, the state and the row, and then t."""
    first = len(jax.tree.leaves(algorithm))
    of_the_trial = range(first, first + len(jax.tree.leaves((state, row))))
    if keys.draws_alike(step.graph, of_the_trial, t=of_the_trial.stop):
        warn(
            f"{type(algorithm).__name__} draws the same random numbers in every trial; "
            "keep its key in its state"
        )


def _start(algorithm: Algorithm, d_x: int, d_z: int) -> Tree:
    return strongly_typed(algorithm.init(d_x, d_z))


def _moving_truth(source: Source, state: Tree, t: jax.Array) -> Tree:
    return source.theta(state, t)


def _checked_estimate(algorithm: Algorithm, state: Tree, x: jax.Array) -> Estimate:
    estimate = Estimate(*algorithm.estimate(state))
    g = algorithm.regression()
    if g is None and getattr(estimate.theta, "shape", None) != x.shape:
        got = jax.tree.map(jnp.shape, estimate.theta)
        raise InputError(f"the theta of {type(algorithm).__name__} must have shape {x.shape}, got {got}")
    if g is not None and (shape := jnp.shape(g(estimate.theta, x))) != ():
        raise InputError(f"the model g(theta, x) must return a scalar, got shape {shape}")
    return estimate


def _observe(observer: Observer, *arguments: Any) -> dict[str, jax.Array]:
    return observer(*arguments)

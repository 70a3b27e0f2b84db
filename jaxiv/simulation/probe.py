"""Checks that a problem and an algorithm fit together, from shapes alone: nothing compiles."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxiv import theory
from jaxiv.algorithms import Algorithm
from jaxiv.core import checks
from jaxiv.core.errors import InputError
from jaxiv.core.tracing import Traced, trace
from jaxiv.core.types import Estimate, Row, Setting, Source, Tree
from jaxiv.engine import noise
from jaxiv.engine.scan import Case, Numbers, strongly_typed
from jaxiv.problems import Problem
from jaxiv.problems.base import source_of
from jaxiv.simulation.metrics import Metric, Observer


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


def check_types(problem: Any, algorithm: Any) -> None:
    for value, base, example in ((problem, Problem, "LinearIV()"), (algorithm, Algorithm, "OTSG()")):
        if not isinstance(value, base):
            raise InputError(
                f"the {base.__name__.lower()} must be an instance of a jaxiv.{base.__name__} subclass, "
                f"such as jaxiv.{example}; got {value!r}"
            )


def check_problem(problem: Problem, algorithm: Algorithm) -> Row:
    """The shapes of one row."""
    row = _drawing(source_of(problem), Row._fields).shapes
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
    return Setting(functools.partial(theory.moments_with_tails, problem), steps, edition=edition)


def resolve(problem: Problem, algorithm: Algorithm, steps: int, edition: int = Setting.EDITION) -> Algorithm:
    """The algorithm with every step explicit, once the pair is known to fit."""
    check_types(problem, algorithm)
    check_problem(problem, algorithm)
    return algorithm.resolve(setting_for(problem, steps, edition))


def shapes(problem: Problem, algorithm: Algorithm, metrics: tuple[tuple[str, Metric], ...] = ()) -> Shapes:
    """Trace `init`, `step` and the metrics of a resolved algorithm, and refuse what cannot run."""
    observer = Observer(
        problem.truth(), problem.curve(), problem=problem if metrics else None, metrics=metrics
    )
    case = case_of(problem, algorithm, observer)
    state, seen = case.start.shapes, case.observe.shapes
    state_bytes = sum(a.size * a.dtype.itemsize for a in state)
    drawn = case.normals + sum(a.size for a in jax.tree.leaves(case.draw.shapes))
    has_gamma = _checked_start(problem, algorithm)[1].gamma is not None
    theta = seen["theta"]
    return Shapes(state, state_bytes, drawn * theta.dtype.itemsize, theta.size, has_gamma, tuple(seen))


def case_of(problem: Problem, algorithm: Algorithm, observer: Observer) -> Case:
    """The three, traced: what the engine runs."""
    source, (start, _) = source_of(problem, algorithm.reads), _checked_start(problem, algorithm)
    draw, state = _drawing(source, tuple(algorithm.reads)), start.shapes
    t, word = np.zeros(()), np.uint32(0)
    return Case(
        Numbers(*map(jax.tree.leaves, (source, algorithm, observer))),
        source.normals,
        draw,
        start.flat(),
        trace(checked_step, algorithm, state, draw.shapes, t).flat(),
        trace(_observe, source, algorithm, observer, state, t, word, word),
    )


def checked_step(algorithm: Algorithm, state: Tree, row: Row, t: jax.Array) -> Tree:
    """`step`, refused if it changes the form of the state."""
    new = strongly_typed(algorithm.step(state, row, t))
    before, after = (jax.tree.map(lambda a: (a.shape, a.dtype.name), tree) for tree in (state, new))
    if before != after:
        raise InputError(
            f"{type(algorithm).__name__}.step must return a state like the one it gets: "
            f"it got {before} and returned {after}"
        )
    return new


def only(fields: tuple[str, ...], row: Row) -> Row:
    return Row(*(value if name in fields else None for name, value in row._asdict().items()))


def _drawing(source: Source, fields: tuple[str, ...]) -> Traced:
    return trace(
        _draw, source, np.zeros(source.normals) if source.normals else noise.key_shape(), fields=fields
    )


def _checked_start(problem: Problem, algorithm: Algorithm) -> tuple[Traced, Estimate]:
    """`init`, and the shapes of its estimate."""
    row = _drawing(source_of(problem), Row._fields).shapes
    start = trace(_start, algorithm, d_x=row.x.size, d_z=row.z.size)
    return start, trace(_estimate, algorithm, start.shapes, row.x).shapes


def _draw(source: Source, randomness: jax.Array, fields: tuple[str, ...]) -> Row:
    return only(fields, source.draw(randomness))


def _start(algorithm: Algorithm, d_x: int, d_z: int) -> Tree:
    return strongly_typed(algorithm.init(d_x, d_z))


def _estimate(algorithm: Algorithm, state: Tree, x: jax.Array) -> Estimate:
    estimate, g = Estimate(*algorithm.estimate(state)), algorithm.regression()
    if g is None and getattr(estimate.theta, "shape", None) != x.shape:
        got = jax.tree.map(jnp.shape, estimate.theta)
        raise InputError(f"the theta of {type(algorithm).__name__} must have shape {x.shape}, got {got}")
    if g is not None and (shape := jnp.shape(g(estimate.theta, x))) != ():
        raise InputError(f"the model g(theta, x) must return a scalar, got shape {shape}")
    return estimate


def _observe(source: Source, algorithm: Algorithm, observer: Observer, *stream: Any) -> dict[str, jax.Array]:
    return observer(algorithm, source, *stream)

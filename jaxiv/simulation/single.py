"""One stream at a time: its rows, and an algorithm run over given rows."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxiv.algorithms import Algorithm
from jaxiv.core import checks
from jaxiv.core.config import wants_eager
from jaxiv.core.errors import InputError, warn
from jaxiv.core.tracing import compiled, one_call, record, shape_of, strongly_typed, trace
from jaxiv.core.types import ArrayLike, Estimate, Moments, Row, Setting, Tree
from jaxiv.engine.precision import precision
from jaxiv.engine.random import keys, noise
from jaxiv.engine.rows import draw_rows, over_rows
from jaxiv.problems import Problem
from jaxiv.problems.base import source_of
from jaxiv.simulation import probe
from jaxiv.simulation.kernels import checked_step


@one_call()
def with_defaults(problem: Problem, algorithm: Algorithm, steps: int) -> Algorithm:
    """The `algorithm` as `simulate` would run it on `problem` for `steps`, with no step left out."""
    return probe.resolve(problem, algorithm, checks.count("steps", steps))


@one_call()
def draw(problem: Problem, steps: int, trial: int = 0, seed: int = 0, *, dtype: Any = None) -> Row:
    """The rows that `simulate` gives to one trial, as NumPy arrays with a leading axis of steps.

    Args:
        problem, steps, seed: As in `simulate`.
        trial: Its number, from 0.
        dtype: The precision of the run whose rows are wanted. By default they are float64 arrays of the rows
            that a run with no `dtype` sees. That matters for a problem with `sample(key)`, because
            `jax.random` makes other numbers from one key in each precision.
    """
    steps = checks.count("steps", steps, high=noise.MAX_STEPS)
    seed, trial = checks.count("seed", seed, 0, noise.MAX_SEED), checks.count("trial", trial, 0, 2**32 - 1)
    wanted = checks.precision("float64" if dtype is None else dtype)
    by_key = dtype is None and not source_of(problem).normals
    with precision(np.dtype("float32") if by_key else wanted):
        rows = compiled(draw_rows, source_of(problem), np.uint32(seed), np.uint32(trial), count=steps)
    return jax.tree.map(lambda a: np.asarray(a, wanted), rows)


@one_call()
def replay(
    algorithm: Algorithm,
    z: ArrayLike = None,
    x: ArrayLike = None,
    y: ArrayLike = None,
    x2: ArrayLike = None,
    *,
    dtype: Any = None,
    trial: int | None = None,
    seed: int = 0,
) -> Estimate:
    """Run one stream over the given rows, and return its `.theta` and `.gamma`.

    Steps that are left out get their defaults from the moments of these rows.

    >>> import jaxiv
    >>> replay(jaxiv.TwoSLS(), z=[1.0, 2.0], x=[2.0, 4.0], y=[6.0, 12.0]).theta
    array([3.])

    Args:
        algorithm: Any.
        z, x, x2: Shape (rows, d), or (rows,) for one column. Give those that the algorithm reads.
        y: Shape (rows,).
        dtype: By default float32 if all the data are, else float64. Under a trace, JAX's own setting.
        trial, seed: For a randomised algorithm, whose randomness to use. By default its key is used as it is.
    """
    if not isinstance(algorithm, Algorithm):
        raise InputError(f"the algorithm must be an instance such as jaxiv.OTSG(), got {algorithm!r}")
    given = Row(z, x, y, x2)
    rows = _checked(given, algorithm)
    algorithm = algorithm.resolve(
        Setting(lambda: Moments.of(rows, np.zeros(rows.x.shape[1])), len(rows.y), rows=lambda: rows)
    )
    own = (
        None
        if trial is None
        else np.array(
            [checks.count("seed", seed, 0, noise.MAX_SEED), checks.count("trial", trial, 0, 2**32 - 1)],
            np.uint32,
        )
    )
    if dtype is None:
        single = all(getattr(a, "dtype", None) == np.float32 for a in given if a is not None)
        dtype = "float32" if single else "float64"
    if checks.traced((algorithm, rows)) or trace(_replay, algorithm, rows, own).captured:
        return compiled(_replay, algorithm, rows, own)
    with precision(checks.precision(dtype)):
        run = _replay_eagerly if wants_eager() else functools.partial(compiled, _replay)
        estimate = jax.tree.map(np.asarray, run(algorithm, rows, own))
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(estimate)):
        warn("the stream diverged: its estimate is not finite")
    return estimate


def _checked(given: Row, algorithm: Algorithm) -> Row:
    columns = {}
    for name, value in given._asdict().items():
        if value is None and (name in algorithm.reads or name in "xy"):
            what = "a second sample x2" if name == "x2" else name
            raise InputError(f"{type(algorithm).__name__} needs {what}, and none was given")
        if value is not None:
            value = value.astype(float) if getattr(value, "dtype", None) == np.bool_ else value
            array = checks.real(name, value, ndim=1 if name == "y" else None)
            if np.ndim(array) not in (1, 2):
                raise InputError(f"{name} must have shape (rows, columns), got {np.shape(array)}")
            columns[name] = array[:, None] if name != "y" and array.ndim == 1 else array
    if len({len(a) for a in columns.values()}) > 1 or not columns["x"].size:
        counts = ", ".join(f"{name} has {len(a)}" for name, a in columns.items())
        raise InputError(f"the data need the same number of rows, at least one: {counts}")
    if "x2" in columns:
        checks.shaped("x2", columns["x2"], columns["x"].shape)
    rows = Row(**{"z": columns["x"], **columns})
    checks.identified(rows.x.shape[1], rows.z.shape[1])
    return rows


def _replay_eagerly(*arguments: Any) -> Estimate:
    with jax.disable_jit():
        return _replay(*jax.tree.map(jnp.asarray, arguments))


def _replay(algorithm: Algorithm, rows: Row, own: jax.Array | None) -> Estimate:
    state: Tree = strongly_typed(algorithm.init(rows.x.shape[1], rows.z.shape[1]))
    first = jax.tree.map(lambda a: a[0], rows)
    record(
        functools.partial(checked_step, algorithm), *jax.tree.map(shape_of, (state, first, jnp.ones(())))
    )  # only to check it
    if own is not None:
        state = keys.for_trial(algorithm, state, first, own[0], own[1])
    return Estimate(*algorithm.estimate(over_rows(algorithm, state, rows, jnp.zeros(()))))

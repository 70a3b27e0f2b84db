"""What tuning minimises on one problem: each trial's loss, and the gradient of their mean."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxiv import theory
from jaxiv.algorithms import TOSG, Algorithm
from jaxiv.core import checks
from jaxiv.core.errors import InputError
from jaxiv.core.graph import Graph
from jaxiv.core.tracing import compiled, trace
from jaxiv.engine import reverse, scan, stages
from jaxiv.engine.kernel import Kernel
from jaxiv.engine.loops import loops_for
from jaxiv.engine.policy import Policy, TileShape
from jaxiv.engine.precision import at_precision
from jaxiv.engine.streams import of_one_point
from jaxiv.engine.threads import in_threads, threads_for
from jaxiv.problems import Problem
from jaxiv.simulation import probe
from jaxiv.simulation.kernels import Setup, kernel_of
from jaxiv.simulation.metrics import Metric, observer, twosls_variance
from jaxiv.simulation.request import checkpoints_for
from jaxiv.tuning.space import Space

OBJECTIVES = ("final", "average", "test_mse")
OWN = "the objective"
FORWARD_UP_TO = 12  # parameters; measured in docs/tuning.md


class Goal(NamedTuple):
    """All that is static in a loss."""

    kernel: Kernel
    decode: Graph  # (the algorithm's numbers, code) -> its numbers
    first: int  # where those are among the kernel's
    metric: str
    stops: tuple[int, ...]  # the loss is the mean over these
    shape: TileShape

    def numbers_at(self, numbers: list[jax.Array], code: jax.Array) -> list[jax.Array]:
        last = self.first + len(self.decode.outputs)
        return [*numbers[: self.first], *self.decode(*numbers[self.first : last], code), *numbers[last:]]


class Loss:
    """The loss of one problem, at any code of the space. Build and call it at the wanted precision."""

    def __init__(
        self,
        problem: Problem,
        algorithm: Algorithm,
        space: Space,
        steps: int,
        objective: str | Metric,
        seed: int,
    ) -> None:
        probe.check_types(problem, algorithm)
        probe.check_problem(problem, algorithm)
        if not callable(objective):
            objective = checks.choice("objective", objective, OBJECTIVES)
        metrics = ((OWN, objective),) if callable(objective) else ()
        self._shapes = probe.shapes(problem, algorithm, metrics)
        self._seed, self._dtype = np.uint32(seed), np.dtype(jnp.result_type(float))
        observe, floor = observer(problem, algorithm, self._shapes.has_gamma, self._seed, metrics)
        if objective == "test_mse" and floor is None:
            raise InputError(
                'the objective "test_mse" needs a linear model and independent rows; use "final"'
            )
        setup = Setup.of(problem, [algorithm], [observe])
        (self._kernel, numbers), self._places = kernel_of(setup), setup.places(0)
        self._numbers = jax.device_put([at_precision(number, self._dtype) for number in numbers])
        self._algorithm, self._decode = (
            algorithm,
            trace(_decode, algorithm, space.encode(algorithm), space=space),
        )
        self._threads = threads_for(self._kernel, Policy(devices=1).workers())
        self._problem, self._space, self._steps = problem, space, steps
        self._metric = OWN if metrics else "test_mse" if objective == "test_mse" else "sq_error"
        self._stops = tuple(checkpoints_for(steps, None if objective == "average" else 1).tolist())
        variance = twosls_variance(problem, algorithm, problem.moments) if objective == "final" else None
        self.bound = np.nan if variance is None else float(variance) / steps
        """The variance of 2SLS, where the loss can be set against it."""

    def each(self, algorithm: Algorithm, first: int, trials: int) -> np.ndarray:
        """The loss of `trials` trials numbered from `first`; infinite where one diverged."""
        numbers = list(self._numbers)
        numbers[self._places] = [at_precision(leaf, self._dtype) for leaf in jax.tree.leaves(algorithm)]
        parts = self._over_tiles(_plain, (numbers,), first, trials, tangents=0)
        return np.concatenate(parts)[:trials].astype(np.float64)

    def slope(self, code: np.ndarray, first: int, trials: int, mode: str) -> tuple[float, np.ndarray, float]:
        """The mean loss of the trials that survive, its gradient, and the share that diverged.

        The trials are rounded up to whole tiles.
        """
        forward = mode == "forward" or (mode == "auto" and len(code) <= FORWARD_UP_TO)
        arguments = (self._numbers, code.astype(self._dtype))
        parts = self._over_tiles(
            _forward if forward else _backward, arguments, first, trials, len(code) * forward
        )
        losses = np.concatenate([loss for loss, _ in parts]).astype(np.float64)
        alive = np.isfinite(losses)
        count = max(alive.sum(), 1)
        gradient: Any = np.sum([g for _, g in parts], axis=0, dtype=np.float64) / count
        return losses[alive].sum() / count if alive.any() else np.inf, gradient, 1 - alive.mean()

    def exact(self, code: np.ndarray) -> tuple[float, np.ndarray, float]:
        """As `slope`, from the exact error curve of Gaussian TOSG."""
        algorithm = self._algorithm
        if type(algorithm) is not TOSG or algorithm.model is not None or self._metric != "sq_error":
            raise InputError('exact=True needs linear TOSG, and the objective "final" or "average"')
        theory.check_gaussian(self._problem)
        value, gradient = compiled(
            _exact, self._problem, algorithm, code, space=self._space, stops=self._stops
        )
        finite = bool(0 < value < np.inf)
        return float(value) if finite else np.inf, np.asarray(gradient, np.float64), float(not finite)

    def _over_tiles(
        self, function: Any, arguments: tuple[Any, ...], first: int, trials: int, tangents: int
    ) -> list[Any]:
        policy, shapes = Policy(devices=1), self._shapes
        # Tangents enlarge the state, but never call for the narrow tiles of a large problem.
        alone = policy.tiling(shapes.state_bytes, shapes.row_bytes, trials)
        wider = policy.tiling(shapes.state_bytes * (1 + tangents), shapes.row_bytes, trials)
        shape = wider if wider.lanes > 1 else alone
        goal = Goal(self._kernel, self._decode.graph, self._places.start, self._metric, self._stops, shape)
        jitted = _jitted(function, shape.compiler_options())

        def run(start: int) -> Any:
            chosen = np.arange(start, start + shape.lanes).astype(np.uint32)
            return jax.device_get(jitted(goal, self._seed, chosen, *arguments))

        return in_threads(run, range(first, first + trials, shape.lanes), self._threads, self._dtype)


@functools.cache
def _jitted(function: Callable[..., Any], options: tuple[Any, ...]) -> Any:
    return jax.jit(function, static_argnums=0, compiler_options=dict(options))


def _losses(goal: Goal, seen: dict[str, jax.Array]) -> jax.Array:
    return jnp.where(seen["diverged"].any(0), jnp.inf, seen[goal.metric].mean(0))


def _plain(goal: Goal, seed: jax.Array, trials: jax.Array, numbers: list[jax.Array]) -> jax.Array:
    loops, stops = loops_for(goal.shape), jnp.array(goal.stops, jnp.int32)
    streams = of_one_point(stages.alone(goal.kernel), loops, numbers, seed, trials)
    records = scan.advance(streams, streams.start(), jnp.int32(0), stops, stops[-1]).records
    names = (name for _, name in goal.kernel.observed)
    return _losses(goal, {name: loops.with_lanes(a[:, 0]) for name, a in zip(names, records, strict=True)})


def _forward(
    goal: Goal, seed: jax.Array, trials: jax.Array, numbers: list[jax.Array], code: jax.Array
) -> Any:
    def losses(code: jax.Array) -> tuple[jax.Array, jax.Array]:
        values = _plain(goal, seed, trials, goal.numbers_at(numbers, code))
        return values, values

    slopes, values = jax.jacfwd(losses, has_aux=True)(code)
    alive = jnp.isfinite(values) & jnp.isfinite(slopes).all(1)
    return jnp.where(alive, values, jnp.inf), jnp.where(alive[:, None], slopes, 0).sum(0)


def _backward(
    goal: Goal, seed: jax.Array, trials: jax.Array, numbers: list[jax.Array], code: jax.Array
) -> Any:
    def total(code: jax.Array) -> tuple[jax.Array, jax.Array]:
        shape = dataclasses.replace(goal.shape, block=reverse.BLOCK)
        seen = reverse.observations(
            goal.kernel, goal.stops, shape, goal.numbers_at(numbers, code), seed, trials
        )
        values = _losses(goal, seen)
        return jnp.where(jnp.isfinite(values), values, 0).sum(), values

    gradient, values = jax.grad(total, has_aux=True)(code)
    return values, gradient


def _decode(algorithm: Algorithm, code: jax.Array, space: Space) -> Algorithm:
    return space.decode(algorithm, code)


def _exact(problem: Problem, algorithm: TOSG, code: jax.Array, space: Space, stops: tuple[int, ...]) -> Any:
    def loss(code: jax.Array) -> jax.Array:
        moved: Any = space.decode(algorithm, code)
        return theory.tosg_error(problem, moved.alpha, stops[-1], moved.theta0)[np.array(stops) - 1].mean()

    return jax.value_and_grad(loss)(code)

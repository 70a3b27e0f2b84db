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
from jaxiv.core.tracing import Traced, compiled, trace
from jaxiv.engine import devices, reverse, scan
from jaxiv.engine.policy import Policy, Tiling
from jaxiv.problems import Problem
from jaxiv.simulation import probe
from jaxiv.simulation.metrics import Metric, observer
from jaxiv.simulation.plan import checkpoints_for
from jaxiv.tuning.space import Space

OBJECTIVES = ("final", "average", "test_mse")
OWN = "the objective"
FORWARD_UP_TO = 12  # parameters; measured in docs/tuning.md


class Goal(NamedTuple):
    """All that is static in a loss."""

    metric: str
    stops: tuple[int, ...]  # the loss is the mean over these
    forward: Tiling
    backward: Tiling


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
                'the objective "test_mse" needs a linear model; "final" is the function error here'
            )
        case = probe.case_of(problem, algorithm, observe)
        self._algorithm = algorithm
        self._decode = trace(_decode, algorithm, space.encode(algorithm), space=space).flat()
        self._case = jax.device_put(jax.tree.map(lambda a: devices.at_precision(a, self._dtype), case))
        self._problem, self._space, self._steps = problem, space, steps
        self._metric = OWN if metrics else "test_mse" if objective == "test_mse" else "sq_error"
        self._stops = tuple(checkpoints_for(steps, None if objective == "average" else 1).tolist())
        linear = floor is not None and objective == "final"
        self.bound = float(theory.efficiency_bound(problem, steps)) if linear else np.nan
        """The efficiency bound, where the loss can be set against it."""

    def each(self, algorithm: Algorithm, first: int, trials: int) -> np.ndarray:
        """The loss of `trials` trials numbered from `first`; infinite where one diverged."""
        case = self._case.with_algorithm(
            [devices.at_precision(leaf, self._dtype) for leaf in jax.tree.leaves(algorithm)]
        )
        parts = self._over_tiles(_plain, (case,), first, trials, tangents=0)
        return np.concatenate(parts)[:trials].astype(np.float64)

    def slope(self, code: np.ndarray, first: int, trials: int, mode: str) -> tuple[float, np.ndarray, float]:
        """The mean loss of the trials that survive, its gradient, and the share that diverged.

        The trials are rounded up to whole tiles.
        """
        forward = mode == "forward" or (mode == "auto" and len(code) <= FORWARD_UP_TO)
        arguments = (self._case, self._decode, code.astype(self._dtype))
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
        tiling = wider if wider.lanes > 1 else alone
        backward = dataclasses.replace(tiling, block=reverse.BLOCK)
        goal = Goal(self._metric, self._stops, tiling, backward)
        jitted = _jitted(function, tiling.compiler_options())

        def run(start: int) -> Any:
            numbers = np.arange(start, start + tiling.lanes).astype(np.uint32)
            return jax.device_get(jitted(goal, self._seed, numbers, *arguments))

        return devices.in_threads(
            run, range(first, first + trials, tiling.lanes), policy.workers(), self._dtype
        )


@functools.cache
def _jitted(function: Callable[..., Any], options: tuple[Any, ...]) -> Any:
    return jax.jit(function, static_argnums=0, compiler_options=dict(options))


def _losses(goal: Goal, seen: dict[str, jax.Array]) -> jax.Array:
    return jnp.where(seen["diverged"].any(0), jnp.inf, seen[goal.metric].mean(0))


def _plain(goal: Goal, seed: jax.Array, trials: jax.Array, case: scan.Case) -> jax.Array:
    streams, stops = scan.Streams(seed, trials, goal.forward), jnp.array(goal.stops, jnp.int32)
    blank = jax.tree.map(lambda a: a[None], streams.start(case))
    _, seen = scan.advance(
        streams, case, jax.tree.map(lambda _: None, case), blank, jnp.int32(0), stops, stops[-1]
    )
    return _losses(goal, {name: values[:, 0] for name, values in seen.items()})


def _forward(
    goal: Goal, seed: jax.Array, trials: jax.Array, case: scan.Case, decode: Traced, code: jax.Array
) -> tuple[Any, Any]:
    def losses(code: jax.Array) -> tuple[jax.Array, jax.Array]:
        values = _plain(goal, seed, trials, case.with_algorithm(decode(case.numbers.algorithm, code)))
        return values, values

    slopes, values = jax.jacfwd(losses, has_aux=True)(code)
    alive = jnp.isfinite(values) & jnp.isfinite(slopes).all(1)
    return jnp.where(alive, values, jnp.inf), jnp.where(alive[:, None], slopes, 0).sum(0)


def _backward(
    goal: Goal, seed: jax.Array, trials: jax.Array, case: scan.Case, decode: Traced, code: jax.Array
) -> tuple[Any, Any]:
    def total(code: jax.Array) -> tuple[jax.Array, jax.Array]:
        moved = case.with_algorithm(decode(case.numbers.algorithm, code))
        values = _losses(goal, reverse.observations(moved, seed, trials, goal.stops, goal.backward))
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

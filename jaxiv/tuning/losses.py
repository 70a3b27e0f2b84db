"""What tuning minimises on one problem: each trial's loss, and the gradient of their mean."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxiv import theory
from jaxiv.algorithms import TOSG, Algorithm
from jaxiv.core import checks
from jaxiv.core.arithmetic import ceil_div
from jaxiv.core.errors import InputError
from jaxiv.core.graph import Graph
from jaxiv.core.tracing import compiled, is_built_in, signature, trace
from jaxiv.engine.devices.dispatch import PointScan, dispatch_trials
from jaxiv.engine.devices.footprint import Footprint
from jaxiv.engine.devices.policy import Policy
from jaxiv.engine.devices.tiling import Mode
from jaxiv.engine.kernel import Kernel
from jaxiv.engine.passes import tangents
from jaxiv.engine.precision import at_precision
from jaxiv.problems import Problem
from jaxiv.simulation import probe
from jaxiv.simulation.kernels import Setup, kernel_of
from jaxiv.simulation.metrics import Metric, observer, twosls_variance
from jaxiv.simulation.request import checked_policy, checkpoints_for
from jaxiv.tuning.space import Space

OBJECTIVES = ("final", "average", "test_mse")
OWN = "the objective"
FORWARD_UP_TO = 12  # parameters; measured in docs/tuning.md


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
        policy: Policy | None = None,
    ) -> None:
        probe.check_types(problem, algorithm)
        probe.check_problem(problem, algorithm)
        if not callable(objective):
            objective = checks.choice("objective", objective, OBJECTIVES)
        metrics = ((OWN, objective),) if callable(objective) else ()
        self._shapes = probe.shapes(problem, algorithm, metrics)
        if self._shapes.observed.get(OWN):
            raise InputError(f"{OWN} must be a scalar for each trial, got shape {self._shapes.observed[OWN]}")
        self._seed, self._dtype = np.uint32(seed), np.dtype(jnp.result_type(float))
        observe, floor = observer(problem, algorithm, self._shapes.has_gamma, self._seed, metrics)
        if objective == "test_mse" and floor is None:
            raise InputError(
                'the objective "test_mse" needs a linear model and independent rows; use "final"'
            )
        setup = Setup.of(problem, [algorithm], [observe])
        (self._kernel, numbers), self._places = kernel_of(setup), setup.places(0)
        _check_only_leaves_move(setup, self._kernel, space)
        self._numbers = [at_precision(number, self._dtype) for number in numbers]
        self._algorithm, self._policy = algorithm, checked_policy(policy)
        self._decode = trace(_decode, algorithm, space.encode(algorithm), space=space)
        # For each entry of the code, the kernel's numbers that it moves.
        slopes = self._decoded(space.encode(algorithm))[1]
        self._directions = tuple(
            tuple(i for i, slope in slopes.items() if slope[..., k].any())
            for k in range(len(space.encode(algorithm)))
        )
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
        parts = self._over_tiles(_plain, Mode.FORWARD, self._kernel, numbers, first, trials)
        return np.concatenate(parts)[:trials].astype(np.float64)

    def slope(self, code: np.ndarray, first: int, trials: int, mode: str) -> tuple[float, np.ndarray, float]:
        """The mean loss of the trials that survive, its gradient, and the share that diverged.

        The trials are rounded up to fill a CPU's tiles, but alike on any machine.
        """
        trials = trials if trials <= 4 else 32 if trials <= 32 else 64 * ceil_div(trials, 64)
        numbers, slopes = self._decoded(code)
        if mode == "forward" or (mode == "auto" and len(code) <= FORWARD_UP_TO):
            kernel = tangents.differentiated(self._kernel, self._directions, self._metric)
            pushes = [slopes[i][..., k] for k, moved in enumerate(self._directions) for i in moved]
            parts = self._over_tiles(_forward, Mode.FORWARD, kernel, numbers + pushes, first, trials)
        else:
            moved = {i: slopes[i] for i in sorted(set().union(*self._directions))}
            parts = self._over_tiles(_backward, Mode.REVERSE, self._kernel, (numbers, moved), first, trials)
        losses = np.concatenate([loss for loss, _ in parts])[:trials].astype(np.float64)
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

    def _decoded(self, code: np.ndarray) -> tuple[list[np.ndarray], dict[int, np.ndarray]]:
        """The kernel's numbers at this code, and the derivatives in it of the algorithm's."""
        numbers = list(self._numbers)
        slopes, numbers[self._places] = jax.device_get(
            _with_slopes(self._decode.graph, numbers[self._places], code.astype(self._dtype))
        )
        return numbers, dict(enumerate(slopes, self._places.start))

    def _over_tiles(
        self, program: Callable[..., Any], mode: Mode, kernel: Kernel, params: Any, first: int, trials: int
    ) -> list[Any]:
        """The program's result for each tile of `trials` trials numbered from `first`."""
        return dispatch_trials(
            program,
            (self._seed, params),
            first + np.arange(trials),
            kernel=kernel,
            stops=self._stops,
            footprint=Footprint.of_one_point(kernel, self._shapes.state_bytes, self._shapes.row_bytes),
            mode=mode,
            policy=self._policy,
            metric=self._metric,
        )


def _check_only_leaves_move(setup: Setup, kernel: Kernel, space: Space) -> None:
    """The kernel is traced once, at the start. It would keep a tuned number that is no leaf at that value."""
    (start,) = setup.algorithms
    if is_built_in(start):
        return
    moved = space.decode(start, space.encode(start) + 0.1)
    if signature(moved) != signature(start) and kernel_of(setup._replace(algorithms=(moved,)))[0] != kernel:
        raise InputError(
            f"{type(start).__name__} keeps a tuned number in a closure or a static field, where no gradient "
            "reaches it; read the field itself in `step`"
        )


def _losses(observed: dict[str, jax.Array], metric: str) -> jax.Array:
    """Each trial's mean of the metric over the stops; infinite if it diverged."""
    return jnp.where(observed["diverged"].any(0), jnp.inf, observed[metric].mean(0))


def _plain(
    point_scan: PointScan, seed: jax.Array, params: Any, trials: jax.Array, is_real: jax.Array, metric: str
) -> jax.Array:
    """The losses of one tile."""
    return _losses(point_scan.observe(params, seed, trials), metric)


def _forward(
    point_scan: PointScan, seed: jax.Array, params: Any, trials: jax.Array, is_real: jax.Array, metric: str
) -> tuple[jax.Array, jax.Array]:
    """The losses of one tile and the gradient of their sum, from a kernel that carries tangents."""
    observed = point_scan.observe(params, seed, trials)
    losses = _losses(observed, metric)
    slopes = observed[tangents.SLOPES].mean(0)
    alive = jnp.isfinite(losses) & jnp.isfinite(slopes).all(0)
    return jnp.where(alive, losses, jnp.inf), jnp.where(alive & is_real, slopes, 0).sum(1)


def _backward(
    point_scan: PointScan, seed: jax.Array, given: Any, trials: jax.Array, is_real: jax.Array, metric: str
) -> tuple[jax.Array, Any]:
    """The same in reverse mode. `given` has the params, and the slopes in the code of those that move."""
    params, slopes = given

    def total(moved: dict[int, jax.Array]) -> tuple[jax.Array, jax.Array]:
        all_params = [moved.get(i, param) for i, param in enumerate(params)]
        losses = _losses(point_scan.observe(all_params, seed, trials), metric)
        return jnp.where(jnp.isfinite(losses) & is_real, losses, 0).sum(), losses

    gradients, losses = jax.grad(total, has_aux=True)({i: params[i] for i in slopes})
    return losses, sum(jnp.tensordot(gradients[i], slopes[i], gradients[i].ndim) for i in slopes)


@jax.jit(static_argnums=0)
def _with_slopes(decode: Graph, numbers: list[jax.Array], code: jax.Array) -> Any:
    def decoded(code: jax.Array) -> Any:
        values = decode(*numbers, code)
        return [jnp.asarray(value, float) for value in values], values

    return jax.jacfwd(decoded, has_aux=True)(code)


def _decode(algorithm: Algorithm, code: jax.Array, space: Space) -> Algorithm:
    return space.decode(algorithm, code)


def _exact(problem: Problem, algorithm: TOSG, code: jax.Array, space: Space, stops: tuple[int, ...]) -> Any:
    def loss(code: jax.Array) -> jax.Array:
        moved: Any = space.decode(algorithm, code)
        return theory.tosg_error(problem, moved.alpha, stops[-1], moved.theta0)[np.array(stops) - 1].mean()

    return jax.value_and_grad(loss)(code)

"""What is measured on one stream at a checkpoint."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from jaxiv import theory
from jaxiv.algorithms import Algorithm
from jaxiv.core import checks
from jaxiv.core.arithmetic import ceil_div
from jaxiv.core.effects import map_silently
from jaxiv.core.errors import InputError
from jaxiv.core.linalg import pseudo_inverse
from jaxiv.core.spec import Spec, field
from jaxiv.core.tracing import compiled
from jaxiv.core.types import ArrayLike, Estimate, Moments, Row, Source, Tree
from jaxiv.engine.random import noise
from jaxiv.problems import Problem, StatefulProblem
from jaxiv.problems.base import source_of

Metric = Callable[[Estimate, Problem], jax.Array]
HELD_OUT_ROWS = 400  # as in the paper's test set
TEST_SLOTS = (
    128  # a test row's normals are rounded up to a multiple of this, so that problems share a program
)
TEST_TRIAL = np.uint32(2**32 - 1)  # the test rows are drawn as this trial, which no run reaches
# A trial has diverged beyond this error. Both precisions share it, so that they count the same trials.
BLOWN_UP = float(np.finfo(np.float32).max)


class TestSet(NamedTuple):
    """Held-out rows, reduced: the MSE of coefficients w is `least + (w - best)' gram (w - best)`."""

    best: ArrayLike
    gram: ArrayLike
    least: ArrayLike

    @classmethod
    def of(cls, features: ArrayLike, y: ArrayLike) -> "TestSet":
        gram = features.T @ features / len(y)
        best = pseudo_inverse(gram) @ (y @ features / len(y))
        return cls(best, gram, ((y - features @ best) ** 2).mean())

    def mse(self, w: ArrayLike) -> ArrayLike:
        gap = w - self.best
        return self.least + gap @ self.gram @ gap


class _Moved:
    """A problem as a metric sees it, with theta* where it is now."""

    def __init__(self, problem: Any, theta: jax.Array) -> None:
        self._problem, self.theta_star = problem, theta

    def truth(self) -> Estimate:
        return self._problem.truth()._replace(theta=self.theta_star)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._problem, name)


class Observer(Spec):
    """Measures one stream against the truth. A field that is None turns its metric off."""

    truth: Estimate
    curve: Callable[[jax.Array], jax.Array] | None
    limit: ArrayLike = None
    test: TestSet | None = None
    problem: Problem | None = None
    metrics: tuple[tuple[str, Metric], ...] = field((), static=True)
    paths: bool = field(False, static=True)
    identification: bool = field(False, static=True)  # whether to ask the algorithm if it is `identified`

    @classmethod
    def of(cls, problem: Problem, metrics: tuple[tuple[str, Metric], ...]) -> "Observer":
        """The observer of a problem, with only the metrics that need no test rows."""
        return cls(problem.truth(), problem.curve(), problem=problem if metrics else None, metrics=metrics)

    def __call__(
        self,
        algorithm: Algorithm,
        source: Source,
        of_problem: Tree,
        state: Tree,
        t: jax.Array,
        seed: jax.Array,
        trial: jax.Array,
    ) -> dict[str, jax.Array]:
        """Everything that is measured on one stream after step `t`, by name."""
        estimate = Estimate(*algorithm.estimate(state))
        theta = estimate.theta
        gamma = None if algorithm.first_stage_function() else estimate.gamma
        moved_theta = source.theta(of_problem, t)  # None where theta* stays put
        if moved_theta is not None and jnp.shape(moved_theta) != jnp.shape(self.truth.theta):
            raise InputError(f"theta_at must give the shape of theta_star, got {jnp.shape(moved_theta)}")
        theta_star = self.truth.theta if moved_theta is None else moved_theta

        observed = {"theta": ravel_pytree(theta)[0]}
        if self.paths:
            observed["theta_path"] = observed["theta"]
            if moved_theta is not None:
                observed["theta_star_path"] = moved_theta
        half_width = algorithm.half_width(state, t)
        if algorithm.regression() is None and theta_star is not None:
            observed["sq_error"] = ((theta - theta_star) ** 2).sum()
            if half_width is not None:
                observed["coverage"] = (jnp.abs(theta - theta_star) < half_width).astype(float)
        else:
            randomness = noise.randomness(seed, trial, HELD_OUT_ROWS, source.normals, noise.HELD_OUT)
            rows = map_silently(lambda of_row: source.held_out(of_problem, of_row, t), randomness)
            observed |= self._function_metrics(algorithm.regression() or jnp.vdot, theta, theta_star, rows)
        if half_width is not None:
            observed["width"] = 2 * half_width
        if self.identification and (identified := algorithm.identified(state)) is not None:
            observed["unidentified"] = jnp.where(identified, 0.0, 1.0).astype(float)
        observed |= self._linear_metrics(theta, gamma)
        observed |= self._user_metrics(estimate, moved_theta)

        diverged = ~(observed["sq_error"] <= BLOWN_UP)  # true of NaN too
        if gamma is not None:
            diverged |= ~((gamma**2).sum() <= BLOWN_UP)
        return observed | {"diverged": diverged}

    def _linear_metrics(self, theta: Tree, gamma: ArrayLike) -> dict[str, jax.Array]:
        """The first stage's error, the distance to TOSG's limit and the test MSE, where each exists."""
        observed = {}
        if gamma is not None and self.truth.gamma is not None:
            observed["first_stage_error"] = ((gamma - self.truth.gamma) ** 2).sum()
        if self.limit is not None:
            observed["limit_error"] = ((theta - self.limit) ** 2).sum()
        if self.test is not None:
            observed["test_mse"] = self.test.mse(theta if gamma is None else gamma @ theta)
        return observed

    def _user_metrics(self, estimate: Estimate, moved_theta: jax.Array | None) -> dict[str, jax.Array]:
        problem: Any = self.problem if moved_theta is None else _Moved(self.problem, moved_theta)
        observed = {}
        for name, metric in self.metrics:
            value = metric(estimate, problem)
            if not isinstance(value, jax.Array | float | int | np.number) or jnp.ndim(value) > 1:
                got = f"shape {value.shape}" if hasattr(value, "shape") else type(value).__name__
                raise InputError(f"{name} must be a scalar or a vector for each trial, got {got}")
            observed[name] = jnp.asarray(value, float)
        return observed

    def _function_metrics(
        self, g: Callable[..., jax.Array], theta: Tree, theta_star: ArrayLike, rows: Row
    ) -> dict[str, jax.Array]:
        """The error of g(theta, x) against the causal curve, and the squared gradient of its objective.

        Each trial has its own rows, so that the standard error across trials covers their noise.
        """
        causal = rows.x @ theta_star if self.curve is None else map_silently(self.curve, rows.x)

        def terms(row: Row, causal_value: jax.Array) -> Tree:
            fitted = g(theta, row.x)
            slopes = [] if row.x2 is None else jax.tree.leaves(jax.grad(g)(theta, row.x2))
            gradient = [(fitted - row.y) * slope for slope in slopes]
            return (fitted - causal_value) ** 2, gradient, [leaf**2 for leaf in gradient]

        def add(sums: Tree, of_row: Tree) -> tuple[Tree, None]:
            return jax.tree.map(jnp.add, sums, terms(*of_row)), None

        # Row by row, so that no more than one gradient is ever in memory.
        inputs = rows._replace(z=None), causal
        n = len(causal)
        first_input = jax.tree.map(lambda leaf: leaf[0], inputs)
        zeros = jax.tree.map(jnp.zeros_like, terms(*first_input))
        (error, gradient_sums, square_sums), _ = jax.lax.scan(add, zeros, inputs)
        observed = {"sq_error": error / n, "function_error": error / n}
        if rows.x2 is not None:
            # Each row gives an unbiased gradient of F = E[(Y - E[g | Z])^2] / 2. Products of distinct
            # rows are then unbiased for its squared norm; the square of their mean would not be.
            sums = zip(gradient_sums, square_sums, strict=True)
            products = sum((total**2 - squares).sum() for total, squares in sums)
            observed["grad_norm_sq"] = products / (n * (n - 1))
        return observed


def observer(
    problem: Problem,
    algorithm: Algorithm,
    has_gamma: bool,
    seed: Any,
    metrics: tuple[tuple[str, Metric], ...],
) -> tuple[Observer, ArrayLike]:
    """The observer of this pair; and the floor of its test MSE, for a linear model on independent rows."""
    truth = problem.truth()
    untested = Observer.of(problem, metrics)
    if algorithm.regression() is not None or truth.theta is None or isinstance(problem, StatefulProblem):
        return untested, None
    source = source_of(problem)
    # The hash is slow to compile. With its slots rounded up, one compilation serves most problems.
    randomness = _test_randomness(seed, TEST_SLOTS * ceil_div(source.normals, TEST_SLOTS))
    z, x, y, mean_x = compiled(_test_rows, problem, source, randomness)
    if not checks.traced(y):
        z, x, y, mean_x = jax.tree.map(lambda a: np.asarray(a, np.float64), (z, x, y, mean_x))
    if mean_x is None:
        mean_x = z @ checks.namespace(z).linalg.lstsq(z, x)[0]
    # Y is predicted from Z alone: by the algorithm's own first stage, or else by the true one.
    test = TestSet.of(z if has_gamma else mean_x, y)
    limit = problem.limit() if "x2" in algorithm.reads else None
    floor = ((y - mean_x @ truth.theta) ** 2).mean()
    return untested.replace(test=test, limit=limit), floor


@jax.jit(static_argnums=1)
def _test_randomness(seed: jax.Array, slots: int) -> jax.Array:
    """The randomness of the test rows, which depends on the seed alone."""
    return noise.randomness(seed, jnp.asarray(TEST_TRIAL), HELD_OUT_ROWS, slots, noise.HELD_OUT)


def _test_rows(problem: Problem, source: Source, randomness: jax.Array) -> tuple[Any, ...]:
    z, x, y, _ = map_silently(source.draw, randomness[:, : source.normals] if source.normals else randomness)
    return z, x, y, map_silently(problem.mean_x, z)


def twosls_variance(problem: Problem, algorithm: Algorithm, moments: Callable[[], Moments]) -> ArrayLike:
    """The steps times the mean squared error of 2SLS, or None where the error cannot be set against it."""
    factor = theory.long_run_factor(problem)
    if algorithm.regression() is not None or problem.truth().theta is None or factor is None:
        return None
    return factor * theory.efficiency_bound(moments(), 1)

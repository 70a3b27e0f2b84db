"""A first stage that is any differentiable h(gamma, z), and default steps that are safe for it.

A `Model` gives one number, so each regressor gets a copy of it, along the last axis of gamma's leaves.
The defaults look at h as if it were linear in gamma around its start, on draws from the problem.
`defaults.py` explains the words curvature, load and guard.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jax.tree_util import Partial

from jaxiv.algorithms import defaults
from jaxiv.core import checks
from jaxiv.core.errors import InputError
from jaxiv.core.linalg import smallest_eigenvalue
from jaxiv.core.types import ArrayLike, Moments, Row, Setting, Tree
from jaxiv.models import FeatureBasis, Model
from jaxiv.schedules import PowerLaw

FirstStage = Callable[[Tree, jax.Array], jax.Array]
# Features are far from orthogonal, and some are seldom met. So gamma's step falls more slowly than 1 / t:
# it starts near 1 / load, and is (1 + t / OFFSET) ** -EXPONENT of that. Both trade speed for final noise.
EXPONENT = 0.7
OFFSET = 100
RIDGE = 1e-3  # of the features' mean square: weaker directions are not learned in a usual run
LEAST_EXPLAINED = 20  # theta's step takes h to explain at least 1 / 20 of x, whatever it does at the start


def start(h: FirstStage, gamma0: Tree, d_x: int, d_z: int) -> Tree:
    """The first parameters of h: `gamma0` once it is checked, or else a `Model`'s own start."""
    if isinstance(h, Model):
        default = jax.tree.map(
            lambda leaf: jnp.repeat(jnp.asarray(leaf, float)[..., None], d_x, -1), h.init(d_z)
        )
        if gamma0 is None:
            return default
        if len({jax.tree.structure(default), jax.tree.structure(gamma0)}) > 1:
            raise InputError(
                f"gamma0 must be like the first stage's own start, {jax.tree.map(jnp.shape, default)}"
            )
        gamma0 = jax.tree.map(lambda leaf, given: checks.shaped("gamma0", given, leaf.shape), default, gamma0)
    elif gamma0 is None:
        raise InputError("a first stage given as a function needs gamma0, its starting parameters")
    gamma = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), gamma0)
    shape = jnp.shape(predict(h, gamma, jnp.zeros(d_z)))
    if shape != (d_x,):
        raise InputError(f"the first stage h(gamma, z) must return the shape of x, {(d_x,)}; got {shape}")
    return gamma


def predict(h: FirstStage, gamma: Tree, z: jax.Array) -> jax.Array:
    """x_hat, the first stage's prediction of x."""
    return jax.vmap(h, (-1, None))(gamma, z) if isinstance(h, Model) else h(gamma, z)


def default_step(algorithm: Any, setting: Setting, stage: str) -> PowerLaw:
    """The step of "gamma" or of "theta", for an OTSG or a CSO that has a `first_stage`."""
    without_steps = algorithm.replace(alpha=None, beta=None)
    rows, jacobians = defaults.on_draws(setting, Partial(_jacobian_at_start, without_steps))
    load = _first_stage_load(algorithm.first_stage, rows, jacobians)  # it refuses an h that cannot move
    if stage == "gamma":
        return PowerLaw(OFFSET**EXPONENT / load, EXPONENT, OFFSET)
    return _second_stage_step(setting, rows.x, jacobians)


def _first_stage_load(h: FirstStage, rows: Row, jacobians: ArrayLike) -> ArrayLike:
    """The inverse of a step of gamma that is stable in mean square, and overshoots on none of the draws."""
    xp = checks.namespace((rows, jacobians))
    norms_sq = (jacobians**2).sum((1, 2))
    load = xp.maximum(3 * (norms_sq**2).mean() / norms_sq.mean(), norms_sq.max())
    if not checks.holds(load > 0):
        raise InputError("no default step exists, because the first stage has no slope at gamma0")
    if isinstance(h, FeatureBasis):
        return load
    # Unless h is linear in gamma, its Jacobian grows with the weights, which grow until they reach x.
    xx = rows.x.T @ rows.x / len(rows.x)
    return load + xp.diagonal(xx).max() * (1 + (rows.z**2).sum(1).mean())


def _second_stage_step(setting: Setting, x: ArrayLike, jacobians: ArrayLike) -> PowerLaw:
    """Theta's step, for the x_hat that h would reach if it stayed linear in gamma."""
    xp = checks.namespace((x, jacobians))
    count, d_x = x.shape
    xx = x.T @ x / count
    features = [jacobians[:, j % jacobians.shape[1]] for j in range(d_x)]  # a model's copies share theirs
    x_hat = xp.stack([_ridge_fit(features[j], x[:, j]) for j in range(d_x)], 1)
    curvature = smallest_eigenvalue(x_hat.T @ x_hat / count)
    curvature = xp.maximum(curvature, smallest_eigenvalue(xx) / LEAST_EXPLAINED)
    guard = 4 * xx.trace() + 2 * defaults.X_MARGIN * Moments.tail(x)
    return defaults.power_law(setting, curvature, guard, guard, defaults.SECOND_STAGE_AVERAGING)


def _jacobian_at_start(algorithm: Any, row: Row) -> jax.Array:
    """The Jacobian of h in gamma: a row for each regressor, or one row for all the copies of a model."""
    h = algorithm.first_stage
    gamma = start(h, algorithm.gamma0, len(row.x), len(row.z))
    if isinstance(h, Model):
        gamma = jax.tree.map(lambda leaf: leaf[..., :1], gamma)
    flat_gamma, unravel = ravel_pytree(gamma)
    return jax.jacrev(lambda flat: predict(h, unravel(flat), row.z))(flat_gamma)


def _ridge_fit(features: ArrayLike, target: ArrayLike) -> ArrayLike:
    """The fitted values of a ridge regression."""
    xp = checks.namespace((features, target))
    gram = features.T @ features
    ridge = RIDGE * gram.trace() / len(gram) + 1e-30
    return features @ xp.linalg.solve(gram + ridge * xp.eye(len(gram)), target @ features)

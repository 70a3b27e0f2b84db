"""A first stage that is any differentiable h(gamma, z), and default steps that are safe for it.

A `Model` gives one number, so each regressor gets a copy of it, along the last axis of gamma's leaves.
The defaults look at h as if it were linear in gamma around its start, on draws from the problem.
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
from jaxiv.core.types import ArrayLike, Moments, Row, Setting, Tree
from jaxiv.models import FeatureBasis, Model
from jaxiv.schedules import PowerLaw

FirstStage = Callable[[Tree, jax.Array], jax.Array]
# Features are far from orthogonal, and some are seldom met. So gamma's step falls more slowly than 1 / t.
EXPONENT, PATIENCE = 0.7, 100
RIDGE = 1e-3  # of the features' size: weaker directions are not learned in a usual run


def start(h: FirstStage, gamma0: Tree, d_x: int, d_z: int) -> Tree:
    if isinstance(h, Model):
        own = jax.tree.map(lambda a: jnp.repeat(jnp.asarray(a, float)[..., None], d_x, -1), h.init(d_z))
        if gamma0 is None:
            return own
        if len({jax.tree.structure(own), jax.tree.structure(gamma0)}) > 1:
            raise InputError(
                f"gamma0 must be like the first stage's own start, {jax.tree.map(jnp.shape, own)}"
            )
        gamma0 = jax.tree.map(lambda a, given: checks.shaped("gamma0", given, a.shape), own, gamma0)
    elif gamma0 is None:
        raise InputError("a first stage given as a function needs gamma0, its starting parameters")
    gamma = jax.tree.map(lambda a: jnp.asarray(a, float), gamma0)
    if (shape := jnp.shape(predict(h, gamma, jnp.zeros(d_z)))) != (d_x,):
        raise InputError(f"the first stage h(gamma, z) must return the shape of x, {(d_x,)}; got {shape}")
    return gamma


def predict(h: FirstStage, gamma: Tree, z: jax.Array) -> jax.Array:
    return jax.vmap(h, (-1, None))(gamma, z) if isinstance(h, Model) else h(gamma, z)


def default_step(algorithm: Any, setting: Setting, stage: str) -> PowerLaw:
    rows, slopes = defaults.on_draws(setting, Partial(_slopes, algorithm.replace(alpha=None, beta=None)))
    xp, x = checks.namespace((rows, slopes)), rows.x
    xx = x.T @ x / len(x)
    sizes = (slopes**2).sum((1, 2))
    load = xp.maximum(3 * (sizes**2).mean() / sizes.mean(), sizes.max())
    if not checks.traced(load) and not load > 0:
        raise InputError("no default step exists, because the first stage has no slope at gamma0")
    if not isinstance(algorithm.first_stage, FeatureBasis):  # the slopes grow with the weights, as x needs
        load = load + xp.diagonal(xx).max() * (1 + (rows.z**2).sum(1).mean())
    if stage == "gamma":
        return PowerLaw(PATIENCE**EXPONENT / load, EXPONENT, PATIENCE)
    fitted = xp.stack([_projected(slopes[:, j % slopes.shape[1]], x[:, j]) for j in range(x.shape[1])], 1)
    curvature = xp.maximum(xp.linalg.eigvalsh(fitted.T @ fitted / len(x))[0], xp.linalg.eigvalsh(xx)[0] / 20)
    guard = 4 * xx.trace() + 2 * defaults.X_MARGIN * Moments.tail(x)
    return defaults.power_law(setting, curvature, guard, guard, averaged=(0.31, 0.6))


def _slopes(algorithm: Any, row: Row) -> jax.Array:
    """The Jacobian of h at the start: a row for each regressor, or one for all the copies of a model."""
    h = algorithm.first_stage
    gamma = start(h, algorithm.gamma0, len(row.x), len(row.z))
    flat, unravel = ravel_pytree(jax.tree.map(lambda a: a[..., :1], gamma) if isinstance(h, Model) else gamma)
    return jax.jacrev(lambda flat: predict(h, unravel(flat), row.z))(flat)


def _projected(features: ArrayLike, x: ArrayLike) -> ArrayLike:
    xp, gram = checks.namespace((features, x)), features.T @ features
    ridge = RIDGE * gram.trace() / len(gram) + 1e-30
    return features @ xp.linalg.solve(gram + ridge * xp.eye(len(gram)), x @ features)

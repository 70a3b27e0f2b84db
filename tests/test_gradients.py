"""Derivatives through the scan, against finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.flatten_util import ravel_pytree

import jaxiv
from jaxiv import PowerLaw
from jaxiv.engine import reverse
from jaxiv.tuning.losses import Loss
from jaxiv.tuning.space import Space

PROBLEM, STEP = jaxiv.ConfoundedIV(2, 3, c=0.5), PowerLaw(0.5, 0.8, 20.0)
ALGORITHMS = {
    "tosg": jaxiv.TOSG(STEP, [0.1, 0.2]),
    "sgd": jaxiv.SGD(jaxiv.FreeForm.like(STEP, 50, 4)),
    "otsg": jaxiv.OTSG(STEP, STEP, radius=0.8),
    "cso": jaxiv.CSO(STEP, 0.05),
    "o2sls": jaxiv.O2SLS(2.0),
    "printed": jaxiv.O2SLS(30.0, "printed"),
    "2sls": jaxiv.TwoSLS(),
    "averaged": jaxiv.Averaged(jaxiv.OTSG(STEP, STEP), burn_in=0),
    "adam": jaxiv.OTSG(jaxiv.Optimizer("adam", learning_rate=0.02, b1=0.8), STEP),
    "plain adam": jaxiv.OTSG(optax.adam(0.02), STEP),
    "mlp": jaxiv.TOSG(0.01, model=jaxiv.MLP(3)),
}


@pytest.mark.parametrize("name", ALGORITHMS)
def test_gradients_match_finite_differences(name, x64):
    start, rebuild = ravel_pytree((ALGORITHMS[name], PROBLEM))

    def loss(flat):
        algorithm, problem = rebuild(flat)
        return jaxiv.rollout(problem, algorithm, 45, 5, checkpoints=[20])["sq_error"].mean()

    value = jax.jit(loss)
    direction = np.random.default_rng(0).normal(size=start.shape) * start  # zeros, such as burn_in, stay
    slope = (value(start + 1e-6 * direction) - value(start - 1e-6 * direction)) / 2e-6
    np.testing.assert_allclose(jax.jit(jax.grad(loss))(start) @ direction, slope, rtol=1e-5)


def test_both_modes_of_tuning_agree_with_nested_recomputation(x64, monkeypatch):
    monkeypatch.setattr(reverse, "KEPT_BLOCKS", 4)
    algorithm = jaxiv.OTSG(STEP, STEP)
    space = Space.of(algorithm, None)
    loss, code = Loss(PROBLEM, algorithm, space, 333, "average", 0), space.encode(algorithm)
    forward, backward = (loss.slope(code, 0, 64, mode)[1] for mode in ("forward", "reverse"))
    ends = [
        [loss.each(space.decode(algorithm, code + h * e), 0, 64).mean() for h in (1e-6, -1e-6)]
        for e in np.eye(6)
    ]
    np.testing.assert_allclose(forward, -np.diff(ends)[:, 0] / 2e-6, rtol=1e-5)
    np.testing.assert_allclose(backward, forward, rtol=1e-6)


def test_a_diverged_trial_adds_nothing_to_the_gradient():
    def loss(step, trials):
        errors = jaxiv.rollout(jaxiv.LinearIV(1, 1), jaxiv.SGD(step), 600, trials)["sq_error"][-1]
        return jnp.where(errors < 1e20, jnp.log(errors), 0).sum(), errors

    gradient, errors = jax.grad(loss, has_aux=True)(2.2, jnp.arange(64))
    alive = np.flatnonzero(np.isfinite(errors))
    assert 5 < len(alive) < 59 and np.isfinite(gradient)
    assert gradient == pytest.approx(float(jax.grad(loss, has_aux=True)(2.2, alive)[0]), rel=1e-3)
    assert jax.grad(loss, has_aux=True)(500.0, jnp.arange(64))[0] == 0


def test_reverse_memory_grows_as_the_root_of_the_steps():
    def temporary_bytes(steps):
        gradient = jax.grad(lambda a: jaxiv.rollout(jaxiv.LinearIV(2, 4), a, steps, 32)["sq_error"].mean())
        return jax.jit(gradient).lower(jaxiv.OTSG(STEP, STEP)).compile().memory_analysis().temp_size_in_bytes

    assert temporary_bytes(4_000_000) < 11 * temporary_bytes(40_000)

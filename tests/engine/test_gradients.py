"""Derivatives through the scan, against finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from jax.flatten_util import ravel_pytree

import jaxiv
from jaxiv import PowerLaw
from jaxiv.engine.loops import reverse
from jaxiv.tuning.losses import Loss, front_end_for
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
    start = np.asarray(start)  # each operation on a JAX array would compile

    def loss(flat):
        algorithm, problem = rebuild(flat)
        return jaxiv.rollout(problem, algorithm, 45, 5, checkpoints=[20])["sq_error"].mean()

    both = jax.jit(jax.value_and_grad(loss))
    direction = np.random.default_rng(0).normal(size=start.shape) * start  # zeros, such as burn_in, stay
    slope = (float(both(start + 1e-6 * direction)[0]) - float(both(start - 1e-6 * direction)[0])) / 2e-6
    np.testing.assert_allclose(np.asarray(both(start)[1]) @ direction, slope, rtol=1e-5)


def test_both_modes_of_tuning_agree_with_nested_recomputation(x64, monkeypatch):
    monkeypatch.setattr(reverse, "KEPT_BLOCKS", 4)
    algorithm = jaxiv.OTSG(STEP, STEP)
    space = Space.of(algorithm, None)
    loss = Loss(front_end_for(PROBLEM, algorithm, 333, "average", 0), algorithm, space, "average")
    code = space.encode(algorithm)
    forward, backward = (loss.slope(code, 0, 64, mode)[1] for mode in ("forward", "reverse"))
    ends = [
        [loss.each(space.decode(algorithm, code + h * e), 0, 64).mean() for h in (1e-6, -1e-6)]
        for e in np.eye(6)
    ]
    np.testing.assert_allclose(forward, -np.diff(ends)[:, 0] / 2e-6, rtol=1e-5)
    np.testing.assert_allclose(backward, forward, rtol=1e-6)


def test_a_diverged_trial_adds_nothing_to_the_gradient():
    def loss(step, trials, counted):
        errors = jaxiv.rollout(jaxiv.LinearIV(1, 1), jaxiv.SGD(step), 600, trials)["sq_error"][-1]
        return jnp.where(counted & (errors < 1e20), jnp.log(errors), 0).sum(), errors

    slope = jax.jit(jax.grad(loss, has_aux=True))
    trials, all_count = np.arange(64), np.ones(64, bool)
    gradient, errors = slope(2.2, trials, all_count)
    alive = np.flatnonzero(np.isfinite(errors))
    assert 5 < len(alive) < 59 and np.isfinite(gradient)
    # The survivors alone, repeated to keep the shape, and each counted once.
    of_survivors, _ = slope(2.2, np.resize(alive, 64), trials < len(alive))
    assert gradient == pytest.approx(float(of_survivors), rel=1e-3)
    assert slope(500.0, trials, all_count)[0] == 0


def test_reverse_memory_grows_as_the_root_of_the_steps():
    def temporary_bytes(steps):
        gradient = jax.grad(lambda a: jaxiv.rollout(jaxiv.LinearIV(2, 4), a, steps, 32)["sq_error"].mean())
        return jax.jit(gradient).lower(jaxiv.OTSG(STEP, STEP)).compile().memory_analysis().temp_size_in_bytes

    assert temporary_bytes(4_000_000) < 11 * temporary_bytes(40_000)


class Root(jaxiv.Schedule):
    """Undefined past the horizon of 13, which is not a whole number of blocks."""

    scale: float = 0.05

    def __call__(self, t):
        return self.scale * jnp.sqrt(1 - (t - 1) / 13)


def clipped(learning_rate, limit):
    return optax.chain(optax.clip_by_global_norm(limit), optax.rmsprop(learning_rate))


# Each is a function of two numbers near one.
STEPS = {
    "power law": lambda a, b: PowerLaw(0.3 * a, 0.7 * b, 5.0),
    "free form": lambda a, b: jaxiv.FreeForm([1.0, 9.0], jnp.array([0.1 * a, 0.02 * b])),
    "root": lambda a, b: Root(0.05 * a * b),
    "closure": lambda a, b: lambda count: 0.05 * a / (b + 0.1 * count),
    "optax.sgd": lambda a, b: optax.sgd(0.03 * a, momentum=0.5 * b),
    "injected": lambda a, b: optax.inject_hyperparams(optax.adam)(0.03 * a, b1=0.5 * b),
    "lion": lambda a, b: jaxiv.Optimizer("lion", learning_rate=0.0123 * a * b),
    "lamb": lambda a, b: jaxiv.Optimizer("lamb", learning_rate=Root(0.05 * a), b2=0.8 * b),
    "clipped": lambda a, b: jaxiv.Optimizer(clipped, learning_rate=0.02 * a, limit=0.5 * b),
}
FIELDS = {
    "theta0": lambda step, c: (PROBLEM, jaxiv.OTSG(step, 0.05, theta0=0.3 * c)),
    "beta": lambda step, c: (PROBLEM, jaxiv.CSO(0.05 * c, step)),
    "problem": lambda step, c: (PROBLEM.replace(c=0.5 * c), jaxiv.Averaged(jaxiv.SGD(step), 2)),
    "phi": lambda step, c: (PROBLEM.replace(phi=lambda s: jnp.tanh(c * s)), jaxiv.TOSG(step)),
    "model": lambda step, c: (PROBLEM, jaxiv.TOSG(step, np.ones(2), lambda p, x: jnp.sin(c * p @ x))),
}


@pytest.mark.parametrize(("step", "field"), list(zip(STEPS, [*FIELDS, *["theta0"] * 4], strict=True)))
def test_both_modes_match_finite_differences(step, field, x64):
    def loss(numbers):
        problem, algorithm = FIELDS[field](STEPS[step](*numbers[:2]), numbers[2])
        return jaxiv.rollout(problem, algorithm, 13, 3, checkpoints=[4])["sq_error"].mean()

    forward, backward = jax.jit(jax.jacfwd(loss)), jax.jit(jax.value_and_grad(loss))

    @settings(max_examples=8)
    @given(st.integers(0, 2**32))
    @example(0)
    def check(seed):
        at = np.random.default_rng(seed).uniform(0.8, 1.2, 3)
        slopes = [(backward(at + 1e-7 * e)[0] - backward(at - 1e-7 * e)[0]) / 2e-7 for e in np.eye(3)]
        np.testing.assert_allclose([forward(at), backward(at)[1]], [slopes, slopes], rtol=1e-4, atol=1e-7)

    check()


def test_replay_is_differentiated_through_a_closure(x64):
    rows = jaxiv.draw(PROBLEM, 20)
    slopes = [
        jax.grad(lambda rate, step=step: jaxiv.replay(jaxiv.TOSG(step(rate)), *rows).theta[0])(0.05)
        for step in (optax.sgd, jaxiv.Constant)
    ]
    assert slopes[0] == pytest.approx(slopes[1]) != 0

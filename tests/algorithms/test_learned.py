"""Learned first stages, modules as models, and algorithms with randomness of their own."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_within_error

import jaxiv
from jaxiv import CSO, OTSG, FeatureBasis


def test_a_linear_function_as_the_first_stage_is_the_linear_case():
    rows = jaxiv.draw(jaxiv.LinearIV(2, 3), 100)
    for kind in (OTSG, CSO):
        expected = jaxiv.replay(kind(0.05, 0.1, radius=0.9), *rows)
        own = kind(0.05, 0.1, gamma0={"w": np.zeros((3, 2))}, radius=0.9, first_stage=lambda g, z: z @ g["w"])
        np.testing.assert_allclose(jaxiv.replay(own, *rows).gamma["w"], expected.gamma, rtol=1e-10)
    basis = CSO(0.05, 0.1, radius=0.9, first_stage=FeatureBasis(lambda z: z))
    np.testing.assert_allclose(jaxiv.replay(basis, *rows).theta, expected.theta, rtol=1e-10)


def test_both_converge_where_the_linear_first_stage_is_refused():
    problem = jaxiv.ConfoundedIV(
        2, 3, phi="square", gamma_star=np.diag([1.5, 0.8, 0])[:, :2], theta_star=[1, -2]
    )
    with pytest.raises(jaxiv.InputError, match="no default step"):
        jaxiv.simulate(problem, OTSG(), 10)
    algorithms = [
        OTSG(first_stage=FeatureBasis()),
        CSO(first_stage=FeatureBasis()),
        CSO(first_stage=jaxiv.MLP(8)),
    ]
    errors = jaxiv.simulate(problem, algorithms, 50_000, 32, checkpoints=[10, 100, 1000, 5000])["mse"].values
    assert errors.max() < 2 * 5 and (errors[:, -1] < np.minimum(errors[:, -2] / 2, 0.02)).all()


def test_the_forbidden_regression_biases_otsg_and_not_cso():
    """h cannot reach x, so OTSG tends to E[h y] / E[h^2], which a long sample gives."""
    problem, options = jaxiv.LinearIV(), {"gamma0": 1.0, "first_stage": lambda g, z: 0.5 * jnp.tanh(g * z)}
    alpha = jaxiv.PowerLaw(20.0, 1.0, 200)
    result = jaxiv.simulate(problem, [kind(alpha, 0.0, **options) for kind in (OTSG, CSO)], 20_000, 64)
    z = np.linspace(-8, 8, 4001)
    h, density = 0.5 * np.tanh(z), np.exp(-(z**2) / 2)
    theta = result["theta"].values[..., 0]
    expected = [(h * z) @ density / (h**2 @ density), 1.0]
    assert expected[0] > 3 and (abs(theta.mean(1) - expected) < 4 * theta.std(1) / 8 + 0.01).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"first_stage": lambda g, z: z @ g}, "needs gamma0"),
        ({"first_stage": lambda g, z: z * g, "gamma0": 1.0}, r"must return the shape of x, \(2,\)"),
        ({"first_stage": FeatureBasis(), "gamma0": np.ones((3, 2))}, r"gamma0 must have shape \(22, 2\)"),
        ({"gamma0": {"w": 1.0}}, "gamma0 must be an array"),
    ],
)
def test_a_first_stage_that_does_not_fit_is_refused(options, message):
    with pytest.raises(jaxiv.InputError, match=message):
        jaxiv.simulate(jaxiv.LinearIV(2, 3), OTSG(0.1, 0.1, **options), 10)


def modules():
    import equinox
    from flax import linen, nnx

    yield equinox.nn.Sequential(
        [equinox.nn.Linear(2, 1, False, key=jax.random.key(0)), equinox.nn.Lambda(jnp.tanh)]
    )
    yield linen.Sequential([linen.Dense(1, use_bias=False), jnp.tanh])
    yield nnx.Sequential(nnx.Linear(2, 1, use_bias=False, rngs=nnx.Rngs(0)), jnp.tanh)


def test_a_module_of_equinox_or_flax_is_a_model():
    problem, models = jaxiv.ConfoundedIV(2, 3), [jaxiv.Module(module) for module in modules()]
    result = jaxiv.simulate(
        problem, [jaxiv.TOSG(0.05, model=model) for model in models], 30, 1, checkpoints=1
    )
    for model, theta in zip(models, result["theta"].values[:, 0], strict=True):
        plain = jaxiv.TOSG(0.05, jax.tree.leaves(model.init(2))[0].ravel(), lambda p, x: jnp.tanh(p @ x))
        np.testing.assert_allclose(theta, jaxiv.replay(plain, *jaxiv.draw(problem, 30)).theta, rtol=1e-4)


class Walk(NamedTuple):
    theta: jax.Array
    key: jax.Array


class Typed(jaxiv.Algorithm):
    def init(self, d_x, d_z):
        return Walk(jnp.zeros(d_x), jax.random.key(0))

    def step(self, state, row, t):
        key, own = jax.random.split(state.key)
        return Walk(state.theta + 0.1 * jax.random.normal(own, state.theta.shape), key)


class AsWords(Typed):
    def init(self, d_x, d_z):
        return Walk(jnp.zeros(d_x), jax.random.PRNGKey(0))


def test_a_randomised_algorithm_has_its_own_noise_in_each_trial_and_seed():
    problem = jaxiv.LinearIV(2, 4)
    first, second = (jaxiv.simulate(problem, [Typed(), AsWords()], 100, 512, seed) for seed in (0, 1))
    np.testing.assert_allclose(*first["theta"], atol=1e-5)
    assert_within_error(first.isel(algorithm=0), 2 * 100 * 0.01 + 1)
    assert 0.05 < first["mse_se"][0, -1] < 0.2
    assert abs(np.corrcoef(first["theta"][0, :, 0], second["theta"][0, :, 0])[0, 1]) < 4 / 512**0.5
    again = jaxiv.replay(Typed(), *jaxiv.draw(problem, 100, 5, 1), dtype="float32", trial=5, seed=1)
    np.testing.assert_allclose(again.theta, second["theta"][0, 5], atol=1e-5)


def test_noise_from_a_key_outside_the_state_is_warned_of():
    class Outside(jaxiv.SGD):
        def step(self, state, row, t):
            noise = jax.random.normal(jax.random.fold_in(jax.random.key(0), t.astype(int)))
            return state._replace(theta=state.theta + noise)

    with pytest.raises(jaxiv.JaxivWarning, match="same random numbers in every trial"):
        jaxiv.simulate(jaxiv.LinearIV(), Outside(), 5, 4)

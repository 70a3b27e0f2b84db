"""The update rules, against reference vectors, linearmodels and plain loops."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import DATA
from hypothesis import given
from hypothesis import strategies as st
from linearmodels.iv import IV2SLS

import jaxiv

STREAMS = json.loads((DATA / "kernel_vectors.json").read_text())


def algorithms(stream):
    alpha, beta = jaxiv.PowerLaw(**stream["alpha"]), jaxiv.PowerLaw(**stream["beta"])
    starts = {"theta0": stream["theta0"], "gamma0": stream["gamma0"]}
    return {
        "sgd": jaxiv.SGD(alpha, stream["theta0"]),
        "tosg": jaxiv.TOSG(alpha, stream["theta0"]),
        "otsg": jaxiv.OTSG(alpha, beta, **starts),
        "cso": jaxiv.CSO(alpha, beta, **starts),
        "o2sls_updated": jaxiv.O2SLS(stream["ridge"], "updated", **starts),
        "o2sls_printed": jaxiv.O2SLS(stream["ridge"], "printed", **starts),
        "2sls": jaxiv.TwoSLS(),
    }


def rows(stream):
    return {name: np.array(stream[name]) for name in ("z", "x", "y", "x2")}


@pytest.mark.parametrize("name", STREAMS[0]["expected"])
@pytest.mark.parametrize("stream", STREAMS, ids=["1x1", "2x3", "3x3"])
def test_reference_vectors(stream, name):
    estimate = jaxiv.replay(algorithms(stream)[name], **rows(stream))
    for part, expected in stream["expected"][name].items():
        np.testing.assert_allclose(getattr(estimate, part), expected, rtol=1e-10)


def test_exact_2sls_matches_linearmodels():
    z, x, y, _ = jaxiv.draw(jaxiv.LinearIV(3, 5, rho=2.0), 500)
    np.testing.assert_allclose(
        jaxiv.replay(jaxiv.TwoSLS(), z, x, y).theta, IV2SLS(y, None, x, z).fit().params, 1e-10
    )


def test_2sls_is_finite_before_it_has_enough_rows():
    result = jaxiv.simulate(jaxiv.LinearIV(3, 6), jaxiv.TwoSLS(), 10, 64, checkpoints=range(1, 10))
    assert not result["diverged"].any()


@pytest.mark.parametrize(
    ("algorithm", "size"),
    [
        (jaxiv.TOSG(0.1), 8),
        (jaxiv.SGD(0.1), 8),
        (jaxiv.OTSG(0.1, 0.1), 8 * 16 + 8),
        (jaxiv.CSO(0.1, 0.1), 8 * 16 + 8),
        (jaxiv.O2SLS(), 8**2 + 16**2 + 8 * 16 + 8),
    ],
)
def test_state_sizes_follow_the_complexity_table(algorithm, size):
    assert sum(leaf.size for leaf in jax.tree.leaves(algorithm.init(8, 16))) == size


@given(st.floats(0.05, 5.0))
def test_projection_matches_a_plain_loop(radius):
    data, gamma = rows(STREAMS[2]), np.zeros((3, 3))
    for z, x in zip(data["z"], data["x"], strict=True):
        gamma -= 0.1 * np.outer(z, z @ gamma - x)
        gamma *= min(1, radius / np.linalg.norm(gamma))
    np.testing.assert_allclose(jaxiv.replay(jaxiv.OTSG(0.01, 0.1, radius=radius), **data).gamma, gamma, 1e-10)


def test_schedules():
    assert jaxiv.PowerLaw(2.0, 0.5, 3.0)(13) == 0.5
    assert jaxiv.TOSG(0.25).alpha(7) == 0.25
    problem = jaxiv.ConfoundedIV(2, 4, strength=0.5)
    assert jaxiv.with_defaults(problem, jaxiv.TOSG(jaxiv.Theorem1()), 1000).alpha(5) == pytest.approx(
        np.log(1000) / 250
    )
    second = jaxiv.with_defaults(
        jaxiv.LinearIV(8, 16), jaxiv.OTSG(jaxiv.Theorem2(0.2), jaxiv.Theorem2(0.2)), 10
    )
    assert (second.alpha, second.beta) == (
        jaxiv.PowerLaw(0.5 / 16**2, 0.9),
        jaxiv.PowerLaw(1 / (128 * 16), 0.9),
    )


def test_free_form_interpolates_and_extends_on_log_axes():
    schedule = jaxiv.FreeForm([10, 100, 1000], [1.0, 0.1, 0.1])
    np.testing.assert_allclose(schedule(np.array([1, 10, 10**1.5, 500, 1e5])), [10, 1, 10**-0.5, 0.1, 0.1])
    law = jaxiv.PowerLaw(2.0, 0.7)
    assert jaxiv.FreeForm.like(law, 1000)(37.0) == pytest.approx(law(37.0))


def test_an_optax_schedule_counts_from_zero():
    data = rows(STREAMS[1])
    ours = jaxiv.replay(jaxiv.TOSG(jaxiv.PowerLaw(0.3, 1.0, 1.0)), **data)
    np.testing.assert_allclose(
        jaxiv.replay(jaxiv.TOSG(lambda count: 0.3 / (count + 2)), **data).theta, ours.theta, 1e-12
    )
    constant = jaxiv.replay(jaxiv.TOSG(optax.constant_schedule(0.1)), **data)
    np.testing.assert_allclose(constant.theta, jaxiv.replay(jaxiv.TOSG(0.1), **data).theta, 1e-12)


@pytest.mark.parametrize(
    "rule",
    [
        optax.adam(0.05, b1=0.8),
        optax.inject_hyperparams(optax.adam)(0.05, b1=0.8),
        jaxiv.Optimizer(optax.adam, learning_rate=0.05, b1=0.8),
        jaxiv.Optimizer("adam", learning_rate=jaxiv.PowerLaw(0.05, 0.0), b1=0.8),
    ],
    ids=["plain", "injected", "factory", "named"],
)
def test_an_optax_transformation_matches_a_loop_over_optax(rule, x64):
    data, adam, theta = rows(STREAMS[1]), optax.adam(0.05, b1=0.8), jnp.zeros(2)
    memory = adam.init(theta)
    for x, y, x2 in zip(data["x"], data["y"], data["x2"], strict=True):
        move, memory = adam.update((x @ theta - y) * x2, memory)
        theta += move
    np.testing.assert_allclose(jaxiv.replay(jaxiv.TOSG(rule), **data).theta, theta, 1e-9)


def test_nonlinear_tosg_matches_a_plain_loop():
    data, a, b = rows(STREAMS[0]), 0.5, 0.3
    for (x,), y, (x2,) in zip(data["x"], data["y"], data["x2"], strict=True):
        residual = a * np.sin(b * x) - y
        a, b = a - 0.05 * residual * np.sin(b * x2), b - 0.05 * residual * a * x2 * np.cos(b * x2)
    algorithm = jaxiv.TOSG(0.05, {"a": 0.5, "b": 0.3}, model=lambda p, x: p["a"] * jnp.sin(p["b"] * x[0]))
    assert jaxiv.replay(algorithm, **data).theta == pytest.approx({"a": a, "b": b}, rel=1e-10)


def test_replay_keeps_the_precision_of_its_rows_and_can_be_differentiated(x64):
    data = rows(STREAMS[1])
    assert jaxiv.replay(jaxiv.OTSG(), **{k: v.astype("f") for k, v in data.items()}).theta.dtype == np.float32

    def first(step):
        return jaxiv.replay(jaxiv.TOSG(step), **data).theta[0]

    assert jax.grad(first)(0.1) == pytest.approx((first(0.1 + 1e-6) - first(0.1 - 1e-6)) / 2e-6, rel=1e-6)

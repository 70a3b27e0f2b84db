"""The generator: JAX's own bits, and normals that behave as normals."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.extend.random import threefry_2x32
from scipy import stats

from jaxiv.engine.random import noise

WORD = st.integers(0, 2**32 - 1).map(np.uint32)


def normals(seed=0, first=0, steps=256, slots=8, trials=2048):
    draw = jax.jit(noise.normals, static_argnums=(3, 4))
    return np.asarray(draw(np.uint32(seed), jnp.arange(trials, dtype="uint32"), first, steps, slots), float)


@pytest.fixture(scope="module")
def sample():
    return normals()


@given(WORD, WORD, WORD, WORD)
def test_the_bits_are_those_of_jax(k0, k1, a, b):
    ours = jax.jit(noise.threefry)(k0, k1, a, b)
    np.testing.assert_array_equal(ours, threefry_2x32(jnp.array([k0, k1]), jnp.array([a, b])))


def test_the_normals_are_box_muller_of_those_bits():
    """This pins the stream: if it fails, the stream's version must change."""
    for first, slot, trial in [(0, 0, 0), (6, 2, 5), (2**24 + 2, 1, 3), (noise.MAX_STEPS - 2, 3, 1)]:
        u, v = np.array(
            threefry_2x32(jnp.array([7, trial], "uint32"), jnp.array([first // 2, slot], "uint32")), float
        )
        radius, angle = np.sqrt(-2 * np.log((u + 0.5) / 2**32)), 2 * np.pi * v / 2**32
        drawn = normals(7, first, 2, 4, 8)[:, slot, trial]
        np.testing.assert_allclose(drawn, [radius * np.cos(angle), radius * np.sin(angle)], atol=2e-6)
    assert noise.VERSION == 1


def test_the_radius_uses_all_32_bits():
    bits = np.unique(np.geomspace(1, 2**32, 5000).astype(np.uint64) - 1).astype(np.uint32)
    radius = np.asarray(jax.jit(noise.radius)(bits), float)
    np.testing.assert_allclose(radius**2, -2 * np.log((bits + 0.5) / 2**32), rtol=4e-7, atol=2e-7)
    assert radius[0] == pytest.approx(6.7637, abs=1e-4)


@pytest.mark.parametrize(
    ("power", "mean", "variance"), [(1, 0, 1), (2, 1, 2), (3, 0, 15), (4, 3, 96), (6, 15, 10170)]
)
def test_moments(sample, power, mean, variance):
    assert abs((sample**power).mean() - mean) < 4 * np.sqrt(variance / sample.size)


@pytest.mark.parametrize("cut", [1, 2, 3, 4, 4.5])
def test_tails(sample, cut):
    for side in (sample, -sample):
        assert stats.binomtest(int((side > cut).sum()), sample.size, stats.norm.sf(cut)).pvalue > 1e-4


def test_the_whole_distribution(sample):
    assert stats.kstest(sample.ravel()[:1_000_000], "norm").pvalue > 1e-4


@pytest.mark.parametrize("across", ["steps", "slots", "trials", "seeds", "seeds and trials"])
@pytest.mark.parametrize("lag", [1, 2])
def test_neighbours_are_independent(sample, across, lag):
    other = normals(seed=lag) if "seeds" in across else sample
    axis = {"steps": 0, "slots": 1, "trials": 2, "seeds and trials": 2}.get(across)
    other = other if axis is None else np.roll(other, lag, axis)
    for f in (lambda a: a, lambda a: (a**2 - 1) / 2**0.5):  # the squares would show a shared radius
        assert abs((f(sample) * f(other)).mean()) < 4 / np.sqrt(sample.size)

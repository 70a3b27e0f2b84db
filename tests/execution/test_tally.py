"""Merged statistics equal those of all the trials at once."""

import functools

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from jaxiv.execution.tally import QUANTILES, Tally

STEPS = np.array([1, 7, 2_000_000_000])


def merged(errors, cuts):
    parts = np.split(errors, sorted(cuts), axis=-1)
    return functools.reduce(
        Tally.merge, (Tally.of(STEPS, {"sq_error": e, "diverged": np.isinf(e)}, False) for e in parts)
    )


@given(st.integers(0, 10**6), st.sets(st.integers(1, 59), max_size=5), st.floats(0, 0.4))
def test_merging_is_exact_and_quantiles_are_within_their_bound(seed, cuts, lost):
    generator = np.random.default_rng(seed)
    errors = np.exp(8 * generator.normal(size=(3, 2, 60)))
    errors[generator.random(errors.shape) < lost] = np.inf
    tally, alive = merged(errors, cuts), np.ma.masked_invalid(errors)
    np.testing.assert_array_equal(tally.arrays["alive"], alive.count(-1))
    np.testing.assert_allclose(tally.arrays["mean.sq_error"], alive.mean(-1), rtol=1e-12)
    np.testing.assert_allclose(tally.arrays["m2.sq_error"], alive.var(-1) * alive.count(-1), rtol=1e-10)
    exact = np.moveaxis(np.quantile(np.minimum(errors, 1e300), QUANTILES, axis=-1), 0, -1)
    np.testing.assert_allclose(tally.quantiles(None), np.where(exact > 1e200, np.inf, exact), rtol=2**-9)


def test_a_large_mean_does_not_swamp_a_small_variance():
    errors = 1e9 + np.random.default_rng(0).normal(size=(3, 1, 6000))
    np.testing.assert_allclose(
        merged(errors, range(50, 6000, 50)).arrays["m2.sq_error"], 6000 * errors.var(-1), rtol=1e-6
    )

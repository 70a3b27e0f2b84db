"""Merged statistics equal those of all the trials at once."""

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxiv.engine.kernel import Observation
from jaxiv.engine.tile import Tile
from jaxiv.execution.histogram import MOST_LISTED
from jaxiv.execution.parts import Part
from jaxiv.execution.reduce import USUAL_BINS, TallyReducer
from jaxiv.execution.tally import GROUPS, QUANTILES, Tally

STEPS = np.array([1, 7, 2_000_000_000])


def merged(errors, cuts):
    """The last pieces are merged at once, and their total then with the first."""
    firsts = [0, *sorted(cuts)]
    first, *rest = (
        Tally.of(STEPS, {"sq_error": piece, "diverged": np.isinf(piece)}, False, first_trial)
        for first_trial, piece in zip(firsts, np.split(errors, firsts[1:], axis=-1), strict=True)
    )
    return Tally.merged([first, Tally.merged(rest)]) if rest else first


def spread_errors(seed, trials, lost, spread=8):
    generator = np.random.default_rng(seed)
    errors = np.exp(spread * generator.normal(size=(3, 2, trials)))
    errors[generator.random(errors.shape) < lost] = np.inf
    return errors


def assert_describes(tally, errors, first_trial=0):
    alive = np.ma.masked_invalid(errors.astype(float))
    np.testing.assert_array_equal(tally.arrays["alive"], alive.count(-1))
    np.testing.assert_allclose(tally.arrays["mean.sq_error"], alive.mean(-1), rtol=1e-12)
    np.testing.assert_allclose(tally.arrays["m2.sq_error"], alive.var(-1) * alive.count(-1), rtol=1e-10)
    exact = np.moveaxis(np.quantile(np.minimum(errors.astype(float), 1e300), QUANTILES, axis=-1), 0, -1)
    np.testing.assert_allclose(tally.quantiles(), np.where(exact > 1e200, np.inf, exact), rtol=2**-9)
    group_of_trial = (first_trial + np.arange(errors.shape[-1])) % GROUPS
    sums = np.stack([errors[..., group_of_trial == group].sum(-1, float) for group in range(GROUPS)], -1)
    np.testing.assert_allclose(tally.arrays["groups"], sums, rtol=1e-12)


@given(st.integers(0, 10**6), st.sets(st.integers(1, 59), max_size=5), st.sampled_from([0, 0.02, 0.4]))
def test_merging_is_exact_and_quantiles_are_within_their_bound(seed, cuts, lost):
    errors = spread_errors(seed, 60, lost)
    assert_describes(merged(errors, cuts), errors)


@pytest.mark.parametrize("cuts", [[], [9, 10_000], [20_001], [17_000, 17_003]], ids=str)
def test_many_trials_are_counted_in_bounded_memory(cuts):
    errors = spread_errors(0, 40_000, 0.1, spread=1)
    errors[0, 0] = 0
    tally = merged(errors, cuts)
    assert_describes(tally, errors)
    assert tally.arrays["bins"].shape[-1] < 4000


def test_steps_and_points_with_unlike_histograms_join():
    errors = spread_errors(0, MOST_LISTED + 1, 0) ** np.array([[0, 1], [0.1, 0.01], [1, 0.5]])[..., None]

    def of_step(step):
        by_point = [errors[step : step + 1, point : point + 1] for point in (0, 1, 1)]
        tallies = [Tally.of(STEPS[[step]], {"sq_error": e, "diverged": e < 0}, False) for e in by_point]
        return Tally.of_points(tallies, 2)

    assert_describes(of_step(0).then(of_step(1)).then(of_step(2)), errors)


@pytest.mark.parametrize("trials", [60, MOST_LISTED + 1])
def test_the_histograms_of_earlier_formats_are_read(trials):
    errors = spread_errors(0, trials, 0.1)
    saved = Part(2, tallies=[merged(errors, [])]).to_arrays()
    saved = {name: array for name, array in saved.items() if name not in ("tally.bins", "tally.counts")}
    bins = errors.astype(np.float32).view(np.int32) >> 15
    keys = (np.arange(2)[:, None] << 31 | STEPS[:, None, None]) << 16 | bins
    saved["keys"], saved["counts"] = np.unique(keys, return_counts=True)
    assert_describes(Part.from_arrays(saved).tallies[0], errors)


@pytest.mark.parametrize(
    ("lanes", "trials", "spread"), [(50, 41, 8), (20_000, 41, 1), (20_000, 19_990, 1), (20_000, 19_990, 14)]
)
def test_a_device_reduces_its_real_trials_and_copies_only_the_bins_in_use(lanes, trials, spread):
    errors = spread_errors(0, lanes, 0.1, spread).astype(np.float32)
    vectors = np.stack([errors, -errors], axis=2)
    observed = {"sq_error": np.nan_to_num(errors, posinf=np.nan), "diverged": np.isinf(errors), "v": vectors}
    reducer = TallyReducer(tuple(Observation(0, name) for name in observed), keep_trials=False, span=1)
    tile = Tile([], None, np.uint32([5]), np.uint32([trials]), {})
    by_stop = [
        reducer.on_device([jnp.asarray(array[stop][None]) for array in observed.values()], tile.real_trials)
        for stop in range(3)
    ]
    (((tally,), _),) = reducer.from_device(by_stop, STEPS, [tile], lambda array: np.asarray(array)[None])
    assert_describes(tally, errors[..., :trials], first_trial=5)
    np.testing.assert_allclose(-tally.arrays["mean.v"][..., 1], tally.arrays["mean.sq_error"], rtol=1e-12)
    assert (tally.arrays["bins"].shape[-1] > USUAL_BINS) == (spread == 14)


def test_a_large_mean_does_not_swamp_a_small_variance():
    errors = 1e9 + np.random.default_rng(0).normal(size=(3, 1, 6000))
    np.testing.assert_allclose(
        merged(errors, range(50, 6000, 50)).arrays["m2.sq_error"], 6000 * errors.var(-1), rtol=1e-6
    )

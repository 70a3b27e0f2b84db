"""What is read from results: the best point, paired differences and rates."""

import numpy as np
import pytest
import xarray as xr

import jaxiv
from jaxiv import OTSG, PowerLaw

PROBLEM = jaxiv.LinearIV(2, 4)


def test_best_point():
    with pytest.warns(jaxiv.JaxivWarning, match="diverged"):
        result = jaxiv.sweep(PROBLEM, OTSG(), {"alpha": [1e-4, 0.01, 0.2, 5.0]}, 1000, 64)
    found = jaxiv.best(result)
    assert (found.point, found.diverged_share) == ({"alpha": 0.01}, 0)
    assert (found.value, found.std_error) == (result["mse"][1, -1], result["mse_se"][1, -1])
    tolerant = jaxiv.best(result, max_diverged=0.5)
    assert (tolerant.value, tolerant.std_error) == pytest.approx((found.value, found.std_error))
    with pytest.raises(ValueError, match=r"100\.0% of a point's trials diverged"):
        jaxiv.best(result.isel(alpha=[3]))


def test_the_paired_difference():
    result = jaxiv.simulate(PROBLEM, [OTSG(), jaxiv.CSO()], 20_000, 512)
    paired = jaxiv.compare(result.sel(algorithm="OTSG"), result.sel(algorithm="CSO")).isel(step=-1)
    gap = -np.diff(result["sq_error"][:, -1].astype(float), axis=0)
    assert (paired["difference"], paired["std_error"]) == pytest.approx(
        (gap.mean(), gap.std(ddof=1) / 512**0.5)
    )
    assert paired["low"] > 0 and paired["std_error"] < np.hypot(*result["mse_se"][:, -1].values)
    with pytest.raises(ValueError, match="not paired: seed"):
        jaxiv.compare(result, result.assign_attrs(seed=1))


@pytest.mark.parametrize("exponent", [0.6, 0.75, 0.9])
def test_the_slope_of_otsg_is_its_exponent(exponent):
    step = PowerLaw(1.0, exponent, 100.0)
    rate = jaxiv.fit_rate(jaxiv.simulate(PROBLEM, OTSG(step, step), 100_000, 1024))
    assert rate.slope == pytest.approx(-exponent, abs=0.05)
    assert rate.interval[0] < rate.slope < rate.interval[1] and rate.straight


def curve(errors, steps):
    return xr.Dataset(
        {"sq_error": (("step", "trial"), errors), "mse": ("step", errors.mean(1))}, {"step": steps}
    )


def test_the_interval_covers_when_checkpoints_are_correlated():
    generator, steps, covered = np.random.default_rng(0), np.arange(10, 300, 10), 0
    for _ in range(200):
        path = (
            generator.normal(size=(300, 200)).cumsum(0)[steps - 1] / steps[:, None]
        )  # a running mean: slope -1
        low, high = jaxiv.fit_rate(curve(path**2, steps), (10, 300), resamples=200, level=0.9).interval
        covered += low < -1 < high
    assert abs(covered / 200 - 0.9) < 3.5 * np.sqrt(0.09 / 200)


def test_a_bend_is_warned_of_and_unusable_curves_are_refused():
    steps = np.geomspace(100, 10_000, 21).astype(int)
    errors = (1 / steps + 1e-3)[:, None] * np.random.default_rng(0).uniform(0.9, 1.1, (21, 50))
    with pytest.warns(jaxiv.JaxivWarning, match="not straight"):
        jaxiv.fit_rate(curve(errors, steps), (100, 10_000))
    with pytest.raises(ValueError, match="needs 3 checkpoints"):
        jaxiv.fit_rate(curve(errors, steps), (100, 110))
    with pytest.raises(ValueError, match="keep_trials"):
        jaxiv.fit_rate(curve(errors, steps).drop_vars("sq_error"))
    with pytest.raises(ValueError, match="each algorithm"):
        jaxiv.fit_rate(curve(errors, steps).expand_dims(algorithm=["a", "b"]))
    errors[-1, 3] = np.inf
    with pytest.raises(ValueError, match="1 of 50 trials diverged"):
        jaxiv.fit_rate(curve(errors, steps))

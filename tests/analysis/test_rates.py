"""Slopes of one curve and of a whole sweep, and how often their intervals hold the truth."""

import numpy as np
import pytest
import xarray as xr

import jaxiv
from jaxiv import OTSG, TOSG, PowerLaw, theory
from jaxiv.analysis.jackknife import jackknife

PROBLEM = jaxiv.ConfoundedIV(
    2, 3, c=0.5, theta_star=[1.0, -2.0], gamma_star=[[1, 0.5], [-0.3, 1], [0.7, 0.2]]
)
STEP = PowerLaw(0.5, 0.7, 30.0)
EXPONENTS = [0.6, 0.8]
WINDOW = (100, 1000)


def swept(trials, steps=WINDOW[1], **options):
    return jaxiv.sweep(PROBLEM, TOSG(STEP), {"alpha.exponent": EXPONENTS}, steps, trials, **options)


@pytest.fixture(scope="module")
def many_trials():
    return swept(32_768)["sq_error"].sel(step=slice(*WINDOW)).astype(float)


def result_of(errors):
    """A result with these squared errors of each trial."""
    spread = errors.std("trial", ddof=1)
    return xr.Dataset(
        {
            "sq_error": errors,
            "mse": errors.mean("trial"),
            "mse_se": spread / errors.count("trial") ** 0.5,
            "sq_error_std": spread,
            "diverged": np.isinf(errors).sum("trial"),
        }
    )


def curve(errors, steps):
    with np.errstate(invalid="ignore"):
        return result_of(xr.DataArray(errors, {"step": steps}, ("step", "trial")))


def small_studies(errors, trials, keep_trials):
    """The trials cut into runs of so many, along the dimension "study"."""
    cut = errors.drop_vars("trial").coarsen(trial=trials).construct(trial=("study", "member"))
    studies = result_of(cut.rename(member="trial"))
    if keep_trials:
        return studies
    groups = cut.coarsen(member=16).construct(member=("round", "trial_group")).mean("round")
    return studies.drop_vars("sq_error").assign(mse_groups=groups)


def coverage_of_the_exact_slope(fits, steps):
    """For each exponent, the share of the studies whose interval holds the slope of the closed form."""
    curves = [theory.tosg_error(PROBLEM, STEP.replace(exponent=e), WINDOW[1])[steps - 1] for e in EXPONENTS]
    exact = xr.DataArray(np.polyfit(np.log(steps), np.log(curves).T, 1)[0], dims="alpha.exponent")
    return ((fits["low"] < exact) & (exact < fits["high"])).mean("study").values


@pytest.mark.parametrize(("trials", "keep_trials"), [(16, True), (64, True), (64, False)])
def test_the_interval_covers_the_exact_slope_with_few_trials(many_trials, trials, keep_trials):
    fits = jaxiv.rates(small_studies(many_trials, trials, keep_trials), WINDOW)
    coverage = coverage_of_the_exact_slope(fits, many_trials["step"].values)
    assert 0.94 <= coverage.mean() < 0.99


def test_without_the_trials_the_standard_error_is_the_spread_of_the_slopes(many_trials):
    fits = jaxiv.rates(small_studies(many_trials, 256, keep_trials=False), WINDOW)
    studies = fits.sizes["study"]
    coverage = coverage_of_the_exact_slope(fits, many_trials["step"].values)
    assert (coverage > 0.95 - 3 * (0.05 * 0.95 / studies) ** 0.5).all()
    spread = fits["slope"].std("study")
    np.testing.assert_allclose(fits["slope_se"].mean("study"), spread, rtol=3 / (2 * studies) ** 0.5)


def test_the_interval_covers_when_checkpoints_are_correlated():
    steps = np.arange(10, 300, 10)
    sums_of_ten = np.random.default_rng(0).normal(scale=10**0.5, size=(200, len(steps), 200))
    running_means = sums_of_ten.cumsum(1) / steps[:, None]  # whose square has the slope -1
    studies = result_of(xr.DataArray(running_means**2, {"step": steps}, ("study", "step", "trial")))
    fits = jaxiv.rates(studies, (10, 300), level=0.9)
    coverage = ((fits["low"] < -1) & (fits["high"] > -1)).mean()
    assert abs(coverage - 0.9) < 3.5 * np.sqrt(0.09 / 200)
    alone = jaxiv.fit_rate(studies.isel(study=0), (10, 300), level=0.9)
    assert alone.interval == pytest.approx((fits["low"].values[0], fits["high"].values[0]))


def test_the_jackknife_is_that_of_fitting_again_without_each_trial():
    errors = np.random.default_rng(0).chisquare(1, (4, 9))
    errors[2:, :3] = np.nan  # three trials of a shorter run
    weights = np.array([-0.3, -0.1, 0.1, 0.3])
    slopes = [weights @ np.log(np.nanmean(np.delete(errors, i, 1), 1)) for i in range(9)]
    error = jackknife(xr.DataArray(errors, dims=("step", "trial")), xr.DataArray(weights), "trial").std_error
    assert error == pytest.approx(np.std(slopes) * 8**0.5)


def test_rates_agree_with_fit_rate_with_or_without_the_trials():
    window = (400, 4000)  # the transient is over, so `fit_rate` has nothing to warn of
    kept = swept(256, 4000)
    dropped = swept(256, 4000, keep_trials=False)
    results = (kept, dropped, dropped.drop_dims("trial_group"), dropped.head(trial_group=4))
    fits = [jaxiv.rates(result, window) for result in results]
    for i in range(2):
        alone = jaxiv.fit_rate(kept.isel({"alpha.exponent": i}), window)
        np.testing.assert_allclose([fit["slope"][i] for fit in fits], alone.slope, rtol=1e-5)
        assert fits[0]["slope_se"][i] == pytest.approx(alone.std_error, rel=0.1)
        assert fits[0]["intercept"][i] == pytest.approx(alone.intercept, rel=1e-5)
        assert fits[2]["slope_se"][i] > fits[0]["slope_se"][i] and fits[0]["straight"][i] == alone.straight
    xr.testing.assert_equal(fits[3], fits[2])  # some of the groups say nothing of the mean of all


def test_groups_of_trials_do_not_depend_on_how_the_run_was_cut(tmp_path):
    swept(37, keep_trials=False, out=tmp_path)
    extended = swept(100, keep_trials=False, out=tmp_path)
    errors = swept(100)["sq_error"]
    expected = errors.groupby(errors["trial"] % 16).mean().transpose(..., "trial")
    np.testing.assert_allclose(extended["mse_groups"], expected, rtol=1e-4)


def test_the_slope_of_otsg_is_its_exponent():
    step = PowerLaw(1.0, 0.6, 100.0)
    exponents = [0.6, 0.75, 0.9]
    points = [{"alpha.exponent": exponent, "beta.exponent": exponent} for exponent in exponents]
    result = jaxiv.sweep(jaxiv.LinearIV(2, 4), OTSG(step, step), points, 100_000, 512)
    for i, exponent in enumerate(exponents):
        rate = jaxiv.fit_rate(result.isel(point=i))
        assert rate.slope == pytest.approx(-exponent, abs=0.05)
        assert rate.interval[0] < rate.slope < rate.interval[1] and rate.straight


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
    errors[-1, :2] = np.nan
    with pytest.raises(ValueError, match="2 of 50 trials have no mse at some steps"):
        jaxiv.fit_rate(curve(errors, steps))
    errors[-1, 3] = np.inf
    with pytest.raises(ValueError, match="1 of 50 trials diverged"):
        jaxiv.fit_rate(curve(errors, steps))

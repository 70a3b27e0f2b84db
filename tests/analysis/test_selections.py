"""Whatever is selected, joined or saved again, and wherever there is no estimate yet, no number is stale."""

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import jaxiv
from jaxiv import TOSG, Averaged
from jaxiv.analysis.labels import Digits
from jaxiv.storage.trials import refreshed, trial_count

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "ignore::jaxiv.JaxivWarning")

PROBLEM = jaxiv.ConfoundedIV(2, 3, theta_star=[1.0, -2.0], gamma_star=[[1, 0.5], [-0.3, 1], [0.7, 0.2]])
# At the larger step some trials diverge, and not all.
GRID = {"alpha": [0.02, 1.3], "burn_in": [0, 10]}
METRICS = {"first": lambda estimate, problem: estimate.theta[0]}


class Patient(TOSG):
    """It holds NaN where it has no estimate."""

    def init(self, d_x, d_z):
        return super().init(d_x, d_z), jnp.zeros(())

    def step(self, state, row, t):
        return super().step(state[0], row, t), t

    def estimate(self, state):
        return jaxiv.Estimate(jnp.where(state[1] > 5, super().estimate(state[0]).theta, jnp.nan))

    def rows_without_estimate(self):
        return 5


def run(trials=32, steps=40, **options):
    algorithms = {"mean": Averaged(TOSG(0.1)), "patient": Patient(0.1)}
    checkpoints = [step for step in (1, 5, 10, 11, 20) if step < steps]
    options = {"metrics": METRICS, "checkpoints": checkpoints, **options}
    return jaxiv.sweep(PROBLEM, algorithms, GRID, steps, trials, **options)


@pytest.fixture(scope="module")
def large():
    return run()


@pytest.fixture(scope="module")
def small():
    return run(trials=24)


def assert_same_statistics(actual, expected):
    for name, values in expected.data_vars.items():
        if "trial" not in values.dims and name != "theta_star":
            np.testing.assert_allclose(actual[name].transpose(*values.dims), values, rtol=1e-6, err_msg=name)


def saved_again(result, folder):
    jaxiv.save(result, folder / "result.nc", overwrite=True)
    return jaxiv.load(folder / "result.nc")


def test_an_untouched_result_keeps_its_numbers(large):
    assert 0 < large["diverged"].sel(algorithm="mean", alpha=1.3, burn_in=0)[-1] < 32
    xr.testing.assert_identical(refreshed(large), large)
    assert jaxiv.table(large.isel(step=slice(None, None, -1))) == jaxiv.table(large)


@pytest.mark.parametrize("how", ["selected", "masked", "joined"])
def test_some_trials_are_a_smaller_run(large, small, how):
    if how == "joined":
        some = xr.concat([large.isel(trial=slice(10)), small.isel(trial=slice(10, None))], "trial", "all")
    else:
        some = large.isel(trial=slice(24)) if how == "selected" else large.where(large["trial"] < 24)
    assert_same_statistics(refreshed(some), small)
    assert_same_statistics(jaxiv.performance(some), jaxiv.performance(small))
    assert jaxiv.table(some) == jaxiv.table(small) and str(jaxiv.best(some)) == str(jaxiv.best(small))
    np.testing.assert_allclose(jaxiv.summary(some)["width_1"], jaxiv.summary(small)["width_1"], rtol=1e-6)


def test_some_trials_pair_with_a_smaller_run(large, small):
    some = large.isel(trial=slice(24)).sel(algorithm="mean")
    paired = jaxiv.compare(some, small.sel(algorithm="patient"))
    xr.testing.assert_allclose(
        paired, jaxiv.compare(small.sel(algorithm="mean"), small.sel(algorithm="patient"))
    )
    assert paired.attrs["trials"] == 24
    with pytest.raises(jaxiv.InputError, match="no trial in common"):
        jaxiv.compare(large.isel(trial=slice(8)), large.isel(trial=slice(8, None)))


def test_joined_runs_keep_their_own_numbers_of_trials(large, small):
    runs = [small.sel(algorithm=["mean"]), large.sel(algorithm=["patient"])]
    joined = xr.concat(runs, "algorithm", "all", join="outer")
    measures = jaxiv.performance(joined)
    for i, alone in enumerate(runs):
        assert_same_statistics(measures.isel(algorithm=[i]), jaxiv.performance(alone))
    for result in (measures, joined.drop_dims("trial")):
        assert (trial_count(result).transpose(..., "algorithm") == [24, 32]).all()


def test_joined_runs_keep_their_own_horizons(large):
    short = run(steps=20).sel(algorithm=["mean"])
    joined = xr.concat([short, large.sel(algorithm=["patient"])], "algorithm", "all", join="outer")
    bias = jaxiv.performance(joined)["bias"]
    xr.testing.assert_allclose(bias.sel(algorithm="patient"), jaxiv.performance(large)["bias"][1])
    assert bias.sel(algorithm="mean").isnull().all()
    for wrong in (joined, joined.sel(algorithm="patient", step=[20]), joined.sel(coef=0)):
        with pytest.raises(jaxiv.InputError, match="keep_paths"):
            jaxiv.performance(wrong, 20)


def test_what_the_trials_cannot_give_is_missing(large):
    earlier_release = large.drop_vars(["coverage_trials", "width_trials"])
    xr.testing.assert_equal(jaxiv.performance(earlier_release)["width"], large["width"].isel(step=-1))
    tame = earlier_release.sel(alpha=0.02).isel(trial=slice(24))
    assert jaxiv.performance(tame)["coverage"].isnull().all()


def test_means_that_are_stale_and_cannot_be_computed_again_are_refused(large):
    tame = large.sel(alpha=0.02)
    with pytest.raises(jaxiv.InputError, match="lost its trial dimension"):
        jaxiv.table(tame.isel(trial=3, drop=True))
    with pytest.raises(jaxiv.InputError, match="holds 24 trials, but its means are of 32"):
        jaxiv.table(tame.drop_vars("sq_error").head(trial=24))
    for whole in (tame.mean("trial"), tame.drop_vars("sq_error")):
        assert jaxiv.table(whole) == jaxiv.table(tame)
        with pytest.raises(jaxiv.InputError, match="each trial's mse"):
            jaxiv.performance(whole)


def test_saving_again_rounds_no_value_and_cuts_no_name(large, tmp_path):
    first = saved_again(large[["mse", "diverged"]].sel(algorithm=["mean"]), tmp_path)
    first["burn_in"].encoding["dtype"] = np.dtype(int)  # as xarray's own reader leaves it
    second = first.assign_coords(burn_in=[0.5, 1.5])
    joined = xr.concat([first, second], "burn_in", "all")
    joined = xr.concat([joined, joined.assign_coords(algorithm=["a much longer name"])], "algorithm", "all")
    xr.testing.assert_equal(saved_again(joined, tmp_path), joined)


@pytest.mark.parametrize("keep_trials", [True, False])
def test_checkpoints_without_an_estimate_are_missing(large, keep_trials):
    result = (large if keep_trials else run(keep_trials=False)).sel(alpha=0.02)
    waits = xr.DataArray([[0, 10], [5, 5]], dims=("algorithm", "burn_in"))
    for name in ("mse", "mse_se", "mse_survivors", "sq_error_median", "test_mse", "first"):
        assert (result[name].isnull() == (result["step"] <= waits)).all(), name
    assert not result["diverged"].any() and result["efficiency_bound"].notnull().all()
    averaged = result.sel(algorithm="mean")
    for name in ("coverage", "coverage_se", "width"):  # an interval takes two iterates
        assert (averaged[name].isnull() == (averaged["step"] <= averaged["burn_in"] + 1)).all(), name


def test_tables_and_comparisons_show_them_as_missing(large):
    early = large.sel(alpha=0.02, burn_in=10, step=[5])
    assert [line.split() for line in jaxiv.table(early).splitlines()[1:]] == [["mean", "-"], ["patient", "-"]]
    assert jaxiv.table(jaxiv.performance(early.sel(algorithm="mean"))).splitlines()[2].split() == [
        "1",
        *"-------",
    ]
    paired = jaxiv.compare(early.sel(algorithm="mean"), early.sel(algorithm="patient"))
    assert paired["difference"].isnull() and paired["share_lower"].isnull() and not paired["diverged"]
    with pytest.raises(jaxiv.InputError, match="no point has a value of mse"):
        jaxiv.best(early)


def test_each_trials_interval_is_kept(large):
    last = large.sel(algorithm="mean", alpha=0.02).isel(step=-1)
    covered = abs(last["theta"] - last["theta_star"]) < last["width_trials"] / 2
    assert covered.any() and not covered.all() and (covered == last["coverage_trials"]).all()
    xr.testing.assert_allclose(last["width_trials"].mean("trial"), last["width"])


def test_a_part_that_kept_no_intervals_resumes_with_them_missing(large, tmp_path):
    run(trials=24, steps=20, out=tmp_path)
    for part in tmp_path.glob("checkpoint/part-*.npz"):
        arrays = dict(np.load(part))
        np.savez(part, **{k: a for k, a in arrays.items() if not k.endswith(("each.width", "each.coverage"))})
    resumed = run(out=tmp_path)
    assert_same_statistics(resumed, large)
    widths, expected = (r["width_trials"].sel(algorithm="mean", alpha=0.02) for r in (resumed, large))
    was_saved = (widths["step"] <= 20) & (widths["trial"] < 24)
    xr.testing.assert_allclose(widths, expected.where(~was_saved))


@given(st.lists(st.floats(-1e6, 1e6), min_size=1, max_size=6), st.integers(1, 15))
def test_a_label_is_nearer_its_own_value_than_any_other(values, closeness):
    values = np.unique([*values, values[0] * (1 + 10.0**-closeness)])
    digits = Digits(values, 3)
    read = np.array([float(digits.label(value)) for value in values.tolist()])
    np.testing.assert_array_equal(abs(read[:, None] - values).argmin(1), np.arange(len(values)))


def test_tables_and_the_best_point_tell_close_values_apart(large):
    close = large.assign_coords(alpha=[0.99999991, 0.99999992])
    assert {line.split()[1] for line in jaxiv.table(close).splitlines()[1:]} == {"0.99999991", "0.99999992"}
    assert "alpha = 0.99999991" in str(jaxiv.best(close))

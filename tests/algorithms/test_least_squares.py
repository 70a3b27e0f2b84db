"""Exact 2SLS: its intervals against linearmodels, and its float32 against float64."""

import numpy as np
import pytest
from designs import DESIGNS
from linearmodels.iv import IV2SLS

import jaxiv
from jaxiv import TwoSLS
from jaxiv.storage.describe import describe

YEAR = DESIGNS["a calendar year"]


@pytest.mark.parametrize("problem", [YEAR, jaxiv.HeteroskedasticIV(1, 2)], ids=["a calendar year", "tiny"])
def test_both_intervals_equal_those_of_linearmodels_at_every_checkpoint(problem):
    kinds = {
        "unadjusted": TwoSLS(intervals="classical", level=0.9),
        "robust": TwoSLS(intervals="robust", level=0.9),
    }
    options = {"checkpoints": [30, 203], "keep_paths": True, "dtype": "float64"}
    result = jaxiv.simulate(problem, kinds, 5000, 2, **options).isel(trial=1)
    z, x, y, _ = jaxiv.draw(problem, 5000, trial=1)
    controls = x.shape[1] - 1
    for cov_type in kinds:
        for rows in result["step"].values:
            columns = y[:rows], x[:rows, :controls] if controls else None, x[:rows, -1], z[:rows, controls:]
            expected = IV2SLS(*columns).fit(cov_type=cov_type)
            ours = result.sel(algorithm=cov_type, step=rows)
            np.testing.assert_allclose(ours["theta_path"], expected.params, rtol=1e-6)
            np.testing.assert_allclose(
                ours["width_trials"], np.ptp(expected.conf_int(0.9).values, 1), rtol=1e-6
            )


def test_float32_gives_the_answer_of_float64_beside_a_calendar_year():
    algorithms = [TwoSLS(intervals="robust"), jaxiv.S2SLS()]
    single, double = (
        jaxiv.simulate(YEAR, algorithms, 10_000, 32, checkpoints=1, dtype=dtype)
        for dtype in ("float32", "float64")
    )
    assert (abs(single["theta"] - double["theta"]) < 0.01 * double["theta"].std("trial")).all()
    np.testing.assert_allclose(single["width"], double["width"], rtol=1e-3)
    exact = single.sel(algorithm="2SLS").isel(step=-1)
    assert abs(exact["mse"] - exact["efficiency_bound"]) < 4 * exact["mse_se"]


def test_the_first_stage_comes_back_from_the_basis():
    z, x, y, _ = jaxiv.draw(YEAR, 500)
    assert jaxiv.with_defaults(YEAR, TwoSLS(), 500).has_basis
    np.testing.assert_allclose(jaxiv.replay(TwoSLS(), z, x, y).gamma, np.linalg.lstsq(z, x)[0], atol=1e-7)


def test_a_subclass_keeps_the_sums_of_the_rows_as_they_came():
    class Reduced(TwoSLS):
        def estimate(self, state):
            return jaxiv.Estimate(state.zy[:4])

    z, x, y, _ = jaxiv.draw(YEAR, 500)
    np.testing.assert_allclose(jaxiv.replay(Reduced(), z, x, y).theta, y @ z[:, :4])


def test_bad_options_are_refused():
    with pytest.raises(jaxiv.InputError, match="Valid: classical, robust"):
        TwoSLS(intervals="hc3")
    with pytest.raises(jaxiv.InputError, match="Valid: invariant, published"):
        jaxiv.S2SLS(scaling="paper")


def test_a_sieve_equals_linearmodels_on_the_expanded_columns():
    def powers(column, count):
        return np.vander(np.asarray(column[:, 0], float) / 4, count + 1, increasing=True)

    problem = jaxiv.NonlinearIV("sin")
    model, instruments = (jaxiv.FeatureBasis("polynomial", count) for count in (3, 5))
    sieve = TwoSLS(model=model, instruments=instruments, intervals="robust")
    ours = jaxiv.simulate(problem, sieve, 2003, 2, checkpoints=1).isel(trial=1, step=0)  # no whole blocks
    z, x, y, _ = jaxiv.draw(problem, 2003, trial=1)
    expected = IV2SLS(y, None, powers(x, 3), powers(z, 5)).fit(cov_type="robust")
    np.testing.assert_array_less(abs(ours["theta"] - expected.params.values), 0.01 * expected.std_errors)
    np.testing.assert_allclose(ours["width_trials"], np.ptp(expected.conf_int().values, 1), rtol=1e-2)
    np.testing.assert_allclose(jaxiv.replay(sieve, z, x, y, dtype="float64").theta, expected.params, 1e-4)
    only_instruments = jaxiv.replay(TwoSLS(instruments=instruments), z, x, y, dtype="float64")
    np.testing.assert_allclose(only_instruments.theta, IV2SLS(y, None, x, powers(z, 5)).fit().params, 1e-4)


def test_a_sieve_needs_features_and_enough_instruments():
    with pytest.raises(jaxiv.InputError, match=r"TwoSLS\.model must be a jaxiv\.FeatureBasis"):
        TwoSLS(model=jaxiv.MLP())
    with pytest.raises(jaxiv.InputError, match="8 coefficients and only 1 instruments"):
        jaxiv.simulate(jaxiv.NonlinearIV("sin"), TwoSLS(model=jaxiv.FeatureBasis()), 100, 2)


def test_a_sieve_goes_into_a_study_file_and_plain_2sls_is_described_without_one(tmp_path):
    sieve = TwoSLS(model=jaxiv.FeatureBasis(count=3), instruments=jaxiv.FeatureBasis("polynomial", 5))
    jaxiv.Study(jaxiv.NonlinearIV(), {"sieve": sieve}, 100).save(tmp_path / "study.toml")
    assert jaxiv.load_study(tmp_path / "study.toml").algorithms == {"sieve": sieve}
    assert describe(TwoSLS()) == {"kind": "2sls", "level": 0.95}  # as saved checkpoints have it

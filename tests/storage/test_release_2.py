"""The second release's programs keep working, and what it saved carries on to its own numbers."""

import json
import shutil

import numpy as np
import pytest
import released
import released_2
from helpers import DATA
from test_release import assert_released, assert_signatures_stay

import jaxiv

SAVED = DATA / "release-2"
NUMBERS = json.loads((SAVED / "numbers.json").read_text())
FITS = json.loads((SAVED / "fits" / "expected.json").read_text())
pytestmark = pytest.mark.filterwarnings("ignore::jaxiv.JaxivWarning")  # sixty steps are too few


@pytest.mark.parametrize("name", NUMBERS)
def test_a_checkpoint_carries_on_with_the_rule_that_it_began_with(name, tmp_path):
    out = shutil.copytree(SAVED / name, tmp_path / name)
    result = released_2.studies()[name](out=out)
    assert_released(result, NUMBERS[name][0])
    assert json.loads(result.attrs["config"])["resolved"][0]["scaling"] == "published"
    extended = released_2.studies(scaling="published")[name](out=out, **released.EXTENDED)
    assert_released(extended, NUMBERS[name][1])


def test_the_published_scaling_gives_the_same_numbers():
    assert_released(released_2.studies(scaling="published")["several"](), NUMBERS["several"][0])


def test_a_result_opens_whole():
    result = jaxiv.load(SAVED / "result.nc")
    for name, values in NUMBERS["several"][0].items():
        np.testing.assert_allclose(result[name], values, rtol=1e-6)
    assert np.isfinite(jaxiv.performance(result)["rmse"]).all()


@pytest.mark.parametrize("method", FITS)
def test_a_fit_carries_on_with_the_rule_that_it_began_with(method, tmp_path):
    loaded, rest = (
        jaxiv.load_fit(SAVED / "fits" / f"{method}.npz"),
        released_2.rows()[released_2.SAVED_ROWS :],
    )
    loaded.save(tmp_path / "again.npz")
    for stage, fit in (("loaded", loaded), ("updated", jaxiv.load_fit(tmp_path / "again.npz").update(rest))):
        found, expected = released_2.estimates(fit), FITS[method][stage]
        assert found["nobs"] == expected["nobs"]
        assert found["params"] == pytest.approx(expected["params"], rel=1e-8)
        assert found["std_errors"] == pytest.approx(expected["std_errors"], rel=1e-8)


def test_every_public_name_and_signature_of_the_second_release_stays():
    assert_signatures_stay(SAVED / "names.json")

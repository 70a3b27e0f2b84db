"""The first release's programs keep working, and its checkpoints resume and extend to its own numbers."""

import importlib
import json
import shutil

import numpy as np
import pytest
import released
from helpers import DATA

import jaxiv
from jaxiv._moved import MOVED

SAVED = DATA / "release-1"
NUMBERS = json.loads((SAVED / "numbers.json").read_text())
# Defaults that gave a wrong result. The rows are still float64, and a 95% interval still gets a 95% line.
CORRECTED = {("jaxiv.draw", "dtype"), ("jaxiv.plots.coverage", "level")}
CORRECTED |= {("jaxiv.Setting", "edition")}  # it is always the latest
# Sixty steps are too few for some of these problems, and jaxiv says so.
pytestmark = pytest.mark.filterwarnings("ignore::jaxiv.JaxivWarning")


def assert_released(result, expected):
    """Releases gave numbers where there was no estimate or no interval yet. Those alone are now missing."""
    no_interval = np.array(expected.get("width", [1])) == 0
    no_estimate = np.isnan(result["mse"].values) & no_interval.any(-1)
    for name, values in expected.items():
        values = np.array(values, float)
        if name in ("coverage", "width"):
            values[no_interval] = np.nan
        elif "step" in result[name].dims:
            values[no_estimate] = np.nan
        np.testing.assert_allclose(result[name], values, rtol=1e-3, atol=1e-5, err_msg=name)


@pytest.mark.parametrize("name", released.STUDIES)
def test_a_half_finished_checkpoint_resumes_and_extends(name, tmp_path):
    run, out, done = released.STUDIES[name], shutil.copytree(SAVED / name, tmp_path / name), []
    assert_released(run(out=out, progress=lambda *pair: done.append(pair)), NUMBERS[name][0])
    assert done[-1][0] == done[-1][1]
    assert_released(run(out=out, **released.EXTENDED), NUMBERS[name][1])


@pytest.mark.parametrize("name", sorted(NUMBERS.keys() - {"defaults"}))
def test_the_same_seed_gives_the_same_numbers(name):
    assert_released(released.STUDIES[name](), NUMBERS[name][0])


def test_the_saved_states_are_the_ones_that_go_on(tmp_path):
    out = shutil.copytree(SAVED / "tosg", tmp_path / "out")
    part = out / "checkpoint/part-0-0-4.npz"
    arrays = dict(np.load(part))
    assert 0 < arrays["step"] < released.STEPS
    np.savez(part, **arrays | {"state.0": arrays["state.0"] + 100})
    moved = np.abs(released.STUDIES["tosg"](out=out)["theta"].values - NUMBERS["tosg"][0]["theta"]).max(1)
    assert (moved[:4] < 1e-4).all() and (moved[4:] > 1).all()


@pytest.mark.parametrize(("name", "value"), [("NOISE", 0.55), ("bias", lambda e, p: e.theta[0])])
def test_an_edit_since_the_release_is_noticed(name, value, tmp_path, monkeypatch):
    out = shutil.copytree(SAVED / "own", tmp_path / "out")
    monkeypatch.setattr(released, name, value)
    options = {"metrics": {"bias": released.bias}, "keep_trials": False}
    with pytest.raises(jaxiv.StorageError, match="code or data"):
        released.runner(released.Uniform(), released.HeavyBall(), **options)(out=out)


def test_every_public_name_and_signature_stays():
    assert_signatures_stay(SAVED / "names.json")


def assert_signatures_stay(names):
    now = released.public_names()
    for name, before in json.loads(names.read_text()).items():
        assert name in now
        positional = [p for p in before if p[1].startswith("POSITIONAL")]
        assert [p[:2] for p in now[name][: len(positional)]] == [p[:2] for p in positional], name
        after = {p[0]: p for p in now[name]}
        for key, kind, default in before:
            if (name, key) not in CORRECTED:
                assert default is None or after[key][2] == default, (name, key)
            assert key in after or kind.startswith("VAR"), (name, key)
        added = (p for key, p in after.items() if key not in [p[0] for p in before])
        assert all(p[2] is not None or p[1].startswith("VAR") for p in added), name


def test_modules_that_moved_answer_to_their_old_names():
    from jaxiv.studies import rates
    from jaxiv.studies.paper import ONE_SAMPLE
    from jaxiv.studies.simulate import sweep

    assert sweep is jaxiv.sweep and rates.fit_rate is jaxiv.fit_rate and len(ONE_SAMPLE) == 8
    for old, new in MOVED.items():
        assert importlib.import_module(old).__name__ == (new or old)

"""`fit`, against linearmodels and published values."""

import functools
import itertools
import json

import numpy as np
import pandas as pd
import pytest
from helpers import DATA, ROOT
from linearmodels.datasets import card, mroz, wage
from linearmodels.iv import IV2SLS, IVGMM

import jaxiv
from jaxiv.fitting import tracker
from jaxiv.fitting.design import CompleteRows
from jaxiv.fitting.prepare import prepare

CENSUS = ROOT.parent / "shared" / "data"
needs_census = pytest.mark.skipif(not CENSUS.is_dir(), reason="the census extracts are not here")
MODEL = {"y": "y", "endog": ["x"], "instruments": ["z1", "z2"], "exog": ["w"]}
STREAMING = ["otsg", "cso", "o2sls", "tosg"]
RELEASED = json.loads((DATA / "fits-v1" / "expected.json").read_text())


@functools.cache
def synthetic(rows=30_000, seed=0):
    """Tests share these frames, so none may change one."""
    generator = np.random.default_rng(seed)
    z1, z2, w = generator.integers(0, [2, 3, 4], (rows, 3)).T
    h, e = generator.normal(size=(2, rows))
    x = z1 + 0.5 * z2 + 0.3 * w + h
    return pd.DataFrame({"y": 1 + 2 * x - w + h + e * (1 + z1), "x": x, "z1": z1, "z2": z2, "w": w})


def assert_matches(fit, data, y, endog, instruments, exog=(), cov_type="robust", rtol=1e-8):
    controls = data[list(exog)].astype(float)
    controls.insert(0, "const", 1.0)
    theirs = IV2SLS(data[y], controls, data[endog].astype(float), data[instruments].astype(float)).fit(
        cov_type=cov_type
    )
    for name in ("params", "std_errors", "rsquared", "nobs"):
        np.testing.assert_allclose(getattr(fit, name), getattr(theirs, name), rtol=rtol, err_msg=name)
    np.testing.assert_allclose(fit.conf_int(), theirs.conf_int(), rtol=100 * rtol)
    np.testing.assert_allclose(fit.pvalues, theirs.pvalues, atol=1e-6)
    np.testing.assert_allclose(
        fit.first_stage["partial_rsquared"], theirs.first_stage.diagnostics["partial.rsquared"], rtol=1e-6
    )


@pytest.mark.filterwarnings("ignore:weak instruments")
@pytest.mark.parametrize("cov_type", ["robust", "unadjusted"])
@pytest.mark.parametrize(
    ("source", "model"),
    [
        (card, ("lwage", ["educ"], ["nearc4"], ["exper", "expersq", "black", "smsa", "south"])),
        (mroz, ("lwage", ["educ"], ["fatheduc", "motheduc"], ["exper", "expersq"])),
        (wage, ("lwage", ["educ", "IQ"], ["sibs", "KWW", "feduc"], ["exper"])),
    ],
    ids=["card", "mroz", "wage"],
)
def test_matches_linearmodels(source, model, cov_type):
    data = source.load()
    complete = data[[model[0], *model[1], *model[2], *model[3]]].dropna()
    fit = jaxiv.fit(data, *model, cov_type=cov_type)
    assert_matches(fit, complete, *model, cov_type)
    assert fit.dropped == len(data) - len(complete)


@pytest.mark.parametrize("ordered", [False, True])
def test_a_calendar_year_and_its_square(ordered):
    data = synthetic(3000).assign(year=np.random.default_rng(1).integers(1990, 1995, 3000))
    data = data.sort_values("year") if ordered else data  # then the pilot sees one year only
    raw = jaxiv.fit(
        data.assign(square=data["year"] ** 2), "y", "x", ["z1", "z2"], ["year", "square"], pilot=500
    )
    centred = data.assign(year=data["year"] - 1992, square=(data["year"] - 1992) ** 2)
    model = ("y", ["x"], ["z1", "z2"], ["year", "square"])
    same = jaxiv.fit(centred, *model)
    assert_matches(same, centred, *model)
    for name in ("params", "std_errors"):
        np.testing.assert_allclose(
            getattr(raw, name)[["square", "x"]], getattr(same, name)[["square", "x"]], rtol=1e-6
        )


def test_the_partial_f_is_the_classical_one():
    data = synthetic(500)
    short, full = (
        np.linalg.lstsq(data[c].assign(one=1), data["x"])[1][0] for c in (["w"], ["w", "z1", "z2"])
    )
    assert jaxiv.fit(data, **MODEL).first_stage["partial_f"]["x"] == pytest.approx(
        (short - full) / 2 / (full / 496)
    )


def test_a_wide_design_takes_a_second_pass(monkeypatch, tmp_path):
    monkeypatch.setattr(tracker, "MOST_FOURTH_MOMENTS", 10)
    data = synthetic(5000)
    fit = jaxiv.fit(data, **MODEL)
    assert_matches(fit, data, **MODEL)
    for call in (
        lambda: fit.update(data),
        lambda: fit.save(tmp_path / "f"),
        lambda: jaxiv.fit(iter([data]), **MODEL),
    ):
        with pytest.raises(ValueError, match="second pass"):
            call()


@needs_census
def test_the_census_table():
    evans = jaxiv.fit(CENSUS / "angrist_evans.csv.gz", "weeks", "morekids", "samesex")
    assert (evans.params["morekids"], evans.std_errors["morekids"]) == pytest.approx(
        (-6.359578, 1.181074), abs=1e-6
    )
    with pytest.warns(jaxiv.JaxivWarning, match="weak instruments.*4.9"):
        fit = jaxiv.fit(
            CENSUS / "angrist_krueger.csv.gz",
            "lwage",
            "education",
            "qob:yob",
            "yob",
            categorical=["qob", "yob"],
        )
    assert (fit.params["education"], fit.std_errors["education"]) == pytest.approx(
        (0.0891155, 0.0162120), abs=1e-7
    )


@needs_census
def test_otsg_ends_within_one_standard_error_on_the_census():
    data = pd.read_csv(CENSUS / "angrist_evans.csv.gz")
    fits = [
        jaxiv.fit(data, "weeks", "morekids", "samesex", method="otsg", shuffle=True, seed=s)
        for s in range(20)
    ]
    assert sum(abs(fit.params["morekids"] + 6.359578) < 1.181074 for fit in fits) >= 19


@pytest.mark.parametrize("method", ["2sls", *STREAMING])
def test_chunks_updates_saving_and_units_change_nothing(method, tmp_path):
    data, options = synthetic(), MODEL | {"method": method}
    whole = jaxiv.fit(data, **options)
    cuts = [0, 777, 1554, 9999, 10_001, 10_778, 17_000, 30_000]  # within the pilot, a block, and several
    chunked = jaxiv.fit((data[start:end] for start, end in itertools.pairwise(cuts)), **options)
    jaxiv.fit(data[:13_001], **options).save(tmp_path / "fit.npz")
    resumed = jaxiv.load_fit(tmp_path / "fit.npz").update(data[13_001:20_000]).update(data[20_000:])
    assert whole.to_dict() == chunked.to_dict() == resumed.to_dict()
    assert abs(whole.params["x"] - 2) < 4 * whole.std_errors["x"] < 0.4

    scaled = jaxiv.fit(data.assign(x=data["x"] * 1e6, z1=data["z1"] * -1e-5, w=data["w"] / 1000), **options)
    np.testing.assert_allclose(scaled.params * [1, 1e-3, 1e6], whole.params, rtol=1e-8)
    np.testing.assert_allclose(scaled.std_errors * [1, 1e-3, 1e6], whole.std_errors, rtol=1e-8)


def test_otsg_is_the_kernel_on_conditioned_rows():
    data = synthetic(3000)
    z, x, y = data[["z1", "z2"]].values, data[["x"]].values, data["y"].values
    z = z @ np.linalg.inv(np.linalg.cholesky(z[:500].T @ z[:500] / 500)).T
    gamma = z[:500].T @ x[:500] / 500
    size, pilot = np.linalg.norm(gamma), np.linalg.lstsq(z[:500] @ gamma, y[:500])[0]
    step = jaxiv.PowerLaw(1, 1, 500)
    rest = jaxiv.replay(
        jaxiv.OTSG(step, step, gamma0=gamma / size), z[500:], x[500:] / size, (y - x @ pilot)[500:]
    )
    fit = jaxiv.fit(data, "y", "x", ["z1", "z2"], method="otsg", intercept=False, pilot=500)
    np.testing.assert_allclose(fit.params, pilot + rest.theta / size, rtol=1e-10)


@pytest.mark.parametrize("method", ["otsg", "tosg"])
def test_streaming_intervals_cover(method):
    # The samples are read together, since reading one takes as long as fitting it.
    rows = prepare(synthetic(150 * 2500), MODEL, None, True, (), 500, {})
    empty = tracker.Tracker.start(rows.design, method, "robust", pilot=500)
    samples = np.split(rows.all_at_once().block, 150, axis=1)
    fits = (jaxiv.Fit(empty.feed([CompleteRows(sample, dropped=0)])) for sample in samples)
    intervals = [fit.conf_int().loc["x"] for fit in fits]
    assert np.mean([low < 2 < high for low, high in intervals]) > 0.95 - 3 * np.sqrt(0.05 * 0.95 / 150)


def test_ordered_rows_are_warned_of_and_shuffling_cures_them():
    data = synthetic().sort_values("w")  # the first pilot holds too few of its values
    with pytest.warns(jaxiv.JaxivWarning) as caught:
        jaxiv.fit(data, **MODEL, method="otsg", categorical="w", pilot=2000)
    assert any("look ordered" in str(w.message) for w in caught)
    assert jaxiv.fit(data, **MODEL, method="otsg", shuffle=True).distance_to_2sls < 1
    with pytest.warns(jaxiv.JaxivWarning, match="all rows went into the pilot"):
        jaxiv.fit(synthetic(500), **MODEL, method="otsg")


def test_arrays_booleans_and_categories():
    data = synthetic(2000)
    fit = jaxiv.fit(data, **MODEL)
    arrays = jaxiv.fit(
        y=data["y"].values, endog=data["x"], instruments=data[["z1", "z2"]].values, exog=data[["w"]]
    )
    assert arrays.params.equals(fit.params)
    for other in (
        {k: v.values for k, v in data.items()},
        data.astype({"z1": bool}),
        data.assign(z1=np.where(data["z1"], "Yes", "no")),
    ):
        assert jaxiv.fit(other, **MODEL).params.equals(fit.params)

    dummies = pd.get_dummies(data, columns=["w"], drop_first=True)
    words = data.assign(w=np.array(list("abcd"))[data["w"]])
    for fit in (
        jaxiv.fit(data, **MODEL, categorical=["w"]),
        jaxiv.fit(data.astype({"w": pd.CategoricalDtype(range(6))}), **MODEL),
        jaxiv.fit(iter([words[:900], words[900:]]), **MODEL),
    ):
        assert_matches(fit, dummies, **MODEL | {"exog": ["w_1", "w_2", "w_3"]})
    assert list(fit.params.index) == ["const", "w[b]", "w[c]", "w[d]", "x"]
    with pytest.raises(ValueError, match="level 'e' was not there"):
        fit.update(words.assign(w="e"))


def test_the_summary_and_the_json():
    data = synthetic(2000).copy()
    data.loc[[3, 9], "w"] = np.nan
    fit = jaxiv.fit(data, **MODEL)
    text = " ".join(fit.summary().split())
    assert "No. Observations: 1,998" in text and "Dropped (missing): 2" in text and "Partial F" in text
    assert f"x {fit.params['x']:.6g} {fit.std_errors['x']:.6g}" in text
    assert json.loads(json.dumps(fit.to_dict()))["conf_int"]["x"]["upper"] == fit.conf_int()["upper"]["x"]


@pytest.mark.parametrize(
    ("change", "model", "message"),
    [
        ({}, {"endog": ["x", "w"], "instruments": ["z1"], "exog": []}, "too few instruments: 1 for 2"),
        ({}, {"instruments": ["z11"]}, "unknown column 'z11'; did you mean 'z1'"),
        ({}, {"instruments": ["z1", "w"]}, "'w' is in both exog and instruments"),
        ({"z2": lambda d: 3 * d["z1"] - d["w"]}, {}, "'z2' is a combination of 'w', 'z1'"),
        ({"w": 7.0}, {}, "'w' is a combination of 'const'"),
        ({"x": lambda d: d["w"] / 3}, {}, "'x' is a combination of 'w'"),
        ({"z1": 0}, {}, "'z1' is zero in every row"),
        ({"x": lambda d: d["x"].mask(d.index == 5, np.inf)}, {}, "row 5, column 'x': 'inf' is infinite"),
        (
            {"w": lambda d: d["w"].astype(object).mask(d.index == 8, "two")},
            {},
            "row 8, column 'w': 'two' is not a number",
        ),
        ({"y": "high"}, {}, "row 0, column 'y': 'high' is not a number"),
        ({"y": np.nan}, {}, "no complete rows"),
        ({"w": pd.Timestamp("2000-01-01")}, {}, "not real numbers"),
        ({"z1": lambda d: d["z1"] + d["y"] / 9}, {"method": "tosg"}, "must be discrete"),
        ({}, {"method": "liml"}, "unknown method"),
        ({}, {"decimals": ","}, "did you mean 'decimal'"),
    ],
)
def test_bad_data(change, model, message):
    with pytest.raises(jaxiv.InputError, match=message):
        jaxiv.fit(synthetic(300).assign(**change), **MODEL | model)


def test_the_first_saved_format_still_opens():
    fit = jaxiv.load_fit(DATA / "fit-v1.npz")
    rest = fit.update(DATA / "wages.csv")
    rows = pd.read_csv(DATA / "wages.csv")
    again = jaxiv.fit(pd.concat([rows, rows]), "wage", "school", "near", ["age", "region"], "otsg", pilot=40)
    np.testing.assert_allclose(rest.params, again.params, rtol=1e-9)
    assert fit.nobs == 60


@pytest.mark.parametrize("whiten", [False, True])
def test_data_as_a_problem(whiten):
    data = synthetic(5000)
    problem, fit = jaxiv.resample(data, "y", "x", "z1", whiten=whiten), jaxiv.fit(data, "y", "x", "z1")
    if not whiten:
        np.testing.assert_allclose(problem.theta_star, fit.params)
        np.testing.assert_allclose(jaxiv.theory.twosls_covariance(problem) / 5000, fit.cov, rtol=1e-8)
    last = jaxiv.simulate(problem, [jaxiv.TwoSLS(), jaxiv.TOSG()], 5000, 256, checkpoints=1).isel(step=-1)
    assert abs(last["mse"][0] - last["efficiency_bound"][0]) < 4 * last["mse_se"][0]
    assert last["first_stage_error"][0] < 0.05 and last["mse"][1] < 30 * last["mse"][0]


@pytest.mark.filterwarnings("ignore:all rows went into the pilot", "ignore:.*standard errors from 2SLS")
@pytest.mark.parametrize("name", RELEASED)
def test_fits_of_the_first_format_carry_on_as_they_did(name, tmp_path):
    """Each was saved after 120 rows by the release that wrote the format, which also gave the numbers."""
    loaded = jaxiv.load_fit(DATA / "fits-v1" / f"{name}.npz")
    loaded.save(tmp_path / "again.npz")
    rest = pd.read_csv(DATA / "fits-v1" / "rows.csv")[120:]
    again = jaxiv.load_fit(tmp_path / "again.npz")
    for stage, fit in (("loaded", loaded), ("updated", loaded.update(rest)), ("updated", again.update(rest))):
        expected = RELEASED[name][stage]
        assert (fit.nobs, list(fit.params.index)) == (expected["nobs"], list(expected["params"]))
        np.testing.assert_allclose(fit.params, list(expected["params"].values()), rtol=1e-9)
        np.testing.assert_allclose(fit.std_errors, expected["std_errors"], rtol=1e-9)


def test_stochastic_2sls_and_gmm_end_near_their_exact_counterparts(tmp_path):
    z, x, y, _ = jaxiv.draw(jaxiv.HeteroskedasticIV(1, 3, heteroskedasticity=0.7), 60_000)
    arrays = {"y": y, "endog": x, "instruments": z}
    errors = {}
    for method, exact in (("s2sls", IV2SLS), ("sgmm", IVGMM)):
        ours = jaxiv.fit(**arrays, method=method, pilot=2000)
        theirs = exact(y, np.ones(len(y)), x, z).fit(cov_type="robust")
        gap = (ours.params.values - theirs.params.values) / theirs.std_errors.values
        assert ours.distance_to_2sls == pytest.approx(np.abs(gap).max(), rel=0.02) and np.abs(gap).max() < 1
        np.testing.assert_allclose(ours.std_errors, theirs.std_errors * np.sqrt(1 + gap**2), rtol=0.01)
        errors[method] = theirs.std_errors.iloc[-1]
        first = jaxiv.fit(**{k: v[:9000] for k, v in arrays.items()}, method=method, pilot=2000)
        first.save(tmp_path / method)
        assert json.loads(str(np.load(tmp_path / method)["fields"]))["stream"]["scaling"] == "invariant"
        assert (
            jaxiv.load_fit(tmp_path / method)
            .update(**{k: v[9000:] for k, v in arrays.items()})
            .params.equals(ours.params)
        )
    assert errors["sgmm"] < 0.9 * errors["s2sls"] and "two-step GMM" in ours.summary()

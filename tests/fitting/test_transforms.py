"""What `center`, `scale`, `poly` and `bs` learn, against formulaic."""

import json

import formulaic
import numpy as np
import pytest
from fit_helpers import instrumented, two_stage

import jaxiv
from jaxiv.fitting.readers import tables

ROWS = instrumented(900).assign(w=np.random.default_rng(1).gamma(2, size=900) + 1)
ROWS["y"] += np.sqrt(ROWS["w"])
SORTED = ROWS.sort_values("w", ignore_index=True)


def model(term):
    return f"y ~ 1 + {term} + [x ~ z]"


def chunks(data):
    return iter([data[:70], data[70:450], data[450:]])


@pytest.mark.parametrize(
    "term",
    [
        "center(w) + I(scale(log(w)) ** 2)",
        "poly(standardize(w), 3)",
        "bs(w, df=5)",
        "center(poly(w, 2, raw=True))",
        "center(bs(w, df=4))",
        "I(center(w) > 0)",
    ],
)
def test_transforms_learn_from_all_rows_that_can_be_read_twice(term, monkeypatch, tmp_path):
    monkeypatch.setattr(tables, "CHUNK_ROWS", 500)
    data = SORTED.assign(y=SORTED["y"].mask(SORTED.index < 30))  # as in R, these rows' w still counts
    expected = two_stage(data[30:], formulaic.model_matrix(f"0 + {term}", data)[30:])
    data.to_csv(tmp_path / "rows.csv")
    for source in (data, tmp_path / "rows.csv", list(chunks(data))):
        fit = jaxiv.fit(source, formula=model(term), pilot=100)
        np.testing.assert_allclose(fit.params, expected, rtol=1e-7)
    fit.save(tmp_path / "fit.npz")
    np.testing.assert_allclose(jaxiv.load_fit(tmp_path / "fit.npz").update(data).params, expected, rtol=1e-7)


def test_a_transform_passes_over_rows_without_its_argument():
    data = ROWS.copy()
    data.loc[0, ["w", "y"]] = 0, np.nan
    data.loc[1, "w"] = np.nan
    logs = np.log(data["w"][2:])
    fit = jaxiv.fit(data, formula=model("center(log(w))"))
    np.testing.assert_allclose(fit.params, two_stage(data[2:], logs - logs.mean()))
    with pytest.raises(jaxiv.InputError, match=r"row 0, column 'center\(log\(w\)\)'.* is not finite"):
        jaxiv.fit(data.assign(y=ROWS["y"]), formula=model("center(log(w))"))
    with pytest.raises(jaxiv.InputError, match="no complete rows: all 900"):
        jaxiv.fit(data.assign(w=np.nan), formula=model("center(w)"))


def test_an_iterator_fixes_its_transforms_on_the_pilot():
    data = ROWS.assign(w=ROWS["w"].mask(ROWS.index < 80))
    fit = jaxiv.fit(chunks(data), formula=model("I(center(w) * center(w))"), pilot=300)
    square = (data["w"] - data["w"][:300].mean()) ** 2
    np.testing.assert_allclose(fit.params, two_stage(data[80:], square[80:]), rtol=1e-8)
    assert fit.dropped == jaxiv.fit(chunks(data), formula=model("I(w**2)"), pilot=50).dropped == 80
    with pytest.raises(jaxiv.InputError, match="no complete rows among the first 50"):
        jaxiv.fit(chunks(data), formula=model("center(w)"), pilot=50)


@pytest.mark.parametrize(
    "term", ["center(w)", "scale(w)", "poly(w, 2)", "bs(w, df=4, lower_bound=1, upper_bound=20)"]
)
def test_later_rows_far_from_what_was_learnt_are_warned_of(term, tmp_path):
    options = {"formula": model(term), "pilot": 300}
    jaxiv.fit(SORTED[:300], **options).save(tmp_path / "fit.npz")
    with pytest.warns(jaxiv.JaxivWarning) as caught:
        at_once = jaxiv.fit(chunks(SORTED), **options)
        resumed = jaxiv.load_fit(tmp_path / "fit.npz").update(SORTED[300:600]).update(SORTED[600:])
        jaxiv.resample(iter([SORTED.iloc[np.arange(10_200) % 300], SORTED[600:]]), formula=model(term))
    assert at_once.warnings == resumed.warnings and str(caught[-1].message).startswith(term)
    means = f"mean of {SORTED['w'][:300].mean():.6g}, and later rows have {SORTED['w'][300:].mean():.6g}"
    assert at_once.warnings[0].startswith(term) and means in at_once.warnings[0]
    np.testing.assert_allclose(at_once.params, resumed.params)
    assert not jaxiv.fit(chunks(ROWS), **options).warnings


def test_any_collection_of_chunks_is_read_twice():
    by_number = dict(enumerate(chunks(SORTED)))
    fit = jaxiv.fit(by_number.values(), formula=model("center(w)"), pilot=100)
    np.testing.assert_allclose(fit.params, two_stage(SORTED, SORTED["w"] - SORTED["w"].mean()))


def test_an_argument_of_several_columns_is_watched():
    with pytest.warns(jaxiv.JaxivWarning, match=r"center\(poly.* keeps what it learnt"):
        jaxiv.fit(chunks(SORTED), formula=model("center(poly(w, 2, raw=True))"), pilot=300)


def test_only_what_a_transform_learnt_is_watched():
    wider = ROWS.assign(w=4 * ROWS["w"] - 3 * ROWS["w"].mean())
    with pytest.warns(jaxiv.JaxivWarning, match=r"scale\(w\) .* standard deviation"):
        jaxiv.fit(ROWS, formula=model("scale(w)")).update(wider)
    assert not jaxiv.fit(ROWS, formula=model("center(w)")).update(wider).warnings
    for term in ("poly(w, 2, raw=True)", "scale(w, 3, 2)", "bs(w, lower_bound=1, upper_bound=20)"):
        assert not jaxiv.fit(chunks(SORTED), formula=model(term), pilot=300).warnings


def as_version_2(fit, path):
    """Save a fit without the fields that version 3 added."""
    fit.save(path)
    saved = dict(np.load(path))
    fields = json.loads(str(saved["fields"]))
    del fields["records"], fields["design"]["verbatim"]
    np.savez(path, **saved | {"fields": json.dumps(fields), "format_version": 2})
    return path


@pytest.mark.parametrize("term", ["center(w)", "scale(w)", "poly(w, 2)"])
def test_a_fit_saved_in_version_2_is_watched_too(term, tmp_path):
    saved = jaxiv.load_fit(as_version_2(jaxiv.fit(ROWS, formula=model(term)), tmp_path / "fit.npz"))
    assert not saved.update(ROWS).warnings
    with pytest.warns(jaxiv.JaxivWarning, match="keeps what it learnt"):
        saved.update(ROWS.assign(w=ROWS["w"] + 5))


def test_a_sum_of_conditions_saved_in_version_2_is_warned_of(tmp_path):
    fit = jaxiv.fit(ROWS, formula=model("I((w > 2) + (w > 3))"))
    with pytest.warns(jaxiv.JaxivWarning, match="sum of conditions.*fit the data again"):
        jaxiv.load_fit(as_version_2(fit, tmp_path / "fit.npz"))

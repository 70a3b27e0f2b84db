"""Dummies, products and formulas, against linearmodels and NumPy."""

import io
import itertools
import json

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from fit_helpers import two_stage
from hypothesis import given, settings
from hypothesis import strategies as st
from linearmodels.iv import IV2SLS

import jaxiv
from jaxiv.cli.main import cli
from jaxiv.fitting import tracker

pytestmark = pytest.mark.filterwarnings("ignore:weak instruments")


def sample(rows=600, seed=0):
    generator = np.random.default_rng(seed)
    z, h, w, e = generator.normal(size=(4, rows))
    g, q, r = (generator.choice(list(levels), rows) for levels in ("ab", "pqr", "uv"))
    x, v = z + w + h, generator.uniform(1, 3, rows)
    y = 2 * x + 3 * w * (g == "a") + w**2 + (q == "p") * v + h + e * z
    data = {"y": y, "x": x, "z": z, "w": w, "v": v, "g": g, "q": q, "r": r}
    return pd.DataFrame(data).assign(year=generator.integers(1, 5, rows), **{"net pay": v + 1})


ROWS = sample()
BY_W = ROWS.sort_values("w")


def with_an_empty_cell(data):
    return data.assign(q=data["q"].mask((data["g"] == "a") & (data["q"] == "r"), "p"))


def cells(data, term):
    """A column for every combination of the term's levels."""
    choices = []
    for name in term.split(":"):
        values = np.array(data[name].tolist())
        choices.append([values == level for level in np.unique(values)] if name in "gqr" else [values])
    return [np.prod(parts, axis=0, dtype=float) for parts in itertools.product(*choices)]


def reference(data, exog, instruments, intercept=True):
    """linearmodels, on orthonormal bases of what the terms span, so with no coding at all."""

    def basis(columns):
        u, s, _ = np.linalg.svd(columns, full_matrices=False)
        return u[:, s > 1e-8]

    spanned = [np.ones(len(data))] * intercept + [c for term in exog for c in cells(data, term)]
    controls = basis(np.column_stack(spanned))
    z = np.column_stack([c for term in instruments for c in cells(data, term)])
    return IV2SLS(data["y"], controls, data["x"], basis(z - controls @ (controls.T @ z))).fit()


def assert_same_slope(ours, theirs):
    assert len(ours.params) == len(theirs.params)
    assert ours.params["x"] == pytest.approx(theirs.params["x"], rel=1e-7)
    assert ours.std_errors["x"] == pytest.approx(theirs.std_errors["x"], rel=1e-7)


def as_formula(term):
    names = term.split(":")
    return ":".join(n if names.count(n) == 1 else f"I({n}**{names.count(n)})" for n in dict.fromkeys(names))


FACTORS = st.lists(st.sampled_from("gqr"), max_size=3, unique=True)
TERMS = st.tuples(st.lists(st.sampled_from("wv"), max_size=3), FACTORS).map(lambda p: p[0] + p[1]).filter(len)


@settings(max_examples=20)
@given(
    st.lists(TERMS.flatmap(st.permutations), min_size=1, max_size=4, unique_by=lambda t: tuple(sorted(t))),
    st.lists(FACTORS.filter(lambda names: len(names) < 3), min_size=1, max_size=2, unique_by=frozenset),
    st.booleans(),
    st.booleans(),
)
def test_random_models(controls, slopes, intercept, empty):
    data = with_an_empty_cell(ROWS) if empty else ROWS
    exog, instruments = [":".join(term) for term in controls], [":".join(["z", *term]) for term in slopes]
    theirs = reference(data, exog, instruments, intercept)
    assert_same_slope(jaxiv.fit(data, "y", "x", instruments, exog, intercept=intercept), theirs)
    formula = f"y ~ {int(intercept)} + {' + '.join(map(as_formula, exog))} + [x ~ {' + '.join(instruments)}]"
    assert_same_slope(jaxiv.fit(data, formula=formula), theirs)


@pytest.mark.parametrize(
    ("exog", "intercept", "names"),
    [
        (["g", "w:g", "w:w"], True, "const g[b] w:g[a] w:g[b] w:w"),
        (["w:g", "W"], True, "const w:g[b] W"),
        (["g:r"], True, "const g[a]:r[v] g[b]:r[u] g[b]:r[v]"),
        (["g:r", "q"], False, "g[a]:r[u] g[a]:r[v] g[b]:r[u] g[b]:r[v] q[q] q[r]"),
        (["q:g", "g"], False, "q[q]:g[a] q[q]:g[b] q[r]:g[a] q[r]:g[b] g[a] g[b]"),
    ],
)
def test_the_names_of_products(exog, intercept, names):
    fit = jaxiv.fit(ROWS, "y", "x", "z", exog, intercept=intercept)
    assert list(fit.params.index) == [*names.split(), "x"]
    assert_same_slope(fit, reference(ROWS, [term.lower() for term in exog], ["z"], intercept))


FORMULAS = [
    "y ~ 1 + I(w**2) + C(g) + [x ~ z]",
    "y ~ [x ~ z]",
    "np.log(v) ~ w + [x + x:w ~ z + z:w] + q",
    "y ~ 1 + q*C(year) + log(`net pay`) + [x ~ z + I(z**3)]",
    "y ~ 1 + g:q + w:q:r + [x ~ z:C(q)]",
    "y ~ 1 + C(year) + year:w + C(w > 0) + [x ~ z]",
    "y ~ 1 + C(q, Treatment('q')) + C(year, contr.treatment(base=3)) + [x ~ z]",
    "y ~ 1 + I((q == 'p') * v) + {-w / 2} + I((w > 0) & (v <= 2)) + np.maximum(v, 2) + [x ~ z]",
    "y ~ 1 + center(year):g + poly(w, 3) + scale(np.exp(v)) + Q('net pay') + [x ~ z]",
    "y ~ 1 + bs(v, df=4) + poly(w, 2):g + [x ~ z]",
]


@pytest.mark.parametrize("formula", FORMULAS)
def test_formulas_match_linearmodels(formula, tmp_path):
    fit, theirs = jaxiv.fit(ROWS, formula=formula), IV2SLS.from_formula(formula, ROWS).fit()
    pd.testing.assert_series_equal(fit.params, theirs.params, rtol=1e-7)
    pd.testing.assert_series_equal(fit.std_errors, theirs.std_errors, rtol=1e-7)
    fit.save(tmp_path / "fit.npz")
    twice = jaxiv.load_fit(tmp_path / "fit.npz").update(BY_W[:300]).update(BY_W[300:])
    np.testing.assert_allclose(twice.params, theirs.params, rtol=1e-7)


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ("(w > 0) + (v > 2) + (g == 'a')", lambda w, v, g: w + v + g),
        ("(w > 0) - (v > 2)", lambda w, v, g: w - v),
        ("-(w > 0) + (v > 2) * (g == 'a')", lambda w, v, g: v * g - w),
        ("((w > 0) + (v > 2)) == 2", lambda w, v, g: w * v),
        ("((w > 0) | (v > 2)) + np.maximum(v > 2, g == 'a')", lambda w, v, g: (w | v) + (v | g)),
        ("~(w > 0) + ~((v > 2) & (g == 'a'))", lambda w, v, g: 2 - w - v * g),
        ("exp(w > 0) / 3 + log1p(v > 2)", lambda w, v, g: np.exp(w) / 3 + np.log1p(v)),
    ],
)
def test_conditions_are_0_and_1_in_arithmetic(expression, expected):
    by_hand = expected(*(c.astype(int) for c in (ROWS["w"] > 0, ROWS["v"] > 2, ROWS["g"] == "a")))
    fit = jaxiv.fit(ROWS, formula=f"y ~ 1 + I({expression}) + [x ~ z]")
    np.testing.assert_allclose(fit.params, two_stage(ROWS, by_hand), rtol=1e-9)


@pytest.mark.parametrize(
    "controls", ["C(g)", "g:q", "I(w > 0) + I(w <= 0)", "v + I(3 - v)", "I(0 * w + 2)", "w:g", "I(w + 2000)"]
)
def test_rsquared_is_centred_if_the_regressors_span_a_constant(controls):
    data, formula = ROWS.assign(y=ROWS["y"] + 20), f"y ~ {controls} + [x ~ z]"
    expected = IV2SLS.from_formula(formula, data).fit().rsquared
    assert jaxiv.fit(data, formula=formula).rsquared == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [
        ("y ~ w | g | x ~ z", "y ~ 1 + w + C(g) + [x ~ z]"),
        ("y ~ 1 | g^q + r | x ~ z + v", "y ~ 1 + C(g):C(q) + C(r) + [x ~ z + v]"),
        ("y ~ 0 + I((w > 0) | (v > 2)) | x ~ z", "y ~ 0 + I((w > 0) | (v > 2)) + [x ~ z]"),
        ("y ~ i(g) + w^2 - 1 | x ~ I(z^3)", "y ~ 0 + C(g) + I(w**2) + [x ~ I(z**3)]"),
        ("y ~ 1 | g[w] + q[[v]] | x ~ z", "y ~ 1 + C(g) + C(g):w + C(q):v + [x ~ z]"),
        ("y ~ w | 0 | (x ~ z)", "y ~ 1 + w + [x ~ z]"),
        ("y ~ 1 + [x ~ z] + w | g", "y ~ 1 + [x ~ z] + w + C(g)"),
    ],
)
def test_a_formula_with_bars_is_shown_in_our_spelling(theirs, ours):
    with pytest.raises(jaxiv.InputError, match="fixest") as caught:
        jaxiv.fit(ROWS, formula=theirs)
    assert str(caught.value).endswith(repr(ours))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ w", "a formula reads"),
        ("y ~ w:[x ~ z]", "a formula reads"),
        ("y ~ x + w | z + w", r"fixest.*\[endogenous ~ instruments\]"),
        ("y ~ 1 + [x ~ z | w]", "cannot read the bar"),
        ("y ~ 1 + (w | g) + [x ~ z]", "cannot read"),
        ("y ~ 1 + (w + [x ~ z]", "cannot read the formula"),
        ("y ~ 1 + ww + [x ~ z]", "unknown column 'ww'; did you mean 'w'"),
        ("y + v ~ [x ~ z]", "y must be one column"),
        ("y ~ 1 + log(w) + [x ~ z]", r"row \d+, column 'log\(w\)': 'nan' is not finite"),
        ("y ~ 1 + log(g) + [x ~ z]", "row 0, column 'g': '.' is not a number"),
        ("y ~ 1 + I(w - w.mean()) + [x ~ z]", "'w.mean.*' is not arithmetic"),
        ("y ~ 1 + lag(w) + [x ~ z]", "is not arithmetic"),
        ("y ~ 1 + np.log(v, w) + [x ~ z]", "is not arithmetic"),
        ("y ~ 1 + 2:w + [x ~ z]", "'2' names no column"),
        ("y ~ 1 + poly(w, power=2) + [x ~ z]", "cannot compute"),
        ("y ~ 1 + C(g, Sum) + [x ~ z]", "the only coding is by dummies"),
        ("y ~ 1 + C(g, Treatment('c')) + [x ~ z]", "unknown level 'c'"),
        ("y ~ 1 + w + I(2 * w) + [x ~ z]", "collinear columns"),
        ("y ~ 1 + w:g + [x ~ z + w]", "'w' is a combination of"),
        ("y ~ 1 + w + [x ~ z + w]", "'w' is in both exog and instruments"),
        ("y ~ 1 + g:q + [g ~ z]", "do not identify"),
    ],
)
def test_bad_formulas(formula, message):
    with pytest.raises(jaxiv.InputError, match=message):
        jaxiv.fit(ROWS, formula=formula)


def test_a_quoted_name_may_hold_the_signs_of_a_formula():
    data = ROWS.rename(columns={"w": "w ~ 1", "z": "z]"})
    fit = jaxiv.fit(data, formula="y ~ 1 + `w ~ 1` + [x ~ `z]`]")
    np.testing.assert_allclose(fit.params, two_stage(ROWS, ROWS["w"]), rtol=1e-9)


@pytest.mark.parametrize("extra", [{"exog": "w"}, {"intercept": False}])
def test_a_formula_states_the_whole_model(extra):
    with pytest.raises(jaxiv.InputError, match=f"leave out {next(iter(extra))}"):
        jaxiv.fit(ROWS, formula="y ~ 1 + [x ~ z]", **extra)


@pytest.mark.parametrize(
    "code",
    [
        "I(v + open('mark', 'w').close())",
        "np.save('mark', v)",
        "center(v, ddof=open('mark', 'w'))",
        "v.tofile('mark')",
    ],
)
def test_a_saved_fit_runs_no_code(code, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    jaxiv.fit(ROWS, formula="y ~ 1 + log(v) + [x ~ z]").save("fit.npz")
    saved = dict(np.load(io.BytesIO((tmp_path / "fit.npz").read_bytes())))
    np.savez("fit.npz", **saved | {"fields": str(saved["fields"]).replace("log(v)", code)})
    with pytest.raises(jaxiv.InputError, match="cannot be used"):
        jaxiv.load_fit("fit.npz")
    assert [path.name for path in tmp_path.iterdir()] == ["fit.npz"]


@pytest.mark.parametrize("second_pass", [False, True])
def test_an_empty_cell_is_dropped_and_listed(second_pass, monkeypatch):
    if second_pass:
        monkeypatch.setattr(tracker, "MOST_FOURTH_MOMENTS", 10)
    data = with_an_empty_cell(ROWS).assign(again=ROWS["g"].str.upper())
    fit = jaxiv.fit(data, "y", "x", "z:q:g", ["g", "q:g", "again"], pilot=100)
    assert_same_slope(fit, reference(data, ["q:g"], ["z:q:g"]))
    assert fit.omitted == fit.to_dict()["omitted"] == ["q[r]:g[a]", "again[B]", "z:q[r]:g[a]"]
    assert "Dropped (empty or redundant): q[r]:g[a], again[B]" in fit.summary()
    problem = jaxiv.resample(data, formula="y ~ 1 + g + q:g + [x ~ z:q:g]")
    assert problem.theta_star[-1] == pytest.approx(fit.params["x"])


@pytest.mark.parametrize("room", [10**8, 10**4])
def test_a_cell_that_fills_later_comes_back(room, monkeypatch, tmp_path):
    monkeypatch.setattr(tracker, "LARGEST_PILOT_BYTES", room)
    first, rest = with_an_empty_cell(ROWS[:400]), ROWS[400:]
    jaxiv.fit(first, "y", "x", "z", ["g", "q:g"], pilot=100).save(tmp_path / "fit.npz")
    fit = jaxiv.load_fit(tmp_path / "fit.npz").update(rest)
    assert_same_slope(fit, reference(pd.concat([first, rest]), ["q:g"], ["z"]))
    assert not fit.omitted


@pytest.mark.parametrize("room", [10**8, 10**4])
def test_a_streaming_method_passes_over_an_empty_cell(room, monkeypatch):
    monkeypatch.setattr(tracker, "LARGEST_PILOT_BYTES", room)
    data, options = with_an_empty_cell(ROWS), {"method": "otsg", "pilot": 200}
    fit = jaxiv.fit(data, "y", "x", "z", "g:q", **options)
    joined = jaxiv.fit(data.assign(cell=data["g"] + data["q"]), "y", "x", "z", "cell", **options)
    np.testing.assert_allclose(fit.params, joined.params, rtol=1e-8)
    assert fit.distance_to_2sls > 0
    if room == 10**4:
        with pytest.raises(jaxiv.InputError, match=r"'g\[a\]:q\[r\]' was empty or redundant in the pilot"):
            fit.update(ROWS)


def test_an_endogenous_variable_in_a_control_is_warned_of():
    for model in (
        {"y": "y", "endog": "x", "instruments": "z", "exog": ["w", "X:w"]},
        {"formula": "y ~ 1 + I(x**2) + [x:g ~ z:g]"},
    ):
        with pytest.warns(jaxiv.JaxivWarning, match=r"the control .* holds an endogenous variable"):
            jaxiv.fit(ROWS, **model)
    assert not jaxiv.fit(ROWS, formula="y ~ 1 + w + g + [x + x:w ~ z + z:w]").warnings


def test_the_command_takes_a_formula_and_missing_values(tmp_path):
    def run(*arguments):
        return CliRunner().invoke(cli, ["fit", str(tmp_path / "rows.csv"), "--json", *map(str, arguments)])

    ROWS.assign(v=[-9, -8, *ROWS["v"][2:]]).to_csv(tmp_path / "rows.csv", index=False)
    formula, saved = "y ~ 1 + log(v) + [x ~ z]", tmp_path / "fit.npz"
    first = json.loads(run("--formula", formula, "--na-values", "-9, -8", "--save", saved).stdout)
    assert first["params"] == pytest.approx(IV2SLS.from_formula(formula, ROWS[2:]).fit().params.to_dict())
    assert json.loads(run("--formula", formula, "--resume", saved).stdout)["dropped"] == 4
    assert "fitted with formula" in str(run("--formula", "y ~ [x ~ z]", "--resume", saved).exception)

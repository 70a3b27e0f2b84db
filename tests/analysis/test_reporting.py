"""Kept paths, performance measures and tables."""

import shutil
import subprocess
import warnings

import numpy as np
import pytest
import xarray as xr
from helpers import DATA, in_process, one_line_error
from matplotlib.figure import Figure
from scipy import stats

import jaxiv
from jaxiv import OTSG, TOSG, Averaged, PowerLaw

PROBLEM = jaxiv.ConfoundedIV(
    2, 3, c=0.5, theta_star=[1.0, -2.0], gamma_star=[[1, 0.5], [-0.3, 1], [0.7, 0.2]]
)
STEP = PowerLaw(0.5, 0.7, 30.0)
NAME = "[a_b] & 5% {x}--\\ $y^2$ #~<|>\n*β"
METRICS = {"error": lambda e, p: e.theta - p.theta_star, "three": lambda e, p: e.theta[0] * np.arange(3)}


def run(steps=400, trials=200, **options):
    algorithms = {"TOSG": TOSG(STEP), NAME: Averaged(OTSG(STEP, STEP), level=0.9)}
    return jaxiv.simulate(PROBLEM, algorithms, steps, trials, keep_paths=True, metrics=METRICS, **options)


@pytest.fixture(scope="module")
def result():
    return run()


def test_paths_vectors_and_the_truth(result, tmp_path):
    assert result["theta_path"].dims == ("algorithm", "step", "trial", "coef")
    replayed = jaxiv.replay(TOSG(STEP), *jaxiv.draw(PROBLEM, 50, 7)).theta
    np.testing.assert_allclose(
        result["theta_path"].sel(algorithm="TOSG", step=50, trial=7), replayed, rtol=1e-4
    )
    errors = result["theta_path"] - result["theta_star"]
    np.testing.assert_allclose(result["error_trials"], errors, atol=1e-6)
    np.testing.assert_allclose(result["error_se"], errors.std("trial", ddof=1) / 200**0.5, atol=1e-6)
    assert result["three"].dims[-1] == "three_entry" and "three_se_2" in jaxiv.summary(result)
    run(100, 70, out=tmp_path)
    run(out=tmp_path)
    xr.testing.assert_allclose(jaxiv.load(tmp_path), result, atol=1e-5)
    with pytest.raises(jaxiv.InputError, match="needs keep_trials"):
        run(keep_trials=False)


def test_a_moving_truth_and_a_metric_that_had_one_of_the_new_names():
    moving = jaxiv.simulate(jaxiv.Drifting(PROBLEM, 0.1), TOSG(0.02), 100, 32, keep_paths=True)
    measures = jaxiv.performance(moving, [50, 100])
    np.testing.assert_allclose(
        (measures["rmse"] ** 2).sum("coef"), moving["mse"].sel(step=[50, 100]), rtol=1e-4
    )
    own = jaxiv.simulate(
        PROBLEM, TOSG(STEP), 10, 32, metrics=dict.fromkeys(["theta_star", "theta_path"], lambda e, p: 7)
    )
    assert "theta_star" not in moving and (own["theta_star"] == 7).all() and (own["theta_path"] == 7).all()


def test_performance_against_scipy(result):
    found = jaxiv.performance(result, 100).sel(algorithm=NAME, coef=1)
    errors = result["theta_path"].sel(algorithm=NAME, step=100, coef=1).values.astype(float) + 2
    rmse = stats.bootstrap([errors], lambda e, axis: (e**2).mean(axis) ** 0.5, rng=0, n_resamples=2000)
    expected = {"bias": errors.mean(), "bias_se": stats.sem(errors), "empirical_se": stats.tstd(errors)}
    expected |= {"rmse": np.linalg.norm(errors) / 200**0.5, "empirical_se_se": stats.tstd(errors) / 398**0.5}
    np.testing.assert_allclose([found[name] for name in expected], list(expected.values()), rtol=1e-6)
    assert found["rmse_se"] == pytest.approx(rmse.standard_error, rel=0.07)
    assert found["coverage"] == result["coverage"].sel(algorithm=NAME, step=100, coef=1) > 0


def test_performance_never_takes_the_last_theta_for_an_earlier_one(result):
    pathless = result.drop_vars("theta_path")
    xr.testing.assert_allclose(jaxiv.performance(pathless), jaxiv.performance(result))
    for wrong in (
        lambda: jaxiv.performance(pathless, 100),
        lambda: jaxiv.performance(pathless.sel(step=100)),
    ):
        with pytest.raises(jaxiv.InputError, match="keep_paths"):
            wrong()
    with pytest.raises(jaxiv.InputError, match="nearest is 100"):
        jaxiv.performance(result, 101)


def test_diverged_trials_are_counted_everywhere():
    with warnings.catch_warnings(action="ignore"):
        result = jaxiv.sweep(PROBLEM, TOSG(STEP), {"alpha.scale": [0.5, 500.0]}, 400, 32)
    fits, measures = jaxiv.rates(result), jaxiv.performance(result)
    assert (
        np.isnan(fits["slope"].values).tolist()
        == np.isnan(measures["bias"][:, 0]).values.tolist()
        == [False, True]
    )
    for data in (result, fits, measures):
        header, *_, last = jaxiv.table(data).splitlines()
        assert header.endswith("diverged") and last.endswith(" 32")


def test_values_are_rounded_to_their_errors():
    values = {"a": [0.123456, -1234.56, 3.21e-7, np.nan, 5.0], "a_se": [0.00996, 12.3, 4.56e-9, np.nan, 0.0]}
    data = xr.Dataset({name: ("k", column) for name, column in values.items()})
    cells = [line[1:].strip() for line in jaxiv.table(data).splitlines()[1:]]
    assert cells == ["0.123 (0.010)", "-1235 (12)", "3.210e-7 (0.046e-7)", "-", "5.00"]
    assert r"$3.210\,(0.046) \times 10^{-7}$" in jaxiv.table(data, "latex")


def test_names_stay_text(result):
    import markdown

    html = markdown.markdown(jaxiv.table(result, "markdown"), extensions=["tables"])
    assert html.count("<tr>") == 3 and html.count("<td") == 10 and "<em>" not in html and "[a_b]" in html
    row = jaxiv.table(result, "latex").splitlines()[5]
    assert row.startswith(r"{[}a\_b{]} \& 5\% \{x\}-{}-{}\textbackslash{} \$y\textasciicircum{}2\$ \#")


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="there is no LaTeX")
def test_latex_compiles(result, tmp_path):
    tables = "\n\n".join(
        jaxiv.table(one, "latex", across=across)
        for one in (result, jaxiv.performance(result), jaxiv.rates(result))
        for across in (None, "algorithm")
    )
    page = rf"\documentclass{{article}}\usepackage{{booktabs}}\begin{{document}}{tables}\end{{document}}"
    (tmp_path / "t.tex").write_text(page, encoding="utf-8")
    done = subprocess.run(
        ["pdflatex", "-halt-on-error", "t.tex"], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout


def test_the_command(result, tmp_path):
    jaxiv.save(result, path := tmp_path / "r.nc")
    done = in_process(
        "table", path, "--of", "performance", "--step", 100, "--format", "latex", "--columns", "bias"
    )
    assert done.stdout == jaxiv.table(jaxiv.performance(result, 100), "latex", columns=["bias"]) + "\n"
    assert "unknown" in one_line_error(in_process("table", path, "--columns", "nothing")).lower()
    assert "MSE" in in_process("table", DATA / "run-v1").stdout


def test_medians_and_their_errors_where_there_is_no_mean():
    """Each of 300 coefficients is a study of 400 Cauchy errors, so their medians show the true spread."""
    errors = stats.cauchy(0.5).rvs((400, 300), random_state=0)
    squares = (errors**2).sum(1)
    variables = {"theta": (("trial", "coef"), errors), "theta_star": ("coef", np.zeros(300))}
    variables |= {"sq_error": ("trial", squares), "mse": squares.mean(), "diverged": 0}
    study = xr.Dataset(variables, {"step": 10}, {"steps": 10})
    measures = jaxiv.performance(study)
    for name, values in (("median_bias", errors), ("median_absolute_error", abs(errors))):
        np.testing.assert_allclose(measures[name], np.median(values, 0))
        spread = np.median(values, 0).std(ddof=1)
        assert measures[f"{name}_se"].mean() == pytest.approx(spread, rel=3 / 600**0.5)
    study["sq_error"][:100] = np.inf
    measures = jaxiv.performance(study)
    assert measures["median_bias"].isnull().all()
    lost = np.vstack([np.full((100, 300), np.inf), abs(errors[100:])])
    np.testing.assert_allclose(measures["median_absolute_error"], np.median(lost, 0))


@pytest.fixture(scope="module")
def horizons():
    algorithms = {NAME: jaxiv.TwoSLS(intervals="classical", level=0.9), "TOSG": TOSG(STEP)}
    return jaxiv.horizon_study(jaxiv.ConfoundedIV(1, 1, c=0.5), [1000, 4000], algorithms, 1000)


def test_power_against_the_normal_limit(horizons):
    shifts = np.array([-0.03, 0, 0.01, 0.03])
    tests = jaxiv.power(horizons, shifts, [1000, 4000]).sel(coef=0)
    assert tests["rejection"].sel(algorithm="TOSG").isnull().all()
    tests = tests.sel(algorithm=NAME)
    distances = shifts / np.sqrt(0.5 / np.array([[1000], [4000]]))  # the variance of 2SLS is 2 c^2 / n
    expected = stats.norm.sf(stats.norm.ppf(0.95) - distances) + stats.norm.sf(
        stats.norm.ppf(0.95) + distances
    )
    errors = np.sqrt(expected * (1 - expected) / 1000)
    np.testing.assert_array_less(abs(tests["rejection"] - expected), 4 * errors)
    np.testing.assert_allclose(tests["rejection_se"], errors, rtol=0.2)
    np.testing.assert_allclose(tests["size"], 1 - horizons["coverage"].sel(algorithm=NAME, coef=0), atol=1e-6)
    ax = jaxiv.plots.power(tests.isel(step=0), ax=Figure().add_subplot())
    curve, size, _, nominal = ax.lines
    np.testing.assert_array_equal(curve.get_ydata(), tests["rejection"][0])
    assert size.get_xydata().tolist() == [[0, tests["size"][0]]]
    assert nominal.get_ydata()[0] == pytest.approx(0.1) and nominal.get_label() == "nominal 10%"


def test_power_refuses_what_it_cannot_test(horizons):
    for result, shifts, message in (
        (horizons, [0, 0], "distinct numbers"),
        (horizons, [], "shifts"),
        (horizons, [np.nan], "shifts"),
        (horizons.drop_vars("width"), [0], "an algorithm with intervals"),
        (horizons.drop_vars("width_trials"), [0], "lacks each trial's interval"),
        (horizons.drop_dims("trial"), [0], "keep_trials"),
    ):
        with pytest.raises(jaxiv.InputError, match=message):
            jaxiv.power(result, shifts)


def test_sample_sizes_as_rows_and_algorithms_side_by_side(horizons, tmp_path):
    measures = jaxiv.performance(horizons, [1000, 4000]).sel(coef=0)
    latex = jaxiv.table(measures, "latex", columns=["rmse", "coverage"], across="algorithm", decimals=4)
    _, _, titles, rules, header, _, *body, _, _ = latex.splitlines()
    assert titles.endswith(r"& \multicolumn{2}{c}{TOSG} \\") and r"{c}{{[}a\_b" in titles
    assert rules == r"\cmidrule(lr){2-3} \cmidrule(lr){4-5}"
    assert header.replace(" ", "") == r"$n$&RMSE&Coverage&RMSE&Coverage\\"
    values, errors = (line.replace(" ", "").split("&") for line in body[:2])
    rmse = np.sqrt(horizons["mse"].sel(step=1000).values)
    assert [values[i] for i in (0, 1, 3, 4)] == ["1,000", f"${rmse[0]:.4f}$", f"${rmse[1]:.4f}$", r"--\\"]
    assert errors[3] == f"(${measures['rmse_se'].sel(algorithm='TOSG', step=1000):.4f}$)"
    assert len(jaxiv.table(horizons).splitlines()) == 1 + 2 * 2
    jaxiv.save(horizons, tmp_path / "r.nc")
    done = in_process(
        "table", tmp_path / "r.nc", "--of", "performance", "--across", "algorithm", "--decimals", 2
    )
    every_size = jaxiv.performance(horizons, horizons["step"])
    assert done.stdout == jaxiv.table(every_size, across="algorithm", decimals=2) + "\n"
    with pytest.raises(jaxiv.InputError, match="algorithm"):
        jaxiv.table(measures, across="algoritm")


def test_a_list_of_points_is_set_across_and_a_bent_slope_is_marked():
    points = {"problem.rho": ("point", [1.0, 1.0, 4.0]), "alpha": ("point", [0.1, 0.2, 0.1])}
    variables = {"slope": ("point", [-1.0, -0.5, -0.75]), "straight": ("point", [True, False, True])}
    slopes = xr.Dataset(variables, points)
    _, header, *rows, note = jaxiv.table(slopes, columns="slope", across="problem.rho").splitlines()
    assert header.split("  ") == ["alpha", "rho = 1", "rho = 4"] and note.startswith("* The curve is not")
    assert [row.split() for row in rows] == [["0.1", "-1.00", "-0.750"], ["0.2", "-0.500*", "-"]]
    with pytest.raises(jaxiv.InputError, match="same labels"):
        jaxiv.table(slopes.isel(point=[0, 0]), across="alpha")

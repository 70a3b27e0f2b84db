"""Kept paths, performance measures and tables."""

import shutil
import subprocess
import warnings

import numpy as np
import pytest
import xarray as xr
from helpers import DATA, in_process, one_line_error
from optimisation import unoptimised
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


@pytest.fixture(scope="module", autouse=True)
def brief_runs(_compiled_code):
    with unoptimised():
        yield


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
        jaxiv.table(one, "latex") for one in (result, jaxiv.performance(result), jaxiv.rates(result))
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

"""What the plots show."""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxiv
from jaxiv import OTSG, plots
from jaxiv.plots.report import save_report

PROBLEM = jaxiv.ConfoundedIV(1, 2)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def swept():
    with warnings.catch_warnings(action="ignore"):
        grid = {"alpha": [0.001, 0.01, 50.0], "beta": [0.01, 0.05], "problem.c": [0.5, 1.0]}
        return jaxiv.sweep(PROBLEM, [OTSG(), jaxiv.Averaged(OTSG())], grid, 300, 32)


def legend(ax):
    ax.figure.canvas.draw()
    return [text.get_text().strip() for text in ax.get_legend().get_texts()]


def test_convergence_draws_the_means_on_the_given_axes():
    result = jaxiv.simulate(PROBLEM, {"_a": jaxiv.TOSG(), "$b^$": OTSG()}, 300, 32)
    _, ax = plt.subplots()
    assert plots.convergence(result, ax=ax, slope=-1, theory={"floor": 0.1}) is ax
    np.testing.assert_array_equal(ax.lines[1].get_ydata(), result["mse"][1])
    assert legend(ax) == ["_a", r"\$b^\$", "2SLS variance", "floor"]
    assert ax.get_xscale() == ax.get_yscale() == "log" and ax.get_xlabel() and ax.get_ylabel()
    alone = plots.convergence(result.sel(algorithm="$b^$"), band="se")
    assert alone.lines[0].get_color() == ax.lines[1].get_color() != ax.lines[0].get_color()
    assert alone.collections[0].get_paths()[0].vertices[:, 1].min() > 0


def test_diverged_trials_are_shown(swept):
    plane = swept.sel({"algorithm": "OTSG", "problem.c": 1.0})
    marks = {c.get_label(): c.get_offsets().tolist() for c in plots.heatmap(plane).collections}
    assert marks["trials diverged"] == [[2, 0], [2, 1]] and len(marks["smallest"]) == 1
    assert "alpha = 50 (32 of 32 diverged)" in legend(plots.convergence(plane.sel(beta=0.05)))
    assert "trials diverged" in legend(plots.profile(plane.sel(beta=0.05)))
    with pytest.raises(ValueError, match=r"result\.sel"):
        plots.heatmap(swept.sel(algorithm="OTSG"))


@pytest.mark.parametrize("fixed", [[], ["beta"], ["beta", "problem.c"], ["algorithm", "beta"]])
def test_any_sweep_gets_a_report(swept, fixed, tmp_path):
    names = [path.name for path in save_report(swept.isel(dict.fromkeys(fixed, 0)), tmp_path)]
    assert names == ["sweep.png", "convergence.png", "metrics.png"]


def test_a_list_of_points_a_single_checkpoint_and_total_divergence_get_reports(tmp_path):
    points = [{"alpha": 0.01 * i, "beta": 0.1 / i} for i in range(1, 7)]
    with warnings.catch_warnings(action="ignore", category=jaxiv.JaxivWarning):
        for result in (
            jaxiv.sweep(PROBLEM, OTSG(), points, 300, 32),
            jaxiv.simulate(PROBLEM, OTSG(0.01, 0.01), 1, 1),
            jaxiv.simulate(PROBLEM, OTSG(90.0, 90.0), 300, 32, checkpoints=1),
        ):
            assert tmp_path / "convergence.png" in save_report(result, tmp_path)


def test_the_fitted_curve():
    problem, algorithm = jaxiv.NonlinearIV(), jaxiv.TOSG(model=jaxiv.FeatureBasis())
    fitted, truth = plots.fitted_curve(
        jaxiv.simulate(problem, algorithm, 20_000, 32, checkpoints=1), problem, algorithm
    ).lines
    np.testing.assert_allclose(truth.get_ydata(), np.sin(truth.get_xdata()), atol=1e-6)
    assert np.abs(fitted.get_ydata() - truth.get_ydata()).mean() < 0.15

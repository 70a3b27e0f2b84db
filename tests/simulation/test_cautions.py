"""Each warning comes when it should, names its cause, and stays away from ordinary runs."""

import warnings

import numpy as np
import pytest
import xarray as xr
from designs import DESIGNS, Wage

import jaxiv
from jaxiv import O2SLS, OTSG, S2SLS, SGMM, SLIM, Averaged, Drifting, JaxivWarning, LinearIV, Markov, TwoSLS
from jaxiv.simulation import cautions
from jaxiv.simulation.cautions import conditioning, tails
from jaxiv.simulation.points import Point
from jaxiv.simulation.probe import setting_for

YEAR = DESIGNS["a calendar year"]


def point_of(problem, algorithm, steps):
    setting = setting_for(problem, steps)
    return Point(problem, setting, algorithm.resolve(setting), algorithm)


def foretold(problem, algorithm, steps=10_000, dtype="float32"):
    """The warnings that come before a run, with nothing compiled."""
    return " ".join(cautions.foretold([point_of(problem, algorithm, steps)], np.dtype(dtype)))


@pytest.mark.parametrize("keep_trials", [True, False])
def test_exactly_identified_2sls_is_sent_to_the_median(keep_trials):
    with pytest.warns(
        JaxivWarning, match=r"a few of the 4,096 trials.*no finite mean square.*sq_error_median"
    ):
        jaxiv.simulate(LinearIV(strength=0.1), TwoSLS(), 200, 4096, checkpoints=1, keep_trials=keep_trials)
    jaxiv.simulate(LinearIV(), TwoSLS(), 200, 4096, checkpoints=1, keep_trials=keep_trials)


def dominated(errors):
    """Whether any of these runs, of shape (run, trial), is warned of."""
    statistics = {
        "mse": errors.mean(1),
        "sq_error_std": errors.std(1, ddof=1),
        "sq_error_median": np.median(errors, 1),
    }
    last = xr.Dataset(
        {name: ("run", values) for name, values in statistics.items()}, attrs={"trials": errors.shape[1]}
    )
    return tails.few_trials_dominate([point_of(LinearIV(), OTSG(), 100)] * len(errors), last) is not None


@pytest.mark.parametrize("trials", [3, 4, 8, 16, 64, 1024])
def test_ordinary_trials_never_dominate_and_one_that_explodes_does(trials):
    errors = np.random.default_rng(0).normal(size=(1000, trials)) ** 2  # the heaviest ordinary tail
    assert not dominated(errors)
    errors[0, 0] = 1e9
    assert dominated(errors[:1])


def test_one_slow_coefficient_is_seen_behind_a_large_intercept():
    problem, steps, trials = DESIGNS["uncentred"], 10_000, 512
    variances = np.diagonal(jaxiv.theory.twosls_covariance(problem)) / steps
    noise = np.random.default_rng(0).normal(size=(trials, 4)) * variances**0.5

    def message(algorithm, errors, coverage):
        squares = (errors**2).sum(1)
        last = xr.Dataset(
            {
                "theta": (("trial", "coef"), problem.theta_star + errors),
                "mse": squares.mean(),
                "mse_se": squares.std() / trials**0.5,
                "sq_error_median": np.median(squares),
                "efficiency_bound": variances.sum(),
                "coverage": ("coef", [0.95, coverage, 0.95, 0.95]),
                "coverage_se": ("coef", np.full(4, 0.01)),
                "nominal_coverage": 0.95,
            },
            attrs={"trials": trials},
        )
        return conditioning.far_from_2sls([point_of(problem, algorithm, steps)], last)

    published = S2SLS(scaling="published")
    assert message(O2SLS(), noise, np.nan) is message(published, noise, 0.93) is None
    assert "times the variance of 2SLS" in message(O2SLS(), noise * [1, 2, 1, 1], np.nan)
    assert "cover only 85%" in message(published, noise, 0.85)


def test_float32_is_watched_in_the_first_stage_too():
    with pytest.warns(JaxivWarning, match=r"so small beside gamma\*.*float64"):
        jaxiv.simulate(LinearIV(sigma=0.0001), OTSG(gamma0=1.0), 20_000, 8, checkpoints=1)


def test_columns_that_float32_cannot_hold_are_named():
    assert 'dtype="float64"' in foretold(YEAR, O2SLS())
    assert "beside the ridge" in foretold(DESIGNS["a square"], O2SLS())
    assert "combination of the others" in foretold(YEAR, S2SLS(scaling="published"))
    assert "combination of the others" in foretold(YEAR.replace(square=1.0, plain=0.0), TwoSLS())
    assert not foretold(YEAR, TwoSLS()) + foretold(YEAR, S2SLS()) + foretold(YEAR, O2SLS(), dtype="float64")
    with pytest.raises(jaxiv.InputError, match=r"so uncentred.*take S2SLS"):
        foretold(YEAR, OTSG())


def test_a_direction_that_the_rows_lack_is_counted_and_warned_of():
    problem, steps, trials = Wage(dummy=1.0, rarity=2.5), 150, 32
    with pytest.warns(JaxivWarning) as caught:
        result = jaxiv.simulate(problem, TwoSLS(), steps, trials, checkpoints=1)
    never = sum(not jaxiv.draw(problem, steps, trial).x[:, 2].any() for trial in range(trials))
    assert 0 < never == round(float(result["unidentified"][-1]) * trials) < trials
    assert any(f"in {never} of 32 trials the rows leave" in str(warning.message) for warning in caught)
    assert {warning.filename for warning in caught} == {__file__}


@pytest.mark.parametrize(
    ("algorithm", "advice"),
    [
        (Averaged(OTSG(), intervals="sandwich"), 'sandwich intervals.*intervals="random_scaling"'),
        (SGMM(intervals="plug_in"), 'plug-in intervals.*intervals="random_scaling"'),
        (TwoSLS(intervals="robust"), "robust intervals.*take S2SLS"),
        (SLIM(), "two batches.*take S2SLS"),
    ],
)
def test_methods_for_independent_rows_warn_on_dependent_ones(algorithm, advice):
    problem = LinearIV(2, 3)
    with pytest.warns(JaxivWarning, match=advice):
        warnings.warn(foretold(Drifting(Markov(problem, 0.5), 0.0), algorithm), JaxivWarning, 1)
    assert not foretold(problem, algorithm) + foretold(Markov(problem, 0.0), algorithm)
    assert ("theta*" in foretold(Drifting(problem), algorithm)) != isinstance(algorithm, SLIM)
    assert not foretold(Markov(problem), S2SLS()) + foretold(Markov(problem), Averaged(OTSG()))


def test_weak_instruments_are_named_and_the_advice_fits_the_horizon():
    weak, averaged = LinearIV(1, 4, sigma=1.0, strength=0.03), Averaged(OTSG())
    for algorithm, steps in ((averaged, 500), (S2SLS(), 10_000)):
        message = foretold(weak, algorithm, steps)
        assert "the instruments are weak: they explain 0.09%" in message
        assert 'TwoSLS(intervals="robust") with at least 45,000 steps' in message
    assert 'TwoSLS(intervals="robust"), which' in foretold(weak, S2SLS(), 50_000)
    assert not foretold(weak, S2SLS(), 1_000_000)
    assert "uncentred" in foretold(DESIGNS["uncentred"].replace(strength=2.0), averaged)


def test_sgmm_says_when_real_instruments_give_it_another_limit():
    z, x, y, _ = jaxiv.draw(jaxiv.HeteroskedasticIV(1, 3), 400)
    problem = jaxiv.resample(y=y, endog=x, instruments=z)
    assert "another limit than 2SLS" in foretold(problem, SGMM(), 100_000)
    assert not foretold(jaxiv.resample(y=y, endog=x, instruments=z[:, :1]), SGMM(), 100_000)

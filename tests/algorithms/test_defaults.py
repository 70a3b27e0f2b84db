"""Default steps: unchanged where they were safe, safe elsewhere, and honest about a short horizon."""

import importlib
import re

import jax
import numpy as np
import pytest
from helpers import ROOT
from scipy.linalg import toeplitz

import jaxiv
from jaxiv import CSO, OTSG, SGD, TOSG, Averaged, JaxivWarning, theory
from jaxiv.core.types import Moments, Setting
from jaxiv.paper.experiments import ONE_SAMPLE, TWO_SAMPLE
from jaxiv.simulation.cautions import horizon
from jaxiv.simulation.points import Point
from jaxiv.theory import transient

GAMMA = np.array([[1.0, 0.5], [-0.3, 1.0], [0.7, 0.0], [0.2, -1.1]])
UNITS = np.array([1.0, 6.0, 1.0, 0.7])
SLOW = jaxiv.LinearIV(
    2, 4, gamma_star=GAMMA, instrument_cov=toeplitz(0.5 ** np.arange(4)) * np.outer(UNITS, UNITS)
)
SHORT = "too few for the problem's conditioning"
ignore_horizon = pytest.mark.filterwarnings("ignore:.*too few for the problem")


@pytest.fixture
def benchmark(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    return importlib.import_module("defaults")


def resolved(moments, algorithm, edition):
    return algorithm.resolve(Setting(lambda: moments, 1000, edition=edition))


def run(problem, algorithm, steps):
    """Always of one size, so that each algorithm compiles once."""
    return jaxiv.simulate(problem, algorithm, steps, 64, checkpoints=np.linspace(steps / 10, steps, 10))


def peak(problem, algorithm, steps):
    return run(problem, algorithm, steps)["mse"].max() / (1 + (problem.theta_star**2).sum())


def test_the_paper_and_the_examples_keep_their_steps():
    pairs = [(jaxiv.LinearIV(**s), (OTSG, CSO, SGD)) for s in [*ONE_SAMPLE, {"d_x": 2, "d_z": 4}]]
    pairs += [(jaxiv.ConfoundedIV(**s, confounder_mean=h), (TOSG, SGD)) for s in TWO_SAMPLE for h in (0, 1)]
    pairs += [(jaxiv.LinearIV(4, 8), (OTSG,)), (jaxiv.ConfoundedIV(2, 4), (OTSG, CSO, TOSG, SGD))]
    # The four cells of the census notebook: a weak binary instrument, whose rows have very light tails.
    cells = np.repeat([[1.0, 0, 0], [1, 0, 1], [1, 1, 0], [1, 1, 1]], [8232, 4364, 7541, 5327], axis=0)
    census = jaxiv.resample(y=cells[:, 2] - cells[:, 1], endog=cells[:, 2], instruments=cells[:, 1])
    for problem, methods in [*pairs, (census, (OTSG, SGD))]:
        m = problem.moments()
        for algorithm in (a for method in methods for a in (method(), Averaged(method()))):
            assert resolved(m, algorithm, 2) == resolved(m, algorithm, 1), (problem, algorithm)


def test_the_first_edition_keeps_its_formula_where_the_second_departs():
    m = SLOW.moments()
    old, new = (resolved(m, CSO(), edition) for edition in (1, 2))
    for stage, matrix, load in (("alpha", m.h, 4 * m.xx.trace()), ("beta", m.zz, 2 * m.zz.trace())):
        least = np.linalg.eigvalsh(matrix)[0]
        before, after = getattr(old, stage), getattr(new, stage)
        assert (before.scale, before.offset) == pytest.approx((1 / least, load / least + 16), rel=1e-12)
        assert after.offset > 1.5 * before.offset and after.replace(offset=before.offset) == before


@ignore_horizon
@pytest.mark.filterwarnings("ignore:the (2SLS variance|problem's moments)")
@pytest.mark.parametrize(("rows", "method"), [("Gaussian", OTSG), ("Gaussian", CSO), ("t(5)", OTSG)])
def test_no_default_explodes_on_random_problems(rows, method, benchmark):
    generator = np.random.default_rng(7)
    for _ in range(4):
        assert peak(benchmark.problem_of(rows, benchmark.fields(generator, 2, 4)), method(), 1000) < 20


@ignore_horizon
@pytest.mark.filterwarnings("ignore:the 2SLS variance")
def test_theta_does_not_outrun_gamma(benchmark):
    """An irrelevant instrument in large units slows gamma alone, and theta would overshoot."""
    problem = benchmark.StudentIV(
        np.ones(2), [[1, 1], [0.5, 0.51], [-0.4, -0.4], [0, 0]], np.diag([1, 1.5, 1, 30]), 1.0, 0.01
    )
    assert peak(problem, OTSG(), 20_000) < 4


@ignore_horizon
def test_cso_does_not_drift_along_a_weak_direction():
    gamma = [[1.0, 1.0], [0.5, 0.52], [-0.4, -0.4], [0.1, 0.09]]
    problem = SLOW.replace(gamma_star=gamma, strength=0.2, sigma=1.0, rho=3.0, theta_star=[1.0, -1.0])
    assert peak(problem, CSO(), 50_000) < 20


def test_tails_have_their_closed_forms():
    generator, cov = np.random.default_rng(0), SLOW.instrument_cov
    rows = generator.multivariate_normal(np.zeros(4), cov, 400_000)
    top = np.linalg.eigvalsh(cov)[-1]
    # 4 standard errors of a fourth moment over a second, which are sqrt(42 / n) of the variance.
    assert Moments.tail(rows) == pytest.approx(2 * top, abs=4 * (42 / len(rows)) ** 0.5 * cov.trace())
    # Two rows that are not collinear: the longer one alone limits the step.
    assert Moments.tail(np.array([[1.0, 0.0], [1.0, 2.0]])) == pytest.approx(5 - 3)


def test_a_closed_form_of_ones_own_gets_its_tails_from_draws():
    class Cubed(jaxiv.Problem):
        def noise_size(self):
            return 1

        def transform(self, normals):
            return normals**3, normals**3, normals[0]

        def moments(self):
            return exact

    exact = jaxiv.LinearIV(sigma=0.0, instrument_cov=[[15.0]]).moments()
    m = theory.moments_with_tails(Cubed())
    assert m.zz is exact.zz and exact.tails is None and theory.moments_with_tails(SLOW).tails is None
    assert resolved(m, OTSG(), 2).beta(1) < resolved(exact, OTSG(), 2).beta(1) / 10


@pytest.mark.parametrize("method", [OTSG, TOSG])
def test_guarded_steps_are_differentiable(method, x64):
    def first_step(unit):
        cov = toeplitz(0.5 ** np.arange(4)) * (units := UNITS**unit) * units[:, None]
        problem = jaxiv.ConfoundedIV(2, 4, c=unit, gamma_star=GAMMA, instrument_cov=cov)
        return jaxiv.with_defaults(problem, method(), 100).alpha(1)

    expected = (first_step(2 + 1e-6) - first_step(2 - 1e-6)) / 2e-6
    assert jax.jit(jax.grad(first_step))(2.0) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("method", [OTSG, CSO])
def test_the_predicted_bias_is_the_simulated_one(method):
    algorithm = jaxiv.with_defaults(SLOW, method(), 2000)
    times = np.union1d(transient.TIMES[transient.TIMES < 2000], [0, 2000])
    predicted = transient.bias(algorithm, SLOW.moments(), SLOW.theta_star, times)[0][-1]
    errors = run(SLOW, algorithm, 2000)["theta"].values - SLOW.theta_star
    # The prediction is of first order, and holds the steps constant over stretches.
    allowed = 4 * errors.std(0) / 8 + 0.05 * np.linalg.norm(predicted)
    assert (abs(errors.mean(0) - predicted) < allowed).all() and np.linalg.norm(predicted) > 3 * allowed.max()


def test_a_short_horizon_is_reported_and_its_remedies_work():
    def ratio(problem, algorithm, steps):
        last = run(problem, algorithm, steps).isel(step=-1)
        return float(last["mse"] / last["efficiency_bound"])

    with pytest.warns(JaxivWarning, match=f"OTSG: 2,000 steps are {SHORT}.*whiten.*TwoSLS") as seen:
        assert ratio(SLOW, OTSG(), 2000) > 20
    named = int(re.search(r"run ([\d,]+) steps", str(seen[0].message))[1].replace(",", ""))
    root = np.linalg.cholesky(SLOW.instrument_cov).T
    to_z, to_x = np.linalg.inv(root), np.linalg.inv(np.linalg.cholesky(SLOW.moments().h).T)
    white = SLOW.replace(instrument_cov=to_z.T @ SLOW.instrument_cov @ to_z, gamma_star=root @ GAMMA @ to_x)
    assert ratio(SLOW, OTSG(), named) < 5 and ratio(white, OTSG(), 2000) < 5


def test_whitening_is_not_offered_for_weak_instruments():
    with pytest.warns(JaxivWarning, match=SHORT) as seen:
        run(SLOW.replace(strength=0.03, theta_star=30.0), OTSG(), 2000)
    assert "whiten" not in str(seen[0].message)


def test_only_conditioning_and_only_our_own_steps_are_reported():
    run(SLOW.replace(instrument_cov=np.eye(4) + 0.2), OTSG(), 10)
    run(SLOW, jaxiv.with_defaults(SLOW, OTSG(), 10), 10)
    with pytest.raises(JaxivWarning, match=f"at least one problem of the grid: 10 steps are {SHORT}"):
        jaxiv.sweep(SLOW, OTSG(), {"problem.instrument_cov": [np.eye(4), SLOW.instrument_cov]}, 10)


def test_default_intervals_are_judged_at_milder_conditioning():
    def warning(problem, method, steps):
        setting, given = Setting(problem.moments, steps), Averaged(method())
        return horizon.too_short([Point(problem, setting, given.resolve(setting), given)])

    mild = SLOW.replace(instrument_cov=toeplitz(0.6 ** np.arange(4)), theta_star=[4.0, -4.0], sigma=1.0)
    assert np.linalg.cond(mild.instrument_cov) < 10
    assert SHORT in warning(mild, OTSG, 30_000) and not warning(mild, OTSG, 1000)
    paper = [(jaxiv.LinearIV(**s), OTSG) for s in ONE_SAMPLE]
    paper += [(jaxiv.ConfoundedIV(**s, confounder_mean=h), TOSG) for s in TWO_SAMPLE for h in (0, 1)]
    assert not any(warning(*pair, steps) for pair in paper for steps in (10, 10_000, 100_000))

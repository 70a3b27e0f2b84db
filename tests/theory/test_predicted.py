"""`predicted_error` against simulation, closed forms, a plain loop and finite differences."""

import jax
import numpy as np
import optax
import pytest
from scipy.linalg import toeplitz
from unoptimised import unoptimised

import jaxiv
from jaxiv import CSO, OTSG, TOSG, PowerLaw, theory
from jaxiv.theory import predicted
from jaxiv.theory.stretches import Stretches

DENSE = {
    "theta_star": [3.0, -2.0],
    "gamma_star": [[1.0, 0.5], [-0.3, 1.0], [0.7, 0.2], [0.1, -0.6]],
    "instrument_cov": toeplitz(0.5 ** np.arange(4)),
}
LINEAR = jaxiv.LinearIV(2, 4, rho=2.0, sigma=0.7, **DENSE)
STEP = PowerLaw(0.3, 0.7, 60.0)


@pytest.mark.parametrize(
    "problem", [LINEAR, jaxiv.HeteroskedasticIV(2, 4, heteroskedasticity=0.4)], ids=["dense", "hetero"]
)
def test_it_is_within_15_percent_of_simulation_where_it_says_so(problem):
    dropped = optax.piecewise_constant_schedule(0.004, {19_000: 0.2})
    algorithms, stops = (
        [OTSG(STEP, STEP), CSO(STEP, STEP), OTSG(dropped, STEP)],
        np.array([12_000, 19_100, 20_000]),
    )
    result = jaxiv.simulate(problem, algorithms, 20_000, 2048, checkpoints=stops)
    assert (result["mse_se"] < 0.035 * result["mse"]).all()
    for algorithm, simulated in zip(algorithms, result["mse"].values, strict=True):
        np.testing.assert_allclose(theory.predicted_error(problem, algorithm, stops), simulated, rtol=0.15)


def test_in_one_dimension_the_constants_are_those_of_the_lyapunov_equation():
    a, b, star, t = 2.0, 1.5, 3.0, 10**9
    problem = jaxiv.LinearIV(rho=1.0, sigma=0.5, noise=0.5, theta_star=star)
    uu, uq, qq = 0.5, 0.25 * star, 0.25 * star**2
    vv = b**2 * qq / (2 * b - 1)
    dv = (a * b * (uq + qq) - a * vv) / (a + b - 1)
    expected = {CSO: a**2 * uu, OTSG: a**2 * (uu + 2 * uq + qq) - 2 * a * dv}
    for kind, top in expected.items():
        algorithm = kind(PowerLaw(a, 1.0, 50.0), PowerLaw(b, 1.0, 50.0))
        assert t * theory.predicted_error(problem, algorithm, t) == pytest.approx(top / (2 * a - 1), rel=0.01)


def test_an_average_is_within_15_percent_of_simulation_where_it_says_so():
    problem = jaxiv.LinearIV(2, 4, rho=1.0, sigma=0.5)
    slow = PowerLaw(0.02, 0.4, 20.0)
    stops = np.array([4000, 8000])
    algorithms = [jaxiv.Averaged(OTSG(slow, slow)), jaxiv.Averaged(CSO(), burn_in=2000)]
    result = jaxiv.simulate(problem, algorithms, 8000, 2048, checkpoints=stops)
    assert (result["mse_se"] < 0.035 * result["mse"]).all()
    for algorithm, simulated in zip(algorithms, result["mse"].values, strict=True):
        np.testing.assert_allclose(theory.predicted_error(problem, algorithm, stops), simulated, rtol=0.15)


@pytest.mark.parametrize("kind", [OTSG, CSO])
def test_an_average_ends_at_the_variance_of_2sls_on_the_rows_that_it_averages(kind):
    step = PowerLaw(0.3, 0.63, 200.0)
    algorithm = jaxiv.Averaged(kind(step, step), burn_in=6e8)
    expected = theory.efficiency_bound(LINEAR, 4e8)
    assert theory.predicted_error(LINEAR, algorithm, 10**9) == pytest.approx(expected, rel=0.025)


def test_an_average_is_the_last_iterate_until_it_has_two():
    stops = [300, 500, 501]
    averaged = theory.predicted_error(LINEAR, jaxiv.Averaged(OTSG(STEP, STEP), 500), stops, check=False)
    last = theory.predicted_error(LINEAR, OTSG(STEP, STEP), stops, check=False)
    np.testing.assert_allclose(averaged, last, rtol=1e-9)


def test_a_traced_burn_in_is_refused():
    with pytest.raises(jaxiv.InputError, match="traced burn_in"):
        jax.eval_shape(lambda n: theory.predicted_error(LINEAR, jaxiv.Averaged(CSO(STEP, STEP), n), 900), 5.0)


def test_an_average_stays_doubtful_after_the_last_iterate_has_forgotten_its_start():
    last = theory.trusted_from(LINEAR, OTSG(STEP, STEP))
    assert theory.trusted_from(LINEAR, jaxiv.Averaged(OTSG(STEP, STEP))) > 10 * last


@pytest.mark.parametrize("transform", [lambda function: function, jax.jit], ids=["host", "traced"])
def test_doubling_equals_a_plain_loop(transform):
    shrink, root = np.random.default_rng(0).normal(size=(2, 3, 4, 4)) / 40
    noise, counts = root @ root.mT, np.array([13, 1, 6])
    with jax.enable_x64(True):
        repeated = transform(Stretches(counts.cumsum(), counts, []).repeated)
        whole, (added,) = jax.device_get(repeated(shrink, noise[None]))
    for i, count in enumerate(counts):
        powers = [np.linalg.matrix_power(np.eye(4) - shrink[i], k) for k in range(count + 1)]
        np.testing.assert_allclose(np.eye(4) - whole[i], powers[-1], atol=1e-14)
        np.testing.assert_allclose(added[i], sum(p @ noise[i] @ p.T for p in powers[:-1]), atol=1e-14)


def test_tosgs_is_the_exact_one_both_step_by_step_and_in_stretches(monkeypatch):
    problem, stops = jaxiv.ConfoundedIV(2, 4, c=0.5, **DENSE), np.array([1, 70, 3000, 50_000])
    exact = theory.tosg_error(problem, STEP, 50_000, 0.3)[stops - 1]
    np.testing.assert_allclose(theory.predicted_error(problem, TOSG(STEP, 0.3), stops), exact, rtol=1e-12)
    monkeypatch.setattr(predicted, "STEP_BY_STEP", 0)
    np.testing.assert_allclose(theory.predicted_error(problem, TOSG(STEP, 0.3), stops), exact, rtol=5e-3)


@unoptimised()
def test_its_gradient_at_equal_eigenvalues_matches_finite_differences():
    def error(numbers):
        step = PowerLaw(numbers[0], 0.8, 30.0)
        problem, algorithm = (
            jaxiv.LinearIV(2, 2, strength=numbers[2]),
            OTSG(step, step.replace(scale=numbers[1])),
        )
        return 1e3 * theory.predicted_error(problem, algorithm, 2000, check=False)

    at = np.array([0.5, 0.7, 1.0])
    expected = [(error(at + h) - error(at - h)) / 2e-5 for h in 1e-5 * np.eye(3)]
    np.testing.assert_allclose(jax.jit(jax.grad(error))(at), expected, rtol=1e-3)


def test_it_says_where_it_cannot_be_trusted():
    first = theory.trusted_from(LINEAR, OTSG(STEP, STEP), 10_000)
    assert 100 <= first <= 10_000 and theory.trusted_from(LINEAR, OTSG(0.1, 0.1), 10_000) == np.inf
    with pytest.warns(jaxiv.JaxivWarning, match="cannot be trusted before step"):
        theory.predicted_error(LINEAR, OTSG(STEP, STEP), [10, 10_000])
    with pytest.warns(jaxiv.JaxivWarning, match="cannot be trusted up to"):
        assert theory.predicted_error(LINEAR, OTSG(5.0, 5.0), 10_000) == np.inf


class Invalid(jaxiv.Problem):
    theta_star = np.ones(1)

    def noise_size(self):
        return 2

    def transform(self, normals):
        return jaxiv.Row(normals[:1], normals.sum()[None], normals.sum() + 0.2 * normals[0])


@pytest.mark.parametrize(
    ("problem", "algorithm", "steps", "message"),
    [
        (LINEAR, jaxiv.Averaged(TOSG()), 10, r"not Averaged\(TOSG\)"),
        (LINEAR, jaxiv.Averaged(OTSG(radius=3.0)), 10, "radius"),
        (LINEAR, OTSG(radius=3.0), 10, "radius"),
        (LINEAR, OTSG(optax.adam(0.1)), 10, "optax"),
        (LINEAR, TOSG(), 10, "ConfoundedIV"),
        (jaxiv.Markov(LINEAR), OTSG(), 10, "independent"),
        (jaxiv.ConfoundedIV(phi="square"), CSO(STEP, STEP), 10, "identifies"),
        (Invalid(), CSO(STEP, STEP), 10, "valid instruments"),
        (LINEAR, OTSG(), [], "whole"),
        (LINEAR, OTSG(), 0, "steps"),
    ],
)
@unoptimised()
def test_what_it_refuses(problem, algorithm, steps, message):
    with pytest.raises(jaxiv.InputError, match=message):
        theory.predicted_error(problem, algorithm, steps)

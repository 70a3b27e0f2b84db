"""The problems' draws, against their closed-form moments and the paper's own description."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxiv
from jaxiv.core.types import Setting

GENERAL = {
    "theta_star": [1.0, -2.0],
    "gamma_star": [[1.0, 0.5], [-0.3, 1.0], [0.7, 0.0]],
    "instrument_cov": [[1.0, 0.4, 0.0], [0.4, 2.0, -0.5], [0.0, -0.5, 1.0]],
    "strength": 0.7,
}
ROWS = 200_000


def assert_mean(samples, expected):
    assert (np.abs(samples.mean(0) - expected) < 4.5 * samples.std(0) / len(samples) ** 0.5).all()


def outer(a, b):
    return a[:, :, None] * b[:, None, :]


@pytest.mark.parametrize(
    "problem",
    [
        jaxiv.LinearIV(2, 3, rho=2.0, sigma=0.8, **GENERAL),
        jaxiv.HeteroskedasticIV(2, 4, heteroskedasticity=0.3),
        jaxiv.ConfoundedIV(2, 3, c=0.6, confounder_mean=1.0, **GENERAL),
        jaxiv.ConfoundedIV(2, 3, c=0.6, phi="square", confounder_mean=0.5, **GENERAL),
    ],
    ids=["linear", "heteroskedastic", "confounded", "square"],
)
def test_draws_have_the_stated_moments(problem):
    (z, x, y, x2), m = jaxiv.draw(problem, ROWS), problem.moments()
    u, mean = y - x @ problem.theta_star, np.asarray(jax.vmap(problem.mean_x)(z))
    for samples, expected in [
        (outer(z, z), m.zz),
        (outer(z, x), m.zx),
        (outer(x, x), m.xx),
        (outer(mean if x2 is None else x2, x), m.h),
        (x * u[:, None], m.xu),
        ((mean if x2 is None else x2) * u[:, None], m.hu),
        (u**2, m.uu),
        (outer(z, z) * u[:, None, None] ** 2, m.zzuu),
    ]:
        assert_mean(samples, expected)


def test_the_two_sample_model_is_the_one_printed():
    """Ours draws fewer normals, so compare it with a literal transcription."""
    generator, c = np.random.default_rng(0), 0.7
    z = generator.normal(size=(ROWS, 3))
    h, h2 = 1 + generator.normal(size=(2, ROWS, 2))
    x, x2 = (z[:, :2] ** 2 + c * (k + generator.normal(size=(ROWS, 2))) for k in (h, h2))
    y = x.sum(1) * 0.5**0.5 + c * (h[:, 0] + generator.normal(size=ROWS))
    ours = np.column_stack([np.ones(ROWS), *jaxiv.draw(jaxiv.ConfoundedIV(2, 3, c, "square", 1.0), ROWS)])
    theirs = np.column_stack([np.ones(ROWS), z, x, y, x2])
    gap = outer(ours, ours) - outer(theirs, theirs)
    assert_mean(gap.reshape(ROWS, -1)[:, 1:], 0)


def test_a_function_as_phi_has_the_moments_of_its_name():
    named, given = (jaxiv.ConfoundedIV(2, 3, phi=phi).moments() for phi in ("square", jnp.square))
    np.testing.assert_allclose(given.h, named.h, atol=4 * np.sqrt(96 / 2**16))


@pytest.mark.parametrize(("function", "curve"), [("sin", np.sin), ("abs", np.abs), ("step", lambda x: x > 0)])
def test_the_nonlinear_problem_is_confounded_and_its_instrument_valid(function, curve):
    z, x, y, x2 = jaxiv.draw(jaxiv.NonlinearIV(function), ROWS)
    u = y - curve(x[:, 0])
    assert_mean(np.column_stack([u, z[:, 0] * u, x2[:, 0] * u, x[:, 0] * u]), [0, 0, 0, 0.75])


def test_a_default_truth_follows_the_dimensions_and_a_given_one_does_not():
    assert jaxiv.LinearIV(2, 4).replace(d_x=3) == jaxiv.LinearIV(3, 4)
    with pytest.raises(ValueError, match="theta_star must have shape"):
        jaxiv.LinearIV(2, 4, theta_star=[1.0, 2.0]).replace(d_x=3)


@pytest.mark.parametrize(
    "phi",
    [
        jnp.square,
        lambda s: jnp.array([s[0], s[1] ** 2]),
        lambda s: s + jnp.array([s[1], s[0] + s[1] ** 2]),
    ],
    ids=["square", "one regressor", "a combination"],
)
def test_a_function_that_leaves_otsg_unidentified_is_refused(phi):
    problem = jaxiv.ConfoundedIV(2, 3, phi=phi, **GENERAL)
    assert jaxiv.theory.efficiency_bound(problem, 10) == np.inf
    for method in (jaxiv.OTSG(), jaxiv.CSO()):
        with pytest.raises(jaxiv.InputError, match="do not predict every regressor linearly"):
            jaxiv.with_defaults(problem, method, 10)
    assert jaxiv.with_defaults(problem, jaxiv.TOSG(), 10).alpha.scale > 0
    with pytest.warns(jaxiv.JaxivWarning, match="sampling noise"):  # a saved run still resumes
        assert jaxiv.OTSG().resolve(Setting(problem.moments, 10, edition=1)).alpha.scale > 0


def test_a_weak_function_is_not_taken_for_an_unidentified_one():
    weak = jaxiv.ConfoundedIV(2, 3, phi=lambda s: 1e-3 * s, **GENERAL)
    exact = jaxiv.ConfoundedIV(2, 3, **GENERAL | {"strength": 0.7e-3})
    bounds = [jaxiv.theory.efficiency_bound(problem, 1) for problem in (weak, exact)]
    assert bounds[0] == pytest.approx(bounds[1], rel=4 * 2 * (2 / 2**16) ** 0.5)


class Student(jaxiv.Problem):
    """X = strength Z + Z^2 - 1 + h, and an error of h plus Student's t."""

    freedom: float = 5.0
    strength: float = 1.0
    theta_star = np.ones(1)

    def sample(self, key):
        first, second = jax.random.split(key)
        (z, h), (u, v) = jax.random.normal(first, (2, 1)), jax.random.uniform(second, (2,), minval=1e-7)
        t = jnp.sqrt(self.freedom * (u ** (-2 / self.freedom) - 1)) * jnp.sin(2 * jnp.pi * v)
        x = self.strength * z + z**2 - 1 + h
        return z, x, (x + h)[0] + t


def test_an_unstable_2sls_variance_warns():
    # Four standard errors, of which the first stage's is the larger part.
    assert jaxiv.theory.efficiency_bound(Student(5.0), 1) == pytest.approx(1 + 5 / 3, rel=0.12)
    for freedom in (2.0, 1.5, 1.0):
        with pytest.warns(jaxiv.JaxivWarning, match="unstable"):
            jaxiv.theory.efficiency_bound(Student(freedom), 1)


def test_a_first_stage_that_is_lost_in_sampling_noise_warns():
    with pytest.warns(jaxiv.JaxivWarning, match="little more than sampling noise"):
        jaxiv.with_defaults(Student(strength=0.0), jaxiv.OTSG(), 10)
    with pytest.warns(jaxiv.JaxivWarning, match="little more than sampling noise"):
        jaxiv.theory.efficiency_bound(Student(strength=0.0), 10)


def test_moments_are_eight_fields_whatever_their_source():
    estimated, exact = Student().moments(), jaxiv.LinearIV().moments()
    assert len(estimated) == 8 and jax.tree.structure(estimated) == jax.tree.structure(exact)
    assert type(exact)(*estimated)._replace(uu=2.0).mu == estimated.mu


def test_tails_identification_and_doubts_survive_tree_map_jit_and_vmap(x64):
    heavy, exact = Student(2.0).moments(), jaxiv.LinearIV().moments()
    doubled = jax.tree.map(lambda leaf: 2 * leaf, heavy)
    assert doubled.tails == pytest.approx(2 * np.array(heavy.tails))
    assert doubled.doubts == heavy.doubts and "unstable" in doubled.doubts["zzuu"]
    assert jax.tree.map(np.asarray, exact).tails is None

    def first_step(moments):
        return jaxiv.SGD().resolve(Setting(lambda: moments, 10)).alpha(1)

    def variance(moments):
        return jaxiv.theory.efficiency_bound(moments, 1)

    unidentified = jaxiv.Moments(*exact)
    unidentified.identified = False
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), heavy, exact, unidentified)
    steps, variances = jax.jit(jax.vmap(lambda moments: (first_step(moments), variance(moments))))(stacked)
    np.testing.assert_allclose(steps[:2], [first_step(heavy), first_step(exact)])
    assert first_step(heavy) < 0.8 * first_step(jaxiv.Moments(*heavy))  # so the tails did count
    np.testing.assert_allclose(variances[1:], [0.5, np.inf])


def test_a_subclass_gets_closed_form_moments_only_while_they_are_its_own():
    class Doubled(jaxiv.LinearIV):
        def noise_size(self):
            return 1

        def transform(self, normals):
            return 2 * normals, 2 * normals, 2 * normals[0]

    class Adjusted(jaxiv.LinearIV):
        noise_size, transform = Doubled.noise_size, Doubled.transform

        def moments(self):
            return super().moments()._replace(zz=4 * super().moments().zz)

    class Derived(Doubled):
        def moments(self):
            return super().moments()

    class Renamed(jaxiv.LinearIV):
        pass

    for estimated in (Doubled(), Derived()):
        assert estimated.moments().zz.item() == pytest.approx(4, rel=4 * (2 / 2**16) ** 0.5)
    assert Adjusted().moments().zz.item() == 4 and Renamed().moments().zz.item() == 1
    assert jaxiv.theory.moments_with_tails(Adjusted()).tails is not None
    assert jaxiv.theory.moments_with_tails(Renamed()).tails is None

"""A user's code is known by what it computes: an edit is never missed, and no edit is never one."""

import itertools
import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_same_numbers, python

import jaxiv
from jaxiv.core import tracing
from jaxiv.storage import fingerprint

# Each defines `it`, which multiplies by K, and gives the statement that then changes K in place.
EDITS = {
    "global": ("K = 1.0\ndef it(x): return K * x", "K = 3.0"),
    "keyword-only default": ("def it(x, *, k=1.0): return k * x", "it.__kwdefaults__['k'] = 3.0"),
    "nested lambda": ("K = 1.0\ndef it(x): return jax.vmap(lambda v: K * v)(x)", "K = 3.0"),
    "configuration": (
        "import argparse\nc = argparse.Namespace(k=1.0)\ndef it(x): return c.k * x",
        "c.k = 3.0",
    ),
    "callable": ("class F:\n k = 1.0\n def __call__(s, x): return s.k * x\nit = F()", "F.k = 3.0"),
    "array in place": ("K = np.ones(1)\ndef it(x): return K * x", "K[0] = 3"),
    "dictionary": ("D = {'k': [1.0]}\ndef it(x): return D['k'][0] * x", "D['k'][0] = 3.0"),
    "helper": ("def k(): return 1.0\ndef it(x): return k() * x", "def k(): return 3.0"),
    "branch": ("K = 1.0\ndef it(x): return jax.lax.cond(x[0] < 99, lambda: K * x, lambda: x)", "K = 3.0"),
    "under jit": ("K = 1.0\n@jax.jit\ndef it(x): return K * x", "K = 3.0"),
    "callback": (
        "K = 1.0\ndef f(x): return np.float32(K) * x\n"
        "def it(x): return jax.pure_callback(f, x, x, vmap_method='expand_dims')",
        "K = 3.0",
    ),
}


def defined(source):
    names = {"__name__": "__main__", "jax": jax, "jnp": jnp, "np": np, "jaxiv": jaxiv}
    exec(source, names)
    return names


def run(phi, **options):
    return jaxiv.simulate(jaxiv.ConfoundedIV(phi=phi), jaxiv.TOSG(0.01), 50, 32, **options)


@pytest.mark.parametrize("name", EDITS)
def test_an_edit_is_run_and_its_folder_refused(name, tmp_path):
    names = defined(EDITS[name][0])
    first = run(names["it"], out=tmp_path)
    assert run(defined(EDITS[name][0])["it"], out=tmp_path).identical(first)
    exec(EDITS[name][1], names)
    expected = jaxiv.simulate(jaxiv.ConfoundedIV(strength=3.0), jaxiv.TOSG(0.01), 50, 32)
    np.testing.assert_allclose(run(names["it"])["theta"], expected["theta"], rtol=1e-4)
    with pytest.raises(jaxiv.StorageError, match="code or data"):
        run(names["it"], out=tmp_path)


OWN = """
NOISE, RATE, POWER, SLOPE = 1.0, 0.05, 1, 1.0
class Mine(jaxiv.Problem):
    theta_star = np.array([1.0])
    def noise_size(self): return 2
    def transform(self, n): return n[:1], n[:1], n[:1] @ self.theta_star + NOISE * n[1]
class Step(jaxiv.Schedule):
    def __call__(self, t): return RATE + 0 * t
def metric(estimate, problem): return estimate.theta[0] ** POWER
@jax.custom_jvp
def model(theta, x): return theta @ x
model.defjvp(lambda p, t: (p[0] @ p[1], SLOPE * t[0] @ p[1]))
problem, algorithm, rows = Mine(), jaxiv.SGD(Step()), jaxiv.draw(jaxiv.LinearIV(), 20)
"""
USES = {
    "NOISE = 10.0": [
        "jaxiv.rollout(problem, algorithm, 20, 4)['sq_error']",
        "jaxiv.theory.moments(problem).uu",
        "jaxiv.draw(problem, 5).y",
        "jaxiv.simulate(problem, algorithm, 20, 4)['test_mse_floor']",
    ],
    "Mine.theta_star = np.array([3.0])": ["jaxiv.simulate(problem, algorithm, 20, 4)['mse']"],
    "RATE = 0.2": [
        "jaxiv.replay(algorithm, *rows).theta",
        "jaxiv.theory.tosg_error(jaxiv.ConfoundedIV(), Step(), 5)",
        "jaxiv.tune(problem, algorithm.replace(theta0=0.0), 9, fields='theta0', iterations=3, trials=4, "
        "held_out=4).after.value",
    ],
    "POWER = 2": ["jaxiv.simulate(problem, algorithm, 20, 4, metrics={'m': metric})['m']"],
    "SLOPE = 2.0": [
        "jax.grad(lambda a: jaxiv.rollout(problem, jaxiv.SGD(a), 9, 4, "
        "metrics={'m': lambda e, p: model(e.theta, e.theta)})['m'].sum())(0.1)"
    ],
}


@pytest.mark.parametrize(("edit", "use"), [(edit, use) for edit, uses in USES.items() for use in uses])
def test_no_function_keeps_old_code(edit, use):
    names = defined(OWN)
    before = eval(use, names)
    exec(edit, names)
    after = eval(use, names)
    assert not np.allclose(before, after)
    np.testing.assert_allclose(
        after, eval(use, defined(OWN.replace("problem, algorithm,", f"{edit}\nproblem, algorithm,")))
    )


def test_unchanged_code_compiles_once_and_built_in_classes_are_traced_once(compilations, monkeypatch):
    def simulate(names):
        return jaxiv.simulate(names["problem"], [names["algorithm"], jaxiv.OTSG()], 20, 4)

    first = simulate(defined(OWN))
    built_in = {"problem": jaxiv.LinearIV(), "algorithm": jaxiv.SGD()}
    simulate(built_in)
    compilations.clear()
    assert simulate(defined(OWN.replace("n[1]", "(n[1])  # a remark"))).identical(first)
    assert not compilations
    monkeypatch.setattr(tracing, "record", None)
    assert "digest" not in simulate(built_in).attrs["config"]


def test_a_new_process_has_the_same_fingerprint(tmp_path):
    call = f"jaxiv.simulate(problem, jaxiv.TwoSLS(), 20, 4, metrics={{'m': metric}}, out={str(tmp_path)!r})"
    exec(call, defined(OWN))
    before = json.loads((tmp_path / "checkpoint/manifest.json").read_text())
    python(f"import jax, jaxiv, numpy as np\n{OWN}\n{call}", PYTHONHASHSEED="7")
    assert json.loads((tmp_path / "checkpoint/manifest.json").read_text()) == before
    assert before["config"]["problem"]["digest"] == before["fingerprint"][0]["problem"] != ""


def test_an_upgrade_strands_no_folder_and_hides_no_edit(tmp_path, monkeypatch):
    def longer(steps, phi, **options):
        return jaxiv.simulate(jaxiv.ConfoundedIV(2, 3, phi=phi), jaxiv.OTSG(), steps, 40, **options)

    versions = map(str, itertools.count())
    monkeypatch.setattr(fingerprint, "_installation", lambda: next(versions))
    longer(200, jnp.tanh, out=tmp_path)
    with pytest.raises(jaxiv.StorageError, match="code or data"):
        longer(300, lambda s: jnp.tanh(1.02 * s), out=tmp_path)
    # Another trace of the same function, as a new JAX would give.
    extended = longer(300, lambda s: 2 * jax.nn.sigmoid(2 * s) - 1, out=tmp_path)
    assert_same_numbers(extended, longer(300, jnp.tanh), rtol=1e-3)


def test_an_edit_that_no_trial_has_met_yet_is_refused_too(tmp_path):
    run(lambda s: jnp.minimum(s, 50), out=tmp_path)
    with pytest.raises(jaxiv.StorageError, match="code or data of the problem"):
        run(lambda s: jnp.minimum(s, 40), out=tmp_path)


class Shifted(jaxiv.LinearIV):
    def sample(self, key):
        row = super().sample(key)
        return row._replace(y=row.y + 3 * row.z[0])


class Louder:
    def noise_size(self):
        return 3

    def transform(self, normals):
        z, e, u = normals
        return z[None], (z + e)[None], z + e + 10 * u


def test_an_override_of_the_rows_is_honoured_by_the_run_and_by_the_theory():
    np.testing.assert_allclose(jaxiv.simulate(Shifted(), jaxiv.TwoSLS(), 2000, 32)["theta"], 4, atol=0.3)
    assert Shifted().moments().uu == pytest.approx(9.5, rel=0.03)
    louder = type("Both", (Louder, jaxiv.ConfoundedIV), {})()
    assert jaxiv.theory.efficiency_bound(louder, 1) == pytest.approx(100, rel=0.05)
    with pytest.raises(jaxiv.InputError, match="exact error needs"):
        jaxiv.theory.tosg_error(louder, 0.1, 5)
    with pytest.raises(jaxiv.InputError, match="noise_size"):
        jaxiv.draw(type("Half", (jaxiv.LinearIV,), {"transform": Louder.transform})(), 5)


@pytest.mark.parametrize("options", [{}, {"dtype": "float64"}], ids=str)
def test_draw_gives_the_rows_that_simulate_saw(options):
    class Logistic(jaxiv.Problem):
        theta_star = np.ones(1)

        def sample(self, key):
            z, u = jax.random.logistic(key, (2, 1))
            return z, z + u, (z + 2 * u)[0]

    rows, algorithm = jaxiv.draw(Logistic(), 30, 2, **options), jaxiv.SGD(0.02)
    assert rows.z.dtype == np.float64
    theta = jaxiv.simulate(Logistic(), algorithm, 30, 3, **options)["theta"][2]
    np.testing.assert_allclose(jaxiv.replay(algorithm, *rows).theta, theta, rtol=1e-5)


class Odd(jaxiv.SGD):
    q: float = 1.0
    unused: float = 1.0

    def step(self, state, row, t):
        return super().step(state, row._replace(y=self.q * row.y), t)


def test_names_are_settled_before_the_run():
    def sweep(grid, algorithm=None, **options):
        return jaxiv.sweep(jaxiv.LinearIV(), algorithm or Odd(0.05), grid, 20, 4, **options)

    with pytest.raises(jaxiv.InputError, match=r'as "algorithm\.q"'):
        sweep({"q": [1, 2]})
    assert sweep({"algorithm.q": [1, 2]})["sq_error_quantile"].dims == ("algorithm.q", "step", "q")
    with pytest.raises(jaxiv.InputError, match="one of your metrics"):
        sweep({"alpha": [0.1]}, metrics={"alpha": lambda e, p: e.theta[0]})
    with pytest.raises(jaxiv.InputError, match="same name"):
        sweep({"alpha": [0.1]}, {1: Odd(), "1": Odd()})
    with pytest.warns(jaxiv.JaxivWarning, match="'unused' changes nothing"):
        sweep({"unused": [1.0, 2.0]})


def test_a_float32_grid_is_selected_as_it_was_typed():
    grid = jnp.array([0.01, 0.03])
    result = jaxiv.sweep(jaxiv.LinearIV(), jaxiv.SGD(), {"alpha": grid}, 10, 4)
    for label in (0.03, np.float32(0.03), float(grid[1])):
        assert result.sel(alpha=label).identical(result.isel(alpha=1))


def test_a_run_traces_sample_once():
    traces = []

    class Counted(jaxiv.Problem):
        theta_star = np.array([2.0])

        def sample(self, key):
            traces.append(key)
            z, h = jax.random.normal(key, (2, 1))
            return jaxiv.Row(z, z + h, 2 * (z + h)[0] + h[0])

    jaxiv.simulate(Counted(), jaxiv.OTSG(), steps=10, trials=8)
    assert len(traces) == 1

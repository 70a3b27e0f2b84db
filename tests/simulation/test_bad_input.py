"""Bad input gets an error that names the cause, before anything compiles."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxiv
from jaxiv import OTSG, TOSG, ConfoundedIV, LinearIV, PowerLaw, simulate, sweep, tune

P, ROWS = LinearIV(3, 5), np.ones((4, 2))


class Grows(jaxiv.Algorithm):
    def init(self, d_x, d_z):
        return jaxiv.State(jnp.zeros(d_x))

    def step(self, state, row, t):
        return jaxiv.State(row.z)


class NoTruth(jaxiv.Problem):
    def sample(self, key):
        return jnp.ones(2), jnp.ones(1), 0.0


class Wide(NoTruth):
    theta_star = np.ones(1)

    def sample(self, key):
        return jnp.ones(2), jnp.ones(1), jnp.ones(1)


CASES = [
    (lambda: LinearIV(4, 2), "fewer instruments.*2.*4"),
    (lambda: LinearIV(0, 2), "d_x must be at least 1"),
    (lambda: LinearIV(1.5, 2), "d_x must be a whole number"),
    (lambda: LinearIV(2, 3, theta_star=[1, 2, 3]), r"theta_star must have shape \(2,\)"),
    (lambda: LinearIV(2, 3, gamma_star=np.eye(2, 3)), r"gamma_star must have shape \(3, 2\)"),
    (lambda: LinearIV(1, 2, instrument_cov=[[1, 2], [2, 1]]), "positive definite"),
    (lambda: LinearIV(sigma=-1), "sigma must be finite and at least 0"),
    (lambda: LinearIV(rho="high"), "rho must be a number"),
    (lambda: ConfoundedIV(phi="sqare"), "did you mean 'square'"),
    (lambda: PowerLaw(np.nan), "scale must be finite"),
    (lambda: OTSG(alpha=-0.1), "alpha must be finite and at least 0"),
    (lambda: OTSG(beta=float("nan")), "beta must be finite"),
    (lambda: TOSG(lambda count: -1.0), "first step"),
    (lambda: jaxiv.O2SLS(ridge=0), "ridge must be finite and above 0"),
    (lambda: jaxiv.O2SLS(gain="new"), "updated, printed"),
    (lambda: jaxiv.FreeForm([5, 1], [0.1, 0.1]), "must increase"),
    (lambda: jaxiv.Optimizer("adamm", learning_rate=0.1), "did you mean 'adam"),
    (lambda: jaxiv.Optimizer("adam", rate=0.1), "cannot take"),
    (lambda: jaxiv.Averaged(jaxiv.TwoSLS()), "already an average"),
    (lambda: jaxiv.Averaged(OTSG(), burn_in=-1), "burn_in must be at least 0"),
    (lambda: simulate(P, OTSG(), 0), "steps must be at least 1"),
    (lambda: simulate(P, OTSG(), 3e9), "steps must be at most 2,000,000,000"),
    (lambda: simulate(P, OTSG(), 10, -4), "trials must be at least 1"),
    (lambda: simulate(P, OTSG(), 10, seed=-1), "seed must be at least 0"),
    (lambda: simulate(P, OTSG(), 10, checkpoints=[5, 11]), "checkpoint must be at most 10"),
    (lambda: simulate(P, OTSG(), 10, dtype="float16"), "float32, float64"),
    (lambda: simulate(P, OTSG(), 10, keep_trails=False), "did you mean 'keep_trials'"),
    (lambda: simulate(P, OTSG, 10), "must be an instance"),
    (lambda: jax.eval_shape(lambda a: simulate(P, OTSG(a), 10), 0.1), "use jaxiv.rollout"),
    (lambda: simulate(ConfoundedIV(2, 2, phi=jnp.sum), TOSG(), 10), "phi must return the shape"),
    (lambda: type("Mine", (jaxiv.Problem,), {"__init__": lambda self: None}), "declare fields"),
    (lambda: simulate(P, [], 10), "no algorithm"),
    (lambda: simulate(P, TOSG(), 10), "TOSG needs a second sample"),
    (lambda: simulate(P, OTSG(theta0=[0, 0]), 10), r"theta0 must have shape \(3,\)"),
    (lambda: simulate(P, OTSG(gamma0=np.zeros((3, 5))), 10), r"gamma0 must have shape \(5, 3\)"),
    (lambda: simulate(P.replace(strength=0), OTSG(), 10), "no default step"),
    (lambda: simulate(P, Grows(), 10), "must return a state like"),
    (lambda: simulate(NoTruth(), OTSG(), 10), "needs a theta_star"),
    (lambda: simulate(Wide(), OTSG(), 10), "a scalar y"),
    (lambda: simulate(P, jaxiv.SGD(model=lambda p, x: p @ x), 10), "needs theta0"),
    (lambda: simulate(P, jaxiv.SGD(0.1, np.ones(3), lambda p, x: p * x), 10), "must return a scalar"),
    (lambda: simulate(P, OTSG(), 10, metrics={"mse": len}), "taken"),
    (lambda: simulate(P, OTSG(), 10, metrics={"all": lambda e, p: e.gamma}), "a scalar or a vector"),
    (lambda: simulate(P, jaxiv.Averaged(OTSG(), burn_in=10), 10), "burn_in"),
    (
        lambda: sweep(P, OTSG(), {"alpha.scal": [1]}, 10),
        "did you mean 'alpha.scale'.*beta.offset.*problem.rho",
    ),
    (lambda: sweep(P, OTSG(), {"problem.c": [1]}, 10), "unknown field.*problem.sigma"),
    (lambda: sweep(P, OTSG(), {}, 10), "empty"),
    (lambda: sweep(P, OTSG(), [], 10), "empty"),
    (lambda: sweep(P, OTSG(), {"alpha.scale": []}, 10), "empty.*alpha.scale"),
    (lambda: sweep(P, OTSG(), {"alpha.scale": 1.0}, 10), "must be a list"),
    (lambda: sweep(P, OTSG(), {"alpha.scale": [1, -1]}, 10), "scale must be finite and at least 0"),
    (lambda: sweep(P, OTSG(), {"alpha": [1], "alpha.scale": [1]}, 10), "same field"),
    (lambda: sweep(P, OTSG(), {"problem.d_x": [1, 9]}, 10), "fewer instruments"),
    (lambda: sweep(P, OTSG(), [{"alpha": 1}, {"beta": 1}], 10), "point 1 sets"),
    (lambda: sweep(P, OTSG(), {"alpha": range(10**4)}, 10**4, 10**7), "too large.* GB.*keep_trials=False"),
    (
        lambda: sweep(P, OTSG(), dict.fromkeys(["alpha", "beta", "radius"], range(1, 10**4)), 10),
        "too large.*fewer",
    ),
    (lambda: tune(P, OTSG(), 10, fields=["alpha.size"]), "unknown field to tune"),
    (lambda: tune(P, jaxiv.O2SLS(), 10, fields=["gain"]), "'gain' cannot be tuned"),
    (lambda: tune(P, OTSG(), 10, fields=["problem.rho"]), "cannot be tuned"),
    (lambda: tune(P, jaxiv.TwoSLS(), 10), "no step size"),
    (lambda: tune(P, OTSG(), 10, objective=lambda e, p: e.theta), "objective must be a scalar"),
    (lambda: tune(P, OTSG(), 10, objective="best"), "unknown objective"),
    (lambda: jaxiv.replay(TOSG(0.1), ROWS, ROWS, ROWS[:, 0]), "second sample"),
    (lambda: jaxiv.replay(OTSG(), ROWS[:3], ROWS, ROWS[:, 0]), "z has 3, x has 4"),
    (lambda: jaxiv.replay(OTSG(), ROWS[:, 0], ROWS, ROWS[:, 0]), "fewer instruments"),
    (
        lambda: jaxiv.replay(OTSG(), ROWS, ROWS, [1, 2, np.nan, 4]),
        r"y must be finite, got nan at index \[2\]",
    ),
    (lambda: jaxiv.replay(OTSG(1, 1, theta0=[1, 2, 3]), ROWS, ROWS, ROWS[:, 0]), "theta0 must have shape"),
    (lambda: jaxiv.theory.tosg_error(ConfoundedIV(phi="square"), 0.1, 10), "exact error needs"),
]


@pytest.mark.parametrize(("call", "message"), CASES, ids=[message for _, message in CASES])
def test_the_error_names_the_cause(call, message, compilations):
    with pytest.raises(jaxiv.InputError, match=message):
        call()
    assert not compilations

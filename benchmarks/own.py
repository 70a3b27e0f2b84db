"""Work that a user brings: a problem with `sample(key)`, real rows, and nonlinear models."""

from typing import Any, NamedTuple

import numpy as np
from work import Work, on_all_cores

import jaxiv


class UserCase(NamedTuple):
    work: Work
    kind: Any  # what is drawn, how many rows the data have, or the model's name
    checkpoints: int | None = None


def _problem(work, draws):
    import jax

    theta_star, gamma_star = work.truth()
    last = {
        "uniform": lambda key: jax.random.uniform(key, (), minval=-0.87, maxval=0.87),
        "t": lambda key: 0.4 * jax.random.t(key, 5.0),
        "categorical": lambda key: 0.4 * (jax.random.categorical(key, np.log([0.1, 0.2, 0.4, 0.2, 0.1])) - 2),
    }[draws]

    class Sampled(jaxiv.Problem):
        def truth(self):
            return jaxiv.Estimate(theta_star, gamma_star)

        def sample(self, key):
            of_z, of_x, of_y = jax.random.split(key, 3)
            z, e = jax.random.normal(of_z, (work.d_z,)), 0.5 * jax.random.normal(of_x, (work.d_x,))
            x = z @ gamma_star + e
            return jaxiv.Row(z, x, x @ theta_star + e[0] + last(of_y))

    return Sampled()


def _simulation(problem, algorithm, case):
    steps, trials = case.work.steps, case.work.trials
    return lambda: float(
        jaxiv.simulate(problem, algorithm, steps, trials, checkpoints=case.checkpoints)["mse"][-1]
    )


def sampled(case):
    return _simulation(_problem(case.work, case.kind), case.work.pair()[1], case)


def textbook(case):
    """The same `sample` and `step` in `lax.scan` under `vmap`, with a thread for each core."""
    import jax

    work = case.work
    problem, algorithm = _problem(work, case.kind), work.pair()[1]

    def stream(key):
        def step(state, t):
            return algorithm.step(state, problem.sample(jax.random.fold_in(key, t)), t + 1.0), None

        state = jax.lax.scan(step, algorithm.init(work.d_x, work.d_z), np.arange(work.steps))[0]
        return ((state.theta - problem.truth().theta) ** 2).sum()

    compiled, keys = jax.jit(jax.vmap(stream)), jax.random.split(jax.random.key(0), work.trials)
    return lambda: np.concatenate(on_all_cores(lambda a, b: np.asarray(compiled(keys[a:b])), work)).mean()


def resampled(case):
    problem, algorithm = case.work.pair()
    z, x, y, _ = map(np.asarray, jaxiv.draw(problem, case.kind))
    return _simulation(jaxiv.resample(y=y, endog=x, instruments=z, intercept=False), algorithm, case)


def nonlinear(case):
    models = {"basis": jaxiv.FeatureBasis(), "network": jaxiv.MLP(), "two layers": jaxiv.MLP((16, 16))}
    return _simulation(jaxiv.NonlinearIV(), jaxiv.TOSG(model=models[case.kind]), case)

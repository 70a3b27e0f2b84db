"""What the first release saved and computed, in tests/data/release-1.

Run under that release, this file wrote the folder. It is kept to say how, and for its studies.
"""

import dataclasses
import inspect
import json
import sys
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxiv

STEPS, TRIALS = 60, 6
EXTENDED = {"steps": 100, "trials": 9}
NOISE = 0.5
DENSE = {
    "theta_star": [1.0, -2.0],
    "gamma_star": [[1.0, 0.5], [-0.3, 1.0], [0.7, 0.2]],
    "instrument_cov": [[1.0, 0.4, 0.0], [0.4, 2.0, -0.5], [0.0, -0.5, 1.0]],
}


class Uniform(jaxiv.Problem):
    slope: float = 2.0
    theta_star = np.array([1.5])

    def sample(self, key):
        first, second = jax.random.split(key)
        z, (h, e) = jax.random.uniform(first, (2,), minval=-1), jax.random.normal(second, (2,))
        x = self.slope * z[:1] + z[1:] + NOISE * h
        return jaxiv.Row(z, x, x @ self.theta_star + h + NOISE * e)


class Momentum(NamedTuple):
    theta: jax.Array
    velocity: jax.Array


class HeavyBall(jaxiv.Algorithm):
    alpha: jaxiv.Schedule = jaxiv.step_size()
    decay: float = 0.5

    def init(self, d_x, d_z):
        return Momentum(jnp.zeros(d_x), jnp.zeros(d_x))

    def step(self, state, row, t):
        velocity = self.decay * state.velocity + (row.x @ state.theta - row.y) * row.z[:1]
        return Momentum(state.theta - self.alpha(t) * velocity, velocity)


def bias(estimate, problem):
    return (estimate.theta - problem.theta_star)[0]


def runner(problem, algorithm, grid=None, **fixed):
    def run(steps=STEPS, trials=TRIALS, **options):
        if grid is None:
            return jaxiv.simulate(problem, algorithm, steps, trials, 3, **fixed, **options)
        return jaxiv.sweep(problem, algorithm, grid, steps, trials, 3, **fixed, **options)

    return run


CONFOUNDED, LINEAR = jaxiv.ConfoundedIV(2, 3, c=0.5, **DENSE), jaxiv.LinearIV(2, 3, **DENSE)
SMALL = jaxiv.PowerLaw(0.1, 0.6, 20.0)
STUDIES = {
    "tosg": runner(CONFOUNDED, jaxiv.TOSG(SMALL)),
    "sgd": runner(CONFOUNDED, jaxiv.SGD(jaxiv.Optimizer("adam", learning_rate=0.05))),
    "otsg": runner(LINEAR, jaxiv.OTSG(SMALL, SMALL, radius=3.0), dtype="float64"),
    "cso": runner(LINEAR, jaxiv.CSO(SMALL, optax.linear_schedule(0.05, 0.01, 80)), keep_trials=False),
    "o2sls": runner(LINEAR, jaxiv.O2SLS(1.0)),
    "2sls": runner(LINEAR, jaxiv.TwoSLS(), checkpoints=[20, 30]),
    "averaged": runner(LINEAR, jaxiv.Averaged(jaxiv.OTSG(SMALL, SMALL), 5)),
    "network": runner(jaxiv.NonlinearIV(), jaxiv.TOSG(model=jaxiv.MLP(3))),
    "sweep": runner(
        LINEAR,
        [jaxiv.OTSG(SMALL, SMALL), jaxiv.CSO(SMALL, SMALL)],
        {"alpha.scale": [0.1, 0.2], "beta.scale": np.float32([0.1, 0.3])},
    ),
    # Later releases choose other default steps here.
    "defaults": runner(
        jaxiv.LinearIV(1, 3, instrument_cov=np.diag([1.0, 30.0, 0.01])),
        jaxiv.OTSG(),
        {"problem.strength": [1.0, 0.1]},
    ),
    "own": runner(Uniform(), HeavyBall(), metrics={"bias": bias}, keep_trials=False),
}


def numbers(result):
    names = ("mse", "theta", "width", "bias", "first_stage_error", "test_mse")
    return {name: result[name].values.tolist() for name in names if name in result}


def parameters(function):
    """Each one's name, kind and default."""
    try:
        found = inspect.signature(function).parameters.values()
    except ValueError:  # an exception's
        return []
    plain = (type(None), bool, int, float, str, tuple)
    return [
        [
            p.name,
            p.kind.name,
            None if p.default is p.empty else repr(p.default) * isinstance(p.default, plain),
        ]
        for p in found
    ]


def public_names():
    """Every public name, with its parameters if it has any; a class's members too; and every flag."""
    from jaxiv.cli.main import cli

    found = {}
    for name in ("", ".algorithms", ".problems", ".schedules", ".optimizers", ".models", ".theory", ".plots"):
        module = __import__(f"jaxiv{name}", fromlist=["_"])
        own = [k for k, v in vars(module).items() if getattr(v, "__module__", "") == module.__name__]
        for key in (key for key in getattr(module, "__all__", own) if key[0] != "_"):
            value = getattr(module, key)
            found[f"jaxiv{name}.{key}"] = parameters(value) if callable(value) else []
            for member in dir(value) if inspect.isclass(value) else ():
                inner = getattr(value, member)
                if member[0] != "_" and not hasattr(Exception, member) and not hasattr(tuple, member):
                    found[f"jaxiv{name}.{key}.{member}"] = (
                        parameters(inner) if inspect.isfunction(inner) else []
                    )
            for field in dataclasses.fields(value) if dataclasses.is_dataclass(value) else ():
                found[f"jaxiv{name}.{key}.{field.name}"] = []
    for command in (cli, *cli.commands.values()):
        found |= {f"{command.name} {flag}": [] for option in command.params for flag in option.opts}
    return found


def write(folder):
    from jaxiv.studies import drive, parts

    def stop(done, total):
        if done > 0.7 * total:
            raise KeyboardInterrupt

    expected = {name: [numbers(run()), numbers(run(**EXTENDED))] for name, run in STUDIES.items()}
    parts.STREAMS, drive.SEGMENT_SECONDS = 4, 1e-9
    for name, run in STUDIES.items():
        try:
            run(out=folder / name, progress=stop, policy=jaxiv.Policy(lanes=4, threads=1))
        except KeyboardInterrupt:
            (folder / name / ".lock").unlink(missing_ok=True)
    short = json.loads(json.dumps(expected), parse_float=lambda text: float(f"{float(text):.7g}"))
    (folder / "numbers.json").write_text(json.dumps(short) + "\n")
    lines = (f"{json.dumps(name)}: {json.dumps(value)}" for name, value in public_names().items())
    (folder / "names.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    write(Path(sys.argv[1]))

"""The paper's experiments. It states no step sizes, so these are our defaults, and Figure 1's are given."""

import itertools
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxiv.algorithms import CSO, O2SLS, OTSG, TOSG, Algorithm, TwoSLS
from jaxiv.engine.precision import precision
from jaxiv.problems import ConfoundedIV, LinearIV, Problem
from jaxiv.schedules import PowerLaw
from jaxiv.simulation import probe
from jaxiv.simulation.simulate import simulate, sweep

TRIALS, STEPS = 50, 100_000
# In the order of the paper's panels.
ONE_SAMPLE = [
    {"d_x": d_x, "d_z": d_z, "rho": rho, "sigma": sigma}
    for (d_x, d_z), rho, sigma in itertools.product([(1, 1), (8, 16)], [1.0, 4.0], [0.5, 1.0])
]
TWO_SAMPLE: list[dict[str, Any]] = [
    {"phi": phi, "d_x": d_x, "d_z": d_z, "c": c}
    for phi, (d_x, d_z), c in itertools.product(["identity", "square"], [(4, 8), (8, 16)], [0.1, 1.0])
]
DIMENSIONS = [(2, 4), (4, 8), (8, 16), (16, 32), (32, 64)]
STATE_SIZES = {
    "TOSG": "d_x",
    "OTSG": "d_x d_z + d_x",
    "O2SLS": "d_x^2 + d_z^2 + d_x d_z + d_x",
    "2SLS": "2 (d_z^2 + d_x d_z + d_z)",
}


def divergence(steps: int, trials: int, seed: int) -> xr.Dataset:
    """Figure 1: CSO and OTSG from gamma_0 = 10."""
    problem = LinearIV(1, 1, rho=4.0, sigma=1.0, theta_star=1.0, gamma_star=-1.0)
    step = PowerLaw(0.1, 0.75)
    return simulate(problem, [kind(step, step, gamma0=10.0) for kind in (OTSG, CSO)], steps, trials, seed)


def two_sample(steps: int, trials: int, seed: int) -> dict[str, xr.Dataset]:
    """Figure 2, for each phi: TOSG on four settings, with the confounder centred and as printed."""
    results = {}
    for phi in ("identity", "square"):
        points = [
            _point({k: v for k, v in setting.items() if k != "phi"} | {"confounder_mean": mean})
            for setting in TWO_SAMPLE
            if setting["phi"] == phi
            for mean in (0.0, 1.0)
        ]
        results[phi] = sweep(
            ConfoundedIV(phi=phi), TOSG(), points, steps, trials, seed, keep_trials=trials <= 4096
        )
    return results


def one_sample(steps: int, trials: int, seed: int) -> xr.Dataset:
    """Figures 3 and 4: the two-stage methods on eight settings."""
    algorithms = [OTSG(), CSO(), O2SLS(), O2SLS(gain="printed")]
    points = [_point(setting) for setting in ONE_SAMPLE]
    return sweep(LinearIV(), algorithms, points, steps, trials, seed, keep_trials=trials <= 4096)


def complexity(seconds: float = 0.2, report: Callable[[], object] = lambda: None) -> pd.DataFrame:
    """The numbers in each state, and the wall time of one step of one stream, with all cores busy.

    The time includes drawing the row. It is the difference of two runs, which removes the fixed costs.
    """
    rows = []
    for d_x, d_z in DIMENSIONS:
        for name, algorithm in {"TOSG": TOSG(), "OTSG": OTSG(), "O2SLS": O2SLS(), "2SLS": TwoSLS()}.items():
            problem = ConfoundedIV(d_x, d_z) if name == "TOSG" else LinearIV(d_x, d_z)
            with precision(np.dtype("float32")):
                size = probe.shapes(problem, probe.resolve(problem, algorithm, 1)).state_size
            pace = _nanoseconds(problem, algorithm, seconds)
            rows.append((name, d_x, d_z, STATE_SIZES[name], size, pace))
            report()
    return pd.DataFrame(rows, columns=["algorithm", "d_x", "d_z", "formula", "state_size", "ns_per_step"])


def _point(setting: dict[str, Any]) -> dict[str, Any]:
    return {f"problem.{name}": value for name, value in setting.items()}


def _nanoseconds(problem: Problem, algorithm: Algorithm, seconds: float, trials: int = 256) -> float:
    def timed(steps: int) -> float:
        began = time.perf_counter()
        simulate(problem, algorithm, steps, trials, checkpoints=1)
        return time.perf_counter() - began

    steps = 100
    fixed = min(timed(steps) for _ in range(3))  # the first compiles
    while (taken := timed(100 + steps)) < fixed + seconds:
        steps *= 3
    return (min(taken, timed(100 + steps)) - fixed) / (steps * trials) * 1e9

"""The simulations behind the paper's four figures and its complexity table.

The paper states no step sizes. Figure 1 sets its own here, and the rest use jaxiv's defaults.
"""

import contextlib
import itertools
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from jaxiv.algorithms import CSO, O2SLS, OTSG, TOSG, Algorithm, TwoSLS
from jaxiv.core.machine import cores
from jaxiv.engine.devices.threads import wait
from jaxiv.engine.precision import precision
from jaxiv.problems import ConfoundedIV, LinearIV, Problem
from jaxiv.schedules import PowerLaw
from jaxiv.simulation import probe
from jaxiv.simulation.simulate import simulate, sweep

TIMED_TRIALS = 256  # more would fill more cores, and lengthen the shortest timing of the slowest case
TIMED_NAME = "timed"  # of each algorithm that is only timed; warnings about its errors start with this
MOST_KEPT_TRIALS = 4096  # of a larger sweep, only the statistics are kept
# The settings of the paper's panels, in their order.
ONE_SAMPLE = [
    {"d_x": d_x, "d_z": d_z, "rho": rho, "sigma": sigma}
    for (d_x, d_z), rho, sigma in itertools.product([(1, 1), (8, 16)], [1.0, 4.0], [0.5, 1.0])
]
TWO_SAMPLE: list[dict[str, Any]] = [
    {"phi": phi, "d_x": d_x, "d_z": d_z, "c": c}
    for phi, (d_x, d_z), c in itertools.product(["identity", "square"], [(4, 8), (8, 16)], [0.1, 1.0])
]
DIMENSIONS = [(2, 4), (4, 8), (8, 16), (16, 32), (32, 64)]  # (d_x, d_z) in the complexity table
STATE_SIZES = {
    "TOSG": "d_x",
    "OTSG": "d_x d_z + d_x",
    "O2SLS": "d_x^2 + d_z^2 + d_x d_z + d_x",
    "2SLS": "2 (d_z^2 + d_x d_z + d_z)",
}


class TimedCase(NamedTuple):
    """A row of the complexity table."""

    name: str
    problem: ConfoundedIV | LinearIV
    algorithm: Algorithm


def divergence(steps: int, trials: int, seed: int) -> xr.Dataset:
    """Figure 1: CSO and OTSG from gamma_0 = 10."""
    problem = LinearIV(1, 1, rho=4.0, sigma=1.0, theta_star=1.0, gamma_star=-1.0)
    step = PowerLaw(0.1, 0.75)
    return simulate(problem, [kind(step, step, gamma0=10.0) for kind in (OTSG, CSO)], steps, trials, seed)


def two_sample(steps: int, trials: int, seed: int) -> dict[str, xr.Dataset]:
    """Figure 2, for each phi: TOSG on four settings, with the confounder centred and as printed."""
    results = {}
    keep_trials = trials <= MOST_KEPT_TRIALS
    for phi in ("identity", "square"):
        points = [
            _grid_point(
                {"d_x": setting["d_x"], "d_z": setting["d_z"], "c": setting["c"], "confounder_mean": mean}
            )
            for setting in TWO_SAMPLE
            if setting["phi"] == phi
            for mean in (0.0, 1.0)
        ]
        results[phi] = sweep(
            ConfoundedIV(phi=phi), TOSG(), points, steps, trials, seed, keep_trials=keep_trials
        )
    return results


def one_sample(steps: int, trials: int, seed: int) -> xr.Dataset:
    """Figures 3 and 4: the two-stage methods on eight settings."""
    algorithms = [OTSG(), CSO(), O2SLS(), O2SLS(gain="printed")]
    points = [_grid_point(setting) for setting in ONE_SAMPLE]
    return sweep(LinearIV(), algorithms, points, steps, trials, seed, keep_trials=trials <= MOST_KEPT_TRIALS)


@contextlib.contextmanager
def compiling_complexity() -> Iterator[None]:
    """Compiles what `complexity` will time, on spare cores, while other work goes on. It waits at the end."""
    pool = ThreadPoolExecutor(max(cores() - 1, 2))
    try:
        largest_first = reversed(_timed_cases())
        compiling = [pool.submit(_seconds, case.problem, case.algorithm, 1) for case in largest_first]
        yield
        for future in compiling:
            wait(future)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def complexity(seconds: float = 0.2, report: Callable[[], object] = lambda: None) -> pd.DataFrame:
    """The numbers in each state, and the wall time of one step of one stream, with all cores busy.

    The time includes drawing the row. It is the difference of two runs, which removes the fixed costs.
    """
    rows = []
    for name, problem, algorithm in _timed_cases():
        with precision(np.dtype("float32")):
            size = probe.shapes(problem, probe.resolve(problem, algorithm, 1)).state_size
        nanoseconds = _nanoseconds_per_step(problem, algorithm, seconds)
        rows.append((name, problem.d_x, problem.d_z, STATE_SIZES[name], size, nanoseconds))
        report()
    return pd.DataFrame(rows, columns=["algorithm", "d_x", "d_z", "formula", "state_size", "ns_per_step"])


def _timed_cases() -> list[TimedCase]:
    algorithms = {"TOSG": TOSG(), "OTSG": OTSG(), "O2SLS": O2SLS(), "2SLS": TwoSLS()}
    return [
        TimedCase(name, (ConfoundedIV if name == "TOSG" else LinearIV)(d_x, d_z), algorithm)
        for d_x, d_z in DIMENSIONS
        for name, algorithm in algorithms.items()
    ]


def _grid_point(setting: dict[str, Any]) -> dict[str, Any]:
    return {f"problem.{name}": value for name, value in setting.items()}


def _seconds(problem: Problem, algorithm: Algorithm, steps: int) -> float:
    began = time.perf_counter()
    simulate(problem, {TIMED_NAME: algorithm}, steps, TIMED_TRIALS, checkpoints=1)
    return time.perf_counter() - began


def _nanoseconds_per_step(problem: Problem, algorithm: Algorithm, seconds: float) -> float:
    """The time of one step of one stream: the better of two runs that each last at least `seconds`."""
    fixed_cost = min(_seconds(problem, algorithm, 1) for _ in range(2))

    def seconds_for(steps: int) -> float:
        return _seconds(problem, algorithm, 1 + steps) - fixed_cost

    steps = 50
    taken = seconds_for(steps)
    while taken < seconds:
        # Aim just past the wanted time. A very short run is mostly noise, so it is not trusted far.
        growth = min(1.2 * seconds / max(taken, 1e-3), 20)
        steps = int(steps * growth)
        taken = seconds_for(steps)
    return min(taken, seconds_for(steps)) / (steps * TIMED_TRIALS) * 1e9

"""The work that every implementation does, and jaxiv's way of doing it.

Each implementation is a function of a `Work` that returns `run`; `run()` gives the final mean squared
error, so that the benchmark can check that all of them computed the same thing.
"""

import math
import os
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

import jaxiv

CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
EXPONENT = 0.9


class Work(NamedTuple):
    algorithm: (
        str  # "otsg", "o2sls" and "2sls" on LinearIV, "tosg" on ConfoundedIV, at their default parameters
    )
    d_x: int
    d_z: int
    trials: int
    steps: int
    dtype: str = "float32"
    points: int = 1
    avx2: bool = False  # whether C is held to it

    @property
    def size(self):
        return self.points * self.trials * self.steps

    @property
    def stops(self):
        from jaxiv.simulation.request import checkpoints_for

        return checkpoints_for(self.steps, None)

    @property
    def offset(self):
        return 20.0 + 8 * self.d_z

    @property
    def rates(self):
        return ((np.arange(1, self.steps + 1) + self.offset) ** -EXPONENT).astype(self.dtype)

    @property
    def scales(self):
        return np.linspace(1, 0.8, self.points).astype(self.dtype)

    def truth(self):
        """theta*, and a dense gamma*: no implementation can gain from zeros or ones."""
        generator = np.random.default_rng(0)
        gamma = np.linalg.qr(generator.normal(size=(self.d_z, self.d_x)))[0]
        gamma = gamma + 0.1 * generator.normal(size=gamma.shape) / self.d_z**0.5
        return np.full(self.d_x, self.d_x**-0.5, self.dtype), gamma.astype(self.dtype)

    def loading(self):
        """What multiplies the normals to give E[X | Z]. TOSG never reads Z, so d_x normals are enough."""
        gamma = self.truth()[1]
        root = np.linalg.cholesky(gamma.T @ gamma).T
        return np.ascontiguousarray(root if self.algorithm == "tosg" else gamma, self.dtype)

    def pair(self):
        theta, gamma = self.truth()
        step = jaxiv.PowerLaw(1.0, EXPONENT, self.offset)
        if self.algorithm == "tosg":
            return jaxiv.ConfoundedIV(self.d_x, self.d_z, theta_star=theta, gamma_star=gamma), jaxiv.TOSG(
                step
            )
        problem = jaxiv.LinearIV(self.d_x, self.d_z, theta_star=theta, gamma_star=gamma)
        return problem, {"otsg": jaxiv.OTSG(step, step), "o2sls": jaxiv.O2SLS(), "2sls": jaxiv.TwoSLS()}[
            self.algorithm
        ]


def on_all_cores(function, work, unit=1):
    """`function(first, last)` over equal ranges of the trials, one thread for each core."""
    edges = np.unique(np.linspace(0, math.ceil(work.trials / unit), CORES + 1).astype(int)) * unit
    with ThreadPoolExecutor(CORES) as pool:
        return list(pool.map(function, edges[:-1].tolist(), edges[1:].tolist()))


def ours(work):
    problem, algorithm = work.pair()
    settings = {"steps": work.steps, "trials": work.trials, "dtype": work.dtype}
    if work.points == 1:
        return lambda: float(jaxiv.simulate(problem, algorithm, **settings)["mse"][-1])
    grid = {"alpha.scale": work.scales, "beta.scale": work.scales}
    points = [dict(zip(grid, values, strict=True)) for values in zip(*grid.values(), strict=True)]
    return lambda: float(jaxiv.sweep(problem, algorithm, points, **settings)["mse"][:, -1].mean())


def _rollout(work, transform):
    import jax

    problem, algorithm = work.pair()

    def loss(algorithm):
        mean = jaxiv.rollout(problem, algorithm, work.steps, work.trials)["sq_error"].mean()
        return mean, mean

    compiled = jax.jit(transform(loss), compiler_options=jaxiv.compiler_options())
    return lambda: float(jax.block_until_ready(compiled(algorithm))[1])


def value(work):
    return _rollout(work, lambda loss: loss)


def forward_mode(work):
    import jax

    return _rollout(work, lambda loss: jax.jacfwd(loss, has_aux=True))


def reverse_mode(work):
    import jax

    return _rollout(work, lambda loss: jax.grad(loss, has_aux=True))

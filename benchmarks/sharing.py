"""Work in which streams share stages, or keep an optimizer's state. speed.py times it."""

import numpy as np
from work import Work

import jaxiv

GRID = Work("otsg", 8, 16, 256, 1500, points=144)
TWELVE, ALL = np.linspace(1, 0.5, 12), np.linspace(1, 0.5, 144)
GRIDS = {
    "144 values of beta": {"beta.scale": ALL},
    "12 values of alpha by 12 of beta": {"alpha.scale": TWELVE, "beta.scale": TWELVE},
    "144 values of alpha": {"alpha.scale": ALL},
}


def sweep(name):
    problem, algorithm = GRID.pair()
    return lambda: jaxiv.sweep(problem, algorithm, GRIDS[name], GRID.steps, GRID.trials)["mse"][
        ..., -1
    ].mean()


def three_algorithms(work):
    problem, otsg = work.pair()
    algorithms = [otsg, jaxiv.CSO(otsg.alpha, otsg.beta), jaxiv.Averaged(otsg)]
    return lambda: jaxiv.simulate(problem, algorithms, work.steps, work.trials)["mse"][0, -1]


def adam(work):
    problem, _ = work.pair()
    step = jaxiv.Optimizer("adam", learning_rate=0.01)
    return lambda: jaxiv.simulate(problem, jaxiv.OTSG(step, step), work.steps, work.trials)["mse"][-1]

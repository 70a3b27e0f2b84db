"""A fast JAX simulator for streaming instrumental-variable regression.

Start with `simulate`: give it a problem and some algorithms, and it returns an xarray Dataset.

    result = jaxiv.simulate(jaxiv.LinearIV(d_x=2, d_z=4), [jaxiv.OTSG(), jaxiv.TwoSLS()], steps=10_000)
    print(jaxiv.table(result))
    jaxiv.plots.convergence(result)

Then:

    sweep, tune, rollout         grids of settings; step sizes by gradient; the pure function for jit and grad
    rates, performance, table    slopes, bias and coverage, with their Monte Carlo errors
    theory, plots                closed forms and predicted curves; figures
    Problem, Algorithm           subclass these for your own
    fit, resample                real data

Each has its own help. In a terminal, `jaxiv --help` lists the commands.
"""

import lazy_loader

import jaxiv._moved as _moved  # noqa: F401
from jaxiv._version import __version__ as __version__

# The names in `__init__.pyi` load on first use, so that `jaxiv --help` is quick.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

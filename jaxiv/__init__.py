"""A fast JAX simulator for streaming instrumental-variable regression.

Names load on first use, so that `jaxiv --help` is quick and `configure_cpu()` can come before JAX.
"""

import importlib
from typing import TYPE_CHECKING, Any

from jaxiv._version import __version__

if TYPE_CHECKING:
    from jaxiv._api import *  # noqa: F403

_HOMES = {
    "algorithms": "Algorithm Averaged CSO O2SLS OTSG SGD TOSG TwoSLS step_size",
    "core.errors": "InputError JaxivError JaxivWarning StorageError",
    "core.types": "Estimate Row State",
    "engine.cpu": "configure_cpu",
    "engine.distributed": "init_distributed",
    "engine.policy": "Policy compiler_options",
    "fitting.fit": "Fit fit load_fit",
    "fitting.resample": "resample",
    "models": "FeatureBasis MLP Model",
    "optimizers": "Optimizer",
    "problems": "ConfoundedIV LinearIV NonlinearIV Problem",
    "schedules": "Constant FreeForm PowerLaw Schedule Theorem1 Theorem2",
    "studies.rates": "Rate fit_rate horizon_study",
    "studies.results": "load save summary",
    "studies.rollout": "rollout",
    "studies.select": "Best best compare",
    "studies.simulate": "simulate sweep",
    "studies.single": "draw replay with_defaults",
    "study": "Study load_study",
    "tuning.tune": "Tuned tune",
}
_MODULES = ("plots", "theory")
_HOME_OF = {name: home for home, names in _HOMES.items() for name in names.split()}
__all__ = ["__version__", *sorted(_HOME_OF), *_MODULES]  # noqa: PLE0604


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f"jaxiv.{name}")
    if name not in _HOME_OF:
        raise AttributeError(f"module 'jaxiv' has no attribute {name!r}")
    value = globals()[name] = getattr(importlib.import_module(f"jaxiv.{_HOME_OF[name]}"), name)
    return value


def __dir__() -> list[str]:
    return __all__

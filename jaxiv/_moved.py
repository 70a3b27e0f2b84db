"""Modules of earlier releases that have moved. Importing an old name gives the new module."""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

HOMES = {
    "analysis": "rates select",
    "execution": "drive parts progress tally",
    "simulation": "collect grid metrics plan probe rollout simulate single",
    "storage": "describe folder results",
}
ENGINE_HOMES = {
    "devices": "cpu distributed policy threads",
    "loops": "reverse scan streams",
    "passes": "lanes scalars stages tangents",
    "random": "hashing keys noise",
}
MOVED = {
    "jaxiv.studies": "",  # an empty package
    "jaxiv.studies.paper": "jaxiv.paper.experiments",
    "jaxiv.simulation.transient": "jaxiv.theory.transient",
    "jaxiv.plots.paper": "jaxiv.paper.figures",
    **{f"jaxiv.studies.{name}": f"jaxiv.{home}.{name}" for home in HOMES for name in HOMES[home].split()},
    **{f"jaxiv.fitting.{name}": f"jaxiv.fitting.readers.{name}" for name in ("delimited", "names", "tables")},
    **{
        f"jaxiv.engine.{name}": f"jaxiv.engine.{home}.{name}"
        for home, names in ENGINE_HOMES.items()
        for name in names.split()
    },
    "jaxiv.engine.tiles": "jaxiv.engine.devices.layout",
    "jaxiv.engine.wide": "jaxiv.engine.loops.gpu",
}


class Forwarder:
    """A finder and loader, as `importlib` defines them."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        return ModuleSpec(name, self, is_package=True) if name in MOVED else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        if new := MOVED[module.__name__]:
            sys.modules[module.__name__] = importlib.import_module(new)


sys.meta_path.append(Forwarder())

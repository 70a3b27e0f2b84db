"""The options that XLA's CPU compiler is given with each of our programs."""

import functools
import os
from typing import Any

import jax
import numpy as np

from jaxiv.engine.devices.cpu import limits_unrolling
from jaxiv.engine.devices.policy import FEWEST_LANES
from jaxiv.engine.tile import TileShape

DISABLED_PASSES = "xla_disable_hlo_passes"
OPTIMIZATION_LEVEL = "xla_backend_optimization_level"
# Each is probed, because JAX raises on an option that its version does not know.
CPU_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_experimental_ynn_fusion_type": "",  # its library calls break up our fusions
    DISABLED_PASSES: "cpu-parallel-task-assigner",  # each core already has a tile
}


def compiler_options() -> dict[str, Any]:
    """The options that speed jaxiv's scans up, for your own `jax.jit(f, compiler_options=...)`."""
    return dict(_accepted_options()) if jax.default_backend() == "cpu" else {}


def options_for(shape: TileShape) -> dict[str, Any]:
    """The options for a program whose tiles have this shape."""
    options = {} if shape.gpu else compiler_options()
    if not options:
        return options
    if shape.single_trial and DISABLED_PASSES in options:
        # Compiled as one function, its long loops stay scalar in JAX 0.10.
        options[DISABLED_PASSES] += ",small-while-loop-hoisting"
    would_be_unrolled = shape.lanes == FEWEST_LANES and not limits_unrolling()
    if would_be_unrolled and OPTIMIZATION_LEVEL not in os.environ.get("XLA_FLAGS", ""):
        options[OPTIMIZATION_LEVEL] = 2  # which unrolls only loops half as long
    return options


@functools.cache
def _accepted_options() -> dict[str, Any]:
    def compiles(options: dict[str, Any]) -> bool:
        try:
            jax.jit(lambda x: x).lower(np.float32(0)).compile(options)
        except jax.errors.JaxRuntimeError:
            return False
        return True

    if compiles(CPU_OPTIONS):
        return CPU_OPTIONS
    return {name: value for name, value in CPU_OPTIONS.items() if compiles({name: value})}

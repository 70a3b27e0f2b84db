"""A record of what a user's code computes, so that a run is not resumed after that code was edited.

Source text would not do, as a function may read a global or call another. The record is made from the traced
graphs instead. Those also change with the libraries and the machine, so it notes these surroundings too.
"""

import functools
import importlib.metadata
import os
import platform
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxiv.core import config
from jaxiv.core.graph import Graph, digest, plain_array

# The parts of a study that may hold code, and what a message calls each.
PARTS = {"problem": "the problem", "algorithms": "an algorithm", "metrics": "what is measured"}
LIBRARIES = ("jax", "jaxlib", "numpy", "scipy", "optax", "equinox", "flax")  # these can change a trace
# Derived numbers come from float32 estimates. This is well above their rounding, and below most edits.
SIZE_TOLERANCE: dict[str, Any] = {"rtol": 1e-4, "atol": 1e-7}


class Fingerprint(NamedTuple):
    """What a study computes. A manifest saves these fields in this order.

    Attributes:
        digests: For each of `PARTS`, a hash of its graphs and of the numbers that the user gave it.
        sizes: The mean absolute value of each array that jaxiv derived, such as default steps and moments.
            Rounding may move those, so they are compared within a tolerance and not hashed.
        surroundings: A hash of the libraries, the processor and the settings. It is None if the code calls
            back into Python, where a trace cannot follow.
    """

    digests: dict[str, str]
    sizes: list[float]
    surroundings: str | None

    @classmethod
    def of(
        cls, graphs: dict[str, list[Graph]], given: dict[str, Any], derived: Iterable[np.ndarray]
    ) -> "Fingerprint":
        """From each part's `graphs`, any part's pytree of `given` numbers, and the `derived` arrays."""
        digests = {}
        for part in PARTS:
            graph_digests = [graph.digest for graph in graphs[part]]
            numbers = [_in_float32(leaf) for leaf in jax.tree.leaves(given.get(part))]
            digests[part] = digest([*graph_digests, *numbers])
        sizes = [float(np.abs(np.nan_to_num(array)).mean()) for array in derived if array.size]
        calls_python = any(graph.callbacks for part_graphs in graphs.values() for graph in part_graphs)
        return cls(digests, sizes, None if calls_python else _surroundings())

    def comparable(self, saved: "Fingerprint") -> bool:
        """Whether both had the same surroundings, so that any difference is the user's doing."""
        return self.surroundings is not None and self.surroundings == saved.surroundings

    def change(self, saved: "Fingerprint") -> str | None:
        """What differs from a comparable fingerprint, in words; or None if nothing does."""
        for part, name in PARTS.items():
            if self.digests[part] != saved.digests[part]:
                return f"the code or data of {name} changed"
        if len(self.sizes) != len(saved.sizes) or not np.allclose(self.sizes, saved.sizes, **SIZE_TOLERANCE):
            return "the code or data behind its default steps, its truth or its moments changed"
        return None


def _in_float32(leaf: Any) -> np.ndarray:
    """Floats lose their last bits, which for a factorisation depend on the threads that computed it."""
    array = plain_array(leaf)
    return array.astype(np.float32) if array.dtype.kind == "f" else array


def _surroundings() -> str:
    """A hash of all but the user's code that can change a trace, or the last digits of a constant in it."""
    flags = os.environ.get("XLA_FLAGS", "")
    return digest([_installation(), jax.default_backend(), flags, config.random_settings()])


@functools.cache
def _installation() -> str:
    """A hash of the libraries' versions, jaxiv's own source and the processor's instruction set."""

    def version(name: str) -> str:
        try:
            return importlib.metadata.version(name)
        except importlib.metadata.PackageNotFoundError:
            return ""

    sources = [path.read_bytes() for path in sorted(Path(__file__).parent.parent.rglob("*.py"))]
    processor = np.show_config(mode="dicts").get("SIMD Extensions"), platform.machine()
    return digest([*map(version, LIBRARIES), *sources, processor])

"""What a study's own code computes, in a form that a folder can keep and a later run can compare."""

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

PARTS = {"problem": "the problem", "algorithms": "an algorithm", "metrics": "what is measured"}
LIBRARIES = ("jax", "jaxlib", "numpy", "scipy", "optax", "equinox", "flax")


class Fingerprint(NamedTuple):
    """`digests` and `sizes` can be compared only between runs with the same `surroundings`."""

    digests: dict[str, str]  # of each part's graphs, and of the numbers that the user gave
    sizes: list[float]  # of the numbers that we derived, which rounding may move
    surroundings: str | None  # None if the code calls back into Python, where a trace cannot follow

    @classmethod
    def of(
        cls, graphs: dict[str, list[Graph]], given: dict[str, Any], derived: Iterable[np.ndarray]
    ) -> "Fingerprint":
        """`given` holds, for any of the parts, a pytree of numbers."""
        digests = {
            part: digest(
                [*(g.digest for g in graphs[part]), *map(_rounded, jax.tree.leaves(given.get(part)))]
            )
            for part in PARTS
        }
        sizes = [float(np.abs(np.nan_to_num(array)).mean()) for array in derived if array.size]
        opaque = any(graph.callbacks for listed in graphs.values() for graph in listed)
        return cls(digests, sizes, None if opaque else _surroundings())

    def comparable(self, saved: "Fingerprint") -> bool:
        return self.surroundings is not None and self.surroundings == saved.surroundings

    def change(self, saved: "Fingerprint") -> str | None:
        """What differs, in words."""
        for part, name in PARTS.items():
            if self.digests[part] != saved.digests[part]:
                return f"the code or data of {name} changed"
        if len(self.sizes) != len(saved.sizes) or not np.allclose(self.sizes, saved.sizes, 1e-4, 1e-7):
            return "the code or data behind its default steps, its truth or its moments changed"
        return None


def _rounded(leaf: Any) -> np.ndarray:
    """A factorisation's last bits depend on the threads that computed it."""
    array = plain_array(leaf)
    return array.astype(np.float32) if array.dtype.kind == "f" else array


def _surroundings() -> str:
    """All but the user's code that can change a trace, or the last digits of a constant in it."""
    flags = os.environ.get("XLA_FLAGS", "")
    return digest([_installation(), jax.default_backend(), flags, config.random_settings()])


@functools.cache
def _installation() -> str:
    def version(name: str) -> str:
        try:
            return importlib.metadata.version(name)
        except importlib.metadata.PackageNotFoundError:
            return ""

    ours = [path.read_bytes() for path in sorted(Path(__file__).parent.parent.rglob("*.py"))]
    processor = np.show_config(mode="dicts").get("SIMD Extensions"), platform.machine()
    return digest([*map(version, LIBRARIES), *ours, processor])

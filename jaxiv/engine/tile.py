"""The arguments of one compiled call: a `Tile` of grid points by trials, its `TileShape`, and a `Clock`."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxiv.engine.kernel import MAX_STOPS

TileState = dict[int, Any]
"""The stored leaves of a tile's state, by their place in the kernel's. Each is (copy, ..., lanes)."""


@dataclasses.dataclass(frozen=True)
class TileShape:
    """The size of a tile and the form of its loops. Each shape is compiled separately."""

    lanes: int  # trials side by side, on the last axis of every array
    points: int  # grid points that share each block of draws
    block: int  # steps whose rows are drawn at once; even
    gpu: bool = False  # a GPU's loops: points under `vmap`, fixed trip counts and no branches
    single_trial: bool = False  # one stream at a time, vectorised along its coefficients
    batches: int = 1  # sets of lanes that one call runs in turn, so that calls cost little
    unpacked: bool = False  # on a GPU, one array for each number of the state
    plain: bool = False  # `jax.vmap` of the whole step, with no spare trial and no spare step

    @property
    def trials(self) -> int:
        return self.lanes * self.batches


class Copies(NamedTuple):
    """Which of a tile's grid points share a copy of a stage, for each of the kernel's partitions of them.

    The indices are unsigned, so that XLA emits no code to wrap a negative one.
    """

    copy_of_point: Any  # (partition, point): the copy that a point uses
    point_of_copy: list[Any]  # for each partition, (copy,): one of the points that use the copy


class Tile(NamedTuple):
    """The grid points and trials that one compiled call advances."""

    varied_params: list[Any]  # those that differ between points, each (point, ...)
    copies: Copies
    first_trial: Any  # of shape (1,), so that the tiles of several devices can be joined
    real_trials: Any  # likewise. Any further trials only fill the tile
    state: TileState  # with a first axis of batches: (batch, copy, ..., lanes)


class Clock(NamedTuple):
    """The steps that one call takes: from the state after step `start` to that after step `end`.

    On the host its fields are integers and a tuple. It crosses to the device packed into one array, which is
    quicker to pass than four.
    """

    seed: Any
    start: Any
    end: Any
    stops: Any = ()  # the steps to observe after. They increase, from beyond `start` up to `end`

    def pack(self) -> np.ndarray:
        unreached = [self.end + 1] * (MAX_STOPS - len(self.stops))
        return np.array([self.seed, self.start, self.end, *self.stops, *unreached], np.uint32)

    @classmethod
    def unpack(cls, packed: jax.Array) -> "Clock":
        """Its `stops` are then padded to `MAX_STOPS` with a step beyond the end."""
        start, end = packed[1:3].astype(jnp.int32)
        return cls(seed=packed[0], start=start, end=end, stops=packed[3:].astype(jnp.int32))

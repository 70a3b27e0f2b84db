"""`Kernel`: a problem and its algorithms as graphs, which is all that the engine knows of them."""

from typing import NamedTuple

from jaxiv.core.graph import Graph

# The primitives that call LAPACK on a CPU. A foreign call may do so too.
FACTORISATIONS = (
    *("lu", "cholesky", "triangular_solve", "tridiagonal_solve", "eigh", "eig", "svd", "schur"),
    *("qr", "geqrf", "geqp3", "householder_product", "ormqr", "hessenberg", "tridiagonal", "ffi_call"),
)
STOPS = 64  # checkpoints in one call; fixed, so that new checkpoints compile nothing
LAST_ONLY = ("theta",)  # of these observations only the latest is kept


class Kernel(NamedTuple):
    """The functions of one trial at one grid point. Each takes that point's `numbers` first.

    Numbers and states are flat lists of arrays. The problem's own state, if it has one, comes first.
    """

    start: Graph  # numbers, seed, trial -> state
    step: Graph  # numbers, state, randomness, t -> state, the rows that the algorithms read
    observe: Graph  # numbers, state, t, seed, trial -> observations
    observed: tuple[tuple[int, str], ...]  # each observation's algorithm and name
    normals: int  # the randomness of a step is this many normals; or if 0, a key
    of_problem: int = 0  # how many leaves of the state are the problem's
    stride: int = 1  # if more, `step` takes so many steps' randomness and t, with a t of 0 for one to skip

    @property
    def leaves(self) -> int:
        return len(self.start.outputs)

    @property
    def numbers(self) -> int:
        return len(self.start.inputs) - 2

    @property
    def graphs(self) -> tuple[Graph, Graph, Graph]:
        return self.start, self.step, self.observe

    @property
    def has_effects(self) -> bool:
        return any(graph.has_effects for graph in self.graphs)

    @property
    def needs_plain_loops(self) -> bool:
        """Whether it can print or raise. It must then run once for each real step of each real trial."""
        return self.has_effects or any(graph.has_guards for graph in self.graphs)

    @property
    def factorises(self) -> bool:
        """Whether it calls LAPACK on a CPU."""
        return any(not graph.names.isdisjoint(FACTORISATIONS) for graph in self.graphs)

    @property
    def cuts(self) -> list[int]:
        """Where a step first slices its normals apart, with their two ends."""
        slices = (op for op in self.step.operations if op.name == "slice")
        ends = (op.params["limit_indices"][-1] for op in slices if op.inputs[0] == self.step.inputs[-2])
        return sorted({0, next(ends, 0), self.normals})

    @property
    def state_bytes(self) -> int:
        return sum(map(self.leaf_bytes, range(self.leaves)))

    @property
    def scratch_bytes(self) -> int:
        """The most that one stream's step or observation holds at once, if nothing is fused."""
        kept = (
            value
            for value, (_, name) in zip(self.observe.outputs, self.observed, strict=True)
            if name not in LAST_ONLY
        )
        return max(self.step.peak_bytes, self.observe.peak_bytes) + STOPS * sum(
            map(self.observe.bytes_of, kept)
        )

    def leaf_bytes(self, leaf: int) -> int:
        return self.start.bytes_of(self.start.outputs[leaf])

    def numbers_read(self) -> set[int]:
        """The positions of the numbers that can reach an observation."""
        read, n = self.observe.reads(self.observe.outputs), self.numbers
        live: set[int] = set()
        while more := {i - n for i in read if n <= i < n + self.leaves} - live:
            live |= more
            read |= self.step.reads(self.step.outputs[leaf] for leaf in more)
        read |= {i for i in self.start.reads(self.start.outputs[leaf] for leaf in live) if i < n}
        return {i for i in read if i < n}

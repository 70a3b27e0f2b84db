"""Splits a kernel's step into stages, so that grid points can share the stages on which they agree.

Take OTSG on a grid of 3 values of alpha by 2 of beta. In the graph of its step, this pass finds:

    stage   state   reads            depends on    copies
    rows    -       the randomness   -             1, for all six points
    first   gamma   z, x             beta          2
    second  theta   x_hat, y         alpha, beta   6

Each stage then runs as a scan of its own, once for each of its copies. A *partition* is a way to divide the
grid points into sets that share a copy; here there are three. Nothing is declared by the algorithm: the
stages follow from what depends on what, so this holds for any algorithm and any problem.

A row is one observation (z, x, y), drawn by the problem. A problem whose rows are dependent has a state of
its own, which is stepped first.

A graph refers to its values by integers. A leaf is one array of the state, known by its place in the list.
"""

import collections
import enum
import functools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxiv.core.graph import is_key
from jaxiv.engine.kernel import Kernel
from jaxiv.engine.passes.dependence import params_behind, propagate
from jaxiv.engine.passes.duplicates import representatives

NOISE_STAGE = -1  # stands for the generator of the randomness, which comes before every stage
Causes = frozenset[int]
"""The places of the swept params that a value depends on."""


class Stage(NamedTuple):
    """Some leaves of the state, and the operations that step them. One with no state makes rows."""

    partition: int  # says which grid points share a copy of it. Partition 0 is the coarsest
    leaves: tuple[int, ...]
    inputs: tuple[int, ...]  # the values of the step's graph that it gets from earlier stages, or the noise
    outputs: tuple[int, ...]  # those that it hands to later stages


class StagedKernel(NamedTuple):
    """A kernel with its stages. It is all that a compiled scan depends on, apart from shapes."""

    kernel: Kernel
    varies: tuple[bool, ...]  # which params differ between points
    stages: tuple[Stage, ...]  # in the order in which they run
    representative: tuple[int, ...]  # for each leaf, the first that always equals it. Only those are stored

    @property
    def stored_leaves(self) -> dict[int, int]:
        """The leaves that are stored, in order, each with the partition of its stage."""
        return dict(sorted((leaf, stage.partition) for stage in self.stages for leaf in stage.leaves))


class Role(enum.IntEnum):
    """What a stage does. Within one partition, stages run in this order."""

    PROBLEM = 0  # steps the problem's own state
    ROWS = 1
    ALGORITHM = 2


class _Draft(NamedTuple):
    """A stage whose inputs and outputs are not yet known. Drafts sort into the order in which they run."""

    partition: int
    role: Role
    leaves: tuple[int, ...]


def for_grid(
    kernel: Kernel, params: Sequence[np.ndarray], varies: Sequence[bool], points: int
) -> tuple[StagedKernel, np.ndarray]:
    """The stages for a grid, and the copy that each point uses in each partition: (partition, point).

    A param that `varies` has a leading axis of points.
    """
    representative = representatives(kernel, params, varies)
    swept = frozenset(place for place, varied in enumerate(varies) if varied)
    partitions, partition_of_causes = _partitions(kernel, params, swept, points)
    stages, used = _split(kernel, representative, swept, tuple(partition_of_causes.items()))
    copy_labels = np.array([partitions[partition] for partition in used])
    return StagedKernel(kernel, tuple(varies), stages, representative), copy_labels


def for_one_point(kernel: Kernel) -> StagedKernel:
    """The stages of a single grid point. They hold for any params, so those may be traced."""
    varies = (False,) * kernel.num_params
    if kernel.needs_plain_loops:
        return unsplit(kernel, varies)
    leaves = tuple(range(kernel.num_leaves))
    stages, _ = _split(kernel, leaves, Causes(), ((Causes(), 0),))
    return StagedKernel(kernel, varies, stages, representative=leaves)


def unsplit(kernel: Kernel, varies: Sequence[bool]) -> StagedKernel:
    """The whole step as one stage, which no two points share. No later stage then repeats any of it."""
    leaves = tuple(range(kernel.num_leaves))
    whole_step = Stage(partition=0, leaves=leaves, inputs=(kernel.step_inputs.randomness,), outputs=())
    return StagedKernel(kernel, tuple(varies), (whole_step,), representative=leaves)


def _partitions(
    kernel: Kernel, params: Sequence[np.ndarray], swept: Causes, points: int
) -> tuple[list[np.ndarray], dict[Causes, int]]:
    """Each partition as a label for every point, and the partition that each set of causes gives.

    Two points get one label if they agree on all those causes. Different causes may give the same partition.
    The coarsest partition comes first, because the stages of finer ones read its results.
    """

    @functools.cache
    def labels_by(causes: tuple[int, ...]) -> np.ndarray:
        if not causes:
            return np.zeros(points, np.int64)
        if len(causes) == 1:
            return _row_labels(params[causes[0]])
        coarser = labels_by(causes[:-1])
        if coarser[-1] == points - 1:  # each point has a label of its own already
            return coarser
        return _row_labels(coarser * points + labels_by(causes[-1:]))

    all_causes = {Causes(), *(behind & swept for behind in params_behind(kernel).values())}
    labels = {causes: labels_by(tuple(sorted(causes))) for causes in sorted(all_causes, key=sorted)}
    partitions: list[np.ndarray] = []
    partition_of_causes = {}
    for causes in sorted(labels, key=lambda causes: labels[causes].max()):
        equal = [i for i, other in enumerate(partitions) if np.array_equal(other, labels[causes])]
        partition_of_causes[causes] = equal[0] if equal else len(partitions)
        if not equal:
            partitions.append(labels[causes])
    return partitions, {causes: partition_of_causes[causes] for causes in labels}


def _row_labels(array: np.ndarray) -> np.ndarray:
    """Rows with equal bytes get equal labels, counted in the order in which they first appear."""
    rows = np.ascontiguousarray(array).reshape(len(array), -1).view(np.uint8)
    width = rows.shape[1]
    as_one_item = f"u{width}" if width in (1, 2, 4, 8) else f"V{width}"  # whole numbers sort sooner
    _, firsts, labels = np.unique(rows.view(as_one_item)[:, 0], return_index=True, return_inverse=True)
    return np.argsort(np.argsort(firsts))[labels]


@functools.lru_cache(maxsize=256)
def _split(
    kernel: Kernel,
    representative: tuple[int, ...],
    swept: Causes,
    partition_of_causes: tuple[tuple[Causes, int], ...],
) -> tuple[tuple[Stage, ...], list[int]]:
    """The stages in order, and the partitions that they use. A stage's `partition` indexes that list."""
    lookup = dict(partition_of_causes)
    partition_of = {value: lookup[behind & swept] for value, behind in params_behind(kernel).items()}
    leaves_behind = _leaves_behind(kernel, representative)
    drafts = _draft_stages(kernel, representative, partition_of, leaves_behind)
    producer_of = _assign_producers(kernel, representative, drafts, partition_of, leaves_behind)
    stages = _connect(kernel, drafts, producer_of)
    return _drop_unused_partitions(stages)


def _leaves_behind(kernel: Kernel, representative: Sequence[int]) -> dict[int, frozenset[int]]:
    """For each value of the step, the stored leaves that it reads within that one step."""
    leaves = zip(kernel.step_inputs.state, representative, strict=True)
    return propagate(kernel.step, {value: frozenset([leaf]) for value, leaf in leaves})


def _computed_row(kernel: Kernel) -> set[int]:
    """The fields of the row that some operation computes. A constant or an argument needs no stage."""
    return {value for operation in kernel.step.operations for value in operation.outputs} & set(kernel.row)


def _draft_stages(
    kernel: Kernel,
    representative: Sequence[int],
    partition_of: Mapping[int, int],
    leaves_behind: Mapping[int, frozenset[int]],
) -> list[_Draft]:
    """Groups the leaves into stages, adds a stage for the rows of each partition, and puts all in order.

    Two leaves with the same partition and role go in one stage if either reads the other.
    """
    state, next_state = kernel.step_inputs.state, kernel.next_state
    stored = sorted(set(representative))

    def partition_and_role(leaf: int) -> tuple[int, Role]:
        role = Role.PROBLEM if leaf < kernel.num_problem_leaves else Role.ALGORITHM
        return partition_of[state[leaf]], role

    groups = [{leaf} for leaf in stored]
    for leaf in stored:
        read = leaves_behind[next_state[leaf]]
        linked = {leaf} | {other for other in read if partition_and_role(other) == partition_and_role(leaf)}
        merged = set[int]().union(*(group for group in groups if group & linked))
        groups = [group for group in groups if not group & linked] + [merged]

    with_state = {_Draft(*partition_and_role(min(group)), tuple(sorted(group))) for group in groups}
    for_rows = {_Draft(partition_of[value], Role.ROWS, ()) for value in _computed_row(kernel)}
    return sorted(with_state | for_rows)


def _assign_producers(
    kernel: Kernel,
    representative: Sequence[int],
    drafts: Sequence[_Draft],
    partition_of: Mapping[int, int],
    leaves_behind: Mapping[int, frozenset[int]],
) -> dict[int, int]:
    """For each value that one stage may hand to later ones, the index of that stage.

    A value belongs to the last stage whose state it reads, if it has that stage's partition. A value that is
    left out is computed again by each stage that needs it, which is cheaper than a trip through memory.
    """
    graph, inputs = kernel.step, kernel.step_inputs
    stage_of_leaf = {leaf: index for index, draft in enumerate(drafts) for leaf in draft.leaves}
    problem_step = graph.needed(kernel.next_state[: kernel.num_problem_leaves])
    steps_the_problem = {value for operation in problem_step for value in operation.outputs}

    producer_of = {
        value: drafts.index(_Draft(partition_of[value], Role.ROWS, ())) for value in _computed_row(kernel)
    }
    for value, leaves in leaves_behind.items():
        if not leaves or is_key(graph.types[value]):  # the buffers between stages hold no random keys
            continue
        last = max(stage_of_leaf[leaf] for leaf in leaves)
        # What only turns the problem's state into a row is left to the stage of the rows.
        belongs = drafts[last].role == Role.ALGORITHM or value in steps_the_problem
        if belongs and drafts[last].partition == partition_of[value]:
            producer_of[value] = last
    for value, leaf in zip(inputs.state, representative, strict=True):
        producer_of[value] = stage_of_leaf[leaf]
    producer_of[inputs.randomness] = NOISE_STAGE
    return producer_of


def _connect(kernel: Kernel, drafts: Sequence[_Draft], producer_of: Mapping[int, int]) -> list[Stage]:
    """Gives each stage its inputs and outputs, and drops those of which nothing is wanted.

    It works from the last stage back, because what a stage must hand on is what the later ones ask for.
    """
    asked_of: dict[int, set[int]] = collections.defaultdict(set)
    stages = []
    for index, draft in reversed(list(enumerate(drafts))):
        wanted = {kernel.next_state[leaf] for leaf in draft.leaves} | asked_of[index]
        if not wanted:
            continue
        available = {value for value, producer in producer_of.items() if producer < index}
        read = wanted.union(*(operation.inputs for operation in kernel.step.needed(wanted, available)))
        inputs = sorted(available & read)
        for value in inputs:
            asked_of[producer_of[value]].add(value)
        stages.append(Stage(draft.partition, draft.leaves, tuple(inputs), tuple(sorted(asked_of[index]))))
    return stages[::-1]


def _drop_unused_partitions(stages: Sequence[Stage]) -> tuple[tuple[Stage, ...], list[int]]:
    """The stages with their partitions numbered afresh, and the old numbers. The noise always uses 0."""
    used = sorted({0, *(stage.partition for stage in stages)})
    return tuple(stage._replace(partition=used.index(stage.partition)) for stage in stages), used

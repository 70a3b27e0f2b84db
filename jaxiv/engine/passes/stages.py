"""Finds the stages of a kernel's step, from what depends on what.

    randomness -> the problem's state -> rows -> a first stage -> a second stage

Grid points that agree on all the numbers behind a stage share one copy of it, and so do algorithms that
compute the same thing. Nothing is declared, so this holds for any algorithm and any problem.
"""

import functools
from collections.abc import Hashable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from jaxiv.core.graph import Graph, digest, is_key
from jaxiv.engine.kernel import Kernel

PROBLEM, ROWS, ALGORITHM = range(3)
Depends = dict[int, frozenset[int]]


class Stage(NamedTuple):
    """Some leaves of the state, and the operations that step them. One with no state makes rows."""

    level: int  # the stages of one level have a copy for the same sets of points
    state: tuple[int, ...]
    takes: tuple[int, ...]  # values of the step's graph that earlier stages give, or its randomness
    gives: tuple[int, ...]


class Stages(NamedTuple):
    """A kernel, cut up. It is all that a compiled scan depends on, apart from shapes."""

    kernel: Kernel
    varies: tuple[bool, ...]  # which numbers differ between points
    order: tuple[Stage, ...]
    twin: tuple[int, ...]  # for each leaf, the first that always equals it. Only such leaves are held

    @property
    def held(self) -> dict[int, int]:
        """The leaves that are held, each with its level."""
        return dict(sorted((leaf, stage.level) for stage in self.order for leaf in stage.state))

    @property
    def prepared(self) -> list[int]:
        """The last values of the observation that are a trial's own, but alike at every point and step."""
        if self.kernel.needs_plain_loops:
            return []
        graph = self.kernel.observe
        moving = [frozenset([0] if varies else []) for varies in self.varies]
        moving += [frozenset([0])] * (self.kernel.leaves + 1)
        behind = _propagate(graph, [*moving, frozenset(), frozenset([1])])
        later = (op for op in graph.operations if 0 in behind[op.outputs[0]])
        read = {value for op in later for value in op.inputs if behind[value] == {1}}
        return sorted(value for value in read - {graph.inputs[-1]} if not is_key(graph.types[value]))


def find(
    kernel: Kernel, numbers: Sequence[np.ndarray], varies: Sequence[bool], points: int
) -> tuple[Stages, np.ndarray]:
    """The stages, and which copy of each level each point uses, with shape (level, point).

    A number that varies has a leading axis of points.
    """
    shapes = [a.shape for a in numbers]  # a table of data is slow to digest, and has no equal
    contents = _ranks(
        (vary, a.shape, a.dtype, shapes.count(a.shape) > 1 and digest([a]))
        for a, vary in zip(numbers, varies, strict=True)
    )
    twin = _twins(kernel, contents)
    varied = frozenset(i for i, vary in enumerate(varies) if vary)
    labels = {i: _ranks(row.tobytes() for row in numbers[i]) for i in varied}

    # Different sets of numbers can part the points in the same way. They are then one level.
    causes = sorted({cause & varied for cause in numbers_behind(kernel).values()} | {frozenset()}, key=sorted)
    copies = {cause: _ranks(zip([0] * points, *(labels[i] for i in cause), strict=True)) for cause in causes}
    levels = sorted(dict.fromkeys(copies.values()), key=max)  # the coarsest first, as the others need it
    level_of = tuple((cause, levels.index(copies[cause])) for cause in causes)
    order, used = _cut(kernel, twin, varied, level_of)
    return Stages(kernel, tuple(varies), order, twin), np.array([levels[level] for level in used])


def alone(kernel: Kernel) -> Stages:
    """The stages of one point, whatever its numbers."""
    if kernel.needs_plain_loops:
        return uncut(kernel, (False,) * kernel.numbers)
    twin, none = tuple(range(kernel.leaves)), frozenset[int]()
    return Stages(kernel, (False,) * kernel.numbers, _cut(kernel, twin, none, ((none, 0),))[0], twin)


def uncut(kernel: Kernel, varies: Sequence[bool]) -> Stages:
    """The whole step as one stage, which no two points share. No operation then runs twice."""
    leaves, randomness = tuple(range(kernel.leaves)), kernel.step.inputs[-2]
    whole_step = Stage(level=0, state=leaves, takes=(randomness,), gives=())
    return Stages(kernel, tuple(varies), (whole_step,), twin=leaves)


@functools.lru_cache(maxsize=256)
def _twins(kernel: Kernel, contents: tuple[int, ...]) -> tuple[int, ...]:
    """Leaves that start equal are taken as twins, and then parted until a step keeps all twins equal."""
    kinds = _ranks(_expressions(kernel.start, [*contents, "seed", "trial"]))
    while True:
        names = [*contents, *(("leaf", kind) for kind in kinds), "randomness", "t"]
        finer = _ranks(zip(kinds, _expressions(kernel.step, names), strict=False))
        if finer == kinds:
            return tuple(kinds.index(kind) for kind in kinds)
        kinds = finer


def _expressions(graph: Graph, inputs: Sequence[Hashable]) -> list[Hashable]:
    """A name for each output, which two share only if they are the same function of equal inputs."""
    names: dict[int, Hashable] = {value: graph.constant_name(value) for value in graph.constants}
    names.update((value, ("input", name)) for value, name in zip(graph.inputs, inputs, strict=True))
    seen: dict[Hashable, int] = {}
    for position, (operation, meaning) in enumerate(zip(graph.operations, graph.meanings, strict=True)):
        # The same text can hide two Python functions.
        key = (position if graph.callbacks else meaning, *(names[value] for value in operation.inputs))
        number = seen.setdefault(key, len(seen))
        names.update((value, (number, i)) for i, value in enumerate(operation.outputs))
    return [names[value] for value in graph.outputs]


@functools.lru_cache(maxsize=256)
def numbers_behind(kernel: Kernel) -> Depends:
    """For each value of the step, the numbers that it depends on, through any number of steps."""
    own = [frozenset([i]) for i in range(kernel.numbers)]
    started = _propagate(kernel.start, own)
    state = [started[value] for value in kernel.start.outputs]
    while True:
        behind = _propagate(kernel.step, own + state)
        grown = [before | behind[value] for before, value in zip(state, kernel.step.outputs, strict=False)]
        if grown == state:
            return behind
        state = grown


def _propagate(graph: Graph, inputs: Sequence[frozenset[int]]) -> Depends:
    """Each value gets the union of its inputs' sets. Inputs beyond those given have an empty one."""
    sets = dict.fromkeys(range(len(graph.types)), frozenset[int]()) | dict(
        zip(graph.inputs, inputs, strict=False)
    )
    for operation in graph.operations:
        union = frozenset[int]().union(*(sets[value] for value in operation.inputs))
        sets.update(dict.fromkeys(operation.outputs, union))
    return sets


@functools.lru_cache(maxsize=256)
def _cut(
    kernel: Kernel,
    twin: tuple[int, ...],
    varied: frozenset[int],
    level_of: tuple[tuple[frozenset[int], int], ...],
) -> tuple[tuple[Stage, ...], list[int]]:
    """The stages in order, and the levels that they use. A stage's `level` is its place among those."""
    graph, levels = kernel.step, dict(level_of)
    level = {value: levels[cause & varied] for value, cause in numbers_behind(kernel).items()}
    old = graph.inputs[kernel.numbers : -2]
    leaves_behind = _propagate(graph, [*[frozenset[int]()] * kernel.numbers, *(frozenset([t]) for t in twin)])
    made = {value for operation in graph.operations for value in operation.outputs}
    rows = [value for value in dict.fromkeys(graph.outputs[kernel.leaves :]) if value in made]

    def place(leaf: int) -> tuple[int, int]:
        return level[old[leaf]], PROBLEM if leaf < kernel.of_problem else ALGORITHM

    # Leaves in one place that read each other make one stage.
    groups = [{leaf} for leaf in sorted(set(twin))]
    for leaf in sorted(set(twin)):
        linked = {leaf} | {
            other for other in leaves_behind[graph.outputs[leaf]] if place(other) == place(leaf)
        }
        groups = [g for g in groups if not g & linked] + [set().union(*(g for g in groups if g & linked))]
    stages = [(*place(min(group)), tuple(sorted(group))) for group in groups]
    stages = sorted({*stages, *((level[value], ROWS, ()) for value in rows)})

    # A value belongs to the last stage whose state it reads, if it differs only as that stage does.
    # Any other is computed by each stage that needs it, which is cheaper than a trip through memory.
    stage_of = {leaf: index for index, (*_, state) in enumerate(stages) for leaf in state}
    moves_problem = {v for op in graph.needed(graph.outputs[: kernel.of_problem]) for v in op.outputs}
    owner = {value: stages.index((level[value], ROWS, ())) for value in rows}
    for value, leaves in leaves_behind.items():
        last = max((stage_of[leaf] for leaf in leaves), default=None)
        if last is None or stages[last][0] != level[value] or is_key(graph.types[value]):
            continue
        if stages[last][1] == ALGORITHM or value in moves_problem:
            owner[value] = last
    owner |= {value: stage_of[twin[leaf]] for leaf, value in enumerate(old)}
    owner[graph.inputs[-2]] = -1

    found: list[Stage] = []
    gives: dict[int, set[int]] = {index: set() for index in range(-1, len(stages))}
    for index, (own_level, _, state) in reversed(list(enumerate(stages))):
        wanted = {*(graph.outputs[leaf] for leaf in state), *gives[index]}
        earlier = {value for value, stage in owner.items() if stage < index}
        takes = earlier & wanted.union(*(op.inputs for op in graph.needed(wanted, earlier)))
        for value in takes:
            gives[owner[value]].add(value)
        if wanted:
            found.insert(0, Stage(own_level, state, tuple(sorted(takes)), tuple(sorted(gives[index]))))
    used = sorted({0, *(stage.level for stage in found)})
    return tuple(stage._replace(level=used.index(stage.level)) for stage in found), used


def _ranks(items: Iterable[Hashable]) -> tuple[int, ...]:
    """Equal items get equal numbers, in the order in which they first appear."""
    seen: dict[Hashable, int] = {}
    return tuple(seen.setdefault(item, len(seen)) for item in items)

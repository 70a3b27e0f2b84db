"""Data-flow analysis: which of a kernel's arguments each value depends on.

For the step

    gamma' = gamma - beta * z (z.gamma - x)
    theta' = theta - alpha * gamma z (...)

`params_behind` finds that gamma depends on {beta}, and theta on {alpha, beta}, because theta reads gamma.
"""

import functools
from collections.abc import Hashable, Mapping, Sequence
from typing import TypeVar

from jaxiv.core.graph import Graph, is_key
from jaxiv.engine.kernel import Kernel

Mark = TypeVar("Mark", bound=Hashable)


def propagate(graph: Graph, marks: Mapping[int, frozenset[Mark]]) -> dict[int, frozenset[Mark]]:
    """For each value of the graph, the union of the `marks` of the arguments that it is computed from."""
    reached = dict.fromkeys(range(len(graph.types)), frozenset[Mark]()) | dict(marks)
    for operation in graph.operations:
        union = frozenset[Mark]().union(*(reached[value] for value in operation.inputs))
        reached.update(dict.fromkeys(operation.outputs, union))
    return reached


@functools.lru_cache(maxsize=256)
def params_behind(kernel: Kernel) -> dict[int, frozenset[int]]:
    """For each value of the step, the places of the params that it depends on through any number of steps."""
    params = [frozenset([place]) for place in range(kernel.num_params)]
    at_start = propagate(kernel.start, dict(zip(kernel.start_inputs.params, params, strict=True)))
    leaves = [at_start[value] for value in kernel.start.outputs]
    arguments = [*kernel.step_inputs.params, *kernel.step_inputs.state]
    while True:  # a step can only add to what a leaf depends on, so this reaches a fixed point
        behind = propagate(kernel.step, dict(zip(arguments, params + leaves, strict=True)))
        grown = [before | behind[value] for before, value in zip(leaves, kernel.next_state, strict=True)]
        if grown == leaves:
            return behind
        leaves = grown


def trial_invariants(kernel: Kernel, varies: Sequence[bool]) -> list[int]:
    """The values of `observe` that can be computed once for each trial, such as its held-out rows.

    They depend on the trial, but on no state, no step and no param that `varies` between grid points. Only
    the last of them are listed: those that the rest of the observation reads.
    """
    if kernel.needs_plain_loops:
        return []
    graph, inputs = kernel.observe, kernel.observe_inputs
    varied_params = [value for value, varied in zip(inputs.params, varies, strict=True) if varied]
    marks = dict.fromkeys([*varied_params, *inputs.state, inputs.t], frozenset(["changing"]))
    marks[inputs.trial] = frozenset(["trial"])
    behind = propagate(graph, marks)
    changing = (operation for operation in graph.operations if "changing" in behind[operation.outputs[0]])
    invariants = {value for operation in changing for value in operation.inputs if behind[value] == {"trial"}}
    return sorted(value for value in invariants - {inputs.trial} if not is_key(graph.types[value]))

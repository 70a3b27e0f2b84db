"""Finds the leaves of a kernel's state that are equal at every step, so that one of them is stored.

OTSG and CSO with the same beta each have a gamma. Both start at zero and take the same update:

    leaves            [OTSG's theta, OTSG's gamma, CSO's theta, CSO's gamma]
    representatives   [0,            1,            2,           1          ]

The method is partition refinement. Leaves that start equal are put in one class, and a class is split until
one step keeps the members of every class equal.
"""

import collections
import functools
from collections.abc import Hashable, Iterable, Sequence

import numpy as np

from jaxiv.core.graph import Graph, digest
from jaxiv.engine.kernel import Kernel


def representatives(kernel: Kernel, params: Sequence[np.ndarray], varies: Sequence[bool]) -> tuple[int, ...]:
    """For each leaf, the first leaf that always equals it at these params. That may be the leaf itself."""
    params_of_shape = collections.Counter(param.shape for param in params)

    def identity(param: np.ndarray, varied: bool) -> Hashable:
        # A param with a shape of its own equals no other. It may be a table of data, and slow to digest.
        contents = digest([param]) if params_of_shape[param.shape] > 1 else None
        return varied, param.shape, param.dtype, contents

    return _refine(kernel, class_labels(map(identity, params, varies)))


def class_labels(items: Iterable[Hashable]) -> tuple[int, ...]:
    """Equal items get equal labels, counted in the order in which they first appear: "abac" -> 0, 1, 0, 2."""
    labels: dict[Hashable, int] = {}
    return tuple(labels.setdefault(item, len(labels)) for item in items)


@functools.lru_cache(maxsize=256)
def _refine(kernel: Kernel, param_classes: tuple[int, ...]) -> tuple[int, ...]:
    classes = class_labels(_value_numbers(kernel.start, [*param_classes, "seed", "trial"]))
    while True:
        arguments = [*param_classes, *(("leaf", label) for label in classes), "randomness", "t"]
        after_step = _value_numbers(kernel.step, arguments)[: kernel.num_leaves]
        finer = class_labels(zip(classes, after_step, strict=True))
        if finer == classes:
            return tuple(classes.index(label) for label in classes)
        classes = finer


def _value_numbers(graph: Graph, arguments: Sequence[Hashable]) -> list[Hashable]:
    """A name for each output, which two share only if they are the same function of like-named arguments."""
    names: dict[int, Hashable] = {value: graph.constant_name(value) for value in graph.constants}
    names.update((value, ("input", name)) for value, name in zip(graph.inputs, arguments, strict=True))
    expressions: dict[Hashable, int] = {}
    for position, (operation, meaning) in enumerate(zip(graph.operations, graph.meanings, strict=True)):
        # Two callbacks with the same text may be different Python functions, so then nothing is merged.
        function = position if graph.callbacks else meaning
        expression = (function, *(names[value] for value in operation.inputs))
        number = expressions.setdefault(expression, len(expressions))
        names.update((value, (number, i)) for i, value in enumerate(operation.outputs))
    return [names[value] for value in graph.outputs]

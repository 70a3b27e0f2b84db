"""`OnePoint`: the kernel of one algorithm on one problem, as `rollout` and `tune` run it."""

import math
from typing import Any, NamedTuple

from jaxiv.algorithms import Algorithm
from jaxiv.core import checks
from jaxiv.engine.devices.footprint import Footprint
from jaxiv.engine.kernel import Kernel
from jaxiv.simulation import memory
from jaxiv.simulation.frontend import FrontEnd
from jaxiv.simulation.kernels import Setup, kernel_of
from jaxiv.simulation.prepared import PreparedProblem
from jaxiv.simulation.probe import Shapes
from jaxiv.simulation.request import Request


class OnePoint(NamedTuple):
    prepared: PreparedProblem
    shapes: Shapes
    setup: Setup
    kernel: Kernel
    params: list[Any]

    @classmethod
    def of(cls, front_end: FrontEnd, algorithm: Algorithm | None = None) -> "OnePoint":
        """For a request with one algorithm and no grid; or with another resolved `algorithm` in its place."""
        grid_point = front_end.at(0) if algorithm is None else front_end.with_algorithm(algorithm)
        shapes = grid_point.forms[0].shapes
        _check_memory(front_end.request, shapes)
        setup = grid_point.setup(0)
        return cls(grid_point.prepared, shapes, setup, *kernel_of(setup))

    def footprint(self, kernel: Kernel | None = None) -> Footprint:
        """Of its kernel, or of one that was derived from it."""
        return Footprint.of_one_point(kernel or self.kernel, self.shapes.state_bytes, self.shapes.row_bytes)


def _check_memory(request: Request, shapes: Shapes) -> None:
    """One stream's state must fit, old and new, and so must what is measured on all the trials."""
    memory.require(
        2 * shapes.state_bytes,
        f"the state of {next(iter(request.algorithms))}",
        f"{checks.shown(shapes.state_size)} numbers",
        "use fewer dimensions or a smaller model",
    )
    checkpoints = len(request.checkpoints)
    measured = sum(math.prod(shape) for name, shape in shapes.observed.items() if name != "diverged")
    if not request.keep_trials:  # only one loss for each trial
        checkpoints = measured = 1
    memory.require(
        request.trials * checkpoints * measured * request.dtype.itemsize,
        "the result",
        f"{request.trials:,} trials by {checkpoints:,} checkpoints",
        "use fewer trials or checkpoints",
    )

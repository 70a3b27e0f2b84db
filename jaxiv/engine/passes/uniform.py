"""Finds the leaves of the state that are the same in every trial, so that a step computes with them once.

Adam's state is

    count' = count + 1
    mean'  = b1 * mean + (1 - b1) * gradient

The gradient differs between trials, and so `mean` does. `count` does not, so Adam's correction, b1 ** count,
is one power for a whole tile and not one for each trial.
"""

import functools

from jaxiv.engine.kernel import Kernel
from jaxiv.engine.passes.dependence import propagate

OF_THE_TRIAL = frozenset(["trial"])


@functools.lru_cache(maxsize=256)
def uniform_leaves(kernel: Kernel) -> frozenset[int]:
    """The leaves that neither the trial's number nor its randomness can reach, in any number of steps."""
    if kernel.needs_plain_loops:  # what prints must do so for each trial
        return frozenset()
    at_start = propagate(kernel.start, {kernel.start_inputs.trial: OF_THE_TRIAL})
    varying = {leaf for leaf, value in enumerate(kernel.start.outputs) if at_start[value]}
    inputs = kernel.step_inputs
    while True:
        sources = [inputs.randomness, *(inputs.state[leaf] for leaf in varying)]
        after_step = propagate(kernel.step, dict.fromkeys(sources, OF_THE_TRIAL))
        reached = {leaf for leaf, value in enumerate(kernel.next_state) if after_step[value]}
        if reached <= varying:
            return frozenset(range(kernel.num_leaves)) - varying
        varying |= reached

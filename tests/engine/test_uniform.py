"""What is the same in every trial is found, also inside an optax update, and is computed once."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxiv
from jaxiv.engine.passes.uniform import uniform_leaves
from jaxiv.simulation.grid import Grid
from jaxiv.simulation.plan import plan
from jaxiv.simulation.request import checked_request


def uniform_types(algorithm):
    request = checked_request(jaxiv.LinearIV(2, 3), algorithm, Grid({}), 10, 8, 0, {})
    kernel = plan(request).jobs[0].job.kernel
    types = [kernel.start.types[kernel.start.outputs[leaf]] for leaf in sorted(uniform_leaves(kernel))]
    return [(leaf.shape, leaf.dtype.kind) for leaf in types]


class Relay(jaxiv.Algorithm):
    """The rows reach `late` only in the second step, and `clock` never."""

    def init(self, d_x, d_z):
        return {
            "theta": jnp.zeros(d_x),
            "late": jnp.zeros(3),
            "clock": jnp.zeros(4),
            "key": jax.random.key(0),
        }

    def step(self, state, row, t):
        moved = {"theta": state["theta"] + row.x, "late": state["late"] + state["theta"][0]}
        return state | moved | {"clock": state["clock"] + np.arange(4.0) * t}


def test_only_what_no_trial_reaches_is_uniform():
    assert uniform_types(Relay()) == [((4,), "f")]


def test_the_counts_of_adam_are_uniform():
    adam = jaxiv.Optimizer("adam", learning_rate=0.01)
    assert uniform_types(jaxiv.OTSG(adam, adam)) == [((), "i")] * 2

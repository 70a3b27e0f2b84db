"""Control over what XLA fuses.

XLA fuses a computation into each operation that reads its result, and so repeats it in each. To materialize
a value is to have it written to memory once instead. How that is done depends on the device, so code that
wants it is handed a `Materialize`.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxiv.core.types import Tree

Materialize = Callable[[Callable[[], Any]], Any]
"""`materialize(compute)` returns `compute()`, and keeps XLA from fusing it into its readers."""


def leave_fused(compute: Callable[[], Any]) -> Any:
    """The `Materialize` that leaves the choice to XLA."""
    return compute()


def compute_if(condition: jax.Array, compute: Callable[[], Tree]) -> Tree:
    """`compute()` if the condition holds, else zeros. XLA fuses nothing across this branch."""
    compute = jax.jit(compute)  # traced once for both branches
    return lax.cond(condition, compute, lambda: jax.tree.map(jnp.zeros_like, compute.eval_shape()))

"""What the searches on simulated and on predicted errors share: their records, and a stable start."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from jaxiv.core.errors import InputError, JaxivError
from jaxiv.engine.random import noise
from jaxiv.simulation.routes import short_names
from jaxiv.tuning.space import Space

# Trial numbers that `simulate` never uses, so that any later run of yours is on fresh draws too.
HELD_OUT, VALIDATION, TRAINING = (noise.MAX_TRIALS + i * 2**28 for i in range(3))
MOST_RETREATS = 60  # halvings of the steps before the search; they shrink a step by 1e18


class Evaluation(NamedTuple):
    """The training loss at one code of the space: a `loss`, the `gradient` of its log, and what diverged."""

    loss: float
    gradient: np.ndarray
    diverged_share: float


class Iterate(NamedTuple):
    """One iteration of the search, as `Tuned.history` records it."""

    code: np.ndarray
    loss: float
    diverged_share: float
    gradient_norm: float


Evaluate = Callable[[np.ndarray, int], Evaluation]
"""The training loss at a code, on the batch of trials with a given number."""


def geometric_mean(by_problem: Sequence[tuple[float, np.ndarray, float]]) -> Evaluation:
    """A family's evaluation, from each problem's mean loss, its gradient and its share of diverged trials."""
    losses, gradients, diverged_shares = map(np.array, zip(*by_problem, strict=True))
    if (losses <= 0).any():
        raise InputError(
            f"the objective's mean must be positive, as its log is minimised; got {losses.min():g}"
        )
    with np.errstate(all="ignore"):
        return Evaluation(
            loss=np.exp(np.log(losses).mean()),
            gradient=(gradients / losses[:, None]).mean(0),
            diverged_share=diverged_shares.max(),
        )


def stable_start(evaluate: Evaluate, code: np.ndarray, calmer: np.ndarray) -> np.ndarray:
    """Halve the steps, by the move `calmer`, while trials diverge or each halving halves the loss.

    Where trials explode, the gradient is that of the worst one, so this is surer than descent.
    """
    present = evaluate(code, 0)
    for _ in range(MOST_RETREATS if calmer.any() else 0):
        calmed = evaluate(code + calmer, 0)
        stable = not present.diverged_share and np.isfinite(present.gradient).all()
        if stable and calmed.loss > present.loss / 2:
            break
        code = code + calmer
        present = calmed
    if present.diverged_share == 1:
        raise JaxivError(
            "every trial diverges, or has no finite gradient, however the tuned fields move; "
            "start from smaller steps"
        )
    return code


def history(space: Space, iterates: list[Iterate]) -> xr.Dataset:
    """The search's losses and fields, by iteration."""
    variables: dict[str, Any] = {
        name: ("iteration", np.array([getattr(iterate, name) for iterate in iterates], float))
        for name in ("loss", "diverged_share", "gradient_norm")
    }
    values = [space.values(iterate.code) for iterate in iterates]
    names = short_names(field.name for field in space.fields)
    for field, name in zip(space.fields, names, strict=True):
        dims = ("iteration", *(f"{name}.axis{axis}" for axis in range(len(field.shape))))
        variables[name] = dims, np.array([by_name[field.name] for by_name in values])
    return xr.Dataset(variables, {"iteration": np.arange(len(iterates))})

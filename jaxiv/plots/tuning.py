"""Plots of what `tune` did: its losses, and the step sizes that it found."""

from typing import TYPE_CHECKING

import jax
import numpy as np
from matplotlib.axes import Axes

from jaxiv.core import paths
from jaxiv.core.types import ArrayLike
from jaxiv.plots import style, text
from jaxiv.schedules import Schedule

if TYPE_CHECKING:
    from jaxiv.algorithms import Algorithm
    from jaxiv.tuning.tune import Tuned


def history(tuned: "Tuned", *, ax: Axes | None = None) -> Axes:
    """The loss of each iteration's draws, or its prediction, and the scores before and after.

    Args:
        tuned: What `tune` returned.
        ax: Where to draw.
    """
    ax = style.axes(ax)
    iterations = tuned.history
    loss_colour, diverged_colour, _ = style.OTHER_COLOURS
    loss_label, score_label = ("search", "predicted") if tuned.predicted else ("training draws", "held out")
    ax.plot(iterations["iteration"], iterations["loss"], color=loss_colour, linewidth=1.2, label=loss_label)
    diverged = iterations.where(iterations["diverged_share"] > 0, drop=True)
    if diverged.sizes["iteration"] and not tuned.predicted:
        ax.scatter(
            diverged["iteration"],
            diverged["loss"],
            marker="x",
            color=diverged_colour,
            label="trials diverged",
        )
    for when, score, dashes in (("before", tuned.before, ":"), ("after", tuned.after, "-")):
        if np.isfinite(score.value):
            ax.axhline(score.value, linestyle=dashes, label=f"{score_label}, {when}", **style.REFERENCE)
    if np.isfinite(tuned.after.ratio_to_bound):
        bound = tuned.after.value / tuned.after.ratio_to_bound
        ax.axhline(bound, linestyle="--", label="2SLS variance", **style.REFERENCE)
    ax.set(yscale="log", xlabel="iteration", ylabel="predicted objective" if tuned.predicted else "objective")
    return style.finish(ax)


def schedules(tuned: "Tuned", *, ax: Axes | None = None) -> Axes:
    """Each step size against t, an optimizer's learning rate too: dotted before tuning, solid after.

    Args:
        tuned: What `tune` returned.
        ax: Where to draw.
    """
    ax = style.axes(ax)
    t = np.geomspace(1, max(tuned.steps, 2), 200)
    for when, algorithm, dashes in (("before", tuned.start, ":"), ("after", tuned.algorithm, "-")):
        for i, (name, values) in enumerate(_step_sizes(algorithm, t).items()):
            label = text.field_label(name).replace("learning_rate", "learning rate")
            colour = style.OTHER_COLOURS[-i % len(style.OTHER_COLOURS)]
            ax.plot(t, values, linestyle=dashes, color=colour, label=f"{label}, {when}")
    ax.set(xscale="log", yscale="log", xlabel=text.STEP_LABEL, ylabel="step size")
    return style.finish(ax)


def _step_sizes(algorithm: "Algorithm", t: np.ndarray) -> dict[str, ArrayLike]:
    """Each schedule and each fixed learning rate of an algorithm at the steps `t`, by its dotted name."""
    sizes: dict[str, ArrayLike] = {}
    for name, value, _ in paths.walk(algorithm):
        if isinstance(value, Schedule):
            sizes[name] = jax.vmap(value)(t)
        elif name.endswith(".learning_rate") and np.ndim(value) == 0 and paths.is_numeric(value):
            sizes[name] = np.full(t.shape, value)
    return sizes

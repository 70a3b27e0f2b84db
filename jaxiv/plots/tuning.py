"""What `tune` did."""

from typing import TYPE_CHECKING

import jax
import numpy as np
from matplotlib.axes import Axes

from jaxiv.core import paths
from jaxiv.plots import style
from jaxiv.schedules import Schedule

if TYPE_CHECKING:
    from jaxiv.tuning.tune import Tuned


def history(tuned: "Tuned", *, ax: Axes | None = None) -> Axes:
    """The loss of each iteration's draws, and the held-out scores before and after.

    Args:
        tuned: What `tune` returned.
        ax: Where to draw.
    """
    ax, past = style.axes(ax), tuned.history
    ax.plot(
        past["iteration"], past["loss"], color=style.OTHER_COLOURS[0], linewidth=1.2, label="training draws"
    )
    lost = past.where(past["diverged_share"] > 0, drop=True)
    if lost.sizes["iteration"]:
        ax.scatter(
            lost["iteration"], lost["loss"], marker="x", color=style.OTHER_COLOURS[1], label="trials diverged"
        )
    for name, score, dashes in (("before", tuned.before, ":"), ("after", tuned.after, "-")):
        if np.isfinite(score.value):
            ax.axhline(score.value, linestyle=dashes, label=f"held out, {name}", **style.THEORY)
    if np.isfinite(tuned.after.ratio_to_bound):
        ax.axhline(
            tuned.after.value / tuned.after.ratio_to_bound,
            linestyle="--",
            label="2SLS variance",
            **style.THEORY,
        )
    ax.set(yscale="log", xlabel="iteration", ylabel="objective")
    return style.finish(ax)


def schedules(tuned: "Tuned", *, ax: Axes | None = None) -> Axes:
    """Each step size against t, an optimizer's learning rate too: dotted before tuning, solid after.

    Args:
        tuned: What `tune` returned.
        ax: Where to draw.
    """
    ax, t = style.axes(ax), np.geomspace(1, max(tuned.steps, 2), 200)
    for when, algorithm, dashes in (("before", tuned.start, ":"), ("after", tuned.algorithm, "-")):
        found = [
            (name, jax.vmap(value)(t) if isinstance(value, Schedule) else np.full(t.shape, value))
            for name, value, _ in paths.walk(algorithm)
            if isinstance(value, Schedule)
            or (name.endswith(".learning_rate") and np.ndim(value) == 0 and paths.is_numeric(value))
        ]
        for i, (name, values) in enumerate(found):
            label = f"{style.field(name).replace('learning_rate', 'learning rate')}, {when}"
            ax.plot(t, values, linestyle=dashes, color=style.OTHER_COLOURS[-i % 3], label=label)
    ax.set(xscale="log", yscale="log", xlabel="step $t$", ylabel="step size")
    return style.finish(ax)

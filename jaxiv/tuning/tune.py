"""`tune`: Adam on the log of the mean loss, with fresh draws, and an honest report."""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import optax
import xarray as xr

from jaxiv.algorithms import Algorithm
from jaxiv.core import checks
from jaxiv.core.config import numpy_promotion
from jaxiv.core.errors import InputError, JaxivError, warn
from jaxiv.core.tracing import one_call
from jaxiv.core.types import Setting
from jaxiv.engine.devices.policy import Policy
from jaxiv.engine.precision import precision
from jaxiv.engine.random import noise
from jaxiv.execution.progress import Progress, reporting
from jaxiv.problems import Problem
from jaxiv.simulation import probe
from jaxiv.simulation.cautions import horizon
from jaxiv.simulation.grid import short_names
from jaxiv.simulation.metrics import Metric
from jaxiv.simulation.points import Point
from jaxiv.tuning.losses import Loss
from jaxiv.tuning.space import Space

# Trial numbers that `simulate` never uses, so that any later run of yours is on fresh draws too.
HELD_OUT, VALIDATION, TRAINING = (noise.MAX_TRIALS + i * 2**28 for i in range(3))
CANDIDATES = 5
MOST_RETREATS = 60
FAR = 3  # times the 2SLS variance: beyond it, look for a cause that no step can cure

Slope = Callable[[np.ndarray, int], tuple[float, np.ndarray, float]]


class Score(NamedTuple):
    """The objective on held-out trials. For a family, the geometric mean over its problems.

    Attributes:
        value: Its mean.
        std_error: Of that mean.
        diverged, trials: How many diverged, and of how many.
        ratio_to_bound: To the 2SLS variance; NaN unless the objective is the final error of theta.
    """

    value: float
    std_error: float
    diverged: int
    trials: int
    ratio_to_bound: float


@dataclasses.dataclass(frozen=True, repr=False)
class Tuned:
    """What `tune` found.

    Attributes:
        algorithm: The tuned one; or the start, if that was not improved on.
        start: With its defaults filled in.
        before, after: Their `Score`.
        improved: Whether the held-out trials show a gain.
        history: "loss", "diverged_share", "gradient_norm" and each field, by iteration.
        steps: The horizon.
    """

    algorithm: Algorithm
    start: Algorithm
    before: Score
    after: Score
    improved: bool
    history: xr.Dataset
    steps: int

    def __repr__(self) -> str:
        lines = [f"{'':8}{'objective':>12}{'std error':>12}{'x 2SLS':>10}  diverged"]
        for name, s in (("before", self.before), ("after", self.after)):
            ratio = f"{s.ratio_to_bound:.4g}" if np.isfinite(s.ratio_to_bound) else "-"
            lines.append(f"{name:8}{s.value:12.4g}{s.std_error:12.2g}{ratio:>10}  {s.diverged} of {s.trials}")
        if not self.improved:
            lines.append("Tuning found nothing better than the start, which is kept.")
        return "\n".join(lines)


@one_call()
def tune(
    problem: Problem | Sequence[Problem],
    algorithm: Algorithm,
    steps: int,
    seed: int = 0,
    *,
    fields: str | Iterable[str] | None = None,
    objective: str | Metric = "final",
    exact: bool = False,
    iterations: int = 200,
    trials: int = 256,
    held_out: int = 4096,
    optimizer: optax.GradientTransformation | None = None,
    mode: str = "auto",
    dtype: Any = "float32",
    progress: Progress = False,
    policy: Policy | None = None,
) -> Tuned:
    """Minimise the Monte Carlo error by differentiating it through the scan.

    >>> import jaxiv
    >>> tuned = tune(jaxiv.ConfoundedIV(), jaxiv.TOSG(0.001), steps=200, iterations=20, held_out=256)
    >>> tuned.after.value < tuned.before.value
    True

    Args:
        problem: One problem, or a family. Over a family the geometric mean is minimised, so that each
            problem counts alike; steps that are left out start from the defaults of the first.
        fields: Dotted names. By default the scale, exponent and offset of each schedule, the values of a
            `FreeForm`, and the learning rate of an `Optimizer`.
        objective: "final" (the squared error at the last step), "average" (its mean over log time),
            "test_mse", or a function f(estimate, problem) that gives a positive scalar for one trial.
        exact: Use the exact error curve of Gaussian TOSG in place of draws.
        iterations, trials: How many gradients to take, and from how many fresh trials each.
        held_out: Trials for the report. As many others choose among the late iterates.
        optimizer: By default Adam with a cosine decay. It sees gradients clipped to norm 1.
        mode: "forward", "reverse", or "auto", which chooses by the number of parameters.
        policy: As in `simulate`. The trials are spread over this process's devices.
        algorithm: Where to start.
        steps, seed, dtype, progress: As in `simulate`.
    """
    problems: list[Any] = list(problem) if isinstance(problem, list | tuple) else [problem]
    if not problems:
        raise InputError("the family of problems is empty")
    steps, seed = (
        checks.count("steps", steps, high=noise.MAX_STEPS),
        checks.count("seed", seed, 0, noise.MAX_SEED),
    )
    iterations, trials = (
        checks.count("iterations", iterations, high=2**14),
        checks.count("trials", trials, high=2**15),
    )
    held_out, mode = (
        checks.count("held_out", held_out, 2, 2**27),
        checks.choice("mode", mode, ("auto", "forward", "reverse")),
    )
    with precision(checks.precision(dtype)):
        start = probe.resolve(problems[0], algorithm, steps)
        space = Space.of(start, fields)
        losses = [Loss(p, start, space, steps, objective, seed, policy) for p in problems]

        def slope(code: np.ndarray, draw: int) -> tuple[float, np.ndarray, float]:
            first = TRAINING + draw * (trials + 256)  # tiles may round the trials up
            parts = [loss.exact(code) if exact else loss.slope(code, first, trials, mode) for loss in losses]
            values, gradients, diverged = map(np.array, zip(*parts, strict=True))
            if (values <= 0).any():
                raise InputError(
                    f"the objective's mean must be positive, as its log is minimised; got {values.min():g}"
                )
            with np.errstate(all="ignore"):
                return np.exp(np.log(values).mean()), (gradients / values[:, None]).mean(0), diverged.max()

        def score(algorithm: Algorithm, first: int) -> Score:
            each = np.array([loss.each(algorithm, first, held_out) for loss in losses])
            return _score(each, np.array([loss.bound for loss in losses]))

        with reporting(progress, iterations, " iterations") as report:
            codes, rows = _descend(slope, space, space.encode(start), iterations, optimizer, report)
        # The last iterate is usually the best, unless its first steps have grown until rare trials explode.
        late = np.unique(np.linspace(iterations - 1, iterations // 3, CANDIDATES).astype(int))
        candidates = [space.decode(start, codes[i]) for i in late]
        tuned = min(candidates, key=lambda a: _rank(score(a, VALIDATION)))
        before, after = score(start, HELD_OUT), score(tuned, HELD_OUT)

    improved = (after.diverged, after.value) < (before.diverged, before.value)
    if not improved:
        warn(f"tuning did not improve ({after.value:.4g} against {before.value:.4g}); the start is kept")
        tuned, after = start, before
    elif after.diverged:
        warn(f"{after.diverged} of {after.trials} held-out trials of the tuned algorithm diverged")
    if after.ratio_to_bound > FAR:
        points = [Point(p, Setting(p.moments, steps), tuned, algorithm) for p in problems]
        if message := horizon.too_short(points):
            warn(f"even with tuned steps, {message}")
    return Tuned(tuned, start, before, after, improved, _history(space, codes, rows), steps)


def _descend(
    slope: Slope,
    space: Space,
    code: np.ndarray,
    iterations: int,
    optimizer: Any,
    report: Callable[[int], None],
) -> tuple[list[np.ndarray], list[tuple[float, float, float]]]:
    """The iterates, and for each its loss, its share of diverged trials and its gradient's norm."""
    optimizer = optimizer or optax.adam(optax.cosine_decay_schedule(0.15, iterations, 0.02), b1=0.8, b2=0.9)
    calmer, update = space.calmer(), jax.jit(lambda *given: optimizer.update(*given))  # traced afresh

    # Where trials explode, the gradient is that of the worst one. Halving the steps is surer.
    value, gradient, diverged = slope(code, 0)
    for _ in range(MOST_RETREATS * bool(calmer.any())):
        following = slope(code + calmer, 0)
        if not diverged and np.isfinite(gradient).all() and following[0] > value / 2:
            break
        code, (value, gradient, diverged) = code + calmer, following
    if diverged == 1:
        raise JaxivError(
            "every trial diverges, or has no finite gradient, however the tuned fields move; "
            "start from smaller steps"
        )

    memory, codes, rows = optimizer.init(code), [], []
    for iteration in range(iterations):
        value, gradient, diverged = slope(code, 1 + iteration)
        norm = float(np.linalg.norm(gradient))
        codes.append(code)
        rows.append((value, diverged, norm))
        if diverged or not np.isfinite(norm):
            code = code + calmer / 4  # the survivors' gradient knows nothing of the others
        if np.isfinite(norm):
            with numpy_promotion():
                move, memory = update(gradient / max(norm, 1), memory, code)
            code = code + np.asarray(move)
        report(1)
    return codes, rows


def _score(each: np.ndarray, bounds: np.ndarray) -> Score:
    """From the losses, of shape (problem, trial)."""
    diverged = int((~np.isfinite(each)).sum())
    if diverged:
        return Score(np.inf, np.inf, diverged, each.size, np.nan)
    means = each.mean(1)
    value = np.exp(np.log(means).mean())
    relative = (each / means[:, None]).mean(0)  # the delta method; the problems share their draws
    ratio = value / np.exp(np.log(bounds).mean()) if np.isfinite(bounds).all() else np.nan
    return Score(
        float(value), float(value * relative.std(ddof=1) / relative.size**0.5), 0, each.size, float(ratio)
    )


def _rank(score: Score) -> tuple[int, float]:
    return score.diverged, score.value + 2 * score.std_error  # a heavy tail shows in the standard error


def _history(space: Space, codes: list[np.ndarray], rows: list[tuple[float, float, float]]) -> xr.Dataset:
    names = ("loss", "diverged_share", "gradient_norm")
    variables: dict[str, Any] = {
        name: ("iteration", column) for name, column in zip(names, np.array(rows).T, strict=True)
    }
    values = [space.values(code) for code in codes]
    for field, name in zip(space.fields, short_names(f.name for f in space.fields), strict=True):
        dims = ("iteration", *(f"{name}.axis{i}" for i in range(len(field.shape))))
        variables[name] = dims, np.array([v[field.name] for v in values])
    return xr.Dataset(variables, {"iteration": np.arange(len(rows))})

"""`tune`: find step sizes by gradient descent on the simulated error.

Adam descends the log of the mean loss, on fresh trials at every iteration. A second set of trials chooses
among the late iterates, and a third gives the report, so that no figure in it was selected for.
"""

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
from jaxiv.engine.devices.policy import Policy
from jaxiv.engine.precision import precision
from jaxiv.engine.random import noise
from jaxiv.execution.progress import Progress, reporting
from jaxiv.problems import Problem
from jaxiv.simulation.cautions import horizon
from jaxiv.simulation.metrics import Metric
from jaxiv.simulation.points import Point
from jaxiv.simulation.routes import short_names
from jaxiv.tuning.losses import Loss, front_end_for
from jaxiv.tuning.space import Space

# Trial numbers that `simulate` never uses, so that any later run of yours is on fresh draws too.
HELD_OUT, VALIDATION, TRAINING = (noise.MAX_TRIALS + i * 2**28 for i in range(3))
SPARE_TRIALS = 256  # between the trial numbers of two iterations, as tiles may round the trials up
CANDIDATES = 5  # late iterates to choose among; each costs a run of the validation trials
MOST_RETREATS = 60  # halvings of the steps before the search; they shrink a step by 1e18
FAR = 3  # times the 2SLS variance: beyond it, look for a cause that no step can cure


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


class Score(NamedTuple):
    """The objective on held-out trials. For a family, the geometric mean over its problems.

    Attributes:
        value: Its mean.
        std_error: The standard error of that mean.
        diverged, trials: How many diverged, and of how many.
        ratio_to_bound: The value over the variance of 2SLS; NaN unless the objective is "final".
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
        start: The algorithm that was given, with its defaults filled in.
        before, after: The `Score` of the start, and of `algorithm`.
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
        for name, score in (("before", self.before), ("after", self.after)):
            ratio = f"{score.ratio_to_bound:.4g}" if np.isfinite(score.ratio_to_bound) else "-"
            diverged = f"{score.diverged} of {score.trials}"
            lines.append(f"{name:8}{score.value:12.4g}{score.std_error:12.2g}{ratio:>10}  {diverged}")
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
    """Find the step sizes that minimise an algorithm's simulated error, by differentiating through the run.

    >>> import jaxiv
    >>> tuned = tune(jaxiv.ConfoundedIV(), jaxiv.TOSG(0.001), steps=200, iterations=20, held_out=256)
    >>> tuned.after.value < tuned.before.value
    True

    Args:
        problem: One problem, or a family. Over a family the geometric mean is minimised, so that each
            problem counts alike; steps that are left out start from the defaults of the first.
        algorithm: Where the search starts.
        fields: The dotted names of the fields to tune. By default the scale, exponent and offset of each
            schedule, the values of a `FreeForm`, and the learning rate of an `Optimizer`.
        objective: "final" (the squared error at the last step), "average" (its mean over log time),
            "test_mse", or a function f(estimate, problem) that gives a positive scalar for one trial.
        exact: Use the exact error curve of Gaussian TOSG in place of draws.
        iterations, trials: How many gradients to take, and from how many fresh trials each.
        held_out: Trials for the report. As many others choose among the late iterates.
        optimizer: By default Adam with a cosine decay. It sees gradients clipped to norm 1.
        mode: "forward", "reverse", or "auto", which chooses by the number of parameters.
        policy: As in `simulate`. The trials are spread over this process's devices.
        steps, seed, dtype, progress: As in `simulate`.
    """
    problems: list[Any] = list(problem) if isinstance(problem, list | tuple) else [problem]
    if not problems:
        raise InputError("the family of problems is empty")
    steps = checks.count("steps", steps, high=noise.MAX_STEPS)
    seed = checks.count("seed", seed, 0, noise.MAX_SEED)
    iterations = checks.count("iterations", iterations, high=2**14)
    trials = checks.count("trials", trials, high=2**15)
    held_out = checks.count("held_out", held_out, 2, 2**27)
    mode = checks.choice("mode", mode, ("auto", "forward", "reverse"))

    with precision(checks.precision(dtype)):
        arguments = steps, objective, seed, held_out, policy
        front_ends = [front_end_for(problems[0], algorithm, *arguments)]
        start = front_ends[0].problem_at(0).resolved(0)
        front_ends += [front_end_for(member, start, *arguments) for member in problems[1:]]
        space = Space.of(start, fields)
        losses = [Loss(front_end, start, space, objective) for front_end in front_ends]

        def evaluate(code: np.ndarray, batch: int) -> Evaluation:
            if exact:
                return _geometric_mean([loss.exact(code) for loss in losses])
            first_trial = TRAINING + batch * (trials + SPARE_TRIALS)
            return _geometric_mean([loss.slope(code, first_trial, trials, mode) for loss in losses])

        def score(candidate: Algorithm, first_trial: int) -> Score:
            trial_losses = np.array([loss.each(candidate, first_trial, held_out) for loss in losses])
            return _score(trial_losses, np.array([loss.bound for loss in losses]))

        with reporting(progress, iterations, " iterations") as report:
            code = _stable_start(evaluate, space.encode(start), space.calmer())
            iterates = _descend(evaluate, code, space.calmer(), iterations, optimizer, report)
        # The last iterate is usually the best, unless its first steps have grown until rare trials explode.
        late = np.unique(np.linspace(iterations - 1, iterations // 3, CANDIDATES).astype(int))
        candidates = [space.decode(start, iterates[index].code) for index in late]
        tuned = min(candidates, key=lambda candidate: _rank(score(candidate, VALIDATION)))
        before = score(start, HELD_OUT)
        after = score(tuned, HELD_OUT)

    improved = (after.diverged, after.value) < (before.diverged, before.value)
    if not improved:
        warn(f"tuning did not improve ({after.value:.4g} against {before.value:.4g}); the start is kept")
        tuned = start
        after = before
    elif after.diverged:
        warn(f"{after.diverged} of {after.trials} held-out trials of the tuned algorithm diverged")
    if after.ratio_to_bound > FAR:
        family = (front_end.problem_at(0) for front_end in front_ends)
        points = [Point(member.problem, member.setting, tuned, algorithm) for member in family]
        if message := horizon.too_short(points):
            warn(f"even with tuned steps, {message}")
    return Tuned(tuned, start, before, after, improved, _history(space, iterates), steps)


def _geometric_mean(by_problem: Sequence[tuple[float, np.ndarray, float]]) -> Evaluation:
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


def _stable_start(evaluate: Evaluate, code: np.ndarray, calmer: np.ndarray) -> np.ndarray:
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


def _descend(
    evaluate: Evaluate,
    code: np.ndarray,
    calmer: np.ndarray,
    iterations: int,
    optimizer: Any,
    report: Callable[[int], None],
) -> list[Iterate]:
    """Descend the log of the loss from `code`, with a fresh batch of trials at each iteration."""
    # Most codes are logs, so a step of 0.15 moves a field by about 15%. Adam's memory is short because the
    # whole search is: by default 200 iterations.
    optimizer = optimizer or optax.adam(optax.cosine_decay_schedule(0.15, iterations, 0.02), b1=0.8, b2=0.9)
    update = jax.jit(lambda *arguments: optimizer.update(*arguments))  # a new function is traced afresh
    memory = optimizer.init(code)
    iterates = []
    for iteration in range(iterations):
        loss, gradient, diverged_share = evaluate(code, 1 + iteration)
        norm = float(np.linalg.norm(gradient))
        iterates.append(Iterate(code, loss, diverged_share, norm))
        if diverged_share or not np.isfinite(norm):
            code = code + calmer / 4  # the survivors' gradient knows nothing of the others
        if np.isfinite(norm):
            with numpy_promotion():
                move, memory = update(gradient / max(norm, 1), memory, code)
            code = code + np.asarray(move)
        report(1)
    return iterates


def _score(trial_losses: np.ndarray, bounds: np.ndarray) -> Score:
    """The `Score` of losses of shape (problem, trial), given the variance of 2SLS on each problem."""
    trials = trial_losses.size
    diverged = int((~np.isfinite(trial_losses)).sum())
    if diverged:
        return Score(np.inf, np.inf, diverged, trials, np.nan)
    means = trial_losses.mean(1)
    value = np.exp(np.log(means).mean())
    relative = (trial_losses / means[:, None]).mean(0)  # the delta method; the problems share their draws
    std_error = value * relative.std(ddof=1) / relative.size**0.5
    ratio = value / np.exp(np.log(bounds).mean()) if np.isfinite(bounds).all() else np.nan
    return Score(float(value), float(std_error), 0, trials, float(ratio))


def _rank(score: Score) -> tuple[int, float]:
    """The order of candidates, best first. A heavy tail shows in the standard error, so that counts too."""
    return score.diverged, score.value + 2 * score.std_error


def _history(space: Space, iterates: list[Iterate]) -> xr.Dataset:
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

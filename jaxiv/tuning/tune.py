"""`tune`: find step sizes by gradient descent on the simulated error.

Adam descends the log of the mean loss, on fresh trials at every iteration. A second set of trials chooses
among the late iterates, and a third gives the report, so that no figure in it was selected for. The search
on the predicted error is in predicted.py.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import numpy as np
import optax

from jaxiv.algorithms import Algorithm
from jaxiv.core import checks
from jaxiv.core.config import numpy_promotion
from jaxiv.core.errors import InputError, warn
from jaxiv.core.tracing import one_call
from jaxiv.engine.devices.policy import Policy
from jaxiv.engine.precision import precision
from jaxiv.engine.random import noise
from jaxiv.execution.progress import Progress, reporting
from jaxiv.problems import Problem
from jaxiv.simulation.cautions import horizon
from jaxiv.simulation.metrics import Metric
from jaxiv.simulation.points import Point
from jaxiv.tuning import search
from jaxiv.tuning.losses import Loss, front_end_for
from jaxiv.tuning.predicted import tune_on_prediction
from jaxiv.tuning.report import Score as Score
from jaxiv.tuning.report import Tuned as Tuned
from jaxiv.tuning.report import score_of
from jaxiv.tuning.search import HELD_OUT, TRAINING, VALIDATION, Evaluate, Evaluation, Iterate
from jaxiv.tuning.space import Space

SPARE_TRIALS = 256  # between the trial numbers of two iterations, as tiles may round the trials up
CANDIDATES = 5  # late iterates to choose among; each costs a run of the validation trials
FAR = 3  # times the 2SLS variance: beyond it, look for a cause that no step can cure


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
    predicted: bool = False,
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
        predicted: Minimise `theory.predicted_error`, whose cost hardly grows with `steps`, and simulate only
            the early steps, as a check. `trials` and `mode` then play no part.
        iterations, trials: How many gradients to take, and from how many fresh trials each. A search on the
            prediction stops sooner once it has converged.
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
    predicted = checks.flag("predicted", predicted)
    if predicted and (exact or optimizer is not None or objective != "final"):
        raise InputError(
            'predicted=True minimises the objective "final" with a search of its own; '
            "leave out `objective`, `exact` and `optimizer`"
        )

    with precision(checks.precision(dtype)):
        arguments = steps, objective, seed, held_out, policy
        front_ends = [front_end_for(problems[0], algorithm, *arguments)]
        start = front_ends[0].problem_at(0).resolved(0)
        front_ends += [front_end_for(member, start, *arguments) for member in problems[1:]]
        space = Space.of(start, fields)
        if predicted:
            tuned = tune_on_prediction(front_ends, start, space, iterations, progress)
        else:
            losses = [Loss(front_end, start, space, objective) for front_end in front_ends]

            def evaluate(code: np.ndarray, batch: int) -> Evaluation:
                if exact:
                    return search.geometric_mean([loss.exact(code) for loss in losses])
                first_trial = TRAINING + batch * (trials + SPARE_TRIALS)
                return search.geometric_mean([loss.slope(code, first_trial, trials, mode) for loss in losses])

            with reporting(progress, iterations, " iterations") as report:
                code = search.stable_start(evaluate, space.encode(start), space.calmer())
                iterates = _descend(evaluate, code, space.calmer(), iterations, optimizer, report)
            tuned = _best_iterate(losses, start, space, iterates, held_out, steps)

    if tuned.after.ratio_to_bound > FAR:
        family = (front_end.problem_at(0) for front_end in front_ends)
        points = [Point(member.problem, member.setting, tuned.algorithm, algorithm) for member in family]
        if message := horizon.too_short(points):
            warn(f"even with tuned steps, {message}")
    return tuned


def _best_iterate(
    losses: Sequence[Loss], start: Algorithm, space: Space, iterates: list[Iterate], held_out: int, steps: int
) -> Tuned:
    """Choose among the late iterates on one set of trials, and compare with the start on another."""

    def score(candidate: Algorithm, first_trial: int) -> Score:
        trial_losses = np.array([loss.each(candidate, first_trial, held_out) for loss in losses])
        return score_of(trial_losses, np.array([loss.bound for loss in losses]))

    # The last iterate is usually the best, unless its first steps have grown until rare trials explode.
    late = np.unique(np.linspace(len(iterates) - 1, len(iterates) // 3, CANDIDATES).astype(int))
    candidates = [space.decode(start, iterates[index].code) for index in late]
    best = min(candidates, key=lambda candidate: _rank(score(candidate, VALIDATION)))
    before = score(start, HELD_OUT)
    after = score(best, HELD_OUT)

    improved = (after.diverged, after.value) < (before.diverged, before.value)
    if not improved:
        warn(f"tuning did not improve ({after.value:.4g} against {before.value:.4g}); the start is kept")
        best = start
        after = before
    elif after.diverged:
        warn(f"{after.diverged} of {after.trials} held-out trials of the tuned algorithm diverged")
    history = search.history(space, iterates)
    return Tuned(best, start, before, after, improved, history, steps, space.names, space.left_out(start))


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


def _rank(score: Score) -> tuple[int, float]:
    """The order of candidates, best first. A heavy tail shows in the standard error, so that counts too."""
    return score.diverged, score.value + 2 * score.std_error

"""Tuning on `theory.predicted_error`, whose cost grows only with the log of the horizon.

The prediction is of first order, so left to itself a search would walk to where it is wrong. Three things
prevent that. The loss counts the roughly known part of the error twice, and rises steeply once that part
nears the share at which trust ends. It also rises steeply once a step is larger than one that is known to be
safe. And a simulation of the early steps checks the answer; if it fails, the search goes on with a lower
limit on the steps.
"""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

from jaxiv.algorithms import TOSG, Algorithm, Averaged
from jaxiv.core import checks
from jaxiv.core.config import numpy_promotion
from jaxiv.core.errors import InputError, warn
from jaxiv.core.tracing import compiled
from jaxiv.core.types import ArrayLike
from jaxiv.execution.progress import Progress, reporting
from jaxiv.simulation.frontend import FrontEnd
from jaxiv.theory import predicted
from jaxiv.theory.predicted import Population
from jaxiv.theory.stretches import evaluate_schedule
from jaxiv.theory.transient import gradient_method
from jaxiv.tuning import search
from jaxiv.tuning.losses import Loss, front_end_for
from jaxiv.tuning.report import Check, Score, Tuned, score_of
from jaxiv.tuning.search import HELD_OUT, Evaluation, Iterate
from jaxiv.tuning.space import Space

# These are judgements, which `benchmarks/tuning.py predicted` tests on problems that had no part in them.
SEARCH_GROWTH = 0.5  # of the search's stretches of time: three times as quick as those of the report
DOUBT_MARGIN = 0.7  # the share of the trusted doubt at which the penalty starts, as the search overshoots it
PENALTY = 10  # the weight of a squared excess, in logs: 10% too much costs as much as 10% more error
STEP_SAMPLES = 64  # times, even in log t, at which the steps are held to their limit
REACH = 25.0  # how far a code may move: far enough for any step, and too little to overflow
PATIENCE = 6  # iterations of L-BFGS, over which the loss must fall by LEAST_GAIN for the search to go on
LEAST_GAIN = 0.003
EARLY_STEPS = 2000  # that are simulated; more would see later explosions, and take longer than the search
TOLERANCE = 0.15  # the accuracy that `trusted_from` claims for a prediction
ROUNDS = 4  # of search and check; after each failed check the limit on the steps is half the largest taken


class PenalisedLoss(NamedTuple):
    """What the search knows of one code of the space."""

    value: ArrayLike  # the log of the error and its doubt, plus the penalties
    gradient: ArrayLike
    error: ArrayLike  # as predicted, with no penalty


class Member:
    """One problem of the family: its predicted errors, and the simulation of its early steps.

    Args:
        front_end: As `front_end_for` gives, for this problem and the whole horizon.
        start: The resolved algorithm whose fields are tuned.
        space: Says which fields those are.
    """

    def __init__(self, front_end: FrontEnd, start: Algorithm, space: Space) -> None:
        self.request = request = front_end.request
        self.problem = request.problem
        self.steps = request.steps
        predicted.resolved(self.problem, start, self.steps)
        self.population = Population.of(self.problem, start)
        variance = front_end.problem_at(0).twosls_variance(start)
        self.bound = np.nan if variance is None else float(variance) / self.steps

        self.early_steps = min(self.steps, EARLY_STEPS)
        early_start = self._early_part(start)
        early_front_end = front_end_for(
            self.problem, early_start, self.early_steps, "final", request.seed, request.trials, request.policy
        )
        self._early_loss = Loss(early_front_end, early_start, space, "final")

    def prediction(self, algorithm: Algorithm) -> tuple[float, float]:
        """The predicted error at the horizon, and the share of it that is only roughly known."""
        _, curve = predicted.predict(self.problem, algorithm, np.array([float(self.steps)]))
        error = float(curve.error[-1])
        return error, float(curve.doubt[-1]) / error if 0 < error < np.inf else np.inf

    def early_errors(self, algorithm: Algorithm) -> tuple[np.ndarray, float, bool]:
        """After the early steps: each trial's squared error, the predicted mean, and whether they agree."""
        algorithm = self._early_part(algorithm)
        trials = self.request.trials
        simulated = self._early_loss.each(algorithm, HELD_OUT, trials)
        _, curve = predicted.predict(self.problem, algorithm, np.array([float(self.early_steps)]))
        # Three standard errors of a mean of squared normals. The trials' own would grow with an explosion.
        sampling_error = 3 * (2 / trials) ** 0.5
        allowed = (curve.error[-1] + curve.doubt[-1]) * (1 + TOLERANCE + sampling_error)
        agree = simulated.mean() <= allowed < np.inf
        return simulated, float(curve.error[-1]), bool(agree)

    def default_steps(self, algorithm: Algorithm) -> np.ndarray:
        """The largest step of each stage's default schedule, which is made to be safe on this problem."""
        default = type(gradient_method(algorithm))()
        try:
            default = predicted.resolved(self.problem, default, self.steps)
        except InputError:  # the problem is too ill-conditioned to have one
            default = algorithm
        return _largest_steps(default, self.steps)

    def _early_part(self, algorithm: Algorithm) -> Algorithm:
        """What the early steps show: the algorithm, or its last iterate if they all fall in the burn-in."""
        if isinstance(algorithm, Averaged) and algorithm.burn_in >= self.early_steps:
            return algorithm.replace(burn_in=self.early_steps - 1)
        return algorithm


def tune_on_prediction(
    front_ends: Sequence[FrontEnd], start: Algorithm, space: Space, iterations: int, progress: Progress
) -> Tuned:
    """Tune the fields of `space`. The front ends give the problems, the horizon and the trials."""
    family = [Member(front_end, start, space) for front_end in front_ends]
    steps = family[0].steps
    if steps < predicted.EARLIEST and not isinstance(start, TOSG):
        raise InputError(
            f"no prediction can be trusted before step {predicted.EARLIEST}; "
            f"tune for {steps} steps by simulation, without predicted=True"
        )
    before, check_before = _judge(family, start)
    limits = np.min([member.default_steps(start) for member in family], axis=0)
    if check_before.passed and check_before.trusted:
        limits = np.maximum(limits, _largest_steps(start, steps))

    code = space.encode(start)
    with reporting(progress, iterations, " iterations") as report:
        descent = Search(family, start, space, iterations, report)
        for _ in range(ROUNDS):
            code = descent.within(limits, code)
            best = space.decode(start, code)
            after, check_after = _judge(family, best)
            if check_after.passed or not descent.remaining:
                break
            taken = _largest_steps(best, steps)
            limits = np.where(taken > 0, np.minimum(limits, taken) / 2, limits)  # a stage may stand still
        report(descent.remaining)

    objection = _objection(before, check_before, after, check_after)
    if objection:
        warn(f"tuning did not improve: {objection}; the start is kept")
        best = start
        after = before
        check_after = check_before
    return Tuned(
        algorithm=best,
        start=start,
        before=before,
        after=after,
        improved=not objection,
        history=search.history(space, descent.iterates),
        steps=steps,
        fields=space.names,
        left=space.left_out(start),
        checks={"before": check_before, "after": check_after},
    )


def _objection(before: Score, check_before: Check, after: Score, check_after: Check) -> str | None:
    """Why the search's answer should not replace the start, if there is a reason."""
    advice = "so tune by simulation, without predicted=True"
    if not check_after.passed:
        return f"the first {check_after.steps:,} steps went worse in simulation than predicted, {advice}"
    if not check_after.trusted:
        return f"the search found no steps whose prediction can be trusted at this horizon, {advice}"
    # A gain that is smaller than the doubt about the two predictions may be a loss.
    margin = min(max(check_before.doubt, check_after.doubt), TOLERANCE)
    if after.value * (1 + margin) < before.value or not check_before.passed:
        return None
    comparison = f"a predicted {after.value:.4g} against {before.value:.4g} is no clear gain"
    if check_before.trusted:
        return comparison
    return f"{comparison}, and near the start the prediction cannot be trusted, {advice}"


def _judge(family: Sequence[Member], algorithm: Algorithm) -> tuple[Score, Check]:
    """The algorithm's predicted score at the horizon, and the evidence for it."""
    errors, doubts = zip(*(member.prediction(algorithm) for member in family), strict=True)
    early = [member.early_errors(algorithm) for member in family]
    trial_losses, early_predictions, agree = zip(*early, strict=True)
    bounds = np.array([member.bound for member in family])
    steps = family[0].steps
    early_steps = family[0].early_steps
    simulated = score_of(np.array(trial_losses), bounds * steps / early_steps)
    value = _geometric_mean(errors)
    score = Score(value, np.nan, simulated.diverged, simulated.trials, value / _geometric_mean(bounds))
    return score, Check(max(doubts), early_steps, simulated, _geometric_mean(early_predictions), all(agree))


def _geometric_mean(values: Any) -> float:
    with np.errstate(divide="ignore"):
        return float(np.exp(np.log(values).mean()))


class Search:
    """L-BFGS on a family's penalised prediction. It records its evaluations, at most `iterations`."""

    def __init__(
        self,
        family: Sequence[Member],
        start: Algorithm,
        space: Space,
        iterations: int,
        report: Callable[[int], None],
    ) -> None:
        self.iterates: list[Iterate] = []
        self._family = family
        self._start = start
        self._space = space
        self._iterations = iterations
        self._report = report

    @property
    def remaining(self) -> int:
        return self._iterations - len(self.iterates)

    def within(self, limits: np.ndarray, code: np.ndarray) -> np.ndarray:
        """The best code, from this one on, whose steps are within the `limits` and whose error is trusted."""

        def for_stable_start(code: np.ndarray, batch: int) -> Evaluation:
            loss = self._loss(code, limits)
            with np.errstate(over="ignore"):
                return Evaluation(np.exp(loss.value), loss.gradient, float(loss.value == np.inf))

        code = search.stable_start(for_stable_start, code, self._space.calmer())
        return self._descend(code, limits)

    def _descend(self, code: np.ndarray, limits: np.ndarray) -> np.ndarray:
        """The best code that is visited until the loss levels off, or no iterations remain."""
        visited: list[tuple[np.ndarray, PenalisedLoss]] = []
        descent: list[float] = []

        def value_and_gradient(code: np.ndarray) -> tuple[float, np.ndarray]:
            if not self.remaining:
                raise _OutOfEvaluationsError
            code = code.copy()  # SciPy may reuse its array
            loss = self._loss(code, limits)
            visited.append((code, loss))
            overflowed = loss.value == np.inf
            gradient_norm = float(np.linalg.norm(loss.gradient))
            self.iterates.append(Iterate(code, loss.error, float(overflowed), gradient_norm))
            self._report(1)
            if overflowed:  # the line search needs a finite value to step back from
                _, first_loss = visited[0]
                return first_loss.value + 1, loss.gradient
            return loss.value, loss.gradient

        def stop_if_level(intermediate_result: scipy.optimize.OptimizeResult) -> None:
            descent.append(intermediate_result.fun)
            if len(descent) > PATIENCE and descent[-1 - PATIENCE] - descent[-1] < LEAST_GAIN:
                raise StopIteration

        bounds = scipy.optimize.Bounds(code - REACH, code + REACH)
        with contextlib.suppress(_OutOfEvaluationsError):
            scipy.optimize.minimize(
                value_and_gradient, code, jac=True, method="L-BFGS-B", bounds=bounds, callback=stop_if_level
            )
        best_code, _ = min(visited, key=lambda visit: visit[1].value)
        return best_code

    def _loss(self, code: np.ndarray, limits: np.ndarray) -> PenalisedLoss:
        """The family's loss: the mean of its problems'. It is infinite where a prediction overflows."""
        arguments = code, self._start, limits
        burn_in = float(self._start.burn_in) if isinstance(self._start, Averaged) else None
        fixed = {"space": self._space, "steps": self._family[0].steps, "burn_in": burn_in}
        with jax.enable_x64(True):
            by_member = [
                compiled(_penalised_loss, member.population, *arguments, **fixed) for member in self._family
            ]
        values, gradients, errors = map(np.array, zip(*by_member, strict=True))
        if not (np.isfinite(values).all() and np.isfinite(gradients).all()):
            return PenalisedLoss(np.inf, np.zeros_like(code), np.inf)
        return PenalisedLoss(values.mean(), gradients.mean(0), _geometric_mean(errors))


class _OutOfEvaluationsError(Exception):
    """Ends a descent at once. SciPy's own limit would let a line search finish first."""


def _penalised_loss(
    population: Population,
    code: jax.Array,
    start: Algorithm,
    limits: jax.Array,
    space: Space,
    steps: int,
    burn_in: float | None,
) -> PenalisedLoss:
    """The search's loss on one problem. An average's `burn_in` comes apart, as it must not be traced."""
    if burn_in is not None:
        start = start.replace(burn_in=burn_in)

    def loss(code: jax.Array) -> tuple[jax.Array, jax.Array]:
        algorithm = space.decode(start, code)
        _, curve = predicted.over_stretches(population, algorithm, np.array([float(steps)]), SEARCH_GROWTH)
        error = curve.error[-1]
        doubt = curve.doubt[-1]
        too_doubtful = _squared_excess(doubt / error / (DOUBT_MARGIN * predicted.LARGEST_DOUBT))
        too_large = _squared_excess(_largest_steps(algorithm, steps) / limits).sum()
        return jnp.log(error + doubt) + PENALTY * (too_doubtful + too_large), error

    with numpy_promotion():
        (value, error), gradient = jax.value_and_grad(loss, has_aux=True)(code)
    return PenalisedLoss(value, gradient, error)


def _squared_excess(ratio: Any) -> jax.Array:
    """The squared log of a ratio above one, and zero for any other."""
    return jnp.log(jnp.maximum(ratio, 1)) ** 2


def _largest_steps(algorithm: Algorithm, steps: int) -> Any:
    """The largest step that each stage takes in a run of this length."""
    times = np.geomspace(1, steps, STEP_SAMPLES).round()
    rates = [evaluate_schedule(schedule, times) for schedule in predicted.schedules_of(algorithm)]
    return checks.namespace(rates).stack(rates).max(1)

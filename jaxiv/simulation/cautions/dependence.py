"""Warns of methods that assume independent rows, on a problem that has none."""

from jaxiv.algorithms import SGMM, SLIM, Algorithm, Averaged, TwoSLS
from jaxiv.problems import Drifting, Markov, Problem, StatefulProblem
from jaxiv.simulation.points import Point

TOO_NARROW = "assume independent rows, and these are dependent, so they will not cover as they should"
RANDOM_SCALING = 'take intervals="random_scaling", which estimates no variance'
MOVING = (
    "assume independent rows with a fixed theta*, and this one moves, so they do not cover it; "
    "follow it with a constant step, and report the error"
)


def needs_independent_rows(points: list[Point]) -> str | None:
    if not isinstance(points[0].problem, StatefulProblem):
        return None
    return next(filter(None, map(_message, points)), None)


def _message(point: Point) -> str | None:
    algorithm, correlated = point.algorithm, _is_correlated(point.problem)
    method = algorithm.algorithm if isinstance(algorithm, Averaged) else algorithm
    if isinstance(method, SLIM) and correlated:
        instead = "S2SLS" if method.model is None else "TOSG, if the problem has a second sample"
        return (
            "SLIM needs its two batches to be independent, and these rows are dependent, so it is biased; "
            f"make the batches much longer than the rows' memory, or take {instead}"
        )
    intervals = _plug_in_intervals(algorithm)
    if intervals and _drifts(point.problem):
        return f"{intervals} intervals {MOVING}"
    if intervals and correlated:
        advice = "take S2SLS, whose random scaling allows for that" if isinstance(algorithm, TwoSLS) else None
        return f"{intervals} intervals {TOO_NARROW}; {advice or RANDOM_SCALING}"
    return None


def _plug_in_intervals(algorithm: Algorithm) -> str | None:
    """The name of its intervals, if they rest on an estimated variance."""
    if not isinstance(algorithm, Averaged | SGMM | TwoSLS) or algorithm.intervals in (None, "random_scaling"):
        return None
    return str(algorithm.intervals).replace("_", "-")


def _is_correlated(problem: Problem) -> bool:
    if isinstance(problem, Markov):
        return problem.correlation != 0 or _is_correlated(problem.problem)
    if isinstance(problem, Drifting):
        return _is_correlated(problem.problem)
    return isinstance(problem, StatefulProblem) and problem.long_run_factor() != 1


def _drifts(problem: Problem) -> bool:
    return isinstance(problem, Drifting) and (problem.scale > 0 or _drifts(problem.problem))

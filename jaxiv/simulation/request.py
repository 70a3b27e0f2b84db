"""`Request`: the arguments of `simulate` or `sweep`, checked."""

import dataclasses
import itertools
import math
import os
from collections.abc import Mapping, Sequence
from typing import Any, TypedDict

import numpy as np

from jaxiv.algorithms import Algorithm, TwoSLS
from jaxiv.algorithms.equivariant import FIRST_EDITION
from jaxiv.core import checks, limits
from jaxiv.core.errors import InputError, unknown
from jaxiv.engine.devices.policy import Policy
from jaxiv.engine.random import noise
from jaxiv.execution.progress import Progress
from jaxiv.problems import Problem
from jaxiv.simulation.grid import Grid
from jaxiv.simulation.metrics import Metric
from jaxiv.simulation.names import named_metrics
from jaxiv.simulation.probe import check_types

Algorithms = Algorithm | Sequence[Algorithm] | Mapping[str, Algorithm]
TRIALS = 1024
PER_DECADE = 10  # default checkpoints


class Options(TypedDict, total=False):
    """The less common arguments of `simulate` and `sweep`."""

    checkpoints: int | Sequence[int] | np.ndarray | None
    metrics: Mapping[str, Metric] | None
    keep_trials: bool
    keep_paths: bool
    dtype: Any
    progress: Progress
    out: str | os.PathLike[str] | None
    overwrite: bool
    policy: Policy | None
    executor: Any
    workers: int | None


@dataclasses.dataclass(frozen=True)
class Request:
    """What a user asked for. Only `rollout` may have traced numbers in it."""

    problem: Problem
    algorithms: dict[str, Algorithm]
    labelled: bool  # whether the result has an `algorithm` dimension
    grid: Grid
    steps: int
    trials: int
    seed: int
    checkpoints: np.ndarray
    metrics: tuple[tuple[str, Metric], ...]
    keep_trials: bool
    dtype: np.dtype
    policy: Policy
    out: str | os.PathLike[str] | None
    overwrite: bool
    keep_paths: bool = False
    workers: int = 1  # how many processes are to share the parts
    holds_result: bool = True  # false in a worker, which hands each part on and needs no room for them all

    def algorithm(self, index: int) -> Algorithm:
        return list(self.algorithms.values())[index]

    @property
    def points(self) -> int:
        """How many pairs of an algorithm and a grid point there are."""
        return len(self.algorithms) * self.grid.size

    @property
    def seed_word(self) -> Any:
        """The seed as kernels take it."""
        return self.seed if checks.traced(self.seed) else np.uint32(self.seed)

    def reports_unidentified(self, edition: int) -> bool:
        """The variable gives way to a user's of its name, and a run saved without it carries on so."""
        taken = {*dict(self.metrics), *self.grid.values}
        names = {"unidentified", "unidentified_se", "unidentified_trials"}
        return edition >= FIRST_EDITION and not taken & names


def checked_request(
    problem: Problem, algorithm: Algorithms, grid: Grid, steps: int, trials: int, seed: int, options: Options
) -> Request:
    for name in options.keys() - Options.__annotations__.keys():
        raise unknown("argument", name, ["steps", "trials", "seed", *Options.__annotations__])
    steps = checks.count("steps", steps, high=noise.MAX_STEPS)
    policy = checked_policy(options.get("policy"))
    keep_trials = checks.flag("keep_trials", options.get("keep_trials", True))
    keep_paths = checks.flag("keep_paths", options.get("keep_paths", False))
    if keep_paths and not keep_trials:
        raise InputError("keep_paths=True keeps each trial's path, so it needs keep_trials=True")
    return Request(
        problem=problem,
        algorithms=label(algorithm),
        labelled=not isinstance(algorithm, Algorithm),
        grid=grid,
        steps=steps,
        trials=checks.count("trials", trials, high=noise.MAX_TRIALS),
        seed=checks.count("seed", seed, 0, noise.MAX_SEED),
        checkpoints=checkpoints_for(steps, options.get("checkpoints")),
        metrics=named_metrics(options.get("metrics")),
        keep_trials=keep_trials,
        dtype=checks.precision(options.get("dtype", "float32")),
        policy=policy,
        out=options.get("out"),
        overwrite=checks.flag("overwrite", options.get("overwrite", False)),
        keep_paths=keep_paths,
    )


def one_point_request(
    problem: Problem, algorithm: Algorithm, steps: int, trials: int, seed: int, options: Options
) -> Request:
    """The request of `rollout` or `tune`, which take one algorithm and no grid."""
    check_types(problem, algorithm)
    return checked_request(problem, algorithm, Grid({}), steps, trials, seed, options)


def checked_policy(policy: Any) -> Policy:
    if policy is not None and not isinstance(policy, Policy):
        raise InputError(f"policy must be a jaxiv.Policy, got {policy!r}")
    return policy or Policy()


def checkpoints_for(steps: int, checkpoints: Any) -> np.ndarray:
    """The steps to measure at. The default ones do not move when a run is extended."""
    if checkpoints is None:
        decades = math.ceil(math.log10(noise.MAX_STEPS))
        stops = np.round(10 ** (np.arange(PER_DECADE * decades) / PER_DECADE))
    elif not np.iterable(checkpoints):
        most = limits.CHECKPOINTS if steps > limits.CHECKPOINTS else None  # a step is measured only once
        count = checks.count("checkpoints", checkpoints, high=most)
        every_step = count > 25 * steps  # so many on a log scale leave no step out
        stops = np.arange(1.0, steps) if every_step else np.round(np.geomspace(steps, 1, count))
    else:
        checks.count("the number of checkpoints", checks.length(checkpoints), 0, limits.CHECKPOINTS)
        stops = np.array([checks.count("each checkpoint", stop, high=steps) for stop in checkpoints])
    ordered = np.sort(np.append(stops[stops < steps], steps)).astype(np.int64)
    return ordered[np.diff(ordered, prepend=0) > 0]  # np.unique is slow on millions


def label(algorithms: Any) -> dict[str, Algorithm]:
    """Names for one algorithm, a list of them, or a mapping that has its own."""
    if isinstance(algorithms, Mapping):
        named = {str(name): algorithm for name, algorithm in algorithms.items()}
        if len(named) < len(algorithms):
            raise InputError(f"two algorithms have the same name as text: {', '.join(map(repr, algorithms))}")
    else:
        several = algorithms if isinstance(algorithms, list | tuple) else [algorithms]
        named = dict(zip(distinct([default_name(a) for a in several]), several, strict=True))
    if not named:
        raise InputError("there is no algorithm to run")
    return named


def default_name(algorithm: Any) -> str:
    """What an algorithm is called in a result, unless the user names it."""
    inner = getattr(algorithm, "algorithm", None)
    name = "2SLS" if type(algorithm) is TwoSLS else type(algorithm).__name__
    if isinstance(inner, Algorithm):
        return f"{name} {default_name(inner)}"
    return f"{name} (printed)" if getattr(algorithm, "gain", None) == "printed" else name


def distinct(names: Sequence[str]) -> list[str]:
    """Repeated names get a number."""
    unique_names: list[str] = []
    for name in names:
        candidates = itertools.chain([name], (f"{name} {number}" for number in itertools.count(2)))
        unique_names.append(next(candidate for candidate in candidates if candidate not in unique_names))
    return unique_names

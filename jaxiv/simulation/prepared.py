"""`PreparedProblem`: a problem with all that a run derives from it, each thing computed once."""

import functools
from typing import Any, NamedTuple

import numpy as np

from jaxiv import theory
from jaxiv.algorithms import Algorithm
from jaxiv.core import paths
from jaxiv.core.types import ArrayLike, Moments, Row, Source
from jaxiv.problems import Problem, StatefulProblem
from jaxiv.problems.base import source_of
from jaxiv.simulation import memory, probe
from jaxiv.simulation.holdout import Holdout
from jaxiv.simulation.metrics import Observer
from jaxiv.simulation.request import Request


class References(NamedTuple):
    """What is known of one algorithm on one problem before it runs. A field is None where it is not known.

    Attributes:
        test_mse_floor: The test MSE of the true parameters.
        twosls_variance: The steps times the mean squared error of 2SLS.
        theta_star: The true coefficients, if they stay where they are.
        theta_square, gamma_square: The squared norms of the true parameters.
        rows_without_estimate: The length of the algorithm's pilot or burn-in.
        level: The nominal coverage of its intervals.
    """

    test_mse_floor: ArrayLike
    twosls_variance: ArrayLike
    theta_star: ArrayLike
    theta_square: ArrayLike
    gamma_square: ArrayLike
    rows_without_estimate: ArrayLike
    level: ArrayLike


class PreparedProblem:
    """One problem of a request. All the algorithms and grid points that have it share this object.

    Nothing is computed until it is asked for. The problem's numbers may be traced.

    Attributes:
        problem: With the grid's values set.
        setting: What default steps are derived from.
        has_moments: Whether anything has asked for its moments yet.
    """

    def __init__(self, problem: Problem, request: Request, edition: int) -> None:
        self.problem = problem
        self.has_moments = False
        self._request = request
        self._truth = problem.truth()
        self.setting = probe.setting_for(problem, request.steps, edition, self._moments)
        self._resolved: dict[int, Algorithm] = {}
        self._sources: dict[tuple[str, ...], Source] = {}
        self._holdouts: dict[bool, Holdout] = {}
        self._observers: dict[tuple[bool, ...], Observer] = {}

    def resolved(self, index: int) -> Algorithm:
        """The request's algorithm at this index, with every step explicit."""
        if index not in self._resolved:
            self._resolved[index] = self._request.algorithm(index).resolve(self.setting)
        return self._resolved[index]

    def source(self, reads: tuple[str, ...] = Row._fields) -> Source:
        """What the engine draws from, for algorithms that read these fields of a row."""
        if reads not in self._sources:
            self._sources[reads] = source_of(self.problem, reads)
        return self._sources[reads]

    def observer(self, algorithm: Algorithm, has_gamma: bool) -> Observer:
        """What measures this algorithm at a checkpoint."""
        tested = self._has_test_mse(algorithm)
        two_sample = "x2" in algorithm.reads
        key = tested, has_gamma, two_sample
        if key not in self._observers:
            request = self._request
            self._observers[key] = Observer.of(self.problem, request.metrics).replace(
                test=self._holdout(has_gamma).test_set if tested else None,
                limit=self.problem.limit() if tested and two_sample else None,
                paths=request.keep_paths,
                identification=request.reports_unidentified(self.setting.edition),
            )
        return self._observers[key]

    def references(self, algorithm: Algorithm, shapes: probe.Shapes) -> References:
        level: Any = getattr(algorithm, "level", None)
        is_level = paths.is_numeric(level) and np.ndim(level) == 0 and not isinstance(level, int)
        return References(
            test_mse_floor=self._holdout(shapes.has_gamma).floor if self._has_test_mse(algorithm) else None,
            twosls_variance=self.twosls_variance(algorithm),
            theta_star=self._truth.theta if shapes.fixed_truth else None,
            theta_square=self._squared_norms[0],
            gamma_square=self._squared_norms[1],
            rows_without_estimate=algorithm.rows_without_estimate(),
            level=level if is_level else None,
        )

    def twosls_variance(self, algorithm: Algorithm) -> ArrayLike:
        """The steps times the error of 2SLS, or None if the algorithm's error cannot be set against it."""
        return self._twosls_variance if self._is_linear(algorithm) else None

    def _is_linear(self, algorithm: Algorithm) -> bool:
        return algorithm.regression() is None and self._truth.theta is not None

    def _has_test_mse(self, algorithm: Algorithm) -> bool:
        return self._is_linear(algorithm) and not isinstance(self.problem, StatefulProblem)

    def _moments(self) -> Moments:
        self.has_moments = True
        return probe.moments_of(self.problem)

    def _holdout(self, has_gamma: bool) -> Holdout:
        if has_gamma not in self._holdouts:
            if has_gamma:  # its Gram matrix is as large as the instruments' moments
                memory.check_moments(self.problem)
            request = self._request
            holdout = Holdout.of(self.problem, self.source(), has_gamma, request.seed_word, request.dtype)
            self._holdouts[has_gamma] = holdout
        return self._holdouts[has_gamma]

    @functools.cached_property
    def _twosls_variance(self) -> ArrayLike:
        factor = theory.long_run_factor(self.problem)
        return None if factor is None else factor * theory.efficiency_bound(self.setting.moments, 1)

    @functools.cached_property
    def _squared_norms(self) -> list[ArrayLike]:
        return [None if value is None else (value**2).sum() for value in self._truth]

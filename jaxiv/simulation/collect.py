"""Assembles finished parts into the result's Dataset."""

import json
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from jaxiv._version import __version__
from jaxiv.engine.random import noise
from jaxiv.execution.job import Job
from jaxiv.execution.parts import Part
from jaxiv.execution.tally import GROUPS, PATHS, PER_COEFFICIENT, QUANTILES, Tally, group_sizes
from jaxiv.simulation.names import MEANINGS
from jaxiv.simulation.plan import Plan
from jaxiv.simulation.request import Request
from jaxiv.storage.results import FORMAT, FORMAT_VERSION
from jaxiv.storage.trials import INFINITE_IF_DIVERGED

if TYPE_CHECKING:
    import xarray as xr


class Measured(NamedTuple):
    """Values, with the names of their axes after the leading ones."""

    dims: tuple[str, ...]
    values: np.ndarray


class Collector:
    """Fills the result's variables as parts finish. Each has a row for every algorithm and grid point."""

    def __init__(self, request: Request, plan: Plan) -> None:
        self._request, self._plan = request, plan
        all_shapes = [shapes for planned in plan.jobs for shapes in planned.shapes]
        self._sizes = {
            "step": len(request.checkpoints),
            "trial": request.trials,
            "coef": max(shapes.coefficients for shapes in all_shapes),
            "q": len(QUANTILES),
            "trial_group": GROUPS,
        }
        self._vector_dims = dict.fromkeys((*PER_COEFFICIENT, *PATHS), "coef")
        for name, _ in request.metrics:
            if all_shapes[0].observed[name]:  # it is a vector
                like_theta = all(shapes.observed[name] == (shapes.coefficients,) for shapes in all_shapes)
                dim = "coef" if like_theta else f"{name}_entry"
                self._vector_dims[name] = dim
                self._sizes[dim] = max(shapes.observed[name][0] for shapes in all_shapes)
        # Names that came after the first release give way to the user's own.
        self._taken = {*dict(request.metrics), *request.grid.values}
        self._variables: dict[str, Measured] = {}

    def add(self, job: Job, points: slice, parts: Iterable[Part]) -> None:
        """Take the finished parts of some of a job's points, in the order of their trials."""
        pending: list[list[Tally]] = [[] for _ in job.algorithms]
        thetas = []
        for part in parts:
            thetas.append(part.thetas)
            for tallies, tally in zip(pending, part.tallies, strict=True):
                tallies.append(tally.at(self._request.checkpoints).with_every_metric_kept())
                if not self._request.keep_trials:  # as they come, so that memory does not grow with them
                    tallies[:] = [Tally.merged(tallies)]
        grid_points = job.points[points]
        for i, algorithm in enumerate(job.algorithms):
            rows = algorithm * self._request.grid.size + grid_points
            self._put_statistics(rows, Tally.merged(pending[i]))
            if self._request.keep_trials:
                theta = np.concatenate([of_part[i] for of_part in thetas], axis=-1)
                self._put("theta", ("trial", "coef"), rows, theta.swapaxes(1, 2))

    def _put_statistics(self, rows: np.ndarray, total: Tally) -> None:
        """From the tally of all the trials."""
        by_trial = total.by_trial if self._request.keep_trials else {}
        if "width" in by_trial:
            _mark_intervals(by_trial, total)
        for name, (dims, values) in _statistics(total, by_trial, self._vector_dims).items():
            self._put(name, ("step", *dims), rows, values.swapaxes(0, 1))
        if "groups" in total.arrays and not self._taken & {"mse_groups", "trial_group"}:
            with np.errstate(all="ignore"):
                means = (total.arrays["groups"] / group_sizes(total.trials)).astype(self._request.dtype)
            self._put("mse_groups", ("step", "trial_group"), rows, means.swapaxes(0, 1))

    def _put_references(self) -> None:
        """What theory knows of each algorithm at each point."""
        for index, overview in enumerate(self._plan.overviews):
            rows = index * len(overview) + np.arange(len(overview))
            if (floors := overview.reference("test_mse_floor")) is not None:
                self._put("test_mse_floor", (), rows, floors)
            if (variances := overview.reference("twosls_variance")) is not None:
                self._put("efficiency_bound", ("step",), rows, variances[:, None] / self._request.checkpoints)
            truths = overview.reference("theta_star")
            if truths is not None and not self._taken & {"theta_star", "coef"}:
                self._put("theta_star", ("coef",), rows, truths)

    def _blank_checkpoints_without_estimate(self) -> None:
        """What was measured in a pilot or a burn-in is a placeholder's error: neither a result nor a loss."""
        waits = np.concatenate(
            [overview.reference("rows_without_estimate") for overview in self._plan.overviews]
        )
        too_early = self._request.checkpoints <= waits[:, None]
        if not too_early.any():
            return
        of_the_problem = {"efficiency_bound", "theta_star_path"} - self._taken
        for name, (dims, values) in self._variables.items():
            if name == "theta":
                values[too_early[:, -1]] = np.nan
            elif "step" in dims and name not in of_the_problem:
                values[too_early] = 0 if name == "diverged" else np.nan

    def _record_levels(self) -> None:
        """As a variable, because joining results keeps the configuration of the first alone."""
        if "coverage" in self._variables and "nominal_coverage" not in self._taken:
            levels = [overview.reference("level") for overview in self._plan.overviews]
            unknown = np.full(self._request.grid.size, np.nan)
            known = [unknown if of_algorithm is None else of_algorithm for of_algorithm in levels]
            self._variables["nominal_coverage"] = Measured((), np.concatenate(known))

    def dataset(self) -> "xr.Dataset":
        """The result, once every part has been added."""
        import xarray as xr

        self._put_references()
        self._blank_checkpoints_without_estimate()
        self._record_levels()
        request = self._request
        row_sizes = ({"algorithm": len(request.algorithms)} if request.labelled else {}) | request.grid.sizes
        variables = {}
        for name, (dims, values) in self._variables.items():
            shape = (*row_sizes.values(), *values.shape[1:])
            meaning = {"long_name": MEANINGS[name]} if name in MEANINGS and name not in self._taken else {}
            variables[name] = xr.Variable((*row_sizes, *dims), values.reshape(shape), meaning)
        return xr.Dataset(variables, self._coordinates(), self._attributes())

    def _coordinates(self) -> dict[str, Any]:
        coordinates: dict[str, Any] = {"step": self._request.checkpoints, "q": list(QUANTILES)}
        for dim in {dim for variable in self._variables.values() for dim in variable.dims} - {"step", "q"}:
            coordinates[dim] = np.arange(self._sizes[dim])
        if self._request.labelled:
            coordinates["algorithm"] = list(self._request.algorithms)
        return coordinates | self._request.grid.coordinates()

    def _attributes(self) -> dict[str, Any]:
        config = self._plan.manifest.config
        return {
            "format": FORMAT,
            "format_version": FORMAT_VERSION,
            "stream_version": noise.VERSION,
            "jaxiv_version": __version__,
            "jax_version": jax.__version__,
            "numpy_version": np.__version__,
            "backend": jax.default_backend(),
            **{key: config[key] for key in ("steps", "trials", "seed", "dtype")},
            "config": json.dumps(config),
        }

    def _put(self, name: str, dims: tuple[str, ...], rows: np.ndarray, values: np.ndarray) -> None:
        if name not in self._variables:
            shape = (self._request.points, *(self._sizes[dim] for dim in dims))
            # NaN stays where an algorithm has no such metric, or fewer coefficients.
            blank = np.nan if values.dtype.kind == "f" else 0
            self._variables[name] = Measured(dims, np.full(shape, blank, values.dtype))
        index: Any = rows, *map(slice, values.shape[1:])
        self._variables[name].values[index] = values


def _mark_intervals(by_trial: dict[str, np.ndarray], total: Tally) -> None:
    """Give each trial's coverage and width the meaning that their means have.

    They are NaN where no trial has an interval yet. A diverged trial covers nothing, and is infinitely wide.
    """
    widths = by_trial["width"] = by_trial["width"].copy()
    diverged = np.expand_dims(np.isinf(by_trial["sq_error"]), tuple(range(2, widths.ndim - 1)))
    widths[total.arrays["mean.width"] == 0] = np.nan
    if "coverage" in by_trial:
        by_trial["coverage"] = np.where(np.isnan(widths), np.nan, by_trial["coverage"])
        np.copyto(by_trial["coverage"], 0, where=diverged)
    np.copyto(widths, np.inf, where=diverged)


def _statistics(
    tally: Tally, by_trial: dict[str, np.ndarray], vector_dims: dict[str, str]
) -> dict[str, Measured]:
    """The variables that were measured, by name. The leading axes of each are (step, point)."""
    trials_third = {name: np.moveaxis(values, -1, 2) for name, values in by_trial.items()}
    paths = [name for name in PATHS if name in by_trial and name not in tally.names]
    variables = {name: Measured(("trial", "coef"), trials_third[name]) for name in paths}
    for name in sorted(tally.names, key=lambda name: name != "sq_error"):
        is_error = name == "sq_error"
        mean, spread = _mean_and_spread(tally, name)
        dims = (vector_dims[name],) if mean.ndim > 2 else ()
        mean_name = "mse" if is_error else name
        variables[mean_name] = Measured(dims, mean)
        variables[f"{mean_name}_se"] = Measured(dims, spread / np.sqrt(tally.trials))
        if name in by_trial:
            variables[name if is_error else f"{name}_trials"] = Measured(("trial", *dims), trials_third[name])
        if is_error:
            variables["sq_error_std"] = Measured((), spread)
            variables |= _robust_statistics(tally)
    return variables


def _mean_and_spread(tally: Tally, name: str) -> tuple[np.ndarray, np.ndarray]:
    """A metric's mean and standard deviation over all trials, where the tally has those of the survivors."""
    trials, alive = tally.trials, tally.arrays["alive"]
    mean = tally.arrays[f"mean.{name}"]
    if mean.ndim > alive.ndim:
        alive = alive[..., None]
    if name == "coverage":  # a diverged trial covers nothing
        mean = mean * alive / trials
        spread = np.sqrt(mean * (1 - mean))
    else:
        if_diverged = np.inf if name == "sq_error" or name in INFINITE_IF_DIVERGED else np.nan
        spread = np.sqrt(tally.arrays[f"m2.{name}"] / (trials - 1)) if trials > 1 else np.nan
        mean = np.where(alive < trials, if_diverged, mean)
        spread = np.where(alive < trials, if_diverged, spread)
    if name in PER_COEFFICIENT:
        no_interval = (alive > 0) & ~(tally.arrays["mean.width"] > 0)
        mean = np.where(no_interval, np.nan, mean)
        spread = np.where(no_interval, np.nan, spread)
    return mean, spread


def _robust_statistics(tally: Tally) -> dict[str, Measured]:
    """What can still be said of the squared error when some trials have diverged."""
    alive = tally.arrays["alive"]
    quantiles = tally.quantiles()
    return {
        "sq_error_median": Measured((), quantiles[..., QUANTILES.index(0.5)]),
        "sq_error_quantile": Measured(("q",), quantiles),
        "diverged": Measured((), tally.trials - alive),
        "mse_survivors": Measured((), np.where(alive > 0, tally.arrays["mean.sq_error"], np.nan)),
    }

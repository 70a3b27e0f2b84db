"""Assembles finished parts into the result's Dataset."""

import json
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxiv._version import __version__
from jaxiv.engine import noise
from jaxiv.execution.parts import Part
from jaxiv.execution.tally import GROUPS, PATHS, PER_COEFFICIENT, QUANTILES, Tally, group_sizes
from jaxiv.simulation.jobs import Planned
from jaxiv.simulation.names import MEANINGS, RESERVED
from jaxiv.simulation.plan import Plan
from jaxiv.simulation.request import Request
from jaxiv.storage.results import FORMAT, FORMAT_VERSION

if TYPE_CHECKING:
    import xarray as xr


class Collector:
    """Holds each variable with one leading axis of algorithms by grid points."""

    def __init__(self, request: Request, plan: Plan) -> None:
        self._request, self._plan = request, plan
        self._sizes = {
            "step": len(request.checkpoints),
            "trial": request.trials,
            "coef": max(shapes.coefficients for planned in plan.jobs for shapes in planned.shapes),
            "q": len(QUANTILES),
            "trial_group": GROUPS,
        }
        self._dims = dict.fromkeys((*PER_COEFFICIENT, *PATHS), "coef")  # of the vectors
        every = [shapes for planned in plan.jobs for shapes in planned.shapes]
        for name, _ in request.metrics:
            if every[0].observed[name]:
                like_theta = all(one.observed[name] == (one.coefficients,) for one in every)
                self._dims[name] = "coef" if like_theta else f"{name}_entry"
                self._sizes[self._dims[name]] = max(one.observed[name][0] for one in every)
        # Names that came after the first release give way to the user's own.
        self._taken = {*dict(request.metrics), *request.grid.values}
        self._variables: dict[str, tuple[tuple[str, ...], np.ndarray]] = {}

    def add(self, planned: Planned, points: slice, parts: Iterable[Part]) -> None:
        """Take the finished parts of some of a job's points, in the order of their trials."""
        totals: list[Tally] = []
        kept: list[Part] = []
        for part in parts:
            tallies = [tally.at(self._request.checkpoints).with_every_metric_kept() for tally in part.tallies]
            totals = [a.merge(b) for a, b in zip(totals, tallies, strict=True)] if totals else tallies
            if self._request.keep_trials:
                kept.append(Part(part.step, (), tallies, part.thetas))
        places = planned.job.points[points]
        for i, algorithm in enumerate(planned.job.algorithms):
            where = algorithm * self._request.grid.size + places
            self._measured(
                where, totals[i], [part.tallies[i].arrays | {"theta": part.thetas[i]} for part in kept]
            )
            for name in ("test_mse_floor", "efficiency_bound"):
                known = [planned.references[algorithm, place][name] for place in places.tolist()]
                if any(value is not None for value in known):
                    self._reference(name, where, np.array(known, float))  # None becomes NaN
            stars = [planned.references[algorithm, place]["theta_star"] for place in places.tolist()]
            if stars[0] is not None and not self._taken & {"theta_star", "coef"}:
                self._put("theta_star", ("coef",), where, np.array(stars, float))

    def _reference(self, name: str, where: np.ndarray, values: np.ndarray) -> None:
        if name == "efficiency_bound":
            self._put(name, ("step",), where, values[:, None] / self._request.checkpoints)
        else:
            self._put(name, (), where, values)

    def _measured(self, where: np.ndarray, total: Tally, kept: list[dict[str, np.ndarray]]) -> None:
        each = {
            name: np.concatenate([arrays[name] for arrays in kept], axis=-1)
            for name in (kept[0] if kept else ())
            if name == "theta" or name.startswith("each.")
        }
        if "each.width" in each:
            _mark_intervals(each, total)
        for name, dims, values in _statistics(total, each, self._dims):
            self._put(name, ("step", *dims), where, values.swapaxes(0, 1))
        if "groups" in total.arrays and not self._taken & {"mse_groups", "trial_group"}:
            with np.errstate(all="ignore"):
                means = (total.arrays["groups"] / group_sizes(total.trials)).astype(self._request.dtype)
            self._put("mse_groups", ("step", "trial_group"), where, means.swapaxes(0, 1))
        if kept:
            self._put("theta", ("trial", "coef"), where, each["theta"].swapaxes(1, 2))

    def _blank_checkpoints_without_estimate(self) -> None:
        """What was measured in a pilot or a burn-in is a placeholder's error: neither a result nor a loss."""
        waits = np.array([point.algorithm.rows_without_estimate() for point in self._plan.points], float)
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
            levels = (getattr(point.algorithm, "level", None) for point in self._plan.points)
            known = [level if isinstance(level, float) else np.nan for level in levels]
            self._variables["nominal_coverage"] = (), np.array(known)

    def dataset(self) -> "xr.Dataset":
        import xarray as xr

        self._blank_checkpoints_without_estimate()
        self._record_levels()
        request = self._request
        outer = ({"algorithm": len(request.algorithms)} if request.labelled else {}) | request.grid.sizes
        variables = {
            name: (
                (*outer, *dims),
                values.reshape((*outer.values(), *values.shape[1:])),
                {"long_name": MEANINGS[name]} if name in MEANINGS and name not in self._taken else {},
            )
            for name, (dims, values) in self._variables.items()
        }
        coordinates: dict[str, Any] = {"step": request.checkpoints, "q": list(QUANTILES)}
        for dim in {dim for dims, _ in self._variables.values() for dim in dims} - {"step", "q"}:
            coordinates[dim] = np.arange(self._sizes[dim])
        if request.labelled:
            coordinates["algorithm"] = list(request.algorithms)
        attributes = {
            "format": FORMAT,
            "format_version": FORMAT_VERSION,
            "stream_version": noise.VERSION,
            "jaxiv_version": __version__,
            "jax_version": jax.__version__,
            "numpy_version": np.__version__,
            "backend": jax.default_backend(),
            **{key: self._plan.manifest.config[key] for key in ("steps", "trials", "seed", "dtype")},
            "config": json.dumps(self._plan.manifest.config),
        }
        return xr.Dataset(variables, coordinates | request.grid.coordinates(), attributes)

    def _put(self, name: str, dims: tuple[str, ...], where: np.ndarray, values: np.ndarray) -> None:
        if name not in self._variables:
            shape = (self._request.points, *(self._sizes[dim] for dim in dims))
            # NaN stays where an algorithm has no such metric, or fewer coefficients.
            self._variables[name] = (
                dims,
                np.full(shape, np.nan if values.dtype.kind == "f" else 0, values.dtype),
            )
        index: Any = where, *map(slice, values.shape[1:])
        self._variables[name][1][index] = values


def _mark_intervals(each: dict[str, np.ndarray], total: Tally) -> None:
    """In place, give each trial's coverage and width the meaning that their means have.

    They are NaN where no trial has an interval yet. A diverged trial covers nothing, and is infinitely wide.
    """
    widths, covered = each["each.width"], each.get("each.coverage")
    diverged = np.isinf(each["each.sq_error"])
    diverged = np.expand_dims(diverged, tuple(range(2, widths.ndim - 1)))
    widths[total.arrays["mean.width"] == 0] = np.nan
    if covered is not None:
        np.copyto(covered, np.nan, where=np.isnan(widths))
        np.copyto(covered, 0, where=diverged)
    np.copyto(widths, np.inf, where=diverged)


def _statistics(
    tally: Tally, each: dict[str, np.ndarray], vectors: dict[str, str]
) -> Iterable[tuple[str, tuple[str, ...], np.ndarray]]:
    """Each variable: its name, its dimensions after (step, point), and its values."""
    n, alive = tally.trials, tally.arrays["alive"]
    for name in (name for name in PATHS if f"each.{name}" in each and name not in tally.names):
        yield name, ("trial", "coef"), np.moveaxis(each[f"each.{name}"], -1, 2)
    for name in sorted(tally.names, key=lambda name: name != "sq_error"):
        mean, m2 = tally.arrays[f"mean.{name}"], tally.arrays[f"m2.{name}"]
        dims, living = ((vectors[name],), alive[..., None]) if mean.ndim > alive.ndim else ((), alive)
        if name == "coverage":  # a diverged trial covers nothing
            whole = mean * living / n
            std = np.sqrt(whole * (1 - whole))
        else:  # a mean that a diverged trial belongs to is not finite
            lost = np.inf if name in RESERVED else np.nan
            whole = np.where(living < n, lost, mean)
            std = np.where(living < n, lost, np.sqrt(m2 / (n - 1)) if n > 1 else np.nan)
        if name in PER_COEFFICIENT:
            no_interval = (living > 0) & ~(tally.arrays["mean.width"] > 0)
            whole, std = np.where(no_interval, np.nan, whole), np.where(no_interval, np.nan, std)
        shown = "mse" if name == "sq_error" else name
        yield shown, dims, whole
        yield f"{shown}_se", dims, std / np.sqrt(n)
        if f"each.{name}" in each:
            values = np.moveaxis(each[f"each.{name}"], -1, 2)
            yield name if name == "sq_error" else f"{name}_trials", ("trial", *dims), values
        if name == "sq_error":
            quantiles = tally.quantiles(each.get("each.sq_error"))
            yield "sq_error_std", (), std
            yield "sq_error_median", (), quantiles[..., QUANTILES.index(0.5)]
            yield "sq_error_quantile", ("q",), quantiles
            yield "diverged", (), n - alive
            yield "mse_survivors", (), np.where(alive > 0, mean, np.nan)

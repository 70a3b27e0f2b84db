"""Assembles finished parts into the result's Dataset."""

import json
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxiv._version import __version__
from jaxiv.engine import noise
from jaxiv.execution.parts import Part
from jaxiv.execution.tally import PER_COEFFICIENT, QUANTILES, Tally
from jaxiv.simulation.jobs import Planned
from jaxiv.simulation.names import MEANINGS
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
        }
        self._variables: dict[str, tuple[tuple[str, ...], np.ndarray]] = {}

    def add(self, planned: Planned, points: slice, parts: Iterable[Part]) -> None:
        """Take the finished parts of some of a job's points, in the order of their trials."""
        totals: list[Tally] = []
        kept: list[Part] = []
        for part in parts:
            tallies = [tally.at(self._request.checkpoints) for tally in part.tallies]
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
        for name, dims, values in _statistics(total, each):
            self._put(name, ("step", *dims), where, values.swapaxes(0, 1))
        if kept:
            self._put("theta", ("trial", "coef"), where, each["theta"].swapaxes(1, 2))

    def dataset(self) -> "xr.Dataset":
        import xarray as xr

        request = self._request
        outer = ({"algorithm": len(request.algorithms)} if request.labelled else {}) | request.grid.sizes
        variables = {
            name: (
                (*outer, *dims),
                values.reshape((*outer.values(), *values.shape[1:])),
                {"long_name": MEANINGS[name]} if name in MEANINGS else {},
            )
            for name, (dims, values) in self._variables.items()
        }
        coordinates: dict[str, Any] = {"step": request.checkpoints, "q": list(QUANTILES)}
        for dim in {dim for dims, _ in self._variables.values() for dim in dims} & {"trial", "coef"}:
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


def _statistics(
    tally: Tally, each: dict[str, np.ndarray]
) -> Iterable[tuple[str, tuple[str, ...], np.ndarray]]:
    """Each variable: its name, its dimensions after (step, point), and its values."""
    n, alive = tally.trials, tally.arrays["alive"]
    for name in sorted(tally.names, key=lambda name: name != "sq_error"):
        mean, m2 = tally.arrays[f"mean.{name}"], tally.arrays[f"m2.{name}"]
        dims, living = (("coef",), alive[..., None]) if name in PER_COEFFICIENT else ((), alive)
        if name == "coverage":  # a diverged trial covers nothing
            whole = mean * living / n
            std = np.sqrt(whole * (1 - whole))
        else:  # a mean that a diverged trial belongs to is not finite
            lost = np.inf if name in MEANINGS else np.nan
            whole = np.where(living < n, lost, mean)
            std = np.where(living < n, lost, np.sqrt(m2 / (n - 1)) if n > 1 else np.nan)
        shown = "mse" if name == "sq_error" else name
        yield shown, dims, whole
        yield f"{shown}_se", dims, std / np.sqrt(n)
        if f"each.{name}" in each:
            yield name if name == "sq_error" else f"{name}_trials", ("trial",), each[f"each.{name}"]
        if name == "sq_error":
            quantiles = tally.quantiles(each.get("each.sq_error"))
            yield "sq_error_std", (), std
            yield "sq_error_median", (), quantiles[..., QUANTILES.index(0.5)]
            yield "sq_error_quantile", ("q",), quantiles
            yield "diverged", (), n - alive
            yield "mse_survivors", (), np.where(alive > 0, mean, np.nan)

"""The size and the power of the test that an algorithm's confidence intervals imply."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from jaxiv.analysis.performance import ERRORS, with_coefficient_errors
from jaxiv.core import checks
from jaxiv.core.errors import InputError
from jaxiv.storage.results import require_simulation
from jaxiv.storage.trials import refreshed, trial_count, with_trial_count


def power(
    result: xr.Dataset, shifts: Sequence[float] | np.ndarray, step: int | Sequence[int] | None = None
) -> xr.Dataset:
    """For each coefficient, the share of trials whose interval leaves out theta* + shift.

    That is the power of the two-sided test of a null value that is wrong by the shift. At a shift of zero it
    is the test's size, which is one less the coverage. All shifts are tested on the same trials.

    >>> import jaxiv
    >>> result = jaxiv.simulate(jaxiv.LinearIV(1, 2), jaxiv.TwoSLS(intervals="robust"), 1000, trials=64)
    >>> power(result, [-1, 1])["rejection"].sel(coef=0).values
    array([1., 1.])

    Args:
        result: Of algorithms that have intervals, with its trials kept.
        shifts: The distances of the null values from theta*, in the coefficients' own units.
        step: A checkpoint, or several, as in `performance`.

    Returns:
        "rejection" for each "shift", and "size", with their Monte Carlo errors as "NAME_se". Both are NaN for
        an algorithm that has no interval. A diverged trial covers nothing, so it counts as a rejection, and
        in "diverged". `table` and `plots.power` take the Dataset as it is.
    """
    shifts = _checked_shifts(shifts)
    require_simulation(result)
    if "width" not in result.data_vars:
        raise InputError(
            'power needs an algorithm with intervals, such as TwoSLS(intervals="robust"), S2SLS() or '
            "Averaged(OTSG()); give one of your own a half_width(state, t)"
        )
    if taken := {"shift", "size", "rejection"}.intersection(result.coords):
        raise InputError(f"power needs the name {min(taken)!r}; free it with result.rename(...)")
    result = with_coefficient_errors(refreshed(result), step)
    if "width_trials" not in result.data_vars:
        raise InputError("this result of an earlier release lacks each trial's interval; run the study anew")
    half_widths = result["width_trials"] / 2
    counted = result["sq_error"].notnull()
    count = counted.sum("trial").where(result["width"].notnull())

    def share_rejecting(shift: float) -> xr.DataArray:
        covers = abs(result[ERRORS] - shift) < half_widths  # false of a diverged trial, whose error is NaN
        return (counted & ~covers).sum("trial") / count

    rejection = xr.concat([share_rejecting(shift) for shift in shifts], xr.DataArray(shifts, dims="shift"))
    measures = {}
    for name, share in (("size", share_rejecting(0.0)), ("rejection", rejection.transpose(..., "shift"))):
        measures[name] = share
        measures[f"{name}_se"] = (share * (1 - share) / count) ** 0.5
    measures |= {name: result[name] for name in ("nominal_coverage", "diverged") if name in result}
    return with_trial_count(xr.Dataset(measures).drop_attrs().assign_attrs(result.attrs), trial_count(result))


def _checked_shifts(shifts: Sequence[float] | np.ndarray) -> np.ndarray:
    values = np.atleast_1d(checks.real("shifts", shifts, ndim=None))
    if values.ndim > 1 or not values.size or len(np.unique(values)) < values.size:
        raise InputError(f"shifts must be a list of distinct numbers, such as [0, 0.05, 0.1]; got {shifts!r}")
    return values

"""What is read from results: the best point and paired differences."""

import numpy as np
import pytest
from unoptimised import unoptimised

import jaxiv
from jaxiv import OTSG

PROBLEM = jaxiv.LinearIV(2, 4)


def test_best_point():
    with unoptimised(), pytest.warns(jaxiv.JaxivWarning, match="diverged"):
        result = jaxiv.sweep(PROBLEM, OTSG(), {"alpha": [1e-4, 0.01, 0.2, 5.0]}, 1000, 64)
    found = jaxiv.best(result)
    assert (found.point, found.diverged_share) == ({"alpha": 0.01}, 0)
    assert (found.value, found.std_error) == (result["mse"][1, -1], result["mse_se"][1, -1])
    tolerant = jaxiv.best(result, max_diverged=0.5)
    assert (tolerant.value, tolerant.std_error) == pytest.approx((found.value, found.std_error))
    with pytest.raises(ValueError, match=r"100\.0% of a point's trials diverged"):
        jaxiv.best(result.isel(alpha=[3]))


def test_the_paired_difference():
    result = jaxiv.simulate(PROBLEM, [OTSG(), jaxiv.CSO()], 20_000, 512)
    paired = jaxiv.compare(result.sel(algorithm="OTSG"), result.sel(algorithm="CSO")).isel(step=-1)
    gap = -np.diff(result["sq_error"][:, -1].astype(float), axis=0)
    assert (paired["difference"], paired["std_error"]) == pytest.approx(
        (gap.mean(), gap.std(ddof=1) / 512**0.5)
    )
    assert paired["low"] > 0 and paired["std_error"] < np.hypot(*result["mse_se"][:, -1].values)
    with pytest.raises(ValueError, match="not paired: seed"):
        jaxiv.compare(result, result.assign_attrs(seed=1))

"""Whether a problem counts as singular, or its moments as doubtful, does not depend on its units."""

import numpy as np
import pytest

import jaxiv
from jaxiv import theory
from jaxiv.core.types import Row, Setting
from jaxiv.problems import estimated
from jaxiv.simulation.cautions import horizon
from jaxiv.simulation.points import Point

ROWS = 20_000


def design(origin=0.0, unit=1.0, strength=1.0):
    """Rows with x = (1, a control, an endogenous regressor), and the matrix that takes plain x to them."""
    control, z1, z2, confounder, other, noise = np.random.default_rng(0).normal(size=(6, ROWS))
    change = np.array([[1, origin, 0], [0, 1, 0], [0, 0, unit]])
    x, x2 = (
        np.column_stack([np.ones(ROWS), control, strength * (z1 + z2) + h]) @ change
        for h in (confounder, other)
    )
    z = np.column_stack([x[:, :2], z1, z2 / unit])
    return Row(z, x, (confounder + noise) * (1 + abs(z1)), x2), change


@pytest.mark.parametrize(("origin", "unit"), [(2010.0, 1.0), (0.0, 1e9), (0.0, 1e-9), (2010.0, 1e6)])
def test_covariances_follow_a_change_of_units_and_only_weak_instruments_are_doubted(origin, unit):
    plain = estimated.moments(design()[0], np.zeros(3))
    rows, change = design(origin, unit)
    changed = estimated.moments(rows, np.zeros(3))
    assert not changed.doubts
    back = np.linalg.inv(change)
    for covariance in (theory.twosls_covariance, theory.gmm_covariance):
        expected = back @ covariance(plain) @ back.T
        np.testing.assert_allclose(np.diag(covariance(changed)), np.diag(expected), rtol=0.01)
    assert {"zx", "h"} <= set(estimated.moments(design(origin, unit, strength=0.0)[0], np.zeros(3)).doubts)
    repeated = rows._replace(x=rows.x[:, [0, 1, 1]], x2=None)
    assert np.isinf(theory.twosls_covariance(jaxiv.Moments.of(repeated, np.zeros(3)))).all()


def test_a_condition_number_beyond_float64_is_reported_and_not_taken_for_singular():
    problem = jaxiv.LinearIV(2, 2, instrument_cov=np.diag([1e8, 1e-8]), sigma=1e-4)
    algorithm = jaxiv.Averaged(jaxiv.OTSG(1e-9, 1e-9))
    point = Point(problem, Setting(problem.moments, 1000), algorithm, algorithm)
    assert "of unequal sizes" in horizon.too_short([point])

"""Running moments of real rows, in a basis that keeps them well conditioned."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from jaxiv.algorithms.least_squares import TwoSLS, TwoSLSState
from jaxiv.core.types import Row
from jaxiv.fitting.design import V_ROLES, Z_ROLES, Design

# A column is collinear if the part that earlier columns do not span is below this share of its size. A
# judgement: far above float64's rounding, and far below the 1e-6 or so of a calendar year's square.
COLLINEAR = 1e-10


@dataclasses.dataclass(frozen=True)
class MomentSums:
    """Sums over rows of the products of z = (exog, instruments) @ to_z and v = (exog, endog, y) @ to_v.

    The last entry of v is called y, and the rest x. Sums of the raw columns would lose the digits of
    controls such as a calendar year and its square.

    Attributes:
        to_z, to_v: The changes of basis. They are upper triangular, and whiten the pilot's rows.
        rows: How many rows were summed.
        zz, zx, zy, vv, v: The sums of z z', z x', z y, v v' and v.
        fourth: The sums of (z_i z_j) (v_k v_l), with a row for each i <= j and a column for each k <= l.
            They give robust errors for any estimate with no second pass. Empty if they are not kept.
    """

    to_z: np.ndarray
    to_v: np.ndarray
    rows: int
    zz: np.ndarray
    zx: np.ndarray
    zy: np.ndarray
    vv: np.ndarray
    v: np.ndarray
    fourth: np.ndarray

    @classmethod
    def start(cls, design: Design, pilot: np.ndarray, keeps_fourth_moments: bool) -> Self:
        """Sums of no rows, in the basis that whitens the block `pilot`."""
        to_z = _whitener(pilot[design.positions(*Z_ROLES)])
        to_v = _whitener(pilot[design.positions(*V_ROLES)])
        d_z, d_v = len(to_z), len(to_v)
        return cls(
            to_z,
            to_v,
            rows=0,
            zz=np.zeros((d_z, d_z)),
            zx=np.zeros((d_z, d_v - 1)),
            zy=np.zeros(d_z),
            vv=np.zeros((d_v, d_v)),
            v=np.zeros(d_v),
            fourth=np.zeros(fourth_moments_shape(design) if keeps_fourth_moments else (0, 0)),
        )

    @property
    def xx(self) -> np.ndarray:
        """The sum of x x'."""
        return self.vv[:-1, :-1]

    @property
    def to_x(self) -> np.ndarray:
        """The change of basis of the regressors alone: x = (exog, endog) @ to_x."""
        return self.to_v[:-1, :-1]

    def in_basis(self, design: Design, block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The z and the v of a block. All three have shape (column, row)."""
        z = self.to_z.T @ block[: len(self.to_z)]  # they come first, and a slice needs no copy
        v = self.to_v.T @ block[design.positions(*V_ROLES)]
        return z, v

    def add(self, z: np.ndarray, v: np.ndarray) -> Self:
        """The sums with these further rows, as `in_basis` gives them."""
        before: Any = self.zz, self.zx, self.zy  # NumPy's arrays, so the step runs on the host in float64
        after: Any = TwoSLS().step(TwoSLSState(*before), Row(z.T, v[:-1].T, v[-1]), None)
        fourth = self.fourth
        if fourth.size:
            fourth = fourth + _pair_products(z) @ _pair_products(v).T
        return dataclasses.replace(
            self,
            rows=self.rows + z.shape[1],
            zz=after.zz,
            zx=after.zx,
            zy=after.zy,
            vv=self.vv + v @ v.T,
            v=self.v + v.sum(axis=1),
            fourth=fourth,
        )

    def first_stage(self) -> np.ndarray:
        """The coefficients of the regression of x on z."""
        return np.linalg.solve(self.zz, self.zx)

    def two_stage(self) -> np.ndarray:
        """The 2SLS estimate, in the basis of the sums."""
        gamma = self.first_stage()
        return np.linalg.solve(gamma.T @ self.zx, gamma.T @ self.zy)

    def residual_squares(self, theta: np.ndarray) -> float:
        """The sum of u^2, where u = y - x.theta."""
        weights = np.append(-theta, 1.0)
        return max(float(weights @ self.vv @ weights), 0.0)

    def robust_meat(self, theta: np.ndarray) -> np.ndarray:
        """The sum of z z' u^2, where u = y - x.theta: the middle of the sandwich covariance."""
        weights = np.append(-theta, 1.0)  # u = weights . v
        times_in_square = (2 - np.eye(len(weights)))[np.triu_indices(len(weights))]
        pair_weights = times_in_square * _pair_products(weights[:, None])[:, 0]
        upper = np.zeros_like(self.zz)
        upper[np.triu_indices(len(upper))] = self.fourth @ pair_weights
        return upper + np.triu(upper, 1).T

    def in_data_units(self, theta: np.ndarray) -> np.ndarray:
        """An estimate in the basis of the sums, as coefficients of the data's own columns."""
        return self.units_jacobian() @ theta - self.to_v[:-1, -1] / self.to_v[-1, -1]

    def units_jacobian(self) -> np.ndarray:
        """The Jacobian of `in_data_units`."""
        return self.to_x / self.to_v[-1, -1]

    def without(self, design: Design, redundant: Sequence[int]) -> Self:
        """The sums without the design's columns at these positions.

        The changes of basis pass over a redundant column, so no other sum changes.
        """
        if not redundant:
            return self
        z, v = kept_entries(design, redundant)
        fourth = self.fourth
        if fourth.size:
            z_pairs = _pair_products(z[:, None])[:, 0] > 0
            v_pairs = _pair_products(v[:, None])[:, 0] > 0
            fourth = fourth[np.ix_(z_pairs, v_pairs)]
        return dataclasses.replace(
            self,
            to_z=self.to_z[np.ix_(z, z)],
            to_v=self.to_v[np.ix_(v, v)],
            zz=self.zz[np.ix_(z, z)],
            zx=self.zx[np.ix_(z, v[:-1])],
            zy=self.zy[z],
            vv=self.vv[np.ix_(v, v)],
            v=self.v[v],
            fourth=fourth,
        )


def kept_entries(design: Design, redundant: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
    """Masks of the entries of z, and of v, that are left without the design's columns at these positions."""
    is_kept = np.ones(len(design.all_columns), bool)
    is_kept[list(redundant)] = False
    return is_kept[design.positions(*Z_ROLES)], is_kept[design.positions(*V_ROLES)]


def fourth_moments_shape(design: Design) -> tuple[int, int]:
    """How many distinct pairs of entries z has, and how many v has."""
    d_z = len(design.positions(*Z_ROLES))
    d_v = len(design.positions(*V_ROLES))
    return d_z * (d_z + 1) // 2, d_v * (d_v + 1) // 2


def _pair_products(columns: np.ndarray) -> np.ndarray:
    """The product of each pair of columns, in the order of `triu_indices`. Shapes are (column, row)."""
    count, rows = columns.shape
    products = np.empty((count * (count + 1) // 2, rows))
    start = 0
    for i in range(count):
        end = start + count - i
        np.multiply(columns[i], columns[i:], out=products[start:end])
        start = end
    return products


def _whitener(columns: np.ndarray) -> np.ndarray:
    """The upper triangular matrix that makes these columns orthogonal, each with a mean square of one.

    This is Gram-Schmidt. Unlike a QR factorisation, it passes over a column that earlier ones span in these
    rows, so the matrix stays invertible for later rows in which they do not.
    """
    count, rows = columns.shape
    basis = np.zeros((count, rows))
    matrix = np.eye(count)
    for j, column in enumerate(columns):
        residual = column
        for _ in range(2):  # the second round removes the first one's rounding
            projection = basis[:j] @ residual / rows
            residual = residual - projection @ basis[:j]
            matrix[:, j] -= matrix[:, :j] @ projection
        column_size = np.sqrt(np.mean(column**2))
        residual_size = np.sqrt(np.mean(residual**2))
        if residual_size > COLLINEAR * column_size:
            basis[j] = residual / residual_size
            matrix[:, j] /= residual_size
        elif column_size:
            matrix[:, j] /= column_size
    return matrix

"""Running moments of real rows, in a basis that keeps them well conditioned."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any, Self

import numpy as np

from jaxiv.algorithms.least_squares import TwoSLS, TwoSLSState
from jaxiv.core.errors import InputError
from jaxiv.core.types import Row
from jaxiv.fitting.design import Design

COLLINEAR = 1e-10  # a column whose own part is this small, relative to its size, is rounding
LARGEST_TABLE = 250_000  # of fourth moments; each row costs that many multiplications


@dataclasses.dataclass(frozen=True)
class Sums:
    """Sums over rows of z = (exog, instruments) @ to_z and v = (exog, endog, y) @ to_v.

    Both maps are upper triangular, and whiten the first rows. Raw moments would lose the digits of a
    control such as a calendar year and its square. The last entry of v is the outcome; x is the rest.
    """

    to_z: np.ndarray
    to_v: np.ndarray
    rows: int
    zz: np.ndarray
    zx: np.ndarray
    zy: np.ndarray
    vv: np.ndarray
    v: np.ndarray
    # (z_i z_j) by (v_k v_l): the robust errors of any theta, with no second pass. Empty if not kept.
    fourth: np.ndarray

    @classmethod
    def start(cls, design: Design, first: np.ndarray, fourth: bool) -> Self:
        to_z, to_v = (
            _whitener(first[design.rows("exog", *roles)]) for roles in (["instruments"], ["endog", "y"])
        )
        d_z, d_v = len(to_z), len(to_v)
        shapes: Any = (
            (d_z, d_z),
            (d_z, d_v - 1),
            d_z,
            (d_v, d_v),
            d_v,
            table_shape(design) if fourth else (0, 0),
        )
        return cls(to_z, to_v, 0, *map(np.zeros, shapes))

    def transform(self, design: Design, block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """z and v, each (column, row)."""
        return self.to_z.T @ block[: len(self.to_z)], self.to_v.T @ block[design.rows("exog", "endog", "y")]

    def add(self, z: np.ndarray, v: np.ndarray) -> Self:
        state: Any = self.zz, self.zx, self.zy
        state = TwoSLS().step(TwoSLSState(*state), Row(z.T, v[:-1].T, v[-1]), None)
        zz, zx, zy, _ = state
        fourth = self.fourth + _pairs(z) @ _pairs(v).T if self.fourth.size else self.fourth
        rows, vv = self.rows + z.shape[1], self.vv + v @ v.T
        return dataclasses.replace(
            self, rows=rows, vv=vv, v=self.v + v.sum(1), fourth=fourth, zz=zz, zx=zx, zy=zy
        )

    def first_stage(self) -> np.ndarray:
        return np.linalg.solve(self.zz, self.zx)

    def solve(self) -> np.ndarray:
        """2SLS, in this basis."""
        gamma = self.first_stage()
        return np.linalg.solve(gamma.T @ self.zx, gamma.T @ self.zy)

    def meat(self, theta: np.ndarray) -> np.ndarray:
        """The sum of z z' u^2, with u = y - x.theta."""
        weights = np.append(-theta, 1.0)
        twice = (2 - np.eye(len(weights)))[np.triu_indices(len(weights))]
        upper = np.zeros_like(self.zz)
        upper[np.triu_indices(len(upper))] = self.fourth @ (twice * _pairs(weights[:, None])[:, 0])
        return upper + np.triu(upper, 1).T

    def original(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`theta` in the data's own units, and the Jacobian of that map."""
        jacobian = self.to_v[:-1, :-1] / self.to_v[-1, -1]
        return jacobian @ theta - self.to_v[:-1, -1] / self.to_v[-1, -1], jacobian

    def without(self, design: Design, spare: Sequence[int]) -> Self:
        """With no columns at these places of a block. The maps pass over them, so no other sum changes."""
        z, v = kept(design, spare)
        axes = {"to_z": [z, z], "zz": [z, z], "zx": [z, v[:-1]], "zy": [z]}
        axes |= {"to_v": [v, v], "vv": [v, v], "v": [v]}
        if self.fourth.size:
            axes["fourth"] = [_pairs(mask[:, None])[:, 0] > 0 for mask in (z, v)]
        return dataclasses.replace(self, **{k: getattr(self, k)[np.ix_(*masks)] for k, masks in axes.items()})

    def check(self, design: Design) -> list[int]:
        """The places of the generated columns that add nothing. The rows must identify the rest."""
        if self.rows <= len(self.zz):
            raise InputError(
                f"too few complete rows: {self.rows} for {len(self.zz)} instruments and controls"
            )
        spare = {
            *_redundant(self.zz, self.to_z, design, "instruments"),
            *_redundant(self.vv[:-1, :-1], self.to_v[:-1, :-1], design, "endog"),
        }
        rest = self.without(design, list(spare))
        root = np.linalg.inv(np.linalg.cholesky(rest.vv[:-1, :-1]))
        shares = np.linalg.eigvalsh(root @ rest.zx.T @ rest.first_stage() @ root.T)
        if spare >= set(design.rows("endog")) or shares[0] < 1e-14:
            raise InputError(
                f"the instruments do not identify {', '.join(design.names('endog'))}: "
                "their first stages are collinear"
            )
        return sorted(spare)


def kept(design: Design, spare: Sequence[int]) -> list[np.ndarray]:
    """Which entries of z, and which of v, are not at these places of a block."""
    return [~np.isin(design.rows("exog", *roles), spare) for roles in (["instruments"], ["endog", "y"])]


def table_shape(design: Design) -> tuple[int, int]:
    d_z, d_v = len(design.rows("exog", "instruments")), len(design.rows("exog", "endog", "y"))
    return d_z * (d_z + 1) // 2, d_v * (d_v + 1) // 2


def _pairs(columns: np.ndarray) -> np.ndarray:
    """The product of each pair of columns, in the order of `triu_indices`."""
    d, low = len(columns), 0
    out = np.empty((d * (d + 1) // 2, columns.shape[1]))
    for i in range(d):
        np.multiply(columns[i], columns[i:], out=out[low : low + d - i])
        low += d - i
    return out


def _whitener(columns: np.ndarray) -> np.ndarray:
    """Gram-Schmidt, as a matrix. Unlike a QR it passes over a column that these rows do not yet vary."""
    d, n = columns.shape
    basis, matrix = np.zeros((d, n)), np.eye(d)
    for j, column in enumerate(columns):
        rest, size = column, np.sqrt(np.mean(column**2))
        for _ in range(2):  # the second round removes the first one's rounding
            along = basis[:j] @ rest / n
            rest, matrix[:, j] = rest - along @ basis[:j], matrix[:, j] - matrix[:, :j] @ along
        own = np.sqrt(np.mean(rest**2))
        if own > COLLINEAR * size:
            basis[j] = rest / own
        matrix[:, j] /= own if own > COLLINEAR * size else size or 1.0
    return matrix


def _redundant(gram: np.ndarray, transform: np.ndarray, design: Design, role: str) -> Iterator[int]:
    """Among the controls and `role`, the generated columns that earlier ones span. Any other is refused."""
    names, places, every = design.names("exog", role), design.rows("exog", role), design.every
    back = np.linalg.inv(transform)
    sizes = np.sqrt(np.abs(np.einsum("ij,ik,kj->j", back, gram, back, optimize=True)))
    rest, weights = gram.copy(), transform.copy()
    for j, name in enumerate(names):
        if rest[j, j] <= max(1e-12 * gram[j, j], (COLLINEAR * sizes[j] * transform[j, j]) ** 2):
            if any(level is not None for _, level, _ in every[places[j]]):
                yield int(places[j])
                continue
            shares = np.abs(weights[:j, j]) * sizes[:j]
            others = [repr(names[i]) for i in np.flatnonzero(shares > 1e-6 * shares.max(initial=0))]
            if not others:
                raise InputError(f"column {name!r} is zero in every row, so it is collinear with the rest")
            raise InputError(
                f"collinear columns: {name!r} is a combination of {', '.join(others)}; leave one out"
            )
        factors = rest[j, j + 1 :] / rest[j, j]
        rest[j + 1 :, j + 1 :] -= np.outer(rest[j + 1 :, j], factors)
        weights[:, j + 1 :] -= np.outer(weights[:, j], factors)

"""Finds the columns of a design that add nothing, and checks that the others identify the model.

A column that jaxiv generated, such as the dummy of an empty cell, is left out if earlier columns span it. A
column that the user named is refused instead, with the names of those that span it.
"""

from collections.abc import Iterator

import numpy as np

from jaxiv.core.errors import InputError
from jaxiv.fitting.design import Design
from jaxiv.fitting.moments import COLLINEAR, MomentSums

# These three are judgements of what is only rounding, in float64 sums of many rows.
SMALLEST_PIVOT = 1e-12  # as a share of the column's sum of squares
SMALLEST_FIRST_STAGE_SHARE = 1e-14  # of a direction of the regressors, that the instruments explain
SMALLEST_NAMED_PART = 1e-6  # of a combination, relative to its largest part, for a message to name it


def redundant_columns(sums: MomentSums, design: Design) -> list[int]:
    """The positions of the generated columns that add nothing.

    Raises:
        InputError: If the rows do not identify the coefficients of the other columns.
    """
    if sums.rows <= len(sums.zz):
        raise InputError(f"too few complete rows: {sums.rows} for {len(sums.zz)} instruments and controls")
    among_instruments = _spanned_columns(sums.zz, sums.to_z, design, "instruments")
    among_regressors = _spanned_columns(sums.xx, sums.to_x, design, "endog")
    redundant = sorted({*among_instruments, *among_regressors})

    no_endogenous_left = set(design.positions("endog")) <= set(redundant)
    if no_endogenous_left or _least_explained(sums.without(design, redundant)) < SMALLEST_FIRST_STAGE_SHARE:
        raise InputError(
            f"the instruments do not identify {', '.join(design.names('endog'))}: "
            "their first stages are collinear"
        )
    return redundant


def _least_explained(sums: MomentSums) -> float:
    """The smallest share that the instruments explain of any combination of the regressors."""
    whitener = np.linalg.inv(np.linalg.cholesky(sums.xx))
    return np.linalg.eigvalsh(whitener @ sums.zx.T @ sums.first_stage() @ whitener.T)[0]


def _spanned_columns(gram: np.ndarray, to_basis: np.ndarray, design: Design, role: str) -> Iterator[int]:
    """The positions of the generated columns, among the controls and `role`, that earlier ones span.

    This is Gaussian elimination of `gram`, the sum of the products of those columns in the basis that
    `to_basis` leads to. A column's pivot is the sum of squares of its residual on the columns before it.
    """
    names = design.names("exog", role)
    from_basis = np.linalg.inv(to_basis)
    norms = np.sqrt(np.abs((from_basis * (gram @ from_basis)).sum(axis=0)))  # of the data's own columns
    remaining = gram.copy()
    combinations = to_basis.copy()  # column j holds the weights of the data's columns in residual j
    for j, position in enumerate(design.positions("exog", role)):
        pivot = remaining[j, j]
        rounding = max(SMALLEST_PIVOT * gram[j, j], (COLLINEAR * norms[j] * to_basis[j, j]) ** 2)
        if pivot <= rounding:
            is_generated = any(factor.level is not None for factor in design.all_columns[position])
            if not is_generated:
                raise _collinear(names[j], names[:j], np.abs(combinations[:j, j]) * norms[:j])
            yield int(position)
            continue
        multipliers = remaining[j, j + 1 :] / pivot
        remaining[j + 1 :, j + 1 :] -= np.outer(remaining[j + 1 :, j], multipliers)
        combinations[:, j + 1 :] -= np.outer(combinations[:, j], multipliers)


def _collinear(name: str, earlier_names: list[str], parts: np.ndarray) -> InputError:
    """The error for a column that is a combination of earlier ones, whose `parts` in it have these sizes."""
    involved = np.flatnonzero(parts > SMALLEST_NAMED_PART * parts.max(initial=0))
    if not len(involved):
        return InputError(f"column {name!r} is zero in every row, so it is collinear with the rest")
    others = ", ".join(repr(earlier_names[i]) for i in involved)
    return InputError(f"collinear columns: {name!r} is a combination of {others}; leave one out")

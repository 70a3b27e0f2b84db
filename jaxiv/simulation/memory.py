"""Refuses what cannot fit in memory, with a message that says what to make smaller."""

from collections.abc import Mapping, Sequence
from typing import Any

from jaxiv.core import checks, machine
from jaxiv.core.errors import InputError
from jaxiv.problems import ConfoundedIV, LinearIV, Problem

SURELY_FREE = 2**26  # bytes. Asking the system takes milliseconds, so it is not asked about less


def require(needed: int, subject: str, what: str, remedy: str) -> None:
    """Raise an error unless so many bytes are free."""
    if needed <= SURELY_FREE:
        return
    free = machine.free_memory()
    if needed > free:
        raise InputError(
            f"{subject} is too large for memory: {what} need about {gigabytes(needed)}, "
            f"and {gigabytes(free)} is free; {remedy}"
        )


def check_moments(problem: Problem, swept: Mapping[str, Sequence[Any]] | None = None) -> None:
    """A built-in problem has dense moments. `swept` has the values of a grid, which may enlarge it."""
    if not isinstance(problem, LinearIV | ConfoundedIV):
        return

    def largest(dimension: str) -> int:
        values = (swept or {}).get(f"problem.{dimension}", [getattr(problem, dimension)])
        return max(checks.count("a dimension", value) for value in values)

    d_x = largest("d_x")
    d_z = largest("d_z")
    needed = 8 * (3 * d_z**2 + 2 * d_z * d_x + 2 * d_x**2)
    what = f"the moments of {checks.shown(d_x)} regressors and {checks.shown(d_z)} instruments"
    require(needed, "the problem", what, "use fewer")


def gigabytes(size: int) -> str:
    return f"{size / 1e9:.3g} GB" if size < 1e11 else f"{checks.shown(size // 10**9)} GB"

"""The levels of a model's categorical variables, from one pass over the data."""

from collections.abc import Hashable, Iterable, Mapping
from typing import NamedTuple

import pandas as pd

from jaxiv.core.errors import InputError, unknown, warn
from jaxiv.fitting.coding import MOST_COLUMNS
from jaxiv.fitting.design import Design
from jaxiv.fitting.readers.cells import CellReader
from jaxiv.fitting.readers.labels import find_levels, number_or_text
from jaxiv.fitting.readers.values import level_name, tidy
from jaxiv.fitting.variables import ReadAs, Variable

# A judgement: more words than this are likelier names or free text than categories.
MOST_UNDECLARED_LEVELS = 100


class LevelSurvey(NamedTuple):
    """What a pass over the data shows of the categorical variables."""

    levels: dict[str, list[str]]  # of each categorical variable, with its reference first
    verbatim: list[str]  # the columns that hold codes, and not numbers


def survey_levels(
    draft: Design,
    frames: Iterable[pd.DataFrame],
    reader: CellReader,
    declared_levels: Mapping[str, list[str]],
    sees_all_rows: bool,
) -> LevelSurvey:
    """The levels in the complete rows: the reference first, then in their type's order, or sorted.

    `declared_levels` are those of each column that has a categorical type. Unless the frames are all the
    rows, these count whether or not a row has them.
    """
    column_of = {name: _bare_column(draft.variables[name]) for name in draft.levels}
    declared = {name: declared_levels.get(column_of[name], []) for name in draft.levels}
    spellings = {name: set(() if sees_all_rows else declared[name]) for name in draft.levels}
    with_codes = {name for name in draft.levels if column_of[name] in draft.verbatim}
    for frame in frames:
        values = draft.evaluate(draft.read(frame, reader), frame.index).values
        for name in spellings.keys() & values.keys():
            in_chunk = values[name].distinct()
            spellings[name].update(in_chunk)
            if name not in with_codes and any(map(values[name].is_code, in_chunk)):
                with_codes.add(name)
            limit = MOST_COLUMNS if name in (*draft.declared, *draft.code) else MOST_UNDECLARED_LEVELS
            if len(spellings[name]) > limit:
                _check_count(name, _levels_of(spellings[name], name in with_codes, reader), limit)

    levels = {}
    for name in draft.levels:
        names = _levels_of(spellings[name], name in with_codes, reader)
        if len(names) < 2:
            raise InputError(f"column {name!r} needs two levels in its complete rows, and has {names}")
        _warn_of_lookalikes(name, names)
        levels[name] = _ordered(names, draft.variables[name].reference, declared[name], reader)
    return LevelSurvey(levels, sorted({*draft.verbatim, *(column_of[name] for name in with_codes)}))


def _bare_column(variable: Variable) -> str:
    """The column whose labels a categorical variable has; empty if it computes them."""
    return "" if variable.compares_labels else "".join(variable.columns_read_as(ReadAs.LABEL))


def _levels_of(spellings: set[str], are_codes: bool, reader: CellReader) -> list[str]:
    """Each code is a level. The spellings of a number are one level, which bears the shortest."""
    if are_codes:
        return sorted(spellings)
    shortest: dict[Hashable, str] = {}
    for name in sorted(map(level_name, spellings), key=lambda name: (len(name), name)):
        shortest.setdefault(reader.meaning(name), name)
    return sorted(shortest.values())


def _check_count(name: str, levels: list[str], limit: int) -> None:
    if len(levels) > limit:
        raise InputError(
            f"column {name!r} is text with over {len(levels) - 1:,} distinct values, such as "
            f"{levels[0]!r}; if it is meant as up to {MOST_COLUMNS:,} categories, declare it categorical"
        )


def _warn_of_lookalikes(name: str, levels: list[str]) -> None:
    """Levels that differ only in case, outer spaces or a last stop are likely one level, mistyped."""
    first_alike: dict[str, str] = {}
    for level in levels:
        other = first_alike.setdefault(tidy(level).casefold().rstrip(".,;"), level)
        if other != level:
            warn(f"column {name!r} has both {other!r} and {level!r}, which count as different levels")


def _ordered(levels: list[str], reference: str | None, declared: list[str], reader: CellReader) -> list[str]:
    """The reference, then the levels that the type declares, then numbers by size, then words."""
    numbers = {level: reader.sort_value(level) for level in levels}
    sizes = {level: number for level, number in numbers.items() if number is not None}
    by_size = sorted(sizes, key=sizes.__getitem__) + [level for level in levels if level not in sizes]
    first = [level for level in declared if level in levels]
    if reference is not None:
        (position,) = find_levels([reference], by_size, number_or_text)
        if position < 0:
            raise unknown("level", reference, by_size)
        first.insert(0, by_size[position])
    return list(dict.fromkeys(first + by_size))

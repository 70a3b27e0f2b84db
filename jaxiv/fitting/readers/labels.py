"""A column read as labels, and which level each of its cells belongs to."""

import dataclasses
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from jaxiv.fitting.readers.values import level_name, parse_number


@dataclasses.dataclass(frozen=True)
class Labels:
    """The cells of a categorical column in one chunk.

    Attributes:
        spellings: Each cell as the data spell it, or a null where it is missing.
        meaning: Gives equal results for the spellings of one level, such as "1.5" and "1.50".
        is_code: Whether a spelling shows that the column holds codes, and not numbers.
    """

    spellings: pd.Categorical
    meaning: Callable[[str], Hashable]
    is_code: Callable[[str], bool]

    @classmethod
    def of_computed(cls, values: np.ndarray) -> Self:
        """The values of an expression, as labels."""
        return cls(spellings_of(pd.Series(values)).spellings, number_or_text, lambda spelling: False)

    def __getitem__(self, rows: np.ndarray) -> Self:
        return dataclasses.replace(self, spellings=self.spellings[rows])

    def distinct(self) -> list[str]:
        """The spellings that some row has."""
        return list(self.spellings.unique().dropna())

    def equal_to(self, level: str) -> np.ndarray:
        """Which rows have this level."""
        wanted = self.meaning(level)
        matches = [self.meaning(spelling) == wanted for spelling in self.spellings.categories.tolist()]
        return np.array([*matches, False])[self.spellings.codes]

    def positions_in(self, levels: Sequence[str]) -> np.ndarray:
        """The position of each row's level among these, or -1 if it is none of them."""
        positions = find_levels(self.spellings.categories.tolist(), levels, self.meaning)
        return np.array([*positions, -1], np.int16)[self.spellings.codes]


def find_levels(spellings: list[str], levels: Sequence[str], meaning: Callable[[str], Hashable]) -> list[int]:
    """For each spelling, the position of the level of that name, or else of that meaning, or else -1."""
    by_name = {level: position for position, level in enumerate(levels)}
    if by_name.keys() >= set(spellings):
        return [by_name[spelling] for spelling in spellings]
    by_meaning = {meaning(level): position for level, position in reversed(by_name.items())}
    return [by_name.get(spelling, by_meaning.get(meaning(spelling), -1)) for spelling in spellings]


def number_or_text(spelling: str) -> Hashable:
    """The number that a label spells, or else its name."""
    number = parse_number(spelling)
    return level_name(spelling) if number is None else number


class SpeltColumn(NamedTuple):
    """A column with a string for each value."""

    spellings: pd.Categorical
    has_strings: bool  # whether some of the values were strings already


def spellings_of(column: pd.Series, spell_string: Callable[[str], str] = str) -> SpeltColumn:
    """The column with a string for each value. A categorical type keeps its order and its unused levels."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes = column.cat.codes.to_numpy()
        values = column.cat.categories
    else:
        codes, values = pd.factorize(column)
    spellings = [_spelling(value, spell_string) for value in values]
    distinct = [spelling for spelling in dict.fromkeys(spellings) if spelling is not None]
    by_row = pd.Categorical(spellings, distinct).take(codes, allow_fill=True)
    return SpeltColumn(by_row, any(isinstance(value, str) for value in values))


def _spelling(value: object, spell_string: Callable[[str], str]) -> str | None:
    if isinstance(value, str):
        return spell_string(value)
    return None if pd.isna(value) is True else level_name(value)  # Arrow holds a NaN apart from its nulls

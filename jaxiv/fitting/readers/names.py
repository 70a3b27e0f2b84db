"""Finds the columns that a user names, whatever their letter case and spacing."""

import unicodedata
from collections.abc import Iterable, Sequence

from jaxiv.core.errors import InputError, unknown


def loose_form(name: object) -> str:
    """The form in which names are compared: in lower case, with one space for underscores and blanks."""
    text = unicodedata.normalize("NFKC", str(name)).replace("\ufeff", "").replace("_", " ")
    return " ".join(text.casefold().split())


def column_position(name: str, columns: Sequence[object]) -> int:
    """The position of a column. An exact match wins over a loose one."""
    for form in (str, loose_form):
        positions = [i for i, column in enumerate(columns) if form(column) == form(name)]
        if len(positions) > 1:
            shown = " and ".join(f"{columns[i]!r} (column {i + 1})" for i in positions)
            raise InputError(f"the name {name!r} is ambiguous: it matches {shown}")
        if positions:
            return positions[0]
    raise unknown("column", name, (str(column).strip() for column in columns))


def split_product(term: str, columns: Iterable[object]) -> list[str]:
    """The columns whose product a term is: "a:b" means a times b, unless a column has that name."""
    if ":" not in term or loose_form(term) in map(loose_form, columns):
        return [term]
    return [part.strip() for part in term.split(":")]

"""Finds the columns that a user names, whatever their letter case and spacing."""

import unicodedata
from collections.abc import Iterable, Sequence

from jaxiv.core.errors import InputError, unknown


def plain(name: object) -> str:
    """The form in which names are compared."""
    text = unicodedata.normalize("NFKC", str(name)).replace("\ufeff", "").replace("_", " ")
    return " ".join(text.casefold().split())


def find(name: str, columns: Sequence[object]) -> int:
    """The position of a column. An exact match wins over a loose one."""
    for form in (str, plain):
        found = [i for i, column in enumerate(columns) if form(column) == form(name)]
        if len(found) > 1:
            shown = " and ".join(f"{columns[i]!r} (column {i + 1})" for i in found)
            raise InputError(f"the name {name!r} is ambiguous: it matches {shown}")
        if found:
            return found[0]
    raise unknown("column", name, (str(column).strip() for column in columns))


def factors(term: str, columns: Iterable[object]) -> tuple[str, ...]:
    """The columns whose product a term is: "a:b" means a times b, unless a column has that name."""
    if ":" not in term or plain(term) in map(plain, columns):
        return (term,)
    return tuple(part.strip() for part in term.split(":"))

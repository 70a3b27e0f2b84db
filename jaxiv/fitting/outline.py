"""The model as the user stated it, by a formula or by the columns of each role, before any row is read."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxiv.core.errors import InputError
from jaxiv.fitting.coding import Factor
from jaxiv.fitting.design import ROLES, Design
from jaxiv.fitting.formula import Term, parse
from jaxiv.fitting.readers.names import column_position, split_product
from jaxiv.fitting.readers.tables import Reading, Table, as_table, from_arrays


class Outline(NamedTuple):
    """A model and the data that it names.

    Attributes:
        terms: The terms of each role.
        draft: A design with one column for each term, since no variable's levels are known yet.
        identities: For each variable, what is equal for two names of it, such as "w" and "W".
    """

    terms: dict[str, list[Term]]
    draft: Design
    identities: dict[str, object]
    table: Table


def outline_model(
    data: Any, roles: Mapping[str, Any], formula: Any, intercept: bool, reading: Reading
) -> Outline:
    """Check the arguments of `fit` that state the model. `roles` holds y, endog, instruments and exog."""
    given = {role: value for role, value in roles.items() if value is not None and np.size(value)}
    if formula is None:
        terms, draft, table = _from_roles(data, given, intercept, reading)
    else:
        terms, draft = _from_formula(formula, list(given), intercept)
        table = as_table(data, draft.sources(), reading)
    identities: dict[str, object] = {
        name: name if name in draft.code else column_position(name, table.columns) for name in draft.variables
    }
    _check_roles(terms, identities)
    return Outline(terms, draft, identities, table)


def column_names(argument: str, value: Any) -> list[str]:
    """The value of an argument that names one column or several, as a list."""
    if value is None:
        return []
    names = [value] if isinstance(value, str | int) else list(value)
    if not all(isinstance(name, str | int | np.integer) for name in names):
        raise InputError(f"{argument} must name columns of the data; to pass arrays, leave the data out")
    return [str(name) for name in names]


def _from_formula(
    formula: Any, given_roles: list[str], intercept: bool
) -> tuple[dict[str, list[Term]], Design]:
    terms, expressions = parse(formula)
    clashes = list(given_roles)
    if [] in terms["exog"] and not intercept:
        clashes.append("intercept")
    if clashes:
        raise InputError(f"the formula states the whole model, so leave out {' and '.join(clashes)}")
    texts = {role: [":".join(term) for term in terms[role] if term] for role in ROLES}
    return terms, _draft(texts, terms, formula, expressions)


def _from_roles(
    data: Any, given: Mapping[str, Any], intercept: bool, reading: Reading
) -> tuple[dict[str, list[Term]], Design, Table]:
    for role in ("y", "endog"):
        if role not in given:
            raise InputError(f"{role} is missing: name at least one column, or give a formula")
    if data is None:
        data, given = from_arrays(given)
    texts = {role: column_names(role, given.get(role)) for role in ROLES}
    table = as_table(data, list(itertools.chain(*texts.values())), reading)
    terms = {role: [split_product(text, table.columns) for text in texts[role]] for role in ROLES}
    if intercept:
        terms["exog"].insert(0, [])
    return terms, _draft(texts, terms), table


def _draft(
    texts: dict[str, list[str]],
    terms: dict[str, list[Term]],
    formula: str | None = None,
    expressions: Sequence[str] = (),
) -> Design:
    columns = {role: [[Factor(variable) for variable in term] for term in terms[role]] for role in ROLES}
    return Design(texts, columns, levels={}, declared=[], formula=formula, code=expressions)


def _check_roles(terms: dict[str, list[Term]], identities: Mapping[str, object]) -> None:
    """There must be one outcome, and no term twice, except that a regressor may be its own instrument."""
    if len(terms["y"]) != 1:
        raise InputError(f"y must be one column, got {len(terms['y'])}")
    role_of_term: dict[tuple[str, ...], str] = {}
    for role in ROLES:
        for term in terms[role]:
            key = tuple(sorted(repr(identities[variable]) for variable in term))
            earlier_role = role_of_term.get(key)
            if earlier_role is not None and {earlier_role, role} != {"instruments", "endog"}:
                raise _repeated(term, earlier_role, role)
            role_of_term[key] = role


def _repeated(term: Term, first_role: str, second_role: str) -> InputError:
    where = (
        f"twice in {first_role}" if first_role == second_role else f"in both {first_role} and {second_role}"
    )
    message = f"{':'.join(term) or 1!r} is {where}, so it is collinear with itself"
    if {first_role, second_role} == {"exog", "instruments"}:
        message += "; controls are their own instruments"
    return InputError(message)

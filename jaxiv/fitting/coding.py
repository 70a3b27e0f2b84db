"""From terms to columns. formulaic decides which factors of a term keep their first level."""

import itertools
import math
from collections.abc import Mapping

import formulaic
import pandas as pd
from formulaic.parser import types

from jaxiv.core.errors import InputError
from jaxiv.fitting.formula import Term

MOST_COLUMNS = 2000
TOO_WIDE = f"the design has over {MOST_COLUMNS:,} columns; use fewer levels or products"

# The variables to multiply, each with its level if it has any, and the mark that this bears in the name.
Column = list[tuple[str, str | None, str]]
Choices = Mapping[str, list[str]]
Group = list[tuple[str, bool]]  # the variables of some of a term's columns, and whether each loses a level


def formula_columns(terms: list[Term], levels: Choices, pieces: Choices) -> list[list[Column]]:
    """Each term's columns, with linearmodels' names and order. `pieces` are those of, say, a polynomial."""
    return [
        [column[::-1] for group in groups for column in _products(group[::-1], {**levels, **pieces}, "T.")]
        for groups in _groups(terms, terms, levels)
    ]


def named_columns(terms: list[Term], levels: Choices, places: Mapping[str, object]) -> list[list[Column]]:
    """The same for terms given as arguments, in which a column may repeat or be spelt in two ways."""
    seen = [[places[name] for name in term] for term in terms]
    # formulaic would take w:w for w, so each repeat counts as another variable.
    keys = [[f"{place}.{term[:i].count(place)}" for i, place in enumerate(term)] for term in seen]
    # A term is coded after those that are part of it, wherever they are listed.
    order = sorted(range(len(terms)), key=lambda i: sum(set(other) < set(keys[i]) for other in keys))
    coded = {}
    for i, groups in zip(
        order, _groups([terms[i] for i in order], [keys[i] for i in order], levels), strict=True
    ):
        columns = [column for group in groups for column in _products(group, levels)]
        cells = _products([(name, False) for name in terms[i]], levels)
        coded[i] = cells[1:] if len(cells) == len(columns) + 1 else columns  # one reference cell will do
    return [coded[i] for i in range(len(terms))]


def _groups(terms: list[Term], keys: list[list[str]], levels: Choices) -> list[list[Group]]:
    """What each term adds to those before it. `keys` are what formulaic calls the variables."""
    names = dict(zip(itertools.chain(*keys), itertools.chain(*terms), strict=True))
    if not levels.keys() & names.values():  # there is nothing to decide, and asking formulaic takes time
        return [[[(name, False) for name in term]] for term in terms]
    sample = pd.DataFrame(
        {k: pd.Categorical([0], [0, 1]) if n in levels else [1.0] for k, n in names.items()}
    )
    one = [types.Factor("1", eval_method="literal")]
    listed = [types.Term([types.Factor(key, eval_method="lookup") for key in term] or one) for term in keys]
    matrix = formulaic.Formula(listed, _ordering="none").get_model_matrix(sample, output="numpy")
    found = []
    for term, own, row in zip(terms, keys, matrix.model_spec.structure, strict=True):
        cuts = [{part.factor.expr: part.reduced for part in scoped.factors} for scoped in row.scoped_terms]
        # A term that adds nothing keeps its columns, so that they are listed as dropped, or refused.
        cuts = cuts or [{key: names[key] in levels for key in own}]
        found.append(
            [[(n, cut[key]) for n, key in zip(term, own, strict=True) if key in cut] for cut in cuts]
        )
    return found


def _products(group: Group, levels: Choices, mark: str = "") -> list[Column]:
    choices: list[Column] = [
        [(name, level, mark * cut) for level in levels[name][cut:]] if name in levels else [(name, None, "")]
        for name, cut in group
    ]
    if math.prod(map(len, choices)) > MOST_COLUMNS:
        raise InputError(TOO_WIDE)
    return [list(column) for column in itertools.product(*choices)]

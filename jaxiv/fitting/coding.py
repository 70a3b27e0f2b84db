"""Expands a model's terms into the columns of its design matrix.

A term is a product of variables. A categorical variable becomes one dummy for each level, less its first
level wherever earlier terms already span that one. With a number w, and a variable g of levels a, b and c:

    terms      1        g              w:g
    columns    const    g[b], g[c]     w:g[a], w:g[b], w:g[c]

Here g loses a level because of the intercept, and w:g keeps all three because w is no term by itself.
formulaic makes that decision, and this module lists the columns that follow from it. It reads no data.
"""

import functools
import itertools
import math
from collections.abc import Mapping
from typing import NamedTuple

import formulaic
import pandas as pd
from formulaic.parser import types

from jaxiv.core.errors import InputError
from jaxiv.fitting.formula import Term

# A judgement. The sums of products of columns take the square of this in memory, and a wider design is most
# often a mistake, such as an identifier that was taken for a category.
MOST_COLUMNS = 2000
TOO_WIDE = f"the design has over {MOST_COLUMNS:,} columns; use fewer levels or products"

LevelsByVariable = Mapping[str, list[str]]


class Factor(NamedTuple):
    """One factor of a design column: a numeric variable, or the dummy for one level of a categorical one.

    Attributes:
        level: None for a numeric variable. A polynomial or a spline has a level for each basis function.
        prefix: What goes before the level in the column's name, as "T." does in `C(g)[T.b]`.
    """

    variable: str
    level: str | None = None
    prefix: str = ""

    @property
    def name(self) -> str:
        return self.variable if self.level is None else f"{self.variable}[{self.prefix}{self.level}]"


DesignColumn = list[Factor]  # the product of these; the intercept has none


class _Coding(NamedTuple):
    """How a variable enters a product: with all its levels, or without the first."""

    variable: str
    drops_first_level: bool = False


# One product of coded variables. A term can need several: after an intercept alone, the term g:r is r
# without its first level, and then g without its first level times all of r.
_Product = list[_Coding]


def formula_columns(
    terms: list[Term], levels: LevelsByVariable, basis_functions: LevelsByVariable
) -> list[list[DesignColumn]]:
    """The columns of each term of a formula, with the names and the order that linearmodels gives them.

    Args:
        levels: Of each categorical variable, with the reference level first.
        basis_functions: The names of the columns of each polynomial or spline.
    """
    all_levels = {**levels, **basis_functions}
    columns_by_term = []
    for products in _products_by_term(terms, terms, levels):
        columns = []
        for product in products:
            # In linearmodels the first variable's level changes fastest, and in `_expand` the last one's.
            backwards = _expand(product[::-1], all_levels, prefix="T.")
            columns += [column[::-1] for column in backwards]
        columns_by_term.append(columns)
    return columns_by_term


def named_columns(
    terms: list[Term], levels: LevelsByVariable, identities: Mapping[str, object]
) -> list[list[DesignColumn]]:
    """The columns of each term that was given as an argument, as in `exog=["g", "w:g"]`.

    Unlike in a formula, "w:w" is a square, and the order in which terms are listed does not change their
    columns.

    Args:
        levels: Of each categorical variable, with the reference level first.
        identities: For each name, a value whose text identifies its column of the data. Names are matched
            whatever their case, so "w" and "W" may have the same one.
    """
    symbols = [_symbols(term, identities) for term in terms]
    # A term is coded after the terms that are part of it, so that w:g can lose a level to a later w.
    subterm_counts = [sum(set(other) < set(of_term) for other in symbols) for of_term in symbols]
    order = sorted(range(len(terms)), key=subterm_counts.__getitem__)
    in_order = _products_by_term([terms[i] for i in order], [symbols[i] for i in order], levels)
    products_at = dict(zip(order, in_order, strict=True))
    return [_simplest_columns(term, products_at[i], levels) for i, term in enumerate(terms)]


def _symbols(term: Term, identities: Mapping[str, object]) -> list[str]:
    """What formulaic will call a term's variables. It would take w:w for w, so each repeat is numbered."""
    columns = [identities[variable] for variable in term]
    return [f"{column}.{columns[:i].count(column)}" for i, column in enumerate(columns)]


def _simplest_columns(term: Term, products: list[_Product], levels: LevelsByVariable) -> list[DesignColumn]:
    """A term's columns, in the form that is easiest to read.

    Where the term must give up exactly one combination of its levels, it gives up the first and keeps a dummy
    for each other. With the terms inside it, those span the same space as formulaic's mix of products.
    """
    columns = [column for product in products for column in _expand(product, levels)]
    combinations = _expand([_Coding(variable) for variable in term], levels)
    return combinations[1:] if len(combinations) == len(columns) + 1 else columns


def _products_by_term(
    terms: list[Term], symbols: list[list[str]], levels: LevelsByVariable
) -> list[list[_Product]]:
    """For each term, the products that span what it adds to the terms before it.

    `symbols` has the shape of `terms`, and holds what formulaic is to call each variable.
    """
    variable_of = dict(zip(itertools.chain(*symbols), itertools.chain(*terms), strict=True))
    categorical_symbols = frozenset(symbol for symbol, variable in variable_of.items() if variable in levels)
    if not categorical_symbols:  # there is nothing to decide, and asking formulaic takes time
        return [[[_Coding(variable) for variable in term]] for term in terms]

    products_by_term = []
    decisions_by_term = _ask_formulaic(tuple(map(tuple, symbols)), categorical_symbols)
    for term, term_symbols, decisions in zip(terms, symbols, decisions_by_term, strict=True):
        if not decisions:  # it adds nothing, but keeps its columns so that they can be reported as redundant
            decisions = [{symbol: symbol in categorical_symbols for symbol in term_symbols}]
        pairs = list(zip(term, term_symbols, strict=True))
        products = [
            [_Coding(variable, drops[symbol]) for variable, symbol in pairs if symbol in drops]
            for drops in decisions
        ]
        products_by_term.append(products)
    return products_by_term


@functools.lru_cache  # a loop over samples fits one model again and again
def _ask_formulaic(
    terms: tuple[tuple[str, ...], ...], categorical: frozenset[str]
) -> list[list[dict[str, bool]]]:
    """For each product of each term, its symbols and whether each drops its first level.

    The answer depends only on which symbols are categorical, so formulaic is shown one made-up row.
    """
    symbols = dict.fromkeys(itertools.chain(*terms))
    two_levels = pd.Categorical([0], categories=[0, 1])
    row = pd.DataFrame({symbol: two_levels if symbol in categorical else [1.0] for symbol in symbols})
    intercept = [types.Factor("1", eval_method="literal")]
    factors_by_term = [[types.Factor(symbol, eval_method="lookup") for symbol in term] for term in terms]
    formula = formulaic.Formula(
        [types.Term(factors or intercept) for factors in factors_by_term], _ordering="none"
    )
    structure = formula.get_model_matrix(row, output="numpy").model_spec.structure
    return [
        [{coded.factor.expr: coded.reduced for coded in product.factors} for product in term.scoped_terms]
        for term in structure
    ]


def _expand(product: _Product, levels: LevelsByVariable, prefix: str = "") -> list[DesignColumn]:
    """A column for each combination of the variables' levels. `prefix` marks those that dropped a level."""
    choices = []
    for variable, drops_first_level in product:
        if variable not in levels:
            choices.append([Factor(variable)])
        elif drops_first_level:
            choices.append([Factor(variable, level, prefix) for level in levels[variable][1:]])
        else:
            choices.append([Factor(variable, level) for level in levels[variable]])
    if math.prod(map(len, choices)) > MOST_COLUMNS:
        raise InputError(TOO_WIDE)
    return [list(column) for column in itertools.product(*choices)]

"""A formula in linearmodels' syntax: its terms, and the variables that they multiply.

formulaic parses it and supplies the transforms. It would evaluate them with `eval`, and a saved fit may come
from anyone, so a variable is computed here, from a fixed list of operations.
"""

import ast
import operator
import re
from collections.abc import Callable, Mapping
from typing import Any

import formulaic
import numpy as np
from formulaic.errors import FormulaicError
from formulaic.transforms import TRANSFORMS
from formulaic.utils.cast import as_columns

from jaxiv.core.errors import InputError
from jaxiv.fitting.readers.cells import label

ROWWISE = ("log", "log2", "log10", "log1p", "exp", "sqrt", "square", "abs", "floor", "minimum", "maximum")
STATEFUL = ("center", "scale", "standardize", "poly", "bs")
OPERATORS: dict[type, Callable[..., Any]] = {
    **{ast.Add: np.add, ast.Sub: np.subtract, ast.Mult: np.multiply, ast.Div: np.divide, ast.Pow: np.power},
    **{ast.FloorDiv: np.floor_divide, ast.Mod: np.mod, ast.BitAnd: np.logical_and, ast.BitOr: np.logical_or},
    **{ast.Lt: np.less, ast.LtE: np.less_equal, ast.Gt: np.greater, ast.GtE: np.greater_equal},
    **{ast.Eq: operator.eq, ast.NotEq: operator.ne, ast.USub: np.negative, ast.Invert: np.logical_not},
}
INNER = r"((?:[^][~]|\[[^][~]*\])+)"  # a list among a transform's arguments has brackets too
SHAPE = re.compile(rf"([^~]+)~(?:([^~]*)\+)?\s*\[{INNER}~{INNER}\]\s*([+-][^~]*)?")

Term = list[str]  # variables to multiply; none for the intercept
Columns = Mapping[tuple[str, bool], Any]  # by name, and by whether they are read as labels
Rule = Callable[[Columns, dict[str, Any]], Any]  # from the columns and the transforms' state


def parse(formula: Any) -> tuple[dict[str, list[Term]], list[str]]:
    """The terms of each role, and those of their variables that are more than a column's name."""
    if not (isinstance(formula, str) and (match := SHAPE.fullmatch(formula.strip()))):
        raise InputError(f"a formula reads 'y ~ 1 + controls + [endogenous ~ instruments]', got {formula!r}")
    y, before, endog, instruments, after = match.groups("")
    texts = {"exog": before + after, "instruments": instruments, "endog": endog, "y": y}
    try:  # as in linearmodels, there is an intercept only where the formula has a 1
        parsed = {role: formulaic.Formula(f"0 + {text.strip() or 0}") for role, text in texts.items()}
    except (FormulaicError, SyntaxError, KeyError) as error:  # the last is for a dot
        raise InputError(f"cannot read the formula {formula!r}: {str(error).splitlines()[0]}") from None
    factors = [f for terms in parsed.values() for term in terms if term != "1" for f in term.factors]
    return (
        {role: [[f.expr for f in t.factors if t != "1"] for t in terms] for role, terms in parsed.items()},
        [f.expr for f in factors if f.eval_method.value != "lookup"],
    )


class Variable:
    """A column, or an expression of columns if `is_code`. Making one checks it, and computes nothing.

    Attributes:
        numbers, labels: The columns that it reads in each way.
        is_factor, reference: Whether it is a `C(...)`, and the level that this asks to leave out.
        is_stateful: Whether it holds a transform that the pilot must fix.
    """

    def __init__(self, name: str, is_code: bool, is_categorical: bool = False) -> None:
        self.name, self.is_factor, self.is_stateful = name, False, False
        self.reference: str | None = None
        self.numbers: list[str] = []
        self.labels: list[str] = []
        try:
            source = re.sub("`([^`]*)`", lambda quoted: f"Q({quoted[1]!r})", name)
            node = ast.parse(source, mode="eval").body if is_code else ast.Name(name)
            match node:
                case ast.Call(ast.Name("C"), [inner, *rest], named):
                    node, self.is_factor = inner, True
                    self.reference = self._reference([*rest, *(keyword.value for keyword in named)])
            self._rule = self._compile(node, is_categorical or self.is_factor)
        except (SyntaxError, ValueError, RecursionError) as error:
            raise InputError(f"in the formula, {name!r} cannot be used: {error}") from None
        if not self.numbers + self.labels:
            raise InputError(f"in the formula, {name!r} names no column")

    def values(self, columns: Columns, state: dict[str, Any]) -> Any:
        """A vector, or vectors by name. A transform that `state` does not hold yet is fixed on these rows."""
        try:
            with np.errstate(all="ignore"):  # the caller names the row
                values = self._rule(columns, state)
            return {str(k): v for k, v in as_columns(values).items()} if np.ndim(values) != 1 else values
        except (TypeError, ValueError, AttributeError) as error:
            raise InputError(f"cannot compute {self.name!r}: {error}") from None

    def _reference(self, arguments: list[ast.expr]) -> str | None:
        match arguments:
            case []:
                return None
            case [ast.Call(function, plain, named)] if ast.unparse(function).lower().endswith("treatment"):
                levels = [*plain, *(keyword.value for keyword in named)]
                return label(ast.literal_eval(levels[0])) if levels else None
        raise ValueError("the only coding is by dummies, as in C(g) or C(g, Treatment('reference'))")

    def _compile(self, node: ast.expr, as_label: bool = False) -> Rule:
        called = ast.unparse(node.func).removeprefix("np.") if isinstance(node, ast.Call) else ""
        match node:
            case ast.Name(name) | ast.Call(ast.Name("Q"), [ast.Constant(str(name))], []):
                (self.labels if as_label else self.numbers).append(name)
                return lambda columns, state: columns[name, as_label]
            case ast.Constant(int(number) | float(number)):
                return lambda columns, state: float(number)
            case ast.Call(ast.Name("I"), [inner], []):
                return self._compile(inner)
            case ast.Compare(left, [ast.Eq() | ast.NotEq() as op], [ast.Constant(str(level))]):
                return _apply(OPERATORS[type(op)], self._compile(left, True), lambda *_: label(level))
            case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]) if type(op) in OPERATORS:
                return _apply(OPERATORS[type(op)], self._compile(left), self._compile(right))
            case ast.UnaryOp(op, inner) if type(op) in OPERATORS:
                return _apply(OPERATORS[type(op)], self._compile(inner))
            case ast.Call(_, arguments, []) if (
                called in ROWWISE and len(arguments) == getattr(np, called).nin
            ):
                return _apply(getattr(np, called), *map(self._compile, arguments))
            case ast.Call(_, [inner, *rest], named) if called in STATEFUL:
                self.is_stateful = True
                rule, key, plain = self._compile(inner), ast.unparse(node), list(map(ast.literal_eval, rest))
                options = {str(keyword.arg): ast.literal_eval(keyword.value) for keyword in named}
                return lambda columns, state: TRANSFORMS[called](
                    rule(columns, state), *plain, **options, _state=state.setdefault(key, {})
                )
        allowed = ", ".join(("C", "I", "Q", *ROWWISE, *STATEFUL))
        raise ValueError(f"{ast.unparse(node)!r} is not arithmetic, a comparison or one of {allowed}")


def _apply(function: Callable[..., Any], *rules: Rule) -> Rule:
    return lambda columns, state: function(*(rule(columns, state) for rule in rules))

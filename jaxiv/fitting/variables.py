"""The variables of a model: columns, and expressions of columns.

formulaic would evaluate an expression with `eval`, and a saved fit may come from anyone. So an expression is
compiled here, from a fixed list of operations, into a function of a chunk's columns.
"""

import ast
import contextlib
import enum
import functools
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from formulaic.transforms import TRANSFORMS
from formulaic.utils.cast import as_columns

from jaxiv.core.errors import InputError
from jaxiv.fitting.readers.labels import Labels
from jaxiv.fitting.readers.values import level_name

ROWWISE = ("log", "log2", "log10", "log1p", "exp", "sqrt", "square", "abs", "floor", "minimum", "maximum")
STATEFUL = ("center", "scale", "standardize", "poly", "bs")
OPERATORS: dict[type, np.ufunc] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.USub: np.negative,
    ast.BitAnd: np.logical_and,
    ast.BitOr: np.logical_or,
    ast.Invert: np.logical_not,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
}
COMPARISONS = {np.less, np.less_equal, np.greater, np.greater_equal, np.equal, np.not_equal}
LOGICAL = {np.logical_and, np.logical_or, np.logical_not}
# Of conditions, these give a condition. Any other arithmetic counts a condition as 0 or 1.
CLOSED_ON_CONDITIONS = {np.multiply, np.minimum, np.maximum, np.abs}
# These jump, so the last bit of an operand can decide the result. They see the columns as they are stored.
STEPWISE = {*COMPARISONS, np.floor, np.floor_divide, np.mod}
EXACT_ON_INTEGERS = {*COMPARISONS, np.add, np.subtract, np.floor_divide, np.mod}
EXACT_IN_FLOAT32 = 2**24  # beyond it, float32 cannot tell whole numbers apart


class ReadAs(enum.Enum):
    """How a column is read."""

    NUMBER = enum.auto()  # as float64
    STORED = enum.auto()  # as float32 or 64-bit integers, where the data hold those
    LABEL = enum.auto()


class ColumnKey(NamedTuple):
    """A column of the data, and the way in which an expression reads it."""

    name: str
    read_as: ReadAs


Chunk = Mapping[ColumnKey, Any]  # some rows of the data: a vector, or `Labels`, for each key
TransformState = dict[str, Any]  # what each transform has learnt, by its text in the formula


class Expression(NamedTuple):
    """A compiled expression: a function of a chunk, and the `inputs` that this takes from it."""

    evaluate: Callable[[Chunk, TransformState], Any]
    inputs: tuple[ColumnKey, ...] = ()
    is_condition: bool = False  # its values are True and False
    depth: int = 0  # how deeply transforms are nested in it


class Transform(NamedTuple):
    """One call of a transform that learns from the data, such as `poly(log(w), 2)`."""

    text: str
    function: str
    argument: Expression
    options: tuple[Any, ...]
    named_options: dict[str, Any]

    def apply(self, values: Any, state: TransformState) -> Any:
        """Transform the argument's values. If `state` has nothing for this call yet, it learns from them."""
        learnt = state.setdefault(self.text, {})
        return TRANSFORMS[self.function](values, *self.options, **self.named_options, _state=learnt)


class Variable:
    """A column, or an expression of columns if `is_expression`. Making one checks it, and computes nothing.

    Attributes:
        inputs: The columns that it reads.
        is_marked_categorical: Whether it is a `C(...)`.
        reference: The level that a `C(...)` asks to leave out, if any.
        transforms: Its calls of transforms that learn from the data.
        compares_labels: Whether it has a comparison such as `g == 'west'`.
        adds_conditions: Whether it has a sum such as `(a > 0) + (b > 0)`.
    """

    def __init__(self, name: str, is_expression: bool, is_categorical: bool = False) -> None:
        self.name = name
        self.is_marked_categorical = False
        self.reference: str | None = None
        self.transforms: list[Transform] = []
        self.compares_labels = False
        self.adds_conditions = False
        try:
            node = _syntax_tree(name) if is_expression else ast.Name(name)
            match node:
                case ast.Call(ast.Name("C"), [inner, *options], keywords):
                    node = inner
                    self.is_marked_categorical = True
                    self.reference = _reference([*options, *(keyword.value for keyword in keywords)])
            has_levels = is_categorical or self.is_marked_categorical
            self._expression = self._compile(node, ReadAs.LABEL if has_levels else ReadAs.NUMBER)
        except (SyntaxError, ValueError, RecursionError) as error:
            raise InputError(f"in the formula, {name!r} cannot be used: {error}") from None
        self.inputs = self._expression.inputs
        if not self.inputs:
            raise InputError(f"in the formula, {name!r} names no column")

    def columns_read_as(self, read_as: ReadAs) -> list[str]:
        """The names of the columns that it reads in this way."""
        return [key.name for key in self.inputs if key.read_as is read_as]

    def values(self, chunk: Chunk, state: TransformState) -> Any:
        """A vector or labels; or, for a polynomial or a spline, vectors by name."""
        with computing(self.name):
            values = self._expression.evaluate(chunk, state)
            if isinstance(values, dict) or getattr(values, "ndim", 1) != 1:
                return {str(name): vector for name, vector in as_columns(values).items()}
            return values

    def _compile(self, node: ast.expr, read_as: ReadAs) -> Expression:
        """`read_as` is how a column would be read here. Only a bare column is ever read as labels."""
        called = ast.unparse(node.func).removeprefix("np.") if isinstance(node, ast.Call) else ""
        as_number = ReadAs.NUMBER if read_as is ReadAs.LABEL else read_as
        match node:
            case ast.Name(name) | ast.Call(ast.Name("Q"), [ast.Constant(str(name))], []):
                return _column(name, read_as)
            case ast.Constant(int(number) | float(number)):
                return Expression(lambda chunk, state: number)
            case ast.UnaryOp(ast.USub(), ast.Constant(int(number))):
                return Expression(lambda chunk, state: -number)
            case ast.Call(ast.Name("I"), [inner], []):
                return self._compile(inner, as_number)
            case ast.Compare(left, [ast.Eq() | ast.NotEq() as op], [ast.Constant(str(level))]):
                self.compares_labels = True
                return _has_level(self._compile(left, ReadAs.LABEL), level, isinstance(op, ast.Eq))
            case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]) if type(op) in OPERATORS:
                return self._operation(OPERATORS[type(op)], [left, right], as_number)
            case ast.UnaryOp(op, inner) if type(op) in OPERATORS:
                return self._operation(OPERATORS[type(op)], [inner], as_number)
            case ast.Call(_, arguments, []) if (
                called in ROWWISE and len(arguments) == getattr(np, called).nin
            ):
                return self._operation(getattr(np, called), arguments, as_number)
            case ast.Call(_, [_, *_], _) if called in STATEFUL:
                return self._transform(called, node)
        allowed = ", ".join(("C", "I", "Q", *ROWWISE, *STATEFUL))
        raise ValueError(f"{ast.unparse(node)!r} is not arithmetic, a comparison or one of {allowed}")

    def _operation(self, function: np.ufunc, nodes: list[ast.expr], read_as: ReadAs) -> Expression:
        """A function that works row by row, of the operands in `nodes`."""
        operands = [self._compile(node, ReadAs.STORED if function in STEPWISE else read_as) for node in nodes]
        of_conditions = all(operand.is_condition for operand in operands)
        is_condition = function in COMPARISONS | LOGICAL or (
            of_conditions and function in CLOSED_ON_CONDITIONS
        )
        self.adds_conditions |= of_conditions and function is np.add

        def evaluate(chunk: Chunk, state: TransformState) -> Any:
            values = [operand.evaluate(chunk, state) for operand in operands]
            if of_conditions and not is_condition:
                values = [np.asarray(value, np.float64) for value in values]
            result = _calculate(function, values)
            return result if read_as is ReadAs.STORED else _widened(result)

        inputs = tuple(key for operand in operands for key in operand.inputs)
        return Expression(evaluate, inputs, is_condition, max(operand.depth for operand in operands))

    def _transform(self, function: str, call: ast.Call) -> Expression:
        """A call of a transform that learns from the data. Its options must be literals."""
        argument = self._compile(call.args[0], ReadAs.NUMBER)
        if not argument.inputs:
            raise ValueError(f"{ast.unparse(call)!r} names no column")
        options = tuple(ast.literal_eval(node) for node in call.args[1:])
        named_options = {str(keyword.arg): ast.literal_eval(keyword.value) for keyword in call.keywords}
        transform = Transform(ast.unparse(call), function, argument, options, named_options)
        self.transforms.append(transform)

        def evaluate(chunk: Chunk, state: TransformState) -> Any:
            return transform.apply(argument.evaluate(chunk, state), state)

        return Expression(evaluate, argument.inputs, depth=argument.depth + 1)


@contextlib.contextmanager
def computing(text: str) -> Iterator[None]:
    """Reports a failure to compute this part of a formula as the user's error."""
    try:
        with np.errstate(all="ignore"):  # a value that is not finite is refused later, with its row
            yield
    except (TypeError, ValueError, AttributeError, OverflowError) as error:
        raise InputError(f"cannot compute {text!r}: {error}") from None


def complete_rows(chunk: Chunk, keys: Iterable[ColumnKey]) -> tuple[Chunk, np.ndarray]:
    """The columns with these keys, in the rows where none of them is missing, and the mask of these rows."""
    chosen = {key: chunk[key] for key in keys}
    missing = (
        values.spellings.isna() if key.read_as is ReadAs.LABEL else np.isnan(values)
        for key, values in chosen.items()
    )
    is_complete = ~functools.reduce(np.logical_or, missing)
    if not is_complete.all():
        chosen = {key: values[is_complete] for key, values in chosen.items()}
    return chosen, is_complete


def _syntax_tree(expression: str) -> ast.expr:
    """Python's parse of an expression, in which a name between backticks is a call of Q."""
    code = re.sub("`([^`]*)`", lambda quoted: f"Q({quoted[1]!r})", expression)
    return ast.parse(code, mode="eval").body


def _reference(arguments: list[ast.expr]) -> str | None:
    """The level that the further arguments of `C(...)` ask to leave out."""
    match arguments:
        case []:
            return None
        case [ast.Call(function, args, keywords)] if ast.unparse(function).lower().endswith("treatment"):
            levels = [*args, *(keyword.value for keyword in keywords)]
            if not levels:
                return None
            level = ast.literal_eval(levels[0])
            return level if isinstance(level, str) else level_name(level)
    raise ValueError("the only coding is by dummies, as in C(g) or C(g, Treatment('reference'))")


def _column(name: str, read_as: ReadAs) -> Expression:
    key = ColumnKey(name, read_as)
    # Stored integers have no NaN, so the float64 form goes with them to show what is missing.
    inputs = (ColumnKey(name, ReadAs.NUMBER), key) if read_as is ReadAs.STORED else (key,)
    return Expression(lambda chunk, state: chunk[key], inputs)


def _has_level(operand: Expression, level: str, is_equality: bool) -> Expression:
    """The comparison `operand == level`, or else `operand != level`."""

    def evaluate(chunk: Chunk, state: TransformState) -> np.ndarray:
        labels = operand.evaluate(chunk, state)
        if not isinstance(labels, Labels):
            labels = Labels.of_computed(labels)
        return labels.equal_to(level) == is_equality

    return Expression(evaluate, operand.inputs, is_condition=True, depth=operand.depth)


def _calculate(function: np.ufunc, values: list[Any]) -> Any:
    """Apply a function of NumPy. A constant takes the precision of the column beside it, as in pandas."""
    has_identifiers = any(isinstance(value, np.ndarray) and value.dtype.kind in "iu" for value in values)
    if not (has_identifiers and function in EXACT_ON_INTEGERS):
        values = [_without_integers(value) for value in values]
    result = function(*values)
    if isinstance(result, np.generic):  # of constants alone; NumPy's own scalar would impose its precision
        return result.item()
    if result.dtype == np.float32 and (np.abs(result) > EXACT_IN_FLOAT32).any():  # such as year * 10000 + day
        return function(*map(_widened, values))
    return result


def _without_integers(value: Any) -> Any:
    """Integers as floats, which do not overflow. Anything else is unchanged."""
    if isinstance(value, np.ndarray):
        return value.astype(np.float64) if value.dtype.kind in "iu" else value
    return float(value) if isinstance(value, int) else value


def _widened(value: Any) -> Any:
    """Narrower floats as float64. Anything else is unchanged."""
    is_narrow = isinstance(value, np.ndarray) and value.dtype in (np.float16, np.float32)
    return value.astype(np.float64) if is_narrow else value

"""A formula in linearmodels' syntax, split into the terms of each role. formulaic parses the terms."""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import formulaic
from formulaic.errors import FormulaicError

from jaxiv.core.errors import InputError

# y ~ controls + [endog ~ instruments] + controls, once `_masked` has hidden what is inside a term.
SHAPE = re.compile(
    r"(?P<y>[^~]+)~(?:(?P<before>[^~]*)\+)?\s*"
    r"\[(?P<endog>[^][~]+)~(?P<instruments>[^][~]+)\]\s*(?P<after>[+-][^~]*)?"
)
TOKEN = re.compile(r"""`[^`]*`|'[^']*'|"[^"]*"|.""", re.DOTALL)  # a quoted name or string, or a character
EXAMPLE = "y ~ 1 + controls + C(fixed_effect) + [endogenous ~ instruments]"

Term = list[str]  # variables to multiply; none for the intercept


class ParsedFormula(NamedTuple):
    """The terms of each role, and those of their variables that are more than a column's name."""

    terms: dict[str, list[Term]]
    expressions: list[str]


def parse(formula: Any) -> ParsedFormula:
    """Read a formula such as "y ~ 1 + log(w) + C(g):w + [x ~ z]"."""
    parsed = {role: _parse_sum(text, formula) for role, text in _texts_by_role(formula).items()}
    terms: dict[str, list[Term]] = {role: [] for role in parsed}
    expressions = []
    for role, parsed_terms in parsed.items():
        for term in parsed_terms:
            factors = [] if term == "1" else term.factors
            terms[role].append([factor.expr for factor in factors])
            expressions += [factor.expr for factor in factors if factor.eval_method.value != "lookup"]
    return ParsedFormula(terms, expressions)


def _texts_by_role(formula: Any) -> dict[str, str]:
    """The part of the formula that lists each role's terms."""
    match = None
    if isinstance(formula, str):
        parts = _split(formula, "|")
        if len(parts) > 1:
            raise InputError(
                f"the formula {formula!r} has parts between bars, as in fixest or ivreg; "
                f"here a formula reads {_respelt(parts)!r}"
            )
        match = SHAPE.fullmatch(_masked(formula))
    if match is None:
        raise InputError(f"a formula reads 'y ~ 1 + controls + [endogenous ~ instruments]', got {formula!r}")
    texts = {name: formula[match.start(name) : match.end(name)] for name in SHAPE.groupindex}
    controls = texts["before"] + texts["after"]
    return {"exog": controls, "instruments": texts["instruments"], "endog": texts["endog"], "y": texts["y"]}


def _parse_sum(text: str, formula: str) -> formulaic.SimpleFormula:
    """The terms in one part of the formula. As in linearmodels, an intercept must be written as 1."""
    try:
        terms = formulaic.Formula(f"0 + {text.strip() or 0}")
    except (FormulaicError, SyntaxError, KeyError) as error:  # the last is for a dot
        raise InputError(f"cannot read the formula {formula!r}: {str(error).splitlines()[0]}") from None
    if not isinstance(terms, formulaic.SimpleFormula):
        raise InputError(f"cannot read the bar in the formula {formula!r}; here a formula reads {EXAMPLE!r}")
    return terms


def _tokens(text: str, opening: str, closing: str) -> Iterator[tuple[str, bool]]:
    """Each character or quoted text, and whether it is inside brackets of these kinds."""
    depth = 0
    for token in TOKEN.findall(text):
        if token in opening:
            depth += 1
        elif token in closing:
            depth -= 1
        yield token, depth != 0


def _masked(formula: str) -> str:
    """The formula with a blank for each tilde and square bracket that is part of a term.

    These are the ones in quotes, parentheses or braces, as in `I(~old)` and `bs(w, knots=[1, 2])`.
    """
    if not _is_balanced(formula):  # formulaic will say where
        return formula
    return "".join(
        re.sub(r"[][~]", " ", token) if is_nested or len(token) > 1 else token
        for token, is_nested in _tokens(formula, "({", ")}")
    )


def _is_balanced(text: str) -> bool:
    tokens = TOKEN.findall(text)
    return tokens.count("(") == tokens.count(")") and tokens.count("{") == tokens.count("}")


def _split(text: str, separator: str) -> list[str]:
    """The text, cut at each separator that is outside all brackets and quotes."""
    parts = [""]
    for token, is_nested in _tokens(text, "([{", ")]}"):
        if token == separator and not is_nested:
            parts.append("")
        else:
            parts[-1] += token
    return [part.strip() for part in parts]


def _respelt(parts: list[str]) -> str:
    """Our spelling of fixest's `y ~ controls | fixed effects | endogenous ~ instruments`, given its parts.

    If they do not show which variables are endogenous, this is a general example instead.
    """
    outcome, _, controls = parts[0].partition("~")
    terms = _respelt_controls(controls)
    for part in parts[1:]:
        if "~" in part:
            terms.append(_respelt_first_stage(part))
        elif part != "0":
            terms += map(_respelt_fixed_effect, _split(part, "+"))
    respelt = f"{outcome.strip()} ~ {' + '.join(terms)}"
    return respelt if SHAPE.fullmatch(_masked(respelt)) else EXAMPLE


def _respelt_controls(controls: str) -> list[str]:
    """The intercept, which fixest has unless it is told not to, and then the other terms."""
    first, *subtracted = _split(controls, "-")
    signed = [f"+ 0{text[1:]}" if _split(text, "+")[0] == "1" else f"- {text}" for text in subtracted]
    terms = _split(" ".join([first, *signed]), "+")  # in which "- 1" has become "+ 0"
    intercept = "0" if "0" in terms else "1"
    return [intercept, *(_respelt_term(term) for term in terms if term not in ("", "0", "1"))]


def _respelt_term(term: str) -> str:
    """fixest's `i(g)` is our `C(g)`, and its `w^2` is a square, which formulaic would take for w."""
    term = re.sub(r"\b(?:i|factor|as\.factor)\((\w+)\)", r"C(\1)", term)
    if re.fullmatch(r"\w+\s*\^\s*\d+", term):
        term = f"I({term})"
    return term.replace("^", "**") if term.startswith("I(") else term


def _respelt_first_stage(part: str) -> str:
    is_as_in_lfe = part.startswith("(") and len(_split(part, "~")) == 1  # (x1 | x2 ~ z)
    if is_as_in_lfe:
        part = part[1:-1].replace("|", "+")
    sides = (" + ".join(map(_respelt_term, _split(side, "+"))) for side in _split(part, "~"))
    return f"[{' ~ '.join(sides)}]"


def _respelt_fixed_effect(effect: str) -> str:
    """fixest's `g^h` has a level for each pair, and its `g[w]` also a slope of w for each level."""
    groups, _, slopes = effect.partition("[")
    dummies = ":".join(f"C({name})" for name in _split(groups, "^"))
    terms = [] if slopes.startswith("[") else [dummies]  # g[[w]] has the slopes alone
    terms += [f"{dummies}:{slope}" for slope in _split(slopes.strip("[] "), ",") if slope]
    return " + ".join(terms)

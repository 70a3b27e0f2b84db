"""A formula in linearmodels' syntax, split into the terms of each role. formulaic parses the terms."""

import re
from typing import Any

import formulaic
from formulaic.errors import FormulaicError

from jaxiv.core.errors import InputError

INNER = r"((?:[^][~]|\[[^][~]*\])+)"  # a list among a transform's arguments has brackets too
SHAPE = re.compile(rf"([^~]+)~(?:([^~]*)\+)?\s*\[{INNER}~{INNER}\]\s*([+-][^~]*)?")
TOKEN = re.compile(r"""`[^`]*`|'[^']*'|"[^"]*"|.""", re.DOTALL)  # a quoted name or string, or a character
EXAMPLE = "y ~ 1 + controls + C(fixed_effect) + [endogenous ~ instruments]"

Term = list[str]  # variables to multiply; none for the intercept


def parse(formula: Any) -> tuple[dict[str, list[Term]], list[str]]:
    """The terms of each role, and those of their variables that are more than a column's name."""
    if isinstance(formula, str) and len(parts := _split(formula, "|")) > 1:
        raise InputError(
            f"the formula {formula!r} has parts between bars, as in fixest or ivreg; "
            f"here a formula reads {_respelt(parts)!r}"
        )
    if not (isinstance(formula, str) and (match := SHAPE.fullmatch(formula.strip()))):
        raise InputError(f"a formula reads 'y ~ 1 + controls + [endogenous ~ instruments]', got {formula!r}")
    y, before, endog, instruments, after = match.groups("")
    texts = {"exog": before + after, "instruments": instruments, "endog": endog, "y": y}
    try:  # as in linearmodels, there is an intercept only where the formula has a 1
        parsed = {role: formulaic.Formula(f"0 + {text.strip() or 0}") for role, text in texts.items()}
    except (FormulaicError, SyntaxError, KeyError) as error:  # the last is for a dot
        raise InputError(f"cannot read the formula {formula!r}: {str(error).splitlines()[0]}") from None
    if not all(isinstance(terms, formulaic.SimpleFormula) for terms in parsed.values()):
        raise InputError(f"cannot read the bar in the formula {formula!r}; here a formula reads {EXAMPLE!r}")
    factors = [f for terms in parsed.values() for term in terms if term != "1" for f in term.factors]
    return (
        {role: [[f.expr for f in t.factors if t != "1"] for t in terms] for role, terms in parsed.items()},
        [f.expr for f in factors if f.eval_method.value != "lookup"],
    )


def _split(text: str, separator: str) -> list[str]:
    """The text, cut at each separator that is outside all brackets and quotes."""
    parts, depth = [""], 0
    for token in TOKEN.findall(text):
        if token in ("(", "[", "{"):
            depth += 1
        elif token in (")", "]", "}"):
            depth -= 1
        if token == separator and depth == 0:
            parts.append("")
        else:
            parts[-1] += token
    return [part.strip() for part in parts]


def _respelt(parts: list[str]) -> str:
    """Our spelling of fixest's `y ~ controls | fixed effects | endogenous ~ instruments`, given its parts.

    If they do not show which variables are endogenous, this is a general example instead.
    """
    outcome, _, controls = parts[0].partition("~")
    terms = [term for term in _split(controls, "+") if term not in ("", "1")]
    if not {"0", "-1"} & {term.replace(" ", "") for term in terms}:
        terms.insert(0, "1")  # fixest has an intercept unless it is told not to
    for part in parts[1:]:
        if "~" in part:
            in_parentheses = part.startswith("(") and len(_split(part, "~")) == 1  # as lfe writes it
            terms.append(f"[{part[1:-1].replace('|', '+') if in_parentheses else part}]")
        elif part != "0":
            terms += [":".join(f"C({name})" for name in _split(effect, "^")) for effect in _split(part, "+")]
    respelt = f"{outcome.strip()} ~ {' + '.join(terms)}"
    return respelt if SHAPE.fullmatch(respelt) else EXAMPLE

"""How a table is written in each format. A user's text stays text in all of them."""

import math
import re
import unicodedata

Rows = list[list[str]]
LATEX = {
    **{char: f"\\{char}" for char in "&%$#_{}"},
    **{char: f"{{{char}}}" for char in "[]*"},  # after a line's end these would be its options
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "`": r"\textasciigrave{}",
    "-": "-{}",  # two would join into a dash
}
GREEK = (  # noqa: SIM905
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau upsilon phi "
    "chi psi omega"
).split()
CAPITALS = "Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega".split()  # noqa: SIM905
LATEX |= {
    unicodedata.lookup(f"GREEK {case} LETTER {name.upper().replace('LAMBDA', 'LAMDA')}"): f"$\\{name}$"
    for case, names in (("SMALL", GREEK), ("CAPITAL", CAPITALS))
    for name in names
}


class Format:
    """Plain text."""

    def text(self, text: str) -> str:
        return "".join(char if char.isprintable() else " " for char in text)

    def special(self, value: float) -> str:
        return "-" if math.isnan(value) else str(value)

    def number(self, digits: list[str], power: int) -> str:
        """The digits of a value, and of its standard error if it has one."""
        value, *error = (f"{one}e{power}" if power else one for one in digits)
        return value + "".join(f" ({one})" for one in error)

    def layout(self, header: list[str], body: Rows, labels: int) -> str:
        """The first `labels` columns are set left."""
        return "\n".join("  ".join(row).rstrip() for row in _aligned([header, *body], labels))


class Markdown(Format):
    def text(self, text: str) -> str:
        return re.sub(r"([\\`*_\[\]<>|&$~])", r"\\\1", super().text(text))

    def layout(self, header: list[str], body: Rows, labels: int) -> str:
        rule = [":--" if i < labels else "--:" for i in range(len(header))]
        return "\n".join(f"| {' | '.join(row)} |" for row in _aligned([header, rule, *body], labels))


class Latex(Format):
    def text(self, text: str) -> str:
        return "".join(LATEX.get(char, char) for char in unicodedata.normalize("NFC", super().text(text)))

    def special(self, value: float) -> str:
        return "--" if math.isnan(value) else r"$\infty$" if value > 0 else r"$-\infty$"

    def number(self, digits: list[str], power: int) -> str:
        both = digits[0] + "".join(rf"\,({one})" for one in digits[1:])
        return rf"${both} \times 10^{{{power}}}$" if power else f"${both}$"

    def layout(self, header: list[str], body: Rows, labels: int) -> str:
        first, *rest = (" & ".join(row) + r" \\" for row in _aligned([header, *body], labels))
        columns = "l" * labels + "r" * (len(header) - labels)
        return "\n".join(
            [
                rf"\begin{{tabular}}{{{columns}}}",
                r"\toprule",
                first,
                r"\midrule",
                *rest,
                r"\bottomrule",
                r"\end{tabular}",
            ]
        )


FORMATS = {"text": Format(), "markdown": Markdown(), "latex": Latex()}


def _aligned(rows: Rows, labels: int) -> Rows:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        [cell.ljust(widths[i]) if i < labels else cell.rjust(widths[i]) for i, cell in enumerate(row)]
        for row in rows
    ]

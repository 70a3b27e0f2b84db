"""How a table is written in each format. A user's text stays text in all of them."""

import math
import re
import unicodedata

Cells = list[list[str]]  # by row, then by column
# What LaTeX needs in place of each character that it would not print as it is.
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
    """A table as plain text, and the base of the other formats."""

    def text(self, text: str) -> str:
        """A user's text, escaped so that it shows as it is on one line."""
        return "".join(char if char.isprintable() else " " for char in text)

    def special(self, value: float) -> str:
        """NaN or an infinity."""
        return "-" if math.isnan(value) else str(value)

    def number(self, value: str, error: str | None, power: int) -> str:
        """A value and any standard error, whose digits are to be multiplied by 10 to this power."""
        exponent = f"e{power}" if power else ""
        return value + exponent + (f" ({error}{exponent})" if error else "")

    def layout(self, header: list[str], body: Cells, labels: int) -> str:
        """The whole table. The first `labels` columns are set left, and the rest right."""
        return "\n".join("  ".join(row).rstrip() for row in _aligned([header, *body], labels))


class Markdown(Format):
    def text(self, text: str) -> str:
        return re.sub(r"([\\`*_\[\]<>|&$~])", r"\\\1", super().text(text))

    def layout(self, header: list[str], body: Cells, labels: int) -> str:
        rule = [":--" if i < labels else "--:" for i in range(len(header))]
        return "\n".join(f"| {' | '.join(row)} |" for row in _aligned([header, rule, *body], labels))


class Latex(Format):
    def text(self, text: str) -> str:
        return "".join(LATEX.get(char, char) for char in unicodedata.normalize("NFC", super().text(text)))

    def special(self, value: float) -> str:
        if math.isnan(value):
            return "--"
        return r"$\infty$" if value > 0 else r"$-\infty$"

    def number(self, value: str, error: str | None, power: int) -> str:
        both = rf"{value}\,({error})" if error else value
        return rf"${both} \times 10^{{{power}}}$" if power else f"${both}$"

    def layout(self, header: list[str], body: Cells, labels: int) -> str:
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


def _aligned(rows: Cells, labels: int) -> Cells:
    """The cells padded to the width of their column: the first `labels` set left, the rest right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        [cell.ljust(widths[i]) if i < labels else cell.rjust(widths[i]) for i, cell in enumerate(row)]
        for row in rows
    ]

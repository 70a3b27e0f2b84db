"""How a table is written in each format. A user's text stays text in all of them."""

import math
import re
import unicodedata
from collections.abc import Callable, Sequence
from typing import NamedTuple

from jaxiv.storage.results import fields_of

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

# The parts of fields' names that are set in mathematics, which LaTeX and matplotlib write alike.
SYMBOLS = {name: rf"$\{name}$" for name in GREEK} | {
    "c": "$c$",
    "n": "$n$",
    "d_x": "$d_x$",
    "d_z": "$d_z$",
    "theta0": r"$\theta_0$",
    "gamma0": r"$\gamma_0$",
    "theta_star": r"$\theta_*$",
    "gamma_star": r"$\gamma_*$",
}
GAP = "  "  # between the columns of plain text


class Group(NamedTuple):
    """Neighbouring columns under one title."""

    title: str
    columns: range


class Sheet(NamedTuple):
    """All that a table shows, already written in its format.

    Attributes:
        header: The heading of each column.
        body: The cells under them.
        labels: How many of the first columns label the rows. They are set left.
        groups: The titles above the headings.
        stacked: Whether each row of values has a row of errors under it.
        note: A line under the table.
    """

    header: list[str]
    body: Cells
    labels: int
    groups: Sequence[Group] = ()
    stacked: bool = False
    note: str = ""


def field_in_symbols(name: str, escaped: Callable[[str], str]) -> str:
    """A swept field's dotted name, in mathematics where it has a symbol; or a tuple of such names."""
    if len(fields := fields_of(name)) > 1:
        return f"({', '.join(field_in_symbols(field, escaped) for field in fields)})"
    parts = [part for part in name.split(".") if part not in ("problem", "algorithm")] or [name]
    return " ".join(SYMBOLS.get(part) or escaped(part) for part in parts)


class Format:
    """A table as plain text, and the base of the other formats."""

    mark = note_mark = "*"  # after a value to which the note applies, and before that note

    def text(self, text: str) -> str:
        """A user's text, escaped so that it shows as it is on one line."""
        return "".join(char if char.isprintable() else " " for char in text)

    def heading(self, words: str) -> str:
        """Words of ours above a column."""
        return self.text(words)

    def field(self, name: str) -> str:
        """The name of a swept field, or of several that move together."""
        fields = [field.removeprefix("problem.") for field in fields_of(name)]
        return self.text(fields[0] if len(fields) == 1 else f"({', '.join(fields)})")

    def numeral(self, digits: str) -> str:
        """A number that labels a row or a column, such as "-1e-05"."""
        return digits

    def special(self, value: float) -> str:
        """NaN or an infinity."""
        return "-" if math.isnan(value) else str(value)

    def number(self, value: str, error: str | None, power: int) -> str:
        """A value and any standard error, whose digits are to be multiplied by 10 to this power."""
        exponent = f"e{power}" if power else ""
        return value + exponent + (f" ({error}{exponent})" if error else "")

    def layout(self, sheet: Sheet) -> str:
        """The whole table."""
        widths = _widths([sheet.header, *sheet.body])
        for title, columns in sheet.groups:
            widths[columns[0]] += max(len(title) + 2 - _span(widths, columns), 0)
        lines = [GAP.join(row) for row in _aligned([sheet.header, *sheet.body], sheet.labels, widths)]
        titles = ""
        for title, columns in sheet.groups:
            titles = titles.ljust(sum(widths[: columns[0]]) + len(GAP) * columns[0])
            titles += f" {title} ".center(_span(widths, columns), "-")
        return "\n".join(line.rstrip() for line in [titles, *lines, sheet.note] if line)


class Markdown(Format):
    mark = note_mark = "\N{DAGGER}"

    def text(self, text: str) -> str:
        return re.sub(r"([\\`*_\[\]<>|&$~])", r"\\\1", super().text(text))

    def heading(self, words: str) -> str:
        return self.text(_capitalised(words))

    def layout(self, sheet: Sheet) -> str:
        header = list(sheet.header)
        for title, columns in sheet.groups:  # Markdown has no cell that spans columns
            for i in columns:
                header[i] = f"{title}: {header[i]}"
        rule = [":--" if i < sheet.labels else "--:" for i in range(len(header))]
        lines = [f"| {' | '.join(row)} |" for row in _aligned([header, rule, *sheet.body], sheet.labels)]
        return "\n".join([*lines, "", sheet.note] if sheet.note else lines)


class Latex(Format):
    mark = r"\rlap{$^\dagger$}"  # it hangs outside its column, whose digits stay aligned
    note_mark = r"$^\dagger$"

    def text(self, text: str) -> str:
        return "".join(LATEX.get(char, char) for char in unicodedata.normalize("NFC", super().text(text)))

    def heading(self, words: str) -> str:
        return self.text(_capitalised(words))

    def field(self, name: str) -> str:
        in_symbols = field_in_symbols(name, self.text)
        return _capitalised(in_symbols) if in_symbols.isalpha() and len(in_symbols) > 1 else in_symbols

    def numeral(self, digits: str) -> str:
        mantissa, _, power = digits.partition("e")
        return self.number(mantissa, None, int(power or 0)) if power or "-" in digits else digits

    def special(self, value: float) -> str:
        if math.isnan(value):
            return "--"
        return r"$\infty$" if value > 0 else r"$-\infty$"

    def number(self, value: str, error: str | None, power: int) -> str:
        both = rf"{value}\,({error})" if error else value
        return rf"${both} \times 10^{{{power}}}$" if power else f"${both}$"

    def layout(self, sheet: Sheet) -> str:
        count = len(sheet.header)
        aligned = _aligned([sheet.header, *sheet.body], sheet.labels)
        header, *body = (" & ".join(row) + r" \\" for row in aligned)
        if sheet.stacked:  # a gap shows which values the errors belong to
            body[1:-1:2] = [rf"{line} \addlinespace" for line in body[1:-1:2]]
        columns = "l" * sheet.labels + ("c" if sheet.stacked else "r") * (count - sheet.labels)
        note = [rf"\multicolumn{{{count}}}{{l}}{{\footnotesize {sheet.note}}} \\"] if sheet.note else []
        top = [rf"\begin{{tabular}}{{{columns}}}", r"\toprule", *self._titles(sheet.groups), header]
        return "\n".join([*top, r"\midrule", *body, r"\bottomrule", *note, r"\end{tabular}"])

    def _titles(self, groups: Sequence[Group]) -> list[str]:
        """The row of the groups' titles, and the rules under them. The groups are the last columns."""
        if not groups:
            return []
        blanks = [""] * groups[0].columns.start
        titles = [rf"\multicolumn{{{len(columns)}}}{{c}}{{{title}}}" for title, columns in groups]
        rules = [rf"\cmidrule(lr){{{columns.start + 1}-{columns.stop}}}" for _, columns in groups]
        return [" & ".join([*blanks, *titles]) + r" \\", " ".join(rules)]


FORMATS = {"text": Format(), "markdown": Markdown(), "latex": Latex()}


def _capitalised(words: str) -> str:
    return words[:1].upper() + words[1:]


def _widths(rows: Cells) -> list[int]:
    return [max(map(len, column)) for column in zip(*rows, strict=True)]


def _span(widths: Sequence[int], columns: range) -> int:
    """The characters that these columns of plain text take, with the gaps between them."""
    return sum(widths[i] for i in columns) + len(GAP) * (len(columns) - 1)


def _aligned(rows: Cells, labels: int, widths: Sequence[int] | None = None) -> Cells:
    """The cells padded to the width of their column: the first `labels` set left, the rest right."""
    widths = widths or _widths(rows)
    return [
        [cell.ljust(widths[i]) if i < labels else cell.rjust(widths[i]) for i, cell in enumerate(row)]
        for row in rows
    ]

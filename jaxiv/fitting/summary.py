"""The printed summary of a fit."""

import textwrap

import pandas as pd

from jaxiv.fitting.inference import Inference, exact_counterpart
from jaxiv.fitting.tracker import Tracker

LEAST_WIDTH = 78  # characters; it fits a terminal of 80


class Summary(str):
    """Text that shows as a table at a prompt and in a notebook too."""

    def __repr__(self) -> str:
        return str(self)


def summarise(tracker: Tracker, inference: Inference, estimates: pd.DataFrame) -> Summary:
    """`estimates` has each coefficient's value, standard error, t-statistic, p-value and interval."""
    estimates_table = _table(
        estimates, ["Parameter", "Std. Err.", "T-stat", "P-value", "Lower CI", "Upper CI"]
    )
    first_stage_table = _table(inference.first_stage, ["Partial F", "P-value", "Partial R-squared"])
    width = max(LEAST_WIDTH, len(estimates_table[0]))
    lines = [
        f"IV-{tracker.method.upper()} Estimation Summary".center(width),
        "=" * width,
        *_facts(tracker, inference, width),
        *_section("Parameter Estimates (95% intervals)", estimates_table, width),
        *_section("First Stage", first_stage_table, width),
        "=" * width,
        *(textwrap.fill(note, width, subsequent_indent="  ") for note in _notes(tracker, inference)),
    ]
    return Summary("\n".join(line.rstrip() for line in lines))


def _facts(tracker: Tracker, inference: Inference, width: int) -> list[str]:
    """The lines at the top, with two facts in each."""
    facts = {
        "Dep. Variable:": inference.design.names("y")[0],
        "No. Observations:": f"{inference.nobs:,}",
        "Estimator:": f"IV-{tracker.method.upper()}",
        "Dropped (missing):": f"{tracker.dropped:,}",
        "Cov. Estimator:": tracker.cov_type,
        "R-squared:": f"{inference.rsquared:.4f}",
    }
    cells = [name + value.rjust(width // 2 - 2 - len(name)) for name, value in facts.items()]
    return [f"{left}    {right}" for left, right in zip(cells[::2], cells[1::2], strict=True)]


def _section(title: str, table: list[str], width: int) -> list[str]:
    header, *body = table
    return ["", title.center(width), "=" * width, header, "-" * width, *body]


def _notes(tracker: Tracker, inference: Inference) -> list[str]:
    notes = [
        f"Endogenous: {', '.join(inference.design.names('endog'))}",
        f"Instruments: {', '.join(inference.design.names('instruments'))}",
    ]
    if inference.omitted:
        notes.append(f"Dropped (empty or redundant): {', '.join(inference.omitted)}")
    if tracker.method != "2sls":
        distance = f"{inference.distance:.2f} standard errors (included in those above)"
        notes.append(f"Distance to exact {exact_counterpart(tracker.method)}: {distance}")
    return notes + [f"Warning: {message}" for message in inference.warnings]


def _table(frame: pd.DataFrame, headers: list[str]) -> list[str]:
    """The lines of a frame of numbers under these headers."""
    special_formats = {"P-value": "{:.4f}", "T-stat": "{:.4g}"}
    formatters = {header: special_formats.get(header, "{:.6g}").format for header in headers}
    return frame.set_axis(headers, axis=1).to_string(formatters=formatters, col_space=10).split("\n")

"""The printed summary of a fit."""

import textwrap

import pandas as pd

from jaxiv.fitting.inference import Inference, aim
from jaxiv.fitting.tracker import Tracker


class Summary(str):
    """Text that shows as a table at a prompt and in a notebook too."""

    def __repr__(self) -> str:
        return str(self)


def summarise(tracker: Tracker, fit: Inference, columns: pd.DataFrame) -> Summary:
    estimates = _table(columns, ["Parameter", "Std. Err.", "T-stat", "P-value", "Lower CI", "Upper CI"])
    first_stage = _table(fit.first_stage, ["Partial F", "P-value", "Partial R-squared"])
    width = max(78, estimates.index("\n"))
    facts = [
        ("Dep. Variable:", fit.design.names("y")[0]),
        ("No. Observations:", f"{fit.nobs:,}"),
        ("Estimator:", f"IV-{tracker.method.upper()}"),
        ("Dropped (missing):", f"{tracker.dropped:,}"),
        ("Cov. Estimator:", tracker.cov_type),
        ("R-squared:", f"{fit.rsquared:.4f}"),
    ]
    cells = [name + value.rjust(width // 2 - 2 - len(name)) for name, value in facts]
    notes = [
        f"{role.title()}: {', '.join(fit.design.names(key))}"
        for role, key in (("endogenous", "endog"), ("instruments", "instruments"))
    ]
    if fit.omitted:
        notes.append(f"Dropped (empty or redundant): {', '.join(fit.omitted)}")
    if tracker.method != "2sls":
        distance = f"{fit.distance:.2f} standard errors (included in those above)"
        notes.append(f"Distance to exact {aim(tracker.method)}: {distance}")
    notes += [f"Warning: {message}" for message in fit.warnings]
    lines = [f"IV-{tracker.method.upper()} Estimation Summary".center(width), "=" * width]
    lines += [f"{left}    {right}" for left, right in zip(cells[::2], cells[1::2], strict=True)]
    for title, table in (("Parameter Estimates (95% intervals)", estimates), ("First Stage", first_stage)):
        header, _, body = table.partition("\n")
        lines += ["", title.center(width), "=" * width, header, "-" * width, body]
    lines += ["=" * width, *(textwrap.fill(note, width, subsequent_indent="  ") for note in notes)]
    return Summary("\n".join(line.rstrip() for line in lines))


def _table(frame: pd.DataFrame, headers: list[str]) -> str:
    formats = {name: {"P-value": "{:.4f}", "T-stat": "{:.4g}"}.get(name, "{:.6g}").format for name in headers}
    return frame.set_axis(headers, axis=1).to_string(formatters=formats, col_space=10)

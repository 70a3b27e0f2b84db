"""`jaxiv table`: prints the errors, performance measures or rates of a saved result."""

from pathlib import Path

import click

from jaxiv.analysis.headings import is_horizon_study
from jaxiv.analysis.performance import performance
from jaxiv.analysis.rates import rates
from jaxiv.analysis.table import table as table_of
from jaxiv.storage import results


def table(
    result: Path,
    of: str,
    format: str,
    columns: str | None,
    step: int | None,
    across: str | None,
    decimals: int | None,
) -> None:
    """Print the table `of` errors, performance or rates, as if the run had ended at `step`."""
    data = results.load(result)
    if step is not None:
        data = data.sortby("step").sel(step=slice(results.checkpoint(data, step)))
    if of == "performance":
        data = performance(data, data["step"].values.tolist() if is_horizon_study(data) else None)
    elif of == "rates":
        data = rates(data)
    names = [name.strip() for name in columns.split(",")] if columns else None
    click.echo(table_of(data, format, columns=names, across=across, decimals=decimals))

"""`jaxiv table`."""

from pathlib import Path

import click

from jaxiv.analysis.performance import performance
from jaxiv.analysis.rates import rates
from jaxiv.analysis.table import table as table_of
from jaxiv.storage import results


def table(result: Path, of: str, format: str, columns: str | None, step: int | None) -> None:
    data = results.load(result)
    if step is not None:
        data = data.sel(step=slice(results.checkpoint(data, step)))
    data = {"errors": lambda data: data, "performance": performance, "rates": rates}[of](data)
    click.echo(
        table_of(data, format, columns=(columns and [name.strip() for name in columns.split(",")]) or None)
    )

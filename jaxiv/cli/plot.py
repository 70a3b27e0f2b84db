"""`jaxiv plot`: draws a saved result, or a folder of `jaxiv reproduce`, again."""

from collections.abc import Sequence
from pathlib import Path

import click

from jaxiv.cli import reproduce
from jaxiv.plots.report import save_report
from jaxiv.storage import results


def plot(result: Path, out: Path | None, formats: Sequence[str]) -> None:
    """Save the figures in `out`, by default beside the result, and print their names."""
    folder = out or (result if result.is_dir() else result.parent)
    if (result / reproduce.TABLE).is_file():
        written = reproduce.redraw(result, folder, formats or reproduce.FORMATS)
    else:
        written = save_report(results.load(result), folder, formats or ("png",))
    click.echo(f"In {folder}: {', '.join(path.name for path in written)}")

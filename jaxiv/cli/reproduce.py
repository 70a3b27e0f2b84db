"""`jaxiv reproduce`."""

import warnings
from collections.abc import Sequence
from pathlib import Path

import click
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from jaxiv.core import checks, files
from jaxiv.core.errors import JaxivWarning
from jaxiv.engine import noise
from jaxiv.execution.progress import reporting
from jaxiv.paper import experiments as paper
from jaxiv.paper import figures
from jaxiv.plots import style
from jaxiv.storage import results
from jaxiv.storage.lock import locked

DATA = ("figure1", "figure2-identity", "figure2-square", "figures3-4")
TABLE, FORMATS = "complexity.csv", ("png", "pdf")


def reproduce(out: Path, overwrite: bool, steps: int, trials: int, seed: int) -> None:
    size = checks.count("steps", steps, 10, noise.MAX_STEPS), checks.count("trials", trials), seed
    for name in (*(f"{name}.nc" for name in DATA), TABLE):
        files.refuse_existing(out / name, overwrite)
    stages = 3 + len(paper.DIMENSIONS) * len(paper.STATE_SIZES)
    with locked(out), warnings.catch_warnings(), reporting(True, stages, " experiments") as report:
        warnings.filterwarnings(
            "ignore", ".*trials diverged", JaxivWarning
        )  # expected, and shown in the figures
        with paper.compiling_complexity():
            first = paper.divergence(*size)
            report(1)
            second = paper.two_sample(*size)
            report(1)
            data = (first, *second.values(), paper.one_sample(*size))
            written = _save(_figures(*data), out, FORMATS)
            report(1)
        table = paper.complexity(report=lambda: report(1))
        for name, result in zip(DATA, data, strict=True):
            results.save(result, out / f"{name}.nc", overwrite=overwrite)
            results.write_csv(results.summary(result), out / f"{name}.csv")
        results.write_csv(table, out / TABLE)
    click.echo(table.to_string(index=False, float_format="{:.3g}".format))
    written += _save({"complexity": figures.complexity(table)}, out, FORMATS)
    click.echo(
        f"\nIn {out}, as PNG and PDF, with their data: {', '.join(path.stem for path in written[::2])}"
    )


def redraw(source: Path, out: Path, formats: Sequence[str]) -> list[Path]:
    drawn = _figures(*(results.load(source / f"{name}.nc") for name in DATA))
    return _save(drawn | {"complexity": figures.complexity(pd.read_csv(source / TABLE))}, out, formats)


def _figures(
    first: xr.Dataset, identity: xr.Dataset, square: xr.Dataset, third: xr.Dataset
) -> dict[str, Figure]:
    return {
        "figure1-divergence": figures.divergence(first),
        "figure2-tosg": figures.two_sample({"identity": identity, "square": square}),
        "figure3-error": figures.one_sample(third, "mse"),
        "figure4-test-mse": figures.one_sample(third, "test_mse"),
    }


def _save(drawn: dict[str, Figure], out: Path, formats: Sequence[str]) -> list[Path]:
    return [path for name, figure in drawn.items() for path in style.save(figure, out / name, formats)]

"""`jaxiv reproduce`: runs the paper's experiments, and saves their figures with their data."""

import warnings
from collections.abc import Callable, Sequence
from pathlib import Path

import click
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from jaxiv.core import checks, files
from jaxiv.core.errors import JaxivWarning
from jaxiv.engine.random import noise
from jaxiv.execution.progress import reporting
from jaxiv.paper import experiments, figures
from jaxiv.plots import page
from jaxiv.storage import results
from jaxiv.storage.lock import locked

RESULT_NAMES = ("figure1", "figure2-identity", "figure2-square", "figures3-4")
TABLE = "complexity.csv"
FORMATS = ("png", "pdf")


def reproduce(out: Path, overwrite: bool, steps: int, trials: int, seed: int) -> None:
    """Write the four figures and the complexity table to `out`, each with its data."""
    steps = checks.count("steps", steps, 10, noise.MAX_STEPS)
    trials = checks.count("trials", trials)
    for name in RESULT_NAMES:
        files.refuse_existing(out / f"{name}.nc", overwrite)
    files.refuse_existing(out / TABLE, overwrite)
    # The bar counts the three simulations, and each row of the complexity table.
    total = 3 + len(experiments.DIMENSIONS) * len(experiments.STATE_SIZES)
    with locked(out), warnings.catch_warnings(), reporting(True, total, " experiments") as report:
        # Divergence is expected, and shown in the figures.
        warnings.filterwarnings("ignore", ".*trials diverged", JaxivWarning)
        # The timed runs are as short as one step, and nobody reads their errors.
        warnings.filterwarnings("ignore", f"{experiments.TIMED_NAME}: ", JaxivWarning)
        with experiments.compiling_complexity():
            data = _simulate(steps, trials, seed, report)
            written = _save(_figures(data), out, FORMATS)
            report(1)
        table = experiments.complexity(report=lambda: report(1))
        for name, result in data.items():
            results.save(result, out / f"{name}.nc", overwrite=overwrite)
            results.write_csv(results.summary(result), out / f"{name}.csv")
        results.write_csv(table, out / TABLE)
    click.echo(table.to_string(index=False, float_format="{:.3g}".format))
    written += _save({"complexity": figures.complexity(table)}, out, FORMATS)
    stems = dict.fromkeys(path.stem for path in written)
    click.echo(f"\nIn {out}, as PNG and PDF, with their data: {', '.join(stems)}")


def redraw(source: Path, out: Path, formats: Sequence[str]) -> list[Path]:
    """Draw every figure again from the data that `reproduce` left in `source`. Returns the files."""
    drawn = _figures({name: results.load(source / f"{name}.nc") for name in RESULT_NAMES})
    drawn["complexity"] = figures.complexity(pd.read_csv(source / TABLE))
    return _save(drawn, out, formats)


def _simulate(steps: int, trials: int, seed: int, report: Callable[[int], object]) -> dict[str, xr.Dataset]:
    """The data of the four figures, under `RESULT_NAMES`."""
    data = {"figure1": experiments.divergence(steps, trials, seed)}
    report(1)
    for phi, result in experiments.two_sample(steps, trials, seed).items():
        data[f"figure2-{phi}"] = result
    report(1)
    data["figures3-4"] = experiments.one_sample(steps, trials, seed)
    return data


def _figures(data: dict[str, xr.Dataset]) -> dict[str, Figure]:
    by_phi = {phi: data[f"figure2-{phi}"] for phi in ("identity", "square")}
    return {
        "figure1-divergence": figures.divergence(data["figure1"]),
        "figure2-tosg": figures.two_sample(by_phi),
        "figure3-error": figures.one_sample(data["figures3-4"], "mse"),
        "figure4-test-mse": figures.one_sample(data["figures3-4"], "test_mse"),
    }


def _save(drawn: dict[str, Figure], out: Path, formats: Sequence[str]) -> list[Path]:
    return [path for name, figure in drawn.items() for path in page.save_as(figure, out / name, formats)]

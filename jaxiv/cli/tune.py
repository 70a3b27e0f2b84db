"""`jaxiv tune`: tunes a study's algorithms, and saves them as a study with their scores and plots."""

import dataclasses
import functools
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
import pandas as pd

from jaxiv import plots
from jaxiv.cli.run import overridden
from jaxiv.core import files
from jaxiv.engine.devices.policy import Policy
from jaxiv.plots import page, report, text
from jaxiv.simulation.request import label
from jaxiv.storage.lock import locked
from jaxiv.storage.results import write_csv

if TYPE_CHECKING:
    from jaxiv.tuning.tune import Tuned


def tune(
    study: str,
    out: Path,
    overwrite: bool,
    iterations: int | None,
    memory: int | None = None,
    **overrides: Any,
) -> None:
    """Tune the study's algorithms, print their scores, and write the tuned study to `out` with no sweep."""
    loaded = overridden(study, **overrides)
    loaded.to_toml()  # what cannot be written out is refused now, not after the tuning
    files.refuse_existing(out / "tuned.toml", overwrite)
    with locked(out):
        options = {} if iterations is None else {"iterations": iterations}
        tuned_by_name = loaded.tune(progress=True, policy=Policy(memory=memory), **options)
        tuned_algorithms = {name: tuned.algorithm for name, tuned in tuned_by_name.items()}
        algorithms = label(loaded.algorithms) | tuned_algorithms
        tuned_study = dataclasses.replace(loaded, algorithms=algorithms, sweep=None)
        tuned_study.save(out / "tuned.toml", overwrite=overwrite)
        for name, tuned in tuned_by_name.items():
            click.echo(f"{name}\n{tuned}\n")
        _write_tables(tuned_by_name, out)
        _save_figure(tuned_by_name, out)
    click.echo(f"In {out}: tuned.toml, scores.csv, history.csv, tuning.png")


def _write_tables(tuned_by_name: dict[str, "Tuned"], out: Path) -> None:
    scores = []
    histories = []
    for name, tuned in tuned_by_name.items():
        scores += [{"algorithm": name, **row} for row in _score_rows(tuned)]
        histories.append(tuned.history.to_dataframe().reset_index().assign(algorithm=name))
    write_csv(pd.DataFrame(scores), out / "scores.csv")
    write_csv(pd.concat(histories), out / "history.csv")


def _score_rows(tuned: "Tuned") -> list[dict[str, Any]]:
    """A row for each score, which says whether it is predicted or simulated, and at which step."""
    source = "predicted" if tuned.predicted else "simulated"
    rows = [
        {"when": when, **score._asdict(), "source": source, "step": tuned.steps}
        for when, score in (("before", tuned.before), ("after", tuned.after))
    ]
    for when, check in (tuned.checks or {}).items():
        rows.append({"when": when, **check.simulated._asdict(), "source": "simulated", "step": check.steps})
    return rows


def _save_figure(tuned_by_name: dict[str, "Tuned"], out: Path) -> None:
    """A row for each algorithm: its losses, and its step sizes."""
    panels: list[report.Panel] = []
    for name, tuned in tuned_by_name.items():
        panels.append(report.titled(text.escaped(name), plots.history, tuned))
        panels.append(functools.partial(plots.schedules, tuned))
    page.save_as(report.figure(panels), out / "tuning")

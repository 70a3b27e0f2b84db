"""`jaxiv tune`."""

import dataclasses
import functools
from pathlib import Path
from typing import Any

import click
import pandas as pd

from jaxiv import plots
from jaxiv.cli.run import overridden
from jaxiv.core import files
from jaxiv.engine.policy import Policy
from jaxiv.plots import report, style
from jaxiv.simulation.request import label
from jaxiv.storage.lock import locked
from jaxiv.storage.results import write_csv


def tune(
    study: str,
    out: Path,
    overwrite: bool,
    iterations: int | None,
    memory: int | None = None,
    **overrides: Any,
) -> None:
    loaded = overridden(study, **overrides)
    loaded.to_toml()  # what cannot be written out is refused now, not after the tuning
    files.refuse_existing(out / "tuned.toml", overwrite)
    with locked(out):
        given = {} if iterations is None else {"iterations": iterations}
        found = loaded.tune(progress=True, policy=Policy(memory=memory), **given)
        algorithms = label(loaded.algorithms) | {name: tuned.algorithm for name, tuned in found.items()}
        dataclasses.replace(loaded, algorithms=algorithms, sweep=None).save(
            out / "tuned.toml", overwrite=overwrite
        )
        scores, histories = [], []
        panels: list[report.Panel] = []
        for name, tuned in found.items():
            click.echo(f"{name}, on held-out trials\n{tuned}\n")
            scores += [
                {"algorithm": name, "when": when, **getattr(tuned, when)._asdict()}
                for when in ("before", "after")
            ]
            histories.append(tuned.history.to_dataframe().reset_index().assign(algorithm=name))
            panels += [
                report.titled(style.text(name), plots.history, tuned),
                functools.partial(plots.schedules, tuned),
            ]
        write_csv(pd.DataFrame(scores), out / "scores.csv")
        write_csv(pd.concat(histories), out / "history.csv")
        style.save(report.figure(panels), out / "tuning")
    click.echo(f"In {out}: tuned.toml, scores.csv, history.csv, tuning.png")

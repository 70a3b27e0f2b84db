"""`jaxiv run`: runs a study file, on one process or several, and saves its tables and plots."""

import contextlib
import dataclasses
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
import jax
import numpy as np

from jaxiv.cli.scheduler import dask_client
from jaxiv.core.errors import InputError
from jaxiv.engine.devices.cpu import share_gpus
from jaxiv.engine.devices.distributed import init_distributed, leads
from jaxiv.engine.devices.policy import Policy
from jaxiv.execution.signals import Terminated
from jaxiv.simulation.cluster.hosts import raised_everywhere, sharing_failure
from jaxiv.simulation.cluster.shards import Completion
from jaxiv.simulation.request import Options
from jaxiv.storage import results
from jaxiv.study import Study, load_study

if TYPE_CHECKING:
    import xarray as xr

MOST_ROWS = 12  # of a sweep; with the lines around them they fit a terminal of 24
# A shell's status for a process that a signal ended is 128 plus the signal's number.
INTERRUPTED = 130
TERMINATED = 143


def overridden(path: str, **overrides: Any) -> Study:
    """The study in a file, with the settings that were given on the command line."""
    given = {name: value for name, value in overrides.items() if value is not None}
    return dataclasses.replace(load_study(path), **given)


def run(
    study: str,
    out: Path,
    overwrite: bool,
    no_plots: bool,
    independent: bool,
    coordinator: str | None,
    processes: int | None,
    process_id: int | None,
    bind: str | None,
    memory: int | None = None,
    shard: tuple[int, int] | None = None,
    scheduler: str | None = None,
    workers: int | None = None,
    **overrides: Any,
) -> None:
    """Run the study into `out`. The leading process then prints its table, and writes its CSVs and plots."""
    apart = {"--independent": independent or None, "--shard": shard, "--scheduler": scheduler}
    alone_by = next((flag for flag, value in apart.items() if value is not None), None)
    if alone_by and any(value is not None for value in (coordinator, processes, process_id, bind)):
        raise InputError(f"{alone_by} joins no other process; leave it out, or the options that join them")
    distributed = not alone_by and init_distributed(coordinator, processes, process_id, bind=bind)
    if shard or scheduler:  # `simulate` does so too, but reading the study may start JAX
        share_gpus()
    result_file = out / results.NAME
    with _explaining_stops(out, overwrite), _leaving_together():
        with sharing_failure():
            loaded = overridden(study, **overrides)
            modified_before = _modified(result_file)
        with contextlib.nullcontext() if scheduler is None else dask_client(scheduler) as client:
            options: Options = {
                "out": out,
                "overwrite": overwrite,
                "progress": True,
                "policy": Policy(memory=memory),
                "executor": client,
                "workers": workers,
            }
            if shard:
                click.echo(_shards_last_words(shard, loaded.run(shard=shard, **options)))
                return
            result = loaded.run(**options)
    is_leader = leads()
    if distributed:
        jax.distributed.shutdown()
    if not is_leader:
        return
    click.echo(_final_table(result))
    if modified_before == _modified(result_file):
        click.echo(f"\nThis study had already finished, so {result_file} is unchanged.")
    written = [result_file, *_write_tables(result, out)]
    if not no_plots:
        from jaxiv.plots.report import save_report

        written += save_report(result, out)
    click.echo(f"\nIn {out}: {', '.join(path.name for path in written)}")


def _shards_last_words(shard: tuple[int, int], completion: Completion) -> str:
    is_complete = completion.finished_parts == completion.parts
    next_step = "writes the result" if is_complete else "computes whatever is missing, and writes the result"
    number, count = shard
    return f"Shard {number}/{count} has finished. {completion}.\nThe command without --shard {next_step}."


def _modified(path: Path) -> int | None:
    return path.stat().st_mtime_ns if path.is_file() else None


@contextlib.contextmanager
def _explaining_stops(out: Path, overwrite: bool) -> Iterator[None]:
    """On Ctrl-C or SIGTERM, say how to carry on, and exit with the status that a shell expects."""
    try:
        yield
    except (KeyboardInterrupt, Terminated) as stop:
        again = "the command without --overwrite" if overwrite else "the same command"
        click.echo(f"stopped; the work so far is saved in {out}, and {again} carries on", err=True)
        raise SystemExit(TERMINATED if isinstance(stop, Terminated) else INTERRUPTED) from None


@contextlib.contextmanager
def _leaving_together() -> Iterator[None]:
    """If all the processes are stopping with one error, wait for them to get this far."""
    try:
        yield
    except Exception as error:
        if raised_everywhere(error):
            jax.distributed.shutdown()  # or the first to exit would end the others before they say why
        raise


def _final_table(result: "xr.Dataset") -> str:
    """A title and the table of the last checkpoint; of a large sweep, only the best points."""
    import xarray as xr

    from jaxiv.analysis.table import table

    title = f"{result.attrs['trials']:,} trials after {result.attrs['steps']:,} steps"
    last = result.isel(step=-1)
    errors = last["mse"]
    if errors.size > MOST_ROWS:
        with_divergence = int((last["diverged"] > 0).sum())
        title += f": the best {MOST_ROWS} of {errors.size:,} points; "
        title += f"trials diverged at {with_divergence:,} of them"
        best = np.argsort(errors.values, axis=None, kind="stable")[:MOST_ROWS]
        positions = zip(errors.dims, np.unravel_index(best, errors.shape), strict=True)
        last = last.isel({dim: xr.Variable("point", index) for dim, index in positions})
    return f"{title}\n\n{table(last)}"


def _write_tables(result: "xr.Dataset", out: Path) -> list[Path]:
    """Write the summary, and for a sweep the rates. Returns the files."""
    from jaxiv.analysis.rates import rates

    written = [out / "summary.csv"]
    results.write_csv(results.summary(result), out / "summary.csv")
    is_sweep = result["mse"].ndim > 2
    if is_sweep:
        with contextlib.suppress(InputError):  # too few checkpoints for a slope
            results.write_csv(rates(result).to_dataframe().reset_index(), out / "rates.csv")
            written.append(out / "rates.csv")
    return written

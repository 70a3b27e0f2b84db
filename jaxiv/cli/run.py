"""`jaxiv run`."""

import contextlib
import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
import jax
import numpy as np

from jaxiv.core.errors import InputError, JaxivError
from jaxiv.engine.distributed import init_distributed, leads, raised_everywhere, sharing_failure
from jaxiv.engine.policy import Policy
from jaxiv.execution.signals import Terminated
from jaxiv.storage import results
from jaxiv.study import Study, load_study

if TYPE_CHECKING:
    import xarray as xr

MOST_ROWS = 12
COLUMNS = {
    "mse": "mse",
    "mse_se": "std error",
    "sq_error_median": "median",
    "ratio": "x 2SLS var",
    "coverage": "coverage",
    "diverged": "diverged",
}


def overridden(path: str, **overrides: Any) -> Study:
    return dataclasses.replace(load_study(path), **{k: v for k, v in overrides.items() if v is not None})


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
    **overrides: Any,
) -> None:
    if independent and any(value is not None for value in (coordinator, processes, process_id, bind)):
        raise InputError("--independent joins no other process; leave it out, or the options that join them")
    together = not independent and init_distributed(coordinator, processes, process_id, bind=bind)
    saved = out / results.NAME
    try:
        with sharing_failure():
            loaded = overridden(study, **overrides)
            before = saved.stat().st_mtime_ns if saved.is_file() else None
        result = loaded.run(out=out, overwrite=overwrite, progress=True, policy=Policy(memory=memory))
    except (KeyboardInterrupt, Terminated) as stop:
        again = "the command without --overwrite" if overwrite else "the same command"
        click.echo(f"stopped; the work so far is saved in {out}, and {again} carries on", err=True)
        raise SystemExit(143 if isinstance(stop, Terminated) else 130) from None
    except Exception as error:
        if raised_everywhere(error):
            jax.distributed.shutdown()  # or the first to exit would end the others before they say why
            raise
        broken = isinstance(error, jax.errors.JaxRuntimeError | ValueError)
        if not (together and broken) or isinstance(error, JaxivError):
            raise
        cause = str(error).splitlines()[0][:200]
        raise JaxivError(
            f"lost contact with another process; start them all again to carry on ({cause})"
        ) from error
    leader = leads()
    if together:
        jax.distributed.shutdown()
    if not leader:
        return
    click.echo(table(result))
    if before == saved.stat().st_mtime_ns:
        click.echo(f"\nThis study had already finished, so {saved} is unchanged.")
    written = [saved, out / "summary.csv"]
    results.write_csv(results.summary(result), written[-1])
    if result["mse"].ndim > 2:  # a sweep
        from jaxiv.analysis.rates import rates

        with contextlib.suppress(InputError):  # too few checkpoints for a slope
            results.write_csv(rates(result).to_dataframe().reset_index(), out / "rates.csv")
            written.append(out / "rates.csv")
    if not no_plots:
        from jaxiv.plots.report import save_report

        written += save_report(result, out)
    click.echo(f"\nIn {out}: {', '.join(path.name for path in written)}")


def table(result: "xr.Dataset") -> str:
    """The last checkpoint; of a large sweep, the best points."""
    last = result.isel(step=-1, drop=True)
    if "efficiency_bound" in last:
        last["ratio"] = last["mse"] / last["efficiency_bound"].where(np.isfinite(last["efficiency_bound"]))
    if "coverage" in last:
        last["coverage"] = last["coverage"].mean("coef")
    frame = last[[name for name in COLUMNS if name in last]].to_dataframe(last["mse"].dims).reset_index()
    frame = frame[
        [name for name in frame if name not in COLUMNS] + [name for name in COLUMNS if name in frame]
    ]
    title = f"{result.attrs['trials']:,} trials after {result.attrs['steps']:,} steps"
    if len(frame) > MOST_ROWS:
        lost = int((frame["diverged"] > 0).sum())
        title += f": the best {MOST_ROWS} of {len(frame):,} points; trials diverged at {lost:,} of them"
        frame = frame.nsmallest(MOST_ROWS, "mse")
    return f"{title}\n\n" + frame.rename(columns=COLUMNS).to_string(
        index=False, float_format="{:.4g}".format, na_rep="-"
    )

"""The commands and their options, and how failures reach the terminal."""

import contextlib
import gc
import io
import os
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn

import click

from jaxiv._version import __version__
from jaxiv.core.errors import JaxivError
from jaxiv.engine.devices.cpu import configure_cpu

PATH = click.Path(path_type=Path)


class Count(click.ParamType):
    """A whole number, also as 1e5 or 100_000."""

    name = "integer"

    def convert(self, value: Any, param: Any, ctx: Any) -> int:
        with contextlib.suppress(ValueError):
            if float(value).is_integer():
                return int(float(value))
        self.fail(f"{value!r} is not a whole number", param, ctx)


class SeveralValues(click.Command):
    """Lets an option of COLUMNS take several words, once the file has been named."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        lists = {flag for p in self.params if p.metavar == "COLUMNS" for flag in p.opts}
        spread: list[str] = []
        for word in args:
            if (
                not word.startswith("-")
                and not args[0].startswith("-")
                and spread[-2:-1]
                and spread[-2] in lists
            ):
                spread.append(spread[-2])
            spread.append(word)
        return super().parse_args(ctx, spread)


def options(*decorators: Callable[[Any], Any]) -> Callable[[Any], Any]:
    def apply(command: Any) -> Any:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return apply


def output(default: str | None = None) -> Callable[[Any], Any]:
    where: dict[str, Any] = (
        {"required": True} if default is None else {"default": default, "show_default": True}
    )
    return options(
        click.option("--out", type=PATH, metavar="DIR", help="The folder for the results.", **where),
        click.option("--overwrite", is_flag=True, help="Replace the results that the folder holds."),
    )


memory = click.option(
    "--memory",
    type=Count(),
    metavar="BYTES",
    help="How much of a GPU to use, such as 8e9; by default JAX's share.",
)
study_overrides = options(
    click.argument("study"),
    output(),
    click.option("--steps", type=Count(), help="Override the file's steps."),
    click.option("--trials", type=Count(), help="Override the file's trials."),
    click.option("--seed", type=Count(), help="Override the file's seed."),
    click.option("--dtype", metavar="float32|float64", help="Override the file's precision."),
    memory,
)


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(__version__, prog_name="jaxiv")
@click.option(
    "--cache",
    envvar="JAXIV_CACHE",
    metavar="DIR",
    help="Keep compiled code here, for later runs (or set JAXIV_CACHE).",
)
def cli(cache: str | None) -> None:
    """Simulate, tune and fit streaming instrumental-variable regression.

    To start: jaxiv run demo --out out/demo
    """
    configure_cpu(cache=cache or None)


@cli.command()
@study_overrides
@click.option("--no-plots", is_flag=True, help="Save only the result and the summary.")
@click.option("--independent", is_flag=True, help="Under srun, run alone, not as a share of one study.")
@click.option(
    "--coordinator", metavar="HOST:PORT", help="Process 0 of a run on several hosts. Not needed under srun."
)
@click.option("--processes", type=int, help="How many processes take part.")
@click.option("--process-id", type=int, help="Which of them this is, from 0.")
@click.option("--bind", metavar="ADDRESS:PORT", help="Where process 0 listens, if not at --coordinator.")
def run(**arguments: Any) -> None:
    """Run a study file, or an example by its name.

    The same command carries on after an interruption. With more steps or trials it extends the study.
    """
    from jaxiv.cli.run import run

    run(**arguments)


@cli.command()
@study_overrides
@click.option("--iterations", type=Count(), help="Override the iterations of the file's [tune] table.")
def tune(**arguments: Any) -> None:
    """Tune the step sizes of a study, and write the tuned study."""
    from jaxiv.cli.tune import tune

    tune(**arguments)


@cli.command()
@output("out/paper")
@click.option("--trials", type=Count(), default=50, show_default=True, help="Trials in each panel.")
@click.option("--steps", type=Count(), default=100_000, show_default=True, help="Steps in each trial.")
@click.option("--seed", type=Count(), default=0, show_default=True)
def reproduce(**arguments: Any) -> None:
    """Reproduce the paper's four figures and its complexity table."""
    from jaxiv.cli.reproduce import reproduce

    reproduce(**arguments)


@cli.command()
@click.argument("result", type=PATH)
@click.option("--out", type=PATH, metavar="DIR", help="The folder for the plots; by default the result's.")
@click.option(
    "--format", "formats", type=click.Choice(["png", "pdf", "svg"]), multiple=True, help="PNG by default."
)
def plot(**arguments: Any) -> None:
    """Redraw a saved result: its file, or the folder of `run` or `reproduce`."""
    from jaxiv.cli.plot import plot

    plot(**arguments)


@cli.command()
@click.argument("result", type=PATH)
@click.option(
    "--of", type=click.Choice(["errors", "performance", "rates"]), default="errors", show_default=True
)
@click.option("--format", type=click.Choice(["text", "markdown", "latex"]), default="text", show_default=True)
@click.option("--columns", metavar="NAMES", help="The variables to show, between commas.")
@click.option("--step", type=Count(), help="A checkpoint; by default the last.")
def table(**arguments: Any) -> None:
    """Print a table of a saved result, with Monte Carlo standard errors."""
    from jaxiv.cli.table import table

    table(**arguments)


@cli.command(cls=SeveralValues)
@click.argument("file", type=PATH)
@click.option("--formula", help="The model, as in 'y ~ 1 + w + C(g) + [x ~ z]'; or name its columns below.")
@click.option("--y", multiple=True, metavar="COLUMN", help="The outcome.")
@click.option("--endog", multiple=True, metavar="COLUMNS", help="The endogenous regressors.")
@click.option("--instruments", multiple=True, metavar="COLUMNS", help="The excluded instruments.")
@click.option("--exog", multiple=True, metavar="COLUMNS", help="Controls, which are their own instruments.")
@click.option("--categorical", multiple=True, metavar="COLUMNS", help="Columns to expand into dummies.")
@click.option("--method", metavar="NAME", help="2sls (the default), otsg, cso, o2sls, tosg, s2sls or sgmm.")
@click.option("--cov-type", metavar="robust|unadjusted", help="Robust by default.")
@click.option("--no-intercept", is_flag=True, help="Leave the constant out.")
@click.option("--shuffle", is_flag=True, help="Stream the rows in random order.")
@click.option("--seed", type=Count(), default=0, help="Of the shuffle.")
@click.option("--pilot", type=Count(), help="Rows that condition a streaming method; 10,000 by default.")
@click.option("--encoding", help="Of a text file, if it cannot be told from the file.")
@click.option("--delimiter", help="Likewise, its field separator.")
@click.option("--decimal", metavar=".|,", help="Likewise, its decimal mark.")
@click.option(
    "--na-values", metavar="WORDS", help="The numbers and words that mark a missing value, between commas."
)
@click.option("--resume", type=PATH, metavar="FIT", help="Add the rows to this saved fit.")
@click.option("--save", type=PATH, metavar="FIT", help="Save the fit, to add rows to it later.")
@click.option("--overwrite", is_flag=True, help="Let --save replace a file.")
@click.option("--json", "as_json", is_flag=True, help="Print JSON in place of the summary.")
def fit(**arguments: Any) -> None:
    """Fit a CSV, Parquet, Feather or Stata file.

    Separate COLUMNS with spaces or commas. a:b is the product of two columns.
    """
    from jaxiv.cli.fit import fit

    fit(**arguments)


@cli.command()
@click.option("--trials", type=Count(), help="By default 65,536 on a GPU, and 1,024 on a CPU.")
@click.option("--steps", type=Count(), default=4000, show_default=True, help="Of the timed runs.")
@memory
def check(**arguments: Any) -> None:
    """Check this device's numbers against the CPU's, and time it beside textbook JAX."""
    from jaxiv.cli.check import check

    check(**arguments)


@cli.command()
@click.argument("name", required=False)
def examples(name: str | None) -> None:
    """List the example studies, or print one to start from."""
    from jaxiv.core.errors import unknown
    from jaxiv.examples import examples

    found = {key: path.read_text(encoding="utf-8") for key, path in examples().items()}
    if name is None:
        click.echo("\n".join(f"{key:10} {text.splitlines()[0].lstrip('# ')}" for key, text in found.items()))
    elif name in found:
        click.echo(found[name].encode(), nl=False)  # a study file is UTF-8, whatever the code page
    else:
        raise unknown("example", name, found)


def main() -> NoReturn:
    gc.set_threshold(100_000)  # the imports make many objects, and no garbage
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a code page lacks most letters that names may have
            stream.reconfigure(errors="backslashreplace")
    warnings.formatwarning = lambda message, *_, **__: f"warning: {_one_line(message)}\n"
    status = status_of(None)
    with contextlib.suppress(OSError):
        sys.stdout.flush()
        sys.stderr.flush()
    # All is saved. A normal exit would wait for a compilation that was interrupted, or for a dead peer.
    os._exit(status)


def status_of(arguments: list[str] | None) -> int:
    """Run a command, by default this process's, and report a failure in one line."""
    try:
        status = cli.main(args=arguments, standalone_mode=False) or 0
    except click.exceptions.NoArgsIsHelpError as error:
        click.echo(error.format_message())
        status = 2
    except click.ClickException as error:
        status = _fail(f"error: {error.format_message()}", error.exit_code)
    except (JaxivError, OSError) as error:
        status = _fail(f"error: {error}", 1)
    except click.Abort:
        status = _fail("interrupted", 130)
    except (MemoryError, RuntimeError) as error:
        if isinstance(error, RuntimeError) and "RESOURCE_EXHAUSTED" not in str(error):  # XLA's word for it
            raise
        status = _fail(f"error: out of memory. {str(error)[:200]}", 1)
    except SystemExit as error:
        if not isinstance(error.code, int):
            raise
        status = error.code
    return status


def _one_line(message: object) -> str:
    return " ".join(str(message).split())


def _fail(message: str, status: int) -> int:
    click.echo(_one_line(message), err=True)
    return status

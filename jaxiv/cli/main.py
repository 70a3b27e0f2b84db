"""The commands and their options, and how failures reach the terminal.

Each command imports the module that does its work only when it runs, so that `--help` does not wait for JAX.
"""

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

Decorator = Callable[[Any], Any]


class Count(click.ParamType):
    """A whole number, also as 1e5 or 100_000."""

    name = "integer"

    def convert(self, value: Any, param: Any, ctx: Any) -> int:
        with contextlib.suppress(ValueError):
            if float(value).is_integer():
                return int(float(value))
        self.fail(f"{value!r} is not a whole number", param, ctx)


class KOutOfN(click.ParamType):
    """Two whole numbers, as in 3/8."""

    name = "K/N"

    def convert(self, value: Any, param: Any, ctx: Any) -> tuple[int, int]:
        with contextlib.suppress(ValueError):
            number, count = value.split("/")
            return int(number), int(count)
        self.fail(f"{value!r} is not K/N, such as 3/8 for the third of eight", param, ctx)


class CommandWithColumnLists(click.Command):
    """Reads `FILE --exog a b` as `FILE --exog a --exog b`, for each option whose metavar is COLUMNS.

    The file must come first, or it could not be told from one more column.
    """

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        if not args or args[0].startswith("-"):
            return super().parse_args(ctx, args)
        list_flags = {flag for option in self.params if option.metavar == "COLUMNS" for flag in option.opts}
        expanded: list[str] = []
        for word in args:
            follows_a_column = len(expanded) >= 2 and expanded[-2] in list_flags
            if follows_a_column and not word.startswith("-"):
                expanded.append(expanded[-2])
            expanded.append(word)
        return super().parse_args(ctx, expanded)


def combined(*decorators: Decorator) -> Decorator:
    """One decorator that adds all these options and arguments to a command, in this order."""

    def apply(command: Any) -> Any:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return apply


def output_options(default: str | None = None) -> Decorator:
    """Adds --out, which is required if it has no `default`, and --overwrite."""
    settings: dict[str, Any] = {"default": default, "show_default": True} if default else {"required": True}
    return combined(
        click.option("--out", type=PATH, metavar="DIR", help="The folder for the results.", **settings),
        click.option("--overwrite", is_flag=True, help="Replace the results that the folder holds."),
    )


memory_option = click.option(
    "--memory",
    type=Count(),
    metavar="BYTES",
    help="How much of a GPU to use, such as 8e9; by default JAX's share.",
)
study_overrides = combined(
    click.argument("study"),
    output_options(),
    click.option("--steps", type=Count(), help="Override the file's steps."),
    click.option("--trials", type=Count(), help="Override the file's trials."),
    click.option("--seed", type=Count(), help="Override the file's seed."),
    click.option("--dtype", metavar="float32|float64", help="Override the file's precision."),
    memory_option,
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
@click.option("--shard", type=KOutOfN(), help="Run only the Kth of N shares, as one task of a job array.")
@click.option("--scheduler", metavar="ADDRESS", help="Run the trials on the workers of this dask scheduler.")
@click.option("--workers", type=Count(), help="How many to cut the study for; by default, those there are.")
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
    After a job array, the command without --shard computes what is missing and writes the result.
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
@output_options("out/paper")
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
@click.option("--across", metavar="NAME", help="A dimension to set side by side, such as algorithm.")
@click.option("--decimals", type=int, help="The digits after the point; by default as the errors allow.")
def table(**arguments: Any) -> None:
    """Print a table of a saved result, with Monte Carlo standard errors."""
    from jaxiv.cli.table import table

    table(**arguments)


@cli.command(cls=CommandWithColumnLists)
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
@memory_option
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

    texts = {example: path.read_text(encoding="utf-8") for example, path in examples().items()}
    if name is None:
        for example, text in texts.items():
            title = text.splitlines()[0].lstrip("# ")
            click.echo(f"{example:10} {title}")
    elif name in texts:
        click.echo(texts[name].encode(), nl=False)  # a study file is UTF-8, whatever the code page
    else:
        raise unknown("example", name, texts)


def main() -> NoReturn:
    """Run the command of this process, and exit with its status."""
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
    """Run a command, by default this process's, and return its exit status. A failure prints one line."""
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
        status = _fail("interrupted", 130)  # a shell's status after Ctrl-C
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

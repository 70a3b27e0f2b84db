"""Study files: TOML with the Python names, read into the arguments of `simulate` or `sweep`."""

import dataclasses
import math
import os
import tomllib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, Unpack

from jaxiv.algorithms import Algorithm
from jaxiv.core import checks, files
from jaxiv.core.errors import InputError, unknown
from jaxiv.examples import examples
from jaxiv.problems import Problem
from jaxiv.simulation.request import TRIALS, Algorithms, Options, default_name, distinct, label
from jaxiv.simulation.simulate import simulate, sweep
from jaxiv.storage import toml
from jaxiv.storage.describe import describe
from jaxiv.storage.kinds import build, code_in, users_classes

if TYPE_CHECKING:
    import xarray as xr

    from jaxiv.tuning.tune import Tuned

FORMAT_VERSION = 1
SETTINGS = ("steps", "trials", "seed", "checkpoints", "keep_trials", "dtype", "keep_paths")
TABLES = ("problem", "algorithm", "sweep", "tune")
TUNE_KEYS = ("fields", "objective", "exact", "iterations", "trials", "held_out", "mode")


@dataclasses.dataclass(frozen=True)
class Study:
    """What a study file holds.

    Args:
        problem, algorithms, steps, trials, seed: As in `simulate`.
        checkpoints, keep_trials, keep_paths, dtype: Its options.
        sweep: A grid, or a list of points.
        tuning: Arguments of `tune`.
    """

    problem: Problem
    algorithms: Algorithms
    steps: int
    trials: int = TRIALS
    seed: int = 0
    checkpoints: Any = None
    keep_trials: bool = True
    dtype: str = "float32"
    sweep: Any = None
    tuning: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    keep_paths: bool = False

    def run(self, **options: Unpack[Options]) -> "xr.Dataset":
        """Simulate or sweep. The result has an `algorithm` dimension."""
        given: Any = {name: getattr(self, name) for name in SETTINGS} | dict(options)
        if self.sweep is None:
            return simulate(self.problem, label(self.algorithms), **given)
        return sweep(self.problem, label(self.algorithms), self.sweep, **given)

    def tune(self, **options: Any) -> dict[str, "Tuned"]:
        """Tune each algorithm. Those with no step size are left out, unless `fields` are named."""
        from jaxiv.tuning.space import has_steps
        from jaxiv.tuning.tune import tune

        given = {"dtype": self.dtype, **self.tuning, **options}
        every = label(self.algorithms)
        chosen = {k: a for k, a in every.items() if given.get("fields") or has_steps(a)}
        return {
            k: tune(self.problem, a, self.steps, self.seed, **given) for k, a in (chosen or every).items()
        }

    def to_toml(self) -> str:
        """The text of its file."""
        import tomli_w

        data = {
            "format_version": FORMAT_VERSION,
            **{name: describe(getattr(self, name), math.inf) for name in SETTINGS},
            "keep_paths": self.keep_paths or None,
            "problem": describe(self.problem, math.inf),
            "algorithm": [
                {"name": name, **describe(a, math.inf)} for name, a in label(self.algorithms).items()
            ],
            "sweep": describe(self.sweep, math.inf),
            "tune": describe(self.tuning) or None,
        }
        specs: dict[str, Any] = {"problem": self.problem}
        specs |= {f"algorithm.{i}": a for i, a in enumerate(label(self.algorithms).values())}
        if place := next(users_classes(specs), None) or next(code_in(data), None):
            raise InputError(
                f"a study file cannot hold Python code, and {place} is a function or a class of yours"
            )
        return tomli_w.dumps(
            {key: toml.write_none(value) for key, value in data.items() if value is not None}
        )

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write its file, which replaces one at `path` only if `overwrite`."""
        files.refuse_existing(Path(path), overwrite)
        files.write_atomically(Path(path), self.to_toml().encode())


def load_study(path: str | os.PathLike[str]) -> Study:
    """Read the study file at `path`, or the example of that name."""
    file = Path(path)
    if not file.is_file():
        if os.fspath(path) not in examples():
            raise InputError(f"no study file {file}, and no example of that name ({', '.join(examples())})")
        file = examples()[os.fspath(path)]
    try:
        data = toml.read(file)
        files.check_version(data.pop("format_version", 1), FORMAT_VERSION, file)
        return _study(data)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{file} is not valid TOML: {error}") from None
    except InputError as error:
        raise InputError(f"{file}: {error}") from None


def _study(data: dict[str, Any]) -> Study:
    for key in data:
        if key not in SETTINGS + TABLES:
            raise unknown("key", key, SETTINGS + TABLES)
    for key, form in (("steps", "steps = 10_000"), ("problem", "[problem]"), ("algorithm", "[[algorithm]]")):
        if key not in data:
            raise InputError(f"{key} is missing; add {form}")
    listed = data["algorithm"] if isinstance(data["algorithm"], list) else [data["algorithm"]]
    tables = [toml.table(table, "[[algorithm]]") for table in listed]
    given = [table.pop("name", None) for table in tables]
    algorithms = [build(Algorithm, table, "[[algorithm]]") for table in tables]
    names = distinct(
        [default_name(a) if name is None else str(name) for name, a in zip(given, algorithms, strict=True)]
    )
    tuning, grid = toml.table(data.get("tune", {}), "[tune]"), data.get("sweep")
    for key in tuning.keys() - TUNE_KEYS:
        raise unknown("key in [tune]", key, TUNE_KEYS)
    tuning = {key: toml.read_none(value) for key, value in tuning.items()}
    if grid is not None:
        grid = [dict(_dotted(point)) for point in grid] if isinstance(grid, list) else dict(_dotted(grid))
    settings = {key: data[key] for key in SETTINGS if key in data}
    settings |= {
        key: checks.count(key, settings[key], int(key != "seed")) for key in SETTINGS[:3] if key in settings
    }
    problem = build(Problem, data["problem"], "[problem]")
    return Study(problem, dict(zip(names, algorithms, strict=True)), sweep=grid, tuning=tuning, **settings)


def _dotted(table: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """TOML reads an unquoted alpha.scale as a nested table."""
    for key, value in toml.table(table, "[sweep]").items():
        yield from _dotted(value, f"{prefix}{key}.") if isinstance(value, dict) else [(prefix + key, value)]

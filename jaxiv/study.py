"""Study files: TOML with the Python names, read into the arguments of `simulate` or `sweep`."""

import codecs
import dataclasses
import inspect
import math
import os
import tomllib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, Unpack

from jaxiv.algorithms import Algorithm
from jaxiv.core import checks, files
from jaxiv.core.errors import InputError, unknown
from jaxiv.core.spec import Spec
from jaxiv.core.text import marked_encoding
from jaxiv.examples import examples
from jaxiv.models import Model
from jaxiv.optimizers import Optimizer
from jaxiv.problems import Problem, Resampled
from jaxiv.schedules import OptaxSchedule, Schedule, StepRule
from jaxiv.studies.describe import describe
from jaxiv.studies.plan import default_name, distinct, label
from jaxiv.studies.simulate import TRIALS, Algorithms, Options, simulate, sweep

if TYPE_CHECKING:
    import xarray as xr

    from jaxiv.tuning.tune import Tuned

FORMAT_VERSION = 1
SETTINGS = ("steps", "trials", "seed", "checkpoints", "keep_trials", "dtype")
TABLES = ("problem", "algorithm", "sweep", "tune")
TUNE_KEYS = ("fields", "objective", "exact", "iterations", "trials", "held_out", "mode")
ALIASES = {"twosls": "2sls", "lineariv": "linear", "confoundediv": "confounded", "nonlineariv": "nonlinear"}
ALIASES |= {"featurebasis": "basis"}
ABSTRACT = (Schedule, Resampled)


@dataclasses.dataclass(frozen=True)
class Study:
    """What a study file holds."""

    problem: Problem
    algorithms: Algorithms
    steps: int
    trials: int = TRIALS
    seed: int = 0
    checkpoints: Any = None
    keep_trials: bool = True
    dtype: str = "float32"
    sweep: Any = None  # a grid, or a list of points
    tuning: Mapping[str, Any] = dataclasses.field(default_factory=dict)  # arguments of `tune`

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
        import tomli_w

        data = {
            "format_version": FORMAT_VERSION,
            **{name: describe(getattr(self, name), math.inf) for name in SETTINGS},
            "problem": describe(self.problem, math.inf),
            "algorithm": [
                {"name": name, **describe(a, math.inf)} for name, a in label(self.algorithms).items()
            ],
            "sweep": describe(self.sweep, math.inf),
            "tune": describe(self.tuning) or None,
        }
        if place := next(_code_in(data), None):
            raise InputError(
                f"a study file cannot hold Python code, and {place} is a function or a class of yours"
            )
        return tomli_w.dumps({key: value for key, value in data.items() if value is not None})

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        files.refuse_existing(Path(path), overwrite)
        files.write_atomically(Path(path), self.to_toml().encode())


def load_study(path: str | os.PathLike[str]) -> Study:
    """Read a study file, or the example of that name."""
    file = Path(path)
    if not file.is_file():
        if os.fspath(path) not in examples():
            raise InputError(f"no study file {file}, and no example of that name ({', '.join(examples())})")
        file = examples()[os.fspath(path)]
    try:
        data = _keys(tomllib.loads(_decode(files.read_bytes(file))), "the file")
        files.check_version(data.pop("format_version", 1), FORMAT_VERSION, file)
        return _study(data)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{file} is not valid TOML: {error}") from None
    except InputError as error:
        raise InputError(f"{file}: {error}") from None


def _decode(content: bytes) -> str:
    try:
        text = content.decode(marked_encoding(content) or "utf-8")
    except UnicodeDecodeError as error:
        line = content[: error.start].count(b"\n") + 1
        if b"#" not in content[: error.start].rpartition(b"\n")[2]:
            raise InputError(f"line {line} is not UTF-8; save the file as UTF-8") from None
        end = content.find(b"\n", error.start)  # in a comment, the code page does not matter
        return _decode(content[: error.start] + (content[end:] if end >= 0 else b""))
    return text.lstrip(codecs.BOM_UTF8.decode()).replace("\r\n", "\n").replace("\r", "\n")


def _study(data: dict[str, Any]) -> Study:
    for key in data:
        if key not in SETTINGS + TABLES:
            raise unknown("key", key, SETTINGS + TABLES)
    for key, form in (("steps", "steps = 10_000"), ("problem", "[problem]"), ("algorithm", "[[algorithm]]")):
        if key not in data:
            raise InputError(f"{key} is missing; add {form}")
    listed = data["algorithm"] if isinstance(data["algorithm"], list) else [data["algorithm"]]
    tables = [_keys(table, "[[algorithm]]") for table in listed]
    given = [table.pop("name", None) for table in tables]
    algorithms = [_build(Algorithm, table, "[[algorithm]]") for table in tables]
    names = distinct(
        [default_name(a) if name is None else str(name) for name, a in zip(given, algorithms, strict=True)]
    )
    tuning, grid = _keys(data.get("tune", {}), "[tune]"), data.get("sweep")
    for key in tuning.keys() - TUNE_KEYS:
        raise unknown("key in [tune]", key, TUNE_KEYS)
    if grid is not None:
        grid = [dict(_dotted(point)) for point in grid] if isinstance(grid, list) else dict(_dotted(grid))
    settings = {key: data[key] for key in SETTINGS if key in data}
    settings |= {
        key: checks.count(key, settings[key], int(key != "seed")) for key in SETTINGS[:3] if key in settings
    }
    problem = _build(Problem, data["problem"], "[problem]")
    return Study(problem, dict(zip(names, algorithms, strict=True)), sweep=grid, tuning=tuning, **settings)


def _keys(table: Any, where: str) -> dict[str, Any]:
    """The table, whatever the letter case of its keys."""
    if not isinstance(table, dict):
        raise InputError(f"{where} must be a table of keys and values, got {table!r}")
    folded = {key.strip().lower(): value for key, value in table.items()}
    if len(folded) < len(table):
        raise InputError(f"{where} sets a key twice, in different letter cases: {', '.join(table)}")
    return folded


def _dotted(table: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """TOML reads an unquoted alpha.scale as a nested table."""
    for key, value in _keys(table, "[sweep]").items():
        yield from _dotted(value, f"{prefix}{key}.") if isinstance(value, dict) else [(prefix + key, value)]


def _kinds(base: type[Spec]) -> dict[str, type[Spec]]:
    """Every subclass that has been imported, so that a user's own can be named too."""
    found = {}
    for child in base.__subclasses__():
        if not child.__name__.startswith("_") and child not in ABSTRACT:
            found[child.kind] = child
        found |= _kinds(child)
    return found


def _build(base: type[Spec], table: Any, where: str) -> Any:
    values, kinds = _keys(table, where), _kinds(base)
    kind = values.pop("kind", "power_law" if base is StepRule else None)
    if kind is None:
        raise InputError(
            f"{where} needs a kind, one of: {', '.join(kinds)}. Its keys are {', '.join(values)}"
        )
    plain = "".join(filter(str.isalnum, str(kind).lower()))
    cls = next((c for name, c in kinds.items() if name.replace("_", "") == ALIASES.get(plain, plain)), None)
    if cls is None:
        raise unknown(f"kind in {where}", kind, kinds)
    if cls is OptaxSchedule:
        return _optax_schedule(values, where)
    parameters = inspect.signature(cls).parameters
    for key, value in values.items():
        if key not in parameters and cls is not Optimizer:
            raise unknown(f"key in {where} ({cls.kind})", key, parameters)
        if isinstance(value, dict) and key != "theta0":
            values[key] = _build({"algorithm": Algorithm, "model": Model}.get(key, StepRule), value, key)
    for key, parameter in parameters.items():
        if (
            parameter.default is parameter.empty
            and parameter.kind != parameter.VAR_KEYWORD
            and key not in values
        ):
            raise InputError(f"{where} ({cls.kind}) needs {key}")
    return cls(**values)


def _optax_schedule(values: dict[str, Any], where: str) -> OptaxSchedule:
    import optax

    valid = [name for name in dir(optax.schedules) if name.endswith(("_schedule", "_decay"))]
    name = checks.choice(f"function in {where}", values.pop("function", None), valid)
    try:
        return OptaxSchedule(getattr(optax.schedules, name)(**values))
    except (TypeError, ValueError) as error:
        raise InputError(f"{where}: {error}") from None


def _code_in(data: Any, where: str = "") -> Iterator[str]:
    if isinstance(data, dict) and "digest" in data:
        yield where.lstrip(".")
    for key, value in (
        data.items() if isinstance(data, dict) else enumerate(data) if isinstance(data, list) else ()
    ):
        yield from _code_in(value, f"{where}.{key}")

"""Study files: TOML with the Python names, read into the arguments of `simulate` or `sweep`."""

import codecs
import dataclasses
import inspect
import math
import os
import re
import sys
import tomllib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, Unpack

from jaxiv.algorithms import Algorithm
from jaxiv.core import checks, files, limits, paths
from jaxiv.core.errors import InputError, unknown, warn
from jaxiv.core.spec import Spec
from jaxiv.core.text import marked_encoding
from jaxiv.examples import examples
from jaxiv.models import Model
from jaxiv.optimizers import Optimizer
from jaxiv.problems import Problem, Resampled
from jaxiv.schedules import OptaxSchedule, Schedule, StepRule
from jaxiv.simulation.request import TRIALS, Algorithms, Options, default_name, distinct, label
from jaxiv.simulation.simulate import simulate, sweep
from jaxiv.storage.describe import describe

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
NONE = {"kind": "none"}  # TOML has no null
# tomllib takes time and memory in the square of a dotted key's length, so a long one is looked for first.
LONG_KEY = re.compile(rf"""(?:\.[ \t]*(?:[\w-]+|"(?:[^"\\\n]|\\.)*"|'[^'\n]*')[ \t]*){{{limits.NESTING}}}""")
TOO_DEEP = f"its tables and lists nest more than {limits.NESTING} deep"
TOO_LONG = f"it holds an integer of more than {limits.DIGITS} digits"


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
        specs: dict[str, Any] = {"problem": self.problem}
        specs |= {f"algorithm.{i}": a for i, a in enumerate(label(self.algorithms).values())}
        if place := next(_users_classes(specs), None) or next(_code_in(data), None):
            raise InputError(
                f"a study file cannot hold Python code, and {place} is a function or a class of yours"
            )
        return tomli_w.dumps({key: _write_none(value) for key, value in data.items() if value is not None})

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
        checks.count("the bytes of a study file", file.stat().st_size, 0, limits.FILE_BYTES)
        data = _keys(_parse(_decode(files.read_bytes(file))), "the file")
        files.check_version(data.pop("format_version", 1), FORMAT_VERSION, file)
        return _study(data)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{file} is not valid TOML: {error}") from None
    except InputError as error:
        raise InputError(f"{file}: {error}") from None


def _decode(content: bytes) -> str:
    encoding = marked_encoding(content) or "utf-8"
    try:
        text = content.decode(encoding, "surrogateescape")
    except UnicodeDecodeError:
        raise InputError(f"it is not whole {encoding.upper()} text; save the file as UTF-8") from None
    lines = re.split(r"\r\n?|\n", text.lstrip(codecs.BOM_UTF8.decode()))
    for i, line in enumerate(lines):
        if stray := re.search(r"[\udc80-\udcff]", line):  # a byte that did not decode
            lines[i] = line[: stray.start()]
            if "#" not in lines[i]:  # in a comment, the code page does not matter
                raise InputError(f"line {i + 1} is not UTF-8; save the file as UTF-8")
    return "\n".join(lines)


def _parse(text: str) -> dict[str, Any]:
    if LONG_KEY.search(text):
        raise InputError(TOO_DEEP)
    try:
        data = tomllib.loads(text)
    except tomllib.TOMLDecodeError:
        raise
    except RecursionError:
        raise InputError(TOO_DEEP) from None
    except ValueError:  # Python's own limit on digits
        raise InputError(TOO_LONG) from None
    _check_limits(data, 0)
    return data


def _check_limits(value: Any, depth: int) -> None:
    if isinstance(value, int) and abs(value) >= 10**limits.DIGITS:
        raise InputError(TOO_LONG)
    if isinstance(value, dict | list):
        if depth > limits.NESTING:
            raise InputError(TOO_DEEP)
        for inner in value.values() if isinstance(value, dict) else value:
            _check_limits(inner, depth + 1)


def _write_none(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _write_none(inner) for key, inner in value.items()}
    if isinstance(value, list):
        return [_write_none(inner) for inner in value]
    return NONE if value is None else value


def _read_none(value: Any) -> Any:
    if isinstance(value, dict):
        is_none = len(value) == 1 and {_plain(key): _plain(inner) for key, inner in value.items()} == NONE
        return None if is_none else {key: _read_none(inner) for key, inner in value.items()}
    return [_read_none(inner) for inner in value] if isinstance(value, list) else value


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
    tuning = {key: _read_none(value) for key, value in tuning.items()}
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


def _plain(name: Any) -> str:
    return "".join(filter(str.isalnum, str(name).lower()))


def _built_in(cls: type) -> bool:
    return cls.__module__.partition(".")[0] == "jaxiv"


def _classes(base: type[Spec]) -> Iterator[type[Spec]]:
    """Every subclass that has been imported, so that a user's own can be named too."""
    for child in base.__subclasses__():
        if not child.__name__.startswith("_") and child not in ABSTRACT:
            yield child
        yield from _classes(child)


def _class_of(base: type[Spec], kind: Any, where: str) -> type[Spec]:
    """A built-in kind means the same in every program, whatever classes that defines."""
    wanted = ALIASES.get(_plain(kind), _plain(kind))
    found = [cls for cls in _classes(base) if _plain(cls.kind) == wanted]
    if not found:
        raise unknown(f"kind in {where}", kind, _kinds(base))
    # A notebook keeps every earlier definition of a class alive, but its name means the latest.
    current = [c for c in found if getattr(sys.modules.get(c.__module__), c.__qualname__, c) is c]
    found = list(filter(_built_in, found)) or current or found
    names = [f"{cls.__module__}.{cls.__qualname__}" for cls in found]
    if other := next((name for name in names if name != names[-1]), None):
        warn(f"the kind {kind!r} is read as {names[-1]}, but {other} has it too; give each its own `kind`")
    return found[-1]


def _kinds(base: type[Spec]) -> list[str]:
    return list(dict.fromkeys(cls.kind for cls in _classes(base)))


def _build(base: type[Spec], table: Any, where: str) -> Any:
    values = {key: _read_none(value) for key, value in _keys(table, where).items()}
    kind = values.pop("kind", "power_law" if base is StepRule else None)
    if kind is None:
        raise InputError(
            f"{where} needs a kind, one of: {', '.join(_kinds(base))}. Its keys are {', '.join(values)}"
        )
    cls = _class_of(base, kind, where)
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


def _users_classes(specs: Mapping[str, Any]) -> Iterator[str]:
    """Their places. Written out, one could be read back as a built-in."""
    for where, spec in specs.items():
        fields = paths.walk(spec, f"{where}.") if isinstance(spec, Spec) else ()
        for place, value, *_ in [(where, spec), *fields]:
            if isinstance(value, Spec) and not _built_in(type(value)):
                yield place


def _code_in(data: Any, where: str = "") -> Iterator[str]:
    if isinstance(data, dict) and "digest" in data:
        yield where.lstrip(".")
    for key, value in (
        data.items() if isinstance(data, dict) else enumerate(data) if isinstance(data, list) else ()
    ):
        yield from _code_in(value, f"{where}.{key}")

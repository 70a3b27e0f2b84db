"""From a study file's tables to problems, algorithms, steps and models, by their `kind`."""

import inspect
import sys
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from jaxiv.algorithms import Algorithm
from jaxiv.core import checks, paths
from jaxiv.core.errors import InputError, unknown, warn
from jaxiv.core.spec import Spec
from jaxiv.core.tracing import is_built_in_class
from jaxiv.models import Model, Module
from jaxiv.optimizers import Optimizer
from jaxiv.problems import Problem, Resampled, StatefulProblem
from jaxiv.schedules import OptaxSchedule, Schedule, StepRule
from jaxiv.storage import toml

ALIASES = {"twosls": "2sls", "lineariv": "linear", "confoundediv": "confounded", "nonlineariv": "nonlinear"}
ALIASES |= {"featurebasis": "basis"}
ALIASES |= {"heteroskedasticiv": "heteroskedastic"}
ABSTRACT = (Schedule, Resampled, StatefulProblem, Module)
NESTED: dict[str, type[Spec]] = {"algorithm": Algorithm, "problem": Problem}
NESTED |= dict.fromkeys(("model", "first_stage", "instruments"), Model)


def build(base: type[Spec], table: Any, where: str) -> Any:
    values = {key: toml.read_none(value) for key, value in toml.table(table, where).items()}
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
        if isinstance(value, dict) and key not in ("theta0", "gamma0"):
            values[key] = build(NESTED.get(key, StepRule), value, key)
    for key, parameter in parameters.items():
        if (
            parameter.default is parameter.empty
            and parameter.kind != parameter.VAR_KEYWORD
            and key not in values
        ):
            raise InputError(f"{where} ({cls.kind}) needs {key}")
    return cls(**values)


def users_classes(specs: Mapping[str, Any]) -> Iterator[str]:
    """Their places. Written out, one could be read back as a built-in."""
    for where, spec in specs.items():
        fields = paths.walk(spec, f"{where}.") if isinstance(spec, Spec) else ()
        for place, value, *_ in [(where, spec), *fields]:
            if isinstance(value, Spec) and not is_built_in_class(type(value)):
                yield place


def code_in(data: Any, where: str = "") -> Iterator[str]:
    if isinstance(data, dict) and "digest" in data:
        yield where.lstrip(".")
    for key, value in (
        data.items() if isinstance(data, dict) else enumerate(data) if isinstance(data, list) else ()
    ):
        yield from code_in(value, f"{where}.{key}")


def _classes(base: type[Spec]) -> Iterator[type[Spec]]:
    """Every subclass that has been imported, so that a user's own can be named too."""
    for child in base.__subclasses__():
        if not child.__name__.startswith("_") and child not in ABSTRACT:
            yield child
        yield from _classes(child)


def _class_of(base: type[Spec], kind: Any, where: str) -> type[Spec]:
    """A built-in kind means the same in every program, whatever classes that defines."""
    wanted = ALIASES.get(toml.plain(kind), toml.plain(kind))
    found = [cls for cls in _classes(base) if toml.plain(cls.kind) == wanted]
    if not found:
        raise unknown(f"kind in {where}", kind, _kinds(base))
    # A notebook keeps every earlier definition of a class alive, but its name means the latest.
    current = [c for c in found if getattr(sys.modules.get(c.__module__), c.__qualname__, c) is c]
    found = list(filter(is_built_in_class, found)) or current or found
    names = [f"{cls.__module__}.{cls.__qualname__}" for cls in found]
    if other := next((name for name in names if name != names[-1]), None):
        warn(f"the kind {kind!r} is read as {names[-1]}, but {other} has it too; give each its own `kind`")
    return found[-1]


def _kinds(base: type[Spec]) -> list[str]:
    return list(dict.fromkeys(cls.kind for cls in _classes(base)))


def _optax_schedule(values: dict[str, Any], where: str) -> OptaxSchedule:
    import optax

    valid = [name for name in dir(optax.schedules) if name.endswith(("_schedule", "_schedules", "_decay"))]
    name = checks.choice(f"function in {where}", values.pop("function", None), valid)
    if isinstance(values.get("boundaries_and_scales"), dict):
        values["boundaries_and_scales"] = _by_step(values["boundaries_and_scales"], where)
    if isinstance(values.get("schedules"), list):
        values["schedules"] = [_piece(piece, f"the schedules of {where}") for piece in values["schedules"]]
    try:
        return OptaxSchedule(getattr(optax.schedules, name)(**values))
    except (TypeError, ValueError) as error:
        raise InputError(f"{where}: {error}") from None


def _by_step(table: dict[str, Any], where: str) -> dict[int, float]:
    """TOML's keys are always text, and optax compares these with its count of steps."""
    scales: dict[int, float] = {}
    for text, scale in table.items():
        try:
            boundary: Any = float(text)
        except ValueError:
            boundary = text
        step = checks.count(f"each boundary in {where}", boundary, low=0)
        if step in scales:
            raise InputError(f"{where} has the boundary {step} twice")
        scales[step] = checks.real(f"the scale at boundary {step} in {where}", scale)
    return scales


def _piece(table: Any, where: str) -> Callable[[Any], Any]:
    """One of the schedules that `join_schedules` joins."""
    values = toml.table(table, where)
    checks.choice(f"kind in {where}", values.pop("kind", OptaxSchedule.kind), [OptaxSchedule.kind])
    return _optax_schedule(values, where).function

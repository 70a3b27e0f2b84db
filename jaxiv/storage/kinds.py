"""From a study file's tables to problems, algorithms, steps and models, by their `kind`.

>>> build(StepRule, {"kind": "constant", "value": 0.1}, "alpha")
Constant(value=0.1)
"""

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

# A kind may also be spelt as its class. These are the classes whose names differ from their kinds.
KIND_OF_CLASS_NAME = {
    "twosls": "2sls",
    "lineariv": "linear",
    "confoundediv": "confounded",
    "nonlineariv": "nonlinear",
    "heteroskedasticiv": "heteroskedastic",
    "featurebasis": "basis",
}
NOT_IN_FILES = (Schedule, Resampled, StatefulProblem, Module)  # they are abstract, or hold Python objects
# What a table inside a table describes, by its key. Under any other key it is a step size.
BASE_OF_KEY: dict[str, type[Spec]] = {
    "algorithm": Algorithm,
    "problem": Problem,
    "model": Model,
    "first_stage": Model,
    "instruments": Model,
}
STARTING_WEIGHTS = ("theta0", "gamma0")  # a table under these keys is a pytree of numbers


def build(base: type[Spec], table: Any, where: str) -> Any:
    """The instance of a subclass of `base` that a table describes. Errors call the table `where`."""
    arguments = {key: toml.read_none(value) for key, value in toml.table(table, where).items()}
    kind = arguments.pop("kind", "power_law" if base is StepRule else None)
    if kind is None:
        raise InputError(
            f"{where} needs a kind, one of: {', '.join(_kinds(base))}. Its keys are {', '.join(arguments)}"
        )
    cls = _class_of(base, kind, where)
    if cls is OptaxSchedule:
        return _optax_schedule(arguments, where)
    parameters = inspect.signature(cls).parameters
    for key, value in arguments.items():
        if key not in parameters and cls is not Optimizer:  # which passes any key on to optax
            raise unknown(f"key in {where} ({cls.kind})", key, parameters)
        if isinstance(value, dict) and key not in STARTING_WEIGHTS:
            arguments[key] = build(BASE_OF_KEY.get(key, StepRule), value, key)
    for key, parameter in parameters.items():
        is_required = parameter.default is parameter.empty and parameter.kind != parameter.VAR_KEYWORD
        if is_required and key not in arguments:
            raise InputError(f"{where} ({cls.kind}) needs {key}")
    return cls(**arguments)


def places_of_users_classes(specs: Mapping[str, Any]) -> Iterator[str]:
    """The dotted name of each instance of a user's class among these named specs, or nested in them."""
    for where, spec in specs.items():
        fields = paths.walk(spec, f"{where}.") if isinstance(spec, Spec) else ()
        for place, value, *_ in [(where, spec), *fields]:
            if isinstance(value, Spec) and not is_built_in_class(type(value)):
                yield place


def places_of_code(description: Any, where: str = "") -> Iterator[str]:
    """The dotted name of each thing that `describe` could record only by a digest, such as a function."""
    if isinstance(description, dict):
        if "digest" in description:
            yield where.lstrip(".")
        for key, item in description.items():
            yield from places_of_code(item, f"{where}.{key}")
    elif isinstance(description, list):
        for i, item in enumerate(description):
            yield from places_of_code(item, f"{where}.{i}")


def _subclasses(base: type[Spec]) -> Iterator[type[Spec]]:
    """Every subclass that has been imported, so that a user's own can be named too."""
    for child in base.__subclasses__():
        if not child.__name__.startswith("_") and child not in NOT_IN_FILES:
            yield child
        yield from _subclasses(child)


def _class_of(base: type[Spec], kind: Any, where: str) -> type[Spec]:
    """The subclass of this kind: the built-in if there is one, and else the user's latest definition."""
    spelling = toml.normalised(kind)
    wanted = KIND_OF_CLASS_NAME.get(spelling, spelling)
    matches = [cls for cls in _subclasses(base) if toml.normalised(cls.kind) == wanted]
    if not matches:
        raise unknown(f"kind in {where}", kind, _kinds(base))
    built_in = [cls for cls in matches if is_built_in_class(cls)]
    current = [cls for cls in matches if not _was_redefined(cls)]
    candidates = built_in or current or matches
    *other_names, name = (f"{cls.__module__}.{cls.__qualname__}" for cls in candidates)
    rivals = [other for other in other_names if other != name]
    if rivals:
        warn(f"the kind {kind!r} is read as {name}, but {rivals[0]} has it too; give each its own `kind`")
    return candidates[-1]


def _was_redefined(cls: type) -> bool:
    """Whether its name means another class by now. A notebook keeps every earlier definition alive."""
    return getattr(sys.modules.get(cls.__module__), cls.__qualname__, cls) is not cls


def _kinds(base: type[Spec]) -> list[str]:
    return list(dict.fromkeys(cls.kind for cls in _subclasses(base)))


def _optax_schedule(values: dict[str, Any], where: str) -> OptaxSchedule:
    """The schedule of optax that the key "function" names, with the other keys as its arguments."""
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
    """A table of scales with whole numbers as its keys, as optax needs them. TOML's keys are always text."""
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

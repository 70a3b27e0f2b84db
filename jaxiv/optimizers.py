"""optax transformations in place of the plain step, with hyperparameters that are pytree leaves."""

import contextlib
import dataclasses
import functools
import inspect
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxiv.core import checks, paths
from jaxiv.core.checks import NON_NEGATIVE, POSITIVE, REAL, Range
from jaxiv.core.config import numpy_promotion
from jaxiv.core.errors import InputError, JaxivError, unknown
from jaxiv.core.graph import is_key
from jaxiv.core.slopes import with_finite_slopes
from jaxiv.core.spec import field
from jaxiv.core.tracing import record
from jaxiv.core.types import Setting, Tree
from jaxiv.schedules import Constant, OptaxSchedule, Schedule, StepRule

SAMPLE = np.zeros((2, 2))  # stands in for the parameters, before they are known
DECAYS = ("b1", "b2", "b3", "decay", "momentum", "rho")  # optax's names for numbers between 0 and 1


class Optimizer(StepRule):
    """An optax transformation, built inside the scan by `factory(**hyperparameters)`.

    `factory` is a function, or the name of one in `optax` or `optax.contrib`. Each number or schedule given
    here can be swept and tuned under its name, as in "alpha.learning_rate". Numbers left at optax's defaults
    cannot. One that optax needs as a plain Python value, such as a size, can be swept but not tuned.

    >>> Optimizer("adam", learning_rate=0.01, b1=0.9).values_by_name()["b1"]
    0.9
    """

    factory: Any = field(static=True)
    numbers: dict[str, Any] = field()  # the hyperparameters that are leaves: numbers and schedules
    options: tuple[tuple[str, Any], ...] = field(static=True)  # the others, as (name, value)

    def __init__(self, factory: str | Callable[..., Any], **hyperparameters: Any) -> None:
        name = factory if isinstance(factory, str) else getattr(factory, "__name__", "")
        if _optax_functions().get(name) is factory:
            factory = name  # so that it can be written to a study file
        vars(self).update(factory=factory)
        try:
            inspect.signature(self._function()).bind(**hyperparameters)
        except TypeError as error:
            raise InputError(f"the optimizer {name} cannot take these hyperparameters: {error}") from None
        numbers, options = _split_hyperparameters(factory, hyperparameters)
        for key in _untraceable(self._function(), hyperparameters, list(numbers)):
            del numbers[key]
            options[key] = np.asarray(hyperparameters[key]).tolist()
        vars(self).update(numbers=numbers, options=tuple(sorted(options.items())))

    @staticmethod
    def metadata_of(name: str) -> Mapping[str, Any]:
        """The valid range of a hyperparameter and how it is tuned, as far as its `name` tells."""
        if name == "learning_rate":
            return {"within": NON_NEGATIVE, "tune": POSITIVE, "calmer": -1}
        return {"within": Range(0.0, 1.0) if name in DECAYS else NON_NEGATIVE}

    def _metadata(self, name: str) -> Mapping[str, Any]:
        """`metadata_of`, corrected where the present value shows that the name means something else."""
        if name not in self.numbers:
            return {"static": True}
        by_name = self.metadata_of(name)
        value = self.numbers[name]
        if isinstance(value, Schedule) or checks.traced(value):
            return by_name
        if np.min(value, initial=0) < 0:  # tuning keeps its sign, if it has one
            within = Range(high=0.0) if np.max(value) <= 0 else REAL
            return {"within": within, "tune": within if "tune" in by_name else None}
        if np.max(value, initial=0) > by_name["within"].high:  # it only has the name of a decay
            return {"within": NON_NEGATIVE}
        return by_name

    def values_by_name(self) -> dict[str, Any]:
        return {"factory": self.factory, **self.numbers, **dict(self.options)}

    def resolve(self, setting: Setting, stage: str) -> StepRule:
        resolved = {
            name: value.resolve(setting, stage)
            for name, value in self.numbers.items()
            if isinstance(value, StepRule)
        }
        return self.replace(**resolved) if resolved else self

    def init(self, params: Tree) -> Tree:
        with self._explaining_failures():
            return self._build(self._numbers_at(1.0)).init(params)

    def descend(self, params: Tree, gradient: Tree, memory: Tree, t: jax.Array) -> tuple[Tree, Tree]:
        def update(numbers: dict[str, Any], *arguments: Tree) -> tuple[Tree, Tree]:
            return self._build(numbers).update(*arguments)

        numbers = self._numbers_at(t)
        with self._explaining_failures():
            moves, memory = with_finite_slopes(update, numbers, gradient, memory, params)
            if jax.tree.map(np.shape, moves) != jax.tree.map(np.shape, params):  # it would broadcast
                raise ValueError("its update is not shaped like the parameters; it may expect a batch")
        return jax.tree.map(lambda param, move: param + move, params, moves), memory

    def _function(self) -> Callable[..., Any]:
        """The factory itself, where the field holds only its name."""
        if not isinstance(self.factory, str):
            return self.factory
        functions = _optax_functions()
        if self.factory not in functions:
            raise unknown("optax function", self.factory, (name for name in functions if name[0].islower()))
        return functions[self.factory]

    def _numbers_at(self, t: Any) -> dict[str, Any]:
        """The numeric hyperparameters, with each schedule evaluated at step `t`."""
        return {
            name: value(t) if isinstance(value, Schedule) else value for name, value in self.numbers.items()
        }

    def _build(self, numbers: dict[str, Any]) -> Any:
        return self._function()(**numbers, **dict(self.options))

    @contextlib.contextmanager
    def _explaining_failures(self) -> Iterator[None]:
        """Run optax under the promotion rules that it needs, and turn its failures into an `InputError`."""
        try:
            with numpy_promotion():
                yield
        except JaxivError:
            raise
        except Exception as error:  # optax raises all sorts
            first_line, _, _ = str(error).partition("\n")
            cause = f"{type(error).__name__}: {first_line}"
            if isinstance(error, TypeError) and "required keyword-only" in cause:
                cause = (
                    f"it needs the value of a loss, and these updates are not the gradient of one ({cause})"
                )
            name = f"the optimizer {self.factory}" if isinstance(self.factory, str) else "the optimizer"
            raise InputError(f"{name} cannot be used as a step: {cause}") from error


@dataclasses.dataclass(frozen=True)
class Prebuilt:
    """Stands as the factory of a transformation that the user has already built, such as `optax.adam(0.1)`.

    Its numbers are hidden in a closure, unless it was made by `optax.inject_hyperparams`. That keeps them in
    the transformation's state, where each update can be handed new ones.
    """

    transformation: Any

    def __call__(self, **numbers: Any) -> Any:
        """The transformation, with these values in place of its injected ones."""
        for name in numbers.keys() & self.settled:
            if not np.array_equal(numbers[name], self.injected[name]):
                raise InputError(
                    f"optax reads {name} only when it starts, or copies it then, and inject_hyperparams has "
                    f"already fixed it there; to change it, use jaxiv.Optimizer(factory, {name}=...)"
                )

        def update(gradient: Tree, memory: Any, params: Tree) -> tuple[Tree, Tree]:
            changeable = {name: value for name, value in numbers.items() if name not in self.settled}
            memory = memory._replace(hyperparams={**memory.hyperparams, **changeable})
            return self.transformation.update(gradient, memory, params)

        return self.transformation._replace(update=update) if numbers else self.transformation

    @functools.cached_property
    def injected(self) -> dict[str, Any]:
        """The numbers that `inject_hyperparams` exposes, by name, but for those that follow a schedule."""
        scheduled = getattr(self._memory, "hyperparams_states", {})
        exposed = getattr(self._memory, "hyperparams", {})
        return {name: _as_written(value) for name, value in exposed.items() if name not in scheduled}

    @functools.cached_property
    def settled(self) -> set[str]:
        """The injected numbers that cannot be changed: no update reads them, or the start has copied them."""

        def update(numbers: list[Any], gradient: jax.Array, memory: Any) -> Any:
            changed = {**memory.hyperparams, **dict(zip(self.injected, numbers, strict=True))}
            moves, memory = self.transformation.update(
                gradient, memory._replace(hyperparams=changed), gradient
            )
            return moves, memory.inner_state

        try:
            with numpy_promotion():
                graph = record(update, list(self.injected.values()), SAMPLE, self._memory).graph
        except Exception:  # a run will say why
            return set()
        unread = {name for i, name in enumerate(self.injected) if i not in graph.reads(graph.outputs)}
        return unread | set(filter(self._starts_the_state, self.injected))

    def _starts_the_state(self, name: str) -> bool:
        """Whether some array of the first state is filled with this injected number."""
        value = self._memory.hyperparams[name]
        leaves = jax.tree.leaves(self._memory.inner_state)
        if checks.traced((value, leaves)) or np.ndim(value):
            return False
        value = np.asarray(value)
        if value in (0, 1):  # any state may start there
            return False
        arrays = [np.asarray(leaf) for leaf in leaves if not is_key(leaf)]
        return any(array.size and (array == value).all() for array in arrays)

    @functools.cached_property
    def _memory(self) -> Any:
        """The transformation's first state, for the `SAMPLE` parameters."""
        try:
            with jax.ensure_compile_time_eval(), numpy_promotion():
                return self.transformation.init(jnp.asarray(SAMPLE))
        except Exception:  # it wants parameters of some structure, and then shows no numbers
            return None


def as_step(name: str, value: Any) -> StepRule:
    """A step rule from a number, a schedule, an optax schedule or an optax transformation."""
    if isinstance(value, StepRule):
        return value
    if hasattr(value, "init") and hasattr(value, "update"):
        factory = Prebuilt(value)
        return Optimizer(factory, **factory.injected)
    if callable(value):
        rule = OptaxSchedule(value)
        with jax.ensure_compile_time_eval(), numpy_promotion():
            checks.real(f"the first step of {name}", value(0), NON_NEGATIVE)
        return rule
    return Constant(checks.real(name, value, NON_NEGATIVE))


def _split_hyperparameters(factory: Any, given: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The numbers and schedules, checked; and all the other options."""
    numbers: dict[str, Any] = {}
    options: dict[str, Any] = {}
    for name, value in given.items():
        if isinstance(value, OptaxSchedule) and name.endswith("_fn"):  # optax calls it with its own count
            options[name] = value.function
        elif isinstance(value, Schedule) or (name == "learning_rate" and callable(value)):
            numbers[name] = as_step(name, value)
        elif paths.is_numeric(value) and not is_key(value) and not _is_no_limit(name, value):
            within = _valid_range(factory, name, given)
            numbers[name] = checks.real(f"Optimizer.{name}", value, within, ndim=None)
        else:
            options[name] = tuple(value) if isinstance(value, list) else value
    return numbers, options


def _valid_range(factory: Any, name: str, hyperparameters: Mapping[str, Any]) -> Range:
    """Any real number, but for the rates and decays of optax's own functions, whose meaning we know."""
    if not isinstance(factory, str):
        return REAL
    if name == "learning_rate" and hyperparameters.get("flip_sign", True):
        return NON_NEGATIVE
    return Range(0.0, 1.0) if name in DECAYS else REAL


def _is_no_limit(name: str, value: Any) -> bool:
    """Whether it is an infinite bound, such as `max_norm=inf`. That is passed on as a plain number."""
    return isinstance(value, float) and math.isinf(value) and name not in ("learning_rate", *DECAYS)


def _as_written(number: Any) -> Any:
    """Undo optax's rounding to float32: the shortest decimal that rounds so is what the user wrote."""
    return number if checks.traced(number) else np.asarray(number).astype(str).astype(float)[()]


@functools.cache
def _optax_functions() -> dict[str, Any]:
    import optax

    modules = (optax.contrib, optax)
    return {name: value for module in modules for name, value in vars(module).items() if callable(value)}


# A sweep builds an optimizer for each point. Each entry keeps its function alive, so that no id is reused.
_untraceable_cache: dict[str, tuple[Any, list[str]]] = {}


def _untraceable(function: Callable[..., Any], given: dict[str, Any], names: list[str]) -> list[str]:
    """Those of the hyperparameters `names` that must stay plain Python numbers.

    The factory branches on them, or makes shapes of them. They are found by trying to trace one update.
    """
    if isinstance(function, Prebuilt):
        return [name for name in names if name in function.settled and not checks.traced(given[name])]
    varying = [name for name in names if callable(given[name]) or checks.traced(given[name])]
    concrete = given | dict.fromkeys(varying, 0.5)  # a value that is valid for a rate and for a decay

    def can_trace(traced_names: list[str]) -> bool:
        def step(numbers: dict[str, Any], params: jax.Array) -> Any:
            transformation = function(**concrete | numbers)
            return transformation.update(params, transformation.init(params), params)

        try:
            with numpy_promotion():
                record(step, {name: concrete[name] for name in traced_names}, SAMPLE)
        except Exception:
            return False
        return True

    # The answer depends on which numbers are given and on the other options, but not on the numbers' values.
    key = repr((id(function), [(name, name in names or value) for name, value in given.items()]))
    if key not in _untraceable_cache:
        if can_trace(names):
            _untraceable_cache[key] = function, []
        elif can_trace([]):
            _untraceable_cache[key] = function, [name for name in names if not can_trace([name])]
        else:  # it needs other parameters than the sample, so whole numbers are taken for sizes
            return [name for name in names if isinstance(given[name], int)]
    _, untraceable = _untraceable_cache[key]
    for name in untraceable:
        if name in varying:
            raise InputError(f"this optimizer needs {name} as a plain number, not a schedule or a traced one")
    return untraceable

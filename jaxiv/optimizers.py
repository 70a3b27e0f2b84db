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
DECAYS = ("b1", "b2", "b3", "decay", "momentum", "rho")


class Optimizer(StepRule):
    """An optax transformation, built inside the scan by `factory(**hyperparameters)`.

    `factory` is a function, or the name of one in `optax` or `optax.contrib`. Each number or schedule given
    here can be swept and tuned under its name, as in "alpha.learning_rate". Numbers left at optax's defaults
    cannot. One that optax needs as a plain Python value, such as a size, can be swept but not tuned.

    >>> Optimizer("adam", learning_rate=0.01, b1=0.9).values_by_name()["b1"]
    0.9
    """

    factory: Any = field(static=True)
    numbers: dict[str, Any] = field()
    options: tuple[tuple[str, Any], ...] = field(static=True)

    def __init__(self, factory: str | Callable[..., Any], **hyperparameters: Any) -> None:
        name = factory if isinstance(factory, str) else getattr(factory, "__name__", "")
        if _shipped().get(name) is factory:
            factory = name  # so that it can be written to a study file
        vars(self).update(factory=factory)
        try:
            inspect.signature(self._function()).bind(**hyperparameters)
        except TypeError as error:
            raise InputError(f"the optimizer {name} cannot take these hyperparameters: {error}") from None
        numbers: dict[str, Any] = {}
        options: dict[str, Any] = {}
        for key, value in hyperparameters.items():
            if isinstance(value, OptaxSchedule) and key.endswith("_fn"):  # optax calls it with its own count
                options[key] = value.function
            elif isinstance(value, Schedule) or (key == "learning_rate" and callable(value)):
                numbers[key] = as_step(key, value)
            elif paths.is_numeric(value) and not is_key(value) and not _is_no_limit(key, value):
                within = _valid_range(factory, key, hyperparameters)
                numbers[key] = checks.real(f"Optimizer.{key}", value, within, ndim=None)
            else:
                options[key] = tuple(value) if isinstance(value, list) else value
        for key in _plain_numbers(self._function(), hyperparameters, list(numbers)):
            options[key], _ = np.asarray(hyperparameters[key]).tolist(), numbers.pop(key)
        vars(self).update(numbers=numbers, options=tuple(sorted(options.items())))

    @staticmethod
    def metadata_of(name: str) -> Mapping[str, Any]:
        if name == "learning_rate":
            return {"within": NON_NEGATIVE, "tune": POSITIVE, "calmer": -1}
        return {"within": Range(0.0, 1.0) if name in DECAYS else NON_NEGATIVE}

    def _metadata(self, name: str) -> Mapping[str, Any]:
        if name not in self.numbers:
            return {"static": True}
        usual, value = self.metadata_of(name), self.numbers[name]
        if isinstance(value, Schedule) or checks.traced(value):
            return usual
        if np.min(value, initial=0) < 0:  # tuning keeps its sign, if it has one
            within = Range(high=0.0) if np.max(value) <= 0 else REAL
            return {"within": within, "tune": within if "tune" in usual else None}
        if np.max(value, initial=0) > usual["within"].high:  # it only has the name of a decay
            return {"within": NON_NEGATIVE}
        return usual

    def values_by_name(self) -> dict[str, Any]:
        return {"factory": self.factory, **self.numbers, **dict(self.options)}

    def resolve(self, setting: Setting, stage: str) -> StepRule:
        rules = {k: v.resolve(setting, stage) for k, v in self.numbers.items() if isinstance(v, StepRule)}
        return self.replace(**rules) if rules else self

    def init(self, params: Tree) -> Tree:
        with self._explained():
            return self._build(self._values(1.0)).init(params)

    def descend(self, params: Tree, gradient: Tree, memory: Tree, t: jax.Array) -> tuple[Tree, Tree]:
        def update(values: dict[str, Any], *arguments: Tree) -> tuple[Tree, Tree]:
            return self._build(values).update(*arguments)

        values = self._values(t)
        with self._explained():
            moves, memory = with_finite_slopes(update, values, gradient, memory, params)
            if jax.tree.map(np.shape, moves) != jax.tree.map(np.shape, params):  # it would broadcast
                raise ValueError("its update is not shaped like the parameters; it may expect a batch")
        return jax.tree.map(lambda p, move: p + move, params, moves), memory

    def _function(self) -> Callable[..., Any]:
        if not isinstance(self.factory, str):
            return self.factory
        if self.factory not in _shipped():
            raise unknown("optax function", self.factory, (n for n in _shipped() if n[0].islower()))
        return _shipped()[self.factory]

    def _values(self, t: Any) -> dict[str, Any]:
        return {k: v(t) if isinstance(v, Schedule) else v for k, v in self.numbers.items()}

    def _build(self, values: dict[str, Any]) -> Any:
        return self._function()(**values, **dict(self.options))

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            with numpy_promotion():
                yield
        except JaxivError:
            raise
        except Exception as error:  # optax raises all sorts
            cause = f"{type(error).__name__}: {str(error).partition(chr(10))[0]}"
            if isinstance(error, TypeError) and "required keyword-only" in cause:
                cause = (
                    f"it needs the value of a loss, and these updates are not the gradient of one ({cause})"
                )
            name = f"the optimizer {self.factory}" if isinstance(self.factory, str) else "the optimizer"
            raise InputError(f"{name} cannot be used as a step: {cause}") from error


@dataclasses.dataclass(frozen=True)
class Prebuilt:
    """The factory of a finished transformation. Only `optax.inject_hyperparams` exposes its numbers."""

    transformation: Any

    def __call__(self, **numbers: Any) -> Any:
        for name in numbers.keys() & self.settled:
            if not np.array_equal(numbers[name], self.injected[name]):
                raise InputError(
                    f"optax reads {name} only when it starts, or copies it then, and inject_hyperparams has "
                    f"already fixed it there; to change it, use jaxiv.Optimizer(factory, {name}=...)"
                )

        def update(gradient: Tree, memory: Any, params: Tree) -> tuple[Tree, Tree]:
            moving = {k: v for k, v in numbers.items() if k not in self.settled}
            memory = memory._replace(hyperparams={**memory.hyperparams, **moving})
            return self.transformation.update(gradient, memory, params)

        return self.transformation._replace(update=update) if numbers else self.transformation

    @functools.cached_property
    def injected(self) -> dict[str, Any]:
        scheduled = getattr(self._memory, "hyperparams_states", {})
        given = {k: v for k, v in getattr(self._memory, "hyperparams", {}).items() if k not in scheduled}
        # optax rounded them to float32; the shortest decimal is what the user wrote.
        return {
            k: v if checks.traced(v) else np.asarray(v).astype(str).astype(float)[()]
            for k, v in given.items()
        }

    @functools.cached_property
    def settled(self) -> set[str]:
        """The injected numbers that no update reads, or that are copied into the state at the start."""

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
        value, leaves = self._memory.hyperparams[name], jax.tree.leaves(self._memory.inner_state)
        if checks.traced((value, leaves)) or np.ndim(value):
            return False
        value = np.asarray(value)
        if value in (0, 1):  # any state may start there
            return False
        arrays = [np.asarray(leaf) for leaf in leaves if not is_key(leaf)]
        return any(array.size and (array == value).all() for array in arrays)

    @functools.cached_property
    def _memory(self) -> Any:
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
        built = Prebuilt(value)
        return Optimizer(built, **built.injected)
    if callable(value):
        rule = OptaxSchedule(value)
        with jax.ensure_compile_time_eval(), numpy_promotion():
            checks.real(f"the first step of {name}", value(0), NON_NEGATIVE)
        return rule
    return Constant(checks.real(name, value, NON_NEGATIVE))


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


@functools.cache
def _shipped() -> dict[str, Any]:
    import optax

    return {k: v for module in (optax.contrib, optax) for k, v in vars(module).items() if callable(v)}


# A sweep builds an optimizer for each point. Each entry keeps its function alive, so that no id is reused.
_found_plain: dict[str, tuple[Any, list[str]]] = {}


def _plain_numbers(function: Callable[..., Any], given: dict[str, Any], names: list[str]) -> list[str]:
    """Those of `names` that cannot be traced: the factory branches on them, or makes shapes of them."""
    if isinstance(function, Prebuilt):
        return [name for name in names if name in function.settled and not checks.traced(given[name])]
    start = {k: 0.5 if k in names and (callable(v) or checks.traced(v)) else v for k, v in given.items()}
    key = repr((id(function), [(k, k in names or v) for k, v in given.items()]))

    def runs(traced: list[str]) -> bool:
        def step(numbers: dict[str, Any], params: jax.Array) -> Any:
            built = function(**start | numbers)
            return built.update(params, built.init(params), params)

        try:
            with numpy_promotion():
                record(step, {name: start[name] for name in traced}, SAMPLE)
        except Exception:
            return False
        return True

    if key not in _found_plain:
        if runs(names):
            _found_plain[key] = function, []
        elif runs([]):
            _found_plain[key] = function, [name for name in names if not runs([name])]
        else:  # it needs other parameters than the sample
            return [name for name in names if isinstance(given[name], int)]
    if moving := [name for name in _found_plain[key][1] if start[name] is not given[name]]:
        raise InputError(
            f"this optimizer needs {moving[0]} as a plain number, not a schedule or a traced one"
        )
    return _found_plain[key][1]

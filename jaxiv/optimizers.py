"""optax transformations in place of the plain step, with hyperparameters that are pytree leaves."""

import dataclasses
import inspect
from collections.abc import Callable, Mapping
from typing import Any

import jax

from jaxiv.core import checks, paths
from jaxiv.core.checks import NON_NEGATIVE, POSITIVE, Range
from jaxiv.core.errors import InputError, unknown
from jaxiv.core.spec import field
from jaxiv.core.types import Setting, Tree
from jaxiv.schedules import Constant, OptaxSchedule, Schedule, StepRule

DECAYS = ("b1", "b2", "b3", "decay", "momentum", "rho")


class Optimizer(StepRule):
    """An optax transformation, built inside the scan by `factory(**hyperparameters)`.

    `factory` is a function, or the name of one in optax. Each number or schedule given here can be swept
    and tuned under its name, as in "alpha.learning_rate". Numbers left at optax's defaults cannot.

    >>> Optimizer("adam", learning_rate=0.01, b1=0.9).values_by_name()["b1"]
    0.9
    """

    factory: Any = field(static=True)
    numbers: dict[str, Any] = field()
    options: tuple[tuple[str, Any], ...] = field(static=True)

    def __init__(self, factory: str | Callable[..., Any], **hyperparameters: Any) -> None:
        import optax

        name = factory if isinstance(factory, str) else getattr(factory, "__name__", "")
        if getattr(optax, name, None) is factory:
            factory = name  # so that it can be written to a study file
        numbers, options = {}, {}
        for key, value in hyperparameters.items():
            if key == "learning_rate" and callable(value):
                numbers[key] = as_step(key, value)
            elif isinstance(value, Schedule):
                numbers[key] = value
            elif paths.is_numeric(value):
                numbers[key] = checks.real(f"Optimizer.{key}", value, self.metadata_of(key)["within"])
            else:
                options[key] = value
        vars(self).update(factory=factory, numbers=numbers, options=tuple(options.items()))
        try:
            inspect.signature(self._function()).bind(**hyperparameters)
        except TypeError as error:
            raise InputError(f"the optimizer {name} cannot take these hyperparameters: {error}") from None

    @staticmethod
    def metadata_of(name: str) -> Mapping[str, Any]:
        if name == "learning_rate":
            return {"within": NON_NEGATIVE, "tune": POSITIVE, "calmer": -1}
        return {"within": Range(0.0, 1.0) if name in DECAYS else NON_NEGATIVE}

    def values_by_name(self) -> dict[str, Any]:
        return {"factory": self.factory, **self.numbers, **dict(self.options)}

    def resolve(self, setting: Setting, stage: str) -> StepRule:
        rules = {k: v.resolve(setting, stage) for k, v in self.numbers.items() if isinstance(v, StepRule)}
        return self.replace(**rules) if rules else self

    def init(self, params: Tree) -> Tree:
        return self._build(1.0).init(params)

    def descend(self, params: Tree, gradient: Tree, memory: Tree, t: jax.Array) -> tuple[Tree, Tree]:
        moves, memory = self._build(t).update(jax.tree.map(_off_zero, gradient), memory, params)
        return jax.tree.map(lambda p, move: p + move, params, moves), memory

    def _function(self) -> Callable[..., Any]:
        import optax

        if not isinstance(self.factory, str):
            return self.factory
        if not callable(getattr(optax, self.factory, None)):
            raise unknown("optax function", self.factory, (n for n in dir(optax) if n[0].islower()))
        return getattr(optax, self.factory)

    def _build(self, t: Any) -> Any:
        values = {k: v(t) if isinstance(v, Schedule) else v for k, v in self.numbers.items()}
        return self._function()(**values, **dict(self.options))


@jax.custom_jvp
def _off_zero(gradient: jax.Array) -> jax.Array:
    """The identity; but while differentiating, a zero moves off the kink of Adam's root or of a norm.

    OTSG's first gradient is exactly zero, and would make every derivative NaN.
    """
    return gradient


@_off_zero.defjvp
def _off_zero_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    return primals[0] + jax.numpy.where(primals[0] == 0, 1e-15, 0), tangents[0]


@dataclasses.dataclass(frozen=True)
class Prebuilt:
    """The factory of a finished transformation. Only `optax.inject_hyperparams` exposes its numbers."""

    transformation: Any

    def __call__(self, **numbers: Any) -> Any:
        def update(gradient: Tree, memory: Any, params: Tree) -> tuple[Tree, Tree]:
            memory = memory._replace(hyperparams={**memory.hyperparams, **numbers})
            return self.transformation.update(gradient, memory, params)

        return self.transformation._replace(update=update) if numbers else self.transformation


def as_step(name: str, value: Any) -> StepRule:
    """A step rule from a number, a schedule, an optax schedule or an optax transformation."""
    if isinstance(value, StepRule):
        return value
    if hasattr(value, "init") and hasattr(value, "update"):
        memory = value.init(jax.numpy.zeros(1))
        scheduled = getattr(memory, "hyperparams_states", {})
        injected = {k: v for k, v in getattr(memory, "hyperparams", {}).items() if k not in scheduled}
        # optax rounded them to float32; the shortest decimal is what the user wrote.
        return Optimizer(Prebuilt(value), **{k: float(str(v)) for k, v in injected.items()})
    if callable(value):
        rule = OptaxSchedule(value)
        with jax.ensure_compile_time_eval():
            checks.real(f"the first step of {name}", value(0), NON_NEGATIVE)
        return rule
    return Constant(checks.real(name, value, NON_NEGATIVE))

"""Nonlinear models: a g(theta, x), or a first stage. Any differentiable function serves; these ship."""

import itertools
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from jaxiv.core import checks, limits
from jaxiv.core.checks import POSITIVE
from jaxiv.core.errors import InputError
from jaxiv.core.spec import Spec, field, number, option, size
from jaxiv.core.types import Tree

ACTIVATIONS = {"tanh": jnp.tanh, "relu": jax.nn.relu, "softplus": jax.nn.softplus}


class Model(Spec):
    """A function g(theta, x) for one row that also knows its own start."""

    def init(self, d_x: int) -> Tree:
        """The starting parameters, for inputs of length `d_x`."""
        raise NotImplementedError

    def __call__(self, theta: Tree, x: jax.Array) -> jax.Array:
        """The prediction for one input `x`: a scalar."""
        raise NotImplementedError


class FeatureBasis(Model):
    """A model that is linear in fixed features of x. Theta starts at zero.

        g(theta, x) = theta . features(x)

    >>> FeatureBasis("polynomial", count=2, span=1.0).features(jnp.array([3.0])).tolist()
    [1.0, 3.0, 9.0]

    Args:
        basis: Gaussian bumps ("rbf"), the powers of x / span ("polynomial"), or a function of x that returns
            a vector.
        count: A built-in basis has a constant, and this many functions of each coordinate of x.
        span: The bumps are spread evenly over [-span, span].
    """

    kind: ClassVar[str] = "basis"
    basis: str | Callable[[jax.Array], jax.Array] = option(
        "rbf", among=("rbf", "polynomial"), or_function=True
    )
    count: int = size(7, low=2, high=limits.WIDTH)
    span: float = number(4.0, POSITIVE)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.basis == "polynomial":
            checks.count("the count of a polynomial basis", self.count, high=limits.UNROLLED)

    def features(self, x: jax.Array) -> jax.Array:
        """The vector of features of one input."""
        if callable(self.basis):
            return self.basis(x)
        scaled = x / self.span
        if self.basis == "rbf":
            centres = jnp.linspace(-1, 1, self.count)
            distance = (scaled[:, None] - centres[None]) * (self.count - 1) / 2  # in spacings of the centres
            terms = jnp.exp(-(distance**2) / 2)
        else:
            terms = jnp.stack([scaled**k for k in range(1, self.count + 1)], axis=1)
        return jnp.concatenate([jnp.ones(1), terms.ravel()])

    def init(self, d_x: int) -> jax.Array:
        return jnp.zeros_like(self.features(jnp.zeros(d_x)))

    def __call__(self, theta: jax.Array, x: jax.Array) -> jax.Array:
        return theta @ self.features(x)


def _widths(name: str, value: object) -> tuple[int, ...]:
    widths = tuple(value) if isinstance(value, tuple | list) else (value,)
    if not widths:
        raise InputError(f"{name} must name at least one layer")
    checks.count(f"the number of layers in {name}", len(widths), high=limits.UNROLLED)
    return tuple(checks.count(name, width, high=limits.WIDTH) for width in widths)


class MLP(Model):
    """A fully connected network with one output, which starts at zero.

    Each hidden layer maps x to `activation(x @ weight + bias)`, and the last layer is linear.

    >>> [layer["weight"].shape for layer in MLP(hidden=(8, 4)).init(d_x=2)]
    [(2, 8), (8, 4), (4,)]

    Args:
        hidden: The width of each hidden layer.
        activation: "tanh", "relu" or "softplus".
        seed: Gives the weights that every trial starts from.
    """

    hidden: tuple[int, ...] = field((16,), _widths, static=True)
    activation: str = option("tanh", among=tuple(ACTIVATIONS))
    seed: int = size(0, low=0, high=2**63 - 1)

    def init(self, d_x: int) -> Tree:
        def normal(index: int, *shape: int) -> jax.Array:  # float32, so both precisions start alike
            key = jax.random.fold_in(jax.random.key(self.seed), index)
            return jax.random.normal(key, shape, jnp.float32).astype(float)

        layers = [
            {"weight": normal(2 * i, inputs, outputs) / inputs**0.5, "bias": normal(2 * i + 1, outputs)}
            for i, (inputs, outputs) in enumerate(itertools.pairwise((d_x, *self.hidden)))
        ]
        return [*layers, {"weight": jnp.zeros(self.hidden[-1]), "bias": jnp.zeros(())}]

    def __call__(self, theta: Tree, x: jax.Array) -> jax.Array:
        for layer in theta[:-1]:
            x = ACTIVATIONS[self.activation](x @ layer["weight"] + layer["bias"])
        return x @ theta[-1]["weight"] + theta[-1]["bias"]


class _Held:
    """Keeps a module out of the pytree, as its weights are only where theta starts. Saved runs name it."""

    def __init__(self, module: Any) -> None:
        self.module = module

    def __repr__(self) -> str:
        return type(self.module).__name__


def _hold(name: str, value: Any) -> _Held:
    if not isinstance(value, _Held) and not callable(value):
        raise InputError(f"{name} must be an Equinox or Flax module, got {value!r}")
    return value if isinstance(value, _Held) else _Held(value)


class Module(Model):
    """A `module` of Equinox or Flax that maps x to one number, as a model. jaxiv imports neither.

    Theta is the list of its floating-point arrays. A Flax Linen module has none yet, so theta is its
    variables, initialised with `seed`.
    """

    module: Any = field(convert=_hold, static=True)
    seed: int = size(0, low=0)

    def init(self, d_x: int) -> Tree:
        module = self.module.module
        if hasattr(module, "apply"):
            theta = module.init(jax.random.key(self.seed), jnp.zeros(d_x, jnp.float32))
        else:
            theta = [leaf for leaf in jax.tree.leaves(module) if _is_weight(leaf)]
            if not theta:
                raise InputError(
                    f"{self.module!r} holds no floating-point array, so there is nothing to learn"
                )
        return jax.tree.map(lambda leaf: jnp.asarray(leaf, float), theta)

    def __call__(self, theta: Tree, x: jax.Array) -> jax.Array:
        module = self.module.module
        out = module.apply(theta, x) if hasattr(module, "apply") else self.with_weights(theta)(x)
        return jnp.reshape(out, ()) if jnp.size(out) == 1 else out

    def with_weights(self, theta: Tree) -> Any:
        """The Equinox or NNX module with these weights, such as the theta that `replay` gives."""
        weights = iter(theta)
        return jax.tree.map(lambda leaf: next(weights) if _is_weight(leaf) else leaf, self.module.module)


def _is_weight(leaf: Any) -> bool:
    return hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.floating)

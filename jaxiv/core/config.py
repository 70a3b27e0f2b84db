"""JAX's settings: as part of the key of a cache, and carried over to other threads.

A context manager such as `jax.threefry_partitionable(False)` holds only in the thread that entered it.
"""

import contextlib
import contextvars
import functools
import re
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import jax

P = ParamSpec("P")
T = TypeVar("T")

# A setting that we do not know counts as one that changes a computation. These only report, guard or store.
REPORTING = re.compile(r"_log_|logging|cache|dump|traceback|_guard|pprint|captured_constants|no_tracing")
# These have one value in all our traces, or JAX itself switches them in the middle of one.
SET_BY_TRACING = {"jax_default_matmul_precision", "eager_constant_folding", "check_vma"}
USUAL_GENERATOR = {
    "jax_random_seed_offset": 0,
    "jax_default_prng_impl": "threefry2x32",
    "jax_threefry_partitionable": True,
}

_COMPUTING = [name for name in jax.config.values if not (REPORTING.search(name) or name in SET_BY_TRACING)]
_wants_eager = contextvars.ContextVar("wants_eager", default=False)


def cache_key() -> tuple[Any, ...]:
    """The value, in this thread, of each setting that can change what is traced or compiled."""
    values = jax.config.values
    return tuple(values[name] for name in _COMPUTING)


def random_settings() -> dict[str, Any]:
    """The settings that change what `jax.random` draws from one seed."""
    return {name: value for name, value in jax.config.values.items() if name in USUAL_GENERATOR}


def has_usual_generator() -> bool:
    """Whether those settings are all at JAX's defaults."""
    return random_settings().items() <= USUAL_GENERATOR.items()


def with_current_settings(function: Callable[P, T]) -> Callable[P, T]:
    """`function`, made to run under the settings that this thread has now, whichever thread calls it."""
    current = [(setting, setting.value) for setting in _context_managers()]

    def run(*args: P.args, **kwargs: P.kwargs) -> T:
        with contextlib.ExitStack() as stack:
            for setting, value in current:
                if setting.value != value:
                    stack.enter_context(setting(value))
            return function(*args, **kwargs)

    return run


@contextlib.contextmanager
def full_precision() -> Iterator[None]:
    """Products keep all their digits. A GPU's default, TF32, would put a floor under the error."""
    with jax.default_matmul_precision("highest"):
        yield


@contextlib.contextmanager
def numpy_promotion() -> Iterator[None]:
    """Lifts JAX's strict checks of dtypes and ranks, for optax and for code that NumPy runs as well."""
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


@contextlib.contextmanager
def jit_enabled() -> Iterator[None]:
    """Lifts `jax_disable_jit`, under which our own loops would unroll. `wants_eager` remembers it."""
    token = _wants_eager.set(wants_eager())
    try:
        with jax.disable_jit(False):
            yield
    finally:
        _wants_eager.reset(token)


def wants_eager() -> bool:
    """Whether the user has set `jax_disable_jit`, and so expects their code to see concrete values."""
    return _wants_eager.get() or jax.config.values["jax_disable_jit"]


@functools.cache
def _context_managers() -> list[Any]:
    """The settings that JAX exports, less the guards on transfers: our threads must move tiles."""
    settings = [value for value in vars(jax).values() if isinstance(value, type(jax.enable_x64))]
    return [setting for setting in settings if "_guard" not in setting.name]

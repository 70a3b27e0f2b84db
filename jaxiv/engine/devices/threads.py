"""Work on other threads, so that the calling one only waits and answers Ctrl-C at once."""

import contextlib
import functools
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

from jaxiv.core.config import with_current_settings
from jaxiv.core.machine import cores
from jaxiv.engine.kernel import Kernel

T = TypeVar("T")
COMPILERS = 4


def in_threads(function: Callable[[Any], T], items: Sequence[Any], threads: int) -> list[T]:
    """`function` of each item. XLA keeps a scan on one core; calls from several threads fill them all."""
    results: list[Any] = [None] * len(items)
    queue, stop = iter(range(len(items))), threading.Event()

    @with_current_settings
    def work() -> None:
        for i in queue:
            if not stop.is_set():
                results[i] = function(items[i])

    try:
        for future in [_pool("run", threads).submit(work) for _ in range(min(threads, len(items)))]:
            wait(future)
    finally:
        stop.set()
    return results


def threads_for(kernel: Kernel, wanted: int) -> int:
    """How many of the kernel's tiles may run at once."""
    if kernel.has_effects:  # so that what it prints comes in order
        return 1
    # JAX spreads a batch of factorisations over its threads, and waits for ever if scans hold them all.
    return max(min(wanted, cores() - 1), 1) if kernel.factorises else wanted


def in_background(function: Callable[..., T], *arguments: Any) -> Future[T]:
    return _pool("compile", COMPILERS).submit(with_current_settings(function), *arguments)


def wait(future: Future[T]) -> T:
    while True:  # a signal that lands on another thread is only noticed when this one wakes
        with contextlib.suppress(TimeoutError):
            future.exception(0.1)
            break
    return future.result()


@functools.cache
def _pool(purpose: str, threads: int) -> ThreadPoolExecutor:
    """Workers that outlive a call."""
    return ThreadPoolExecutor(threads, f"jaxiv {purpose}")

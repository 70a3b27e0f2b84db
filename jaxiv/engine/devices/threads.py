"""Work on other threads, so that the calling one only waits and answers Ctrl-C at once."""

import contextlib
import functools
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

from jaxiv.core.config import with_current_settings

T = TypeVar("T")
COMPILING_THREADS = 4  # a judgement: a study seldom has more programs, and each compilation takes memory
WAKE_SECONDS = 0.1  # the longest that Ctrl-C goes unnoticed


def in_threads(function: Callable[[Any], T], items: Sequence[Any], threads: int) -> list[T]:
    """`function` of each item. XLA keeps a scan on one core; calls from several threads fill them all."""
    results: list[Any] = [None] * len(items)
    pending = iter(range(len(items)))  # shared, so that each thread takes the next item when it is free
    abandoned = threading.Event()

    @with_current_settings
    def work() -> None:
        for i in pending:
            if not abandoned.is_set():
                results[i] = function(items[i])

    try:
        futures = [_pool("run", threads).submit(work) for _ in range(min(threads, len(items)))]
        for future in futures:
            wait(future)
    finally:
        abandoned.set()
    return results


def in_background(function: Callable[..., T], *arguments: Any) -> Future[T]:
    """Starts `function(*arguments)` on one of the threads that compile."""
    return _pool("compile", COMPILING_THREADS).submit(with_current_settings(function), *arguments)


def wait(future: Future[T]) -> T:
    """The future's result. Unlike `future.result()`, it lets a signal through while it waits."""
    while True:  # a signal that lands on another thread is only noticed when this one wakes
        with contextlib.suppress(TimeoutError):
            future.exception(WAKE_SECONDS)
            break
    return future.result()


@functools.cache
def _pool(purpose: str, threads: int) -> ThreadPoolExecutor:
    """Workers that outlive a call."""
    return ThreadPoolExecutor(threads, f"jaxiv {purpose}")

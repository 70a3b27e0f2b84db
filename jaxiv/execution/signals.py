"""SIGTERM as an exception, so that a run can save before it exits."""

import contextlib
import signal
import threading
from collections.abc import Iterator
from typing import Any


class Terminated(SystemExit):
    """SIGTERM, raised in the main thread so that the run can save before it exits."""


@contextlib.contextmanager
def saving_on_sigterm() -> Iterator[None]:
    """For the length of a run, unless the program has a handler of its own."""

    def stop(number: int, frame: Any) -> None:
        raise Terminated(128 + number)

    ours = threading.current_thread() is threading.main_thread() and not callable(
        signal.getsignal(signal.SIGTERM)
    )
    previous = signal.signal(signal.SIGTERM, stop) if ours else None
    try:
        yield
    finally:
        if ours:
            signal.signal(signal.SIGTERM, previous or signal.SIG_DFL)

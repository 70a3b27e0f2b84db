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
    """Within it, SIGTERM raises `Terminated`, unless the program has a handler of its own."""

    def stop(number: int, frame: Any) -> None:
        raise Terminated(128 + number)

    in_main_thread = threading.current_thread() is threading.main_thread()  # no other may set a handler
    if not in_main_thread or callable(signal.getsignal(signal.SIGTERM)):
        yield
        return
    previous = signal.signal(signal.SIGTERM, stop)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous or signal.SIG_DFL)

"""An error on its way from a worker to the caller."""

import contextlib
import pickle
import traceback
from typing import NamedTuple, Self

from jaxiv.core.errors import JaxivError


class WorkerTraceback(Exception):
    """Where an error was raised in another process. As that error's cause, it is printed above it."""


class Failure(NamedTuple):
    """An error in a form that any executor can carry, whatever its class holds."""

    summary: str
    traceback: str
    pickled: bytes  # empty if it cannot be pickled

    @classmethod
    def of(cls, error: Exception) -> Self:
        import cloudpickle

        pickled = b""
        with contextlib.suppress(Exception):
            pickled = cloudpickle.dumps(error)
        return cls(summary_of(error), traceback_of(error), pickled)

    def error(self) -> BaseException:
        """The error itself if it can be built again, and otherwise one with its words."""
        try:
            error: BaseException = pickle.loads(self.pickled)
        except Exception:
            error = JaxivError(f"a worker failed with {self.summary}")
        error.__cause__ = WorkerTraceback(self.traceback)
        return error


def summary_of(error: BaseException) -> str:
    return str(error) if isinstance(error, JaxivError) else f"{type(error).__name__}: {error}"


def traceback_of(error: BaseException) -> str:
    return "\n" + "".join(traceback.format_exception(error))

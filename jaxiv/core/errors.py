"""The errors and warnings that jaxiv raises on purpose."""

import difflib
import os
import warnings
from collections.abc import Iterable


class JaxivError(Exception):
    """A failure whose message is meant for the user."""


class InputError(JaxivError, ValueError):
    """An argument, a study file or a data set cannot be used."""


class StorageError(JaxivError, OSError):
    """A saved file or an output folder cannot be used. What was saved is intact."""


class JaxivWarning(UserWarning):
    """The numbers were computed, but may not mean what they seem to."""


def warn(message: str) -> None:
    """Warn at the caller's line, not at ours."""
    import inspect

    package, level, frame = os.path.dirname(os.path.dirname(__file__)), 1, inspect.currentframe()
    while frame is not None and frame.f_code.co_filename.startswith(package + os.sep):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, JaxivWarning, stacklevel=level)


def unknown(what: str, name: object, valid: Iterable[str]) -> InputError:
    """The error for a misspelt name: the nearest matches, then the choices."""
    choices = list(valid)
    folded = {choice.casefold(): choice for choice in choices}
    near = [repr(folded[m]) for m in difflib.get_close_matches(str(name).casefold(), folded, n=3)]
    hint = f"; did you mean {' or '.join(near)}?" if near else "."
    listed = ", ".join(choices[:40]) + (", ..." if len(choices) > 40 else "")
    return InputError(f"unknown {what} {name!r}{hint} Valid: {listed or 'none'}")

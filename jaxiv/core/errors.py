"""The errors and warnings that jaxiv raises on purpose."""

import contextlib
import difflib
import inspect
import os
import warnings
from collections.abc import Iterable

MOST_LISTED = 40  # valid names in one message, which is a few lines of a terminal


class JaxivError(Exception):
    """A failure whose message is meant for the user."""


class InputError(JaxivError, ValueError):
    """An argument, a study file or a data set cannot be used."""


class StorageError(JaxivError, OSError):
    """A saved file or an output folder cannot be used. What was saved is intact."""


class JaxivWarning(UserWarning):
    """The numbers were computed, but may not mean what they seem to."""


def warn(message: str) -> None:
    """Give a `JaxivWarning` that points at the user's line: the first frame outside this package."""
    package = os.path.dirname(os.path.dirname(__file__))
    not_the_users = package + os.sep, contextlib.__file__  # a decorator of ours runs in contextlib's frame
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(not_the_users):
        frame = frame.f_back
        level += 1
    warnings.warn(message, JaxivWarning, stacklevel=level)


def unknown(what: str, name: object, valid: Iterable[str]) -> InputError:
    """The error for a misspelt name: the nearest matches, then the choices."""
    choices = list(valid)
    folded = {choice.casefold(): choice for choice in choices}
    near = [repr(folded[match]) for match in difflib.get_close_matches(str(name).casefold(), folded, n=3)]
    hint = f"; did you mean {' or '.join(near)}?" if near else "."
    listed = ", ".join(choices[:MOST_LISTED]) + (", ..." if len(choices) > MOST_LISTED else "")
    return InputError(f"unknown {what} {name!r}{hint} Valid: {listed or 'none'}")

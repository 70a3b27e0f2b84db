"""The command `jaxiv fit`, which runs an IV regression on a file."""

import json
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click

from jaxiv.core import files
from jaxiv.core.errors import InputError, JaxivWarning
from jaxiv.fitting import fit as fitting
from jaxiv.fitting.design import ROLES


def fit(
    file: Path,
    resume: Path | None,
    save: Path | None,
    overwrite: bool,
    as_json: bool,
    no_intercept: bool,
    **options: Any,
) -> None:
    """Fit the file, or add it to the saved fit `resume`, and print the result.

    `options` are the other flags, under the names that `jaxiv.fit` has for them.
    """
    arguments = _given_arguments(options)
    saves_over_resumed = save is not None and resume is not None and save.resolve() == resume.resolve()
    if save is not None and not saves_over_resumed:
        files.refuse_existing(save, overwrite)
    if resume is None:
        result = fitting.fit(file, intercept=not no_intercept, **arguments)
    else:
        result = _resumed(resume, file, arguments)
    click.echo(json.dumps(result.to_dict(), indent=2) if as_json else result.summary())
    if save is not None:
        result.save(save, overwrite=True)


def _given_arguments(options: dict[str, Any]) -> dict[str, Any]:
    """The flags that were given, with a list in place of each text of items between commas."""
    with_lists = options | {key: _column_names(options[key]) for key in (*ROLES, "categorical")}
    arguments = {key: value for key, value in with_lists.items() if value not in (None, [])}
    if "na_values" in arguments:
        arguments["na_values"] = options["na_values"].split(",")
    return arguments


def _column_names(flag_values: Sequence[str]) -> list[str]:
    return [name.strip() for value in flag_values for name in value.split(",") if name.strip()]


def _resumed(path: Path, file: Path, arguments: dict[str, Any]) -> fitting.Fit:
    """The fit saved at `path`, with the file's rows. Flags may repeat its model, but not change it."""
    with warnings.catch_warnings(action="ignore", category=JaxivWarning):  # the new fit will say them again
        saved = fitting.load_fit(path)
    model: dict[str, Any] = {
        **saved.design.terms,
        "method": saved.method,
        "cov_type": saved.cov_type,
        "formula": saved.design.formula,
    }
    for key, value in model.items():
        given = arguments.get(key, value)
        if given != value and str(given).lower() != value:
            raise InputError(f"{path} was fitted with {key} = {value}, not {given}")
    settled = (*model, "categorical", "pilot")
    return saved.update(file, **{key: value for key, value in arguments.items() if key not in settled})

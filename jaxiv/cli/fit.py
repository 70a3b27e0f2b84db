"""`jaxiv fit`."""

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
    options |= {key: _columns(options[key]) for key in (*ROLES, "categorical")}
    options = {key: value for key, value in options.items() if value not in (None, [])}
    if "na_values" in options:
        options["na_values"] = options["na_values"].split(",")
    if save is not None and not (resume and save.resolve() == resume.resolve()):
        files.refuse_existing(save, overwrite)
    if resume is None:
        result = fitting.fit(file, intercept=not no_intercept, **options)
    else:
        with warnings.catch_warnings(
            action="ignore", category=JaxivWarning
        ):  # the new fit will say them again
            saved = fitting.load_fit(resume)
        kept: dict[str, Any] = saved.design.terms | {"method": saved.method, "cov_type": saved.cov_type}
        kept["formula"] = saved.design.formula
        for key, value in kept.items():
            if (given := options.pop(key, value)) != value and str(given).lower() != value:
                raise InputError(f"{resume} was fitted with {key} = {value}, not {given}")
        reading = {key: value for key, value in options.items() if key not in ("categorical", "pilot")}
        result = saved.update(file, **reading)
    click.echo(json.dumps(result.to_dict(), indent=2) if as_json else result.summary())
    if save is not None:
        result.save(save, overwrite=True)


def _columns(values: Sequence[str]) -> list[str]:
    return [name.strip() for value in values for name in value.split(",") if name.strip()]

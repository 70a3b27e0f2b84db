"""Reads TOML files in the encodings and letter cases in which people save them.

A file that is too large or too deeply nested is refused before it can exhaust time or memory. TOML has no
null, so Python's None is written as the table `{ kind = "none" }`.
"""

import codecs
import re
import tomllib
from pathlib import Path
from typing import Any

from jaxiv.core import checks, files, limits
from jaxiv.core.errors import InputError
from jaxiv.core.text import marked_encoding

NONE = {"kind": "none"}
# tomllib takes time and memory in the square of a dotted key's length, so a long one is looked for first.
LONG_KEY = re.compile(rf"""(?:\.[ \t]*(?:[\w-]+|"(?:[^"\\\n]|\\.)*"|'[^'\n]*')[ \t]*){{{limits.NESTING}}}""")
TOO_DEEP = f"its tables and lists nest more than {limits.NESTING} deep"
TOO_LONG = f"it holds an integer of more than {limits.DIGITS} digits"


def read(file: Path) -> dict[str, Any]:
    """Its top table. Raises `tomllib.TOMLDecodeError`, or an `InputError` that does not name the file."""
    checks.count("the bytes of a study file", file.stat().st_size, 0, limits.FILE_BYTES)
    return table(_parse(_decode(files.read_bytes(file))), "the file")


def table(given: Any, where: str) -> dict[str, Any]:
    """The table with its keys in lower case. Anything but a table is an error, which calls it `where`."""
    if not isinstance(given, dict):
        raise InputError(f"{where} must be a table of keys and values, got {given!r}")
    folded = {key.strip().lower(): value for key, value in given.items()}
    if len(folded) < len(given):
        raise InputError(f"{where} sets a key twice, in different letter cases: {', '.join(given)}")
    return folded


def normalised(name: Any) -> str:
    """Only the letters and digits, in lower case, so that "Power-Law" equals "power_law"."""
    return "".join(filter(str.isalnum, str(name).lower()))


def write_none(value: Any) -> Any:
    """The data, with the table `NONE` in place of each None at any depth."""
    if isinstance(value, dict):
        return {key: write_none(inner) for key, inner in value.items()}
    if isinstance(value, list):
        return [write_none(inner) for inner in value]
    return NONE if value is None else value


def read_none(value: Any) -> Any:
    """The data, with None in place of each table `NONE` at any depth."""
    if isinstance(value, list):
        return [read_none(inner) for inner in value]
    if not isinstance(value, dict):
        return value
    if len(value) == 1 and {normalised(key): normalised(inner) for key, inner in value.items()} == NONE:
        return None
    return {key: read_none(inner) for key, inner in value.items()}


def _decode(content: bytes) -> str:
    """The text, with Unix line endings. A comment may be in any code page, and the rest must be Unicode."""
    encoding = marked_encoding(content) or "utf-8"
    try:
        text = content.decode(encoding, "surrogateescape")
    except UnicodeDecodeError:
        raise InputError(f"it is not whole {encoding.upper()} text; save the file as UTF-8") from None
    lines = re.split(r"\r\n?|\n", text.lstrip(codecs.BOM_UTF8.decode()))
    for i, line in enumerate(lines):
        if stray := re.search(r"[\udc80-\udcff]", line):  # a byte that did not decode
            lines[i] = line[: stray.start()]
            if "#" not in lines[i]:  # in a comment, the code page does not matter
                raise InputError(f"line {i + 1} is not UTF-8; save the file as UTF-8")
    return "\n".join(lines)


def _parse(text: str) -> dict[str, Any]:
    if LONG_KEY.search(text):
        raise InputError(TOO_DEEP)
    try:
        data = tomllib.loads(text)
    except tomllib.TOMLDecodeError:
        raise
    except RecursionError:
        raise InputError(TOO_DEEP) from None
    except ValueError:  # Python's own limit on digits
        raise InputError(TOO_LONG) from None
    _check_limits(data, 0)
    return data


def _check_limits(value: Any, depth: int) -> None:
    if isinstance(value, int) and abs(value) >= 10**limits.DIGITS:
        raise InputError(TOO_LONG)
    if isinstance(value, dict | list):
        if depth > limits.NESTING:
            raise InputError(TOO_DEEP)
        children = value.values() if isinstance(value, dict) else value
        for inner in children:
            _check_limits(inner, depth + 1)

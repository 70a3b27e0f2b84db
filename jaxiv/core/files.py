"""Saving that loses nothing, and loading that never runs code."""

import contextlib
import errno
import io
import os
import secrets
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from jaxiv.core.errors import StorageError

PARTIAL = ".partial"  # ends the name of a file that is still being written


def write_atomically(path: Path, content: bytes | memoryview) -> None:
    """Afterwards `path` holds either what it held before, or all of `content`."""
    partial = path.with_name(f".{path.name}.{secrets.token_hex(4)}{PARTIAL}")  # two writers never share one
    try:
        make_folder(path.parent)
        with partial.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
        _sync(path.parent)
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT)
        cause = "the disk is full; free some space and run it again" if full else error.strerror
        raise StorageError(f"cannot write {path}: {cause}. What was saved before is intact") from error
    finally:
        with contextlib.suppress(OSError):
            partial.unlink(missing_ok=True)


def remove_unfinished(folder: Path, pattern: str) -> None:
    """Remove what killed writers left of the files with such names. Nobody may be writing those."""
    for partial in folder.glob(f".{pattern}{PARTIAL}"):
        with contextlib.suppress(OSError):
            partial.unlink()


def make_folder(path: Path) -> None:
    """Create a folder and its parents, so that they survive a power cut."""
    missing = [folder for folder in (path, *path.parents) if not folder.exists()]
    path.mkdir(parents=True, exist_ok=True)
    for folder in missing:
        _sync(folder.parent)


def _sync(folder: Path) -> None:
    """A new name is on the disk only once its folder is. Windows and some file systems cannot sync one."""
    with contextlib.suppress(OSError):
        handle = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(handle)
        finally:
            os.close(handle)


def refuse_existing(path: Path, overwrite: bool) -> None:
    """Raise if something is at `path`, unless the user has asked to overwrite it."""
    if path.exists() and not overwrite:
        raise StorageError(
            f"{path} exists; choose another place, or overwrite it (--overwrite, overwrite=True)"
        )


def read_bytes(path: Path) -> bytes:
    """The content of a file, or a `StorageError` that says why it cannot be read."""
    try:
        return path.read_bytes()
    except OSError as error:
        raise StorageError(f"cannot read {path}: {error.strerror}") from error


def pack_arrays(arrays: dict[str, Any], version: int) -> memoryview:
    """The content of a versioned .npz file, as `read_arrays` takes it."""
    buffer = io.BytesIO()
    np.savez(buffer, allow_pickle=False, format_version=version, **arrays)
    return buffer.getbuffer()


def read_arrays(content: bytes, path: Path, newest: int, remedy: str) -> dict[str, np.ndarray]:
    """The arrays of a versioned .npz file. Its checksums catch damage, and nothing is unpickled.

    Args:
        content: The file's bytes.
        path: Where they came from, for messages.
        newest: The latest format version that can be read.
        remedy: What to tell the user if the file is damaged.
    """
    try:
        with np.lib.npyio.NpzFile(io.BytesIO(content), allow_pickle=False) as file:
            arrays = dict(file)
        version = arrays["format_version"].item()
    except (zipfile.BadZipFile, ValueError, KeyError, EOFError, OSError) as error:
        raise StorageError(f"{path} is truncated or damaged; {remedy}") from error
    check_version(version, newest, path)
    return arrays


def check_version(version: Any, newest: int, path: Path) -> None:
    """Refuse a saved file whose format version is invalid, or later than `newest`."""
    if not isinstance(version, int | np.integer) or version < 1:
        raise StorageError(f"{path} has no valid format version (found {version!r})")
    if version > newest:
        raise StorageError(
            f"{path} has format version {version}, and this jaxiv reads up to {newest}; "
            "it was saved by a newer release, so upgrade jaxiv"
        )

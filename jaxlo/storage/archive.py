"""Stored files: a zip of one JSON header and NumPy arrays. Nothing is pickled."""

import contextlib
import json
import os
import tokenize
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from jaxlo.core.errors import FileError

_HEADER = "header.json"


class DamagedError(FileError):
    """A stored file that is cut off or has changed."""


@contextlib.contextmanager
def replacing(path: Path, keep_previous: bool = False) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path` once it is whole and on the disk, or else vanishes."""
    draft = path.with_name(f".{path.name}.draft")
    try:
        with draft.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if keep_previous and path.exists():
            os.replace(path, previous(path))
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)


def too_new(path: Path, version: int, newest: int) -> FileError:
    limit = f"this jaxlo reads up to {newest}"
    return FileError(f"{path}: the format's version is {version}, and {limit}; upgrade it")


def previous(path: Path) -> Path:
    return path.with_suffix(f".previous{path.suffix}")


def write(
    path: Path, header: dict[str, Any], arrays: dict[str, np.ndarray], keep_previous: bool
) -> None:
    """The header has the file's "format" and "version"."""
    with (
        replacing(path, keep_previous) as file,
        zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
    ):
        archive.writestr(_HEADER, json.dumps(header | {"arrays": list(arrays)}))
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)


def read(path: Path, kind: str, newest: int) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Every member's checksum is tested."""
    try:
        file = path.open("rb")
    except OSError as error:
        raise FileError(f"{path}: cannot be read: {error.strerror}") from error
    try:
        with file, zipfile.ZipFile(file) as archive:
            header, arrays = json.loads(archive.read(_HEADER)), {}
            if header["format"] != kind:
                raise FileError(f"{path}: this is a {header['format']}, not a {kind}")
            if header["version"] > newest:
                raise too_new(path, header["version"], newest)
            for name in header["arrays"]:
                with archive.open(f"{name}.npy") as member:
                    arrays[name] = np.lib.format.read_array(member, allow_pickle=False)
                    member.read()
    except FileError:
        raise
    except (
        zipfile.BadZipFile,
        zlib.error,
        EOFError,
        KeyError,
        MemoryError,
        OSError,
        RuntimeError,
        SyntaxError,
        TypeError,
        ValueError,
        tokenize.TokenError,
    ) as error:
        raise DamagedError(f"{path}: damaged, or not a {kind} ({error})") from error
    return header, arrays


def read_latest(path: Path, kind: str, newest: int) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """`read`, but if the file is missing or damaged, the one that it replaced."""
    if previous(path).exists():
        if not path.exists():
            return read(previous(path), kind, newest)
        try:
            return read(path, kind, newest)
        except DamagedError as error:
            found = read(previous(path), kind, newest)
            warnings.warn(f"{error}; using {previous(path).name}", RuntimeWarning, stacklevel=3)
            return found
    return read(path, kind, newest)

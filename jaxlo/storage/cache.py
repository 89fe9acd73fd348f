"""A folder of entries that are costly to make. Whatever goes wrong with it only costs time."""

import contextlib
import hashlib
import os
import re
import stat
import sys
import tempfile
import time
import zlib
from pathlib import Path

from jaxlo.core.errors import InputError

_MEGABYTES = 500
_OFF = ("off", "0", "false", "no", "none")
_CHECKSUM_BYTES = 32
# Nothing else is ever deleted, since the folder may be one that holds other files too.
_OURS = re.compile(r"[0-9a-f]{64}\.jaxlo(\.\w+\.part)?")
_ABANDONED_SECONDS = 3600


def folder() -> Path | None:
    """None if the cache is turned off."""
    if chosen := os.environ.get("JAXLO_CACHE", "").strip():
        return None if chosen.lower() in _OFF else Path(os.path.expanduser(chosen))
    if caches := os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA"):
        return Path(caches, "jaxlo")
    with contextlib.suppress(RuntimeError):  # there is no home
        return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache") / "jaxlo"
    return None


def read(key: str) -> bytes | None:
    """None unless the entry is whole, and was written for this key by this user."""
    if (path := _path(key)) is None:
        return None
    try:
        with path.open("rb") as file:
            if not _is_private(os.fstat(file.fileno())):
                return None
            checksum, packed = file.read(_CHECKSUM_BYTES), file.read()
    except OSError:
        return None
    if checksum != _checksum(key, packed):
        return None
    with contextlib.suppress(OSError):
        os.utime(path)  # the least recently used go first
    return zlib.decompress(packed)


def write(key: str, content: bytes) -> None:
    """Another process sees the whole entry or none."""
    if (path := _path(key)) is None:
        return
    limit, packed = _most_bytes(), zlib.compress(content, 1)
    if len(packed) > limit:
        return
    with contextlib.suppress(OSError):
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        descriptor, part = tempfile.mkstemp(".part", f"{path.name}.", path.parent)
        try:
            with open(descriptor, "wb") as file:
                file.write(_checksum(key, packed) + packed)
            os.replace(part, path)
        finally:
            Path(part).unlink(missing_ok=True)
        _shrink(path.parent, limit)


def _path(key: str) -> Path | None:
    place = folder()
    return place and place / f"{hashlib.sha256(key.encode()).hexdigest()}.jaxlo"


def _checksum(key: str, packed: bytes) -> bytes:
    return hashlib.sha256(key.encode() + packed).digest()


def _is_private(status: os.stat_result) -> bool:
    """An entry holds code that will be run."""
    if not hasattr(os, "getuid"):
        return True
    return status.st_uid == os.getuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _most_bytes() -> float:
    text = os.environ.get("JAXLO_CACHE_MB", "").strip() or str(_MEGABYTES)
    with contextlib.suppress(ValueError):
        if float(text) >= 0:
            return float(text) * 1e6
    raise InputError(f"JAXLO_CACHE_MB must be a number of megabytes, not {text!r}")


def _shrink(place: Path, limit: float) -> None:
    entries = []
    for path in (path for path in place.iterdir() if _OURS.fullmatch(path.name)):
        with contextlib.suppress(OSError):  # another process has removed it
            status = path.stat()
            if path.suffix != ".part":
                entries.append((status.st_mtime_ns, status.st_size, path))
            elif time.time() - status.st_mtime > _ABANDONED_SECONDS:
                path.unlink()
    for _, size, path in sorted(entries, reverse=True):
        limit -= size
        if limit < 0:
            with contextlib.suppress(OSError):
                path.unlink()

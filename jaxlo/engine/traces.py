"""Traced programs kept on disk. JAX's own cache spares a compilation, but not the tracing."""

import contextlib
import functools
import hashlib
import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

folder: Path | None = None  # set by the command line; the library alone writes no files

_DIGEST_BYTES = 32


def remembered(
    function: Callable[..., Any], arguments: Any, name: str, platform: str
) -> Callable[..., Any]:
    """`function` on a flat list of arrays. `name` must say all that its trace depends on."""
    assert folder is not None
    key = hashlib.sha256(f"{name} {platform} {jax.__version__} {_source_digest()}".encode())
    path = folder / f"trace-{key.hexdigest()}"
    with contextlib.suppress(OSError):
        stored = path.read_bytes()
        if stored[:_DIGEST_BYTES] == hashlib.sha256(stored[_DIGEST_BYTES:]).digest():
            return jax.export.deserialize(bytearray(stored[_DIGEST_BYTES:])).call
    data = bytes(jax.export.export(jax.jit(function), platforms=[platform])(*arguments).serialize())
    with contextlib.suppress(OSError):
        with tempfile.NamedTemporaryFile(dir=folder, delete=False) as file:
            file.write(hashlib.sha256(data).digest() + data)
        os.replace(file.name, path)
    # Read back, so that this program and later ones look the same to JAX's cache.
    return jax.export.deserialize(bytearray(data)).call


@functools.cache
def _source_digest() -> str:
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()

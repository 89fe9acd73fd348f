"""Which Python code is installed, and so known by its name, and which is the user's own."""

import functools
import hashlib
import importlib.machinery
import importlib.util
import sys
import sysconfig
from pathlib import Path
from typing import Any

# Like the standard library, these mean the same in each release; a result records their versions.
_FOUNDATIONS = ("jaxlo", "jax", "jaxlib", "numpy", "scipy", "ml_dtypes")
STABLE = "stable"
_EXTENSIONS = tuple(importlib.machinery.EXTENSION_SUFFIXES)


def is_jaxlos(kind: type) -> bool:
    return kind.__module__.startswith("jaxlo.")


def release_of(module: Any) -> str | None:
    """For a module's name: `STABLE`, or a hash of its installed files, or None for the user's."""
    top = module.partition(".")[0] if isinstance(module, str) else "__main__"
    if top in _FOUNDATIONS:
        return STABLE
    if top == "__main__":
        return None
    try:
        spec = sys.modules[top].__spec__ if top in sys.modules else importlib.util.find_spec(top)
    except (AttributeError, ImportError, ValueError):
        spec = None
    if spec is None:
        return None
    if spec.origin in ("built-in", "frozen"):
        return STABLE
    places = tuple(spec.submodule_search_locations or filter(None, [spec.origin]))
    if release := _installed(places):
        return release
    file = getattr(sys.modules.get(module), "__file__", None) or ""
    return _files_digest((file,)) if file.endswith(_EXTENSIONS) else None


@functools.cache
def _installed(places: tuple[str, ...]) -> str | None:
    paths = [Path(place).resolve() for place in places]
    if any({"site-packages", "dist-packages"} & set(path.parts) for path in paths):
        return _files_digest(places)
    standard = Path(sysconfig.get_path("stdlib")).resolve()
    return STABLE if paths and all(standard in path.parents for path in paths) else None


@functools.cache
def _files_digest(places: tuple[str, ...]) -> str:
    """A version number is not enough: people install their own package again after each edit."""
    digest = hashlib.sha256()
    for place in map(Path, places):
        for file in sorted(place.rglob("*")) if place.is_dir() else [place]:
            if file.name.endswith((".py", *_EXTENSIONS)) and file.is_file():
                with file.open("rb") as stream:
                    digest.update(hashlib.file_digest(stream, "sha256").digest())
    return digest.hexdigest()

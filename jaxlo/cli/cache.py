"""Keeps compiled programs between commands. Only the command does this; the library does not."""

import os
import sys
from pathlib import Path

import jax

from jaxlo.engine import traces


def keep_compiled_programs() -> None:
    """Use the user's cache folder, if it can be written. A folder already given to JAX is kept."""
    try:
        folder = _user_cache() / "jaxlo"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return
    if not os.access(folder, os.W_OK):
        return
    traces.folder = folder
    if not jax.config.values["jax_compilation_cache_dir"]:
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.3)


def _user_cache() -> Path:
    if chosen := os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA"):
        return Path(chosen)
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")

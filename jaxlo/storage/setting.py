"""All that a compiled program depends on, other than what was traced."""

import contextlib
import functools
import hashlib
import os
import platform
import subprocess
import sys
from pathlib import Path
from types import FunctionType
from typing import Any

import jax
import jaxlib
import numpy as np

import jaxlo

_PACKAGE = Path(jaxlo.__file__).parent
_PROCESSOR_FACTS = ("vendor_id", "cpu fos", "model", "flags", "features", "cpu part", "isa")


def hardware(device: Any) -> str:
    client = device.client
    compiler = client.platform, client.platform_version, len(client.devices())
    return repr((compiler, device.device_kind, device.id, _processor()))


def software() -> str:
    """The versions, and what the user has told JAX and XLA."""
    versions = sys.version, jax.__version__, jaxlib.__version__, np.__version__
    flags = [os.environ.get(name) for name in ("XLA_FLAGS", "LIBTPU_INIT_ARGS")]
    # Those of JAX's options that are about its own cache or its log shape no program.
    options = {k: v for k, v in jax.config.values.items() if "_cache" not in k and "_log" not in k}
    return repr((versions, flags, sorted(options.items())))


def own_source() -> str | None:
    """A hash of jaxlo's code, unless what is running may differ from what is in its files."""
    modules = [module for name, module in list(sys.modules.items()) if name.startswith("jaxlo.")]
    members = [member for module in modules for member in list(vars(module).values())]
    classes = {m for m in members if isinstance(m, type) and m.__module__.startswith("jaxlo.")}
    members += [member for kind in classes for member in vars(kind).values()]
    homes = {m.__globals__.get("__name__") or "" for m in members if type(m) is FunctionType}
    known = {"jaxlo", "jax", "numpy", "scipy", "rich", "typer", *sys.stdlib_module_names}
    is_patched = any(h.partition(".")[0] not in known and "namedtuple" not in h for h in homes)
    return None if is_patched else _files_digest(_unchanged_files())


def _unchanged_files() -> tuple[Path, ...]:
    with contextlib.suppress(OSError):
        if all(file.stat().st_mtime <= jaxlo._IMPORTED_AT for file in _files()):
            return _files()
    return ()


@functools.cache
def _files() -> tuple[Path, ...]:
    return tuple(sorted(_PACKAGE.rglob("*.py")))


@functools.lru_cache(2)
def _files_digest(files: tuple[Path, ...]) -> str | None:
    digests = (hashlib.sha256(file.read_bytes()).digest() for file in files)
    return hashlib.sha256(b"".join(digests)).hexdigest() if files else None


@functools.cache
def _processor() -> str:
    """XLA uses every instruction that it finds, and a home folder may serve many machines."""
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as lines:
        facts = {line for line in lines if line.lower().startswith(_PROCESSOR_FACTS)}
        if facts:
            return "".join(sorted(facts))
    if sys.platform == "darwin":
        with contextlib.suppress(OSError, subprocess.SubprocessError):
            return subprocess.check_output(["sysctl", "-n", "machdep.cpu.brand_string"], text=True)
    return repr(platform.uname())

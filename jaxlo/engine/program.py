"""Compiling a layout for a device, once."""

import functools
import hashlib
import threading
import weakref
from typing import Any

import jax

from jaxlo.core import xla
from jaxlo.engine import chunk
from jaxlo.engine.layout import Layout
from jaxlo.storage import cache, programs

# Tracing holds Python's lock and compiling does not, so one program is traced as another compiles.
_tracing = threading.Lock()
_locks: weakref.WeakValueDictionary[Layout, Any] = weakref.WeakValueDictionary()
_locks_lock = threading.Lock()


def compiled(layout: Layout, device: Any) -> Any:
    """`chunk.advance` as a program that updates its state in place."""
    with _locks_lock:
        lock = _locks.setdefault(layout, threading.Lock())
    with lock, jax.enable_x64(True):
        return _compile(layout, device, xla.single_kernel_is_wanted())


def jitted(layout: Layout, device: Any) -> tuple[Any, dict[str, Any]]:
    """That program, to be lowered for `layout.arguments()`, and the options to compile it with."""
    is_alone = layout.seats is None
    advance, fused = xla.tuned_for(
        functools.partial(chunk.advance, layout), layout.arguments(), device.platform, is_alone
    )
    placement = jax.sharding.make_single_device_sharding(device)
    program = jax.jit(advance, in_shardings=placement, out_shardings=placement, donate_argnums=1)
    return program, xla.compiler_options(device, fused)


@functools.lru_cache(64)
def _compile(layout: Layout, device: Any, wants_kernel: bool) -> Any:
    @functools.cache
    def lowered() -> tuple[Any, dict[str, Any]]:
        with _tracing:
            program, options = jitted(layout, device)
            return program.lower(*layout.arguments()), options

    def make() -> Any:
        program, options = lowered()
        return program.compile(options)

    if cache.folder() is None:
        return make()
    # Only tracing tells what the user's own code does, with all that it may read.
    name = layout.name() or hashlib.sha256(lowered()[0].as_text().encode()).hexdigest()
    trees = jax.tree.structure((layout.arguments(), {})), jax.tree.structure((layout.state(), 0))
    return programs.program(f"{name} {wants_kernel} {xla.wanted_options()}", make, trees, device)

"""Compiling a layout for a device, once."""

import functools
import threading
from typing import Any

import jax
import numpy as np

from jaxlo import xla
from jaxlo.engine.layout import Layout

_compiling = threading.Lock()


def compiled(layout: Layout, device: Any) -> Any:
    """`layout.advance` as a program that updates its state in place."""
    with _compiling:
        return _compile(layout, device)


@functools.lru_cache(64)
def _compile(layout: Layout, device: Any) -> Any:
    fused = device.platform == "cpu" and _fits_single_kernel(layout)
    placement = jax.sharding.SingleDeviceSharding(device)
    jitted = jax.jit(
        xla.tuned(layout.advance, device.platform, fused),
        in_shardings=placement,
        out_shardings=placement,
        donate_argnums=1,
    )
    options = xla.compiler_options(device, fused)
    return jitted.lower(*layout.arguments()).compile(compiler_options=options)


def _fits_single_kernel(layout: Layout) -> bool:
    """Only a user's objective can hold an operation that does not."""
    if layout.problem.has_structure:
        return True
    solution = jax.ShapeDtypeStruct((layout.problem.size,), np.uint8)
    lowered = jax.jit(lambda problem, x: problem.score(x)).lower(layout.problem, solution)
    return xla.fits_single_kernel(lowered.as_text())

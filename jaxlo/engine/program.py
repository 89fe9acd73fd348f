"""Compiling a layout for a device, once."""

import functools
import threading
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxlo import xla
from jaxlo.engine import traces
from jaxlo.engine.layout import Layout
from jaxlo.problems.base import Problem

_compiling = threading.Lock()


def compiled(layout: Layout, device: Any) -> Any:
    """`layout.advance` as a program that updates its state in place."""
    with _compiling:
        return _compile(layout, device)


@functools.lru_cache(64)
def _compile(layout: Layout, device: Any) -> Any:
    fused = layout.lanes is None and runs_as_single_kernel(layout.problem, device)
    advance = xla.tuned(layout.advance, device.platform, fused)
    if traces.folder is not None and layout.problem.has_deltas:
        advance = _from_disk(advance, layout, device.platform)
    placement = jax.sharding.SingleDeviceSharding(device)
    jitted = jax.jit(
        advance,
        in_shardings=placement,
        out_shardings=placement,
        donate_argnums=1,
    )
    options = xla.compiler_options(device, fused)
    return jitted.lower(*layout.arguments()).compile(compiler_options=options)


def _from_disk(advance: Callable[..., Any], layout: Layout, platform: str) -> Callable[..., Any]:
    shapes, inputs = jax.tree.flatten(layout.arguments())
    outputs = jax.tree.structure((layout.state(), 0))

    def flat(*leaves: Any) -> list[Any]:
        return jax.tree.leaves(advance(*jax.tree.unflatten(inputs, leaves)))

    stored = traces.remembered(flat, shapes, repr(layout), platform)
    return lambda *args: jax.tree.unflatten(outputs, stored(*jax.tree.leaves(args)))


def runs_as_single_kernel(problem: Problem, device: Any) -> bool:
    """Only a user's objective can hold an operation that prevents it on a CPU."""
    if device.platform != "cpu" or problem.has_deltas:
        return device.platform == "cpu"
    solution = jax.ShapeDtypeStruct((problem.size,), np.uint8)
    lowered = jax.jit(lambda problem, x: problem.score(x)).lower(problem, solution)
    return xla.fits_single_kernel(lowered.as_text())

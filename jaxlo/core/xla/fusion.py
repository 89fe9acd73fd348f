"""Telling XLA what not to fuse."""

import functools
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata

T = TypeVar("T")

_UNROLLED_ROWS = 12


class _Target(threading.local):
    cpu: bool = False


_target = _Target()


@contextmanager
def tracing_for(platform: str) -> Iterator[None]:
    outer, _target.cpu = _target.cpu, platform == "cpu"
    try:
        yield
    finally:
        _target.cpu = outer


def is_for_cpu() -> bool:
    return _target.cpu


def read_now(function: Callable[..., T], *args: Any) -> T:
    """`function(*args)`, computed once and stored, where XLA would repeat it inside each user."""
    if not _target.cpu:
        return lax.optimization_barrier(function(*args))

    # The CPU compiler drops barriers before it fuses, but respects a call that it may not inline.
    def unmarked(*args: Any) -> T:
        with set_xla_metadata(inlineable=None):
            return function(*args)

    with set_xla_metadata(inlineable="false"):
        return jax.jit(unmarked)(*args)


def sum_rows(rows: Array) -> Array:
    """The sum along the first axis. A few rows are added one by one, which vectorises best."""
    if len(rows) > _UNROLLED_ROWS:
        return jnp.sum(rows, axis=0, dtype=rows.dtype)
    return functools.reduce(jnp.add, (rows[i] for i in range(len(rows))))

"""A square matrix of which only the first rows and columns count, worked on a tile at a time."""

from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
from jax import Array, lax

from jaxlo.core import loops
from jaxlo.core.loops import Index

T = TypeVar("T")

SQUARE = 16  # the side of a square tile, and the entries in a cache line
_LONGEST = 128


def tile_length(size: int) -> int:
    """For a piece of a row."""
    return _rounded(-(-size // -(-size // _LONGEST)), 8)


def side_for(size: int) -> int:
    """With a round side, a column's entries would all compete for a few cache sets."""
    if loops.in_lockstep():
        return size
    return room_for(size)


def room_for(size: int) -> int:
    side = _rounded(_rounded(size, tile_length(size)), SQUARE)
    return side if side % 128 else side + SQUARE


def widened(array: Array, size: int) -> Array:
    """A vector [size] or a matrix [size, size], with zeros up to the side."""
    return jnp.pad(array, (0, side_for(size) - size))


def for_each_tile(size: int, used: Index, body: Callable[[Array, T], T], carry: T) -> T:
    """Run `body(first column, carry)` along the `used` columns of a row."""
    length = tile_length(size)
    if size <= length:
        return body(jnp.int32(0), carry)
    count = lax.div(jnp.int32(used) + length - 1, jnp.int32(length))
    return loops.for_range(0, count, lambda tile, inner: body(tile * length, inner), carry)


def copied(source: Array, target: Array, size: int, used: Index) -> Array:
    """`target`, with the part of `source` that counts."""

    def copy_row(row: Array, target: Array) -> Array:
        def copy_tile(first: Array, target: Array) -> Array:
            tile = loops.load_run(source, (row, first), tile_length(size))
            return loops.store_run(target, (row, first), tile)

        return for_each_tile(size, used, copy_tile, target)

    return loops.for_range(0, used, copy_row, target)


def _rounded(number: int, step: int) -> int:
    return -(-number // step) * step

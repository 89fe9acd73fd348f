"""Sorting. One run takes a counting sort, since XLA's own cannot stand inside a single kernel."""

import jax.numpy as jnp
from jax import Array, lax

from jaxlo.core import loops
from jaxlo.core.loops import load, store


def stable_order(items: Array, keys: Array, largest: int) -> Array:
    """int32 [m]: a permutation `items` of 0 to m - 1, sorted by `keys[item]` in 1 to `largest`."""
    if loops.in_lockstep():
        return lax.sort_key_val(loops.gather(keys, items), items)[1]

    def tally(item: Array, tallies: Array) -> Array:
        key = load(keys, item)
        return store(tallies, key, load(tallies, key) + 1)

    def accumulate(key: Array, ends: Array) -> Array:
        return store(ends, key, load(ends, key) + load(ends, key - 1))

    def place(visit: Array, built: tuple[Array, Array]) -> tuple[Array, Array]:
        order, ends = built
        item = load(items, visit)
        smaller = load(keys, item) - 1
        slot = load(ends, smaller)
        return store(order, slot, item), store(ends, smaller, slot + 1)

    tallies = loops.for_range(0, len(items), tally, jnp.zeros(largest + 1, jnp.int32))
    ends = loops.for_range(1, largest + 1, accumulate, tallies)
    return loops.for_range(0, len(items), place, (jnp.zeros_like(items), ends))[0]

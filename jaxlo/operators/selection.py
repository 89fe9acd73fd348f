"""Which members of a pool a linkage model learns from, a block of 64 at a time."""

import jax.numpy as jnp
from jax import Array

from jaxlo import rng
from jaxlo.bits import WORD
from jaxlo.loops import Index, gather, load
from jaxlo.operators.pools import Pools


def members(pools: Pools, pool: Index, page: Array) -> Array:
    """uint64 [64, words]: the genomes from 64 page onwards. Past the pool's end they are stale."""
    blocks = pools.genomes.reshape(-1, WORD, pools.genomes.shape[1])
    return load(blocks, load(pools.pages, pool, page))


def tournament_winners(pools: Pools, pool: Index, page: Array, key: Array) -> Array:
    """uint64 [64, words]: the winners of duels 64 page onwards, of as many duels as members.

    Two random orders of the pool are laid end to end and neighbours duel, so each member enters
    exactly twice.
    """
    size = pools.size(pool)
    duels = jnp.minimum(page * WORD + jnp.arange(WORD, dtype=jnp.int32), size - 1)
    seats = 2 * duels[None, :] + jnp.arange(2, dtype=jnp.int32)[:, None]
    second_order = seats >= size
    entrants = rng.permuted(rng.fold(key, second_order), seats - second_order * size, size)
    slots = gather(load(pools.pages, pool), entrants >> 6) * WORD + (entrants & 63)
    scores = gather(pools.scores, slots)
    return gather(pools.genomes, jnp.where(scores[1] > scores[0], slots[1], slots[0]))

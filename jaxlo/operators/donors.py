"""Choosing a donor for each lane of a cohort, at random among the members that qualify.

The members are tried in random order, a block of 64 at a time: with the pool stored by gene, one
instruction compares a gene of all 64.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlo import bits, loops, rng
from jaxlo.bits import WORD
from jaxlo.loops import gather, load
from jaxlo.operators.pools import Pools
from jaxlo.xla import read_now

_SEARCHING, _UNWANTED = -1, -2  # in place of a donor's slot


class Donors(NamedTuple):
    pools: Pools
    pool: Array  # int32 []
    # int32 []: lane i is member first + i and no donor to itself; else the pool's size
    first: Array

    def contested(self, genomes: Array) -> Array:
        """uint64 [words, lanes]: the bits in which some member differs from a lane."""
        ones, zeros = (
            load(seen, self.pool)[:, None] for seen in (self.pools.ones, self.pools.zeros)
        )
        return (ones & ~genomes) | (zeros & genomes)


def find_donors(
    donors: Donors,
    genomes: Array,
    wanted: Array,
    subset: Array,
    given: Array | None,
    exhaustive: bool,
    key: Array,
) -> Array:
    """uint64 [words, lanes]: a donor's genome for each lane `wanted` that has one, else its own.

    A donor must agree with the lane on the mask `given`. In an exhaustive search it must also
    differ from it on the mask `subset`.
    """
    pools, pool, first = donors
    size, lanes = pools.size(pool), jnp.arange(len(wanted), dtype=jnp.int32)
    pages, first_page = bits.page_count(size), rng.below(rng.fold(key, WORD), size) >> 6
    keys = rng.fold(key, lanes)

    def search_page(visit: Array, slots: Array) -> Array:
        page = first_page + visit
        page = jnp.where(page >= pages, page - pages, page)
        block = load(pools.pages, pool, page)
        fit = bits.lowest_bits(size - page * WORD) & ~bits.single(first + lanes - page * WORD)
        if given is not None:
            fit &= ~_differing(pools.columns, block, genomes, given)
        if exhaustive:
            fit &= _differing(pools.columns, block, genomes, subset)
        chosen = block * WORD + bits.nth_set(fit, rng.below(keys, bits.popcount(fit)))
        return jnp.where((slots == _SEARCHING) & (fit != 0), chosen, slots)

    slots = jnp.where(wanted, _SEARCHING, _UNWANTED).astype(jnp.int32)
    slots = loops.for_range(
        0, pages, search_page, slots, proceed=lambda s: jnp.any(s == _SEARCHING)
    )
    return jnp.where((slots >= 0)[None, :], gather(pools.genomes, jnp.maximum(slots, 0)).T, genomes)


def _differing(columns: Array, block: Array, genomes: Array, mask: Array) -> Array:
    """uint64 [lanes]: the members of a block that differ from each lane on the mask."""
    if loops.in_lockstep():
        # Lanes first and bits last, so that the reduction runs along memory.
        words = len(genomes)
        shifts = np.arange(WORD, dtype=np.uint64)
        chosen = read_now(
            lambda: -bits.unpack(mask, words * WORD).astype(jnp.uint64).reshape(words, WORD)
        )
        own, theirs = read_now(lambda: (genomes.T, load(columns, block).reshape(words, WORD)))
        differences = (
            theirs[None] ^ -((own[:, :, None] >> shifts[None, None]) & bits.ONE)
        ) & chosen[None]
        return lax.reduce(differences, bits.NONE, lax.bitwise_or, (1, 2))

    def add_bit(bit: Array, found: Array) -> Array:
        return found | (load(columns, block, bit) ^ -bits.field(genomes, bit))

    return bits.for_each_set(mask, add_bit, jnp.zeros(genomes.shape[1], jnp.uint64))

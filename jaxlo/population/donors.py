"""Choosing a donor for each lane of a group, at random among the members that qualify.

The members are tried in random order, a block of 64 at a time: with the pool stored by gene, one
instruction compares a gene of all 64.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxlo.core import bits, loops, rng
from jaxlo.core.bits import WORD
from jaxlo.core.loops import gather, load
from jaxlo.population.pools import Pools

SEARCHING, UNWANTED = -1, -2  # in place of a donor's slot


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


class DonorSearch:
    """What a search needs to know about a pool, looked up once for a whole pass."""

    def __init__(self, donors: Donors, exhaustive: bool) -> None:
        self._pools, pool, self._first = donors
        self._size, self._exhaustive = self._pools.size(pool), exhaustive
        self._pool = pool
        self.pages = bits.page_count(self._size)

    def visit(
        self,
        genomes: Array,
        subset: Array,
        given: Array | None,
        key: Array,
        visit: Array,
        slots: Array,
    ) -> Array:
        """int32 [lanes]: `slots`, with a donor's where a lane is SEARCHING and this page has one.

        The visits go round the pages from a random one on. A donor must agree with the lane on the
        mask `given`. In an exhaustive search it must also differ from it on the mask `subset`.
        """
        pools, size, lanes = self._pools, self._size, jnp.arange(len(slots), dtype=jnp.int32)
        page = (rng.below(rng.fold(key, WORD), size) >> 6) + visit
        page = jnp.where(page >= self.pages, page - self.pages, page)
        block, first = load(pools.pages, self._pool, page), page * WORD
        fit = bits.lowest_bits(size - first) & ~bits.single(self._first + lanes - first)
        if given is not None:
            fit &= ~_differing(pools, block, genomes, given)
        if self._exhaustive:
            fit &= _differing(pools, block, genomes, subset)
        ranks = rng.below(rng.fold(key, lanes), bits.popcount(fit))
        chosen = block * WORD + bits.nth_set(fit, ranks)
        return jnp.where((slots == SEARCHING) & (fit != 0), chosen, slots)

    def genomes_at(self, slots: Array, own: Array) -> Array:
        """uint64 [words, lanes]: each lane's donor, or its own genome where it has none."""
        rows, genomes = jnp.maximum(slots, 0), self._pools.genomes
        if loops.in_lockstep():  # flatly, which spares a GPU the transposition
            words = jnp.arange(len(own), dtype=jnp.int32)[:, None]
            found = gather(genomes.reshape(-1), rows[None, :] * len(own) + words)
        else:
            found = gather(genomes, rows).T
        return jnp.where((slots >= 0)[None, :], found, own)


def _differing(pools: Pools, block: Array, genomes: Array, mask: Array) -> Array:
    """uint64 [lanes]: the members of a block that differ from each lane on the mask."""
    if loops.in_lockstep():
        members = load(pools.genomes.reshape(-1, WORD, len(mask)), block)
        differences = (members.T[:, None, :] ^ genomes[:, :, None]) & mask[:, None, None]
        return jax.vmap(bits.lane_bits)(bits.any_set(differences))

    def add_bit(bit: Array, found: Array) -> Array:
        return found | (load(pools.columns, block, bit) ^ -bits.field(genomes, bit))

    return bits.for_each_set(mask, add_bit, jnp.zeros(genomes.shape[1], jnp.uint64))

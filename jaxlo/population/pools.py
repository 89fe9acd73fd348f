"""Populations and pyramid levels, as pools of solutions in one shared buffer.

Pools take blocks of 64 slots as they fill, so one compiled program serves every population size.
Each block is stored twice: by solution, to copy genes, and by gene, to search and count them.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlo.core import bits, loops
from jaxlo.core.bits import WORD
from jaxlo.core.loops import Index, load, store
from jaxlo.population.individuals import Individual, Individuals


class Pools(NamedTuple):
    genomes: Array  # uint64 [64 blocks, words]
    scores: Array  # int64 [64 blocks]
    stalls: Array  # int32 [64 blocks]
    columns: Array  # uint64 [blocks, 64 words]: bit i is that bit of the block's genome i
    pages: Array  # int32 [pools, blocks]: each pool's blocks, in order
    owned: Array  # int32 [pools]: blocks taken
    sizes: Array  # int32 [pools]
    ones: Array  # uint64 [pools, words]: the bits that are 1 in some member
    zeros: Array  # uint64 [pools, words]: the bits that are 0 in some member
    taken: Array  # int32 []: blocks given out

    @classmethod
    def empty(cls, pools: int, blocks: int, words: int) -> "Pools":
        return cls(
            genomes=jnp.zeros((blocks * WORD, words), jnp.uint64),
            scores=jnp.zeros(blocks * WORD, jnp.int64),
            stalls=jnp.zeros(blocks * WORD, jnp.int32),
            columns=jnp.zeros((blocks, words * WORD), jnp.uint64),
            pages=jnp.zeros((pools, blocks), jnp.int32),
            owned=jnp.zeros(pools, jnp.int32),
            sizes=jnp.zeros(pools, jnp.int32),
            ones=jnp.zeros((pools, words), jnp.uint64),
            zeros=jnp.zeros((pools, words), jnp.uint64),
            taken=jnp.int32(0),
        )

    @property
    def are_full(self) -> Array:
        """bool []: whether a step could run out of blocks."""
        return self.taken + 2 > len(self.columns)

    def essentials(self) -> Any:
        """With None for the buffers that are written before they are read."""
        unread: Any = None
        return self._replace(
            genomes=unread, scores=unread, stalls=unread, columns=unread, pages=unread
        )

    def size(self, pool: Index) -> Array:
        return load(self.sizes, pool)

    def slot(self, pool: Index, member: Array) -> Array:
        return load(self.pages, pool, member >> 6) * WORD + (member & 63)

    def members(self, pool: Index, first: Array, lanes: int) -> Individuals:
        """`lanes` members from `first` on. `lanes` must divide both 64 and `first`."""
        row = self.slot(pool, first) // lanes
        genomes, scores, stalls = (
            load(array.reshape(-1, lanes, *array.shape[1:]), row)
            for array in (self.genomes, self.scores, self.stalls)
        )
        present = first + jnp.arange(lanes, dtype=jnp.int32) < self.size(pool)
        return Individuals(genomes.T, scores, stalls, present)

    def cohort(self, pool: Index, first: Array, lanes: int) -> Individuals:
        """`members`, by its name in release 0.1."""
        return self.members(pool, first, lanes)

    def block_columns(self, pool: Index, page: Array) -> Array:
        """uint64 [64 words]: the columns of members 64 page onwards."""
        return load(self.columns, load(self.pages, pool, page))

    def converged(self, pool: Index) -> Array:
        """bool []: whether all members have the same genes."""
        return ~bits.any_set(load(self.ones, pool) & load(self.zeros, pool))

    def append(self, pool: Index, individual: Individual) -> "Pools":
        """Add a member. There must be a free block."""
        return self.extend(pool, Individuals.of(individual), jnp.int32(1))

    def extend(self, pool: Index, cohort: Individuals, count: Array) -> "Pools":
        """Add a group's first lanes, one or more. Its length must divide 64 and the size."""
        size, lanes = self.size(pool), np.arange(len(cohort.scores), dtype=np.uint64)
        page, first, owned = size >> 6, size & 63, load(self.owned, pool)
        needs_block = page == owned
        block = jnp.where(needs_block, self.taken, load(self.pages, pool, page))
        slot = block * WORD + first
        # A lane past the count repeats the first, and so adds nothing to `ones` and `zeros`.
        is_new = lanes.astype(np.int32) < count
        genomes = jnp.where(is_new[:, None], cohort.genomes.T, cohort.genomes.T[:1])
        genes = bits.unpack(genomes, self.columns.shape[1]).astype(jnp.uint64)
        added = bits.union(genes << lanes[:, None]) & bits.lowest_bits(count)
        earlier = load(self.columns, block) & bits.lowest_bits(first)
        seen = jnp.where(size == 0, bits.NONE, bits.ALL)
        return Pools(
            genomes=loops.store_rows(self.genomes, slot, genomes),
            scores=loops.store_rows(self.scores, slot, cohort.scores.astype(jnp.int64)),
            stalls=loops.store_rows(self.stalls, slot, cohort.stalls.astype(jnp.int32)),
            columns=store(self.columns, block, earlier | (added << first.astype(jnp.uint64))),
            pages=store(self.pages, (pool, page), block),
            owned=store(self.owned, pool, owned + needs_block),
            sizes=store(self.sizes, pool, size + count),
            ones=store(self.ones, pool, (load(self.ones, pool) & seen) | bits.union(genomes)),
            zeros=store(self.zeros, pool, (load(self.zeros, pool) & seen) | bits.union(~genomes)),
            taken=self.taken + needs_block,
        )

    def replace(self, slot: Array, old: Individuals, new: Individuals) -> "Pools":
        """Change the members from a slot on. `ones` and `zeros` are not brought up to date."""
        changes = old.genomes ^ new.genomes

        def update(bit: Array, columns: Array) -> Array:
            lanes = bits.lane_bits(bits.field(changes, bit) != 0)
            flipped = lanes << (slot & 63).astype(jnp.uint64)
            return store(columns, (slot >> 6, bit), load(columns, slot >> 6, bit) ^ flipped)

        return self._replace(
            genomes=loops.store_rows(self.genomes, slot, new.genomes.T),
            scores=loops.store_rows(self.scores, slot, new.scores),
            columns=bits.for_each_set(bits.union(changes, axis=1), update, self.columns),
        )

    def clear(self, pool: Index) -> "Pools":
        """Empty a pool. It keeps its blocks for its next members."""
        return self._replace(sizes=store(self.sizes, pool, 0))


def first_blocks(words: int) -> int:
    """Enough for most runs, so that few have to grow and compile again."""
    return max(2048 // words, 256)


def blocks_for(needed: int) -> int:
    """A capacity that many population sizes share."""
    return next((blocks for blocks in (64, 512, 4096) if blocks >= needed), needed)

"""The population pyramid of P3 and GOMEA: levels that hold each solution once."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlo.core import bits, loops, rng
from jaxlo.core.loops import load, store
from jaxlo.population.individuals import Individual
from jaxlo.population.pools import Pools, first_blocks

_BUCKETS = 4096
_WORKING_POOLS = 2  # before the levels, for individuals that are on their way up
_FIRST_LEVELS = 32


class Pyramid(NamedTuple):
    """A hash set of the levels' genomes: linked lists of slots + 1, which end in 0."""

    buckets: Array  # int32 [4096]
    links: Array  # int32 [64 blocks]

    @classmethod
    def empty(cls, blocks: int) -> "Pyramid":
        return cls(jnp.zeros(_BUCKETS, jnp.int32), jnp.zeros(blocks * bits.WORD, jnp.int32))

    def add(self, pools: Pools, level: Array, individual: Individual) -> tuple["Pyramid", Pools]:
        """Unless some level has its genome already."""
        bucket, pool = rng.below(digest(individual.genome), _BUCKETS), pool_of(level)

        def is_other(link: Array) -> Array:
            return (link > 0) & bits.any_set(load(pools.genomes, link - 1) ^ individual.genome)

        @loops.spread
        def insert(own: Pyramid, pools: Pools) -> tuple[Pyramid, Pools]:
            pools = pools.append(pool, individual)
            slot = pools.slot(pool, pools.size(pool) - 1)
            links = store(own.links, slot, load(own.buckets, bucket))
            return Pyramid(store(own.buckets, bucket, slot + 1), links), pools

        first = load(self.buckets, bucket)
        equal = loops.while_loop(is_other, lambda link: load(self.links, link - 1), first)
        return loops.when(equal == 0, insert, (self, pools))


def pool_of(level: Any) -> Any:
    return _WORKING_POOLS + level


def level_of(pool: Array) -> Array:
    return pool - _WORKING_POOLS


def first_capacity(words: int) -> tuple[int, int]:
    """Blocks of 64 solutions, and levels."""
    return first_blocks(words), _FIRST_LEVELS


def grown(capacity: tuple[int, ...], full: tuple[bool, ...]) -> tuple[int, int]:
    """A level has n² pair counts, so levels only double."""
    (blocks, levels), (no_block, no_level) = capacity, full
    return blocks * (8 if no_block else 1), levels * (2 if no_level else 1)


def digest(genomes: Array) -> Array:
    """uint64 [..., words] -> uint64 [...]: a hash."""
    places = jnp.arange(genomes.shape[-1]).reshape((1,) * (genomes.ndim - 1) + (-1,))
    return jnp.sum(rng.fold(genomes, places), axis=-1)

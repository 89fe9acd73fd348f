"""A hash set of the genomes in some pools, so that a pyramid stores each solution once."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlo import bits, loops, rng
from jaxlo.loops import load, store
from jaxlo.operators.cohort import Individual
from jaxlo.operators.pools import Pools

_BUCKETS = 4096


class Register(NamedTuple):
    """Linked lists of slots + 1, which end in 0."""

    buckets: Array  # int32 [4096]
    links: Array  # int32 [64 blocks]

    @classmethod
    def empty(cls, blocks: int) -> "Register":
        return cls(jnp.zeros(_BUCKETS, jnp.int32), jnp.zeros(blocks * bits.WORD, jnp.int32))

    def add(
        self, pools: Pools, pool: Array, individual: Individual, wanted: Array
    ) -> tuple["Register", Pools]:
        """Append an individual to a pool if that is wanted, unless its genome is registered."""
        bucket = rng.below(digest(individual.genome), _BUCKETS)

        def is_other(link: Array) -> Array:
            return (link > 0) & bits.any_set(load(pools.genomes, link - 1) ^ individual.genome)

        def insert(stored: tuple[Register, Pools]) -> tuple[Register, Pools]:
            (buckets, links), pools = stored[0], stored[1].append(pool, individual)
            slot = pools.slot(pool, pools.size(pool) - 1)
            links = store(links, slot, load(buckets, bucket))
            return Register(store(buckets, bucket, slot + 1), links), pools

        first = load(self.buckets, bucket)
        twin = loops.while_loop(is_other, lambda link: load(self.links, link - 1), first)
        return loops.when(wanted & (twin == 0), insert, (self, pools))


def digest(genomes: Array) -> Array:
    """uint64 [..., words] -> uint64 [...]: a hash."""
    places = jnp.arange(genomes.shape[-1]).reshape((1,) * (genomes.ndim - 1) + (-1,))
    return jnp.sum(rng.fold(genomes, places), axis=-1)

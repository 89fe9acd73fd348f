"""The population pyramid, P3 and P3-MI: the paper's Algorithm 3."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlo import bits, loops, rng
from jaxlo.algorithms.scheme import Round
from jaxlo.ledger import Ledger
from jaxlo.loops import load, store
from jaxlo.operators.cohort import Individual
from jaxlo.operators.pools import Pools
from jaxlo.problems.base import Problem

_BUCKETS = 4096
# Pools 0 and 1 take turns to hold the individuals that are climbing the pyramid.
_LEVEL_0 = 2


class Notes(NamedTuple):
    iteration: Array  # int32 []: from 1
    improved: Array  # bool []: whether anything has improved in this round
    # A hash set of the pyramid's genomes, as linked lists of slots + 1 that end in 0.
    buckets: Array  # int32 [4096]
    links: Array  # int32 [64 blocks]


@dataclasses.dataclass(frozen=True)
class Pyramid:
    multiple_insertion: bool
    reuses_counts: bool

    def pool_count(self, levels: int) -> int:
        return _LEVEL_0 + levels

    def start(self, blocks: int) -> tuple[Notes, Round]:
        lists = (jnp.zeros(length, jnp.int32) for length in (_BUCKETS, blocks * bits.WORD))
        return Notes(jnp.int32(1), jnp.bool_(False), *lists), Round.of_creation(1, 0)

    def admit(
        self, problem: Problem, notes: Notes, pools: Pools, round_: Round, individual: Individual
    ) -> tuple[Notes, Pools]:
        """A new individual joins level 0, and an improved one the level above its donors."""
        genome, level = individual.genome, next_level(round_)
        digest = jnp.sum(rng.fold(genome, jnp.arange(len(genome))))
        bucket = rng.below(digest, _BUCKETS)

        def is_other(link: Array) -> Array:
            return (link > 0) & bits.any_set(load(pools.genomes, link - 1) ^ genome)

        def insert(stored: tuple[Notes, Pools]) -> tuple[Notes, Pools]:
            notes, pools = stored
            pools = pools.append(_LEVEL_0 + level, individual)
            slot = pools.slot(_LEVEL_0 + level, pools.size(_LEVEL_0 + level) - 1)
            links = store(notes.links, slot, load(notes.buckets, bucket))
            return notes._replace(
                buckets=store(notes.buckets, bucket, slot + 1), links=links
            ), pools

        first = load(notes.buckets, bucket)
        twin = loops.while_loop(is_other, lambda link: load(notes.links, link - 1), first)
        improved = individual.stalls == 0
        noted = notes._replace(improved=notes.improved | improved)
        return loops.when(improved & (twin == 0), insert, (noted, pools))

    def advance(
        self, notes: Notes, pools: Pools, finished: Round, ledger: Ledger
    ) -> tuple[Notes, Round, Ledger]:
        level, climbers = next_level(finished), finished.offspring
        climbs = notes.improved & (pools.size(_LEVEL_0 + level) > 0)
        counts = level if self.reuses_counts else jnp.int32(0)
        mixing = Round(
            jnp.bool_(False),
            finished.size,
            climbers,
            _LEVEL_0 + level,
            climbers ^ 1,
            counts,
            level > 0,
        )
        iteration = notes.iteration + ~climbs
        creation = Round.of_creation(iteration**2 if self.multiple_insertion else 1, 0)
        notes = notes._replace(iteration=iteration, improved=jnp.bool_(False))
        return notes, loops.select(climbs, mixing, creation), ledger


def next_level(round_: Round) -> Array:
    """int32 []: the level that the round's results may join."""
    return jnp.where(round_.creating, 0, round_.donors - _LEVEL_0 + 1)

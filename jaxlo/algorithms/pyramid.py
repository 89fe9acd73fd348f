"""The population pyramid, P3 and P3-MI: the paper's Algorithm 3."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlo import bits, loops
from jaxlo.algorithms.base import Capacity
from jaxlo.algorithms.scheme import Round
from jaxlo.ledger import Ledger
from jaxlo.operators.cohort import Cohort
from jaxlo.operators.pools import Pools
from jaxlo.operators.register import Register
from jaxlo.problems.base import Problem

# Pools 0 and 1 take turns to hold the individuals that are climbing the pyramid.
_LEVEL_0 = 2
FIRST_LEVELS = 32


class Notes(NamedTuple):
    iteration: Array  # int32 []: from 1
    improved: Array  # bool []: whether anything has improved in this round
    register: Register


@dataclasses.dataclass(frozen=True)
class Pyramid:
    multiple_insertion: bool
    reuses_counts: bool

    def pool_count(self, levels: int) -> int:
        return _LEVEL_0 + levels

    def start(self, blocks: int) -> tuple[Notes, Round]:
        notes = Notes(jnp.int32(1), jnp.bool_(False), Register.empty(blocks))
        return notes, Round.of_creation(1, 0)

    def admit(
        self,
        problem: Problem,
        notes: Notes,
        pools: Pools,
        round_: Round,
        cohort: Cohort,
        count: Array,
    ) -> tuple[Notes, Pools]:
        """A new individual joins level 0, and an improved one the level above its donors."""
        improved = (cohort.stalls == 0) & (jnp.arange(len(cohort.stalls)) < count)

        def add(lane: Array, stored: tuple[Register, Pools]) -> tuple[Register, Pools]:
            pool = _LEVEL_0 + next_level(round_)
            return stored[0].add(stored[1], pool, cohort.individual(lane), jnp.bool_(True))

        register, pools = bits.for_each_set(
            bits.lane_bits(improved)[None], add, (notes.register, pools)
        )
        return Notes(notes.iteration, notes.improved | jnp.any(improved), register), pools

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


def grown_pyramid(capacity: Capacity, full: tuple[bool, ...]) -> Capacity:
    """Blocks and levels. A level has n² pair counts, so levels only double."""
    return capacity[0] * (8 if full[0] else 1), capacity[1] * (2 if full[1] else 1)

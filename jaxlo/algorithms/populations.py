"""One population (the paper's Algorithm 2), and the interleaved multistart scheme (section 3.5)."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxlo import loops
from jaxlo.algorithms.schedule import MOST_POPULATIONS, Schedule
from jaxlo.algorithms.scheme import Round
from jaxlo.ledger import Ledger
from jaxlo.loops import load
from jaxlo.operators.cohort import Cohort
from jaxlo.operators.pools import Pools
from jaxlo.problems.base import Problem


class Notes(NamedTuple):
    schedule: Schedule
    total: Array  # float64 []: the sum of the round's scores so far


@dataclasses.dataclass(frozen=True)
class Populations:
    """Population p lives in pools 2p and 2p + 1, which take turns as parents and offspring."""

    first_size: int
    max_generations: int
    interleaved: bool
    reuses_counts: bool = False

    def pool_count(self, levels: int) -> int:
        return 2 * MOST_POPULATIONS if self.interleaved else 2

    def start(self, blocks: int) -> tuple[Notes, Round]:
        return Notes(Schedule.first(), jnp.float64(0)), Round.of_creation(self.first_size, 0)

    def admit(
        self,
        problem: Problem,
        notes: Notes,
        pools: Pools,
        round_: Round,
        cohort: Cohort,
        count: Array,
    ) -> tuple[Notes, Pools]:
        is_new = jnp.arange(len(cohort.scores)) < count
        magnitudes = jnp.where(is_new, jax.vmap(problem.magnitude)(cohort.scores), 0)
        # One by one, so that every mode rounds alike.
        return notes._replace(total=sum(magnitudes, notes.total)), pools

    def advance(
        self, notes: Notes, pools: Pools, finished: Round, ledger: Ledger
    ) -> tuple[Notes, Round, Ledger]:
        before = notes.schedule
        mean, converged = notes.total / finished.size, pools.converged(finished.offspring)
        schedule, ledger = before.following(
            ledger, finished.creating, mean, converged, self.max_generations, self.interleaved
        )
        size = self.first_size << schedule.present if self.interleaved else finished.size
        turns = load(schedule.turns, schedule.present)
        parents = 2 * schedule.present + (turns & 1)
        generation = Round(
            jnp.bool_(False), size, parents, parents, parents ^ 1, jnp.int32(0), turns > 0
        )
        is_new = schedule.created > before.created
        following = loops.select(is_new, Round.of_creation(size, parents), generation)
        return Notes(schedule, jnp.float64(0)), following, ledger

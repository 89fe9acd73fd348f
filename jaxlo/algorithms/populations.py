"""One population (the paper's Algorithm 2), and the interleaved multistart scheme (section 3.5)."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlo import loops
from jaxlo.algorithms.scheme import Round
from jaxlo.ledger import Ledger, Stop
from jaxlo.loops import load, store
from jaxlo.operators.cohort import Individual
from jaxlo.operators.pools import Pools
from jaxlo.problems.base import Problem

_TURNS_FOR_ONE_OF_THE_NEXT = 4
MOST_POPULATIONS = 32  # the last would have over 2^32 members, which no memory holds


class Schedule(NamedTuple):
    """Which population's turn it is. Population p has 2^p times the members of the first."""

    present: Array  # int32 []
    created: Array  # int32 []: the number of populations
    alive: Array  # bool [32]
    turns: Array  # int32 [32]: generations, and turns skipped since it ended
    means: Array  # float64 [32]

    @classmethod
    def first(cls) -> "Schedule":
        none = jnp.zeros(MOST_POPULATIONS, jnp.int32)
        means = jnp.full(MOST_POPULATIONS, -jnp.inf)
        return cls(jnp.int32(0), jnp.int32(1), none != 0, none, means)

    def after_turn(self, was_creation: Array, mean: Array, ended: Array) -> "Schedule":
        """Move on from the present population. If `created` grows, the next turn creates one."""
        places = jnp.arange(MOST_POPULATIONS, dtype=jnp.int32)
        means = store(self.means, self.present, mean)
        alive = store(self.alive, self.present, ~ended)
        larger = places[None, :] > places[:, None]
        beaten = alive & jnp.any(larger & (means[None, :] > means[:, None]), axis=1)
        alive &= places > jnp.max(jnp.where(beaten, places, -1))
        smallest = jnp.min(jnp.where(alive, places, self.created))

        def pass_turn(loop: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            _, present, turns = loop
            taken = load(turns, present) + 1
            up = (taken % _TURNS_FOR_ONE_OF_THE_NEXT == 0) & (present >= smallest)
            following = jnp.where(up, present + 1, smallest)
            skips = (following < self.created) & ~load(alive, following)
            return skips, following, store(turns, present, taken)

        # A new population has its first generation at once.
        moves = ~was_creation | ~load(alive, self.present)
        _, present, turns = loops.while_loop(
            lambda loop: loop[0], pass_turn, (moves, self.present, self.turns)
        )
        return Schedule(present, jnp.maximum(self.created, present + 1), alive, turns, means)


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
        self, problem: Problem, notes: Notes, pools: Pools, round_: Round, individual: Individual
    ) -> tuple[Notes, Pools]:
        return notes._replace(total=notes.total + problem.magnitude(individual.score)), pools

    def advance(
        self, notes: Notes, pools: Pools, finished: Round, ledger: Ledger
    ) -> tuple[Notes, Round, Ledger]:
        before = notes.schedule
        generations = load(before.turns, before.present) + ~finished.creating
        converged, too_old = (
            pools.converged(finished.offspring),
            generations >= self.max_generations,
        )
        if self.interleaved:
            mean = notes.total / finished.size
            schedule = before.after_turn(finished.creating, mean, converged | too_old)
        else:
            schedule = before._replace(turns=store(before.turns, 0, generations))
            ledger = ledger.give_up(too_old, Stop.GENERATIONS).give_up(converged, Stop.CONVERGED)

        size = self.first_size << schedule.present if self.interleaved else finished.size
        turns = load(schedule.turns, schedule.present)
        parents = 2 * schedule.present + (turns & 1)
        generation = Round(
            jnp.bool_(False), size, parents, parents, parents ^ 1, jnp.int32(0), turns > 0
        )
        is_new = schedule.created > before.created
        following = loops.select(is_new, Round.of_creation(size, parents), generation)
        return Notes(schedule, jnp.float64(0)), following, ledger

"""When a population has its turn and when it ends: alone, or under IMS (section 3.5)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlo.core import loops
from jaxlo.core.loops import load, store
from jaxlo.ledger import Ledger, Stop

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

    def following(
        self,
        ledger: Ledger,
        was_creation: Array,
        mean: Array,
        converged: Array,
        max_generations: int,
        interleaved: bool,
    ) -> tuple["Schedule", Ledger]:
        """After the present population's turn. When a single population ends, so does the run."""
        generations = load(self.turns, self.present) + ~was_creation
        too_old = generations >= max_generations
        if interleaved:
            return self.after_turn(was_creation, mean, converged | too_old), ledger
        ledger = ledger.give_up(too_old, Stop.GENERATIONS).give_up(converged, Stop.CONVERGED)
        return self._replace(turns=store(self.turns, 0, generations)), ledger

    def after_turn(self, was_creation: Array, mean: Array, ended: Array) -> "Schedule":
        """Move on from the present population. If `created` grows, the next turn creates one."""
        places = jnp.arange(MOST_POPULATIONS, dtype=jnp.int32)
        means = store(self.means, self.present, mean)
        alive = store(self.alive, self.present, ~ended)
        larger = places[None, :] > places[:, None]
        beaten = alive & jnp.any(larger & (means[None, :] > means[:, None]), axis=1)
        alive &= places > jnp.max(jnp.where(beaten, places, -1))
        smallest = jnp.min(jnp.where(alive, places, self.created))

        @loops.spread
        def pass_turn(_: Array, present: Array, turns: Array) -> tuple[Array, Array, Array]:
            taken = load(turns, present) + 1
            up = (taken % _TURNS_FOR_ONE_OF_THE_NEXT == 0) & (present >= smallest)
            following = jnp.where(up, present + 1, smallest)
            skips = (following < self.created) & ~load(alive, following)
            return skips, following, store(turns, present, taken)

        # A new population has its first generation at once.
        moves = ~was_creation | ~load(alive, self.present)
        _, present, turns = loops.while_loop(
            loops.spread(lambda goes_on, *_: goes_on), pass_turn, (moves, self.present, self.turns)
        )
        return Schedule(present, jnp.maximum(self.created, present + 1), alive, turns, means)


def first_size(population_size: int | None, scheme: str) -> int:
    return population_size or (128 if scheme == "single" else 2)

"""GOMEA and CGOMEA (Dushatskiy et al. 2024): the paper's algorithms, in its order.

`generations.py` takes a population through these statements a few individuals at a time.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jax import Array

from jaxlo.algorithms.gomea.generations import Generation, Generational, Generations, State
from jaxlo.algorithms.procedure import Block, If, Repeat, While
from jaxlo.core import bits, loops
from jaxlo.ledger import Ledger
from jaxlo.operators.mixing import optimal_mixing
from jaxlo.population.donors import Donors
from jaxlo.population.individuals import Individuals
from jaxlo.population.pyramid import level_of, pool_of
from jaxlo.problems.landscape import Landscape


@dataclasses.dataclass(frozen=True, kw_only=True)
class GOMEA(Generational):
    """The defaults are the paper's best settings for one population (its Table 1)."""

    def gom(
        self,
        problem: Landscape,
        state: State,
        parents: Individuals,
        donors: Donors,
        ledger: Ledger,
        key: Array,
    ) -> tuple[Individuals, Ledger]:
        """Algorithm 1: for each subset of the FOS, take a donor's genes if that is no worse."""
        return optimal_mixing(
            problem,
            parents,
            donors,
            state.model.fos,
            ledger,
            key,
            self.rules,
            elitist=state.elitist,
        )

    def procedure(self, problem: Landscape) -> Block:
        keep = _join_the_pyramid if self.is_pyramid else functools.partial(_add_up, problem)
        each = Generations(self, problem, keep)
        create_and_climb, learn_model, gom_on_each = each.create, each.learn, each.mix

        if self.scheme == "single":  # Algorithm 2
            return [
                create_and_climb,
                Repeat([self._next_turn, learn_model, gom_on_each]),
            ]
        if self.scheme == "ims":  # section 3.5
            return Repeat(
                [
                    If(_is_new, create_and_climb, otherwise=[learn_model, gom_on_each]),
                    self._next_turn,
                ]
            )
        return Repeat(  # Algorithm 3
            [
                create_and_climb,
                While(_some_have_risen, [self._next_level, learn_model, gom_on_each]),
                self._next_iteration,
            ]
        )

    # Populations. Number p lives in pools 2p and 2p + 1, which take turns as parents and offspring.

    def _next_turn(self, state: State) -> State:
        """The offspring replace their parents. A population ends when it converges or is old."""
        last, before = state.generation, state.scheme.schedule
        schedule, ledger = before.following(
            state.ledger,
            last.is_first,
            state.scheme.total / last.size,
            state.pools.converged(last.offspring),
            self.max_generations,
            interleaved=self.scheme == "ims",
        )
        size = self.first_size << schedule.present if self.scheme == "ims" else last.size
        age = loops.load(schedule.turns, schedule.present)
        parents = 2 * schedule.present + (age & 1)
        following = loops.select(
            schedule.created > before.created,
            Generation.first(size, offspring=parents),
            Generation.later(size, parents, donors=parents, counts=0, conditional=age > 0),
        )
        scheme = state.scheme._replace(schedule=schedule, total=jnp.float64(0))
        return self.begin(following, state._replace(ledger=ledger, scheme=scheme))

    # The pyramid. Pools 0 and 1 take turns to hold the individuals that are on their way up.

    def _next_level(self, state: State) -> State:
        """All go on to the level that the improved ones have joined, and take it as donors."""
        last, level = state.generation, _level_above(state)
        counts = level * self.keeps_counts
        following = Generation.later(last.size, last.offspring, pool_of(level), counts, level > 0)
        scheme = state.scheme._replace(has_improved=jnp.bool_(False))
        return self.begin(following, state._replace(scheme=scheme))

    def _next_iteration(self, state: State) -> State:
        """P3 makes one new solution, and P3-MI as many as the square of the iteration."""
        iteration = state.scheme.iteration + 1
        following = Generation.first(iteration**2 if self.scheme == "p3mi" else 1, offspring=0)
        scheme = state.scheme._replace(iteration=iteration, has_improved=jnp.bool_(False))
        return self.begin(following, state._replace(scheme=scheme))


def _is_new(state: State) -> Array:
    return state.generation.is_first


def _add_up(problem: Landscape, state: State, are_done: Array) -> State:
    """IMS compares the populations' means. One by one, so that every mode rounds alike."""
    magnitudes = jnp.where(are_done, jax.vmap(problem.magnitude)(state.individuals.scores), 0)
    return state._replace(scheme=state.scheme._replace(total=sum(magnitudes, state.scheme.total)))


def _join_the_pyramid(state: State, are_done: Array) -> State:
    """A new individual joins level 0, and an improved one the level above its donors."""
    improved, level = (state.individuals.stalls == 0) & are_done, _level_above(state)
    pyramid, pools = bits.for_each_set(
        bits.lane_bits(improved)[None],
        loops.spread(lambda i, own, pools: own.add(pools, level, state.individuals.individual(i))),
        (state.scheme.pyramid, state.pools),
    )
    has_improved = state.scheme.has_improved | jnp.any(improved)
    scheme = state.scheme._replace(pyramid=pyramid, has_improved=has_improved)
    return state._replace(pools=pools, scheme=scheme)


def _some_have_risen(state: State) -> Array:
    return state.scheme.has_improved & (state.pools.size(pool_of(_level_above(state))) > 0)


def _level_above(state: State) -> Array:
    return jnp.where(state.generation.is_first, 0, level_of(state.generation.donors) + 1)

"""DSMGA-II with two-edge linkage (Chen, Peng and Yu 2017), alone or in interleaved populations."""

import dataclasses
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlo.algorithms.base import Buffered, Capacity
from jaxlo.algorithms.gomea.schedule import MOST_POPULATIONS, Schedule, first_size
from jaxlo.algorithms.procedure import Block, If, Procedural, Repeat, While, Work
from jaxlo.algorithms.settings import check_binary, check_counts, check_fit
from jaxlo.core import bits, loops, rng
from jaxlo.core.errors import check_choice
from jaxlo.core.loops import store
from jaxlo.ledger import Ledger
from jaxlo.linkage import similarity
from jaxlo.linkage.tree import MOST_GENES
from jaxlo.linkage.two_edge import Links
from jaxlo.operators.climbing import Climb, climb_further, longest_climb
from jaxlo.operators.restricted import LANES, Members, Offer, back_mixing, restricted_mixing
from jaxlo.operators.start import given_starts, random_or_initial
from jaxlo.population.individuals import Individuals
from jaxlo.population.pools import Pools, blocks_for, first_blocks
from jaxlo.population.selection import Population
from jaxlo.problems.landscape import Landscape

_GENES_PER_PASS = 50
_GROUPS_PER_STEP = 64


class State(NamedTuple):
    ledger: Ledger
    key: Array  # uint64 []: the present task's
    members: Members  # a pool for each population
    links: Links
    schedule: Schedule
    first_size: Array  # int32 []
    line: Array  # int32 []
    is_new: Array  # bool []: whether the present population has yet to be created
    done: Array  # int32 []: individuals finished in this task; in mixing, in this pass
    passes: Array  # int32 []: finished in this generation
    urn: Array  # int32 [64 blocks]: the members that are left in this pass, from `done` on
    offer: Offer
    group: Individuals  # new individuals
    climb: Climb
    initial: Array  # uint8 [k, n]


@dataclasses.dataclass(frozen=True, kw_only=True)
class DSMGA2(Procedural):
    scheme: str = "single"  # or "ims"
    population_size: int | None = None  # 128 for "single"; the first population's 2 for "ims"
    max_generations: int = 200  # of one population

    def __post_init__(self) -> None:
        check_choice("scheme", self.scheme, ("single", "ims"))
        check_counts(self, max_generations=1)
        if self.population_size is not None:
            check_counts(self, population_size=2)

    def procedure(self, problem: Landscape) -> Block:
        create_and_climb, learn_links, restricted, back = (
            partial(statement, problem) for statement in (_create, _learn, _restricted, _back)
        )
        passes = max(1, problem.size // _GENES_PER_PASS)
        mix_one = [Work(restricted), While(lambda state: state.offer.left > 0, back)]
        generation = [
            Work(learn_links),
            Repeat(
                [Repeat(mix_one, until=_has_met_all), _next_pass],
                until=lambda state: state.passes == passes,
            ),
        ]
        creation = [Repeat(Work(create_and_climb), until=_has_met_all), _next_pass]
        return Repeat(
            [
                If(lambda state: state.is_new, creation, otherwise=generation),
                partial(self._next_turn, problem),
            ]
        )

    def check(self, problem: Landscape, initial_count: int) -> None:
        check_binary("DSMGA-II", problem, MOST_GENES)
        if self.scheme == "single":
            check_fit(initial_count, self._first_size)

    def init(
        self,
        problem: Landscape,
        key: Array,
        ledger: Ledger | None = None,
        initial: Array | None = None,
        capacity: Capacity | None = None,
    ) -> State:
        (blocks,), zero = capacity or self.capacity(problem), jnp.int32(0)
        pools = Pools.empty(MOST_POPULATIONS if self.scheme == "ims" else 1, blocks, problem.words)
        state = State(
            ledger=Ledger.open(problem) if ledger is None else ledger,
            key=rng.as_key(key),
            members=Members(pools, jnp.zeros(len(pools.scores), jnp.uint64)),
            links=Links.empty(problem.size),
            schedule=Schedule.first(),
            first_size=jnp.int32(self._first_size),
            line=zero,
            is_new=jnp.bool_(True),
            done=zero,
            passes=zero,
            urn=jnp.zeros(len(pools.scores), jnp.int32),
            offer=Offer.none(problem.words),
            group=Individuals.empty(problem.words, LANES),
            climb=Climb.new(LANES),
            initial=given_starts(problem, initial),
        )
        return self.begun(problem, state)

    def longest_step(self, problem: Landscape) -> int:
        return max(LANES * (longest_climb(problem) + 1), problem.size + LANES * _GROUPS_PER_STEP)

    def capacity(self, problem: Landscape) -> Capacity:
        """Blocks of 64 solutions."""
        needed = bits.word_count(self._first_size) + 2
        if self.scheme == "single":
            return (blocks_for(needed),)
        return (max(first_blocks(problem.words), 8 * needed),)

    def full(self, state: State) -> Array:
        return state.members.pools.are_full[None]

    def essentials(self, state: Any) -> State:
        return state._replace(
            members=Members(state.members.pools.essentials(), None),  # type: ignore[arg-type]
            links=state.links._replace(equal=None, unequal=None),
            urn=None,
        )

    def scratch_bytes(self, problem: Landscape) -> int:
        return 12 * problem.size**2

    def unsized(self) -> tuple[Buffered, int]:
        if type(self) is not DSMGA2:
            return self, 0
        return dataclasses.replace(self, population_size=None), self._first_size

    def sized(self, state: State, size: Array) -> State:
        return state._replace(first_size=size)

    def _next_turn(self, problem: Landscape, state: State) -> State:
        """A population ends when all its members are equally good."""
        before = state.schedule
        total, are_equal = state.members.summary(problem, before.present)
        mean, converged = total / _size(state), are_equal & ~state.is_new
        schedule, ledger = before.following(
            state.ledger, state.is_new, mean, converged, self.max_generations, self.scheme == "ims"
        )
        is_new = schedule.created > before.created
        return state._replace(ledger=ledger, schedule=schedule, is_new=is_new, passes=jnp.int32(0))

    @property
    def _first_size(self) -> int:
        return first_size(self.population_size, self.scheme)


def _create(problem: Landscape, state: State) -> State:
    """Random individuals, after one pass of hill climbing."""
    key = rng.fold(state.key, 1 + state.done)
    pool, size = state.schedule.present, _size(state)
    places = state.done + jnp.arange(LANES, dtype=jnp.int32)

    def sample(state: State) -> State:
        numbers = size - state.first_size + places
        solutions = random_or_initial(problem, state.initial, numbers, key)
        group, ledger = Individuals.evaluated(problem, solutions, places < size, state.ledger)
        return state._replace(ledger=ledger, group=group)

    state = loops.when(state.climb.is_new, sample, state)
    group, climb, ledger = climb_further(
        problem, state.group, state.climb, state.ledger, rng.fold(key, LANES)
    )
    count = jnp.where(climb.is_new, jnp.minimum(size - state.done, LANES), 0)
    members = loops.for_range(
        0, count, lambda lane, m: m.append(pool, group.individual(lane)), state.members
    )
    return state._replace(
        ledger=ledger, members=members, group=group, climb=climb, done=state.done + count
    )


def _learn(problem: Landscape, state: State) -> State:
    """From the winners of binary tournaments."""
    pools, pool = state.members.pools, state.schedule.present
    winners = Population(problem, pools, pool, True, key := rng.fold(state.key, 1))
    size, tie_key = pools.size(pool), rng.fold(key, 1)

    def count_page(page: Array, counts: Array) -> Array:
        columns = winners.columns(page) & bits.lowest_bits(size - page * bits.WORD)
        return counts + similarity.pair_counts(columns)

    counts = loops.for_range(
        0, bits.page_count(size), count_page, jnp.zeros_like(state.links.equal)
    )
    return state._replace(
        links=Links.from_pair_counts(counts, size, len(pools.scores), tie_key),
        urn=loops.for_range(0, size, lambda member, urn: store(urn, member, member), state.urn),
        key=rng.fold(state.key, 0),
    )


def _restricted(problem: Landscape, state: State) -> State:
    """On the next member in a random order."""
    key, pool = rng.fold(state.key, 1 + state.done), state.schedule.present
    receiver, urn = rng.draw(key, state.urn, state.done, state.members.pools.size(pool))
    members, offer, ledger = restricted_mixing(
        problem, state.members, pool, receiver, state.links, state.ledger, key
    )
    urn = store(urn, state.done, receiver)
    return state._replace(ledger=ledger, members=members, offer=offer, urn=urn, done=state.done + 1)


def _back(problem: Landscape, state: State) -> State:
    members, offer, ledger = back_mixing(
        problem, state.members, state.schedule.present, state.offer, state.ledger, _GROUPS_PER_STEP
    )
    return state._replace(ledger=ledger, members=members, offer=offer)


def _next_pass(state: State) -> State:
    return state._replace(key=rng.fold(state.key, 0), done=jnp.int32(0), passes=state.passes + 1)


def _has_met_all(state: State) -> Array:
    return state.done >= _size(state)


def _size(state: State) -> Array:
    return state.first_size << state.schedule.present

"""DSMGA-II with two-edge linkage (Chen, Peng and Yu 2017), alone or in interleaved populations."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlo import bits, loops, rng
from jaxlo.algorithms.base import (
    Algorithm,
    Capacity,
    blocks_for,
    check_binary,
    check_counts,
    check_fit,
)
from jaxlo.algorithms.schedule import MOST_POPULATIONS, Schedule, first_size
from jaxlo.errors import check_choice
from jaxlo.ledger import Ledger
from jaxlo.linkage import similarity
from jaxlo.linkage.tree import MOST_GENES
from jaxlo.linkage.two_edge import Links
from jaxlo.loops import store
from jaxlo.operators import selection
from jaxlo.operators.climbing import Climb, climb_further, longest_climb
from jaxlo.operators.cohort import Cohort
from jaxlo.operators.pools import Pools, first_blocks
from jaxlo.operators.restricted import LANES, Members, Offer, back_mixing, restricted_mixing
from jaxlo.operators.start import given_starts, random_or_initial
from jaxlo.problems.base import Problem

_CREATING, _LEARNING, _MIXING = range(3)
_GENES_PER_PASS = 50
_COHORTS_PER_STEP = 64


class State(NamedTuple):
    ledger: Ledger
    key: Array  # uint64 []: the present task's
    members: Members  # a pool for each population
    links: Links
    schedule: Schedule
    first_size: Array  # int32 []
    task: Array  # int32 []
    done: Array  # int32 []: individuals finished in this task; in mixing, in this pass
    passes: Array  # int32 []: finished in this generation
    urn: Array  # int32 [64 blocks]: the members that are left in this pass, from `done` on
    offer: Offer
    cohort: Cohort  # new individuals
    climb: Climb
    initial: Array  # uint8 [k, n]


@dataclasses.dataclass(frozen=True, kw_only=True)
class DSMGA2(Algorithm):
    scheme: str = "single"  # or "ims"
    population_size: int | None = None  # 128 for "single"; the first population's 2 for "ims"
    max_generations: int = 200  # of one population

    def __post_init__(self) -> None:
        check_choice("scheme", self.scheme, ("single", "ims"))
        check_counts(self, max_generations=1)
        if self.population_size is not None:
            check_counts(self, population_size=2)

    def check(self, problem: Problem, initial_count: int) -> None:
        check_binary("DSMGA-II", problem, MOST_GENES)
        if self.scheme == "single":
            check_fit(initial_count, self._first_size)

    def init(
        self,
        problem: Problem,
        key: Array,
        ledger: Ledger | None = None,
        initial: Array | None = None,
        capacity: Capacity | None = None,
    ) -> State:
        (blocks,), zero = capacity or self.capacity(problem), jnp.int32(0)
        pools = Pools.empty(MOST_POPULATIONS if self.scheme == "ims" else 1, blocks, problem.words)
        return State(
            ledger=Ledger.open(problem) if ledger is None else ledger,
            key=rng.as_key(key),
            members=Members(pools, jnp.zeros(len(pools.scores), jnp.uint64)),
            links=Links.empty(problem.size),
            schedule=Schedule.first(),
            first_size=jnp.int32(self._first_size),
            task=jnp.int32(_CREATING),
            done=zero,
            passes=zero,
            urn=jnp.zeros(len(pools.scores), jnp.int32),
            offer=Offer.none(problem.words),
            cohort=Cohort.empty(problem.words, LANES),
            climb=Climb.new(LANES),
            initial=given_starts(problem, initial),
        )

    def step(self, problem: Problem, state: State) -> State:
        """Some hill climbing, or one model, or one restricted mixing and some back mixing."""
        tasks = [lambda s, work=work: work(problem, s) for work in (self._create, _learn, _mix)]
        state = loops.one_of(state.task, tasks, state)
        is_over = (state.done >= self._size(state)) & (state.offer.left == 0)
        return loops.when(is_over, lambda s: self._next_task(problem, s), state)

    def longest_step(self, problem: Problem) -> int:
        return max(LANES * (longest_climb(problem) + 1), problem.size + LANES * _COHORTS_PER_STEP)

    def capacity(self, problem: Problem) -> Capacity:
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

    def scratch_bytes(self, problem: Problem) -> int:
        return 12 * problem.size**2

    def unsized(self) -> tuple[Algorithm, int]:
        if type(self) is not DSMGA2:
            return self, 0
        return dataclasses.replace(self, population_size=None), self._first_size

    def sized(self, state: State, size: Array) -> State:
        return state._replace(first_size=size)

    def _create(self, problem: Problem, state: State) -> State:
        """Random individuals, after one pass of hill climbing."""
        key = rng.fold(state.key, 1 + state.done)
        pool, size = state.schedule.present, self._size(state)
        places = state.done + jnp.arange(LANES, dtype=jnp.int32)

        def sample(state: State) -> State:
            numbers = size - state.first_size + places
            solutions = random_or_initial(problem, state.initial, numbers, key)
            cohort, ledger = Cohort.evaluated(problem, solutions, places < size, state.ledger)
            return state._replace(ledger=ledger, cohort=cohort)

        state = loops.when(state.climb.is_new, sample, state)
        cohort, climb, ledger = climb_further(
            problem, state.cohort, state.climb, state.ledger, rng.fold(key, LANES)
        )
        count = jnp.where(climb.is_new, jnp.minimum(size - state.done, LANES), 0)
        members = loops.for_range(
            0, count, lambda lane, m: m.append(pool, cohort.individual(lane)), state.members
        )
        return state._replace(
            ledger=ledger, members=members, cohort=cohort, climb=climb, done=state.done + count
        )

    def _next_task(self, problem: Problem, state: State) -> State:
        passes = state.passes + (state.task == _MIXING)
        was_creation = state.task == _CREATING
        is_turn_over = was_creation | (passes == max(1, problem.size // _GENES_PER_PASS))
        state = state._replace(
            key=rng.fold(state.key, 0), task=jnp.int32(_MIXING), done=jnp.int32(0), passes=passes
        )
        return loops.when(is_turn_over, lambda s: self._next_turn(problem, s, was_creation), state)

    def _next_turn(self, problem: Problem, state: State, was_creation: Array) -> State:
        """A population ends when all its members are equally good."""
        before = state.schedule
        total, are_equal = state.members.summary(problem, before.present)
        mean, converged = total / self._size(state), are_equal & ~was_creation
        schedule, ledger = before.following(
            state.ledger, was_creation, mean, converged, self.max_generations, self.scheme == "ims"
        )
        task = jnp.int32(jnp.where(schedule.created > before.created, _CREATING, _LEARNING))
        return state._replace(ledger=ledger, schedule=schedule, task=task, passes=jnp.int32(0))

    def _size(self, state: State) -> Array:
        return state.first_size << state.schedule.present

    @property
    def _first_size(self) -> int:
        return first_size(self.population_size, self.scheme)


def _learn(problem: Problem, state: State) -> State:
    """From the winners of binary tournaments."""
    pools, pool = state.members.pools, state.schedule.present
    size, (selection_key, tie_key) = pools.size(pool), rng.split(rng.fold(state.key, 1))

    def count_page(page: Array, counts: Array) -> Array:
        winners = problem.unpack(selection.tournament_winners(pools, pool, page, selection_key))
        columns = similarity.columns_of(winners != 0) & bits.lowest_bits(size - page * bits.WORD)
        return counts + similarity.pair_counts(columns)

    counts = loops.for_range(
        0, bits.page_count(size), count_page, jnp.zeros_like(state.links.equal)
    )
    return state._replace(
        links=Links.from_pair_counts(counts, size, len(pools.scores), tie_key),
        urn=loops.for_range(0, size, lambda member, urn: store(urn, member, member), state.urn),
        done=size,
    )


def _mix(problem: Problem, state: State) -> State:
    pool = state.schedule.present

    def restricted(state: State) -> State:
        key, size = rng.fold(state.key, 1 + state.done), state.members.pools.size(pool)
        receiver, urn = rng.draw(key, state.urn, state.done, size)
        members, offer, ledger = restricted_mixing(
            problem, state.members, pool, receiver, state.links, state.ledger, key
        )
        urn = store(urn, state.done, receiver)
        return state._replace(
            ledger=ledger, members=members, offer=offer, urn=urn, done=state.done + 1
        )

    state = loops.when(state.offer.left == 0, restricted, state)
    members, offer, ledger = back_mixing(
        problem, state.members, pool, state.offer, state.ledger, _COHORTS_PER_STEP
    )
    return state._replace(ledger=ledger, members=members, offer=offer)

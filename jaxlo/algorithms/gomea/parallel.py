"""GOMEA on a known interaction graph, with all independent subsets mixed at the same time.

Each generation cuts the genes into connected subsets anew, at the next of the sizes 1, 2, 4, ...
Every subset of every individual then takes its genes from a random donor, a colour at a time.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlo.algorithms.base import Buffered, Capacity
from jaxlo.algorithms.settings import check_counts, check_fit
from jaxlo.core import loops, rng
from jaxlo.core.errors import InputError
from jaxlo.core.loops import gather, load, store
from jaxlo.ledger import Ledger, Stop
from jaxlo.linkage.colouring import Subsets, colour
from jaxlo.operators.parallel import parallel_mixing
from jaxlo.operators.start import given_starts, random_or_initial
from jaxlo.problems.landscape import Landscape


class State(NamedTuple):
    ledger: Ledger
    key: Array  # uint64 []
    population: Array  # uint8 [size, n]
    scores: Array  # int64 [size]
    subsets: Subsets
    colours: Array  # int32 [n]
    generation: Array  # int32 []: 0 while the population is being evaluated
    member: Array  # int32 []: the next to be evaluated; later, the colours that have been mixed


@dataclasses.dataclass(frozen=True, kw_only=True)
class ParallelGOMEA(Buffered):
    population_size: int = 32
    max_generations: int = 1000

    def __post_init__(self) -> None:
        check_counts(self, population_size=2, max_generations=1)

    def check(self, problem: Landscape, initial_count: int) -> None:
        check_fit(initial_count, self.population_size)
        if not problem.has_structure:
            raise InputError(
                f"gomea-parallel needs an interaction graph, and {problem.name} has none"
            )

    def init(
        self,
        problem: Landscape,
        key: Array,
        ledger: Ledger | None = None,
        initial: Array | None = None,
        capacity: Capacity | None = None,
    ) -> State:
        start_key, key = rng.split(rng.as_key(key))
        initial = given_starts(problem, initial)
        genes, members = (
            jnp.arange(m, dtype=jnp.int32) for m in (problem.size, self.population_size)
        )
        return State(
            ledger=Ledger.open(problem) if ledger is None else ledger,
            key=key,
            population=random_or_initial(problem, initial, members, start_key),
            scores=jnp.zeros(self.population_size, jnp.int64),
            subsets=Subsets.singles(genes),
            colours=genes,
            generation=jnp.int32(0),
            member=jnp.int32(0),
        )

    def step(self, problem: Landscape, state: State) -> State:
        """The first evaluations, or one colour in all individuals."""
        tasks = [lambda s: _evaluate(problem, s), lambda s: _mix(problem, s)]
        state = loops.one_of(state.generation > 0, tasks, state)
        is_over = (state.generation == 0) | (state.member >= jnp.max(state.colours))
        return loops.when(is_over, lambda s: self._next_generation(problem, s), state)

    def longest_step(self, problem: Landscape) -> int:
        return self.population_size

    def _next_generation(self, problem: Landscape, state: State) -> State:
        key, subset_key = rng.split(state.key)
        sizes = max((problem.size // 2).bit_length(), 1)
        subsets = Subsets.grown(problem, 1 << (state.generation % sizes), subset_key)
        ledger = state.ledger.give_up(state.generation == self.max_generations, Stop.GENERATIONS)
        is_uniform = jnp.all(state.population == state.population[:1])
        return state._replace(
            ledger=ledger.give_up(is_uniform, Stop.CONVERGED),
            key=key,
            subsets=subsets,
            colours=colour(problem, subsets),
            generation=state.generation + 1,
            member=jnp.int32(0),
        )


def _evaluate(problem: Landscape, state: State) -> State:
    def evaluate(member: Array, state: State) -> State:
        solution = load(state.population, member)
        score = problem.score(solution)
        ledger = state.ledger.count(score, solution).keep(solution, score)
        return state._replace(ledger=ledger, scores=store(state.scores, member, score))

    size = len(state.scores)
    return loops.for_range(state.member, size, evaluate, state, lambda s: s.ledger.running)


def _mix(problem: Landscape, state: State) -> State:
    population, size = state.population, len(state.scores)
    is_due = loops.computed(lambda: state.colours == state.member + 1)
    subset_keys = loops.computed(lambda: rng.fold(rng.fold(state.key, 2), state.subsets.owners) | 1)

    def offered(solution: Array, key: Array) -> Array:
        donors = rng.below(subset_keys * key, size).astype(jnp.int64)
        donated = gather(population.reshape(-1), donors * problem.size + jnp.arange(problem.size))
        return jnp.where(is_due, donated, solution)

    offers = loops.each(offered, population, rng.fold(rng.fold(state.key, 3), jnp.arange(size)))
    population, scores, ledger = parallel_mixing(
        problem, population, state.scores, offers, state.subsets, state.ledger
    )
    return state._replace(
        ledger=ledger,
        population=loops.store_rows(state.population, 0, population),
        scores=scores,
        member=state.member + 1,
    )

"""GOMEA on a known interaction graph, with all independent subsets mixed at the same time.

Each generation cuts the genes into connected subsets anew, at the next of the sizes 1, 2, 4, ...
Every subset of every individual then takes its genes from a random donor, a colour at a time.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlo import loops, rng
from jaxlo.algorithms.base import Algorithm, Capacity, check_counts, check_fit
from jaxlo.errors import InputError
from jaxlo.ledger import Ledger, Stop
from jaxlo.linkage.colouring import Subsets, colour
from jaxlo.loops import gather, load, store
from jaxlo.operators.parallel import parallel_mixing
from jaxlo.operators.start import given_starts, random_or_initial
from jaxlo.problems.base import Problem


class State(NamedTuple):
    ledger: Ledger
    key: Array  # uint64 []
    population: Array  # uint8 [size, n]
    scores: Array  # int64 [size]
    subsets: Subsets
    colours: Array  # int32 [n]
    generation: Array  # int32 []: 0 while the population is being evaluated
    member: Array  # int32 []: the next to be mixed


@dataclasses.dataclass(frozen=True, kw_only=True)
class ParallelGOMEA(Algorithm):
    population_size: int = 32
    max_generations: int = 1000

    def __post_init__(self) -> None:
        check_counts(self, population_size=2, max_generations=1)

    def check(self, problem: Problem, initial_count: int) -> None:
        check_fit(initial_count, self.population_size)
        if not problem.has_structure:
            raise InputError(
                f"gomea-parallel needs an interaction graph, and {problem.name} has none"
            )

    def init(
        self,
        problem: Problem,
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

    def step(self, problem: Problem, state: State) -> State:
        """One individual."""
        tasks = [lambda s: _evaluate(problem, s), lambda s: _mix(problem, s)]
        state = loops.one_of(state.generation > 0, tasks, state)
        is_over = state.member == self.population_size
        return loops.when(is_over, lambda s: self._next_generation(problem, s), state)

    def longest_step(self, problem: Problem) -> int:
        return problem.size

    def _next_generation(self, problem: Problem, state: State) -> State:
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


def _evaluate(problem: Problem, state: State) -> State:
    score, ledger = state.ledger.evaluate(
        problem, problem.pack(load(state.population, state.member))
    )
    return state._replace(
        ledger=ledger, scores=store(state.scores, state.member, score), member=state.member + 1
    )


def _mix(problem: Problem, state: State) -> State:
    Mixed = tuple[Array, Array, Ledger]
    keys = rng.fold(rng.fold(state.key, 2 + state.member), state.subsets.owners)
    donors = rng.below(keys, len(state.scores)).astype(jnp.int64)
    donated = gather(state.population.reshape(-1), donors * problem.size + jnp.arange(problem.size))

    def mix_colour(turn: Array, mixed: Mixed) -> Mixed:
        offer = jnp.where(state.colours == turn, donated, mixed[0])
        return parallel_mixing(problem, mixed[0], mixed[1], offer, state.subsets, mixed[2])

    start = (load(state.population, state.member), load(state.scores, state.member), state.ledger)
    child, score, ledger = loops.for_range(
        1, jnp.max(state.colours) + 1, mix_colour, start, lambda mixed: mixed[2].running
    )
    return state._replace(
        ledger=ledger,
        population=store(state.population, state.member, child),
        scores=store(state.scores, state.member, score),
        member=state.member + 1,
    )

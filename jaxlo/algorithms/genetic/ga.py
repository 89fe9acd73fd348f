"""The hybrid GA of Laertius and Tinós: their Algorithm 2. The comments give its line numbers."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlo.algorithms.base import Capacity
from jaxlo.algorithms.genetic.breeding import CROSSOVERS, LANES, Breeding, Members, Tally
from jaxlo.algorithms.procedure import Block, If, Procedural, Repeat, Work
from jaxlo.algorithms.settings import (
    check_binary,
    check_counts,
    check_fit,
    check_part,
    check_switches,
)
from jaxlo.core import loops, rng
from jaxlo.core.errors import InputError, check_share
from jaxlo.core.loops import load, store
from jaxlo.ledger import Ledger, Stop
from jaxlo.linkage.bayesian import Network, bayesian_network
from jaxlo.linkage.tree import MOST_GENES
from jaxlo.operators.climbing import (
    CLIMBERS,
    Climb,
    Climber,
    Climbing,
)
from jaxlo.operators.start import given_starts, random_or_initial
from jaxlo.operators.variation import Crossing, Crossover
from jaxlo.population.individuals import Individuals
from jaxlo.problems.landscape import Landscape

_GENERATIONS_PER_RENEWAL = 15
_RATED_GENERATIONS = 1000


class State(NamedTuple):
    ledger: Ledger
    key: Array  # uint64 []: the present task's
    parents: Members  # P
    offspring: Members  # Q
    network: Network  # G
    generation: Array  # int32 []: 0 while the first population is made
    line: Array  # int32 []
    done: Array  # int32 []: individuals finished in this task
    climb: Climb
    tally: Tally
    initial: Array  # uint8 [k, n]


@dataclasses.dataclass(frozen=True, kw_only=True)
class GA(Procedural):
    """The defaults are the paper's settings for NK landscapes."""

    crossover: str | Crossover = "uniform"  # or another of CROSSOVERS
    population_size: int = 50
    max_generations: int = 20_000
    crossover_rate: float = 0.6
    local_search: str | Climber = "optimum"  # LSFI; or only up to the "first" gain; or "none"
    network_interval: int = 300  # generations between two Bayesian networks
    partial_evaluation: bool = True  # whether BPX uses the paper's, on a problem that has one

    def __post_init__(self) -> None:
        if isinstance(self.local_search, bool):
            object.__setattr__(self, "local_search", "optimum" if self.local_search else "none")
        check_part("crossover", self.crossover, Crossover, CROSSOVERS)
        check_part("local_search", self.local_search, Climber, ("optimum", "first", "none"))
        check_switches(self, "partial_evaluation")
        check_counts(self, population_size=2, max_generations=1, network_interval=1)
        check_share("crossover_rate", self.crossover_rate)

    def procedure(self, problem: Landscape) -> Block:
        def for_all(work: Callable[[Landscape, State], State]) -> Block:
            return Repeat(Work(partial(work, problem)), until=_has_ended)

        renew, breed = for_all(self._renew), for_all(self._breed)
        learn_network = If(self._is_network_due, Work(partial(self._learn, problem)))
        return [
            renew,  # lines 2 to 5: a random population, after local search
            Repeat(
                [
                    self._replace_population,  # lines 8 and 36
                    learn_network if self._learns else None,  # lines 9 to 11
                    breed,  # lines 15 to 23
                    If(_is_renewal_due, [_put_best_first, renew]),  # lines 24 to 32
                ]
            ),
        ]

    def check(self, problem: Landscape, initial_count: int) -> None:
        if self.crossover == "px" and not problem.has_structure:
            raise InputError(
                f"px needs an interaction graph, and that of {problem.name} is not known; use bpx"
            )
        if self._learns:
            check_binary("bpx", problem, MOST_GENES)
        check_fit(initial_count, self.population_size)

    def init(
        self,
        problem: Landscape,
        key: Array,
        ledger: Ledger | None = None,
        initial: Array | None = None,
        capacity: Capacity | None = None,
    ) -> State:
        nobody = Members.empty(self.population_size, problem.words)
        state = State(
            ledger=Ledger.open(problem) if ledger is None else ledger,
            key=rng.as_key(key),
            parents=nobody,
            offspring=nobody,
            network=Network.empty(problem.size if self._learns else 0),
            generation=jnp.int32(0),
            line=jnp.int32(0),
            done=jnp.int32(0),
            climb=Climb.new(_climbers(problem)),
            tally=Tally(*[jnp.int64(0)] * len(Tally._fields)),
            initial=given_starts(problem, initial),
        )
        return self.begun(problem, state)

    def longest_step(self, problem: Landscape) -> int:
        return LANES * (max(problem.size, self._climbing.longest(problem)) + 1)

    def scratch_bytes(self, problem: Landscape) -> int:
        return 9 * problem.size**2 * self._learns

    def statistics(self, state: State) -> dict[str, Array]:
        """Means over the crossovers of the first 1000 generations, and over some of those."""
        tally, means = state.tally, {}
        for name in ("better_than_parents", "better_than_best", "components"):
            means[name] = getattr(tally, name) / tally.crossovers
            means[f"{name}_if_differing"] = getattr(tally, name) / tally.differing
        return means | {"generations": jnp.maximum(state.generation - 1, 0)}

    def _learn(self, problem: Landscape, state: State) -> State:
        """The promising solutions are the better half."""
        solutions = problem.unpack(state.parents.genomes)
        chosen = state.parents.ranks() < (self.population_size + 1) // 2
        network = bayesian_network(solutions, rng.fold(state.key, 1), chosen=chosen)
        return state._replace(network=network, key=rng.fold(state.key, 0))

    def _breed(self, problem: Landscape, state: State) -> State:
        breeding = Breeding(
            *self._crossovers,
            self.crossover_rate,
            self.partial_evaluation and problem.has_partials,
            self.population_size,
        )
        children, tally, ledger = breeding.children(
            problem, state.parents, state.network, state.done, state.ledger, _group_key(state)
        )
        rated = state.generation <= _RATED_GENERATIONS
        tally = Tally(*(old + rated * new for old, new in zip(state.tally, tally, strict=True)))
        return self._moved_on(state._replace(ledger=ledger, tally=tally), children, LANES)

    def _renew(self, problem: Landscape, state: State) -> State:
        """Immigrants, and then local search for all."""
        key, lanes = _group_key(state), _climbers(problem)
        places = state.done + jnp.arange(lanes, dtype=jnp.int32)
        group = state.offspring.members(places, places < self.population_size)
        is_first = state.generation == 0
        are_new = group.present & (
            is_first | ((places > 0) & (places <= self.population_size // 10))
        )

        @loops.spread
        def immigrate(group: Individuals, ledger: Ledger) -> tuple[Individuals, Ledger]:
            numbers = jnp.where(is_first, places, len(state.initial))
            solutions = random_or_initial(problem, state.initial, numbers, key)
            arrivals, ledger = Individuals.evaluated(problem, solutions, are_new, ledger)
            return group.overlaid(arrivals), ledger

        group, ledger = loops.when(
            state.climb.is_new & jnp.any(are_new), immigrate, (group, state.ledger)
        )
        group, climb, ledger = self._climbing.further(
            problem, group, state.climb, ledger, rng.fold(key, LANES)
        )
        return self._moved_on(
            state._replace(ledger=ledger, climb=climb), group, lanes * climb.is_new
        )

    def _moved_on(self, state: State, group: Individuals, count: Array | int) -> State:
        """With the group among the offspring. After the last one, `done` is 0 again."""
        is_over = state.done + count >= self.population_size
        return state._replace(
            offspring=state.offspring.with_group(state.done, group),
            done=jnp.where(is_over, 0, state.done + count),
            key=jnp.where(is_over, rng.fold(state.key, 0), state.key),
        )

    def _replace_population(self, state: State) -> State:
        ledger = state.ledger.give_up(state.generation == self.max_generations, Stop.GENERATIONS)
        return state._replace(
            ledger=ledger, parents=state.offspring, generation=state.generation + 1
        )

    def _is_network_due(self, state: State) -> Array:
        return (state.generation - 1) % self.network_interval == 0

    @property
    def _crossovers(self) -> tuple[str | None, Crossing | None]:
        return (
            CROSSOVERS[self.crossover]
            if isinstance(self.crossover, str)
            else (None, self.crossover)
        )

    @property
    def _climbing(self) -> Climbing:
        return (
            CLIMBERS[self.local_search] if isinstance(self.local_search, str) else self.local_search
        )

    @property
    def _learns(self) -> bool:
        return "bpx" in self._crossovers


def _has_ended(state: State) -> Array:
    return (state.done == 0) & state.climb.is_new


def _is_renewal_due(state: State) -> Array:
    return (state.generation > 1) & (state.generation % _GENERATIONS_PER_RENEWAL == 1)


def _put_best_first(state: State) -> State:
    """That place takes no immigrant."""
    best = state.offspring.best()
    return state._replace(offspring=Members(*(store(a, 0, load(a, best)) for a in state.offspring)))


def _group_key(state: State) -> Array:
    return rng.fold(state.key, 2 + state.done)


def _climbers(problem: Landscape) -> int:
    """How many climb side by side. With deltas, one alone is many times faster."""
    return 1 if problem.has_deltas else LANES

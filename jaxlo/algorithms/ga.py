"""The hybrid GA of Laertius and Tinós: their Algorithm 2. The comments give its line numbers."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlo import loops, rng
from jaxlo.algorithms.base import (
    Algorithm,
    Capacity,
    check_binary,
    check_counts,
    check_fit,
    check_switches,
)
from jaxlo.algorithms.breeding import CROSSOVERS, LANES, Breeding, Population, Tally
from jaxlo.errors import InputError, check_choice, check_share
from jaxlo.ledger import Ledger, Stop
from jaxlo.linkage.bayesian import Network, bayesian_network
from jaxlo.linkage.tree import MOST_GENES
from jaxlo.loops import load, store
from jaxlo.operators.climbing import Climb, climb_further, longest_climb
from jaxlo.operators.cohort import Cohort
from jaxlo.operators.start import given_starts, random_or_initial
from jaxlo.problems.base import Problem

_BREEDING, _RENEWING, _LEARNING = range(3)
_GENERATIONS_PER_RENEWAL = 15
_RATED_GENERATIONS = 1000


class State(NamedTuple):
    ledger: Ledger
    key: Array  # uint64 []: the present task's
    parents: Population  # P
    offspring: Population  # Q
    network: Network  # G
    generation: Array  # int32 []: 0 while the first population is made
    task: Array  # int32 []
    done: Array  # int32 []: individuals finished in this task
    climb: Climb
    tally: Tally
    initial: Array  # uint8 [k, n]


@dataclasses.dataclass(frozen=True, kw_only=True)
class GA(Algorithm):
    """The defaults are the paper's settings for NK landscapes."""

    crossover: str = "uniform"  # or "two-point", "px", "bpx", "bpx+uniform", "bpx+two-point"
    population_size: int = 50
    max_generations: int = 20_000
    crossover_rate: float = 0.6
    local_search: str = "optimum"  # LSFI, up to a local optimum or the "first" gain; or "none"
    network_interval: int = 300  # generations between two Bayesian networks
    partial_evaluation: bool = True  # whether BPX uses the paper's, on a problem that has one

    def __post_init__(self) -> None:
        if isinstance(self.local_search, bool):
            object.__setattr__(self, "local_search", "optimum" if self.local_search else "none")
        check_choice("crossover", self.crossover, CROSSOVERS)
        check_choice("local_search", self.local_search, ("optimum", "first", "none"))
        check_switches(self, "partial_evaluation")
        check_counts(self, population_size=2, max_generations=1, network_interval=1)
        check_share("crossover_rate", self.crossover_rate)

    def check(self, problem: Problem, initial_count: int) -> None:
        if self.crossover == "px" and not problem.has_structure:
            raise InputError(
                f"px needs an interaction graph, and that of {problem.name} is not known; use bpx"
            )
        if self._learns:
            check_binary("bpx", problem, MOST_GENES)
        check_fit(initial_count, self.population_size)

    def init(
        self,
        problem: Problem,
        key: Array,
        ledger: Ledger | None = None,
        initial: Array | None = None,
        capacity: Capacity | None = None,
    ) -> State:
        nobody = Population.empty(self.population_size, problem.words)
        return State(
            ledger=Ledger.open(problem) if ledger is None else ledger,
            key=rng.as_key(key),
            parents=nobody,
            offspring=nobody,
            network=Network.empty(problem.size if self._learns else 0),
            generation=jnp.int32(0),
            task=jnp.int32(_RENEWING),
            done=jnp.int32(0),
            climb=Climb.new(_climbers(problem)),
            tally=Tally(*[jnp.int64(0)] * len(Tally._fields)),
            initial=given_starts(problem, initial),
        )

    def step(self, problem: Problem, state: State) -> State:
        """Breed or renew one cohort of individuals, or learn the network."""
        tasks = [lambda s: self._breed(problem, s), lambda s: self._renew(problem, s)]
        tasks += [lambda s: self._learn(problem, s)] * self._learns
        state = loops.one_of(state.task, tasks, state)
        return loops.when(state.done >= self.population_size, self._next_task, state)

    def longest_step(self, problem: Problem) -> int:
        return LANES * (max(problem.size, longest_climb(problem)) + 1)

    def scratch_bytes(self, problem: Problem) -> int:
        return 9 * problem.size**2 * self._learns

    def statistics(self, state: State) -> dict[str, Array]:
        """All but the last are means over the crossovers of the first 1000 generations."""
        means = {
            name: count / state.tally.crossovers for name, count in state.tally._asdict().items()
        }
        del means["crossovers"]
        return means | {"generations": jnp.maximum(state.generation - 1, 0)}

    def _learn(self, problem: Problem, state: State) -> State:
        """Lines 10 and 11. The promising solutions are the better half."""
        solutions = problem.unpack(state.parents.genomes)
        chosen = state.parents.ranks() < (self.population_size + 1) // 2
        network = bayesian_network(solutions, rng.fold(state.key, 1), chosen=chosen)
        return state._replace(network=network, done=jnp.int32(self.population_size))

    def _breed(self, problem: Problem, state: State) -> State:
        """Lines 15 to 23."""
        breeding = Breeding(
            self.crossover,
            self.crossover_rate,
            self.partial_evaluation and problem.has_partials,
            self.population_size,
        )
        children, tally, ledger = breeding.children(
            problem, state.parents, state.network, state.done, state.ledger, _cohort_key(state)
        )
        rated = state.generation <= _RATED_GENERATIONS
        return state._replace(
            ledger=ledger,
            offspring=state.offspring.with_cohort(state.done, children),
            done=state.done + LANES,
            tally=Tally(*(old + rated * new for old, new in zip(state.tally, tally, strict=True))),
        )

    def _renew(self, problem: Problem, state: State) -> State:
        """Lines 2 to 5, and 26 to 32: immigrants, and then local search for all."""
        key, lanes = _cohort_key(state), _climbers(problem)
        places = state.done + jnp.arange(lanes, dtype=jnp.int32)
        cohort = state.offspring.members(places, places < self.population_size)
        is_first = state.generation == 0
        are_new = cohort.present & (
            is_first | ((places > 0) & (places <= self.population_size // 10))
        )

        def immigrate(renewed: tuple[Cohort, Ledger]) -> tuple[Cohort, Ledger]:
            numbers = jnp.where(is_first, places, len(state.initial))
            solutions = random_or_initial(problem, state.initial, numbers, key)
            arrivals, ledger = Cohort.evaluated(problem, solutions, are_new, renewed[1])
            return renewed[0].overlaid(arrivals), ledger

        cohort, ledger = loops.when(
            state.climb.is_new & jnp.any(are_new), immigrate, (cohort, state.ledger)
        )
        climb = state.climb
        if self.local_search != "none":
            until = "first" if self.local_search == "first" else "settled"
            cohort, climb, ledger = climb_further(
                problem, cohort, climb, ledger, rng.fold(key, LANES), until=until
            )
        return state._replace(
            ledger=ledger,
            offspring=state.offspring.with_cohort(state.done, cohort),
            climb=climb,
            done=jnp.where(climb.is_new, state.done + lanes, state.done),
        )

    def _next_task(self, state: State) -> State:
        """Lines 8, 9, 24, 25 and 36."""
        generation, offspring = state.generation, state.offspring
        is_due = (generation > 1) & (generation % _GENERATIONS_PER_RENEWAL == 1)
        renews = (state.task == _BREEDING) & is_due
        ends = (state.task != _LEARNING) & ~renews
        learns = ends & (generation % self.network_interval == 0) & self._learns
        elite = jnp.where(renews, offspring.best(), 0)
        offspring = Population(*(store(array, 0, load(array, elite)) for array in offspring))
        return state._replace(
            ledger=state.ledger.give_up(
                ends & (generation == self.max_generations), Stop.GENERATIONS
            ),
            key=rng.fold(state.key, 0),
            parents=loops.select(ends, offspring, state.parents),
            offspring=offspring,
            generation=generation + ends,
            task=jnp.int32(jnp.where(renews, _RENEWING, jnp.where(learns, _LEARNING, _BREEDING))),
            done=jnp.int32(0),
        )

    @property
    def _learns(self) -> bool:
        return self.crossover.startswith("bpx")


def _cohort_key(state: State) -> Array:
    return rng.fold(state.key, 2 + state.done)


def _climbers(problem: Problem) -> int:
    """How many climb side by side. With deltas, one alone is many times faster."""
    return 1 if problem.has_deltas else LANES

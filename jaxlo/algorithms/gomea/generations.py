"""How a generation is carried out: in groups of individuals, in buffers of fixed size."""

import dataclasses
from abc import abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxlo.algorithms.base import Buffered, Capacity
from jaxlo.algorithms.gomea.schedule import MOST_POPULATIONS, Schedule
from jaxlo.algorithms.gomea.settings import Settings
from jaxlo.algorithms.procedure import Block, If, Repeat, Statement, Work
from jaxlo.core import bits, loops, rng
from jaxlo.core.loops import Index
from jaxlo.ledger import Ledger
from jaxlo.linkage.models import Model
from jaxlo.operators.climbing import Climb, longest_climb
from jaxlo.operators.start import given_starts, random_or_initial
from jaxlo.operators.trials import groups_at_once, in_groups
from jaxlo.population import pyramid
from jaxlo.population.donors import Donors
from jaxlo.population.individuals import Individual, Individuals
from jaxlo.population.pools import Pools, blocks_for, first_blocks
from jaxlo.population.selection import Population
from jaxlo.problems.identity.packages import is_jaxlos
from jaxlo.problems.landscape import Landscape

_LANES = 16  # individuals that climb and mix side by side; part of the algorithm's definition
_BLOCKS_PER_STEP = 10  # the broadest step adds 256 members to each of two pools


class Generation(NamedTuple):
    """Either `size` new individuals, or a model of the donors and one mixing of each parent."""

    is_first: Array  # bool []
    size: Array  # int32 []
    parents: Array  # int32 []: a pool
    donors: Array  # int32 []: a pool
    offspring: Array  # int32 []: a pool
    counts: Array  # int32 []: which pair counts describe the donors
    conditional: Array  # bool []: whether CGOM may condition yet

    @classmethod
    def first(cls, size: Index, offspring: Index) -> "Generation":
        unused = cls.later(size, 0, 0, 0, False)
        return unused._replace(is_first=jnp.bool_(True), offspring=jnp.int32(offspring))

    @classmethod
    def later(
        cls, size: Index, parents: Index, donors: Index, counts: Index, conditional: Array | bool
    ) -> "Generation":
        numbers = map(jnp.int32, (size, parents, donors, parents ^ 1, counts))
        return cls(jnp.bool_(False), *numbers, jnp.bool_(conditional))  # type: ignore[call-arg]


class PopulationScheme(NamedTuple):
    schedule: Schedule
    total: Array  # float64 []: of the offspring's scores so far


class PyramidScheme(NamedTuple):
    pyramid: pyramid.Pyramid
    iteration: Array  # int32 []: from 1
    has_improved: Array  # bool []: whether any offspring has so far


class State(NamedTuple):
    ledger: Ledger
    key: Array  # uint64 []: the present generation's
    line: Array  # int32 []
    pools: Pools
    model: Model
    scheme: Any  # one of the two above
    generation: Generation
    done: Array  # int32 []: individuals finished in this generation
    is_modelled: Array  # bool []: whether the FOS is this generation's
    elitist: Individual  # as of the generation's first mixing, so that its groups are independent
    individuals: Individuals  # those being worked on
    climb: Climb  # how far the hill climber has got with them
    initial: Array  # uint8 [k, n]
    created: Array  # int32 []: how many of the initial solutions have been used


@dataclasses.dataclass(frozen=True, kw_only=True)
class Generational(Settings):
    """GOMEA's state and its buffers."""

    @abstractmethod
    def gom(
        self,
        problem: Landscape,
        state: State,
        parents: Individuals,
        donors: Donors,
        ledger: Ledger,
        key: Array,
    ) -> tuple[Individuals, Ledger]: ...

    def init(
        self,
        problem: Landscape,
        key: Array,
        ledger: Ledger | None = None,
        initial: Array | None = None,
        capacity: Capacity | None = None,
    ) -> State:
        ledger = Ledger.open(problem) if ledger is None else ledger
        blocks, levels = capacity or self.capacity(problem)
        (model_key, key), zero, no = rng.split(rng.as_key(key)), jnp.int32(0), jnp.bool_(False)
        scheme: Any = PopulationScheme(Schedule.first(), jnp.float64(0))
        pools = 2 * MOST_POPULATIONS if self.scheme == "ims" else 2
        if self.is_pyramid:
            scheme = PyramidScheme(pyramid.Pyramid.empty(blocks), jnp.int32(1), no)
            pools = pyramid.pool_of(levels)
        state = State(
            ledger=ledger,
            key=key,
            line=zero,
            pools=Pools.empty(pools, blocks, problem.words),
            model=self.learner.start(problem, levels if self.keeps_counts else 1, model_key),
            scheme=scheme,
            generation=Generation.first(self.first_size, offspring=0),
            done=zero,
            is_modelled=no,
            elitist=Individual.kept_in(problem, ledger),
            individuals=Individuals.empty(problem.words, self.lanes),
            climb=Climb.new(self.lanes),
            initial=given_starts(problem, initial),
            created=zero,
        )
        return self.begun(problem, state)

    def begin(self, generation: Generation, state: State) -> State:
        model = state.model
        if not self.keeps_counts:
            model = model._replace(counted=jnp.zeros_like(model.counted))
        return state._replace(
            key=rng.fold(state.key, 0),
            pools=state.pools.clear(generation.offspring),
            model=model,
            generation=generation,
            done=jnp.int32(0),
        )

    @property
    def lanes(self) -> int:
        return 1 if self.scheme == "p3" else _LANES

    def longest_pass(self, problem: Landscape) -> int:
        climb = max(longest_climb(problem), self.climbing.longest(problem))
        return max(self.learner.most_subsets(problem), climb)

    def longest_step(self, problem: Landscape) -> int:
        passing = self.lanes * (self.longest_pass(problem) + 1)
        return max(passing, self.learner.most_evaluations(problem))

    def capacity(self, problem: Landscape) -> Capacity:
        """Blocks of 64 solutions, and pyramid levels."""
        if self.is_pyramid:
            return pyramid.first_capacity(problem.words)
        if self.scheme == "single":
            return blocks_for(2 * bits.word_count(self.first_size) + _BLOCKS_PER_STEP), 1
        return max(first_blocks(problem.words), 8 * bits.word_count(self.first_size)), 1

    def full(self, state: State) -> Array:
        no_block = state.pools.taken + _BLOCKS_PER_STEP > len(state.pools.columns)
        no_level = self.is_pyramid & (state.generation.donors + 1 >= len(state.pools.sizes))
        return jnp.stack([no_block, no_level])

    def grown(self, capacity: Capacity, full: tuple[bool, ...]) -> Capacity:
        return pyramid.grown(capacity, full)

    def essentials(self, state: State) -> State:
        return state._replace(pools=state.pools.essentials(), model=state.model.essentials())

    def scratch_bytes(self, problem: Landscape) -> int:
        return self.learner.scratch_bytes(problem)

    def unsized(self) -> tuple[Buffered, int]:
        if not is_jaxlos(type(self)) or self.scheme != "single":
            return self, 0
        return dataclasses.replace(self, population_size=None), self.first_size

    def sized(self, state: State, size: Array) -> State:
        return state._replace(generation=state.generation._replace(size=size))


class Generations:
    """The blocks `create`, `learn` and `mix`. `keep` sees each finished group's first lanes."""

    def __init__(
        self, gomea: Generational, problem: Landscape, keep: Callable[[State, Array], State]
    ) -> None:
        self._gomea, self._problem, self._keep = gomea, problem, keep
        self._at_once = 1
        if gomea.lanes > 1:
            self._at_once = groups_at_once(problem, _LANES, 2 * gomea.longest_pass(problem))
        create = [Work(self._create), If(lambda state: state.climb.is_new, self._admit)]
        is_brief = gomea.climbing.ends_in_one_call(problem)
        self.create = self._for_each_group(create, self._create_many if is_brief else None)
        self.mix = self._for_each_group([Work(self._mix), self._admit], self._mix_many)
        self.learn = None
        if gomea.learner.is_learned:
            self.learn = Repeat(Work(self._learn), until=lambda state: state.is_modelled)

    def _for_each_group(self, one: Block, many: Statement | None) -> Block:
        """In lockstep several go at once. One alone looks further ahead, which is best for two."""
        if many and self._at_once > 1:
            one = If(lambda s: s.generation.size - s.done > 2 * _LANES, Work(many), otherwise=one)
        return Repeat(one, until=lambda state: state.done == state.generation.size)

    def _create(self, state: State) -> State:
        def sample(state: State) -> State:
            individuals, ledger = self._sampled(state, 0, state.ledger)
            return state._replace(ledger=ledger, individuals=individuals)

        state = loops.when(state.climb.is_new, sample, state)
        individuals, climb, ledger = self._climbed(state, 0, state.individuals, state.ledger)
        return state._replace(ledger=ledger, individuals=individuals, climb=climb)

    def _create_many(self, state: State) -> State:
        def create(skipped: Array, ledger: Ledger) -> tuple[Individuals, Ledger]:
            individuals, _, ledger = self._climbed(
                state, skipped, *self._sampled(state, skipped, ledger)
            )
            return individuals, ledger

        return self._admit_many(state, create)

    def _sampled(self, state: State, skipped: Index, ledger: Ledger) -> tuple[Individuals, Ledger]:
        """The group that comes `skipped` individuals after those that are done."""
        problem, lanes = self._problem, skipped + jnp.arange(self._gomea.lanes, dtype=jnp.int32)
        numbers, key = state.created + lanes, _group_key(state, skipped)
        solutions = random_or_initial(problem, state.initial, numbers, key)
        present = state.done + lanes < state.generation.size
        return Individuals.evaluated(problem, solutions, present, ledger)

    def _climbed(
        self, state: State, skipped: Index, individuals: Individuals, ledger: Ledger
    ) -> tuple[Individuals, Climb, Ledger]:
        key = rng.fold(_group_key(state, skipped), _LANES)
        return self._gomea.climbing.further(self._problem, individuals, state.climb, ledger, key)

    def _learn(self, state: State) -> State:
        now, key = state.generation, rng.fold(state.key, 1)
        population = Population(self._problem, state.pools, now.donors, self._gomea.tournament, key)
        model, is_modelled, ledger = self._gomea.learner.update(
            state.model, population, now.counts, now.conditional, state.ledger, key
        )
        return state._replace(ledger=ledger, model=model, is_modelled=is_modelled)

    def _mix(self, state: State) -> State:
        state = self._with_elitist(state)
        individuals, ledger = self._mixed(state, 0, state.ledger)
        return state._replace(ledger=ledger, individuals=individuals)

    def _mix_many(self, state: State) -> State:
        state = self._with_elitist(state)
        return self._admit_many(state, lambda skipped, ledger: self._mixed(state, skipped, ledger))

    def _mixed(self, state: State, skipped: Index, ledger: Ledger) -> tuple[Individuals, Ledger]:
        gomea, pools, now, first = self._gomea, state.pools, state.generation, state.done + skipped
        parents = pools.members(now.parents, first, gomea.lanes)
        donors = Donors(pools, now.donors, pools.size(now.donors) if gomea.is_pyramid else first)
        return gomea.gom(self._problem, state, parents, donors, ledger, _group_key(state, skipped))

    def _with_elitist(self, state: State) -> State:
        best = Individual.kept_in(self._problem, state.ledger)
        return state._replace(elitist=loops.select(state.done == 0, best, state.elitist))

    def _admit(self, state: State) -> State:
        now, lanes = state.generation, self._gomea.lanes
        count = jnp.minimum(now.size - state.done, lanes)
        state = state._replace(pools=state.pools.extend(now.offspring, state.individuals, count))
        return self._keep(state, jnp.arange(lanes) < count)._replace(
            done=state.done + count,
            created=jnp.minimum(state.created + count * now.is_first, len(state.initial)),
        )

    def _admit_many(
        self, state: State, work: Callable[[Array, Ledger], tuple[Individuals, Ledger]]
    ) -> State:
        groups, count, ledger = in_groups(
            self._problem, lambda i, own: work(i * _LANES, own), self._at_once, state.ledger
        )

        def admit(number: Array, state: State) -> State:
            individuals = jax.tree.map(lambda array: loops.load(array, number), groups)
            return self._admit(state._replace(individuals=individuals))

        state = state._replace(ledger=ledger)
        return loops.for_range(0, count, admit, state, lambda s: s.done < s.generation.size)


def _group_key(state: State, skipped: Index) -> Array:
    """Keys 0 and 1 of a generation are for the next one and for the model."""
    return rng.fold(state.key, 2 + state.done + skipped)

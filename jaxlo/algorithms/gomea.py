"""GOMEA and CGOMEA (Dushatskiy et al. 2024), under any of the four population schemes."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxlo import bits, loops, rng
from jaxlo.algorithms.base import (
    Algorithm,
    Capacity,
    blocks_for,
    check_counts,
    check_fit,
    check_switches,
)
from jaxlo.algorithms.modelling import TREES, Model, Modelling, Source
from jaxlo.algorithms.populations import Populations
from jaxlo.algorithms.pyramid import FIRST_LEVELS, Pyramid, grown_pyramid, next_level
from jaxlo.algorithms.schedule import first_size
from jaxlo.algorithms.scheme import Round, Scheme
from jaxlo.errors import InputError, check_choice, check_share, whole_number
from jaxlo.ledger import Ledger
from jaxlo.linkage import dled
from jaxlo.loops import Index
from jaxlo.operators.climbing import Climb, climb_further, climbs_in_one_call, longest_climb
from jaxlo.operators.cohort import Cohort, Individual
from jaxlo.operators.donors import Donors
from jaxlo.operators.mixing import Mixing, optimal_mixing
from jaxlo.operators.pools import Pools, first_blocks
from jaxlo.operators.start import given_starts, random_or_initial
from jaxlo.operators.trials import cohorts_at_once, in_cohorts
from jaxlo.problems.base import Problem

_LANES = 16  # individuals that climb and mix side by side; part of the algorithm's definition
_BLOCKS_PER_STEP = 10  # the broadest step adds 256 members to each of two pools


class State(NamedTuple):
    ledger: Ledger
    key: Array  # uint64 []: the present round's
    pools: Pools
    model: Model
    notes: Any  # the scheme's
    round: Round
    done: Array  # int32 []: individuals finished in this round
    modelled: Array  # bool []: whether the family is this round's
    elitist: Individual  # as of the round's first mixing, so that its cohorts are independent
    cohort: Cohort  # the individuals being worked on
    climb: Climb  # how far the hill climber has got with them
    ready: Array  # bool []: whether they are finished
    initial: Array  # uint8 [k, n]
    created: Array  # int32 []: how many of the initial solutions have been used


@dataclasses.dataclass(frozen=True, kw_only=True)
class GOMEA(Algorithm):
    """The defaults are the paper's best settings for one population (its Table 1)."""

    scheme: str = "single"  # or "ims", "p3", "p3mi"
    population_size: int | None = None  # 128 for "single"; the first population's 2 for "ims"
    max_generations: int = 200  # of one population
    conditional: bool = False  # CGOM
    threshold: float = 0.8  # CGOM's λ
    forced_improvement: bool = True
    exhaustive_donors: bool = True
    climber: str = "single"  # SIHC; or "exhaustive" for EHC, or "none"
    linkage: str | Sequence[Sequence[int]] = "tree"  # "dled", "graph", "univariate", or subsets
    similarity: str = "nmi"  # or "mi"
    filtered: bool = True
    order: str = "ascending"  # or "random"
    tournament: bool = True

    def __post_init__(self) -> None:
        check_choice("scheme", self.scheme, ("single", "ims", "p3", "p3mi"))
        check_choice("climber", self.climber, ("single", "exhaustive", "none"))
        check_choice("similarity", self.similarity, ("nmi", "mi"))
        check_choice("order", self.order, ("ascending", "random"))
        check_switches(
            self, "conditional", "forced_improvement", "exhaustive_donors", "filtered", "tournament"
        )
        check_share("threshold", self.threshold)
        check_counts(self, max_generations=1)
        if self.population_size is not None:
            if self._is_pyramid:
                raise InputError(f"the scheme {self.scheme} has no population_size")
            check_counts(self, population_size=2)
        if isinstance(self.linkage, str):
            check_choice("linkage", self.linkage, (*TREES, "univariate"))
        else:
            object.__setattr__(self, "linkage", _checked_subsets(self.linkage))
        if self.conditional and self.linkage not in TREES:
            raise InputError("CGOM needs linkage 'tree', 'dled' or 'graph'; set conditional=false")

    def check(self, problem: Problem, initial_count: int) -> None:
        self._modelling.check(problem)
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
        ledger = Ledger.open(problem) if ledger is None else ledger
        blocks, levels = capacity or self.capacity(problem)
        model_key, key = rng.split(rng.as_key(key))
        notes, first_round = self._scheme.start(blocks)
        zero = jnp.int32(0)
        return State(
            ledger=ledger,
            key=key,
            pools=Pools.empty(self._scheme.pool_count(levels), blocks, problem.words),
            model=self._modelling.start(
                problem, levels if self._scheme.reuses_counts else 1, model_key
            ),
            notes=notes,
            round=first_round,
            done=zero,
            modelled=jnp.bool_(False),
            elitist=Individual.kept_in(problem, ledger),
            cohort=Cohort.empty(problem.words, self._lanes),
            climb=Climb.new(self._lanes),
            ready=jnp.bool_(False),
            initial=given_starts(problem, initial),
            created=zero,
        )

    def step(self, problem: Problem, state: State) -> State:
        """One model, or the creation or mixing of one cohort. In lockstep, of several."""
        is_creating, left = state.round.creating, state.round.size - state.done
        tasks = [(is_creating, self._create), (~is_creating, self._mix)]
        if (count := self._cohorts_at_once(problem)) > 1:
            # One cohort on its own looks further ahead, which is quicker for up to two.
            are_many = left > 2 * _LANES
            if self.climber == "none" or (self.climber == "single" and climbs_in_one_call(problem)):
                tasks.append((is_creating & are_many, functools.partial(self._create_many, count)))
            tasks.append((~is_creating & are_many, functools.partial(self._mix_many, count)))
        if self._modelling.learns:
            tasks.append((~is_creating & ~state.modelled, self._learn))
        last_due = jnp.max(jnp.stack([due * number for number, (due, _) in enumerate(tasks)]))
        state = loops.one_of(last_due, [functools.partial(do, problem) for _, do in tasks], state)
        state = loops.when(state.ready, lambda s: self._admit(problem, s), state)
        return loops.when(state.done == state.round.size, self._advance, state)

    def longest_step(self, problem: Problem) -> int:
        checks = dled.ROWS_PER_CALL * problem.size * (self.linkage == "dled")
        return max(self._lanes * (self._longest_pass(problem) + 1), checks)

    def capacity(self, problem: Problem) -> Capacity:
        """Blocks of 64 solutions, and pyramid levels."""
        if self.scheme == "single":
            return blocks_for(2 * bits.word_count(self._first_size) + _BLOCKS_PER_STEP), 1
        blocks = first_blocks(problem.words)
        if self.scheme == "ims":
            return max(blocks, 8 * bits.word_count(self._first_size)), 1
        return blocks, FIRST_LEVELS

    def full(self, state: State) -> Array:
        no_block = state.pools.taken + _BLOCKS_PER_STEP > len(state.pools.columns)
        if not self._is_pyramid:
            return jnp.stack([no_block, jnp.bool_(False)])
        levels = len(state.pools.sizes) - self._scheme.pool_count(0)
        return jnp.stack([no_block, next_level(state.round) >= levels])

    def grown(self, capacity: Capacity, full: tuple[bool, ...]) -> Capacity:
        return grown_pyramid(capacity, full)

    def essentials(self, state: Any) -> State:
        return state._replace(pools=state.pools.essentials(), model=state.model.essentials())

    def scratch_bytes(self, problem: Problem) -> int:
        return self._modelling.scratch_bytes(problem)

    def unsized(self) -> tuple[Algorithm, int]:
        if type(self) is not GOMEA or self.scheme != "single":
            return self, 0
        return dataclasses.replace(self, population_size=None), self._first_size

    def sized(self, state: State, size: Array) -> State:
        return state._replace(round=state.round._replace(size=size))

    def _create(self, problem: Problem, state: State) -> State:
        def sample(state: State) -> State:
            cohort, ledger = self._sampled(problem, state, 0, state.ledger)
            return state._replace(ledger=ledger, cohort=cohort)

        state = loops.when(state.climb.is_new, sample, state)
        cohort, climb, ledger = self._climbed(problem, state, 0, state.cohort, state.ledger)
        return state._replace(ledger=ledger, cohort=cohort, climb=climb, ready=climb.is_new)

    def _create_many(self, count: int, problem: Problem, state: State) -> State:
        def create(number: Array, ledger: Ledger) -> tuple[Cohort, Ledger]:
            sampled = self._sampled(problem, state, number * _LANES, ledger)
            cohort, _, ledger = self._climbed(problem, state, number * _LANES, *sampled)
            return cohort, ledger

        return self._admit_many(problem, state, *in_cohorts(problem, create, count, state.ledger))

    def _sampled(
        self, problem: Problem, state: State, skipped: Index, ledger: Ledger
    ) -> tuple[Cohort, Ledger]:
        """The cohort that comes `skipped` individuals after those that are done."""
        lanes = skipped + jnp.arange(self._lanes, dtype=jnp.int32)
        key = _cohort_key(state, skipped)
        solutions = random_or_initial(problem, state.initial, state.created + lanes, key)
        return Cohort.evaluated(problem, solutions, state.done + lanes < state.round.size, ledger)

    def _climbed(
        self, problem: Problem, state: State, skipped: Index, cohort: Cohort, ledger: Ledger
    ) -> tuple[Cohort, Climb, Ledger]:
        if self.climber == "none":
            return cohort, state.climb, ledger
        key = rng.fold(_cohort_key(state, skipped), _LANES)
        return climb_further(
            problem, cohort, state.climb, ledger, key, self.climber == "exhaustive"
        )

    def _learn(self, problem: Problem, state: State) -> State:
        key, round_, ledger = rng.fold(state.key, 1), state.round, state.ledger
        source = Source(state.pools, round_.donors, round_.counts, round_.conditional)
        if self.linkage == "dled":
            model, modelled, ledger = self._modelling.experiment(
                problem, state.model, source, ledger, key
            )
        else:
            model, modelled = self._modelling.learn(problem, state.model, source, key)
        return state._replace(ledger=ledger, model=model, modelled=modelled)

    def _mix(self, problem: Problem, state: State) -> State:
        state = _with_elitist(problem, state)
        cohort, ledger = self._mixed(problem, state, 0, state.ledger)
        return state._replace(ledger=ledger, cohort=cohort, ready=jnp.bool_(True))

    def _mix_many(self, count: int, problem: Problem, state: State) -> State:
        state = _with_elitist(problem, state)

        def mix(number: Array, ledger: Ledger) -> tuple[Cohort, Ledger]:
            return self._mixed(problem, state, number * _LANES, ledger)

        return self._admit_many(problem, state, *in_cohorts(problem, mix, count, state.ledger))

    def _mixed(
        self, problem: Problem, state: State, skipped: Index, ledger: Ledger
    ) -> tuple[Cohort, Ledger]:
        pools, round_, first = state.pools, state.round, state.done + skipped
        return optimal_mixing(
            problem,
            pools.cohort(round_.parents, first, self._lanes),
            Donors(pools, round_.donors, pools.size(round_.donors) if self._is_pyramid else first),
            state.model.family,
            ledger,
            _cohort_key(state, skipped),
            Mixing(
                conditional=self.conditional,
                exhaustive_donors=self.exhaustive_donors,
                forced_improvement=self.forced_improvement,
                random_order=self.order == "random",
            ),
            elitist=state.elitist,
        )

    def _admit(self, problem: Problem, state: State) -> State:
        round_, count = state.round, jnp.minimum(state.round.size - state.done, self._lanes)
        pools = state.pools.extend(round_.offspring, state.cohort, count)
        notes, pools = self._scheme.admit(problem, state.notes, pools, round_, state.cohort, count)
        return state._replace(
            pools=pools,
            notes=notes,
            done=state.done + count,
            ready=jnp.bool_(False),
            created=jnp.minimum(state.created + count * round_.creating, len(state.initial)),
        )

    def _admit_many(
        self, problem: Problem, state: State, cohorts: Cohort, count: Array, ledger: Ledger
    ) -> State:
        def admit(number: Array, state: State) -> State:
            cohort = jax.tree.map(lambda array: loops.load(array, number), cohorts)
            return self._admit(problem, state._replace(cohort=cohort))

        state = state._replace(ledger=ledger)
        return loops.for_range(0, count, admit, state, lambda s: s.done < s.round.size)

    def _cohorts_at_once(self, problem: Problem) -> int:
        if self.scheme == "p3":
            return 1
        return cohorts_at_once(problem, _LANES, 2 * self._longest_pass(problem))

    def _longest_pass(self, problem: Problem) -> int:
        subsets = 2 * problem.size if isinstance(self.linkage, str) else len(self.linkage)
        return max(subsets, longest_climb(problem))

    def _advance(self, state: State) -> State:
        notes, round_, ledger = self._scheme.advance(
            state.notes, state.pools, state.round, state.ledger
        )
        model = state.model
        if not self._scheme.reuses_counts:
            model = model._replace(counted=jnp.zeros_like(model.counted))
        return state._replace(
            ledger=ledger,
            key=rng.fold(state.key, 0),
            pools=state.pools.clear(round_.offspring),
            model=model,
            notes=notes,
            round=round_,
            done=jnp.int32(0),
            modelled=jnp.bool_(False),
        )

    @property
    def _is_pyramid(self) -> bool:
        return self.scheme in ("p3", "p3mi")

    @property
    def _lanes(self) -> int:
        return 1 if self.scheme == "p3" else _LANES

    @property
    def _first_size(self) -> int:
        return first_size(self.population_size, self.scheme)

    @property
    def _scheme(self) -> Scheme:
        if self._is_pyramid:
            return Pyramid(self.scheme == "p3mi", reuses_counts=not self.tournament)
        return Populations(self._first_size, self.max_generations, self.scheme == "ims")

    @property
    def _modelling(self) -> Modelling:
        threshold = self.threshold if self.conditional else None
        linkage: Any = self.linkage
        return Modelling(
            linkage, self.similarity == "nmi", self.filtered, threshold, self.tournament
        )


def _with_elitist(problem: Problem, state: State) -> State:
    best = Individual.kept_in(problem, state.ledger)
    return state._replace(elitist=loops.select(state.done == 0, best, state.elitist))


def _cohort_key(state: State, skipped: Index) -> Array:
    """Keys 0 and 1 of a round are for the next round and for the model."""
    return rng.fold(state.key, 2 + state.done + skipped)


def _checked_subsets(subsets: Any) -> tuple[tuple[int, ...], ...]:
    try:
        family = tuple(tuple(whole_number("a gene in linkage", g, 0) for g in s) for s in subsets)
    except TypeError as error:
        raise InputError(
            f"linkage must be a name or a list of lists of genes, not {subsets!r}"
        ) from error
    if not family or not all(family):
        raise InputError("linkage needs at least one subset, and none may be empty")
    return family

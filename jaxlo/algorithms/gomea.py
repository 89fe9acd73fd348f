"""GOMEA and CGOMEA (Dushatskiy et al. 2024), under any of the four population schemes."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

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
from jaxlo.operators.climbing import Climb, climb_further, longest_climb
from jaxlo.operators.cohort import Cohort
from jaxlo.operators.donors import Donors
from jaxlo.operators.mixing import Mixing, optimal_mixing
from jaxlo.operators.pools import Pools, first_blocks
from jaxlo.operators.start import given_starts, random_or_initial
from jaxlo.problems.base import Problem

_LANES = 16  # individuals that climb and mix side by side; part of the algorithm's definition


class State(NamedTuple):
    ledger: Ledger
    key: Array  # uint64 []: the present round's
    pools: Pools
    model: Model
    notes: Any  # the scheme's
    round: Round
    done: Array  # int32 []: individuals finished in this round
    modelled: Array  # bool []: whether the family is this round's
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
            cohort=Cohort.empty(problem.words, self._lanes),
            climb=Climb.new(self._lanes),
            ready=jnp.bool_(False),
            initial=given_starts(problem, initial),
            created=zero,
        )

    def step(self, problem: Problem, state: State) -> State:
        """Some hill climbing, or one model, or the mixing of one cohort of individuals."""
        tasks = [lambda s: self._create(problem, s), lambda s: self._mix(problem, s)]
        task = jnp.where(state.round.creating, 0, 1)
        if self._modelling.learns:
            tasks.insert(0, lambda s: self._learn(problem, s))
            task = jnp.where(state.round.creating | state.modelled, task + 1, 0)
        state = loops.one_of(task, tasks, state)
        state = loops.when(state.ready, lambda s: self._admit(problem, s), state)
        return loops.when(state.done == state.round.size, self._advance, state)

    def longest_step(self, problem: Problem) -> int:
        subsets = 2 * problem.size if isinstance(self.linkage, str) else len(self.linkage)
        checks = dled.ROWS_PER_CALL * problem.size * (self.linkage == "dled")
        return max(self._lanes * (max(subsets, longest_climb(problem)) + 1), checks)

    def capacity(self, problem: Problem) -> Capacity:
        """Blocks of 64 solutions, and pyramid levels."""
        if self.scheme == "single":
            return blocks_for(2 * bits.word_count(self._first_size) + 2), 1
        blocks = first_blocks(problem.words)
        if self.scheme == "ims":
            return max(blocks, 8 * bits.word_count(self._first_size)), 1
        return blocks, FIRST_LEVELS

    def full(self, state: State) -> Array:
        no_block = state.pools.are_full
        if not self._is_pyramid:
            return jnp.stack([no_block, jnp.bool_(False)])
        levels = len(state.pools.sizes) - self._scheme.pool_count(0)
        return jnp.stack([no_block, next_level(state.round) >= levels])

    def grown(self, capacity: Capacity, full: tuple[bool, ...]) -> Capacity:
        return grown_pyramid(capacity, full)

    def essentials(self, state: Any) -> State:
        model = state.model._replace(counts=None)
        return state._replace(pools=state.pools.essentials(), model=model)

    def scratch_bytes(self, problem: Problem) -> int:
        return self._modelling.scratch_bytes(problem)

    def unsized(self) -> tuple[Algorithm, int]:
        if type(self) is not GOMEA or self.scheme != "single":
            return self, 0
        return dataclasses.replace(self, population_size=None), self._first_size

    def sized(self, state: State, size: Array) -> State:
        return state._replace(round=state.round._replace(size=size))

    def _create(self, problem: Problem, state: State) -> State:
        key = _cohort_key(state)
        state = loops.when(state.climb.is_new, lambda s: self._sample(problem, s, key), state)
        if self.climber == "none":
            return state._replace(ready=jnp.bool_(True))
        cohort, climb, ledger = climb_further(
            problem,
            state.cohort,
            state.climb,
            state.ledger,
            rng.fold(key, _LANES),
            self.climber == "exhaustive",
        )
        return state._replace(ledger=ledger, cohort=cohort, climb=climb, ready=climb.is_new)

    def _sample(self, problem: Problem, state: State, key: Array) -> State:
        lanes = jnp.arange(self._lanes, dtype=jnp.int32)
        present = state.done + lanes < state.round.size
        solutions = random_or_initial(problem, state.initial, state.created + lanes, key)
        if given := len(state.initial):
            state = state._replace(
                created=jnp.minimum(state.created + jnp.sum(present, dtype=jnp.int32), given)
            )
        cohort, ledger = Cohort.evaluated(problem, solutions, present, state.ledger)
        return state._replace(ledger=ledger, cohort=cohort)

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
        pools, round_ = state.pools, state.round
        first = pools.size(round_.donors) if self._is_pyramid else state.done
        cohort, ledger = optimal_mixing(
            problem,
            pools.cohort(round_.parents, state.done, self._lanes),
            Donors(pools, round_.donors, first),
            state.model.family,
            state.ledger,
            _cohort_key(state),
            Mixing(
                conditional=self.conditional,
                exhaustive_donors=self.exhaustive_donors,
                forced_improvement=self.forced_improvement,
                random_order=self.order == "random",
            ),
        )
        return state._replace(ledger=ledger, cohort=cohort, ready=jnp.bool_(True))

    def _admit(self, problem: Problem, state: State) -> State:
        def admit(lane: Array, stored: tuple[Any, Pools]) -> tuple[Any, Pools]:
            individual = state.cohort.individual(lane)
            pools = stored[1].append(state.round.offspring, individual)
            return self._scheme.admit(problem, stored[0], pools, state.round, individual)

        count = jnp.minimum(state.round.size - state.done, self._lanes)
        admitted, (notes, pools) = loops.while_loop(
            lambda loop: loop[0] < count,
            lambda loop: (loop[0] + 1, admit(*loop)),
            (jnp.int32(0), (state.notes, state.pools)),
        )
        return state._replace(
            pools=pools, notes=notes, done=state.done + admitted, ready=jnp.bool_(False)
        )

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


def _cohort_key(state: State) -> Array:
    """Keys 0 and 1 of a round are for the next round and for the model."""
    return rng.fold(state.key, 2 + state.done)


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

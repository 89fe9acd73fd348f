"""The parameter-less population pyramid, as Goldman and Punch (2014) define it.

Unlike GOMEA's pyramid, a solution climbs to a local optimum first, and then meets every level.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxlo import loops, rng
from jaxlo.algorithms.base import Algorithm, Capacity
from jaxlo.algorithms.modelling import Model, Modelling, Source
from jaxlo.algorithms.pyramid import FIRST_LEVELS, grown_pyramid
from jaxlo.ledger import Ledger
from jaxlo.linkage.family import Family
from jaxlo.loops import load, store
from jaxlo.operators.climbing import Climb, climb_further, longest_climb
from jaxlo.operators.cohort import Cohort
from jaxlo.operators.donors import Donors
from jaxlo.operators.mixing import Mixing, optimal_mixing
from jaxlo.operators.pools import Pools, first_blocks
from jaxlo.operators.register import Register
from jaxlo.operators.start import given_starts, random_or_initial
from jaxlo.problems.base import Problem

_CLIMBING = -1  # in place of a level
_MODELLING = Modelling("tree", normalised=True, filtered=True, threshold=None, tournament=False)
_MIXING = Mixing(random_order=False, strict_elitist=False)


class State(NamedTuple):
    ledger: Ledger
    key: Array  # uint64 []: for the solution's present level
    pools: Pools  # one for each level
    register: Register
    model: Model
    families: Family  # with a first axis of levels: a tree is kept until its level grows
    modelled: Array  # int32 [levels]: the size of each level when its tree was built
    level: Array  # int32 []
    solution: Cohort  # of one lane
    climb: Climb
    rises: Array  # bool []: whether the solution has improved and joins `level`
    initial: Array  # uint8 [k, n]
    created: Array  # int32 []: solutions so far


@dataclasses.dataclass(frozen=True, kw_only=True)
class P3(Algorithm):
    def check(self, problem: Problem, initial_count: int) -> None:
        _MODELLING.check(problem)

    def init(
        self,
        problem: Problem,
        key: Array,
        ledger: Ledger | None = None,
        initial: Array | None = None,
        capacity: Capacity | None = None,
    ) -> State:
        blocks, levels = capacity or self.capacity(problem)
        model = _MODELLING.start(problem, levels, key := rng.as_key(key))
        unconditional = model.family._replace(conditions=None)  # type: ignore[arg-type]
        return State(
            ledger=Ledger.open(problem) if ledger is None else ledger,
            key=key,
            pools=Pools.empty(levels, blocks, problem.words),
            register=Register.empty(blocks),
            model=model,
            families=jax.tree.map(lambda a: jnp.zeros((levels, *a.shape), a.dtype), unconditional),
            modelled=jnp.zeros(levels, jnp.int32),
            level=jnp.int32(_CLIMBING),
            solution=Cohort.empty(problem.words, 1),
            climb=Climb.new(1),
            rises=jnp.bool_(False),
            initial=given_starts(problem, initial),
            created=jnp.int32(0),
        )

    def step(self, problem: Problem, state: State) -> State:
        """Some hill climbing, or one level's tree, or the mixing with one level."""
        is_stale = load(state.modelled, state.level) != state.pools.size(state.level)
        task = jnp.where(state.level == _CLIMBING, 0, jnp.where(is_stale, 1, 2))
        tasks = [lambda s, work=work: work(problem, s) for work in (_climb, _learn, _mix)]
        state = loops.one_of(task, tasks, state)
        state = loops.when(state.rises, _insert, state)
        is_over = (state.level != _CLIMBING) & (state.pools.size(state.level) == 0)
        return state._replace(level=jnp.where(is_over, _CLIMBING, state.level))

    def longest_step(self, problem: Problem) -> int:
        return max(2 * problem.size, longest_climb(problem) + 1)

    def capacity(self, problem: Problem) -> Capacity:
        """Blocks of 64 solutions, and levels."""
        return first_blocks(problem.words), FIRST_LEVELS

    def full(self, state: State) -> Array:
        return jnp.stack([state.pools.are_full, state.level + 1 >= len(state.modelled)])

    def grown(self, capacity: Capacity, full: tuple[bool, ...]) -> Capacity:
        return grown_pyramid(capacity, full)

    def essentials(self, state: Any) -> State:
        return state._replace(
            pools=state.pools.essentials(),
            model=state.model.essentials(),
            families=state.families._replace(masks=None, order=None),
        )

    def scratch_bytes(self, problem: Problem) -> int:
        return _MODELLING.scratch_bytes(problem)


def _climb(problem: Problem, state: State) -> State:
    sample_key, climb_key = rng.split(rng.fold(state.key, 1))

    def sample(state: State) -> State:
        drawn = random_or_initial(problem, state.initial, state.created[None], sample_key)
        solution, ledger = Cohort.evaluated(problem, drawn, jnp.ones(1, bool), state.ledger)
        created = jnp.minimum(state.created + 1, len(state.initial))
        return state._replace(ledger=ledger, solution=solution, created=created)

    state = loops.when(state.climb.is_new, sample, state)
    solution, climb, ledger = climb_further(
        problem, state.solution, state.climb, state.ledger, climb_key, until="settled"
    )
    return state._replace(
        ledger=ledger,
        key=jnp.where(climb.is_new, rng.fold(state.key, 0), state.key),
        level=state.level + climb.is_new,
        solution=solution,
        climb=climb,
        rises=climb.is_new,
    )


def _learn(problem: Problem, state: State) -> State:
    level = state.level
    source = Source(state.pools, level, level, jnp.bool_(False))
    model, complete = _MODELLING.learn(problem, state.model, source, rng.fold(state.key, 1))
    family = model.family._replace(conditions=None)  # type: ignore[arg-type]
    return state._replace(
        model=model,
        families=jax.tree.map(lambda kept, new: store(kept, level, new), state.families, family),
        modelled=store(state.modelled, level, jnp.where(complete, state.pools.size(level), 0)),
    )


def _mix(problem: Problem, state: State) -> State:
    donors = Donors(state.pools, state.level, state.pools.size(state.level))
    family = jax.tree.map(lambda kept: load(kept, state.level), state.families)
    solution, ledger = optimal_mixing(
        problem, state.solution, donors, family, state.ledger, rng.fold(state.key, 2), _MIXING
    )
    return state._replace(
        ledger=ledger,
        key=rng.fold(state.key, 0),
        level=state.level + 1,
        solution=solution,
        rises=solution.scores[0] > state.solution.scores[0],
    )


def _insert(state: State) -> State:
    individual = state.solution.individual(jnp.int32(0))
    register, pools = state.register.add(state.pools, state.level, individual, jnp.bool_(True))
    return state._replace(pools=pools, register=register, rises=jnp.bool_(False))

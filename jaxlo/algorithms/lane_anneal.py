"""Annealing of a quadratic problem in lanes, whose results are joined by partition crossover.

A first, quick cooling finds the temperatures between which the problem freezes. Each later one
crosses that range more slowly than the one before, and copies good lanes over bad ones on its way.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlo import loops, rng
from jaxlo.algorithms.base import Algorithm, Capacity, check_counts, check_switches
from jaxlo.errors import InputError
from jaxlo.ledger import Ledger
from jaxlo.loops import gather, load
from jaxlo.operators.metropolis import Survey, Tiling, copy_lanes
from jaxlo.operators.partition import partition_crossover
from jaxlo.operators.start import first_evaluations
from jaxlo.problems.base import Problem, Tracker
from jaxlo.problems.quadratic import Quadratic

# A temperature is a whole number of notches below the largest field, so every mode cools alike.
_OCTAVE = 64
_TEMPERATURES = 2.0 ** (-np.arange(24 * _OCTAVE, dtype=np.float32) / _OCTAVE)
_SCOUTING_NOTCHES = _OCTAVE // 6
_STAGES = 12
_TRIES_PER_STEP = 2**20
_QUENCHING_SWEEPS = 3
_SWEEPS_PER_CROSSED_LANE = 192  # crossing then takes about a tenth of the time
# The range ends where these shares of the flips that would lose are still made, in thousandths.
_HOT_SHARE, _COLD_SHARE = 125, 2
_SCOUTING, _COOLING, _JOINING = range(3)


class State(NamedTuple):
    ledger: Ledger
    key: Array  # uint64 []
    tiling: Tiling
    spins: Array  # float32 [n + padding, lanes]
    phase: Array  # int32 []
    hot: Array  # int32 []: in notches
    cold: Array  # int32 []: while scouting, the present temperature
    sweeps: Array  # int64 []: made in this cooling
    stage_length: Array  # int64 []
    merit: Array  # float32 []: of the best lane that has been evaluated


@dataclasses.dataclass(frozen=True, kw_only=True)
class LaneAnneal(Algorithm):
    lanes: int = 16
    resample: bool = True
    recombine: bool = True

    def __post_init__(self) -> None:
        check_counts(self, lanes=1)
        check_switches(self, "resample", "recombine")

    def check(self, problem: Problem, initial_count: int) -> None:
        if not isinstance(problem, Quadratic):
            raise InputError(
                f"anneal-lanes takes MAXCUT, QUBO and Ising problems, and {problem.name} is none "
                "of them; use the algorithm 'anneal'"
            )

    def init(
        self,
        problem: Problem,
        key: Array,
        ledger: Ledger | None = None,
        initial: Array | None = None,
        capacity: Capacity | None = None,
    ) -> State:
        assert isinstance(problem, Quadratic)
        start_key, order_key, spin_key, key = rng.split(rng.as_key(key), 4)
        tiling, zero = Tiling.of(problem, order_key), jnp.int32(0)
        return State(
            ledger=first_evaluations(problem, ledger, initial, start_key),
            key=key,
            tiling=tiling,
            spins=tiling.random_spins(self.lanes, spin_key),
            phase=jnp.int32(_SCOUTING),
            hot=zero,
            cold=zero,
            sweeps=jnp.int64(0),
            stage_length=jnp.int64(3),
            merit=jnp.float32(-jnp.inf),
        )

    def step(self, problem: Problem, state: State) -> State:
        """Some sweeps, or the joining of the lanes after a cooling."""
        assert isinstance(problem, Quadratic)
        tasks = [lambda s: self._cool(problem, s), lambda s: self._join(problem, s)]
        return loops.one_of(state.phase == _JOINING, tasks, state)

    def longest_step(self, problem: Problem) -> int:
        return 2 * self.lanes

    def _cool(self, problem: Quadratic, state: State) -> State:
        tiling, ledger, length = state.tiling, state.ledger, state.stage_length
        tries, is_scouting = problem.size * self.lanes, state.phase == _SCOUTING
        count = jnp.minimum(length - state.sweeps % length, max(1, _TRIES_PER_STEP // tries))
        count = jnp.where(is_scouting, 1, count)
        # The last evaluation of a budget is kept for the exact value of the best lane.
        allowed = jnp.minimum(count * tries, ledger.budget - ledger.evaluations - 1)

        def sweep(turn: Array, spins: Array) -> Array:
            temperature = _temperature(state, state.sweeps + turn)
            left = allowed - turn.astype(jnp.int64) * tries
            return tiling.sweep(problem, spins, temperature, left, rng.fold(state.key, 2 + turn))

        is_cut, sweeps = allowed < count * tries, state.sweeps + count
        state = state._replace(
            ledger=ledger._replace(evaluations=ledger.evaluations + allowed),
            spins=loops.for_range(0, count, sweep, state.spins),
            key=rng.fold(state.key, 0),
            sweeps=sweeps,
        )
        is_over = is_scouting | is_cut | (sweeps % length == 0)
        return loops.when(is_over, lambda s: self._end_stage(problem, s, is_cut), state)

    def _end_stage(self, problem: Quadratic, state: State, is_cut: Array) -> State:
        temperature = _temperature(state, state.sweeps)
        survey = state.tiling.survey(problem, state.spins, temperature, rng.fold(state.key, 1))
        merits, lanes = survey.merits, jnp.arange(self.lanes, dtype=jnp.int32)
        ahead = jnp.where(
            lanes[:, None] < lanes[None, :],
            merits[:, None] >= merits[None, :],
            merits[:, None] > merits[None, :],
        )
        ranks = jnp.sum(ahead, axis=0, dtype=jnp.int32)
        by_rank = rng.inverse(ranks)

        def evaluate(ledger: Ledger) -> Ledger:
            solution = state.tiling.solution(state.spins, by_rank[0])
            score = problem.score(solution)
            return ledger.count(score, solution).keep(solution, score)

        state = state._replace(
            ledger=loops.when(is_cut | (jnp.max(merits) > state.merit), evaluate, state.ledger),
            merit=jnp.maximum(jnp.max(merits), state.merit),
        )
        if self.resample:
            from_last = self.lanes - 1 - ranks
            is_replaced = (from_last < self.lanes // 4) & (state.phase == _COOLING)
            parents = jnp.where(is_replaced, gather(by_rank, from_last), lanes)
            state = state._replace(spins=copy_lanes(state.spins, parents))
        return _next_stage(state, survey)

    def _join(self, problem: Quadratic, state: State) -> State:
        """Cross the best solution with each lane, or after a short cooling with some."""
        tiling = state.tiling
        # With no biases a solution's complement is as good, and offers other components.
        sides = jnp.where(jnp.any(tiling.biases != 0), 1, 2)

        crossed = jnp.minimum(state.sweeps // _SWEEPS_PER_CROSSED_LANE, self.lanes)

        def cross(turn: Array, loop: tuple[Tracker, Ledger]) -> tuple[Tracker, Ledger]:
            parent = tiling.solution(state.spins, turn // sides) ^ (turn % sides == 1)
            child, _ = partition_crossover(problem, loop[0], parent)
            return child, loop[1].count(problem.tracked_score(child), child.solution)

        ledger = state.ledger
        if self.recombine:
            start = (problem.track(ledger.best_solution), ledger)
            child, ledger = loops.for_range(
                0, sides * crossed, cross, start, lambda loop: loop[1].running
            )
            ledger = ledger.keep(child.solution, problem.tracked_score(child))
        return state._replace(
            ledger=ledger,
            phase=jnp.int32(_COOLING),
            sweeps=jnp.int64(0),
            stage_length=2 * state.stage_length,
        )


def _temperature(state: State, sweep: Array) -> Array:
    """float32 []."""
    total = _STAGES * state.stage_length
    notch = state.hot + (state.cold - state.hot) * sweep // total
    is_scouting = state.phase == _SCOUTING
    factor = load(_TEMPERATURES, jnp.where(is_scouting, state.cold, notch))
    return jnp.where(
        ~is_scouting & (sweep >= total - _QUENCHING_SWEEPS), 0, state.tiling.reach * factor
    )


def _next_stage(state: State, survey: Survey) -> State:
    taken, uphill = 1000 * survey.taken.astype(jnp.int64), survey.uphill.astype(jnp.int64)
    is_scouting, colder = state.phase == _SCOUTING, state.cold + _SCOUTING_NOTCHES
    is_frozen = (taken <= _COLD_SHARE * uphill) | (colder >= len(_TEMPERATURES))
    is_over = jnp.where(is_scouting, is_frozen, state.sweeps == _STAGES * state.stage_length)
    return state._replace(
        phase=jnp.where(is_over, _JOINING, state.phase),
        hot=jnp.where(is_scouting & (taken > _HOT_SHARE * uphill), state.cold, state.hot),
        cold=jnp.where(is_scouting & ~is_frozen, colder, state.cold),
    )

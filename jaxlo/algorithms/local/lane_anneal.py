"""Annealing of a quadratic problem in lanes, whose results are joined by partition crossover.

A first, quick cooling finds the temperatures between which the problem freezes. Each later one
crosses that range more slowly than the one before, and copies good lanes over bad ones on its way.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlo.algorithms.base import Buffered, Capacity
from jaxlo.algorithms.local.anneal import Anneal
from jaxlo.algorithms.settings import check_counts, check_switches
from jaxlo.core import loops, rng
from jaxlo.core.errors import InputError
from jaxlo.core.loops import gather, load
from jaxlo.ledger import Ledger, is_running
from jaxlo.operators.annealing.metropolis import COUNTED_SWEEPS, Sweeps, merits, sweep
from jaxlo.operators.annealing.spins import Spins
from jaxlo.operators.annealing.tiling import Tiling
from jaxlo.operators.partition import partition_crossover
from jaxlo.operators.start import first_evaluations
from jaxlo.problems.constraints.constrained import Constrained
from jaxlo.problems.landscape import Landscape, Tracker
from jaxlo.problems.structured.quadratic import Quadratic

# A temperature is a whole number of notches below the largest field, so every mode cools alike.
_OCTAVE = 64
_TEMPERATURES = 2.0 ** (-np.arange(24 * _OCTAVE, dtype=np.float32) / _OCTAVE)
_LAST_NOTCH = len(_TEMPERATURES) - 1
_SCOUTING_NOTCHES = _OCTAVE // 6
_FIRST_NOTCH = 6 * _SCOUTING_NOTCHES  # above it, more than the hot share of any flips is made
_STAGES = 12
_SHORTEST_STAGE = 12  # in sweeps; shorter ones are taken two together
_TRIES_PER_STEP = 2**20
_QUENCHING_SWEEPS = 3
_SWEEPS_PER_CROSSED_LANE = 192  # crossing then takes about a tenth of the time
# The range ends where these shares of the flips that would lose are still made, in thousandths.
_HOT_SHARE, _COLD_SHARE = 125, 2
_SCOUTING, _COOLING, _JOINING = range(3)

_Kept = tuple[Ledger, Array, Spins]  # the ledger, the merit and the spins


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
class LaneAnneal(Buffered):
    lanes: int = 16
    resample: bool = True
    recombine: bool = True

    def __post_init__(self) -> None:
        check_counts(self, lanes=1)
        check_switches(self, "resample", "recombine")

    def check(self, problem: Landscape, initial_count: int) -> None:
        objective = problem.objective if isinstance(problem, Constrained) else problem
        if not isinstance(objective, Quadratic):
            raise InputError(
                f"anneal-lanes takes MAXCUT, QUBO and Ising problems, and {problem.name} is none "
                "of them; use the algorithm 'anneal'"
            )

    def init(
        self,
        problem: Landscape,
        key: Array,
        ledger: Ledger | None = None,
        initial: Array | None = None,
        capacity: Capacity | None = None,
    ) -> Any:
        if not isinstance(problem, Quadratic):  # lanes cannot hold constraints
            return Anneal().init(problem, key, ledger, initial)
        start_key, order_key, spin_key, key = rng.split(rng.as_key(key), 4)
        tiling = Tiling.of(problem, order_key)
        return State(
            ledger=first_evaluations(problem, ledger, initial, start_key),
            key=key,
            tiling=tiling,
            spins=tiling.random_spins(self.lanes, spin_key),
            phase=jnp.int32(_SCOUTING),
            hot=jnp.int32(_FIRST_NOTCH),
            cold=jnp.int32(_FIRST_NOTCH),
            sweeps=jnp.int64(0),
            stage_length=jnp.int64(3),
            merit=jnp.float32(-jnp.inf),
        )

    def step(self, problem: Landscape, state: Any) -> Any:
        """Some sweeps, and after a cooling's last the joining of the lanes."""
        if not isinstance(problem, Quadratic):
            return Anneal().step(problem, state)
        state = self._cool(problem, state)
        must_join = (state.phase == _JOINING) & state.ledger.running
        return loops.when(must_join, lambda s: self._join(problem, s), state)

    def longest_step(self, problem: Landscape) -> int:
        return (
            2 * self.lanes + 1 if isinstance(problem, Quadratic) else Anneal().longest_step(problem)
        )

    def _cool(self, problem: Quadratic, state: State) -> State:
        ledger, length = state.ledger, jnp.maximum(state.stage_length, _SHORTEST_STAGE)
        tries, is_scouting = problem.size * self.lanes, state.phase == _SCOUTING
        most = COUNTED_SWEEPS * max(1, _TRIES_PER_STEP // (COUNTED_SWEEPS * tries))
        count = jnp.minimum(length - state.sweeps % length, most) * (state.phase == _COOLING)
        count = jnp.where(is_scouting, COUNTED_SWEEPS, count)
        # The last evaluation of a budget is kept for the exact value of the best lane.
        allowed = jnp.minimum(count * tries, ledger.last - ledger.evaluations - 1)
        sweeps = Sweeps(
            count=((allowed + tries - 1) // tries).astype(jnp.int32),
            temperature=functools.partial(_temperature, state),
            allowed=allowed,
            key=rng.fold(state.key, 1),
            is_counted=is_scouting,
        )
        spins = Spins.of(state.spins, problem.size, len(state.tiling.biases) - problem.size)
        spins, tallies = sweep(problem, state.tiling, spins, sweeps)
        state = state._replace(
            ledger=ledger._replace(evaluations=ledger.evaluations + allowed),
            key=rng.fold(state.key, 0),
            sweeps=state.sweeps + count,
        )
        is_cut = allowed < count * tries
        is_over = is_scouting | is_cut | ((state.sweeps % length == 0) & (count > 0))

        def end_stage(kept: _Kept) -> _Kept:
            return self._end_stage(problem, state, kept, is_cut)

        ledger, merit, spins = loops.when(is_over, end_stage, (state.ledger, state.merit, spins))
        state = state._replace(
            ledger=ledger, merit=merit, spins=spins.stored_in(state.spins, problem.size)
        )
        return _next_phase(state, tallies)

    def _end_stage(self, problem: Quadratic, state: State, kept: _Kept, is_cut: Array) -> _Kept:
        """Evaluate the best lane if it is the best so far, and copy good lanes over bad ones."""
        ledger, merit, spins = kept
        found, lanes = merits(problem, state.tiling, spins), jnp.arange(self.lanes, dtype=jnp.int32)
        ahead = jnp.where(
            lanes[:, None] < lanes[None, :],
            found[:, None] >= found[None, :],
            found[:, None] > found[None, :],
        )
        ranks = jnp.sum(ahead, axis=0, dtype=jnp.int32)
        by_rank = rng.inverse(ranks)

        def evaluate(ledger: Ledger) -> Ledger:
            solution = spins.lane(state.tiling.places, by_rank[0])
            score = problem.score(solution)
            return ledger.count(score, solution).keep(solution, score)

        ledger = loops.when(is_cut | (jnp.max(found) > merit), evaluate, ledger)
        if self.resample:
            from_last = self.lanes - 1 - ranks
            is_replaced = (from_last < self.lanes // 4) & (state.phase == _COOLING)
            parents = jnp.where(is_replaced, gather(by_rank, from_last), lanes)
            spins = spins.copied(parents)
        return ledger, jnp.maximum(jnp.max(found), merit), spins

    def _join(self, problem: Quadratic, state: State) -> State:
        """Cross the best solution with each lane, or after a short cooling with some."""
        tiling, spins = state.tiling, Spins.of(state.spins, problem.size)
        # With no biases a solution's complement is as good, and offers other components.
        sides = jnp.where(jnp.any(tiling.biases != 0), 1, 2)

        crossed = jnp.minimum(state.sweeps // _SWEEPS_PER_CROSSED_LANE, self.lanes)

        @loops.spread
        def cross(turn: Array, best: Tracker, ledger: Ledger) -> tuple[Tracker, Ledger]:
            parent = spins.lane(tiling.places, turn // sides) ^ (turn % sides == 1)
            child, _ = partition_crossover(problem, best, parent)
            return child, ledger.count(problem.tracked_score(child), child.solution)

        ledger = state.ledger
        if self.recombine:
            start = (problem.track(ledger.best_solution), ledger)
            child, ledger = loops.for_range(0, sides * crossed, cross, start, is_running)
            ledger = ledger.keep(child.solution, problem.tracked_score(child))
        return state._replace(
            ledger=ledger,
            phase=jnp.int32(_COOLING),
            sweeps=jnp.int64(0),
            stage_length=2 * state.stage_length,
        )


def _temperature(state: State, later: Array) -> Array:
    """float32: of the sweeps that come so many `later` than the next."""
    total, number = _STAGES * state.stage_length, state.sweeps + later
    notch = state.hot + lax.div((state.cold - state.hot) * number, total)
    is_scouting = state.phase == _SCOUTING
    notch = jnp.where(is_scouting, state.cold + _SCOUTING_NOTCHES * later, notch)
    factor = (gather if later.ndim else load)(_TEMPERATURES, jnp.minimum(notch, _LAST_NOTCH))
    return jnp.where(
        ~is_scouting & (number >= total - _QUENCHING_SWEEPS), 0, state.tiling.reach * factor
    )


def _next_phase(state: State, tallies: Array) -> State:
    uphill, taken = tallies[:, 0].astype(jnp.int64), 1000 * tallies[:, 1].astype(jnp.int64)
    notches = state.cold + _SCOUTING_NOTCHES * jnp.arange(COUNTED_SWEEPS, dtype=jnp.int32)
    is_frozen = (taken <= _COLD_SHARE * uphill) | (notches + _SCOUTING_NOTCHES > _LAST_NOTCH)
    following = notches[-1] + _SCOUTING_NOTCHES
    cold = jnp.min(jnp.where(is_frozen, notches, following))
    hot = jnp.max(jnp.where((taken > _HOT_SHARE * uphill) & (notches <= cold), notches, state.hot))
    is_scouting = state.phase == _SCOUTING
    is_over = jnp.where(is_scouting, cold < following, state.sweeps == _STAGES * state.stage_length)
    return state._replace(
        phase=jnp.where(is_over, _JOINING, state.phase),
        hot=jnp.where(is_scouting, hot, state.hot),
        cold=jnp.where(is_scouting, cold, state.cold),
    )

"""Simulated annealing with no schedule to choose.

It cools again and again, each time twice as slowly. The temperature is steered so that the share
of worse moves that are accepted falls geometrically, which needs no knowledge of the values' scale.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlo.algorithms.base import Buffered, Capacity
from jaxlo.algorithms.settings import check_switches
from jaxlo.core import loops, rng
from jaxlo.core.errors import InputError
from jaxlo.core.loops import load
from jaxlo.ledger import Ledger
from jaxlo.operators.partition import crossed_with_best
from jaxlo.operators.start import first_evaluations
from jaxlo.operators.walk import random_other_value
from jaxlo.problems.landscape import Landscape, Tracker

_TRIES_PER_STEP = 1024
_FIRST_SWEEPS = 16  # the length of the first cooling, in tries of every other value of every gene
_UNIT = 2**16  # of the shares, which are whole numbers so that every mode steers alike
_STAGES = 256
_SHARES = np.round(np.geomspace(0.25, 2e-4, _STAGES) * _UNIT).astype(np.int64)
_EXPONENTIALS = -np.log((np.arange(4096) + 0.5) / 4096)


class State(NamedTuple):
    ledger: Ledger
    key: Array  # uint64 []
    tracker: Tracker
    score: Array  # int64 []
    genes: Array  # int32 [n]: the order of a sweep
    position: Array  # int32 []: in the sweep
    temperature: Array  # float64 []: 0 until a worse move has been seen
    steps: Array  # int64 []: taken in this cooling
    length: Array  # int64 []: this cooling's steps


class _Tally(NamedTuple):
    worse: Array  # int64 []: moves tried that were worse
    accepted: Array  # int64 []: of those
    least_loss: Array  # float64 []


@dataclasses.dataclass(frozen=True, kw_only=True)
class Anneal(Buffered):
    # Whether each cooling's result is crossed with the best solution. That favours many coolings,
    # so each is only a quarter longer than the one before.
    recombine: bool = False

    def __post_init__(self) -> None:
        check_switches(self, "recombine")

    def check(self, problem: Landscape, initial_count: int) -> None:
        if self.recombine and not problem.has_structure:
            raise InputError(f"recombine needs an interaction graph, and {problem.name} has none")

    def init(
        self,
        problem: Landscape,
        key: Array,
        ledger: Ledger | None = None,
        initial: Array | None = None,
        capacity: Capacity | None = None,
    ) -> State:
        start_key, order_key, key = rng.split(rng.as_key(key), 3)
        ledger = first_evaluations(problem, ledger, initial, start_key)
        moves = jnp.sum(problem.alphabet - 1, dtype=jnp.int64)
        return State(
            ledger=ledger,
            key=key,
            tracker=problem.track(ledger.best_solution),
            score=ledger.best_score,
            genes=rng.permutation(order_key, problem.size),
            position=jnp.int32(0),
            temperature=jnp.float64(0),
            steps=jnp.int64(0),
            length=jnp.maximum(_FIRST_SWEEPS * moves // _TRIES_PER_STEP, 16),
        )

    def step(self, problem: Landscape, state: State) -> State:
        """Some Metropolis moves at one temperature, which is then corrected."""
        # The last quarter of a cooling is not steered, and takes the temperature straight to 0.
        left = jnp.minimum(4 * (state.length - state.steps - 1) / state.length, 1.0)
        temperature = state.temperature * left
        start = (state, _Tally(jnp.int64(0), jnp.int64(0), jnp.float64(jnp.inf)))

        @loops.spread
        def move(turn: Array, state: State, tally: _Tally) -> tuple[State, _Tally]:
            return _metropolis(problem, state, tally, temperature, rng.fold(state.key, turn + 1))

        is_running = loops.spread(lambda state, _: state.ledger.running)
        state, tally = loops.for_range(0, _TRIES_PER_STEP, move, start, is_running)
        cooled = state.steps + 1 == state.length
        ledger = state.ledger.keep_if_best(state.tracker.solution, state.score)
        if self.recombine:
            ledger = loops.when(
                cooled & ledger.running,
                lambda old: crossed_with_best(problem, state.tracker, old),
                ledger,
            )
        longer = state.length + (state.length // 4 if self.recombine else state.length)
        return state._replace(
            ledger=ledger,
            key=rng.fold(state.key, 0),
            temperature=jnp.where(left < 1, state.temperature, _steered(state, tally)),
            steps=jnp.where(cooled, 0, state.steps + 1),
            length=jnp.where(cooled, longer, state.length),
        )

    def longest_step(self, problem: Landscape) -> int:
        return _TRIES_PER_STEP + 1


def _metropolis(
    problem: Landscape, state: State, tally: _Tally, temperature: Array, key: Array
) -> tuple[State, _Tally]:
    gene = load(state.genes, state.position)
    position = jnp.where(state.position + 1 == problem.size, 0, state.position + 1)

    def try_gene(loop: tuple[State, _Tally]) -> tuple[State, _Tally]:
        state, tally = loop
        value = random_other_value(problem, state.tracker.solution, gene, key)
        probed = problem.probe(state.tracker, gene, value)
        loss, worse = problem.gain(probed, state.score), probed < state.score
        accepted = ~worse | (loss < temperature * load(_EXPONENTIALS, key & 4095))

        def move(moved: tuple[Tracker, Ledger]) -> tuple[Tracker, Ledger]:
            tracker, ledger = moved
            # A best solution is copied only when the search is about to leave it.
            ledger = ledger.keep_if_best(
                tracker.solution, jnp.where(worse, state.score, ledger.kept_score)
            )
            tracker = problem.assign(tracker, gene, value)
            return tracker, ledger.note(probed, tracker.solution)

        tracker, ledger = loops.when(accepted, move, (state.tracker, state.ledger.tally(probed)))
        least = jnp.where(worse & (loss < tally.least_loss), loss, tally.least_loss)
        return (
            state._replace(
                ledger=ledger, tracker=tracker, score=jnp.where(accepted, probed, state.score)
            ),
            _Tally(tally.worse + worse, tally.accepted + (worse & accepted), least),
        )

    loop = (state._replace(position=position), tally)
    return (
        try_gene(loop)
        if problem.binary
        else loops.when(load(problem.alphabet, gene) > 1, try_gene, loop)
    )


def _steered(state: State, tally: _Tally) -> Array:
    """float64 []: warmer if fewer worse moves were accepted than this stage wants, else colder."""
    wanted = tally.worse * load(_SHARES, state.steps * _STAGES // state.length)
    found = tally.accepted * _UNIT
    # A short cooling must follow its stages quickly, and a long one can afford to be steady.
    eagerness = jnp.clip(2**22 // state.length, _UNIT // 64, _UNIT // 2)
    change = eagerness * (wanted - found) // jnp.maximum(jnp.maximum(wanted, found), 4 * _UNIT)
    steered = state.temperature * ((_UNIT + change).astype(jnp.float64) / _UNIT)
    first = jnp.where(jnp.isfinite(tally.least_loss), tally.least_loss, 0)
    return jnp.where(state.temperature > 0, jnp.minimum(steered, 1e300), first)

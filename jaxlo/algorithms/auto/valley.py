"""Across the valley: descend to a worst solution, and climb from there by the largest gains first.

A deceptive function leads away from its optimum, so its worst solutions often lie next to that. An
attempt takes a few passes over the genes, and is made ever more rarely.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlo.algorithms.auto.portfolio import Volunteer
from jaxlo.algorithms.base import Capacity
from jaxlo.core import loops, rng
from jaxlo.core.loops import store
from jaxlo.ledger import Ledger
from jaxlo.problems.landscape import Landscape

_FLIPS_PER_STEP, _MOST_PASSES = 256, 4
_PAUSE = 16  # times the evaluations of all attempts so far


class State(NamedTuple):
    ledger: Ledger
    key: Array  # uint64 []
    solution: Array  # uint8 [n]
    score: Array  # int64 []
    gains: Array  # float64 [n]: of each gene's latest flip on the way down; 0 once it is used
    turn: Array  # int32 []: in this attempt
    stalls: Array  # int32 []: flips since the last loss; n on the way up
    spent: Array  # int64 []


@dataclasses.dataclass(frozen=True)
class ValleySearch(Volunteer):
    def init(
        self,
        problem: Landscape,
        key: Array,
        ledger: Ledger | None = None,
        initial: Array | None = None,
        capacity: Capacity | None = None,
    ) -> State:
        ledger, zero = Ledger.open(problem) if ledger is None else ledger, jnp.int32(0)
        solution, gains = ledger.best_solution, jnp.zeros(problem.size)
        return State(
            ledger, rng.as_key(key), solution, ledger.best_score, gains, zero, zero, jnp.int64(0)
        )

    def next_turn(self, problem: Landscape, state: State) -> Array:
        return jnp.where(state.turn > 0, 0, _PAUSE * state.spent)

    def step(self, problem: Landscape, state: State) -> State:
        def goes_on(count: Array, state: State) -> Array:
            return (
                (count < _FLIPS_PER_STEP) & ((count == 0) | (state.turn > 0)) & state.ledger.running
            )

        flip = loops.spread(lambda count, state: (count + 1, _flip(problem, state)))
        return loops.while_loop(loops.spread(goes_on), flip, (jnp.int32(0), state))[1]

    def longest_step(self, problem: Landscape) -> int:
        return _FLIPS_PER_STEP


def _flip(problem: Landscape, state: State) -> State:
    """An attempt's first turn evaluates a random solution."""
    size, is_first = problem.size, state.turn == 0
    genes, climbs = jnp.arange(size, dtype=jnp.int32), state.stalls >= size
    steepest = jnp.min(jnp.where(state.gains == jnp.max(state.gains), genes, size))
    gene = loops.computed(lambda: jnp.where(climbs, steepest, state.turn % size))
    candidate = loops.when(
        is_first,
        lambda _: rng.solution(rng.fold(state.key, state.spent), problem.alphabet),
        state.solution ^ (genes == gene),
    )
    score, ledger = state.ledger.evaluate(problem, problem.pack(candidate))
    takes = is_first | jnp.where(climbs, score > state.score, score < state.score)
    gain = jnp.abs(problem.gain(state.score, score))
    gains = store(state.gains, gene, jnp.where(climbs | jnp.isnan(gain), 0, gain))
    stalls = jnp.where(takes & ~climbs, 0, state.stalls + 1)
    stalls = jnp.where(state.turn >= _MOST_PASSES * size, size, stalls)
    is_over = (stalls >= size) & (jnp.max(gains) == 0)
    return State(
        ledger=ledger,
        key=state.key,
        solution=jnp.where(takes, candidate, state.solution),
        score=jnp.where(takes, score, state.score),
        gains=gains,
        turn=jnp.where(is_over, 0, state.turn + 1),
        stalls=jnp.where(is_over, 0, stalls),
        spent=state.spent + 1,
    )

"""One solution under mutation, which keeps whatever is no worse and so drifts across plateaus.

It changes one gene at a time, in a fixed random order. Once a whole pass has not helped, every
other mutation changes several genes, whose number has a heavy tail. It goes on from the best
solution that any method has found.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlo.algorithms.base import Buffered, Capacity
from jaxlo.core import loops, rng
from jaxlo.core.loops import load, store
from jaxlo.ledger import Ledger
from jaxlo.operators.start import first_evaluations
from jaxlo.operators.walk import random_other_value
from jaxlo.problems.landscape import Landscape

_MUTATIONS_PER_STEP = 32


class State(NamedTuple):
    ledger: Ledger
    key: Array  # uint64 []
    solution: Array  # uint8 [n]
    score: Array  # int64 []
    genes: Array  # int32 [n]: the order of a pass
    position: Array  # int32 []: in the pass
    stalls: Array  # int64 []: mutations since the last gain


@dataclasses.dataclass(frozen=True)
class MutationSearch(Buffered):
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
        genes = rng.permutation(order_key, problem.size)
        return State(
            ledger, key, ledger.best_solution, ledger.best_score, genes, jnp.int32(0), jnp.int64(0)
        )

    def step(self, problem: Landscape, state: State) -> State:
        is_behind = state.ledger.kept_score > state.score
        state = state._replace(
            solution=jnp.where(is_behind, state.ledger.best_solution, state.solution),
            score=state.ledger.kept_score,
            stalls=jnp.where(is_behind, 0, state.stalls),
        )
        state = loops.for_range(
            0,
            _MUTATIONS_PER_STEP,
            lambda _, s: _mutate(problem, s),
            state,
            lambda s: s.ledger.running,
        )
        return state._replace(ledger=state.ledger.keep(state.solution, state.score))

    def longest_step(self, problem: Landscape) -> int:
        return _MUTATIONS_PER_STEP


def _mutate(problem: Landscape, state: State) -> State:
    key, count_key, gene_key = rng.split(state.key, 3)
    size = problem.size
    is_single = (state.stalls < size * (problem.largest_alphabet - 1)) | (state.stalls % 2 == 0)
    # More than k genes change with a chance of about 1 / k.
    count = jnp.where(is_single, 1, 1 + size // (1 + rng.below(count_key, size)))

    def change(number: Array, mutant: Array) -> Array:
        own_key = rng.fold(gene_key, number)
        gene = jnp.where(is_single, load(state.genes, state.position), rng.below(own_key, size))
        return store(mutant, gene, random_other_value(problem, state.solution, gene, own_key << 32))

    mutant = loops.for_range(0, count, change, state.solution)
    score = problem.score(mutant)
    return State(
        ledger=state.ledger.count(score, mutant),
        key=key,
        solution=jnp.where(score >= state.score, mutant, state.solution),
        score=jnp.maximum(score, state.score),
        genes=state.genes,
        position=(state.position + is_single) % size,
        stalls=jnp.where(score > state.score, 0, state.stalls + 1),
    )

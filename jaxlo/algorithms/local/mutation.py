"""A (1 + λ) evolutionary algorithm that keeps whatever is no worse, and so drifts across plateaus.

It changes one gene at a time, in a fixed random order, as long as that helps. Once a whole pass has
not, it also swaps two genes, changes several, or changes a few of those that cost least alone and
draws the neutral ones anew. Each kind comes the more often the more it has paid off lately. It goes
on from the best solution that any method has found.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlo.algorithms.base import Buffered, Capacity
from jaxlo.algorithms.settings import check_counts
from jaxlo.core import bits, loops, rng
from jaxlo.core.errors import whole_number
from jaxlo.core.loops import load, store
from jaxlo.ledger import Ledger
from jaxlo.operators.start import first_evaluations
from jaxlo.operators.walk import random_other_value
from jaxlo.problems.landscape import Landscape
from jaxlo.problems.units import UNSCORED

_MUTATIONS_PER_STEP = 32
_ONE, _CHEAP, _SWAP, _SEVERAL = range(4)
_PRIORS = np.array([8, 4, 1, 1]) << 32
_SWAP_DRAWS = 8
_TOURNAMENT_SIZES = 6  # 2 n, n, n / 2 and so on


class State(NamedTuple):
    ledger: Ledger
    key: Array  # uint64 []
    solution: Array  # uint8 [n]
    score: Array  # int64 []
    union: Array  # uint8 [n]: with the changes of all the last offspring that were better
    genes: Array  # int32 [n]: the order of a pass
    position: Array  # int32 []: in the pass
    stalls: Array  # int64 []: mutations since the last gain by one gene
    refusals: Array  # int64 []: changes of one gene since the solution last changed
    debts: Array  # int64 [4]: for each kind of mutation, its recent failures
    effects: Array  # uint64 [n]: by how much the score moved when the gene last changed alone


@dataclasses.dataclass(frozen=True, kw_only=True)
class MutationSearch(Buffered):
    offspring: int = 1  # λ: so many are evaluated together

    def __post_init__(self) -> None:
        check_counts(self, offspring=1)
        whole_number("offspring", self.offspring, 1, bits.WORD)

    def init(
        self,
        problem: Landscape,
        key: Array,
        ledger: Ledger | None = None,
        initial: Array | None = None,
        capacity: Capacity | None = None,
    ) -> State:
        start_key, order_key, key = rng.split(rng.as_key(key), 3)
        ledger, zero = first_evaluations(problem, ledger, initial, start_key), jnp.int64(0)
        best, genes = ledger.best_solution, rng.permutation(order_key, problem.size)
        debts, effects = jnp.zeros(len(_PRIORS), jnp.int64), jnp.ones(problem.size, jnp.uint64)
        counters = jnp.int32(0), zero, zero, debts
        return State(ledger, key, best, ledger.best_score, best, genes, *counters, effects)

    def step(self, problem: Landscape, state: State) -> State:
        is_behind = state.ledger.kept_score > state.score
        solution = jnp.where(is_behind, state.ledger.best_solution, state.solution)
        state = state._replace(
            solution=solution,
            score=state.ledger.kept_score,
            union=jnp.where(is_behind, solution, state.union),
            refusals=jnp.where(is_behind, 0, state.refusals),
        )
        state = loops.for_range(
            0,
            -(-_MUTATIONS_PER_STEP // self.offspring),
            lambda _, s: self._generation(problem, s),
            state,
            lambda s: s.ledger.running,
        )
        return state._replace(ledger=state.ledger.keep(state.solution, state.score))

    def longest_step(self, problem: Landscape) -> int:
        return _MUTATIONS_PER_STEP + self.offspring

    def _generation(self, problem: Landscape, state: State) -> State:
        key, kind_key, gene_key = rng.split(state.key, 3)
        lanes = jnp.arange(self.offspring, dtype=jnp.int32)
        kinds = _kinds(problem, state, rng.fold(kind_key, lanes))
        # The first lane tries the union, if that is new.
        is_union = (lanes == 0) & jnp.any(state.union != state.solution) & (self.offspring > 1)
        is_single = (kinds == _ONE) & ~is_union
        turns = state.position + loops.running_sum(is_single) - 1
        genes = loops.gather(state.genes, turns % problem.size)

        def mutate(lane: Array, mutants: Array) -> Array:
            own = load(kinds, lane), load(genes, lane), rng.fold(gene_key, lane)
            mutant = _mutant(problem, state, *own)
            return store(mutants, lane, jnp.where(load(is_union, lane), state.union, mutant))

        mutants = jnp.zeros((self.offspring, problem.size), jnp.uint8)
        mutants = loops.for_range(0, self.offspring, mutate, mutants)
        scores, ledger = _evaluated(problem, mutants, state.ledger)
        gains, holds, best = scores > state.score, scores >= state.score, jnp.max(scores)
        winner = load(mutants, bits.lowest_set(bits.lane_bits(scores == best)))
        solution = jnp.where(best >= state.score, winner, state.solution)
        changes = jnp.where(gains[:, None], mutants ^ state.solution[None, :], 0)
        is_of_kind = kinds[None, :] == jnp.arange(len(_PRIORS))[:, None]
        failures = jnp.sum(is_of_kind * jnp.where(holds, 1, 2)[None, :], axis=1)
        has_paid = jnp.any(is_of_kind & gains[None, :], axis=1)
        singles = jnp.sum(is_single, dtype=jnp.int32)
        moved = jnp.maximum(scores, state.score) - jnp.minimum(scores, state.score)

        def note_effect(lane: Array, effects: Array) -> Array:
            gene, new = load(genes, lane), load(moved, lane).astype(jnp.uint64)
            return store(effects, gene, jnp.where(load(is_single, lane), new, load(effects, gene)))

        return State(
            ledger=ledger,
            key=key,
            solution=solution,
            score=jnp.maximum(best, state.score),
            union=jnp.where(jnp.any(gains), state.solution ^ jnp.max(changes, axis=0), solution),
            genes=state.genes,
            position=(state.position + singles) % problem.size,
            stalls=jnp.where(has_paid[_ONE], 0, state.stalls + self.offspring),
            refusals=jnp.where(best >= state.score, 0, state.refusals + singles),
            debts=jnp.where(has_paid, state.debts // 4, state.debts + failures),
            effects=loops.for_range(0, self.offspring, note_effect, state.effects),
        )


def _kinds(problem: Landscape, state: State, keys: Array) -> Array:
    """int32, in the keys' shape."""
    moves = problem.size * (problem.largest_alphabet - 1)
    weights = _PRIORS // (state.debts + problem.size)
    is_spent = (state.refusals >= moves) & (jnp.arange(len(_PRIORS)) == _ONE)
    weights = jnp.where(is_spent, 0 if problem.binary else weights // 4, weights)
    ends = loops.running_sum(weights * 2**20 // jnp.sum(weights))
    kinds = jnp.sum(rng.below(keys, ends[-1])[:, None] >= ends[None, :], axis=1, dtype=jnp.int32)
    return jnp.where(state.stalls < moves, _ONE, kinds)


def _mutant(problem: Landscape, state: State, kind: Array, gene: Array, key: Array) -> Array:
    """uint8 [n]. `gene` is the next of the pass."""
    size, solution, is_cheap = problem.size, state.solution, kind == _CHEAP
    count_key, first_key, gene_key, neutral_key = rng.split(key, 4)
    first = jnp.where(kind == _ONE, gene, rng.below(first_key, size))
    partner = _swap_partner(problem, solution, first, count_key)
    is_swap = (kind == _SWAP) & (partner >= 0)

    def redraw_neutral(mutant: Array) -> Array:
        return jnp.where(state.effects == 0, rng.solution(neutral_key, problem.alphabet), mutant)

    def change(number: Array, mutant: Array) -> Array:
        own_key = rng.fold(gene_key, number)
        other = jnp.where(is_swap, partner, (first + 1 + rng.below(own_key, size - 1)) % size)
        gene = _cheaper(state, mutant, jnp.where(number == 0, first, other), is_cheap, own_key)
        value = random_other_value(problem, solution, gene, own_key << 32)
        return store(
            mutant, gene, jnp.where(is_swap, load(solution, first + partner - gene), value)
        )

    mutant = loops.when(is_cheap, redraw_neutral, solution)
    fewest = jnp.where(jnp.any(mutant != solution), 0, 2)  # one change alone has been tried
    few = fewest + rng.below(count_key, 4 - fewest)
    several = 2 + size // (1 + rng.below(count_key, size))  # over k with a chance of about 1 / k
    count = jnp.where(is_cheap, few, jnp.where(kind == _SEVERAL, several, 2))
    return loops.for_range(0, jnp.where(kind == _ONE, 1, count), change, mutant)


def _swap_partner(problem: Landscape, solution: Array, gene: Array, key: Array) -> Array:
    """int32 []: a gene that can trade its value with this one, or -1 if none was drawn."""
    size, draws = problem.size, jnp.arange(_SWAP_DRAWS, dtype=jnp.int64)
    others = (gene + 1 + rng.below(rng.fold(key, draws), size - 1)) % size
    own, theirs = load(solution, gene), loops.gather(solution, others)
    fits = (own < loops.gather(problem.alphabet, others)) & (theirs < load(problem.alphabet, gene))
    last = jnp.max(jnp.where(fits & (theirs != own), draws * size + others, -1))
    return jnp.where(last < 0, -1, last % size).astype(jnp.int32)


def _cheaper(state: State, mutant: Array, gene: Array, is_wanted: Array, key: Array) -> Array:
    """int32 []: the winner of a tournament with `gene`, which the least effect wins.

    Neutral genes lose, and so do those that the mutant has changed.
    """
    size = len(mutant)

    def cost(gene: Array) -> Array:
        is_open = load(mutant, gene) == load(state.solution, gene)
        return load(state.effects, gene) * is_open - 1  # 0 wraps round to the highest

    def challenge(number: Array, best: Array) -> Array:
        rival = rng.below(rng.fold(key, number + 1), size)
        return jnp.where(cost(rival) < cost(best), rival, best)

    rivals = 2 * size >> rng.below(rng.fold(key, 0), _TOURNAMENT_SIZES)
    return loops.for_range(0, jnp.where(is_wanted, rivals, 0), challenge, gene)


def _evaluated(problem: Landscape, mutants: Array, ledger: Ledger) -> tuple[Array, Ledger]:
    """int64 [lanes], for uint8 [lanes, n]. One that the budget does not allow is UNSCORED."""
    if len(mutants) == 1:
        score = problem.score(mutants[0])
        return score[None], ledger.count(score, mutants[0])
    genomes, asked = problem.pack(mutants).T, ledger.afford(jnp.ones(len(mutants), bool))
    scores = jnp.where(asked, problem.score_lanes(genomes, asked), UNSCORED)
    return scores, ledger.count_lanes(problem, genomes, scores, asked)

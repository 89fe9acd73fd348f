"""Block search: find a block that no open block precedes, try all its values, and go on.

It works on the best solution that any method has found.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlo.algorithms.base import Buffered, Capacity
from jaxlo.core import bits, loops, rng
from jaxlo.ledger import Ledger
from jaxlo.linkage.directed import all_genes, ancestors, longest_inquiry
from jaxlo.operators.start import first_evaluations
from jaxlo.problems.landscape import Landscape
from jaxlo.problems.units import UNREACHABLE

_FIRST_LIMIT, _LAST_LIMIT = 12, 18  # of a block's genes
_VALUES_PER_STEP = 256
_CHALLENGERS = 12
_MOST_WAITING = 12


class State(NamedTuple):
    """Sets of genes are uint64 [words]."""

    ledger: Ledger
    key: Array  # uint64 []
    genome: Array
    score: Array  # int64 []
    solved: Array  # blocks whose search has helped
    passed: Array  # blocks that needed no help, but that others were waiting for
    doubted: Array  # the solved blocks when last no gene was open
    searched: Array  # all that ever have been; the others come first
    tried: Array  # the other searched blocks, since the latest improvement
    waiting: Array  # genes with too many ancestors
    awaited: Array  # those ancestors
    block: Array  # the one being searched, or that has just changed
    candidate: Array
    number: Array  # int32 []: of the candidate in the block's Gray code; 0 between searches
    has_helped: Array  # bool []


@dataclasses.dataclass(frozen=True)
class BlockSearch(Buffered):
    def init(
        self,
        problem: Landscape,
        key: Array,
        ledger: Ledger | None = None,
        initial: Array | None = None,
        capacity: Capacity | None = None,
    ) -> State:
        start_key, key = rng.split(rng.as_key(key))
        ledger = first_evaluations(problem, ledger, initial, start_key)
        sets = (
            "solved",
            "passed",
            "doubted",
            "searched",
            "tried",
            "waiting",
            "awaited",
            "block",
            "candidate",
        )
        return State(
            ledger=ledger,
            key=key,
            genome=problem.pack(ledger.best_solution),
            score=ledger.best_score,
            number=jnp.int32(0),
            has_helped=jnp.bool_(False),
            **dict.fromkeys(sets, jnp.zeros(problem.words, jnp.uint64)),
        )

    def step(self, problem: Landscape, state: State) -> State:
        tasks = [lambda s: _find_block(problem, s), lambda s: _search_block(problem, s)]
        return loops.one_of(state.number > 0, tasks, state)

    def longest_step(self, problem: Landscape) -> int:
        return _VALUES_PER_STEP + longest_inquiry(problem, min(_LAST_LIMIT, problem.size))


def _find_block(problem: Landscape, state: State) -> State:
    """Around an open gene. A block that has just changed may show more of its genes."""
    state = loops.when(state.ledger.kept_score > state.score, lambda s: _adopt(problem, s), state)
    everyone, none = all_genes(problem), jnp.zeros_like(state.block)
    closed = state.solved | state.passed | state.tried | state.waiting
    state = loops.when(~bits.any_set(everyone & ~closed), _released, state)
    is_blocked = bits.total(state.waiting & ~(state.solved | state.tried)) >= _MOST_WAITING
    state = loops.when(is_blocked, _unblocked, state)
    key, gene_key, inquiry_key = rng.split(state.key, 3)
    suspects = everyone & ~(state.solved | state.passed | state.tried)
    open_ = suspects & ~state.waiting
    open_ = jnp.where(bits.any_set(open_ & ~state.searched), open_ & ~state.searched, open_)
    seeds, ledger = loops.when(
        ~bits.any_set(state.block),
        loops.spread(lambda _, ledger: _weightiest(problem, state.genome, open_, ledger, gene_key)),
        (state.block, state.ledger),
    )
    limit = _limit(ledger)
    block, ledger = ancestors(problem, state.genome, seeds, suspects, limit, ledger, inquiry_key)
    fits = bits.total(block) <= limit
    goes_on = fits & (~state.has_helped | bits.any_set(block ^ seeds))
    found = state._replace(
        ledger=ledger,
        key=key,
        solved=state.solved | jnp.where(state.has_helped, seeds, none),
        waiting=state.waiting | seeds,
        awaited=state.awaited | jnp.where(fits, none, block),
        block=jnp.where(goes_on, block, none),
        candidate=state.genome,
        number=goes_on.astype(jnp.int32),
        has_helped=jnp.bool_(False),
    )
    # Only what single flips cannot reach shows that a block is solved.
    climbed = bits.for_each_set(block, lambda g, s: _try_flip(problem, s, s.genome, g), found)
    again = _reopened(climbed)._replace(number=jnp.int32(0))
    return loops.select(
        climbed.score > state.score, again, climbed._replace(candidate=state.genome)
    )


def _weightiest(
    problem: Landscape, genome: Array, genes: Array, ledger: Ledger, key: Array
) -> tuple[Array, Ledger]:
    """Of a few random genes, the one whose flip loses most: others are likely to rest on it."""

    def challenge(number: Array, held: tuple[Array, Array, Ledger]) -> tuple[Array, Array, Ledger]:
        holder, lowest, ledger = held
        gene = bits.only(rng.member(rng.fold(key, number), genes), problem.words)
        score, ledger = ledger.evaluate(problem, genome ^ gene)
        return jnp.where(score <= lowest, gene, holder), jnp.minimum(score, lowest), ledger

    start = (jnp.zeros_like(genes), jnp.int64(UNREACHABLE), ledger)
    gene, _, ledger = loops.for_range(0, _CHALLENGERS, challenge, start)
    return gene, ledger


def _try_flip(problem: Landscape, state: State, genome: Array, gene: Array) -> State:
    candidate = genome ^ bits.only(gene, problem.words)
    score, ledger = state.ledger.evaluate(problem, candidate)
    return state._replace(
        ledger=ledger,
        genome=jnp.where(score > state.score, candidate, state.genome),
        score=jnp.maximum(score, state.score),
        candidate=candidate,
    )


def _search_block(problem: Landscape, state: State) -> State:
    def try_next(number: Array, state: State) -> State:
        gene = bits.pick(state.block, bits.lowest_set(number.astype(jnp.uint64)))
        tried = _try_flip(problem, state, state.candidate, gene)
        return tried._replace(
            number=number + 1, has_helped=state.has_helped | (tried.score > state.score)
        )

    end = 1 << bits.total(state.block)
    last = jnp.minimum(state.number + _VALUES_PER_STEP, end)
    state = loops.for_range(state.number, last, try_next, state, lambda s: s.ledger.running)
    return loops.when(state.number == end, _closed, state)


def _closed(state: State) -> State:
    none, block = jnp.zeros_like(state.block), state.block
    state = state._replace(number=jnp.int32(0), searched=state.searched | block)
    was_awaited = bits.any_set(block & state.awaited)
    fruitless = loops.select(
        was_awaited,
        state._replace(passed=state.passed | block, waiting=none, awaited=none),
        state._replace(tried=state.tried | block),
    )
    return loops.select(
        state.has_helped, _reopened(state)._replace(doubted=none), fruitless._replace(block=none)
    )


def _adopt(problem: Landscape, state: State) -> State:
    genome = problem.pack(state.ledger.best_solution)
    same = ~(genome ^ state.genome)
    return _reopened(state)._replace(
        genome=genome,
        score=state.ledger.kept_score,
        solved=state.solved & same,
        passed=state.passed & same,
    )


def _limit(ledger: Ledger) -> Array:
    """int32 []: the most genes in a block. A large one may take 1/32 of all evaluations so far."""
    return _FIRST_LIMIT + jnp.sum(
        ledger.evaluations >= 32 << jnp.arange(_FIRST_LIMIT + 1, _LAST_LIMIT + 1), dtype=jnp.int32
    )


def _released(state: State) -> State:
    """With no gene open, doubt the passed blocks, and the next time the solved ones."""
    return _reopened(state)._replace(
        solved=state.solved & ~state.doubted,
        passed=jnp.zeros_like(state.passed),
        doubted=state.solved,
    )


def _unblocked(state: State) -> State:
    """Many genes wait in vain if a passed block has taken in a gene of the next one."""
    none = jnp.zeros_like(state.passed)
    return _reopened(state)._replace(passed=none, searched=none)


def _reopened(state: State) -> State:
    """An improvement may have enabled any block that was of no use before."""
    none = jnp.zeros_like(state.tried)
    return state._replace(tried=none, waiting=none, awaited=none)

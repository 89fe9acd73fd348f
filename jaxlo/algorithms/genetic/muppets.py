"""MuPPetS-FuN Single: one complete template, improved by a population of messy partial solutions.

A partial solution is a short list of genes with values. It is rated by laying it over the
template, and the template takes it over as soon as that is an improvement. The genes of such
improvements are kept as patterns, from which later populations start.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxlo.algorithms.base import Buffered, Capacity
from jaxlo.core import loops, rng
from jaxlo.core.errors import whole_number
from jaxlo.core.loops import gather, load, store
from jaxlo.ledger import Ledger
from jaxlo.operators.start import first_evaluations
from jaxlo.operators.walk import random_other_value
from jaxlo.problems.landscape import Landscape, Tracker

_BIRTHS_PER_STEP = 256
_PATTERNS = 256


class Partial(NamedTuple):
    genes: Array  # int32 [longest]; of a gene named twice, the later value holds
    values: Array  # int32 [longest]
    length: Array  # int32 []


class State(NamedTuple):
    ledger: Ledger
    key: Array  # uint64 []
    template: Tracker  # its score is the ledger's best
    population: Partial  # with a first axis [population_size]
    gains: Array  # float64 [population_size]: over the template of the time
    born: Array  # int32 []: in this population so far
    patterns: Partial  # with a first axis [256]: a ring
    found: Array  # int64 []: patterns so far


@dataclasses.dataclass(frozen=True, kw_only=True)
class MuPPetS(Buffered):
    population_size: int = 64
    generations: int = 8  # of one population, before the next is drawn
    longest: int = 16  # genes in a partial solution

    def __post_init__(self) -> None:
        for name, most in (("population_size", 10**6), ("generations", 1000), ("longest", 4096)):
            object.__setattr__(self, name, whole_number(name, getattr(self, name), 2, most))

    def init(
        self,
        problem: Landscape,
        key: Array,
        ledger: Ledger | None = None,
        initial: Array | None = None,
        capacity: Capacity | None = None,
    ) -> State:
        def blank(count: int) -> Partial:
            slots = jnp.zeros((count, self.longest), jnp.int32)
            return Partial(slots, slots, jnp.zeros(count, jnp.int32))

        start_key, key = rng.split(rng.as_key(key))
        ledger = first_evaluations(problem, ledger, initial, start_key)
        template, size = problem.track(ledger.best_solution), self.population_size
        return State(
            ledger,
            key,
            template,
            blank(size),
            jnp.zeros(size),
            jnp.int32(0),
            blank(_PATTERNS),
            jnp.int64(0),
        )

    def step(self, problem: Landscape, state: State) -> State:
        state = loops.for_range(
            0,
            _BIRTHS_PER_STEP,
            lambda _, state: self._birth(problem, state),
            state,
            proceed=lambda state: state.ledger.running,
        )
        return state._replace(
            ledger=state.ledger.keep_if_best(state.template.solution, state.ledger.best_score)
        )

    def longest_step(self, problem: Landscape) -> int:
        return _BIRTHS_PER_STEP

    def _birth(self, problem: Landscape, state: State) -> State:
        """A new member while the population fills, and then a child in place of a duel's loser."""
        next_key, *keys = rng.split(state.key, 6)
        is_founder = state.born < self.population_size
        (first, loser), (second, _) = (_duel(state.gains, key) for key in keys[:2])
        spliced = _cut_and_splice(
            _row(state.population, first), _row(state.population, second), keys[2]
        )
        child = loops.select(is_founder, _from_pattern(problem, state, keys[3]), spliced)
        child = _mutated(problem, child, state.template.solution, keys[4])

        before = state.ledger.best_score
        template, score, ledger = _lay_over(problem, state.template, child, state.ledger)
        improved, place = score > before, jnp.where(is_founder, state.born, loser)
        patterns = loops.when(
            improved, lambda ring: _put(ring, state.found % _PATTERNS, child), state.patterns
        )
        # A child that the template has taken over has nothing more to give.
        gain = jnp.where(
            improved, -jnp.inf, jnp.nan_to_num(problem.gain(before, score), nan=-jnp.inf)
        )
        born = jnp.where(
            state.born + 1 == self.population_size * self.generations, 0, state.born + 1
        )
        population, gains = _put(state.population, place, child), store(state.gains, place, gain)
        return State(
            ledger, next_key, template, population, gains, born, patterns, state.found + improved
        )


def _lay_over(
    problem: Landscape, template: Tracker, child: Partial, ledger: Ledger
) -> tuple[Tracker, Array, Ledger]:
    """The template with the child's genes if they improve it, and the child's score."""
    before, originals = ledger.best_score, gather(template.solution, child.genes).astype(jnp.int32)

    def assign_all(values: Array, length: Array, tracker: Tracker) -> Tracker:
        return loops.for_range(
            0,
            length,
            lambda i, t: problem.assign(t, load(child.genes, i), load(values, i)),
            tracker,
        )

    @loops.spread
    def evaluate(_: Array, ledger: Ledger) -> tuple[Array, Ledger]:
        score = problem.tracked_score(overlaid)
        return score, ledger.count(score, overlaid.solution)

    overlaid = assign_all(child.values, child.length, template)
    differs = jnp.any(gather(overlaid.solution, child.genes) != originals)
    score, ledger = loops.when(differs, evaluate, (before, ledger))
    return (
        assign_all(originals, jnp.where(score > before, 0, child.length), overlaid),
        score,
        ledger,
    )


def _from_pattern(problem: Landscape, state: State, key: Array) -> Partial:
    """Half the time the genes of an earlier improvement, with random values; else no genes."""
    pattern = _row(state.patterns, rng.below(key, jnp.minimum(state.found, _PATTERNS)))
    values = rng.solution(key, gather(problem.alphabet, pattern.genes)).astype(jnp.int32)
    return Partial(pattern.genes, values, pattern.length * (key & 1).astype(jnp.int32))


def _cut_and_splice(first: Partial, second: Partial, key: Array) -> Partial:
    """A head of the first, then a tail of the second."""
    head, skipped = rng.below(key, first.length + 1), rng.below(key << 32, second.length + 1)
    slots = jnp.arange(len(first.genes), dtype=jnp.int32)
    places = jnp.clip(slots - head + skipped, 0, len(slots) - 1)
    genes, values = (
        jnp.where(slots < head, a, gather(b, places))
        for a, b in zip(first[:2], second[:2], strict=True)
    )
    return Partial(genes, values, jnp.minimum(head + second.length - skipped, len(slots)))


def _mutated(problem: Landscape, child: Partial, template: Array, key: Array) -> Partial:
    """One slot, or a new one at the end, gets a random gene with a value the template lacks."""
    slot_key, gene_key, value_key = rng.split(key, 3)
    slot = rng.below(slot_key, jnp.minimum(child.length + 1, len(child.genes)))
    gene = rng.below(gene_key, problem.size)
    here = jnp.arange(len(child.genes)) == slot
    return Partial(
        jnp.where(here, gene, child.genes),
        jnp.where(here, random_other_value(problem, template, gene, value_key), child.values),
        jnp.maximum(child.length, slot + 1),
    )


def _duel(gains: Array, key: Array) -> tuple[Array, Array]:
    """The winner and the loser of two random members."""
    one, other = rng.below(key, len(gains)), rng.below(key << 32, len(gains))
    wins = load(gains, one) >= load(gains, other)
    return jnp.where(wins, one, other), jnp.where(wins, other, one)


def _row(partials: Partial, row: Array) -> Partial:
    return jax.tree.map(lambda array: load(array, row), partials)


def _put(partials: Partial, row: Array, one: Partial) -> Partial:
    return jax.tree.map(lambda array, value: store(array, row, value), partials, one)

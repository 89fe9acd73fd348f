"""Partition crossover (Tinós, Whitley and Chicano 2015), and BPX (Laertius and Tinós).

The genes in which two parents differ fall into the connected components of a graph, and the
child takes each component from the parent that is better on it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array

from jaxlo.core import bits, loops
from jaxlo.core.errors import InputError
from jaxlo.core.loops import load, store
from jaxlo.ledger import Ledger, is_running
from jaxlo.linkage.bayesian import Network
from jaxlo.linkage.components import component_labels
from jaxlo.population.individuals import Individual, Individuals
from jaxlo.problems.landscape import Landscape, Tracker

T = TypeVar("T")


class Components(NamedTuple):
    genes: Array  # int32 [n + 1]: one component after another
    starts: Array  # int32 [n + 1]: where each begins, and the last ends
    count: Array  # int32 []  # type: ignore[assignment]

    def for_each_gene(self, component: Array, body: Callable[[Array, T], T], carry: T) -> T:
        first, last = load(self.starts, component), load(self.starts, component + 1)
        return loops.for_range(first, last, lambda i, c: body(load(self.genes, i), c), carry)


class _Flood(NamedTuple):
    """A breadth-first search, whose queue becomes the list of components."""

    genes: Array  # int32 [n + 1]
    tail: Array  # int32 []
    unseen: Array  # uint64 [n / 64]

    def push(self, gene: Array, wanted: Array | bool = True) -> "_Flood":
        word = load(self.unseen, gene >> 6)
        bit = jnp.where(wanted, bits.single(gene & 63), bits.NONE) & word
        return _Flood(
            store(self.genes, self.tail, gene),
            self.tail + (bit != 0),
            store(self.unseen, gene >> 6, word ^ bit),
        )


def partition_crossover(problem: Landscape, first: Tracker, second: Array) -> tuple[Tracker, Array]:
    """The best of the 2^p children of two parents, and p. The caller counts the child.

    `first` is `problem.track` of one parent, and `second` is uint8 [n]. The time is linear in the
    interaction graph, which must be known. Ties go to the second parent.
    """
    if type(problem).tracked_score is Landscape.tracked_score:
        raise InputError(
            f"partition crossover (px) needs deltas, and {problem.name} has no tracked_score of "
            "its own, so each component would cost uncounted evaluations; use bpx"
        )
    if loops.in_lockstep() and problem.has_terms:
        return _crossed_at_once(problem, first.solution, second)

    def spread(gene: Array, flood: _Flood) -> _Flood:
        return problem.for_each_link(gene, lambda other, linked, f: f.push(other, linked), flood)

    original = first.solution
    parts = _components(original != second, spread)

    def take(component: Array, source: Array, child: Tracker) -> Tracker:
        return parts.for_each_gene(
            component, lambda g, c: problem.assign(c, g, load(source, g)), child
        )

    def decide(component: Array, child: Tracker) -> Tracker:
        before = problem.tracked_score(child)
        child = take(component, second, child)
        is_worse = problem.tracked_score(child) < before
        return loops.when(is_worse, lambda child: take(component, original, child), child)

    return loops.for_range(0, parts.count, decide, first), parts.count


def crossed_with_best(problem: Landscape, tracker: Tracker, ledger: Ledger) -> Ledger:
    """Count and keep the child of a solution and the ledger's best."""
    child, _ = partition_crossover(problem, tracker, ledger.best_solution)
    score = problem.tracked_score(child)
    return ledger.count(score, child.solution).keep(child.solution, score)


def _crossed_at_once(problem: Landscape, first: Array, second: Array) -> tuple[Tracker, Array]:
    differs = first != second
    labels = component_labels(problem.scopes(), differs)
    gains = jnp.zeros(problem.size, jnp.int64)
    gains = loops.add_at(gains, labels, problem.gains_by_gene(first, second))
    child = jnp.where(loops.gather(gains, labels) >= 0, second, first)
    count = jnp.sum(differs & (labels == jnp.arange(problem.size)), dtype=jnp.int32)
    return problem.track(child), count


def bayesian_crossover(
    problem: Landscape,
    network: Network,
    first: Individual,
    second: Individual,
    ledger: Ledger,
    partial_evaluation: bool = False,
) -> tuple[Array, Array, Ledger]:
    """The child's genome uint64 [words], which the caller evaluates, and the number of components.

    A component is valued by the problem's `partial_evaluation`, or else by evaluating the first
    parent with that component swapped.
    """

    def spread(gene: Array, flood: _Flood) -> _Flood:
        row = load(network.neighbours, gene) & flood.unseen
        return bits.for_each_set(row, lambda other, f: f.push(other), flood)

    solutions = problem.unpack(first.genome), problem.unpack(second.genome)
    parts = _components(solutions[0] != solutions[1], spread)

    def swapped(component: Array, genome: Array) -> Array:
        def flip(gene: Array, genome: Array) -> Array:
            return store(genome, gene >> 6, load(genome, gene >> 6) ^ bits.single(gene & 63))

        return parts.for_each_gene(component, flip, genome)

    def estimate(component: Array, child: Array) -> Array:
        def add(gene: Array, sums: tuple[Array, Array]) -> Any:
            return tuple(s + problem.share(x, gene) for s, x in zip(sums, solutions, strict=True))

        own, other = parts.for_each_gene(component, add, (jnp.int64(0), jnp.int64(0)))
        takes = problem.partial_score(other) >= problem.partial_score(own)
        return loops.when(takes, lambda child: swapped(component, child), child)

    if partial_evaluation:
        return loops.for_range(0, parts.count, estimate, first.genome), parts.count, ledger

    parent = Individuals.of(first).remembering(problem)

    @loops.spread
    def measure(component: Array, child: Array, ledger: Ledger) -> tuple[Array, Ledger]:
        changes = swapped(component, jnp.zeros_like(first.genome))
        _, takes, ledger = parent.try_changes(problem, changes[:, None], False, ledger)
        return jnp.where(takes[0], child ^ changes, child), ledger

    # With a single component swapped, the first parent is the second, whose score is known.
    is_single = parts.count == 1
    start = jnp.where(is_single & (second.score >= first.score), second.genome, first.genome)
    child, ledger = loops.for_range(
        0,
        jnp.where(is_single, 0, parts.count),
        measure,
        (start, ledger),
        is_running,
    )
    return child, parts.count, ledger


def _components(differs: Array, spread: Callable[[Array, _Flood], _Flood]) -> Components:
    """Of the genes bool [n]. `spread` pushes a gene's neighbours."""
    Found = tuple[_Flood, Array, Array]

    @loops.spread
    def visit(head: Array, flood: _Flood) -> tuple[Array, _Flood]:
        return head + 1, spread(load(flood.genes, head), flood)

    def start_at(gene: Array, found: Found) -> Found:
        flood, starts, count = found
        head = flood.tail
        _, flood = loops.while_loop(
            loops.spread(lambda head, flood: head < flood.tail), visit, (head, flood.push(gene))
        )
        count += flood.tail > head
        return flood, store(starts, count, flood.tail), count

    differing, zeros = bits.pack(differs), jnp.zeros(len(differs) + 1, jnp.int32)
    start = (_Flood(zeros, jnp.int32(0), differing), zeros, jnp.int32(0))
    flood, starts, count = bits.for_each_set(differing, start_at, start)
    return Components(flood.genes, starts, count)

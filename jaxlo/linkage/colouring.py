"""Subsets of genes, coloured so that those of one colour share no subfunction.

Changes to subsets of one colour do not affect each other's worth, so all can be tried at once.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlo.core import loops, rng
from jaxlo.core.loops import Index, gather, load, store
from jaxlo.linkage.components import component_labels
from jaxlo.linkage.sorting import stable_order
from jaxlo.problems.landscape import Landscape

_NO_OFFER = np.iinfo(np.int64).max
_ROUNDS_PER_DOUBLING = 3


class Subsets(NamedTuple):
    """A partition of the genes."""

    genes: Array  # int32 [n + 1]: one subset after another
    owners: Array  # int32 [n]: each gene's subset, named by where it begins in `genes`

    @classmethod
    def singles(cls, order: Array) -> "Subsets":
        return cls(jnp.pad(order, (0, 1)), rng.inverse(order))

    @classmethod
    def grown(cls, problem: Landscape, largest: Index, key: Array) -> "Subsets":
        """Connected subsets of up to `largest` genes, made by joining neighbours in pairs."""
        size, (order_key, pair_key, round_key) = problem.size, rng.split(key, 3)
        order, pairs = rng.permutation(order_key, size), _linked_pairs(problem, pair_key)

        def join(turn: Array, labels: Array) -> Array:
            return _joined(labels, pairs, largest, rng.fold(round_key, turn))

        # A subset's label is the first place that a gene of it has in the random order.
        doublings = 32 - lax.clz(jnp.int32(largest) - 1)
        labels = loops.for_range(0, _ROUNDS_PER_DOUBLING * doublings, join, rng.inverse(order))
        genes = stable_order(order, labels + 1, size)
        return cls(jnp.pad(genes, (0, 1)), gather(rng.inverse(genes), gather(order, labels)))


def _linked_pairs(problem: Landscape, key: Array) -> Array:
    """int32 [2, pairs]: a ring through each subfunction, or else one link of each gene."""

    def draw_link(gene: Array, others: Array) -> Array:
        def offer(other: Array, linked: Array, best: Array) -> Array:
            luck = _ranked(rng.fold(key, gene), other)
            return jnp.where(linked & (other != gene), jnp.maximum(best, luck), best)

        return store(others, gene, problem.for_each_link(gene, offer, gene.astype(jnp.int64)))

    if not problem.has_terms:
        genes = jnp.arange(problem.size, dtype=jnp.int32)
        return jnp.stack([genes, loops.for_range(0, problem.size, draw_link, genes)])

    def ring(scope: Array) -> Array:  # in a random order, on which a repeated gene has no effect
        if len(scope) == 2:
            return scope
        ranks = loops.computed(_ranked, key, scope)
        later = jnp.where(ranks[None, :] > ranks[:, None], ranks[None, :], _NO_OFFER).min(axis=1)
        following = jnp.where(later == _NO_OFFER, ranks.min(axis=0, keepdims=True), later)
        return jnp.stack([scope, following.astype(jnp.int32)]).reshape(2, -1)

    return jnp.concatenate([ring(scope) for scope in problem.scopes()], axis=1)


def _ranked(key: Array, genes: Array) -> Array:
    """int64: each gene, below random bits of its own."""
    return rng.below(rng.fold(key, genes), 2**30).astype(jnp.int64) << 32 | genes


def _joined(labels: Array, pairs: Array, largest: Index, key: Array) -> Array:
    """Two subsets join if each is the other's choice, which is random but favours small unions."""
    own = jnp.arange(len(labels), dtype=jnp.int32)
    sizes = loops.add_at(jnp.zeros_like(labels), labels, jnp.ones_like(labels))
    ends = loops.computed(gather, labels, pairs)

    def ranked() -> Array:
        names = jnp.minimum(*pairs).astype(jnp.int64) << 32 | jnp.maximum(*pairs)
        union = gather(sizes, ends[0]) + gather(sizes, ends[1])
        luck = rng.below(rng.fold(key, names), 2**24)
        ranks = ((32 - lax.clz(union - 1)) << 24 | luck).astype(jnp.int64) << 32
        return jnp.where((ends[0] != ends[1]) & (union <= largest), ranks, _NO_OFFER)

    offers = loops.computed(ranked)[None, :] | ends[::-1]
    best = loops.min_at(jnp.full(len(labels), _NO_OFFER), ends.reshape(-1), offers.reshape(-1))
    choices = jnp.where(best == _NO_OFFER, own, best.astype(jnp.int32))
    return gather(
        jnp.where(gather(choices, choices) == own, jnp.minimum(own, choices), own), labels
    )


def colour(problem: Landscape, subsets: Subsets) -> Array:
    """int32 [n]: the colour of each gene's subset, from 1. Each takes the lowest that is free."""
    if loops.in_lockstep() and problem.has_terms:
        return _colour_in_rounds(problem, subsets.owners)
    size = problem.size

    def paint(place: Array, painted: tuple[Array, Array]) -> tuple[Array, Array]:
        # Each subset's colour, and the latest subset that each colour is barred to.
        colours, barred = painted
        gene = load(subsets.genes, place)
        owner = load(subsets.owners, gene)

        def bar(other: Array, linked: Array, barred: Array) -> Array:
            theirs = load(subsets.owners, other)
            return store(
                barred, jnp.where(linked & (theirs != owner), load(colours, theirs), 0), owner
            )

        barred = problem.for_each_link(gene, bar, barred)
        lowest = jnp.maximum(load(colours, owner), 1)
        free = loops.while_loop(lambda c: load(barred, c) == owner, lambda c: c + 1, lowest)
        return store(colours, owner, free), barred

    start = (jnp.zeros(size, jnp.int32), jnp.full(size + 2, -1, jnp.int32))
    return gather(loops.for_range(0, size, paint, start)[0], subsets.owners)


def _colour_in_rounds(problem: Landscape, owners: Array) -> Array:
    """A subset waits while an earlier neighbour may take its colour, and moves up if one has."""
    scopes = [gather(owners, scope) for scope in problem.scopes()]
    barred, waiting, free = range(3)

    def advance(claims: Array) -> Array:  # twice the colour, and 1 more once it is certain
        verdicts = jnp.full_like(claims, free)
        for scope in scopes:
            own = gather(claims, scope)
            mine, theirs = own[:, None], own[None, :]
            found = jnp.where((theirs & 1 == 0) & (theirs <= mine), waiting, free)
            found = jnp.where(theirs == mine + 1, barred, found)
            found = jnp.where(scope[None, :] < scope[:, None], found, free).astype(jnp.int32)
            verdicts = loops.min_at(verdicts, scope.reshape(-1), jnp.min(found, axis=1).reshape(-1))
        steps = jnp.where(verdicts == barred, 2, verdicts == free).astype(jnp.int32)
        return jnp.where(claims & 1, claims, claims + steps)

    return gather(loops.settle(6, advance, jnp.full_like(owners, 2)) >> 1, owners)


def two_colours(problem: Landscape) -> tuple[Array, Array]:
    """int32 [n]: 1 or 2 for each gene; and whether linked genes differ. Subfunctions are pairs.

    Each gene has two copies, and a link joins opposite ones. Only an odd cycle connects a gene's.
    """
    size, ((first, second),) = problem.size, problem.scopes()
    across = jnp.where(first == second, 0, size)
    links = [jnp.stack([first, second + across]), jnp.stack([first + across, second])]
    labels = component_labels([jnp.concatenate(links, axis=1)], jnp.ones(2 * size, bool))
    own, other = labels[:size], labels[size:]
    return 1 + (own > other).astype(jnp.int32), jnp.all(own != other)

"""Subsets of genes, coloured so that those of one colour share no subfunction.

Changes to subsets of one colour do not affect each other's worth, so all can be tried at once.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlo import loops, rng
from jaxlo.loops import Index, load, store
from jaxlo.problems.base import Problem


class Subsets(NamedTuple):
    """A partition of the genes."""

    genes: Array  # int32 [n + 1]: one subset after another
    owners: Array  # int32 [n]: each gene's subset, named by where it begins in `genes`

    @classmethod
    def singles(cls, order: Array) -> "Subsets":
        return cls(jnp.pad(order, (0, 1)), rng.inverse(order))

    @classmethod
    def grown(cls, problem: Problem, largest: Index, key: Array) -> "Subsets":
        """Connected subsets of up to `largest` genes, grown breadth first from random genes."""
        Growth = tuple[Subsets, Array]  # and the number of genes placed
        seeds = rng.permutation(key, problem.size)

        def grow(turn: Array, growth: Growth) -> Growth:
            first = growth[1]

            def take(gene: Array, linked: Array, growth: Growth) -> Growth:
                (genes, owners), placed = growth
                owner = load(owners, gene)
                joins = linked & (owner < 0) & (placed - first < largest)
                owners = store(owners, gene, jnp.where(joins, first, owner))
                return Subsets(store(genes, placed, gene), owners), placed + joins

            def spread(loop: tuple[Array, Growth]) -> tuple[Array, Growth]:
                head, growth = loop
                return head + 1, problem.for_each_link(load(growth[0].genes, head), take, growth)

            start = (first, take(load(seeds, turn), jnp.bool_(True), growth))
            return loops.while_loop(
                lambda loop: (loop[0] < loop[1][1]) & (loop[1][1] - first < largest), spread, start
            )[1]

        empty = cls(jnp.zeros(problem.size + 1, jnp.int32), jnp.full(problem.size, -1, jnp.int32))
        return loops.for_range(0, problem.size, grow, (empty, jnp.int32(0)))[0]


def colour(problem: Problem, subsets: Subsets) -> Array:
    """int32 [n]: the colour of each gene's subset, from 1. Each takes the lowest that is free."""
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
    return loops.gather(loops.for_range(0, size, paint, start)[0], subsets.owners)

"""Guessing a polynomial's terms from its graph: the cliques around a term that has been found.

A table of k genes makes up to 2^k terms. Found one by one, each takes a search of many evaluations.
Taken in an order in which subsets come first, each takes one: the error is its coefficient. So
a found term's edges join the graph one at a time, and each brings the cliques that it completes.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlo.core import bits, loops
from jaxlo.core.loops import load, store
from jaxlo.problems.structured.polynomial import MOST_MEMBERS, Polynomial

_MOST_AROUND = 32


class Cliques(NamedTuple):
    """All that hold an edge. Bit j of a mask stands for gene j of those around it."""

    core: Array  # uint64 [words]: the edge
    around: Array  # int32 [_MOST_AROUND]: the neighbours of both its ends; then -1
    links: Array  # uint32 [_MOST_AROUND]: each one's neighbours among them, as a mask
    mask: Array  # uint32 []: the present clique
    is_open: Array  # bool []: whether there is one

    @classmethod
    def none(cls, words: int) -> "Cliques":
        zeros = jnp.zeros(_MOST_AROUND, jnp.uint32)
        return cls(
            jnp.zeros(words, jnp.uint64),
            zeros.astype(jnp.int32),
            zeros,
            jnp.uint32(0),
            jnp.bool_(False),
        )

    @classmethod
    def of(cls, model: Polynomial, core: Array) -> "Cliques":
        """At the edge itself."""
        common = bits.for_each_set(core, lambda g, both: both & load(model.neighbours, g), ~core)

        @loops.spread
        def note(gene: Array, count: Array, around: Array) -> tuple[Array, Array]:
            return count + 1, store(around, jnp.minimum(count, _MOST_AROUND - 1), gene)

        start = jnp.int32(0), jnp.full(_MOST_AROUND, -1, jnp.int32)
        count, around = bits.for_each_set(common, note, start)

        def link(place: Array, links: Array) -> Array:
            row = load(model.neighbours, load(around, place))
            are_linked = bits.fields(row[:, None], jnp.maximum(around, 0))[:, 0] != 0
            return store(links, place, bits.lane_bits(are_linked))

        none = jnp.zeros(_MOST_AROUND, jnp.uint32)
        links = loops.for_range(0, jnp.minimum(count, _MOST_AROUND), link, none)
        return cls(core, around, links, jnp.uint32(0), jnp.bool_(True))

    def advanced(self) -> "Cliques":
        """To the next in the order of the masks' values."""
        singles = jnp.uint32(1) << jnp.arange(_MOST_AROUND, dtype=jnp.uint32)
        higher = self.mask & ~(2 * singles - 1)
        fits = (self.around >= 0) & (self.mask & singles == 0) & (higher & ~self.links == 0)
        fits &= bits.popcount(higher) + 2 < MOST_MEMBERS
        least = jnp.min(jnp.where(fits, higher | singles, ~jnp.uint32(0)))
        return self._replace(mask=least, is_open=self.is_open & jnp.any(fits))

    def genes(self) -> Array:
        """uint64 [words]: the present clique."""

        def add(place: Array, genes: Array) -> Array:
            return genes | bits.only(load(self.around, place), len(genes))

        return bits.for_each_set(
            (self.mask * self.is_open).astype(jnp.uint64)[None], add, self.core
        )


def missing_edge(model: Polynomial, genes: Array) -> Array:
    """uint64 [words]: two of the genes that are not neighbours yet, or none."""

    def look(gene: Array, edge: Array) -> Array:
        own = bits.only(gene, len(genes))
        strangers = genes & ~(load(model.neighbours, gene) | own)
        other = bits.only(bits.pick(strangers, jnp.int32(0)), len(genes))
        return jnp.where(bits.any_set(strangers), own | other, edge)

    return bits.for_each_set(genes, look, jnp.zeros_like(genes))

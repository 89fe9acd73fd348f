"""DSMGA-II's two-edge linkage (Chen, Peng and Yu 2017), and the masks that grow along it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlo.core import loops, rng
from jaxlo.core.loops import gather, load, store
from jaxlo.linkage.similarity import logs

_RANK_BITS = 16  # below a sum of links, they hold the gene's random rank, which breaks ties
_TAKEN = -(2**62)


class Links(NamedTuple):
    """Mutual information in two parts, in units of 1 / similarity.BIT."""

    equal: Array  # int32 [n, n]: the terms for 00 and 11
    unequal: Array  # int32 [n, n]: the terms for 01 and 10
    order: Array  # int32 [n]: genes by rank
    ranks: Array  # int32 [n]

    @classmethod
    def empty(cls, size: int) -> "Links":
        matrix, genes = jnp.zeros((size, size), jnp.int32), jnp.zeros(size, jnp.int32)
        return cls(matrix, matrix, genes, genes)

    @classmethod
    def from_pair_counts(cls, counts: Array, total: Array, most: int, key: Array) -> "Links":
        """`counts` is int32 [n, n]: the rows, of `total` <= `most`, in which both genes are 1."""
        table, size = logs(most), len(counts)
        ones = loops.computed(gather, counts.reshape(-1), jnp.arange(size) * (size + 1))
        margins = loops.computed(lambda: [gather(table, total - ones), gather(table, ones)])
        first, second = ones[:, None], ones[None, :]

        def term(count: Array, left: int, right: int) -> Array:
            expected = margins[left][:, None] + margins[right][None, :] - load(table, total)
            return count * (gather(table, count) - expected)

        def mean(terms: Array) -> Array:
            return (terms.astype(jnp.float64) / total).astype(jnp.int32)

        order = rng.permutation(key, size)
        return cls(
            mean(term(counts, 1, 1) + term(total - first - second + counts, 0, 0)),
            mean(term(first - counts, 1, 0) + term(second - counts, 0, 1)),
            order,
            rng.inverse(order),
        )

    def two_edge(self, gene: Array, solution: Array) -> Array:
        """int32 [n]: a gene's links, as the solution uint8 [n] reads them."""
        is_equal = solution == load(solution, gene)
        return jnp.where(is_equal, load(self.equal, gene), load(self.unequal, gene))

    def plain(self, gene: Array) -> Array:
        return load(self.equal, gene) + load(self.unequal, gene)


class Growth(NamedTuple):
    """A mask that grows by the gene with the highest sum of links into it."""

    sums: Array  # int64 [n]
    gene: Array  # int32 []: the latest

    @classmethod
    def start(cls, links: Links, gene: Array, salt: Array) -> "Growth":
        """`salt` is int32 [] below 2^16, and breaks this mask's ties in its own way."""
        return cls((links.ranks ^ salt).astype(jnp.int64), gene)

    def grown(self, links: Links, row: Array, salt: Array) -> "Growth":
        """With one more gene. `row` is int32 [n]: the links of the latest."""
        sums = store(self.sums + (row.astype(jnp.int64) << _RANK_BITS), self.gene, _TAKEN)
        return Growth(sums, load(links.order, (jnp.max(sums) & (2**_RANK_BITS - 1)) ^ salt))

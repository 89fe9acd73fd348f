"""HIFF: an additive problem whose terms are so long that it is cheaper to evaluate them all."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlo.core import bits, loops
from jaxlo.core.xla import sum_rows
from jaxlo.problems.base import Problem, pytree, static
from jaxlo.problems.structured.additive import Additive, fields_of
from jaxlo.problems.structured.tables import from_unitation


@pytree
class Hiff(Additive):
    leaves: Any  # int32 [n]: the gene at each leaf of the tree of blocks
    shuffled: bool = static()

    def score_lanes(self, genomes: Array, asked: Array) -> Array:
        """A block is uniform when no two neighbouring leaves in it differ."""
        size, lanes = self.size, genomes.shape[1]
        if self.shuffled:
            genomes = self._in_leaf_order(genomes)
        following = jnp.concatenate([genomes[1:], genomes[-1:]])
        breaks = genomes ^ ((genomes >> 1) | (following << 63))  # leaf i differs from leaf i + 1
        # Bit i is set where the block of the present length that starts at leaf i is uniform.
        uniform = jnp.full_like(genomes, bits.ALL >> np.uint64(max(0, bits.WORD - size)))
        covered, half = bits.popcount(uniform), 1
        while half < min(size, bits.WORD):
            starts = np.uint64(sum(1 << bit for bit in range(0, bits.WORD, 2 * half)))
            uniform &= (uniform >> half) & ~(breaks >> (half - 1)) & starts
            covered += bits.popcount(uniform) * (2 * half)
            half *= 2
        covered, uniform, breaks = loops.computed(lambda: (covered, uniform, breaks >> 63))
        total = sum_rows(covered.astype(jnp.int64))
        while half < size:
            uniform = uniform[::2] & uniform[1::2] & ~breaks[::2]
            breaks, half = breaks[1::2], 2 * half
            total += sum_rows(uniform.astype(jnp.int64)) * half
        return total.reshape(lanes) * self.polarity

    def rescore(self, scores: Array, genomes: Array, changed: Array, asked: Array) -> Array:
        return self.score_lanes(changed, asked)

    @property
    def polarity(self) -> Array:
        """int64 []: 1, or -1 when the problem is minimised. It is a single leaf's score."""
        return loops.load(self.table, 0)

    def _in_leaf_order(self, genomes: Array) -> Array:
        leaves = jnp.arange(self.size, dtype=jnp.uint64)[:, None]
        placed = loops.computed(lambda: bits.fields(genomes, self.leaves) << (leaves & 63))
        return jnp.sum(placed.reshape(len(genomes), -1, genomes.shape[1]), axis=1)


def hierarchy(leaves: np.ndarray) -> Problem:
    """HIFF on the genes in this order. Their number is a power of two."""
    size = len(leaves)
    lengths = [2**level for level in range(size.bit_length())]
    sums = from_unitation(
        [(leaves.reshape(-1, k), [k] + [0] * (k - 1) + [k]) for k in lengths], size
    )
    shuffled = not np.array_equal(leaves, np.arange(size))
    problem = Hiff(**fields_of(sums), leaves=leaves.astype(np.int32), shuffled=shuffled)
    return problem.replace(optimum=size * len(lengths))

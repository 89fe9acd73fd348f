"""An interaction graph learned for free, from the flips that a local search tries anyway.

If a gene's flip delta differs between two tries with exactly one other gene changed in between,
the two interact (Tinós, Przewozniczek and Whitley 2022).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlo.core import bits, loops
from jaxlo.core.loops import load, store
from jaxlo.problems.landscape import Landscape

_LONG_AGO = -2


class LearnedGraph(NamedTuple):
    rows: Array  # uint64 [n, n / 64]: each gene's known neighbours
    deltas: Array  # float64 [n]: at each gene's latest try
    tried: Array  # int64 [n]: the number of changes before that try
    changes: Array  # int64 []
    changed: Array  # int32 []: the gene of the latest change
    kept: Array  # float64 [n]: the deltas at the accepted solution

    @classmethod
    def empty(cls, size: int) -> "LearnedGraph":
        rows, deltas = jnp.zeros((size, bits.word_count(size)), jnp.uint64), jnp.zeros(size)
        return cls(
            rows, deltas, jnp.full(size, _LONG_AGO, jnp.int64), jnp.int64(0), jnp.int32(0), deltas
        )

    def after_try(
        self, problem: Landscape, gene: Array, score: Array, probed: Array
    ) -> "LearnedGraph":
        before, after = problem.magnitude(score), problem.magnitude(probed)
        delta = problem.gain(score, probed)
        noise = problem.rounding * jnp.maximum(abs(before), abs(after))
        comparable = (load(self.tried, gene) == self.changes - 1) & (gene != self.changed)

        def link(rows: Array) -> Array:
            return bits.with_bit(bits.with_bit(rows, gene, self.changed), self.changed, gene)

        differs = jnp.isfinite(load(self.deltas, gene)) & (
            abs(delta - load(self.deltas, gene)) > noise
        )
        return self._replace(
            rows=loops.when(comparable & differs, link, self.rows),
            deltas=store(self.deltas, gene, delta),
            tried=store(self.tried, gene, self.changes),
        )

    def after_change(self, gene: Array) -> "LearnedGraph":
        return self._replace(changes=self.changes + 1, changed=gene)

    def after_settling(self, accepts: Array) -> "LearnedGraph":
        """Going back to the accepted solution brings back its deltas."""
        fresh = self.tried == self.changes
        kept = jnp.where(accepts, jnp.where(fresh, self.deltas, jnp.nan), self.kept)
        return self._replace(deltas=kept, tried=jnp.full_like(self.tried, self.changes), kept=kept)

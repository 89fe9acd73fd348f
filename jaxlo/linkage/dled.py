"""DLED: direct linkage, found by experiment around one solution (Przewozniczek et al. 2021).

Genes g and h depend on each other if changing one decides whether changing the other is an
improvement. That cannot happen unless a subfunction holds both, so no false pair is ever found.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxlo.core import bits, loops, rng
from jaxlo.core.loops import gather, load
from jaxlo.ledger import Ledger, is_running
from jaxlo.linkage.similarity import ONE, OWN
from jaxlo.problems.landscape import Landscape

LANES = 16
ROWS_PER_CALL = 16


class DLED(NamedTuple):
    """The checks around one solution, and all that any of them has found."""

    linked: Array  # bool [n, n + 16]: pairs g < h
    genome: Array  # uint64 [words]
    score: Array  # int64 []
    flips: Array  # uint64 [words]: the bits that change each gene
    singles: Array  # int64 [n + 16]: the score with one gene changed
    row: Array  # int32 []: the next gene g to check with all h > g; -1 for the singles, n if done

    @classmethod
    def empty(cls, problem: Landscape) -> "DLED":
        size, genome = problem.size, jnp.zeros(problem.words, jnp.uint64)
        linked, singles = jnp.zeros((size, size + LANES), bool), jnp.zeros(size + LANES, jnp.int64)
        return cls(linked, genome, jnp.int64(0), genome, singles, jnp.int32(size))

    @property
    def done(self) -> Array:
        return self.row >= len(self.linked)

    @property
    def graph(self) -> Array:
        """bool [n, n]."""
        upper = self.linked[:, : len(self.linked)]
        return upper | upper.T

    def similarity(self) -> Array:
        """int32 [n, n], for a linkage tree: the same for each pair found, and 0 for the others."""
        return jnp.where(
            jnp.eye(len(self.linked), dtype=bool), OWN, self.graph * jnp.int32(ONE // 2)
        )

    def around(self, problem: Landscape, genome: Array, score: Array, key: Array) -> "DLED":
        """Begin on an evaluated solution. Each gene changes to one random other value."""
        alphabet, solution = jnp.asarray(problem.alphabet), problem.unpack(genome)
        others = (1 + rng.solution(key, alphabet - 1).astype(jnp.int32) + solution) % alphabet
        return self._replace(
            genome=genome, score=score, flips=genome ^ problem.pack(others), row=jnp.int32(-1)
        )

    def check_further(self, problem: Landscape, ledger: Ledger) -> tuple["DLED", Ledger]:
        """Check the unlinked pairs of some more genes. Call it until `done`."""
        size, width, words = problem.size, problem.gene_bits, problem.words
        flips = self.flips[:, None]

        @loops.spread
        def check_row(row: Array, checks: DLED, ledger: Ledger) -> tuple[DLED, Ledger]:
            own = jnp.where(row < 0, bits.NONE, bits.field(flips, row, width))
            base = self.genome[:, None] ^ bits.at_gene(own, row, words, width)
            bases = jnp.broadcast_to(base, (words, LANES))
            base_score = jnp.where(row < 0, self.score, load(checks.singles, row))
            memory = problem.remember(bases)

            @loops.spread
            def check_lanes(block: Array, checks: DLED, ledger: Ledger) -> tuple[DLED, Ledger]:
                first = block * LANES
                genes = first + jnp.arange(LANES, dtype=jnp.int32)
                place = (jnp.maximum(row, 0), first)
                known = lax.dynamic_slice(checks.linked, place, (1, LANES))[0]
                changes = bits.one_gene_each(genes, words, width) & flips
                is_new = (row < 0) | (~known & (own != 0))
                asked = ledger.afford((genes > row) & is_new & bits.any_set(changes))
                _, scores = problem.rescore_with(
                    memory, jnp.full(LANES, base_score), bases, bases ^ changes, asked
                )
                alone = gather(checks.singles, genes)
                differs = ((self.score < base_score) != (alone < scores)) | (
                    (self.score < alone) != (base_score < scores)
                )
                found = known | (asked & differs & (row >= 0))
                checks = checks._replace(
                    linked=loops.store_run(checks.linked, place, found),
                    singles=loops.store_run(
                        checks.singles, (first,), jnp.where(row < 0, scores, alone)
                    ),
                )
                return checks, ledger.count_lanes(problem, bases ^ changes, scores, asked)

            return loops.for_range(
                (row + 1) // LANES, -(-size // LANES), check_lanes, (checks, ledger), is_running
            )

        last = jnp.minimum(self.row + ROWS_PER_CALL, size)
        checks, ledger = loops.for_range(self.row, last, check_row, (self, ledger), is_running)
        return checks._replace(row=last), ledger

"""A few individuals side by side in lanes, which try changes to the same genes at the same time."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxlo.core import bits, loops
from jaxlo.core.loops import load
from jaxlo.core.parts import proposed
from jaxlo.ledger import Ledger
from jaxlo.problems.landscape import Landscape


class Individual(NamedTuple):
    genome: Array  # uint64 [words]
    score: Array  # int64 []
    stalls: Array  # int32 []

    @classmethod
    def kept_in(cls, problem: Landscape, ledger: Ledger) -> "Individual":
        return cls(problem.pack(ledger.best_solution), ledger.kept_score, jnp.int32(0))


class Individuals(NamedTuple):
    genomes: Array  # uint64 [words, lanes], with at most 64 lanes
    scores: Array  # int64 [lanes]
    stalls: Array  # int32 [lanes]: rounds of mixing since the last improvement
    present: Array  # bool [lanes]: the other lanes are padding
    memory: Any = ()  # the problem's notes on the genomes, while an operator works on them

    @classmethod
    def empty(cls, words: int, lanes: int) -> "Individuals":
        stalls = jnp.zeros(lanes, jnp.int32)
        return cls(
            jnp.zeros((words, lanes), jnp.uint64), stalls.astype(jnp.int64), stalls, stalls != 0
        )

    @classmethod
    def of(cls, individual: Individual) -> "Individuals":
        genome, score, stalls = individual
        return cls(
            genome[:, None], jnp.reshape(score, 1), jnp.reshape(stalls, 1), jnp.ones(1, bool)
        )

    @classmethod
    def evaluated(
        cls, problem: Landscape, solutions: Array, present: Array, ledger: Ledger
    ) -> tuple["Individuals", Ledger]:
        """The present ones of solutions uint8 [lanes, n], as far as the budget goes."""
        genomes, asked = problem.pack(solutions).T, ledger.afford(present)
        scores = problem.score_lanes(genomes, asked)
        group = cls(genomes, scores, jnp.zeros(len(present), jnp.int32), asked)
        return group, ledger.count_lanes(problem, genomes, scores, asked)

    def varied(self, problem: Landscape, method: Any, vary: Any, *others: Array) -> Array:
        """uint64 [words, lanes]: the bits that a user's part flips in each lane.

        `vary` takes a solution int32 [n], and that lane's entry of each of the `others`.
        """

        def flips(genome: Array, *own: Array) -> Array:
            solution = problem.unpack(genome)
            candidate = vary(solution.astype(jnp.int32), *own)
            return genome ^ problem.pack(proposed(method, candidate, solution, problem.alphabet))

        changes = jax.vmap(flips)(self.genomes.T, *others).T
        return loops.staged(lambda: jnp.where(self.present[None, :], changes, bits.NONE))

    def remembering(self, problem: Landscape) -> "Individuals":
        """Ready for `try_changes`."""
        return self._replace(memory=problem.remember(self.genomes))

    def overlaid(self, other: "Individuals") -> "Individuals":
        """With the genomes and scores of the lanes that are present in the other."""
        return self._replace(
            genomes=jnp.where(other.present[None, :], other.genomes, self.genomes),
            scores=jnp.where(other.present, other.scores, self.scores),
        )

    def individual(self, lane: Array) -> Individual:
        return Individual(
            load(self.genomes.T, lane), load(self.scores, lane), load(self.stalls, lane)
        )

    def best_or(self, other: Individual) -> Individual:
        """The first of the best lanes, if it is better than the other."""
        scores = jnp.where(self.present, self.scores, other.score)
        lane = bits.lowest_set(bits.lane_bits(scores == jnp.max(scores)))
        return loops.select(load(scores, lane) > other.score, self.individual(lane), other)

    def try_changes(
        self, problem: Landscape, changes: Array, strict: Array | bool, ledger: Ledger
    ) -> tuple["Individuals", Array, Ledger]:
        """Flip the bits uint64 [words, lanes] in each lane where that is no worse.

        A lane that is `strict` must improve. One with no bit to flip costs no evaluation.
        Also gives bool [lanes]: which lanes have changed.
        """
        asked, candidates = ledger.afford(bits.any_set(changes)), self.genomes ^ changes
        memory, scores = problem.rescore_with(
            self.memory, self.scores, self.genomes, candidates, asked
        )
        accepted = asked & jnp.where(strict, scores > self.scores, scores >= self.scores)
        group = self._replace(
            genomes=jnp.where(accepted[None, :], candidates, self.genomes),
            scores=jnp.where(accepted, scores, self.scores),
            memory=jax.tree.map(
                lambda new, old: jnp.where(accepted, new.T, old.T).T, memory, self.memory
            ),
        )
        return group, accepted, ledger.count_lanes(problem, candidates, scores, asked)

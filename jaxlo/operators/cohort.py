"""A few individuals side by side in lanes, which try changes to the same genes at the same time."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxlo import bits, loops
from jaxlo.ledger import Ledger
from jaxlo.loops import load
from jaxlo.problems.base import Problem


class Individual(NamedTuple):
    genome: Array  # uint64 [words]
    score: Array  # int64 []
    stalls: Array  # int32 []

    @classmethod
    def kept_in(cls, problem: Problem, ledger: Ledger) -> "Individual":
        return cls(problem.pack(ledger.best_solution), ledger.kept_score, jnp.int32(0))


class Cohort(NamedTuple):
    genomes: Array  # uint64 [words, lanes], with at most 64 lanes
    scores: Array  # int64 [lanes]
    stalls: Array  # int32 [lanes]: rounds of mixing since the last improvement
    present: Array  # bool [lanes]: the other lanes are padding
    memory: Any = ()  # the problem's notes on the genomes, while an operator works on them

    @classmethod
    def empty(cls, words: int, lanes: int) -> "Cohort":
        stalls = jnp.zeros(lanes, jnp.int32)
        return cls(
            jnp.zeros((words, lanes), jnp.uint64), stalls.astype(jnp.int64), stalls, stalls != 0
        )

    @classmethod
    def of(cls, individual: Individual) -> "Cohort":
        genome, score, stalls = individual
        return cls(
            genome[:, None], jnp.reshape(score, 1), jnp.reshape(stalls, 1), jnp.ones(1, bool)
        )

    @classmethod
    def evaluated(
        cls, problem: Problem, solutions: Array, present: Array, ledger: Ledger
    ) -> tuple["Cohort", Ledger]:
        """The present ones of solutions uint8 [lanes, n], as far as the budget goes."""
        genomes, asked = problem.pack(solutions).T, ledger.afford(present)
        scores = problem.score_lanes(genomes, asked)
        cohort = cls(genomes, scores, jnp.zeros(len(present), jnp.int32), asked)
        return cohort, ledger.count_lanes(problem, genomes, scores, asked)

    def remembering(self, problem: Problem) -> "Cohort":
        """Ready for `try_changes`."""
        return self._replace(memory=problem.remember(self.genomes))

    def overlaid(self, other: "Cohort") -> "Cohort":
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
        self, problem: Problem, changes: Array, strict: Array | bool, ledger: Ledger
    ) -> tuple["Cohort", Array, Ledger]:
        """Flip the bits uint64 [words, lanes] in each lane where that is no worse.

        A lane that is `strict` must improve. One with no bit to flip costs no evaluation.
        Also gives bool [lanes]: which lanes have changed.
        """
        asked, candidates = ledger.afford(bits.any_set(changes)), self.genomes ^ changes
        memory, scores = problem.rescore_with(
            self.memory, self.scores, self.genomes, candidates, asked
        )
        accepted = asked & jnp.where(strict, scores > self.scores, scores >= self.scores)
        cohort = self._replace(
            genomes=jnp.where(accepted[None, :], candidates, self.genomes),
            scores=jnp.where(accepted, scores, self.scores),
            memory=jax.tree.map(
                lambda new, old: jnp.where(accepted, new.T, old.T).T, memory, self.memory
            ),
        )
        return cohort, accepted, ledger.count_lanes(problem, candidates, scores, asked)

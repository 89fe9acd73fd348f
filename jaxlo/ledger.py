"""The one place that counts evaluations, keeps the best solution and says when to stop."""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxlo import bits, loops
from jaxlo.loops import Index
from jaxlo.problems.base import Problem
from jaxlo.problems.units import NAN_SCORE, UNREACHABLE, UNSCORED
from jaxlo.xla import read_now

__all__ = ["Ledger"]  # the public one


class Stop(enum.IntEnum):
    """Why a run ended. Results give the name in lower case."""

    RUNNING = 0
    TARGET = 1
    EVALUATIONS = 2
    TIME = 3
    CONVERGED = 4
    GENERATIONS = 5
    MEMORY = 6
    INTERRUPTED = 7


class Ledger(NamedTuple):
    """An operator asks for a score only while `running`, and passes each one to `count`.

    Before its step ends, it passes the solution behind a new best score to `keep`. The two are
    apart so that a climb need not copy its solution at every improvement.
    """

    budget: Array  # int64 []
    target: Array  # int64 []: a score
    verdict: Array  # int32 []: the algorithm's own Stop, if it has given up
    evaluations: Array  # int64 []
    nans: Array  # int64 []: evaluations that gave NaN
    best_score: Array  # int64 []
    kept_score: Array  # int64 []: the score of best_solution
    best_solution: Array  # uint8 [n]
    improvements: Array  # int32 []: rows in use in the history
    history: Array  # int64 [room, 2]: the evaluation and the score of each new best
    trail: Array | None  # uint64 [room, words]: the genome of each, if they are recorded

    @classmethod
    def open(
        cls,
        problem: Problem,
        budget: Index = UNREACHABLE,
        target: Index = UNREACHABLE,
        room: int = 1,
        record_solutions: bool = False,
    ) -> "Ledger":
        """A ledger with nothing in it. Its history holds the first `room - 1` improvements."""
        if not jax.enable_x64.value:
            raise RuntimeError(
                "jaxlo's operators use 64-bit integers: use `with jax.enable_x64():`"
            )
        return cls(
            budget=jnp.int64(budget),
            target=jnp.int64(target),
            verdict=jnp.int32(Stop.RUNNING),
            evaluations=jnp.int64(0),
            nans=jnp.int64(0),
            best_score=jnp.int64(UNSCORED),
            kept_score=jnp.int64(UNSCORED),
            best_solution=jnp.zeros(problem.size, jnp.uint8),
            improvements=jnp.int32(0),
            history=jnp.zeros((room, 2), jnp.int64),
            trail=jnp.zeros((room, problem.words), jnp.uint64) if record_solutions else None,
        )

    @property
    def running(self) -> Array:
        """bool []: whether another evaluation is allowed."""
        return (self.evaluations < self.budget) & (self.best_score < self.target)

    @property
    def stop(self) -> Array:
        """int32 []: a Stop."""
        spent = jnp.where(self.evaluations >= self.budget, int(Stop.EVALUATIONS), self.verdict)
        return jnp.where(self.best_score >= self.target, int(Stop.TARGET), spent)

    def count(self, score: Array, solution: Array) -> "Ledger":  # type: ignore[override]
        """Enter the evaluation of a solution uint8 [n]."""
        return self.tally(score).note(score, solution)

    def evaluate(self, problem: Problem, genome: Array) -> tuple[Array, "Ledger"]:
        """Score, count and keep a genome uint64 [words]; past the limits its score is UNSCORED."""

        def ask(asked: tuple[Array, Ledger]) -> tuple[Array, Ledger]:
            solution = read_now(problem.unpack, genome)
            score = problem.score(solution)
            return score, asked[1].count(score, solution).keep_if_best(solution, score)

        return loops.when(self.running, ask, (jnp.int64(UNSCORED), self))

    def tally(self, score: Array) -> "Ledger":
        """The first half of `count`, which is enough for a score that is not a new best."""
        return self._replace(
            evaluations=self.evaluations + 1, nans=self.nans + (score == NAN_SCORE)
        )

    def note(self, score: Array, solution: Array) -> "Ledger":
        """The second half: record the latest evaluation's score if it is a new best."""
        row, trail = jnp.stack([self.evaluations, score]), self.trail
        if trail is not None:
            width = bits.widest(len(solution), trail.shape[1])
            trail = loops.when(
                score > self.best_score,
                lambda trail: loops.store(trail, self.improvements, bits.pack(solution, width)),
                trail,
            )
        return self._replace(
            best_score=jnp.maximum(score, self.best_score),
            improvements=self.improvements + (score > self.best_score),
            history=loops.store(self.history, self.improvements, row),
            trail=trail,
        )

    def afford(self, wanted: Array) -> Array:
        """bool [lanes]: as many of the wanted lanes as may be evaluated, from the first on."""
        earlier = bits.lane_bits(wanted) & bits.lowest_bits(
            jnp.arange(len(wanted), dtype=jnp.int32)
        )
        return wanted & (bits.popcount(earlier) < self.budget - self.evaluations)

    def count_lanes(
        self, problem: Problem, genomes: Array, scores: Array, asked: Array
    ) -> "Ledger":
        """Enter the lanes `asked` of genomes uint64 [words, lanes], in order, and keep the best."""
        scores = jnp.where(asked, scores, UNSCORED)
        lanes = bits.lane_bits(asked)

        def note_lane(lane: Array, ledger: Ledger) -> Ledger:
            earlier = bits.popcount(lanes & bits.lowest_bits(lane))
            noted = ledger._replace(evaluations=self.evaluations + earlier + 1).note(
                loops.load(scores, lane), problem.unpack(loops.load(genomes.T, lane))
            )
            return noted._replace(evaluations=ledger.evaluations)

        def note_best(ledger: Ledger) -> Ledger:
            better = bits.lane_bits(scores > ledger.best_score)[None]
            ledger = bits.for_each_set(better, note_lane, ledger)
            best = bits.lowest_set(bits.lane_bits(scores == ledger.best_score))
            return ledger.keep(problem.unpack(loops.load(genomes.T, best)), ledger.best_score)

        return loops.when(jnp.max(scores) > self.best_score, note_best, self)._replace(
            evaluations=self.evaluations + bits.popcount(lanes),
            nans=self.nans + jnp.sum(scores == NAN_SCORE),
        )

    def keep(self, solution: Array, score: Array) -> "Ledger":
        """Keep a counted solution uint8 [n] if it beats the one that is kept."""
        better = score > self.kept_score
        return self._replace(
            kept_score=jnp.maximum(score, self.kept_score),
            best_solution=jnp.where(better, solution, self.best_solution),
        )

    def keep_if_best(self, solution: Array, score: Array) -> "Ledger":
        """`keep`, at no cost if the solution is not better."""
        return loops.when(
            score > self.kept_score, lambda ledger: ledger.keep(solution, score), self
        )

    def give_up(self, condition: Array, reason: Stop) -> "Ledger":
        """End the run between two steps, if the condition holds."""
        return self._replace(verdict=jnp.where(condition, int(reason), self.verdict))

"""The one place that counts evaluations, keeps the best solution and says when to stop."""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxlo.core import bits, loops
from jaxlo.core.loops import Index
from jaxlo.problems.landscape import Landscape
from jaxlo.problems.units import NAN_SCORE, UNREACHABLE, UNSCORED

__all__ = ["Ledger"]  # the public one

_ROWS_NOTED_AT_ONCE = 32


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
    PATIENCE = 8
    CALLBACK = 9
    EXHAUSTED = 10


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
    patience: Array | None = None  # int64 []: the evaluations with no gain that end the run
    deadline: Array | None = None  # int64 []: the evaluation at which they will have been made

    @classmethod
    def open(
        cls,
        problem: Landscape,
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
    def last(self) -> Array:
        """int64 []: the number of the last evaluation that is allowed, as things stand."""
        return self.budget if self.deadline is None else jnp.minimum(self.budget, self.deadline)

    @property
    def running(self) -> Array:
        """bool []: whether another evaluation is allowed."""
        return (self.evaluations < self.last) & (self.best_score < self.target)

    @property
    def stop(self) -> Array:
        """int32 []: a Stop."""
        stop = self.verdict
        if self.deadline is not None:
            stop = jnp.where(self.evaluations >= self.deadline, int(Stop.PATIENCE), stop)
        spent = jnp.where(self.evaluations >= self.budget, int(Stop.EVALUATIONS), stop)
        return jnp.where(self.best_score >= self.target, int(Stop.TARGET), spent)

    def count(self, score: Array, solution: Array) -> "Ledger":  # type: ignore[override]
        """Enter the evaluation of a solution uint8 [n]."""
        return self.tally(score).note(score, solution)

    def evaluate(self, problem: Landscape, genome: Array) -> tuple[Array, "Ledger"]:
        """Score, count and keep a genome uint64 [words]; past the limits its score is UNSCORED."""

        @loops.spread
        def ask(_: Array, ledger: Ledger) -> tuple[Array, Ledger]:
            solution = problem.solution_of(genome)
            score = problem.score(solution)
            return score, ledger.count(score, solution).keep_if_best(solution, score)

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
            deadline=self._deadline_after(self.evaluations[None], (score > self.best_score)[None]),
        )

    def _deadline_after(self, evaluations: Array, are_gains: Array) -> Array | None:
        """Both are [k]."""
        if self.deadline is None or self.patience is None:
            return None
        return jnp.max(jnp.where(are_gains, evaluations + self.patience, self.deadline))

    def afford(self, wanted: Array) -> Array:
        """bool [lanes]: as many of the wanted lanes as may be evaluated, from the first on."""
        lanes, word = jnp.arange(len(wanted), dtype=jnp.int32), bits.lane_bits(wanted)
        left = self.budget - self.evaluations
        if loops.in_lockstep() or len(wanted) == 1:
            return wanted & (bits.popcount(word & bits.lowest_bits(lanes)) < left)
        end = loops.computed(lambda: bits.nth_set(word, jnp.clip(left, 0, bits.WORD)))
        return wanted & ((lanes < end) | (left >= bits.WORD))

    def count_lanes(
        self, problem: Landscape, genomes: Array, scores: Array, asked: Array
    ) -> "Ledger":
        """Enter the lanes `asked` of genomes uint64 [words, lanes], in order, and keep the best."""
        scores = jnp.where(asked, scores, UNSCORED)
        if loops.in_lockstep():
            return self.count_rows(
                problem, scores[None], lambda _, lane: loops.load(genomes.T, lane)
            )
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

    def afford_rows(self, scores: Array) -> Array:
        """int64 [rows, lanes], with UNSCORED for those that come too late. For lockstep.

        They are what `afford` and `running` would have refused, had the rows come one by one.
        """
        asked = jax.vmap(bits.lane_bits)(scores != UNSCORED)
        earlier = loops.running_sum(bits.popcount(asked)) - bits.popcount(asked)
        left = jnp.clip(self.budget - self.evaluations - earlier, 0, bits.WORD).astype(jnp.int32)
        left = jnp.where(self.bests_by_row(scores)[:-1] < self.target, left, 0)
        if self.deadline is not None:
            left = jnp.where(self._are_in_time(scores, asked, self.evaluations + earlier), left, 0)
        ends = jnp.where(left < bits.popcount(asked), bits.nth_set(asked, left), bits.WORD)
        lanes = jnp.arange(scores.shape[1], dtype=jnp.int32)
        return jnp.where(lanes[None, :] < ends[:, None], scores, UNSCORED)

    def _are_in_time(self, scores: Array, asked: Array, before: Array) -> Array:
        """bool [rows]: whether patience lasts to each row, after so many evaluations."""
        assert self.deadline is not None and self.patience is not None
        bests, peaks = self.bests_by_row(scores), jnp.argmax(scores, axis=1).astype(jnp.int32)
        gained_at = before + bits.popcount(asked & bits.lowest_bits(peaks)) + 1
        deadlines = jnp.where(bests[1:] > bests[:-1], gained_at + self.patience, 0)
        deadlines = jax.lax.cummax(jnp.concatenate([self.deadline[None], deadlines]))[:-1]
        return loops.running_sum(before >= deadlines) == 0

    def count_rows(
        self, problem: Landscape, scores: Array, genome_at: Callable[[Array, Array], Array]
    ) -> "Ledger":
        """`count_lanes` for each row of scores int64 [rows, lanes], in turn. For lockstep.

        A score is UNSCORED where nothing was asked. `genome_at` takes a row and a lane.
        """
        asked, bests = jax.vmap(bits.lane_bits)(scores != UNSCORED), self.bests_by_row(scores)
        asked_by = loops.running_sum(bits.popcount(asked))
        rises_by = loops.running_sum(bests[1:] > bests[:-1])
        lanes = jnp.arange(scores.shape[1], dtype=jnp.int32)
        at_once = min(len(scores), _ROWS_NOTED_AT_ONCE)

        def rising_row(number: Array) -> tuple[Array, Array, Array]:
            """Its place, which of its lanes are new bests, and their lines of the history."""
            row = jnp.sum(rises_by < jnp.minimum(number + 1, rises_by[-1]), dtype=jnp.int32)
            own, is_earlier = loops.load(scores, row), lanes[None, :] < lanes[:, None]
            to_beat = jnp.max(jnp.where(is_earlier, own[None, :], loops.load(bests, row)), axis=1)
            later = bits.popcount(loops.load(asked, row) & ~bits.lowest_bits(lanes + 1))
            evaluations = self.evaluations + loops.load(asked_by, row) - later
            is_best = (own > to_beat) & (number < rises_by[-1])
            return jnp.full_like(lanes, row), is_best, jnp.stack([evaluations, own], axis=1)

        def note_rows(turn: Array, ledger: Ledger) -> Ledger:
            noted = jax.vmap(rising_row)(turn * at_once + jnp.arange(at_once, dtype=jnp.int32))
            rows, is_best, lines = (part.reshape(-1, *part.shape[2:]) for part in noted)
            numbers, columns = loops.running_sum(is_best), jnp.tile(lanes, at_once)
            places, trail = jnp.where(is_best, ledger.improvements + numbers - 1, -1), ledger.trail
            if trail is not None:
                solutions = problem.unpack(jax.vmap(genome_at)(rows, columns))
                width = bits.widest(problem.size, trail.shape[1])
                trail = loops.scatter(trail, places, bits.pack(solutions, width))
            last = jnp.sum(numbers < numbers[-1], dtype=jnp.int32)
            genome = genome_at(loops.load(rows, last), loops.load(columns, last))
            return ledger.keep(problem.unpack(genome), loops.load(lines, last, 1))._replace(
                improvements=ledger.improvements + numbers[-1],
                history=loops.scatter(ledger.history, places, lines),
                deadline=ledger._deadline_after(lines[:, 0], is_best),
                trail=trail,
            )

        return loops.for_range(0, -(-rises_by[-1] // at_once), note_rows, self)._replace(
            evaluations=self.evaluations + asked_by[-1],
            nans=self.nans + jnp.sum(scores == NAN_SCORE),
            best_score=bests[-1],
        )

    def bests_by_row(self, scores: Array) -> Array:
        """int64 [rows + 1]: the best score before each row of [rows, lanes], and after the last."""
        return jax.lax.cummax(jnp.concatenate([self.best_score[None], jnp.max(scores, axis=1)]))

    def keep(self, solution: Array, score: Array) -> "Ledger":
        """Keep a counted solution uint8 [n] if it beats the one that is kept."""
        better = score > self.kept_score
        return self._replace(
            kept_score=jnp.maximum(score, self.kept_score),
            best_solution=jnp.where(better, solution, self.best_solution),
        )

    def count_climb(
        self, scores: Array, earlier: Array, moved: Array, asked: Array, solution: Array
    ) -> "Ledger":
        """`count` for the scores int64 [k] that were `asked`, each after `earlier` of the others.

        It is for lockstep. The scores of those that `moved` must rise, no other may be a new best,
        and none that moved is left out before one that was asked. If solutions are recorded, only
        the score of `solution` may be a new best.
        """
        rises, trail = moved & (scores > self.best_score), self.trail
        is_best = rises & asked
        rows = jnp.where(is_best, self.improvements + loops.running_sum(rises) - 1, -1)
        lines = jnp.stack([self.evaluations + 1 + earlier, scores], axis=1)
        if trail is not None:
            genome = bits.pack(solution, bits.widest(len(solution), trail.shape[1]))
            trail = loops.store(trail, self.improvements, genome)
        return self._replace(
            evaluations=self.evaluations + jnp.sum(asked, dtype=jnp.int32),
            nans=self.nans + jnp.sum(asked & (scores == NAN_SCORE), dtype=jnp.int32),
            best_score=jnp.maximum(self.best_score, jnp.max(jnp.where(is_best, scores, UNSCORED))),
            improvements=self.improvements + jnp.sum(is_best, dtype=jnp.int32),
            history=loops.scatter(self.history, rows, lines),
            deadline=self._deadline_after(lines[:, 0], is_best),
            trail=trail,
        )

    def keep_if_best(self, solution: Array, score: Array) -> "Ledger":
        """`keep`, at no cost if the solution is not better."""
        return loops.when(
            score > self.kept_score, lambda ledger: ledger.keep(solution, score), self
        )

    def give_up(self, condition: Array, reason: Stop) -> "Ledger":
        """End the run between two steps, if the condition holds."""
        return self._replace(verdict=jnp.where(condition, int(reason), self.verdict))


def is_running(state: tuple[Any, ...]) -> Array:
    """bool []: for a loop whose state is a tuple that ends with the ledger."""
    *_, ledger = state
    return ledger.running

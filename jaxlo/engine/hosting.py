"""One run of a host function, which may be slow, may raise, and must not be called twice."""

import math

import numpy as np

from jaxlo.engine.reports import Report
from jaxlo.engine.run_queue import RunQueue
from jaxlo.ledger import Stop
from jaxlo.problems.own.host import HostFunction
from jaxlo.problems.units import NAN_SCORE, UNSCORED
from jaxlo.storage.checkpoint import Checkpoint
from jaxlo.storage.folder import Folder, Timer
from jaxlo.storage.record import Record

_LARGEST_SPACE = 2**22  # that a run could use up


class HostedRun:
    """Its checkpoint has a journal of the scores since its state, to be replayed without calls."""

    def __init__(
        self, queue: RunQueue, folder: Folder | None, record: Record, restored: Checkpoint | None
    ) -> None:
        problem = queue.job.problem(record.run)
        assert isinstance(problem, HostFunction)
        self.problem = problem.with_new_caller()
        self._queue, self._folder, self._record = queue, folder, record
        self._caller, self._timer = self.problem.caller, Timer(folder.seconds if folder else 0)
        self._checkpoint = restored or Checkpoint(Record(record.run))
        self._before = record.evaluations  # those that are not in the journal
        self._caller.journal, self._caller.before_call = self._checkpoint.journal, self._before_call
        self._caller.after_call = self._after_call
        self._best: set[int] = set()  # hashes of the solutions with this chunk's new best score
        self._space = math.prod(problem.alphabet.tolist()) if problem.size <= 64 else math.inf
        self._seen: set[bytes] = set()

    def after_chunk(self, report: Report) -> None:
        """Takes back the evaluations that were refused, and checks the solution without a call."""
        caller, record = self._caller, self._record
        if report.best_solution is not None and self._best:
            is_true = hash(report.best_solution.tobytes()) in self._best
            record.solution_score = None if is_true else UNSCORED
        ahead, record.ahead, self._best = record.ahead, None, set()
        if caller.error is not None:
            self._queue.error, self._queue.interrupted = caller.error, True
        if caller.halted:
            record.evaluations = self._before + caller.answered
            if ahead is not None and ahead.evaluations > record.evaluations:  # of a failed batch
                vars(record).update(vars(ahead), stop=record.stop)
            if record.stop != Stop.TARGET:
                record.stop = self._queue.interruption if self._queue.interrupted else Stop.TIME
                record.stop = Stop.EXHAUSTED if len(self._seen) == self._space else record.stop
        if self._folder is None:
            self.move_on(Checkpoint(record))
        elif record.stop:
            self._folder.save_run(self._checkpoint)

    def move_on(self, checkpoint: Checkpoint) -> None:
        """To a later state, which makes the journal up to it needless."""
        caller = self._caller
        caller.journal = checkpoint.journal = self._checkpoint.journal[caller.answered :]
        self._checkpoint = checkpoint
        self._before += caller.answered
        caller.answered = 0

    def _after_call(self, solutions: np.ndarray, scores: list[int]) -> None:
        """A step can take hours, and the journal alone would be of no use to a later release."""
        with self._queue.lock:
            ahead = self._record.ahead = self._record.ahead or self._record.copy()
            for solution, score in zip(solutions, scores, strict=False):
                if self._caller.calls.remember and self._space <= _LARGEST_SPACE:
                    self._seen.add(solution.tobytes())
                ahead.evaluations += 1
                ahead.nans += score == NAN_SCORE
                if score > ahead.best_score:
                    ahead.best_score, ahead.best_solution = score, solution.copy()
                    ahead.history.append(np.array([[ahead.evaluations, score]]))
                    ahead.solutions += [solution[None].copy()] * self._queue.job.record_solutions
                    ahead.solution_score, self._best = None, set()
                if score == ahead.best_score > self._record.best_score:
                    self._best.add(hash(solution.tobytes()))

    def _before_call(self) -> None:
        queue = self._queue
        is_late = queue.interrupted or queue.clock.search_seconds() >= self._record.deadline
        has_solution = self._before + len(self._checkpoint.journal) > 0
        self._caller.halted = (
            queue.abandoned or (is_late and has_solution) or len(self._seen) == self._space
        )
        if self._folder is not None and self._timer.is_due:
            with self._timer.saving():
                self._folder.save_run(self._checkpoint)

"""What the workers share: the queue of runs, the clock, and each run's record."""

import collections
import dataclasses
import math
import threading
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager

import numpy as np

from jaxlo.engine.job import Job
from jaxlo.engine.layout import Report
from jaxlo.ledger import Stop
from jaxlo.problems.units import UNSCORED

# Raise this with any change after which some algorithm would go on differently from a stored state,
# or from its seed. Unfinished runs of other revisions then go on from their best solutions.
STATE_REVISION = 2


@dataclasses.dataclass
class Record:
    """A run as of its last chunk."""

    run: int
    deadline: float = math.inf  # on the board's clock
    stop: Stop = Stop.RUNNING
    evaluations: int = 0
    nans: int = 0
    best_score: int = UNSCORED
    best_solution: np.ndarray | None = None  # uint8 [n]
    statistics: dict[str, float] = dataclasses.field(default_factory=dict)
    history: list[np.ndarray] = dataclasses.field(default_factory=list)  # int64 [rows, 2] each
    solutions: list[np.ndarray] = dataclasses.field(default_factory=list)  # uint8 [rows, n] each
    # The score of best_solution, if it has been found anew; UNSCORED if that is not best_score's.
    solution_score: int | None = None
    revision: int = STATE_REVISION  # under which its seed leads to this record; 0 for none
    carried_evaluations: int = 0  # made before its algorithm started anew from its best solution
    carried_nans: int = 0
    ahead: "Record | None" = None  # of a host function: the same, as of the last call

    def copy(self) -> "Record":
        return dataclasses.replace(self, history=[*self.history], solutions=[*self.solutions])

    def carried_over(self) -> "Record":
        return dataclasses.replace(
            self.copy(), revision=0, carried_evaluations=self.evaluations, carried_nans=self.nans
        )

    def absorb(self, report: Report) -> None:
        counters = report.counters
        self.evaluations = self.carried_evaluations + counters.evaluations
        self.nans = self.carried_nans + counters.nans
        self.stop, self.statistics = Stop(counters.stop), report.statistics
        if report.history is None or counters.best_score < self.best_score:
            return
        self.best_solution, self.solution_score = report.best_solution, counters.solution_score
        rows, solutions = report.history, report.solutions
        if len(rows) and rows[-1, 1] != counters.best_score:  # the history has overflowed
            rows[-1] = counters.evaluations, counters.best_score
        if self.history:  # a run that has begun again makes old gains anew
            is_gain = rows[:, 1] > self.best_score
            rows, solutions = rows[is_gain], None if solutions is None else solutions[is_gain]
        if len(rows):
            self.history.append(rows + np.array([self.carried_evaluations, 0]))
            self.solutions += [] if solutions is None else [solutions]
        self.best_score = counters.best_score


class Board:
    def __init__(
        self, job: Job, earlier: Sequence[Record] = (), earlier_seconds: float = 0.0
    ) -> None:
        """The `earlier` records are of stored work."""
        self.job = job
        self.records = {record.run: record for record in earlier if record.stop}
        self.interrupted = False  # runs end as soon as they have a solution
        self.regrouping = False  # runs come back to the queue, for workers of another layout
        self.abandoned = False  # there will be no result
        self.error: BaseException | None = None  # what a host function raised
        self.compile_seconds = 0.0
        self.lock = threading.Condition()  # also held while a record changes
        self._known = {record.run: record for record in earlier}  # of runs that must catch up
        self._queue: collections.deque[int] = collections.deque()
        self._later = 0  # runs that are not in the queue yet
        self._slots, self._waves, self._taken = 1, 1, 0
        self._quota = math.inf
        self._spent: dict[int, float] = {}  # seconds; while a run goes on, less the clock's time
        self._began = time.perf_counter() - earlier_seconds
        self._compilers = 0
        self._searchers = 0
        self._stopped_at: float | None = None

    @property
    def waiting(self) -> int:
        return len(self._queue)

    @property
    def has_waves(self) -> bool:
        """Whether some runs must wait for others to end."""
        return self._waves > 1

    @property
    def next_run(self) -> int:
        return self._queue[0]

    def line_up(self, runs: Iterable[int], later: int) -> None:
        """Time is kept for so many `later` runs, which cannot go on beside these."""
        self._queue.extend(runs)
        self._later = later

    def open(self, slots: int, quota: float = math.inf) -> None:
        """To workers that can take so many runs at once, and `quota` in all."""
        self._quota = quota
        self._slots, self._taken, self.regrouping = slots, 0, False
        self._waves = math.ceil(self.waiting / slots) + math.ceil(self._later / slots)

    def take(self) -> Record | None:
        """The next waiting run, with an equal share of the time that is left."""
        with self.lock:
            return self.begin(self._queue.popleft()) if self._is_open() else None

    def reserve(self, most: int) -> list[int]:
        """Waiting runs, of which enough are left to the other workers. Begin or release them."""
        with self.lock:
            count = min(most, self.waiting // (self._slots + 1))
            is_free = self._is_open() and self._quota == math.inf
            return [self._queue.popleft() for _ in range(count * is_free)]

    def release(self, runs: list[int]) -> None:
        with self.lock:
            self._queue.extendleft(reversed(runs))

    def _is_open(self) -> bool:
        is_closed = self.abandoned or self.error or self.regrouping
        return bool(self.waiting) and not is_closed and self._taken < self._quota

    def begin(self, run: int) -> Record:
        with self.lock:
            record, now = Record(run), self.search_seconds()
            spent = self._spent.get(record.run, 0.0)
            if self.job.time_limit is not None:
                waves_left = self._waves - self._taken // self._slots
                record.deadline = now - spent + (self.job.time_limit - now + spent) / waves_left
            self._taken, self._spent[record.run] = self._taken + 1, spent - now
            self.records[record.run] = record
            return record

    def put_back(self, run: int) -> None:
        """To the head of the queue."""
        with self.lock:
            self._known[run] = self._furthest(run).copy()
            self._spent[run] += self.search_seconds()
            self._queue.appendleft(run)

    def end_next(self, stop: Stop) -> Record:
        """End the run at the head of the queue as it is."""
        with self.lock:
            record = self._furthest(self._queue.popleft()).copy()
            record.stop, self.records[record.run] = stop, record
            return record

    def latest(self) -> list[Record]:
        """Copies of the records, up to the first run that has no solution yet."""
        found = []
        with self.lock:
            for run in range(self.job.runs):
                if not (known := self._furthest(run)).evaluations:
                    break
                found.append(known.copy())
                found[-1].stop = self.records.get(run, known).stop or Stop.INTERRUPTED
        return found

    def _furthest(self, run: int) -> Record:
        """A resumed run may not yet have caught up with what was known of it."""
        now = self.records.get(run) or Record(run)
        return max(now, now.ahead or now, self._known.get(run, now), key=lambda r: r.evaluations)

    def search_seconds(self) -> float:
        """The time so far. The clock stands still while there is compiling and no search."""
        with self.lock:
            return (self._stopped_at or time.perf_counter()) - self._began - self.compile_seconds

    def wait_for_clock(self) -> None:
        """No chunk may begin while a program is being compiled."""
        with self.lock:
            self.lock.wait_for(lambda: not self._compilers)

    def compiling(self) -> AbstractContextManager[None]:
        return self._counting(1, 0)

    def searching(self) -> AbstractContextManager[None]:
        return self._counting(0, 1)

    @contextmanager
    def _counting(self, compilers: int, searchers: int) -> Iterator[None]:
        self._count(compilers, searchers)
        try:
            yield
        finally:
            self._count(-compilers, -searchers)

    def _count(self, compilers: int, searchers: int) -> None:
        with self.lock:
            now = time.perf_counter()
            self.compile_seconds += now - (self._stopped_at or now)
            self._compilers += compilers
            self._searchers += searchers
            self._stopped_at = now if self._compilers and not self._searchers else None
            if compilers:
                self.lock.notify_all()

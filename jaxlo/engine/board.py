"""What the workers share: the queue of runs, the clock, and each run's record."""

import dataclasses
import math
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from jaxlo.engine.job import Job
from jaxlo.engine.layout import Report
from jaxlo.ledger import Stop
from jaxlo.problems.units import UNSCORED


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

    def copy(self) -> "Record":
        return dataclasses.replace(self, history=[*self.history], solutions=[*self.solutions])

    def absorb(self, report: Report) -> None:
        counters = report.counters
        self.best_score, self.best_solution = counters.best_score, report.best_solution
        self.evaluations, self.nans = counters.evaluations, counters.nans
        self.stop, self.statistics = Stop(counters.stop), report.statistics
        if counters.improvements:
            self.history.append(report.history)


class Board:
    def __init__(
        self,
        job: Job,
        slots: int,
        compile_seconds: float = 0.0,
        earlier: Sequence[Record] = (),
        earlier_seconds: float = 0.0,
    ) -> None:
        """`slots` is how many runs go on at once. The `earlier` records are of stored work."""
        self.job = job
        self.records = {record.run: record for record in earlier if record.stop}
        self.interrupted = False  # runs end as soon as they have a solution
        self.abandoned = False  # there will be no result
        self.error: BaseException | None = None  # what a host function raised
        self.compile_seconds = compile_seconds
        self.lock = threading.Condition()  # also held while a record changes
        self._slots, self._earlier, self._ended = slots, earlier, len(self.records)
        self._queue = (run for run in range(job.runs) if run not in self.records)
        self._began = time.perf_counter() - compile_seconds - earlier_seconds
        self._compilers = 0
        self._compiling_since = 0.0

    @property
    def waiting(self) -> int:
        return self.job.runs - len(self.records)

    def take(self) -> Record | None:
        """The next waiting run, with an equal share of the time that is left."""
        with self.lock:
            if not self.waiting or self.abandoned or self.error:
                return None
            record, now = Record(next(self._queue)), self.search_seconds()
            if self.job.time_limit is not None:
                waves = math.ceil((self.job.runs - self._ended) / self._slots)
                waves_left = waves - (len(self.records) - self._ended) // self._slots
                record.deadline = now + (self.job.time_limit - now) / waves_left
            self.records[record.run] = record
            return record

    def latest(self) -> list[Record]:
        """Copies of the records, up to the first run that has no solution yet."""
        found = []
        with self.lock:
            for run in range(self.job.runs):
                now = self.records.get(run) or Record(run)
                # A resumed run may not yet have caught up with what was stored of it.
                known = max([now, *self._earlier[run : run + 1]], key=lambda r: r.evaluations)
                if not known.evaluations:
                    break
                found.append(known.copy())
                found[-1].stop = now.stop or Stop.INTERRUPTED
        return found

    def search_seconds(self) -> float:
        """The time so far. The clock stands still while a program is being compiled."""
        with self.lock:
            now = self._compiling_since if self._compilers else time.perf_counter()
            return now - self._began - self.compile_seconds

    def wait_for_clock(self) -> None:
        """No search may go on while the clock stands still."""
        with self.lock:
            self.lock.wait_for(lambda: not self._compilers)

    @contextmanager
    def compiling(self) -> Iterator[None]:
        with self.lock:
            if not self._compilers:
                self._compiling_since = time.perf_counter()
            self._compilers += 1
        try:
            yield
        finally:
            with self.lock:
                self._compilers -= 1
                if not self._compilers:
                    self.compile_seconds += time.perf_counter() - self._compiling_since
                    self.lock.notify_all()

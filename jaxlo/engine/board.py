"""What the workers share: the queue of runs, the clock, and each run's record."""

import dataclasses
import math
import threading
import time
from collections.abc import Iterator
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

    def absorb(self, report: Report) -> None:
        counters = report.counters
        self.best_score, self.best_solution = counters.best_score, report.best_solution
        self.evaluations, self.nans, self.stop = (
            counters.evaluations,
            counters.nans,
            Stop(counters.stop),
        )
        self.statistics = report.statistics
        if counters.improvements:
            self.history.append(report.history)


class Board:
    def __init__(self, job: Job, slots: int, compile_seconds: float = 0.0) -> None:
        """`slots` is how many runs go on at once."""
        self.job = job
        self.records: list[Record] = []
        self.interrupted = False  # runs end as soon as they have a solution
        self.abandoned = False  # there will be no result
        self.compile_seconds = compile_seconds
        self._slots = slots
        self._lock = threading.Condition()
        self._began = time.perf_counter() - compile_seconds
        self._compilers = 0
        self._compiling_since = 0.0

    @property
    def waiting(self) -> int:
        return self.job.runs - len(self.records)

    def take(self) -> Record | None:
        """The next waiting run, with an equal share of the time that is left."""
        now = self.search_seconds()
        with self._lock:
            if not self.waiting or self.abandoned:
                return None
            record = Record(len(self.records))
            if self.job.time_limit is not None:
                waves_left = math.ceil(self.job.runs / self._slots) - record.run // self._slots
                record.deadline = now + (self.job.time_limit - now) / waves_left
            self.records.append(record)
            return record

    def search_seconds(self) -> float:
        """The time so far. The clock stands still while a program is being compiled."""
        with self._lock:
            now = self._compiling_since if self._compilers else time.perf_counter()
            return now - self._began - self.compile_seconds

    def wait_for_clock(self) -> None:
        """No search may go on while the clock stands still."""
        with self._lock:
            self._lock.wait_for(lambda: not self._compilers)

    @contextmanager
    def compiling(self) -> Iterator[None]:
        with self._lock:
            if not self._compilers:
                self._compiling_since = time.perf_counter()
            self._compilers += 1
        try:
            yield
        finally:
            with self._lock:
                self._compilers -= 1
                if not self._compilers:
                    self.compile_seconds += time.perf_counter() - self._compiling_since
                    self._lock.notify_all()

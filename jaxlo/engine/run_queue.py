"""What the workers share: the queue of runs, and each run's record."""

import collections
import math
import threading
from collections.abc import Iterable, Sequence

from jaxlo.engine.clock import Clock
from jaxlo.job import Job
from jaxlo.ledger import Stop
from jaxlo.storage.record import Record


class RunQueue:
    def __init__(
        self, job: Job, earlier: Sequence[Record] = (), earlier_seconds: float = 0.0
    ) -> None:
        """The `earlier` records are of stored work."""
        self.job = job
        self.records = {record.run: record for record in earlier if record.stop}
        self.interrupted = False  # runs end as soon as they have a solution
        self.interruption = Stop.INTERRUPTED  # and give this reason
        self.regrouping = False  # runs come back to the queue, for workers of another layout
        self.abandoned = False  # there will be no result
        self.error: BaseException | None = None  # what a host function raised
        self.clock = Clock(earlier_seconds + job.guide_seconds)
        self.lock = threading.RLock()  # also held while a record changes
        self._known = {record.run: record for record in earlier}  # of runs that must catch up
        self._waiting: collections.deque[int] = collections.deque()
        self._later = 0  # runs that are not in the queue yet
        self._slots, self._waves, self._taken = 1, 1, 0
        self._quota = math.inf
        self._spent: dict[int, float] = {}  # seconds; while a run goes on, less the clock's time

    @property
    def waiting(self) -> int:
        return len(self._waiting)

    @property
    def has_waves(self) -> bool:
        """Whether some runs must wait for others to end."""
        return self._waves > 1

    @property
    def next_run(self) -> int:
        return self._waiting[0]

    def line_up(self, runs: Iterable[int], later: int) -> None:
        """Time is kept for so many `later` runs, which cannot go on beside these."""
        self._waiting.extend(runs)
        self._later = later

    def open(self, slots: int, quota: float = math.inf) -> None:
        """To workers that can take so many runs at once, and `quota` in all."""
        self._quota = quota
        self._slots, self._taken, self.regrouping = slots, 0, False
        self._waves = math.ceil(self.waiting / slots) + math.ceil(self._later / slots)

    def take(self) -> Record | None:
        """The next waiting run, with an equal share of the time that is left."""
        with self.lock:
            return self.begin(self._waiting.popleft()) if self._is_open() else None

    def reserve(self, most: int) -> list[int]:
        """Waiting runs, of which enough are left to the other workers. Begin or release them."""
        with self.lock:
            count = min(most, self.waiting // (self._slots + 1))
            is_free = self._is_open() and self._quota == math.inf
            return [self._waiting.popleft() for _ in range(count * is_free)]

    def release(self, runs: list[int]) -> None:
        with self.lock:
            self._waiting.extendleft(reversed(runs))

    def _is_open(self) -> bool:
        is_closed = self.abandoned or self.error or self.regrouping
        return bool(self.waiting) and not is_closed and self._taken < self._quota

    def begin(self, run: int) -> Record:
        with self.lock:
            record, now = Record(run), self.clock.search_seconds()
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
            self._spent[run] += self.clock.search_seconds()
            self._waiting.appendleft(run)

    def end_next(self, stop: Stop) -> Record:
        """End the run at the head of the queue as it is."""
        with self.lock:
            record = self._furthest(self._waiting.popleft()).copy()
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

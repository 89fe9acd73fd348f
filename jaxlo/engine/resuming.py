"""What each unfinished run goes on from: a state, its best solution alone, or its seed."""

import dataclasses
import logging

from jaxlo.algorithms.base import Capacity
from jaxlo.engine.layout import Layout
from jaxlo.job import Job
from jaxlo.storage.checkpoint import Checkpoint
from jaxlo.storage.folder import Folder
from jaxlo.storage.record import STATE_REVISION, Record

_log = logging.getLogger("jaxlo")


class Origins:
    """A run whose state is of no use any more is carried over.

    It keeps its record, and its algorithm starts anew from its best solution.
    """

    def __init__(self, job: Job, folder: Folder | None) -> None:
        self._job, self._folder, self.layout = job, folder, Layout.of(job)
        self._needs: dict[int, Capacity] = {}  # of the runs that have had a state
        self.parked: dict[int, Checkpoint] = {}  # runs that wait for another layout
        self.carried: set[int] = set()  # now or earlier; these have one initial solution
        self._newly_carried: dict[int, Record] = {}
        if folder:
            self._survey(folder)

    def take(self, run: int) -> Checkpoint | None:
        """None for a run that starts from its seed."""
        if run in self.parked:
            return self.parked.pop(run)
        stored = self._folder.restore(run) if self._folder else None
        if stored and self._is_usable(stored):
            return stored
        return Checkpoint(self._newly_carried[run]) if run in self._newly_carried else None

    def park(self, checkpoint: Checkpoint) -> None:
        self.parked[checkpoint.record.run] = checkpoint
        self.make_room(checkpoint.record.run, checkpoint.capacity)

    def make_room(self, run: int, capacity: Capacity) -> None:
        if capacity:
            self._needs[run] = tuple(map(max, self.capacity(run), capacity))

    def capacity(self, run: int | None = None) -> Capacity:
        """Enough for this run, or for all."""
        first = self.layout.capacity
        needs = self._needs.values() if run is None else [self._needs.get(run, first)]
        return tuple(map(max, zip(first, *needs, strict=True)))

    def parked_bytes(self) -> int:
        return sum(array.nbytes for c in self.parked.values() for array in c.state.values())

    def _survey(self, folder: Folder) -> None:
        earlier = {record.run: record for record in folder.earlier}
        for run in sorted({*earlier, *folder.checkpointed()}):
            known = earlier.get(run, Record(run))
            if known.stop:
                continue
            stored = folder.restore(run)
            if stored and self._is_usable(stored):
                self.make_room(run, stored.capacity)
                if stored.record.carried_evaluations:
                    self.carried.add(run)
                continue
            if stored and stored.record.evaluations < self._job.budget:
                known = max(known, stored.record, key=lambda record: record.evaluations)
            elif known.revision == STATE_REVISION:
                continue  # its seed leads to the same again
            if known.evaluations:
                self._newly_carried[run] = known.carried_over()
        self.carried.update(self._newly_carried)
        if self._newly_carried:
            _log.warning(
                "The algorithm has changed since %s was stored, so its state starts again. Each "
                "unfinished run (%d) keeps its best solution, history and counters, and goes on "
                "from its best solution with the rest of its budget.",
                folder.path,
                len(self._newly_carried),
            )

    def _is_usable(self, stored: Checkpoint) -> bool:
        if stored.revision != STATE_REVISION or stored.record.evaluations >= self._job.budget:
            return False
        own = dataclasses.replace(self.layout, capacity=stored.capacity)
        own = (
            dataclasses.replace(own, initial_count=1) if stored.record.carried_evaluations else own
        )
        is_alike = len(own.capacity) == len(self.layout.capacity)
        return not stored.state or (is_alike and stored.fits(own.state()))

"""How many runs go on at once. That is decided anew when buffers grow or memory runs out."""

import dataclasses
import logging
import math
from collections.abc import Iterator
from typing import Any

from jaxlo.core.errors import InputError
from jaxlo.engine import memory
from jaxlo.engine.devices import is_out_of_memory
from jaxlo.engine.layout import Layout
from jaxlo.engine.resuming import Origins
from jaxlo.engine.run_queue import RunQueue
from jaxlo.engine.worker import Worker
from jaxlo.ledger import Stop
from jaxlo.storage.folder import Folder

_log = logging.getLogger("jaxlo")


class Staffing:
    def __init__(
        self,
        queue: RunQueue,
        origins: Origins,
        folder: Folder | None,
        devices: list[Any],
        most_seats: int | None,
    ) -> None:
        """`most_seats` is None for threads."""
        self._queue, self._job, self._origins, self._folder = queue, queue.job, origins, folder
        self._is_batched = most_seats is not None
        self._devices = devices[: self._job.runs if self._is_batched else 1]
        # A host function need not be safe to call from two threads.
        threads = 1 if self._job.is_hosted or devices[0].platform != "cpu" else memory.cores()
        self._runs = math.ceil(self._job.runs / len(self._devices))  # on each device
        self._most = self._wanted = min(most_seats or threads, self._runs)  # of those, at once
        self._is_cramped = False  # whether each run gets only the buffers that it needs itself

    def rounds(self) -> Iterator[list[Worker]]:
        """Sets of workers. Each must have ended before the next is asked for."""
        queue, carried = self._queue, self._origins.carried
        others = [r for r in range(self._job.runs) if r not in queue.records and r not in carried]
        stages = ((sorted(carried), 1, len(others)), (others, self._job.initial.shape[1], 0))
        for runs, initial_count, later in stages:
            queue.line_up(runs, later)
            while queue.waiting and not queue.error:
                with queue.clock.compiling():
                    workers, width = self._hire(initial_count)
                if workers:
                    queue.open(width * len(self._devices), 1 if self._is_cramped else math.inf)
                    yield workers
                if shortage := next((w.shortage for w in workers if w.shortage), None):
                    self._shrink(width, shortage)

    def _hire(self, initial_count: int) -> tuple[list[Worker], int]:
        """The workers, or none if they did not fit; and their runs at once on each device."""
        job, first = self._job, self._origins.layout
        layout = dataclasses.replace(
            first,
            initial_count=initial_count,
            capacity=self._origins.capacity(self._queue.next_run if self._is_cramped else None),
            shared_problem=len(job.problems) == 1 or not self._is_batched,
        )
        usable = self._usable_bytes(layout)
        width = min(self._most, memory.runs_that_fit(layout, usable))
        if self._is_batched and width < self._wanted:  # a last batch of a few costs as much as any
            width = math.ceil(self._runs / math.ceil(self._runs / width))
        layout = dataclasses.replace(layout, seats=width if self._is_batched else None)
        places = self._devices * (1 if self._is_batched else width)
        try:
            workers = [Worker(self._queue, self._origins, layout, p, self._folder) for p in places]
        except Exception as error:
            if not is_out_of_memory(error):
                raise
            self._shrink(width, error)
            return [], width
        if self._is_batched and width > 1:
            needed = memory.program_bytes(workers[0].program)
            if needed > usable:
                self._most = max(1, width * usable // needed)
                return [], width
        return workers, width

    def _usable_bytes(self, layout: Layout) -> int:
        """On each device."""
        device, origins, needed = self._devices[0], self._origins, layout.bytes_per_run()
        whole = memory.usable_bytes(device, 1)
        if needed > whole:
            return whole
        held = origins.parked_bytes() if device.platform == "cpu" else 0
        while held + needed > whole and len(origins.parked) > 1:
            origins.parked.popitem()  # that run repeats what was not saved
            held = origins.parked_bytes()
        count = len(self._devices)
        return max(needed, memory.usable_bytes(device, count) - held // count)

    def _shrink(self, width: int, shortage: BaseException) -> None:
        """After the device has run out of memory with so many runs at once."""
        queue, device = self._queue, self._devices[0]
        cause = next(iter(str(shortage).splitlines()), type(shortage).__name__)
        if width > 1:
            self._most = width // 2
            _log.warning(
                "%s ran out of memory with %d runs at once; going on with %d.",
                device,
                width,
                self._most,
            )
            return
        if not queue.waiting:
            return
        if (
            not self._is_cramped
            and self._origins.capacity(queue.next_run) != self._origins.capacity()
        ):
            self._is_cramped = True
            return
        record = queue.end_next(Stop.MEMORY)
        if (parked := self._origins.parked.pop(record.run, None)) and self._folder:
            self._folder.save_run(parked)
        if record.evaluations:
            _log.warning("Run %d stops: %s has no memory for it (%s).", record.run, device, cause)
            return
        elsewhere = "mode='threads' (--mode threads), or " * (device.platform != "cpu")
        queue.error = InputError(
            f"{device} has no memory for even one run ({cause}); free some, or use {elsewhere}"
            "the algorithm 'ils' or 'anneal', whose memory is linear in the problem"
        )

"""A thread that takes runs from the queue and advances them, one at a time or in seats."""

import collections
import contextlib
import dataclasses
import itertools
import math
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from jaxlo.algorithms.base import Phased
from jaxlo.core import rng
from jaxlo.core.errors import InputError
from jaxlo.engine import devices, memory, spares
from jaxlo.engine.hosting import HostedRun
from jaxlo.engine.layout import Command, Layout
from jaxlo.engine.pacing import Alarm, Pace
from jaxlo.engine.program import compiled
from jaxlo.engine.reports import Report, read_reports
from jaxlo.engine.resuming import Origins
from jaxlo.engine.run_queue import RunQueue
from jaxlo.ledger import Stop
from jaxlo.problems.units import UNREACHABLE
from jaxlo.storage.checkpoint import Checkpoint, by_path
from jaxlo.storage.folder import Folder, Timer
from jaxlo.storage.record import Record

_CHUNK_SECONDS = (0.2, 1.0)
# Each chunk takes its scratch memory anew from the system, which a longer chunk makes up for.
_SECONDS_PER_SCRATCH_BYTE = 1e-8
_ROW_SECONDS = 0.02  # for the runs that one call takes in a row
_MOST_STEPS = 2**40
_MOST_IDLE_STEPS = 10_000
_BUSY_SHARE = 0.85  # below this share of busy seats, a chunk ends so that waiting runs can start


class Worker:
    """It has one layout. Runs that need another go back to the queue, and all workers end."""

    def __init__(
        self, queue: RunQueue, origins: Origins, layout: Layout, device: Any, folder: Folder | None
    ) -> None:
        self._queue, self._job, self._origins, self._folder = queue, queue.job, origins, folder
        self._timer = Timer(folder.seconds if folder else math.inf)
        self._hosted: HostedRun | None = None
        self._layout, self._device = layout, device
        self._programs: dict[int, Any] = {}  # by phase
        self._compile(0)
        self.program = self._programs[0]
        self.shortage: BaseException | None = None  # if the device ran out of memory
        self._records: list[Record | None] = [None] * (layout.seats or 1)
        self._runs = [0] * len(self._records)  # each seat's latest run, whose inputs it holds
        self._untried: dict[int, Checkpoint] = {}  # by seat, until a chunk has gone on from them
        commands, initial = layout.arguments()[2:]
        self.alarm, self._initial_shape = Alarm(commands.shape, device), initial.shape
        scratch = len(self._records) * layout.algorithm.scratch_bytes(layout.problem)
        seconds = float(np.clip(scratch * _SECONDS_PER_SCRATCH_BYTE, *_CHUNK_SECONDS))
        self._paces: dict[int, Pace] = collections.defaultdict(
            lambda: Pace(seconds, self._job.time_limit, self.alarm.is_heard)
        )
        self._due = [0] * len(self._records)  # each seat's phase
        self._waits = [0] * len(self._records)  # chunks since that last ran
        self._run_seconds = math.inf  # of the latest, if it ended in its first chunk
        self._population_size = self._job.algorithm.unsized()[1]
        self._idle_steps = 0  # taken by a run that has not evaluated anything
        self._problem: Any = None
        self._initial: Any = None
        self._state: Any = None

    def work(self) -> None:
        queue = self._queue
        try:
            with jax.enable_x64(True), self.alarm:
                self._warm_up()
                while not (queue.regrouping or queue.abandoned):
                    queue.clock.wait()
                    fresh = self._fill_seats()
                    if not any(self._records):
                        return self._leave_state()
                    self._grow(self._retire(self._advance(fresh)))
                if not queue.abandoned:
                    self._give_back(self._checkpoints(self._busy()))
        except Exception as error:
            if not devices.is_out_of_memory(error):
                raise
            # The failed chunk has used up the state. Its runs repeat what was not saved.
            self.shortage, queue.regrouping = error.with_traceback(None), True
            self._give_back(self._untried)
        finally:
            self._state = self._problem = self._initial = None

    @property
    def _shares_states(self) -> bool:
        """A checkpoint is not to hold what another search has left behind."""
        return devices.is_host(self._device) and self._folder is None

    def _leave_state(self) -> None:
        if self._shares_states and self._state is not None:
            spares.keep(self.program, self._state)

    def _compile(self, phase: int) -> None:
        """Beside it go the other phases that are sure to come, unless the first may be enough."""
        job, phases = self._job, [phase]
        if isinstance(job.algorithm, Phased) and (phase or min(job.targets) == UNREACHABLE):
            phases += job.algorithm.certain_phases(self._layout.problem, job.budget)
        missing = [p for p in dict.fromkeys(phases) if p not in self._programs]
        layouts = [dataclasses.replace(self._layout, phase=p) for p in missing]
        with ThreadPoolExecutor(memory.cores()) as threads:
            others = threads.map(compiled, layouts[1:], itertools.repeat(self._device))
            programs = [compiled(layouts[0], self._device), *others]
        self._programs.update(zip(missing, programs, strict=True))

    def _warm_up(self) -> None:
        """A first chunk copies the state, which may be large. The first run must not pay alone."""
        job = self._job
        has_shares = job.time_limit is not None and self._queue.has_waves
        if has_shares and devices.is_host(self._device) and not self._origins.parked:
            self._restore({})
            self._set_problem()
            self._set_starts([])
            self._call()

    def _call(self, phase: int = 0) -> np.ndarray:
        """int64 [seats, fields]: the reports."""
        self._state, reports = self._programs[phase](
            self._problem, self._state, self.alarm.argument, self._initial
        )
        return np.asarray(reports)

    def _busy(self) -> list[int]:
        return [seat for seat, record in enumerate(self._records) if record and not record.stop]

    def _give_back(self, checkpoints: dict[int, Checkpoint]) -> None:
        for seat in reversed(self._busy()):
            if seat in checkpoints:
                self._origins.park(checkpoints[seat])
            self._queue.put_back(self._runs[seat])

    def _fill_seats(self) -> list[int]:
        """Give idle seats to waiting runs. Says which of them have no state yet."""
        job, taken = self._job, []
        for seat, busy in enumerate(self._records):
            if busy is None:
                if (record := self._queue.take()) is None:
                    break
                self._records[seat], self._runs[seat] = record, record.run
                self._due[seat] = 0  # if a stored state wants another, its report says so
                taken.append(seat)
        if not taken:
            return []
        found = {seat: c for seat in taken if (c := self._origins.take(self._runs[seat]))}
        self._untried = found
        with self._queue.lock:
            for seat, checkpoint in found.items():
                record = self._record(seat)
                vars(record).update(vars(checkpoint.record.copy()), deadline=record.deadline)
        states = {seat: checkpoint for seat, checkpoint in found.items() if checkpoint.state}
        if states or self._state is None:
            self._restore(states)
        if job.is_hosted:
            self._hosted = HostedRun(self._queue, self._folder, self._record(0), found.get(0))
            self._problem = self._put(self._hosted.problem)
        else:
            self._set_problem()
        fresh = [seat for seat in taken if seat not in states]
        self._set_starts(fresh)
        return fresh

    def _set_problem(self) -> None:
        if self._problem is None or len(self._job.problems) > 1:
            instances = [self._job.padded[run % len(self._job.padded)] for run in self._runs]
            self._problem = self._put(
                instances[0] if self._layout.shared_problem else _stack(instances)
            )

    def _set_starts(self, fresh: list[int]) -> None:
        job = self._job
        vary = len(job.initial) > 1 or job.from_gradient or self._origins.carried
        if self._initial is None or (vary and fresh):
            shape = self._initial_shape
            starts = np.zeros((len(self._records), *shape[-2:]), np.uint8)
            for seat in fresh if vary else ():
                record = self._record(seat)
                is_carried = record.carried_evaluations
                starts[seat] = record.best_solution if is_carried else job.starts(record.run)
            if not vary:
                starts[:] = job.initial[0]
            self._initial = self._put(starts.reshape(shape))

    def _restore(self, states: dict[int, Checkpoint]) -> None:
        """Put these states into their seats. The device itself adds the zeros."""
        layout, device, contents = self._layout, self._device, None
        if not states and self._shares_states and (spare := spares.take(self.program)) is not None:
            self._state = spare
            return
        if states and self._state is None:
            capacities = zip(*(c.capacity for c in states.values()), strict=True)
            shapes = dataclasses.replace(layout, capacity=tuple(map(max, capacities))).state()
            contents = jax.tree.map(lambda like: devices.padded(None, like), shapes)
        elif states:
            contents, self._state = jax.tree.map(np.array, self._state), None
        for seat, checkpoint in states.items():
            own = self._seat(contents, seat)
            for path, array in by_path(own).items():
                array[...] = 0
                array[(*map(slice, checkpoint.state[path].shape), ...)] = checkpoint.state[path]
            own.ledger.budget[...] = self._job.budget - checkpoint.record.carried_evaluations
            if self._job.patience:
                own.ledger.deadline[...] += self._job.patience - own.ledger.patience
                own.ledger.patience[...] = self._job.patience
        with contextlib.nullcontext() if devices.is_host(device) else self._queue.clock.compiling():
            self._state = devices.filled(layout.state(), contents, device)
            if not devices.is_host(device):  # compiles it, off the clock
                devices.leading_rows(self._state.ledger.history, 1, device)

    def _checkpoints(self, seats: list[int]) -> dict[int, Checkpoint]:
        state, made = seats and jax.tree.map(np.asarray, self._state), {}
        for seat in seats:
            arrays = by_path(jax.tree.map(np.array, self._seat(state, seat)))
            made[seat] = Checkpoint(self._record(seat).copy(), self._layout.capacity, arrays)
            if self._hosted:
                self._hosted.move_on(made[seat])
        return made

    def _save(self, seats: list[int]) -> None:
        if self._folder:
            for checkpoint in self._checkpoints(seats).values():
                self._origins.make_room(checkpoint.record.run, checkpoint.capacity)
                self._folder.save_run(checkpoint)

    def _seat(self, state: Any, seat: int) -> Any:
        """Views into a state on the host."""
        return state if self._layout.seats is None else jax.tree.map(lambda a: a[seat, ...], state)

    def _advance(self, fresh: list[int]) -> dict[int, Report]:
        """Run one chunk. Gives each busy seat's report."""
        queue, busy = self._queue, self._busy()
        phase = 0 if fresh else self._most_wanted_phase(busy)
        if phase not in self._programs:
            with queue.clock.compiling():
                self._compile(phase)
            queue.clock.wait()
        deadline, pace = min(self._record(seat).deadline for seat in busy), self._paces[phase]
        time_left = 0 if queue.interrupted else deadline - queue.clock.search_seconds()
        steps = min(pace.steps(time_left), 1 if fresh and self._timer.is_due else _MOST_STEPS)
        quorum = int(_BUSY_SHARE * len(self._records)) if queue.waiting else 0
        command = Command(live=1, steps=steps, quorum=quorum)
        commands, followers = self.alarm.commands, self._followers(time_left) if fresh else []
        commands[:], commands[busy] = 0, command
        for seat in fresh:
            commands[seat] = self._to_begin(command, self._record(seat))
        for place, run in enumerate(followers, 1):
            commands[place] = self._to_begin(command, Record(run))

        self.alarm.set(min(time_left, pace.seconds))
        began, begun = time.perf_counter(), 0
        try:
            with queue.clock.searching():
                rows = self._call(phase)
            begun = int(rows[1 : 1 + len(followers)].any(axis=1).sum())
        finally:
            queue.release(followers[begun:])
        seconds, places = time.perf_counter() - began, [*busy, *range(1, 1 + begun)]
        reports = read_reports(self._layout, rows, places, self._state.ledger, self._device)
        self._untried, counters = {}, [report.counters for report in reports.values()]
        pace.note((sum if begun else max)(own.steps for own in counters), seconds)
        ended = sum(bool(own.stop) for own in counters) if fresh else 0
        self._run_seconds = seconds / ended if ended else math.inf
        self._check(list(reports.values()), deadline)
        for place, run in enumerate(followers[:begun], 1):
            self._retire({0: reports[0]})
            self._records[0], self._runs[0], reports[0] = queue.begin(run), run, reports.pop(place)
        for seat, report in reports.items():
            self._waits[seat] = 0 if report.counters.steps else self._waits[seat] + 1
            self._due[seat] = report.counters.phase
        return reports

    def _to_begin(self, command: Command, record: Record) -> Command:
        job, spent = self._job, record.carried_evaluations
        return command._replace(
            fresh=1,
            # A run that is carried over must not draw its old random numbers again.
            key=rng.run_key(job.seed + (spent << 129), record.run).astype(np.int64),
            budget=job.budget - spent,
            target=job.target(record.run),
            patience=job.patience or 0,
            population_size=self._population_size,
        )

    def _followers(self, time_left: float) -> list[int]:
        """Waiting runs to go on with in the same call, where runs are short and begin alike."""
        job, layout = self._job, self._layout
        differ = len(job.problems) > 1 or len(job.initial) > 1 or job.from_gradient
        if differ or layout.seats or job.is_hosted or self._folder or self._origins.parked:
            return []
        seconds = max(0, min(_ROW_SECONDS, time_left / 10))
        return self._queue.reserve(min(int(seconds / self._run_seconds), layout.places - 1))

    def _most_wanted_phase(self, busy: list[int]) -> int:
        votes: collections.Counter[int] = collections.Counter()
        for seat in busy:
            votes[self._due[seat]] += 1 + self._waits[seat]
        return votes.most_common(1)[0][0]

    def _check(self, reports: list[Report], deadline: float) -> None:
        """For two slips in a user's own algorithm."""
        name = type(self._job.algorithm).__name__
        idle = [r.counters.steps for r in reports if not r.counters.evaluations]
        self._idle_steps = self._idle_steps + max(idle) if idle else 0
        if self._idle_steps > _MOST_IDLE_STEPS:
            message = f"{name} has made no evaluation yet; does its step return the new ledger?"
            if self._queue.interrupted or self._queue.clock.search_seconds() >= deadline:
                raise InputError(message)  # there is no result to stop with
            warnings.warn(message, RuntimeWarning, stacklevel=1)
        if any(r.history is not None and r.counters.improvements > len(r.history) for r in reports):
            message = f"{name}.longest_step is too small, so the history lacks some improvements"
            warnings.warn(message, RuntimeWarning, stacklevel=1)

    def _retire(self, reports: dict[int, Report]) -> dict[int, tuple[bool, ...]]:
        """Record the reports and free the seats of ended runs. Gives the others' full buffers."""
        queue, to_save = self._queue, []
        now, is_due = queue.clock.search_seconds(), self._timer.is_due
        for seat, report in reports.items():
            record = self._record(seat)
            with queue.lock:
                report.enter_into(record)
                if self._hosted:
                    self._hosted.after_chunk(report)
            # A step that a limit has cut short could not be continued under a later, wider one.
            is_between_steps = not record.stop and record.evaluations
            if is_between_steps and (queue.interrupted or now >= record.deadline):
                record.stop = queue.interruption if queue.interrupted else Stop.TIME
            if is_between_steps and (is_due or record.stop):
                to_save.append(seat)
        if to_save:
            with self._timer.saving() if is_due else contextlib.nullcontext():
                self._save(to_save)
        self._records = [record if record and not record.stop else None for record in self._records]
        return {seat: r.full for seat, r in reports.items() if self._records[seat] and any(r.full)}

    def _grow(self, full: dict[int, tuple[bool, ...]]) -> None:
        """Ask for longer buffers, or end the runs that would not fit the memory even alone."""
        queue, layout = self._queue, self._layout
        for flags in set(full.values()):
            seats = [seat for seat in full if full[seat] == flags]
            grown = dataclasses.replace(
                layout, capacity=layout.algorithm.grown(layout.capacity, flags)
            )
            with queue.clock.compiling():
                # The old state and the new one exist side by side for a moment.
                needed = grown.bytes_per_run() + layout.bytes_per_run()
            if needed <= memory.usable_bytes(self._device, 1):
                for seat in seats:
                    self._origins.make_room(self._runs[seat], grown.capacity)
                queue.regrouping = True
                continue
            self._save(seats)
            for seat in seats:
                self._record(seat).stop, self._records[seat] = Stop.MEMORY, None

    def _record(self, seat: int) -> Record:
        record = self._records[seat]
        assert record is not None
        return record

    def _put(self, tree: Any) -> Any:
        return devices.placed(tree, self._device)


def _stack(trees: list[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)

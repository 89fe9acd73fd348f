"""A thread that takes runs from the board and advances them, one at a time or in lanes."""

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

from jaxlo import rng
from jaxlo.algorithms.base import Phased
from jaxlo.engine import devices, memory
from jaxlo.engine.board import Board, Record
from jaxlo.engine.checkpoint import Checkpoint, by_path
from jaxlo.engine.folder import Folder, Timer
from jaxlo.engine.hosting import HostedRun
from jaxlo.engine.layout import Layout, Order, Report
from jaxlo.engine.pacing import Alarm, Pace
from jaxlo.engine.program import compiled
from jaxlo.engine.resuming import Origins
from jaxlo.errors import InputError
from jaxlo.ledger import Stop
from jaxlo.problems.units import UNREACHABLE

_CHUNK_SECONDS = (0.2, 1.0)
# Each chunk takes its scratch memory anew from the system, which a longer chunk makes up for.
_SECONDS_PER_SCRATCH_BYTE = 1e-8
_ROW_SECONDS = 0.02  # for the runs that one call takes in a row
_MOST_STEPS = 2**40
_MOST_IDLE_STEPS = 10_000
_BUSY_SHARE = 0.85  # below this share of busy lanes, a chunk ends so that waiting runs can start


class Worker:
    """It has one layout. Runs that need another go back to the board, and all workers end."""

    def __init__(
        self, board: Board, origins: Origins, layout: Layout, device: Any, folder: Folder | None
    ) -> None:
        self._board, self._job, self._origins, self._folder = board, board.job, origins, folder
        self._timer = Timer(folder.seconds if folder else math.inf)
        self._hosted: HostedRun | None = None
        self._layout, self._device = layout, device
        self._programs: dict[int, Any] = {}  # by phase
        self._compile(0)
        self.program = self._programs[0]
        self.shortage: BaseException | None = None  # if the device ran out of memory
        self._records: list[Record | None] = [None] * (layout.lanes or 1)
        self._runs = [0] * len(self._records)  # each lane's latest run, whose inputs it holds
        self._untried: dict[int, Checkpoint] = {}  # by lane, until a chunk has gone on from them
        orders, initial = layout.arguments()[2:]
        self.alarm, self._initial_shape = Alarm(orders.shape, device), initial.shape
        scratch = len(self._records) * layout.algorithm.scratch_bytes(layout.problem)
        seconds = float(np.clip(scratch * _SECONDS_PER_SCRATCH_BYTE, *_CHUNK_SECONDS))
        self._paces: dict[int, Pace] = collections.defaultdict(
            lambda: Pace(seconds, self._job.time_limit, self.alarm.is_heard)
        )
        self._due = [0] * len(self._records)  # each lane's phase
        self._waits = [0] * len(self._records)  # chunks since that last ran
        self._run_seconds = math.inf  # of the latest, if it ended in its first chunk
        self._population_size = self._job.algorithm.unsized()[1]
        self._idle_steps = 0  # taken by a run that has not evaluated anything
        self._problem: Any = None
        self._initial: Any = None
        self._state: Any = None

    def work(self) -> None:
        board = self._board
        try:
            with jax.enable_x64(True), self.alarm:
                self._warm_up()
                while not (board.regrouping or board.abandoned):
                    board.wait_for_clock()
                    fresh = self._fill_lanes()
                    if not any(self._records):
                        return
                    self._grow(self._retire(self._advance(fresh)))
                if not board.abandoned:
                    self._give_back(self._checkpoints(self._busy()))
        except Exception as error:
            if not devices.is_out_of_memory(error):
                raise
            # The failed chunk has used up the state. Its runs repeat what was not saved.
            self.shortage, board.regrouping = error.with_traceback(None), True
            self._give_back(self._untried)
        finally:
            self._state = self._problem = self._initial = None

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
        has_shares = job.time_limit is not None and self._board.has_waves
        if has_shares and devices.is_host(self._device) and not self._origins.parked:
            self._restore({})
            self._set_problem()
            self._set_starts([])
            self._call()

    def _call(self, phase: int = 0) -> np.ndarray:
        """int64 [lanes, fields]: the reports."""
        self._state, reports = self._programs[phase](
            self._problem, self._state, self.alarm.argument, self._initial
        )
        return np.asarray(reports)

    def _busy(self) -> list[int]:
        return [lane for lane, record in enumerate(self._records) if record and not record.stop]

    def _give_back(self, checkpoints: dict[int, Checkpoint]) -> None:
        for lane in reversed(self._busy()):
            if lane in checkpoints:
                self._origins.park(checkpoints[lane])
            self._board.put_back(self._runs[lane])

    def _fill_lanes(self) -> list[int]:
        """Give idle lanes to waiting runs. Says which of them have no state yet."""
        job, taken = self._job, []
        for lane, busy in enumerate(self._records):
            if busy is None:
                if (record := self._board.take()) is None:
                    break
                self._records[lane], self._runs[lane] = record, record.run
                self._due[lane] = 0  # if a stored state wants another, its report says so
                taken.append(lane)
        if not taken:
            return []
        found = {lane: c for lane in taken if (c := self._origins.take(self._runs[lane]))}
        self._untried = found
        with self._board.lock:
            for lane, checkpoint in found.items():
                record = self._record(lane)
                vars(record).update(vars(checkpoint.record.copy()), deadline=record.deadline)
        states = {lane: checkpoint for lane, checkpoint in found.items() if checkpoint.state}
        if states or self._state is None:
            self._restore(states)
        if job.is_hosted:
            self._hosted = HostedRun(self._board, self._folder, self._record(0), found.get(0))
            self._problem = self._put(self._hosted.problem)
        else:
            self._set_problem()
        fresh = [lane for lane in taken if lane not in states]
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
            for lane in fresh if vary else ():
                record = self._record(lane)
                is_carried = record.carried_evaluations
                starts[lane] = record.best_solution if is_carried else job.starts(record.run)
            if not vary:
                starts[:] = job.initial[0]
            self._initial = self._put(starts.reshape(shape))

    def _restore(self, states: dict[int, Checkpoint]) -> None:
        """Put these states into their lanes. The device itself adds the zeros."""
        layout, device, contents = self._layout, self._device, None
        if states and self._state is None:
            capacities = zip(*(c.capacity for c in states.values()), strict=True)
            shapes = dataclasses.replace(layout, capacity=tuple(map(max, capacities))).state()
            contents = jax.tree.map(lambda like: devices.padded(None, like), shapes)
        elif states:
            contents, self._state = jax.tree.map(np.array, self._state), None
        for lane, checkpoint in states.items():
            own = self._lane(contents, lane)
            for path, array in by_path(own).items():
                array[...] = 0
                array[(*map(slice, checkpoint.state[path].shape), ...)] = checkpoint.state[path]
            own.ledger.budget[...] = self._job.budget - checkpoint.record.carried_evaluations
        with contextlib.nullcontext() if devices.is_host(device) else self._board.compiling():
            self._state = devices.filled(layout.state(), contents, device)
            if not devices.is_host(device):  # compiles it, off the clock
                devices.leading_rows(self._state.ledger.history, 1, device)

    def _checkpoints(self, lanes: list[int]) -> dict[int, Checkpoint]:
        state, made = lanes and jax.tree.map(np.asarray, self._state), {}
        for lane in lanes:
            arrays = by_path(jax.tree.map(np.array, self._lane(state, lane)))
            made[lane] = Checkpoint(self._record(lane).copy(), self._layout.capacity, arrays)
            if self._hosted:
                self._hosted.move_on(made[lane])
        return made

    def _save(self, lanes: list[int]) -> None:
        if self._folder:
            for checkpoint in self._checkpoints(lanes).values():
                self._origins.make_room(checkpoint.record.run, checkpoint.capacity)
                self._folder.save_run(checkpoint)

    def _lane(self, state: Any, lane: int) -> Any:
        """Views into a state on the host."""
        return state if self._layout.lanes is None else jax.tree.map(lambda a: a[lane, ...], state)

    def _advance(self, fresh: list[int]) -> dict[int, Report]:
        """Run one chunk. Gives each busy lane's report."""
        board, busy = self._board, self._busy()
        phase = 0 if fresh else self._most_wanted_phase(busy)
        if phase not in self._programs:
            with board.compiling():
                self._compile(phase)
            board.wait_for_clock()
        deadline, pace = min(self._record(lane).deadline for lane in busy), self._paces[phase]
        time_left = 0 if board.interrupted else deadline - board.search_seconds()
        steps = min(pace.steps(time_left), 1 if fresh and self._timer.is_due else _MOST_STEPS)
        quorum = int(_BUSY_SHARE * len(self._records)) if board.waiting else 0
        order = Order(live=1, steps=steps, quorum=quorum)
        orders, followers = self.alarm.orders, self._followers(time_left) if fresh else []
        orders[:], orders[busy] = 0, order
        for lane in fresh:
            orders[lane] = self._to_begin(order, self._record(lane))
        for place, run in enumerate(followers, 1):
            orders[place] = self._to_begin(order, Record(run))

        self.alarm.set(min(time_left, pace.seconds))
        began, begun = time.perf_counter(), 0
        try:
            with board.searching():
                rows = self._call(phase)
            begun = int(rows[1 : 1 + len(followers)].any(axis=1).sum())
        finally:
            board.release(followers[begun:])
        seconds, places = time.perf_counter() - began, [*busy, *range(1, 1 + begun)]
        reports = self._layout.read_reports(rows, places, self._state.ledger, self._device)
        self._untried, counters = {}, [report.counters for report in reports.values()]
        pace.note((sum if begun else max)(own.steps for own in counters), seconds)
        ended = sum(bool(own.stop) for own in counters) if fresh else 0
        self._run_seconds = seconds / ended if ended else math.inf
        self._check(list(reports.values()), deadline)
        for place, run in enumerate(followers[:begun], 1):
            self._retire({0: reports[0]})
            self._records[0], self._runs[0], reports[0] = board.begin(run), run, reports.pop(place)
        for lane, report in reports.items():
            self._waits[lane] = 0 if report.counters.steps else self._waits[lane] + 1
            self._due[lane] = report.counters.phase
        return reports

    def _to_begin(self, order: Order, record: Record) -> Order:
        job, spent = self._job, record.carried_evaluations
        return order._replace(
            fresh=1,
            # A run that is carried over must not draw its old random numbers again.
            key=rng.run_key(job.seed + (spent << 129), record.run).astype(np.int64),
            budget=job.budget - spent,
            target=job.target(record.run),
            population_size=self._population_size,
        )

    def _followers(self, time_left: float) -> list[int]:
        """Waiting runs to go on with in the same call, where runs are short and begin alike."""
        job, layout = self._job, self._layout
        differ = len(job.problems) > 1 or len(job.initial) > 1 or job.from_gradient
        if differ or layout.lanes or job.is_hosted or self._folder or self._origins.parked:
            return []
        seconds = max(0, min(_ROW_SECONDS, time_left / 10))
        return self._board.reserve(min(int(seconds / self._run_seconds), layout.places - 1))

    def _most_wanted_phase(self, busy: list[int]) -> int:
        votes: collections.Counter[int] = collections.Counter()
        for lane in busy:
            votes[self._due[lane]] += 1 + self._waits[lane]
        return votes.most_common(1)[0][0]

    def _check(self, reports: list[Report], deadline: float) -> None:
        """For two slips in a user's own algorithm."""
        name = type(self._job.algorithm).__name__
        idle = [r.counters.steps for r in reports if not r.counters.evaluations]
        self._idle_steps = self._idle_steps + max(idle) if idle else 0
        if self._idle_steps > _MOST_IDLE_STEPS:
            message = f"{name} has made no evaluation yet; does its step return the new ledger?"
            if self._board.interrupted or self._board.search_seconds() >= deadline:
                raise InputError(message)  # there is no result to stop with
            warnings.warn(message, RuntimeWarning, stacklevel=1)
        if any(r.history is not None and r.counters.improvements > len(r.history) for r in reports):
            message = f"{name}.longest_step is too small, so the history lacks some improvements"
            warnings.warn(message, RuntimeWarning, stacklevel=1)

    def _retire(self, reports: dict[int, Report]) -> dict[int, tuple[bool, ...]]:
        """Record the reports and free the lanes of ended runs. Gives the others' full buffers."""
        board, to_save = self._board, []
        now, is_due = board.search_seconds(), self._timer.is_due
        for lane, report in reports.items():
            record = self._record(lane)
            with board.lock:
                record.absorb(report)
                if self._hosted:
                    self._hosted.after_chunk(report)
            # A step that a limit has cut short could not be continued under a later, wider one.
            is_between_steps = not record.stop and record.evaluations
            if is_between_steps and (board.interrupted or now >= record.deadline):
                record.stop = Stop.INTERRUPTED if board.interrupted else Stop.TIME
            if is_between_steps and (is_due or record.stop):
                to_save.append(lane)
        if to_save:
            with self._timer.saving() if is_due else contextlib.nullcontext():
                self._save(to_save)
        self._records = [record if record and not record.stop else None for record in self._records]
        return {lane: r.full for lane, r in reports.items() if self._records[lane] and any(r.full)}

    def _grow(self, full: dict[int, tuple[bool, ...]]) -> None:
        """Ask for longer buffers, or end the runs that would not fit the memory even alone."""
        board, layout = self._board, self._layout
        for flags in set(full.values()):
            lanes = [lane for lane in full if full[lane] == flags]
            grown = dataclasses.replace(
                layout, capacity=layout.algorithm.grown(layout.capacity, flags)
            )
            with board.compiling():
                # The old state and the new one exist side by side for a moment.
                needed = grown.bytes_per_run() + layout.bytes_per_run()
            if needed <= memory.usable_bytes(self._device, 1):
                for lane in lanes:
                    self._origins.make_room(self._runs[lane], grown.capacity)
                board.regrouping = True
                continue
            self._save(lanes)
            for lane in lanes:
                self._record(lane).stop, self._records[lane] = Stop.MEMORY, None

    def _record(self, lane: int) -> Record:
        record = self._records[lane]
        assert record is not None
        return record

    def _put(self, tree: Any) -> Any:
        return devices.placed(tree, self._device)


def _stack(trees: list[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)

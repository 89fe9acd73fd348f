"""A thread that takes runs from the board and advances them, one at a time or in lanes."""

import contextlib
import dataclasses
import functools
import logging
import math
import time
import warnings
from typing import Any

import jax
import numpy as np

from jaxlo import bits, rng
from jaxlo.algorithms.base import Capacity
from jaxlo.engine.board import Board, Record
from jaxlo.engine.checkpoint import Checkpoint, by_path
from jaxlo.engine.folder import Folder, Timer
from jaxlo.engine.hosting import HostedRun
from jaxlo.engine.layout import Layout, Order, Report
from jaxlo.engine.program import compiled
from jaxlo.errors import InputError
from jaxlo.ledger import Stop

_CHUNK_SECONDS = (0.2, 1.0)
# Each chunk takes its scratch memory anew from the system, which a longer chunk makes up for.
_SECONDS_PER_SCRATCH_BYTE = 1e-8
# A chunk has at most this many times the steps of the last. Its steps may be as many times slower,
# so it plans to use only that part of the time that is left.
_GROWTH = 4
_ROWS_AT_ONCE = 64
_MOST_STEPS = 2**40
_MOST_IDLE_STEPS = 10_000
_BUSY_SHARE = 0.85  # below this share of busy lanes, a chunk ends so that waiting runs can start

_log = logging.getLogger("jaxlo")


class Worker:
    def __init__(
        self, board: Board, layout: Layout, device: Any, memory: int, folder: Folder | None
    ) -> None:
        self._board, self._job, self._folder = board, board.job, folder
        self._timer = Timer(folder.seconds if folder else math.inf)
        self._hosted: HostedRun | None = None
        self._layout, self._device, self._memory = layout, device, memory
        self._program = compiled(layout, device)
        self._records: list[Record | None] = [None] * (layout.lanes or 1)
        self._runs = [0] * len(self._records)  # each lane's latest run, whose inputs it holds
        scratch = len(self._records) * layout.algorithm.scratch_bytes(layout.problem)
        self._seconds = float(np.clip(scratch * _SECONDS_PER_SCRATCH_BYTE, *_CHUNK_SECONDS))
        self._steps, self._rate = 1.0, 1.0  # in a chunk, and in a second
        self._idle_steps = 0  # taken by a run that has not evaluated anything
        self._problem: Any = None
        self._initial: Any = None
        self._state: Any = None

    def work(self) -> None:
        with jax.enable_x64(True):
            # The program takes arrays from the host several times faster than `device_put` does.
            self._state = jax.tree.map(_zeros, self._layout.state())
            while True:
                self._board.wait_for_clock()
                fresh = self._fill_lanes()
                if not any(self._records) or self._board.abandoned:
                    return
                self._grow(self._retire(self._advance(fresh)))

    def _fill_lanes(self) -> list[int]:
        """Give idle lanes to waiting runs. Says which of them start from nothing."""
        job, fresh = self._job, []
        for lane, busy in enumerate(self._records):
            if busy is None and (record := self._board.take()) is not None:
                self._records[lane], self._runs[lane] = record, record.run
                fresh.append(lane)
        restored = self._restore(fresh) if self._folder else {}
        if fresh and job.is_hosted:
            assert self._records[0] is not None
            self._hosted = HostedRun(self._board, self._folder, self._records[0], restored.get(0))
            self._problem = self._put(self._hosted.problem)
        elif fresh and (self._problem is None or len(job.problems) > 1):
            instances = [job.problem(run) for run in self._runs]
            self._problem = self._put(
                instances[0] if self._layout.shared_problem else _stack(instances)
            )
        if fresh and (self._initial is None or len(job.initial) > 1 or job.from_gradient):
            self._initial = self._put(self._per_lane([job.starts(run) for run in self._runs]))
        return [lane for lane in fresh if lane not in restored or not restored[lane].state]

    def _restore(self, lanes: list[int]) -> dict[int, Checkpoint]:
        """Put the runs that have checkpoints back into their lanes."""
        assert self._folder is not None
        found = {lane: c for lane in lanes if (c := self._folder.restore(self._runs[lane]))}
        for lane, checkpoint in list(found.items()):
            own = dataclasses.replace(self._layout, capacity=checkpoint.capacity, lanes=None)
            is_alike = len(own.capacity) == len(self._layout.capacity)
            if checkpoint.state and not (is_alike and checkpoint.fits(own.state())):
                _log.warning("Run %d starts again: its algorithm has changed.", self._runs[lane])
                del found[lane]
        if not (states := {lane: c for lane, c in found.items() if c.state}):
            return found
        capacities = zip(self._layout.capacity, *(c.capacity for c in states.values()), strict=True)
        self._resize(tuple(map(max, capacities)))
        state = jax.tree.map(np.array, self._state)
        for lane, checkpoint in states.items():
            for path, array in by_path(self._lane(state, lane)).items():
                array[...] = _padded(checkpoint.state[path], array)
            self._lane(state, lane).ledger.budget[...] = self._job.budget
            with self._board.lock:
                record = self._records[lane]
                assert record is not None
                vars(record).update(vars(checkpoint.record.copy()), deadline=record.deadline)
        self._state = self._put(state)
        return found

    def _save(self, lanes: list[int]) -> None:
        assert self._folder is not None
        state = jax.tree.map(np.array, self._state)
        for lane in lanes:
            record = self._records[lane]
            assert record is not None
            checkpoint = Checkpoint(
                record.copy(), self._layout.capacity, by_path(self._lane(state, lane))
            )
            if self._hosted:
                self._hosted.move_on(checkpoint)
            self._folder.save_run(checkpoint)

    def _lane(self, state: Any, lane: int) -> Any:
        """Views into a state on the host."""
        return state if self._layout.lanes is None else jax.tree.map(lambda a: a[lane, ...], state)

    def _advance(self, fresh: list[int]) -> dict[int, Report]:
        """Run one chunk. Gives each busy lane's report."""
        board, job = self._board, self._job
        deadline = min(record.deadline for record in self._records if record)
        time_left = 0 if board.interrupted else deadline - board.search_seconds()
        steps = max(1, int(min(self._steps, self._rate * time_left / _GROWTH)))
        quorum = int(_BUSY_SHARE * len(self._records)) if board.waiting else 0
        orders = [
            Order(live=record is not None, steps=steps, quorum=quorum) for record in self._records
        ]
        for lane in fresh:
            run = self._runs[lane]
            key = rng.run_key(job.seed, run).astype(np.int64)
            orders[lane] = orders[lane]._replace(
                fresh=1,
                key=key,
                budget=job.budget,
                target=job.target(run),
                population_size=job.algorithm.unsized()[1],
            )
        packed = self._per_lane([np.array(order, np.int64) for order in orders])

        began = time.perf_counter()
        self._state, outcome = self._program(self._problem, self._state, packed, self._initial)
        rows = np.asarray(outcome).reshape(len(orders), -1)
        seconds = time.perf_counter() - began
        reports = {
            lane: self._layout.read_report(rows[lane])
            for lane, order in enumerate(orders)
            if order.live
        }
        self._pace(max(report.counters.steps for report in reports.values()), seconds)
        self._check(list(reports.values()), deadline)
        return reports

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
        if any(r.counters.improvements > len(r.history) for r in reports):
            message = f"{name}.longest_step is too small, so the history lacks some improvements"
            warnings.warn(message, RuntimeWarning, stacklevel=1)

    def _pace(self, steps: int, seconds: float) -> None:
        """Aim at chunks of a fixed duration. Their length changes no result."""
        if steps:
            self._rate = steps / max(seconds, 1e-6)
            fitting = self._rate * self._seconds
            self._steps = min(max(fitting, 1), max(_GROWTH * steps, self._steps), _MOST_STEPS)

    def _retire(self, reports: dict[int, Report]) -> dict[int, np.ndarray]:
        """Record the reports and free the lanes of ended runs. Gives the others' full buffers."""
        board, to_save = self._board, []
        now, is_due = board.search_seconds(), self._timer.is_due
        for lane, report in reports.items():
            record = self._records[lane]
            assert record is not None
            count = report.counters.improvements * self._job.record_solutions
            solutions = self._recorded(lane, count)
            with board.lock:
                record.absorb(report)
                record.solutions += solutions
                if self._hosted:
                    self._hosted.after_chunk()
            # A step that a limit has cut short could not be continued under a later, wider one.
            is_between_steps = not record.stop and record.evaluations
            if is_between_steps and (board.interrupted or now >= record.deadline):
                record.stop = Stop.INTERRUPTED if board.interrupted else Stop.TIME
            if self._folder and is_between_steps and (is_due or record.stop):
                to_save.append(lane)
        if to_save:
            with self._timer.saving() if is_due else contextlib.nullcontext():
                self._save(to_save)
        self._records = [record if record and not record.stop else None for record in self._records]
        return {lane: r.full for lane, r in reports.items() if self._records[lane] and r.full.any()}

    def _recorded(self, lane: int, count: int) -> list[np.ndarray]:
        """The solutions of a chunk's improvements. They stay on the device until asked for."""
        trail, size = self._state.ledger.trail, self._layout.problem.size
        starts = range(0, count, _ROWS_AT_ONCE)
        return [
            np.asarray(_solutions_from(trail, lane, start, size))[: count - start].copy()
            for start in starts
        ]

    def _grow(self, full: dict[int, np.ndarray]) -> None:
        """Lengthen the full buffers with zeros, or end the runs for which there is no memory."""
        if not full:
            return
        flags = tuple(np.any(list(full.values()), axis=0).tolist())
        capacity = self._layout.algorithm.grown(self._layout.capacity, flags)
        layout = dataclasses.replace(self._layout, capacity=capacity)
        with self._board.compiling():
            # The old state and the new one exist side by side for a moment.
            needed = layout.bytes_per_run() + self._layout.bytes_per_run()
        if len(self._records) * needed <= self._memory:
            self._resize(capacity)
            return
        if self._folder:
            self._save(list(full))
        for lane in full:
            self._records[lane].stop = Stop.MEMORY  # type: ignore[union-attr]
            self._records[lane] = None

    def _resize(self, capacity: Capacity) -> None:
        if capacity != self._layout.capacity:
            self._layout = dataclasses.replace(self._layout, capacity=capacity)
            with self._board.compiling():
                self._program = compiled(self._layout, self._device)
            self._state = jax.tree.map(self._lengthen, self._state, self._layout.state())

    def _lengthen(self, array: Any, longer: Any) -> Any:
        return array if array.shape == longer.shape else self._put(_padded(array, longer))

    def _per_lane(self, arrays: list[np.ndarray]) -> np.ndarray:
        return arrays[0] if self._layout.lanes is None else np.stack(arrays)

    def _put(self, tree: Any) -> Any:
        return jax.device_put(tree, self._device)


@functools.partial(jax.jit, static_argnums=3)
def _solutions_from(trail: jax.Array, lane: int, start: int, size: int) -> jax.Array:
    """uint8 [64, n]."""
    lanes = trail.reshape(-1, *trail.shape[-2:])
    genomes = lanes.at[lane, start + np.arange(_ROWS_AT_ONCE)].get(mode="clip")
    return bits.unpack(genomes, size, bits.widest(size, trail.shape[-1]))


def _zeros(like: Any) -> np.ndarray:
    return np.zeros(like.shape, like.dtype)


def _padded(array: Any, longer: Any) -> np.ndarray:
    padded = _zeros(longer)
    padded[tuple(map(slice, array.shape))] = array
    return padded


def _stack(trees: list[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)

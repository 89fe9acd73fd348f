"""A thread that takes runs from the board and advances them, one at a time or in lanes."""

import dataclasses
import time
from typing import Any

import jax
import numpy as np

from jaxlo.engine.board import Board, Record
from jaxlo.engine.program import Layout, Report, compiled
from jaxlo.ledger import Stop

_CHUNK_SECONDS = 0.05
_MOST_STEPS = 2**30
_BUSY_SHARE = 0.85  # below this share of busy lanes, a chunk ends so that waiting runs can start


class Worker:
    def __init__(self, board: Board, layout: Layout, device: Any, memory: int) -> None:
        self._board, self._job = board, board.job
        self._layout, self._device, self._memory = layout, device, memory
        self._program = compiled(layout, device)
        self._lanes: list[Record | None] = [None] * (layout.lanes or 1)
        self._instances = [self._job.problems[0]] * len(self._lanes)
        self._steps = 1.0
        self._problem: Any = None
        self._state: Any = None

    def work(self) -> None:
        with jax.enable_x64(True):
            self._problem = self._put(self._job.problems[0])
            self._state = self._put(jax.tree.map(_zeros, self._layout.state()))
            while self._fill_lanes():
                self._grow(self._advance())

    def _fill_lanes(self) -> bool:
        """Start waiting runs in idle lanes. Says whether any lane is busy."""
        own_instances, started = len(self._job.problems) > 1, False
        for lane, busy in enumerate(self._lanes):
            if busy is None and (record := self._board.take()) is not None:
                self._instances[lane] = self._job.problem(record.run)
                problem = self._put(self._instances[lane]) if own_instances else self._problem
                start = self._job.start(record.run)
                self._state = self._program.start(problem, self._state, start, np.int32(lane))
                self._lanes[lane], self._problem, started = record, problem, True
        if started and not self._layout.shared_problem:
            self._problem = self._put(jax.tree.map(lambda *a: np.stack(a), *self._instances))
        return any(self._lanes)

    def _advance(self) -> dict[int, np.ndarray]:
        """Run one chunk and retire the runs that have ended. Gives the full buffers of the rest."""
        board = self._board
        live = np.array([record is not None for record in self._lanes])
        deadline = min(record.deadline for record in self._lanes if record)
        time_left = 0 if board.interrupted else deadline - board.search_seconds()
        steps = max(1, int(self._steps * min(1, time_left / _CHUNK_SECONDS)))
        quorum = int(_BUSY_SHARE * len(live)) if board.waiting else 0
        began = time.perf_counter()
        self._state, report = self._program.advance(
            self._problem, self._state, live if self._layout.lanes else live[0], np.array([steps, quorum], np.int32)
        )
        report = Report(*(np.asarray(a) if self._layout.lanes else np.asarray(a)[None] for a in report))
        self._pace(int(report.counters[:, -1].max()), time.perf_counter() - began)

        now, full = board.search_seconds(), {}
        for lane, record in enumerate(self._lanes):
            if record is None:
                continue
            _absorb(record, Report(*(a[lane] for a in report)))
            if not record.stop and record.evaluations:
                if board.interrupted:
                    record.stop = Stop.INTERRUPTED
                elif now >= record.deadline:
                    record.stop = Stop.TIME
            if record.stop:
                self._lanes[lane] = None
            elif report.full[lane].any():
                full[lane] = report.full[lane]
        return full

    def _pace(self, steps: int, seconds: float) -> None:
        """Aim at chunks of a fixed duration. Their length changes no result."""
        if steps:
            fitting = steps * _CHUNK_SECONDS / max(seconds, 1e-6)
            self._steps = min(max(fitting, 1), max(4 * steps, self._steps), _MOST_STEPS)

    def _grow(self, full: dict[int, np.ndarray]) -> None:
        """Lengthen the full buffers with zeros, or end the runs for which there is no memory."""
        if not full:
            return
        flags = tuple(np.any(list(full.values()), axis=0).tolist())
        capacity = self._layout.algorithm.grown(self._layout.capacity, flags)
        layout = dataclasses.replace(self._layout, capacity=capacity)
        with self._board.compiling():
            # The old state and the new one exist side by side for a moment.
            if len(self._lanes) * (layout.bytes_per_run() + self._layout.bytes_per_run()) > self._memory:
                for lane in full:
                    self._lanes[lane].stop = Stop.MEMORY  # type: ignore[union-attr]
                    self._lanes[lane] = None
                return
            self._layout, self._program = layout, compiled(layout, self._device)
        self._state = jax.tree.map(self._lengthen, self._state, layout.state())

    def _lengthen(self, array: Any, longer: Any) -> Any:
        if array.shape == longer.shape:
            return array
        padded = _zeros(longer)
        padded[tuple(map(slice, array.shape))] = array
        return self._put(padded)

    def _put(self, tree: Any) -> Any:
        return jax.device_put(tree, self._device)


def _zeros(like: Any) -> np.ndarray:
    return np.zeros(like.shape, like.dtype)


def _absorb(record: Record, report: Report) -> None:
    stop, record.evaluations, record.nans, record.best_score, rows, _ = report.counters.tolist()
    if rows:
        record.history.append(report.history[:rows].copy())
        record.best_solution = report.best_solution.copy()
    record.stop = Stop(stop)

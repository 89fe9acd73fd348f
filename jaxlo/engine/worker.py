"""A thread that takes runs from the board and advances them, one at a time or in lanes."""

import dataclasses
import functools
import time
from typing import Any

import jax
import numpy as np

from jaxlo import bits, rng
from jaxlo.engine.board import Board, Record
from jaxlo.engine.layout import Layout, Order, Report
from jaxlo.engine.program import compiled
from jaxlo.ledger import Stop

_CHUNK_SECONDS = (0.2, 1.0)
# Each chunk takes its scratch memory anew from the system, which a longer chunk makes up for.
_SECONDS_PER_SCRATCH_BYTE = 1e-8
_ROWS_AT_ONCE = 64
_MOST_STEPS = 2**40
_BUSY_SHARE = 0.85  # below this share of busy lanes, a chunk ends so that waiting runs can start


class Worker:
    def __init__(self, board: Board, layout: Layout, device: Any, memory: int) -> None:
        self._board, self._job = board, board.job
        self._layout, self._device, self._memory = layout, device, memory
        self._program = compiled(layout, device)
        self._records: list[Record | None] = [None] * (layout.lanes or 1)
        self._runs = [0] * len(self._records)  # each lane's latest run, whose inputs it holds
        scratch = len(self._records) * layout.algorithm.scratch_bytes(layout.problem)
        self._seconds = float(np.clip(scratch * _SECONDS_PER_SCRATCH_BYTE, *_CHUNK_SECONDS))
        self._steps = 1.0
        self._problem: Any = None
        self._initial: Any = None
        self._state: Any = None

    def work(self) -> None:
        with jax.enable_x64(True):
            self._state = self._put(jax.tree.map(_zeros, self._layout.state()))
            while True:
                self._board.wait_for_clock()
                fresh = self._fill_lanes()
                if not any(self._records) or self._board.abandoned:
                    return
                self._grow(self._retire(self._advance(fresh)))

    def _fill_lanes(self) -> list[int]:
        """Give idle lanes to waiting runs. Says which lanes."""
        job, fresh = self._job, []
        for lane, busy in enumerate(self._records):
            if busy is None and (record := self._board.take()) is not None:
                self._records[lane], self._runs[lane] = record, record.run
                fresh.append(lane)
        if fresh and (self._problem is None or len(job.problems) > 1):
            instances = [job.problem(run) for run in self._runs]
            self._problem = self._put(
                instances[0] if self._layout.shared_problem else _stack(instances)
            )
        if fresh and (self._initial is None or len(job.initial) > 1):
            self._initial = self._put(self._per_lane([job.starts(run) for run in self._runs]))
        return fresh

    def _advance(self, fresh: list[int]) -> dict[int, Report]:
        """Run one chunk. Gives each busy lane's report."""
        board, job = self._board, self._job
        deadline = min(record.deadline for record in self._records if record)
        time_left = 0 if board.interrupted else deadline - board.search_seconds()
        steps = max(1, int(self._steps * min(1, time_left / self._seconds)))
        quorum = int(_BUSY_SHARE * len(self._records)) if board.waiting else 0
        orders = [
            Order(live=record is not None, steps=steps, quorum=quorum) for record in self._records
        ]
        for lane in fresh:
            run = self._runs[lane]
            key = rng.run_key(job.seed, run).astype(np.int64)
            orders[lane] = orders[lane]._replace(
                fresh=1, key=key, budget=job.budget, target=job.target(run)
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
        return reports

    def _pace(self, steps: int, seconds: float) -> None:
        """Aim at chunks of a fixed duration. Their length changes no result."""
        if steps:
            fitting = steps * self._seconds / max(seconds, 1e-6)
            self._steps = min(max(fitting, 1), max(4 * steps, self._steps), _MOST_STEPS)

    def _retire(self, reports: dict[int, Report]) -> dict[int, np.ndarray]:
        """Record the reports and free the lanes of ended runs. Gives the others' full buffers."""
        now, full = self._board.search_seconds(), {}
        for lane, report in reports.items():
            record = self._records[lane]
            assert record is not None
            record.absorb(report)
            if self._job.record_solutions:
                record.solutions += self._recorded(lane, report.counters.improvements)
            if not record.stop and record.evaluations:
                if self._board.interrupted:
                    record.stop = Stop.INTERRUPTED
                elif now >= record.deadline:
                    record.stop = Stop.TIME
            if record.stop:
                self._records[lane] = None
            elif report.full.any():
                full[lane] = report.full
        return full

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
            if len(self._records) * needed > self._memory:
                for lane in full:
                    self._records[lane].stop = Stop.MEMORY  # type: ignore[union-attr]
                    self._records[lane] = None
                return
            self._layout, self._program = layout, compiled(layout, self._device)
        self._state = jax.tree.map(self._lengthen, self._state, layout.state())

    def _lengthen(self, array: Any, longer: Any) -> Any:
        if array.shape == longer.shape:
            return array
        padded = _zeros(longer)
        padded[tuple(map(slice, array.shape))] = array
        return self._put(padded)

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


def _stack(trees: list[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)

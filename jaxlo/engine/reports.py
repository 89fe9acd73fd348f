"""What comes back from a chunk, and how it enters a run's record."""

from typing import Any, NamedTuple

import numpy as np

from jaxlo.core import bits
from jaxlo.engine import devices
from jaxlo.engine.layout import Counters, Layout
from jaxlo.ledger import Ledger, Stop
from jaxlo.storage.record import Record


class Report(NamedTuple):
    """What the host learns of a run after a chunk.

    The first three travel as one int64 array. The others are fetched if there is news.
    """

    counters: Counters
    full: tuple[bool, ...]  # [buffers]
    statistics: dict[str, float]
    best_solution: np.ndarray | None = None  # uint8 [n]
    history: np.ndarray | None = None  # int64 [improvements, 2]
    solutions: np.ndarray | None = None  # uint8 [improvements, n], if they are recorded

    def enter_into(self, record: Record) -> None:
        counters = self.counters
        record.evaluations = record.carried_evaluations + counters.evaluations
        record.nans = record.carried_nans + counters.nans
        record.stop, record.statistics = Stop(counters.stop), self.statistics
        if self.history is None or counters.best_score < record.best_score:
            return
        record.best_solution, record.solution_score = self.best_solution, counters.solution_score
        rows, solutions = self.history, self.solutions
        if len(rows) and rows[-1, 1] != counters.best_score:  # the history has overflowed
            rows[-1] = counters.evaluations, counters.best_score
        if record.history:  # a run that has begun again makes old gains anew
            is_gain = rows[:, 1] > record.best_score
            rows, solutions = rows[is_gain], None if solutions is None else solutions[is_gain]
        if len(rows):
            record.history.append(rows + np.array([record.carried_evaluations, 0]))
            record.solutions += [] if solutions is None else [solutions]
        record.best_score = counters.best_score


def read_reports(
    layout: Layout, rows: np.ndarray, seats: list[int], ledger: Ledger, device: Any
) -> dict[int, Report]:
    """Of these seats, from the rows int64 [seats, fields] and the ledger on the device."""
    flags_at = len(Counters._fields)
    statistics_at = flags_at + len(layout.capacity)
    solution_at = statistics_at + len(layout.statistics)
    counters = [Counters(*row) for row in rows[seats, :flags_at].tolist()]
    flags = (rows[seats, flags_at:statistics_at] != 0).tolist()
    statistics = rows.view(np.float64)[seats, statistics_at:solution_at].tolist()
    reports = {
        seat: Report(own, tuple(full), dict(zip(layout.statistics, values, strict=True)))
        for seat, own, full, values in zip(seats, counters, flags, statistics, strict=True)
    }
    if news := {seat: r.counters for seat, r in reports.items() if r.counters.has_news}:
        most = max(own.first_row + own.improvements for own in news.values())
        best = rows[:, solution_at:].view(np.uint8)[:, : layout.problem.size]
        if not best.size:
            best = np.asarray(ledger.best_solution).reshape(len(rows), -1)
        history = devices.leading_rows(ledger.history, most, device)
        trail = None if ledger.trail is None else devices.leading_rows(ledger.trail, most, device)
        for seat, own in news.items():
            lines = slice(own.first_row, own.first_row + own.improvements)
            place = lines if layout.seats is None else (seat, lines)
            reports[seat] = reports[seat]._replace(
                best_solution=best[seat].copy(),
                history=history[place].copy(),
                solutions=None if trail is None else _unpacked(layout, trail[place]),
            )
    return reports


def _unpacked(layout: Layout, genomes: np.ndarray) -> np.ndarray:
    """`problem.unpack` on the host, where it compiles nothing."""
    size, octets = layout.problem.size, np.ascontiguousarray(genomes, "<u8").view(np.uint8)
    width = bits.widest(size, genomes.shape[-1])
    genes = octets[..., None] >> np.arange(0, 8, width, dtype=np.uint8) & 2**width - 1
    return genes.reshape(len(genomes), octets.shape[-1] * 8 // width)[:, :size]

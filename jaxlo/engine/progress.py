"""Showing progress: a bar on standard error, and the user's callback."""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np

from jaxlo.engine.run_queue import RunQueue
from jaxlo.ledger import Stop
from jaxlo.storage.folder import Timer
from jaxlo.storage.record import Record
from jaxlo.storage.result import Result

Callback = Callable[[Result], object]
_CALLBACK_SECONDS = 0.05


class Watcher:
    """Shows the callback each new state of the runs, as far as that takes little time."""

    def __init__(self, queue: RunQueue, callback: Callback | None) -> None:
        self._queue, self._callback, self._timer = queue, callback, Timer(_CALLBACK_SECONDS)
        self._shown, self._has_x64 = 0, jax.enable_x64.value  # evaluations; the user's setting

    def look(self, latest: Callable[[], tuple[Result, Any] | None], is_last: bool = False) -> None:
        queue = self._queue
        if self._callback is None or queue.interrupted or not (is_last or self._timer.is_due):
            return
        with self._timer.saving():
            result, _ = latest() or (None, None)
        if result is None or self._shown == (total := int(result.evaluations.sum())):
            return
        self._shown = total
        try:
            with jax.enable_x64(self._has_x64):
                if self._callback(result):
                    queue.interruption, queue.interrupted = Stop.CALLBACK, True
        except Exception as error:
            queue.error, queue.interrupted = error, True


@contextmanager
def bar(shown: bool | None, status: str) -> Iterator[Callable[[float, str], None] | None]:
    """Gives `draw(share done, status)`, or None for no bar. By default only a terminal gets one."""
    if shown is False or (shown is None and not _may_be_terminal()):
        yield None
        return
    from rich.console import Console  # only here, since a short search takes no longer than this
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    console = Console(stderr=True)
    if not (console.is_terminal if shown is None else shown):
        yield None
        return
    text = TextColumn("{task.description}", markup=False)
    columns = (BarColumn(bar_width=20), TimeElapsedColumn(), text)
    with Progress(
        *columns, console=console, transient=console.is_terminal, redirect_stdout=False
    ) as drawn:
        task = drawn.add_task(status, total=None)
        yield lambda share, status: drawn.update(task, total=1, completed=share, description=status)


def _may_be_terminal() -> bool:
    is_forced = any(name in os.environ for name in ("FORCE_COLOR", "TTY_COMPATIBLE"))
    return is_forced or getattr(sys.stderr, "isatty", bool)()


@contextmanager
def progress_bar(shown: bool | None) -> Iterator[Callable[[RunQueue], None]]:
    """Gives the function that redraws the bar of one call of `solve`."""
    with bar(shown, "compiling") as draw:
        yield lambda queue: draw(_share_done(queue), _status(queue)) if draw else None


def _share_done(queue: RunQueue) -> float:
    job = queue.job
    runs = sum(1 if record.stop else record.evaluations / job.budget for record in _records(queue))
    return max(runs / job.runs, queue.clock.search_seconds() / (job.time_limit or float("inf")))


def _status(queue: RunQueue) -> str:
    scored = [record for record in _records(queue) if record.evaluations]
    finished = sum(bool(record.stop) for record in scored)
    status = f"{finished}/{queue.job.runs} runs, {sum(r.evaluations for r in scored):,} evaluations"
    if scored and len(queue.job.problems) == 1:
        units, best = queue.job.problems[0].units, max(record.best_score for record in scored)
        is_feasible = not units.has_constraints or units.is_feasible(np.int64(best))
        status += f", best {units.value(best).item():.10g}" if is_feasible else ", none feasible"
    return status


def _records(queue: RunQueue) -> list[Record]:
    with queue.lock:
        return list(queue.records.values())

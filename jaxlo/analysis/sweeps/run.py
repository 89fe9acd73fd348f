"""`sweep`: run the cells that a folder does not hold yet."""

import contextlib
import datetime
import logging
import os
import time
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

from jaxlo.analysis.sweeps import caveats, folder
from jaxlo.analysis.sweeps.cell import Task, outcome_of
from jaxlo.analysis.sweeps.cluster import on_cluster
from jaxlo.analysis.sweeps.plan import planned
from jaxlo.analysis.sweeps.report import Cell, Sweep
from jaxlo.analysis.sweeps.upgrade import upgraded
from jaxlo.core.errors import FileError
from jaxlo.engine.progress import bar
from jaxlo.storage.folder import claimed

_log = logging.getLogger("jaxlo")


def sweep(
    plan: Mapping[str, Any] | str | os.PathLike[str],
    out: str | os.PathLike[str],
    *,
    scheduler: str | None = None,
    progress: bool | None = None,
    trust_function: bool = False,
) -> Sweep:
    """Run each algorithm on each problem, and store each cell in `out` as soon as it is finished.

    Args:
        plan: A TOML file, or the same as a dict. A dict may also hold Algorithm objects as
            names, and Problem objects as specs.
        out: A second call keeps the cells that are there, also if the plan has grown.
        scheduler: The address of a Dask scheduler, whose workers then run the cells.
        progress: Whether to draw a bar on standard error; by default, if that is a terminal.
        trust_function: Keep stored cells although a part of your objective or algorithm, such as
            a connection that it holds, cannot be identified.

    A cell that fails has an `error`, and is tried again by the next call.
    """
    pairs = planned(plan)
    with claimed(out) as path:
        with _writing(path):
            folder.begin(path, [cell for cell, _ in pairs])
            cells = upgraded(path, pairs, trust_function)
        # Two labels for the same work share one task.
        tasks = {c.name: task for c, (_, task) in zip(cells, pairs, strict=True) if not c.result}
        try:
            _run(path, cells, tasks, scheduler, progress)
        finally:
            with _writing(path):
                folder.write_tables(path, Sweep(tuple(cells)))
    caveats.if_bisection_failed(cells)
    return Sweep(tuple(cells))


def _run(
    path: Path,
    cells: list[Cell],
    tasks: dict[str, Task],
    scheduler: str | None,
    progress: bool | None,
) -> None:
    """Replaces each of the cells as it finishes."""
    if scheduler and tasks:
        outcomes = on_cluster(tasks, scheduler)
    else:
        outcomes = ((name, outcome_of(task)) for name, task in tasks.items())
    if len(tasks) < len(cells):
        _log.info(
            "%s holds %d of the %d cells.", path, sum(bool(c.result) for c in cells), len(cells)
        )
    with contextlib.closing(outcomes), _reporter(len(tasks), progress) as report:
        for name, outcome in outcomes:
            if not isinstance(outcome, str) and "interrupted" in outcome.stop:
                raise KeyboardInterrupt
            for place in (place for place, cell in enumerate(cells) if cell.name == name):
                with _writing(path):
                    cells[place] = latest = folder.store(path, cells[place], outcome)
            report(latest)


@contextlib.contextmanager
def _reporter(total: int, shown: bool | None) -> Iterator[Callable[[Cell], None]]:
    """A bar, or else a line in the log for each cell. The time left assumes cells of equal cost."""
    began, done = time.monotonic(), 0

    def report(cell: Cell) -> None:
        nonlocal done
        done += 1
        left = datetime.timedelta(seconds=round((time.monotonic() - began) * (total / done - 1)))
        ending = "done" if cell.result else "FAILED"
        status = (
            f"{done}/{total} cells, about {left} left; {cell.algorithm} on {cell.problem}: {ending}"
        )
        if draw:
            draw(done / total, status)
        else:
            _log.info("%s", status)

    with bar(shown, f"0/{total} cells") as draw:
        yield report


@contextlib.contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise FileError(
            f"{path}: cannot be written: {error.strerror}. Its stored cells are safe"
        ) from error

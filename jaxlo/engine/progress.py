"""The progress bar, on standard error."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

from jaxlo.engine.board import Board, Record


@contextmanager
def progress_bar(shown: bool | None) -> Iterator[Callable[[Board], None]]:
    """Gives the function that redraws the bar. With None, only a terminal gets one."""
    console = Console(stderr=True)
    if not (console.is_terminal if shown is None else shown):
        yield lambda board: None
        return
    columns = (BarColumn(bar_width=20), TimeElapsedColumn(), TextColumn("{task.description}"))
    with Progress(
        *columns, console=console, transient=console.is_terminal, redirect_stdout=False
    ) as bar:
        task = bar.add_task("compiling", total=None)
        yield lambda board: bar.update(
            task, total=1, completed=_share_done(board), description=_status(board)
        )


def _share_done(board: Board) -> float:
    job = board.job
    runs = sum(1 if record.stop else record.evaluations / job.budget for record in _records(board))
    return max(runs / job.runs, board.search_seconds() / (job.time_limit or float("inf")))


def _status(board: Board) -> str:
    scored = [record for record in _records(board) if record.evaluations]
    finished = sum(bool(record.stop) for record in scored)
    status = f"{finished}/{board.job.runs} runs, {sum(r.evaluations for r in scored):,} evaluations"
    if scored and len(board.job.problems) == 1:
        best = board.job.problems[0].units.value(max(record.best_score for record in scored))
        status += f", best {best.item():.10g}"
    return status


def _records(board: Board) -> list[Record]:
    with board.lock:
        return list(board.records.values())

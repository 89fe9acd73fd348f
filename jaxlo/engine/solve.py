"""`solve`: many independent runs of one algorithm."""

import dataclasses
import logging
import math
import os
import signal
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from contextlib import contextmanager
from typing import Any

import jax
from numpy.typing import ArrayLike

from jaxlo.algorithms.base import Algorithm
from jaxlo.engine import memory
from jaxlo.engine.about import describe
from jaxlo.engine.board import Board
from jaxlo.engine.folder import Folder, claimed
from jaxlo.engine.job import Job, make_job
from jaxlo.engine.layout import Layout
from jaxlo.engine.progress import progress_bar
from jaxlo.engine.result import Result, collect
from jaxlo.engine.worker import Worker
from jaxlo.errors import InputError, check_choice, is_number
from jaxlo.problems.base import Problem

_MOST_LANES = {"cpu": 64}
_MOST_ACCELERATOR_LANES = 4096
_REDRAW_SECONDS = 0.1

_log = logging.getLogger("jaxlo")


def solve(
    problem: Problem | Sequence[Problem],
    algorithm: str | Algorithm = "auto",
    *,
    runs: int | None = None,
    seed: int = 0,
    max_evaluations: int | None = None,
    target: float | None = None,
    time_limit: float | None = None,
    initial: ArrayLike | None = None,
    mode: str = "auto",
    progress: bool | None = None,
    record_solutions: bool = False,
    out: str | os.PathLike[str] | None = None,
    resume: bool = False,
    checkpoint_seconds: float = 30,
    trust_function: bool = False,
) -> Result:
    """Optimise a problem in independent runs. Ctrl-C returns what has been found.

    Args:
        problem: One problem, or a list of instances of one shape, which get a run each.
        algorithm: A name, or a settings object from `jaxlo.algorithms`.
        runs: 1 by default.
        seed: Run i depends on the seed and on i alone.
        max_evaluations: For each run.
        target: A run stops at a value this good, and always at the problem's known optimum.
        time_limit: Seconds for all the runs together, compilation aside. With no limit of any
            of the three kinds, it is 30.
        initial: Solutions to start from: [n] or [k, n] for every run, or [runs, k, n]. Or
            "gradient", for each run's own rounded optimum of the multilinear relaxation.
        mode: "threads" runs one run on each core, and "batched" many in lockstep on each
            device. The results are the same. "auto" takes threads on a CPU.
        progress: Whether to draw a bar on standard error; by default, if that is a terminal.
        record_solutions: Whether the history also holds the solution of every improvement.
        out: A folder for the result, and for checkpoints every `checkpoint_seconds`.
        resume: Whether to go on with the work in `out`, under its limits or wider ones.
        trust_function: Resume although the code of your objective or algorithm has changed.

    If a host function raises, or the result cannot be written, that exception is raised here with
    what has been found, or None, as its attribute `jaxlo_result`.
    """
    check_choice("mode", mode, ("auto", "batched", "threads"))
    job = make_job(problem, algorithm, runs, seed, max_evaluations, target, time_limit, initial)
    job = dataclasses.replace(job, record_solutions=bool(record_solutions))
    if job.is_hosted and mode == "batched":
        raise InputError("a host function cannot run in lockstep; leave mode as 'auto'")
    if not (is_number(checkpoint_seconds) and checkpoint_seconds >= 0):
        raise InputError(
            f"checkpoint_seconds must be a number from 0 on, not {checkpoint_seconds!r}"
        )
    if out is None:
        if resume:
            raise InputError("resume needs the folder to resume, as out (--out)")
        return _run(job, mode, progress, None, time_limit is None)
    with claimed(out) as path:
        folder = Folder(path, job, checkpoint_seconds, trust_function)
        folder.open(resume, keeps_limits=max_evaluations is None and time_limit is None)
        return _run(folder.job, mode, progress, folder, time_limit is None and folder.job is job)


def _run(
    job: Job, mode: str, progress: bool | None, folder: Folder | None, tells_limit: bool
) -> Result:
    devices = jax.local_devices(backend="cpu") if job.is_hosted else jax.local_devices()
    if mode == "auto":
        mode = "threads" if devices[0].platform == "cpu" else "batched"
    began = time.perf_counter()
    with jax.enable_x64(True):
        layout, places, share = (_in_threads if mode == "threads" else _in_lanes)(job, devices)
        if job.from_gradient:
            job.starts(0)  # compiles it, off the clock
    if tells_limit and job.time_limit is not None:
        _log.info("No limit was given, so a time limit of %g s applies.", job.time_limit)
    earlier = (folder.earlier, folder.earlier_seconds) if folder else ()
    board = Board(job, len(places) * (layout.lanes or 1), time.perf_counter() - began, *earlier)
    with jax.enable_x64(True), progress_bar(progress) as redraw:

        def tick() -> None:
            redraw(board)
            if folder:
                folder.save_if_due(board, mode)

        if board.waiting:
            with board.compiling():
                workers = [Worker(board, layout, device, share, folder) for device in places]
            _supervise(board, workers, tick)
    return _conclude(board, mode, folder)


def _conclude(board: Board, mode: str, folder: Folder | None) -> Result:
    records, error, result = board.latest(), board.error, None
    if records:
        result = collect(board, records, mode, folder.about if folder else describe(board.job))
    if result and folder:
        try:
            folder.finish(result, records)
        except OSError as failure:
            failure.add_note(f"jaxlo could not write the result to {folder.path}.")
            error = error or failure
    if error is not None:
        error.jaxlo_result = result  # type: ignore[attr-defined]
        if result:
            error.add_note("What jaxlo had found is this exception's attribute jaxlo_result.")
        raise error
    assert result is not None
    if nans := int(result.nan_evaluations.sum()):
        message = f"the objective was NaN in {nans:,} evaluations, which rank below all others"
        warnings.warn(message, RuntimeWarning, stacklevel=4)
    return result


def _in_threads(job: Job, devices: list[Any]) -> tuple[Layout, list[Any], int]:
    """The layout, each worker's device, and each worker's memory."""
    layout, usable = Layout.of(job), memory.usable_bytes(devices[0], 1)
    fitting = memory.runs_that_fit(layout, usable)
    if devices[0].platform != "cpu":
        return layout, devices[: job.runs], usable
    # A host function need not be safe to call from two threads.
    threads = 1 if job.is_hosted else min(job.runs, memory.cores(), fitting)
    return layout, devices[:1] * threads, usable // threads


def _in_lanes(job: Job, devices: list[Any]) -> tuple[Layout, list[Any], int]:
    devices = devices[: job.runs]
    layout = dataclasses.replace(Layout.of(job), shared_problem=len(job.problems) == 1)
    usable = memory.usable_bytes(devices[0], len(devices))
    most = _MOST_LANES.get(devices[0].platform, _MOST_ACCELERATOR_LANES)
    lanes = min(math.ceil(job.runs / len(devices)), most, memory.runs_that_fit(layout, usable))
    return dataclasses.replace(layout, lanes=lanes), devices, usable


def _supervise(board: Board, workers: list[Worker], tick: Callable[[], None]) -> None:
    with _interruptible(board), ThreadPoolExecutor(len(workers), "jaxlo") as threads:
        try:
            pending = {threads.submit(worker.work) for worker in workers}
            while pending:
                done, pending = wait(pending, _REDRAW_SECONDS, FIRST_EXCEPTION)
                for future in done:
                    future.result()
                tick()
        finally:
            board.abandoned = True  # after an error, this ends the other workers


@contextmanager
def _interruptible(board: Board) -> Iterator[None]:
    """Let the first Ctrl-C end the runs instead of raising, unless the program has a handler."""
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return

    def interrupt(*_: object) -> None:
        board.interrupted = True
        signal.signal(signal.SIGINT, signal.default_int_handler)

    signal.signal(signal.SIGINT, interrupt)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)

"""`solve`: many independent runs of one algorithm."""

import dataclasses
import logging
import os
import signal
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager

import jax
from numpy.typing import ArrayLike

from jaxlo.algorithms.base import Algorithm
from jaxlo.core.errors import InputError, check_choice, is_number
from jaxlo.engine.checks import false_solution
from jaxlo.engine.mode import choose
from jaxlo.engine.progress import Callback, Watcher, progress_bar
from jaxlo.engine.resuming import Origins
from jaxlo.engine.run_queue import RunQueue
from jaxlo.engine.staffing import Staffing
from jaxlo.engine.worker import Worker
from jaxlo.job import Job, make_job
from jaxlo.problems.base import Problem
from jaxlo.problems.constraints.report import in_brief
from jaxlo.problems.own.host import HostFunction
from jaxlo.storage.about import describe
from jaxlo.storage.folder import Folder, claimed
from jaxlo.storage.record import Record
from jaxlo.storage.result import Result, collect

_MOST_SEATS = {"cpu": 64}
_MOST_ACCELERATOR_SEATS = 4096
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
    patience: int | None = None,
    callback: Callback | None = None,
) -> Result:
    """Optimise a problem in independent runs. Ctrl-C returns what has been found.

    Args:
        problem: One problem, or a list of instances of one kind and size, which get a run each.
        algorithm: A name, or a settings object from `jaxlo.algorithms`.
        runs: 1 by default.
        seed: Run i depends on the seed and on i alone.
        max_evaluations: For each run.
        target: A run stops at a value this good, and always at the problem's known optimum.
        time_limit: Seconds for all the runs together, compilation aside. With no other limit,
            it is 30.
        initial: Solutions to start from: [n] or [k, n] for every run, or [runs, k, n]. Or
            "gradient", for each run's own rounded optimum of the multilinear relaxation.
        mode: "threads" runs one run on each core of the CPU, and "batched" many in lockstep on
            each device. The results are the same. "auto" takes the one that is likely faster.
        progress: Whether to draw a bar on standard error; by default, if that is a terminal.
        record_solutions: Whether the history also holds the solution of every improvement.
        out: A folder for the result, and for checkpoints every `checkpoint_seconds`.
        resume: Whether to go on with the work in `out`, under its limits or wider ones.
        trust_function: Resume although the code of your objective or algorithm has changed.
        patience: A run stops after so many evaluations with no gain.
        callback: Gets the result so far, up to ten times a second and at the end. If it returns
            something true, all runs stop.

    If a host function raises, or the result cannot be written, that exception is raised here with
    what has been found, or None, as its attribute `jaxlo_result`.
    """
    check_choice("mode", mode, ("auto", "batched", "threads"))
    job = make_job(
        problem, algorithm, runs, seed, max_evaluations, target, time_limit, initial, patience
    )
    if callback is not None and not callable(callback):
        raise InputError(f"callback must be a function of a Result, not {callback!r}")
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
        with job.calling_functions():
            return _run(job, mode, progress, callback, None, time_limit is None)
    with job.calling_functions(), claimed(out) as path:
        folder = Folder(path, job, checkpoint_seconds, trust_function)
        folder.open(resume, keeps_limits=(max_evaluations, time_limit, patience) == (None,) * 3)
        return _run(
            folder.job, mode, progress, callback, folder, time_limit is None and folder.job is job
        )


def _run(
    job: Job,
    mode: str,
    progress: bool | None,
    callback: Callback | None,
    folder: Folder | None,
    tells_limit: bool,
) -> Result:
    mode, devices = choose(job, mode)
    most_seats = _MOST_SEATS.get(devices[0].platform, _MOST_ACCELERATOR_SEATS)
    queue = RunQueue(job, *((folder.earlier, folder.earlier_seconds) if folder else ()))
    watcher = Watcher(queue, callback)
    with jax.enable_x64(True), progress_bar(progress) as redraw, ExitStack() as searching:

        def latest() -> tuple[Result, list[Record]] | None:
            records = queue.latest()
            is_sound = records and not false_solution(job, records)
            return (_result(queue, records, mode, folder), records) if is_sound else None

        def tick() -> None:
            redraw(queue)
            watcher.look(latest)
            if folder:
                folder.save_if_due(latest)

        with queue.clock.compiling():
            origins = Origins(job, folder)
            seats = most_seats if mode == "batched" else None
            staffing = Staffing(queue, origins, folder, devices, seats)
            if job.from_gradient:
                job.starts(0)
        if tells_limit and job.time_limit is not None:
            _log.info("No limit was given, so a time limit of %g s applies.", job.time_limit)
        for workers in staffing.rounds():
            searching.enter_context(_interruptible(queue))  # the first compilation can be aborted
            _supervise(queue, workers, tick)
        watcher.look(latest, is_last=True)
    return _conclude(queue, mode, folder)


def _result(
    queue: RunQueue, records: list[Record], mode: str, folder: Folder | None, is_final: bool = False
) -> Result:
    clock = queue.clock
    seconds = {"search_seconds": clock.search_seconds(), "compile_seconds": clock.compile_seconds}
    about = folder.about if folder else describe(queue.job)
    return collect(queue.job, records, mode, about, is_final, **seconds)


def _conclude(queue: RunQueue, mode: str, folder: Folder | None) -> Result:
    records, error, result = queue.latest(), queue.error, None
    if records:
        result = _result(queue, records, mode, folder, is_final=True)
    false = false_solution(queue.job, records)
    error = error or false
    if result and folder and not false:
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
    if lost := sum(abs(value) == float("inf") for value in result.best_value[~result.feasible]):
        message = (
            f"{lost} of {len(records)} runs saw no value but the worst infinity, and are not "
            "feasible; a penalty that grows with the violation gives the search a direction"
        )
        warnings.warn(message, RuntimeWarning, stacklevel=4)
    for calls in {p.calls for p in queue.job.problems if isinstance(p, HostFunction)}:
        if calls.noise:
            message = (
                "the objective gave {:.10g} and then {:.10g} for one solution. It is noisy, so the "
                "best value is a lucky draw; average several draws, or measure the result again"
            )
            warnings.warn(message.format(*calls.noise), RuntimeWarning, stacklevel=4)
            calls.noise = None
    if broken := result.broken[result.best_run]:
        _log.warning("No feasible solution was found. In the best one, %s.", in_brief(broken))
    return result


def _supervise(queue: RunQueue, workers: list[Worker], tick: Callable[[], None]) -> None:
    with ThreadPoolExecutor(len(workers), "jaxlo") as threads:
        try:
            pending = {threads.submit(worker.work) for worker in workers}
            while pending:
                done, pending = wait(pending, _REDRAW_SECONDS, FIRST_COMPLETED)
                for future in done:
                    future.result()
                if queue.regrouping or queue.interrupted:
                    for worker in workers:
                        worker.alarm.ring()
                tick()
        except BaseException:
            queue.abandoned = True  # this ends the other workers
            raise


@contextmanager
def _interruptible(queue: RunQueue) -> Iterator[None]:
    """Let the first Ctrl-C end the runs instead of raising, unless the program has a handler."""
    is_main = threading.current_thread() is threading.main_thread()
    is_free = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if not (is_main and is_free) or queue.interrupted:
        yield
        return

    def interrupt(*_: object) -> None:
        queue.interrupted = True
        signal.signal(signal.SIGINT, signal.default_int_handler)

    signal.signal(signal.SIGINT, interrupt)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)

"""The folder `out`: whose it is, what is finished in it, and when to write."""

import contextlib
import dataclasses
import logging
import math
import os
import re
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from jaxlo.core.errors import FileError, InputError
from jaxlo.job import Job
from jaxlo.ledger import Stop
from jaxlo.problems.constraints.constrained import functions_of
from jaxlo.problems.identity.fingerprints import doubt_in, trusted
from jaxlo.problems.identity.packages import is_jaxlos
from jaxlo.problems.own.function import Function
from jaxlo.problems.own.host import HostFunction
from jaxlo.problems.units import UNREACHABLE
from jaxlo.storage import archive, paid_values, result_file
from jaxlo.storage.about import algorithm_from, describe, former_code
from jaxlo.storage.checkpoint import Checkpoint
from jaxlo.storage.csv_files import write_csv
from jaxlo.storage.record import Record
from jaxlo.storage.result import Result

_CHECKPOINTS, _RUNS, _SOLUTION = "checkpoints", "runs.csv", "solution.csv"
_SETTINGS = ("runs", "seed", "target", "initial", "record_solutions")
_FOR_GOOD = (Stop.TARGET, Stop.CONVERGED, Stop.GENERATIONS, Stop.EXHAUSTED)
_PAUSE_PER_SECOND_SAVING = 10
_TRUST = "say so with --trust-function or trust_function=True"

_log = logging.getLogger("jaxlo")


class Timer:
    """Says when to save. Saving takes no more than a tenth of the time."""

    def __init__(self, seconds: float) -> None:
        self._seconds, self._next = seconds, time.monotonic() + seconds

    @property
    def is_due(self) -> bool:
        return time.monotonic() >= self._next

    @contextlib.contextmanager
    def saving(self) -> Iterator[None]:
        began = time.monotonic()
        yield
        now = time.monotonic()
        self._next = now + max(self._seconds, _PAUSE_PER_SECOND_SAVING * (now - began))


@contextlib.contextmanager
def claimed(out: str | os.PathLike[str]) -> Iterator[Path]:
    """Make the folder, and keep other processes out of it. The lock dies with this process."""
    if not isinstance(out, str | os.PathLike):
        raise InputError(f"out must be a folder's path, not {out!r}")
    path = Path(out)
    try:
        path.mkdir(parents=True, exist_ok=True)
        lock = (path / ".lock").open("ab")
    except OSError as error:
        raise FileError(f"{path}: cannot be used as a folder: {error.strerror}") from error
    with lock:
        try:
            import fcntl

            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise FileError(f"{path}: another process is working in this folder") from None
        except (ImportError, OSError):  # Windows, and some network file systems
            pass
        yield path


class Folder:
    def __init__(self, path: Path, job: Job, seconds: float, trusts_function: bool) -> None:
        self.path, self.job, self.seconds = path, job, seconds
        self.about = describe(job)
        self.earlier: list[Record] = []  # as stored; a run that must go on has the stop RUNNING
        self.earlier_seconds = 0.0
        self._trusts_code = trusts_function
        self._file, self._timer = path / result_file.NAME, Timer(seconds)
        self._has_warned = False
        self._functions = [p for p in job.problems if isinstance(p, HostFunction)]

    def open(self, resume: bool, keeps_limits: bool) -> None:
        """If it `keeps_limits`, the stored budget and time limit replace the job's."""
        files = (self._file, archive.previous(self._file))
        taken = [*files, *(self.path / name for name in (_CHECKPOINTS, _RUNS, _SOLUTION))]
        is_ours = any(path.exists() for path in taken[:3])
        if (found := next(filter(os.path.exists, taken), None)) and not (resume and is_ours):
            advice = "resume it (--resume, or resume=True), or " * is_ours
            raise FileError(f"{self.path} already holds {found.name}; {advice}name another folder")
        try:
            if any(map(Path.exists, files)):
                self._resume(
                    *archive.read_latest(self._file, result_file.FORMAT, result_file.VERSION),
                    keeps_limits,
                )
                return
        except archive.DamagedError as error:
            warnings.warn(
                f"{error}; its runs go on from their checkpoints", RuntimeWarning, stacklevel=4
            )
        for stored in sorted((self.path / _CHECKPOINTS).glob("run-*.npz"))[:1]:
            with contextlib.suppress(archive.DamagedError):
                self._adopt(Checkpoint.read(stored)[1], keeps_limits)
        try:
            for damaged in filter(Path.exists, files):
                os.replace(damaged, damaged.with_suffix(".damaged"))
            result_file.write_start(self._file, self.about)
        except OSError as error:
            raise FileError(f"{self.path}: cannot be written: {error.strerror}") from error

    def checkpointed(self) -> set[int]:
        names = (path.name for path in (self.path / _CHECKPOINTS).glob("run-*.npz"))
        runs = {int(found[1]) for name in names if (found := re.match(r"run-(\d+)\.", name))}
        return {run for run in runs if run < self.job.runs}

    def restore(self, run: int) -> Checkpoint | None:
        path = self._checkpoint(run)
        if not path.exists() and not archive.previous(path).exists():
            return None
        try:
            checkpoint, about = Checkpoint.read(path)
        except archive.DamagedError as error:
            warnings.warn(f"{error}; run {run} goes on without it", RuntimeWarning, stacklevel=1)
            return None
        self._check_same(about)
        return checkpoint

    def save_run(self, checkpoint: Checkpoint) -> None:
        def write() -> None:
            if any(problem.calls.paid for problem in self._functions):
                paid_values.write(self.path / paid_values.NAME, self._functions)
            (self.path / _CHECKPOINTS).mkdir(exist_ok=True)
            checkpoint.write(self._checkpoint(checkpoint.record.run), self.about)

        self._attempt(write)

    def save_if_due(self, latest: Callable[[], tuple[Result, list[Record]] | None]) -> None:
        if self._timer.is_due:
            with self._timer.saving():
                if found := latest():
                    self._attempt(lambda: result_file.write_result(self._file, *found))

    def finish(self, result: Result, records: list[Record]) -> None:
        result_file.write_result(self._file, result, records)
        result.to_csv(self.path / _RUNS)
        best = result.labelled()
        write_csv(self.path / _SOLUTION, {"label": best, "value": best.values()})
        for record in records:
            if record.stop in _FOR_GOOD:
                self._checkpoint(record.run).unlink(missing_ok=True)
                archive.previous(self._checkpoint(record.run)).unlink(missing_ok=True)

    def _resume(self, header: dict[str, Any], arrays: dict[str, Any], keeps_limits: bool) -> None:
        before = header["about"]
        self._adopt(before, keeps_limits)
        if (stored := self.path / paid_values.NAME).exists():
            try:
                paid_values.read_into(stored, self._functions)
            except archive.DamagedError as error:
                warnings.warn(f"{error}; some values are asked again", RuntimeWarning, stacklevel=5)
        self.earlier_seconds = header["search_seconds"]
        self.earlier = result_file.records_from(header, arrays)
        has_more_time = (self.job.time_limit or math.inf) > (before["time_limit"] or math.inf)
        is_more_patient = (self.job.patience or math.inf) > before.get("patience", math.inf)
        for record in self.earlier:
            is_over = record.stop in _FOR_GOOD or record.evaluations >= self.job.budget
            is_over |= record.stop == Stop.PATIENCE and not is_more_patient
            if not is_over and (record.stop != Stop.TIME or has_more_time):
                record.stop = Stop.RUNNING
        if self.earlier:
            ended = sum(bool(record.stop) for record in self.earlier)
            _log.info("Resuming %s: %d of %d runs have ended.", self.path, ended, self.job.runs)

    def _adopt(self, before: dict[str, Any], keeps_limits: bool) -> None:
        self._check_same(before)
        budget = before["max_evaluations"] or UNREACHABLE
        if keeps_limits:
            limits: dict[str, Any] = {name: before.get(name) for name in ("time_limit", "patience")}
            self.job = dataclasses.replace(self.job, budget=budget, **limits)
            self.about = describe(self.job)
        elif self.job.patience and self.job.patience < before.get("patience", math.inf):
            raise FileError(f"{self.path} holds work with more patience, or with no limit to it")
        elif self.job.budget < budget != UNREACHABLE:
            raise FileError(
                f"{self.path} has a budget of {budget} evaluations, which can only grow"
            )

    def _check_same(self, before: dict[str, Any]) -> None:
        self._check_problems(before)
        self._check_algorithm(before["algorithm"])
        for name in _SETTINGS:
            if before[name] != self.about[name]:
                raise FileError(
                    f"{self.path} holds work with {name} {before[name]}, not {self.about[name]}"
                )

    def _check_problems(self, before: dict[str, Any]) -> None:
        first, old, new = self.job.problems[0], before["problems"], self.about["problems"]
        is_function = any(
            isinstance(part, Function | HostFunction) or not is_jaxlos(type(part))
            for part in functions_of(first)
        )
        name, keys = old[0]["name"], ("size", "direction", "optimum")
        refusal = f"{self.path} holds work on another problem, {name}, or on another version of it"
        if [[p[key] for key in keys] for p in old] != [[p[key] for key in keys] for p in new]:
            raise FileError(refusal)
        if is_function and self._trusts_code:
            return
        hint = f"; if its values are the same, {_TRUST}" * is_function
        for stored, now, problem in zip(old, new, self.job.problems, strict=True):
            digests = now["fingerprint"], problem.former_fingerprint() or now["fingerprint"]
            self._check_digest(stored["fingerprint"], digests, name, refusal + hint)

    def _check_digest(self, stored: str, own: tuple[str, str], name: str, refusal: str) -> None:
        """`own` has the present one, and that of an earlier release."""
        if stored in own:
            return
        if doubts := [doubt_in(digest) for digest in own if trusted(digest) == trusted(stored)]:
            refusal = (
                f"jaxlo cannot tell whether {self.path} holds work of the same {name}, which "
                f"depends on {doubts[0] or doubt_in(stored)}; if nothing has changed, {_TRUST}"
            )
        raise FileError(refusal)

    def _check_algorithm(self, before: dict[str, Any]) -> None:
        now, stored = self.about["algorithm"], algorithm_from(before)
        is_alike = all(before[key] == now[key] for key in ("class", "settings"))
        if not is_alike and stored != self.job.algorithm:
            shown = stored or before["class"]
            raise FileError(
                f"{self.path} holds work of another algorithm or other settings: {shown}"
            )
        if "code" in before and not self._trusts_code:
            self._check_digest(
                before["code"],
                (now.get("code", ""), former_code(self.job.algorithm)),
                before["class"],
                f"{self.path} holds work of another version of {before['class']}; if it searches "
                f"as before, {_TRUST}",
            )

    def _attempt(self, write: Callable[[], None]) -> None:
        """A full disk must not end the search."""
        try:
            write()
        except OSError as error:
            if not self._has_warned:
                _log.warning(
                    "%s: saving failed (%s); the search goes on.", self.path, error.strerror
                )
            self._has_warned = True

    def _checkpoint(self, run: int) -> Path:
        return self.path / _CHECKPOINTS / f"run-{run}.npz"

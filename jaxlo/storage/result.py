"""What `solve` returns."""

import dataclasses
import os
from collections.abc import Hashable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxlo.algorithms.base import Algorithm
from jaxlo.job import Job
from jaxlo.problems.constraints.report import broken_constraints
from jaxlo.problems.own.host import HostFunction
from jaxlo.problems.structured.routing import Routing
from jaxlo.problems.units import NAN_SCORE, WORST_INFINITY
from jaxlo.storage.csv_files import write_csv
from jaxlo.storage.record import Record


@dataclasses.dataclass(frozen=True, eq=False)
class History:
    """Every improvement of one run's best solution, from its first evaluation on."""

    evaluations: np.ndarray  # int64 [improvements]: the evaluation that made it, counted from 1
    # [improvements]. Under `constraints=`, NaN for an infeasible solution that was not kept.
    values: np.ndarray
    solutions: np.ndarray | None  # uint8 [improvements, n], if they were recorded
    # bool [improvements], on a problem that ranks infeasible solutions below all others
    feasible: np.ndarray | None = None


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Result:
    """One entry for each run, in the problem's own units and sign."""

    best_value: np.ndarray  # [runs]: int64 for an integer objective, else float64
    best_solution: np.ndarray  # uint8 [runs, n]
    feasible: np.ndarray  # bool [runs]
    evaluations: np.ndarray  # int64 [runs]
    evaluations_to_best: np.ndarray  # int64 [runs]
    nan_evaluations: np.ndarray  # int64 [runs]: evaluations that gave NaN
    stop: np.ndarray  # str [runs]
    history: tuple[History, ...] = dataclasses.field(repr=False)
    # For a routing problem, each run's route for each demand, as a list of nodes.
    routes: tuple[list[list[int | str]], ...] | None = dataclasses.field(repr=False)
    best_run: int  # the first run with the best solution of all
    algorithm: Algorithm
    mode: str
    compile_seconds: float
    search_seconds: float
    # What else the algorithm records, such as the GA's rates: each float64 [runs].
    statistics: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    # For each instance, the user's name for each gene; by default its number.
    labels: tuple[Sequence[Hashable], ...] = dataclasses.field(default=(), repr=False)
    # The problems with their fingerprints, the algorithm's settings, the seed, limits and versions.
    about: dict[str, Any] = dataclasses.field(default_factory=dict, repr=False)
    # For each run, the constraints that its solution breaks, in words.
    broken: tuple[tuple[str, ...], ...] = ()

    def labelled(self, run: int | None = None) -> dict[Hashable, int]:
        """A run's best solution by the genes' labels; by default the best run's."""
        run = self.best_run if run is None else run
        labels = self.labels[run % len(self.labels)]
        return dict(zip(labels, self.best_solution[run].tolist(), strict=True))

    def table(self) -> dict[str, Any]:
        """Columns with a row for each run, as `pandas.DataFrame` takes them."""
        runs, problems = range(len(self.stop)), self.about["problems"]
        own = ("best_value", "feasible", "evaluations", "evaluations_to_best", "stop")
        return {
            "problem": [problems[run % len(problems)]["name"] for run in runs],
            "algorithm": [self.about["algorithm"]["name"]] * len(runs),
            "seed": [self.about["seed"]] * len(runs),
            "run": list(runs),
            **{name: getattr(self, name) for name in own},
            **self.statistics,
            "best_solution": [" ".join(map(str, x)) for x in self.best_solution.tolist()],
        }

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write `table`. Text that a spreadsheet would take for a formula gets an apostrophe."""
        write_csv(Path(path), self.table())


def collect(
    job: Job,
    records: list[Record],
    mode: str,
    about: dict[str, Any],
    is_final: bool,
    **seconds: float,
) -> Result:
    """The user's Python is called for an infeasible solution only if the result `is_final`."""
    may_ask = is_final or not job.is_hosted
    histories = [_history(job, record) for record in records]
    values = np.array(
        [_best_value(job, *pair, may_ask) for pair in zip(records, histories, strict=True)]
    )
    solutions = np.array([record.best_solution for record in records], np.uint8)
    pairs = ((job.problem(record.run), record) for record in records)
    feasible = np.array([p.admits(r.best_solution, r.best_score) for p, r in pairs])
    merits = np.array([record.best_score for record in records])
    if len(job.problems) > 1:  # each instance has a scale of its own
        merits = job.problems[0].units.sign * values
    return Result(
        best_value=values,
        best_solution=solutions,
        feasible=feasible,
        evaluations=np.array([record.evaluations for record in records], np.int64),
        evaluations_to_best=np.array([history.evaluations[-1] for history in histories]),
        nan_evaluations=np.array([record.nans for record in records], np.int64),
        stop=np.array([record.stop.name.lower() for record in records]),
        history=tuple(histories),
        routes=_routes(job, solutions),
        best_run=best_of(merits, feasible),
        algorithm=job.algorithm,
        mode=mode,
        **seconds,
        statistics={  # runs of an earlier release may have others
            name: np.array([record.statistics.get(name, np.nan) for record in records])
            for name in dict.fromkeys(name for record in records for name in record.statistics)
        },
        labels=tuple(problem.labels or range(problem.size) for problem in job.problems),
        about=about,
        broken=tuple(
            ()
            if is_feasible or not may_ask
            else broken_constraints(job.problem(run), solutions[run])
            for run, is_feasible in enumerate(feasible)
        ),
    )


def _history(job: Job, record: Record) -> History:
    evaluations, scores = np.concatenate(record.history).T
    recorded = np.concatenate(record.solutions) if job.record_solutions else None
    problem = job.problem(record.run)
    values = problem.units.value(scores)
    flags = problem.units.is_feasible(scores) if problem.units.has_constraints else None
    if problem.units.has_violations and recorded is not None and not job.is_hosted:
        values = np.where(problem.units.is_feasible(scores), values, problem.evaluate(recorded))
    return History(evaluations, values, recorded, flags)


def _best_value(job: Job, record: Record, history: History, may_ask: bool) -> Any:
    """The score of an infeasible solution may not hold its value. That then enters the history."""
    problem = job.problem(record.run)
    if not problem.units.has_violations or not NAN_SCORE < record.best_score < WORST_INFINITY:
        return problem.units.value(record.best_score)
    assert record.best_solution is not None
    if isinstance(problem, HostFunction):
        value = problem.calls.value_aside(record.best_solution) if may_ask else np.nan
    else:
        value = problem.evaluate(record.best_solution)
    history.values[-1] = value
    return value


def best_of(merits: np.ndarray, feasible: np.ndarray) -> int:
    """Of runs [runs], the first feasible one with the highest merit. NaN is the lowest."""
    return int(np.lexsort((-merits, ~feasible))[0])


def _routes(job: Job, solutions: np.ndarray) -> tuple[list[list[int | str]], ...] | None:
    pairs = zip(map(job.problem, range(len(solutions))), solutions, strict=True)
    return tuple(p.routes(x) for p, x in pairs if isinstance(p, Routing)) or None

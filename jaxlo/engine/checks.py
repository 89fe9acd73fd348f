"""The last check of a result: that each run's solution has its value."""

import math

import numpy as np

from jaxlo.core.errors import InputError
from jaxlo.job import Job
from jaxlo.problems.landscape import Landscape
from jaxlo.problems.units import UNSCORED
from jaxlo.storage.record import Record


def false_solution(job: Job, records: list[Record]) -> InputError | None:
    wrong = [record for record in records if not _is_true(job.problem(record.run), record)]
    if not wrong:
        return None
    record, name = wrong[0], type(job.algorithm).__name__
    value, found = job.problem(record.run).units.value, record.solution_score
    assert found is not None
    has = "was not evaluated to that" if found == UNSCORED else f"has the value {value(found)}"
    return InputError(
        f"run {record.run} reports the value {value(record.best_score)}, but its solution {has} "
        f"({len(wrong)} of {len(records)} runs are wrong). If {name} is your own, it must pass the "
        "solution behind each new best score to ledger.keep, as ledger.evaluate does. If the "
        "problem is, its score must depend on the solution alone, and agree with its deltas"
    )


def _is_true(problem: Landscape, record: Record) -> bool:
    if record.solution_score is None or record.solution_score == record.best_score:
        return True
    if record.solution_score == UNSCORED or not problem.rounding:
        return False
    # XLA may add up a real function's terms in another order here, and they may cancel.
    values = problem.units.value(np.concatenate(record.history)[:, 1])
    tolerance = math.sqrt(problem.rounding) * np.abs(values[np.isfinite(values)]).max(initial=0)
    return bool(abs(problem.units.value(record.solution_score) - values[-1]) <= tolerance)

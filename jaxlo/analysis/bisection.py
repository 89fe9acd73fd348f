"""The best population size, as in section 4.3 of the GOMEA paper."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxlo.algorithms.base import Algorithm
from jaxlo.algorithms.presets import preset
from jaxlo.analysis.statistics import run_times
from jaxlo.core.errors import InputError, whole_number
from jaxlo.engine.solve import solve
from jaxlo.problems.base import Problem
from jaxlo.storage.result import Result

LARGEST_POPULATION = 100_000
_FIRST_RUNS = 4  # most sizes that fail show it in these
_PRECISION = 16  # the search ends within this fraction of the smallest size that succeeds


class Bisection(NamedTuple):
    population_size: int | None  # None if no size solved every run
    result: Result  # of that size, or else of the largest
    medians: dict[int, float]  # evaluations by size, as tried; infinite if a run was unsolved


def bisect_population(
    problem: Problem | Sequence[Problem],
    algorithm: str | Algorithm = "gomea",
    *,
    runs: int | None = None,
    seed: int = 0,
    max_evaluations: int = 10**8,
    target: float | None = None,
    largest: int = LARGEST_POPULATION,
) -> Bisection:
    """Double the size until every run is solved, and bisect down to the smallest such size.

    Of the sizes that succeed, the one with the fewest median evaluations wins. There are 50 runs by
    default, or one for each of a list of instances.
    """
    problems: list[Any] = list(problem) if isinstance(problem, list | tuple) else [problem]
    usual = 50 if len(problems) == 1 else len(problems)
    runs = usual if runs is None else whole_number("runs", runs, 1)
    if len(problems) not in (1, runs):
        raise InputError(f"a list of {len(problems)} instances makes as many runs, not {runs}")
    settings = algorithm if isinstance(algorithm, Algorithm) else preset(algorithm)
    check_bisectable(settings, problems, target)

    def attempt(sized: Algorithm, count: int) -> Result:
        limits: dict[str, Any] = {"max_evaluations": max_evaluations, "target": target}
        return solve(problems[:count], sized, runs=count, seed=seed, progress=False, **limits)

    return bisect(attempt, settings, runs, whole_number("largest", largest, 2))


def check_bisectable(algorithm: Any, problems: Sequence[Any], target: float | None) -> None:
    if not hasattr(algorithm, "population_size") or not dataclasses.is_dataclass(algorithm):
        raise InputError(f"{type(algorithm).__name__} has no population_size to bisect")
    _with_size(algorithm, 2)
    for problem in problems:
        if target is None and isinstance(problem, Problem) and problem.optimum is None:
            raise InputError(
                f"bisection needs a target, as the optimum of {problem.name} is unknown"
            )


def bisect(
    attempt: Callable[[Algorithm, int], Result], algorithm: Algorithm, runs: int, largest: int
) -> Bisection:
    """`attempt(settings, count)` makes the first `count` runs."""
    medians: dict[int, float] = {}
    best: Any = None

    def succeeds(size: int) -> bool:
        nonlocal best
        for count in (_FIRST_RUNS, runs) if runs > _FIRST_RUNS and size < largest else (runs,):
            result = attempt(_with_size(algorithm, size), count)
            if "interrupted" in result.stop:
                raise KeyboardInterrupt
            if not (is_solved := np.isfinite(run_times(result)).all()):
                break
        medians[size] = float(np.median(run_times(result))) if is_solved else math.inf
        if best is None or best[0] is None or medians[size] < medians[best[0]]:
            best = (size if is_solved else None, result)
        return bool(is_solved)

    low, high = 1, 2
    while not succeeds(high):
        if high == largest:
            return Bisection(best[0], best[1], medians)
        low, high = high, min(2 * high, largest)
    while high - low > max(1, high // _PRECISION):
        middle = (low + high) // 2
        low, high = (low, middle) if succeeds(middle) else (middle, high)
    return Bisection(best[0], best[1], medians)


def _with_size(algorithm: Any, size: int) -> Algorithm:
    return dataclasses.replace(algorithm, population_size=size)

"""A sweep's cells, and the tables and figures that they make."""

import dataclasses
import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxlo.analysis import plots
from jaxlo.analysis.statistics import (
    expected_running_time,
    friedman,
    median_interval,
    run_times,
    wilcoxon,
)
from jaxlo.analysis.sweeps import caveats
from jaxlo.analysis.table import Table
from jaxlo.core.errors import InputError, check_choice
from jaxlo.storage.result import Result

PLOTS = ("convergence", "scalability", "run-times")
_COUNTS = ("problem", "algorithm", "runs", "solved")
_SUMMARY = (*_COUNTS, "evaluations", "low", "high", "ert", "value", "population")


@dataclasses.dataclass(frozen=True, eq=False)
class Cell:
    """With neither a result nor an error, it has not been run."""

    name: str  # of its file
    algorithm: str
    problem: str
    family: str  # the problem, whatever its size
    size: int
    result: Result | None = dataclasses.field(default=None, repr=False)
    error: str | None = dataclasses.field(default=None, repr=False)

    def values(self, measure: str = "evaluations") -> np.ndarray:
        """float64 [runs]: "evaluations" to the target, the best "value", or one of `statistics`.

        An unsolved run has infinite evaluations. An infeasible or NaN value is infinitely bad.
        """
        known = ("evaluations", "value", *(self.result.statistics if self.result else [measure]))
        if measure not in known:
            message = f"{self.algorithm} has no {measure!r} for each run, only {', '.join(known)}"
            warnings.warn(message, RuntimeWarning, stacklevel=2)
        return self._values(measure)

    def _values(self, measure: str) -> np.ndarray:
        result = self.result
        if result is None:
            return np.zeros(0)
        if measure == "evaluations":
            return run_times(result)
        if measure == "value":
            counts = result.feasible & ~np.isnan(result.best_value)
            return np.where(counts, result.best_value, -self.sign * np.inf)
        return result.statistics.get(measure, np.zeros(0))

    @property
    def sign(self) -> int:
        return -1 if self.result and self.result.about["problems"][0]["direction"] == "min" else 1


@dataclasses.dataclass(frozen=True, eq=False)
class Sweep:
    """A measure is "evaluations" (the median), "ert", "success", or the mean of "value" or of
    one of the results' `statistics`."""

    cells: tuple[Cell, ...]

    @property
    def problems(self) -> list[str]:
        return list(dict.fromkeys(cell.problem for cell in self.cells))

    @property
    def algorithms(self) -> list[str]:
        return list(dict.fromkeys(cell.algorithm for cell in self.cells))

    def cell(self, problem: str, algorithm: str) -> Cell:
        check_choice("problem", problem, self.problems)
        check_choice("algorithm", algorithm, self.algorithms)
        return next(c for c in self.cells if (c.problem, c.algorithm) == (problem, algorithm))

    def runs(self) -> Table:
        """A row for each run."""
        rows = []
        for cell in self.cells:
            columns = cell.result.table() if cell.result else {"problem": [], "best_solution": []}
            columns["instance"] = columns.pop("problem")
            del columns["best_solution"]
            place = {"problem": cell.problem, "size": cell.size, "algorithm": cell.algorithm}
            for values in zip(*columns.values(), strict=True):
                rows.append(place | dict(zip(columns, values, strict=True)) | place)
        names = dict.fromkeys(name for row in rows for name in row)
        return Table({name: [row.get(name) for row in rows] for name in names})

    def summary(self) -> Table:
        """A row for each finished cell. "low" and "high" bound the median evaluations, at 95%."""
        rows = [_summary_row(cell, cell.result) for cell in self.cells if cell.result]
        columns = Table.of_rows(_SUMMARY, rows).columns
        if not any(cell.result and "bisection" in cell.result.about for cell in self.cells):
            del columns["population"]
        return Table(columns)

    def table(self, measure: str = "evaluations") -> Table:
        """Problems by algorithms."""
        figure = self._figure(measure)
        self._warn(measure)
        return self._grid(lambda cell: figure(cell) if cell.result else None)

    def against(self, algorithm: str, measure: str = "evaluations") -> Table:
        """The p-values of Wilcoxon's test between each algorithm and this one, run by run."""
        check_choice("algorithm", algorithm, self.algorithms)
        check_choice("measure", measure, ("evaluations", "value", *self._statistics))
        self._warn(measure)
        baselines = {c.problem: c._values(measure) for c in self.cells if c.algorithm == algorithm}

        def p_value(cell: Cell) -> float | None:
            pair = cell._values(measure), baselines[cell.problem]
            is_whole = all(len(values) and not np.isnan(values).any() for values in pair)
            return wilcoxon(*pair) if is_whole and cell.algorithm != algorithm else None

        return self._grid(p_value)

    def ranking(self, measure: str = "evaluations") -> Table:
        """Algorithms by their mean rank over the problems, with Holm's p-value against the first.

        A cell with no result ranks last, and an unfinished sweep has no p-values. By "evaluations",
        an algorithm that left any run unsolved comes after all that did not, as in the GOMEA paper.
        """
        check_choice("measure", measure, ("evaluations", "ert", "success", "value"))
        figure = self._figure(measure)

        def cost(cell: Cell) -> float:
            sign = {"value": -cell.sign, "success": -1}.get(measure, 1)
            return sign * figure(cell) if cell.result else math.inf

        test = friedman(self._matrix(cost))
        gaps = np.sum(self._matrix(lambda c: not c.result or np.isinf(c.values()).any()), axis=0)
        order = np.lexsort((test.mean_ranks, (gaps > 0) & (measure == "evaluations")))
        header = (
            "algorithm",
            "mean rank",
            "problems with unsolved runs",
            "p (Holm)",
            "p (Friedman)",
        )
        names = self.algorithms
        rows = [
            [names[i], test.mean_ranks[i], gaps[i], test.holm[order[0], i], None] for i in order
        ]
        rows[0][3:] = None, test.p_value
        if self._warn(measure):
            rows = [[*row[:3], None, None] for row in rows]
        return Table.of_rows(header, rows)

    def plot(self, kind: str = "convergence") -> Any:
        """A Figure: "convergence" or "run-times" by problem, or "scalability" by family."""
        check_choice("plot", kind, PLOTS)
        self._warn("value" if kind == "convergence" else "evaluations")
        panels: dict[str, dict[str, Any]] = {}
        for cell in self.cells:
            if cell.result and kind == "scalability":
                by_size = panels.setdefault(cell.family, {}).setdefault(cell.algorithm, {})
                if cell.size in by_size:
                    raise InputError(
                        f"{cell.family} has two problems of size {cell.size}; label them apart"
                    )
                by_size[cell.size] = cell.result
            elif cell.result:
                panels.setdefault(cell.problem, {})[cell.algorithm] = cell.result
        drawers: Any = (plots.plot_convergence, plots.plot_scalability, plots.plot_run_times)
        return plots.in_panels(drawers[PLOTS.index(kind)], panels)

    @property
    def _statistics(self) -> list[str]:
        return sorted({name for c in self.cells if c.result for name in c.result.statistics})

    def _warn(self, measure: str) -> bool:
        """Says whether the sweep is unfinished."""
        if measure in ("evaluations", "ert", "success"):
            caveats.if_aimless(self.cells)
        return caveats.if_unfinished(self.cells)

    def _figure(self, measure: str) -> Callable[[Any], float]:
        """The measure of a finished cell."""
        figures: dict[str, Callable[[Any], float]] = {
            "evaluations": lambda cell: float(np.median(cell.values())),
            "ert": lambda cell: expected_running_time(cell.result),
            "success": lambda cell: float(np.isfinite(cell.values()).mean()),
        }
        check_choice("measure", measure, (*figures, "value", *self._statistics))
        return figures.get(measure, lambda cell: _mean(cell._values(measure)))

    def _matrix(self, entry: Callable[[Cell], Any]) -> list[list[Any]]:
        """[problems, algorithms]. The cells come problem by problem."""
        width, entries = len(self.algorithms), list(map(entry, self.cells))
        return [entries[first : first + width] for first in range(0, len(entries), width)]

    def _grid(self, entry: Callable[[Cell], Any]) -> Table:
        rows = zip(self.problems, self._matrix(entry), strict=True)
        first = "(problem)" if "problem" in self.algorithms else "problem"
        return Table.of_rows((first, *self.algorithms), [(name, *row) for name, row in rows])


def _summary_row(cell: Cell, result: Result) -> tuple[Any, ...]:
    times = run_times(result)
    median, low, high = median_interval(times)
    counts = (cell.problem, cell.algorithm, len(times), int(np.isfinite(times).sum()))
    means = (expected_running_time(result), float(cell.values("value").mean()))
    bisected = result.about.get("bisection", {}).get("population_size")
    return (*counts, median, max(low, 1), high, *means, bisected)


def _mean(values: np.ndarray) -> float:
    return float(values.mean()) if len(values) else math.nan

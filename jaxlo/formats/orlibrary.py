"""Readers for OR-Library's multidimensional knapsacks, set covers and generalised assignments.

The files are numbers alone, wrapped anywhere. So only a count that comes out even tells the format.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy

from jaxlo.core.errors import FileError
from jaxlo.formats.entries import MOST_ENTRIES, Instances
from jaxlo.formats.evidence import HEAD, Claim, Outline, Sure
from jaxlo.formats.source import Source
from jaxlo.problems.base import Problem
from jaxlo.problems.constraints.stated import NamedRows
from jaxlo.problems.structured.linear import linear

_WIDEST_OTHER = 4  # cells in a line of a format that could be mistaken for these


class _Numbers:
    """A file's, to be taken in turn."""

    def __init__(self, source: Source) -> None:
        self.source, self.cells, self.place = source, source.data.flattened(), 0
        self.values = source.numbers(self.cells, "an entry")

    def take(self, count: int, what: str) -> np.ndarray:
        if self.place + count > len(self.values):
            raise self.source.error(self.source.last_line, f"the file ends within {what}")
        self.place += count
        return self.values[self.place - count : self.place]

    def wholes(self, count: int, what: str, least: int, most: int) -> np.ndarray:
        values = self.take(count, what)
        cells = self.cells[self.place - count : self.place]
        return self.source.wholes(cells, what, least, most, values)

    def count(self, what: str, least: int = 1) -> int:
        return int(self.wholes(1, what, least, MOST_ENTRIES)[0])


def _instances(source: Source, one: Callable[[_Numbers], Callable[[], Problem]]) -> Instances:
    """A number alone on the first line counts the instances. So may one that is not alone."""
    numbers, errors = _Numbers(source), []
    is_alone = len(source.data) > 0 and source.data.widths[0] == 1
    for is_counted in (is_alone, not is_alone):
        try:
            numbers.place = 0
            count = numbers.count("the number of instances") if is_counted else 1
            instances = [one(numbers) for _ in range(count)]
            if numbers.place == len(numbers.values):
                return instances
            raise source.error(numbers.cells.line(numbers.place), "more follows the last instance")
        except FileError as error:
            errors.append(error)
    raise errors[0]


def _knapsacks(numbers: _Numbers) -> Callable[[], Problem]:
    """The stated optimum is not needed."""
    size, count = numbers.count("the number of items"), numbers.count("the number of constraints")
    numbers.take(1, "the optimum")
    profits = numbers.take(size, f"the {size} profits")
    weights = numbers.take(count * size, f"the {count} x {size} weights").reshape(count, size)
    capacities = numbers.take(count, f"the {count} capacities")
    rows = _named("the weight in knapsack", weights, -np.inf, capacities)
    return lambda: linear(profits, rows, direction="max").replace(labels=range(1, size + 1))


def _cover(numbers: _Numbers) -> Callable[[], Problem]:
    count, size = numbers.count("the number of rows"), numbers.count("the number of columns")
    costs, lists = numbers.take(size, f"the {size} costs"), []
    for row in range(1, count + 1):
        length = numbers.count(f"the number of columns that cover row {row}", 0)
        lists.append(np.unique(numbers.wholes(length, f"a column of row {row}", 1, size)) - 1)
    starts = np.cumsum([0, *map(len, lists)])
    entries = (np.ones(starts[-1], np.int64), np.concatenate(lists), starts)
    rows = _named("the cover of row", scipy.sparse.csr_array(entries, (count, size)), 1, np.inf)
    return lambda: linear(costs, rows).replace(labels=range(1, size + 1))


def _assignment(numbers: _Numbers) -> Callable[[], Problem]:
    """A gene for each agent and job, with that pair as its label."""
    agents, jobs = numbers.count("the number of agents"), numbers.count("the number of jobs")
    costs = numbers.take(agents * jobs, f"the {agents} x {jobs} costs")
    loads = numbers.take(agents * jobs, f"the {agents} x {jobs} resources")
    capacities = numbers.take(agents, f"the {agents} capacities")

    def build() -> Problem:
        genes = np.arange(agents * jobs)
        by_agent = scipy.sparse.csr_array((loads, (genes // jobs, genes)))
        by_job = scipy.sparse.csr_array((np.ones_like(genes), (genes % jobs, genes)))
        rows = [
            _named("the load of agent", by_agent, -np.inf, capacities),
            _named("the number of agents for job", by_job, 1, 1),
        ]
        labels = tuple(itertools.product(range(1, agents + 1), range(1, jobs + 1)))
        return linear(costs, rows).replace(labels=labels)

    return build


def _named(name: str, matrix: Any, lower: Any, upper: Any) -> NamedRows:
    return NamedRows(matrix, lower, upper, [f"{name} {i + 1}" for i in range(matrix.shape[0])])


def _claim(read: Callable[[Source], Instances], reading: str, outline: Outline) -> Claim | None:
    """A short file of narrow lines may add up by chance, so it is only suggested."""
    is_wrapped, is_short = max(outline.widths, default=0) > _WIDEST_OTHER, len(outline.head) < HEAD
    is_plain = (
        outline.head and outline.widths[0] <= 3 and all(map(outline.is_numeric, outline.head))
    )
    if not (is_plain and (is_wrapped or is_short)):
        return None
    try:
        read(outline.source)
    except FileError:
        return None
    return Claim(Sure.DISTINCT if is_wrapped else Sure.FLAWED, reading)


read_mknap = functools.partial(_instances, one=_knapsacks)
read_scp = functools.partial(_instances, one=_cover)
read_gap = functools.partial(_instances, one=_assignment)
claim_mknap = functools.partial(_claim, read_mknap, "a multidimensional knapsack")
claim_scp = functools.partial(_claim, read_scp, "a set cover")
claim_gap = functools.partial(_claim, read_gap, "a generalised assignment")

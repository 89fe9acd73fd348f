"""Readers for files of several instances: OR-Library's bqp, and Pisinger's knapsacks."""

import functools
import itertools
from collections.abc import Callable

from jaxlo.formats.graphs import MOST_ENTRIES, read_entries, symmetric_qubo
from jaxlo.formats.source import Source, number_array
from jaxlo.problems.base import Problem
from jaxlo.problems.graphs import MOST_GENES
from jaxlo.problems.knapsack import knapsack

# All instances are checked, but only those that are asked for are built.
Instances = list[Callable[[], Problem]]


def read_bqp(source: Source) -> Instances:
    rows, what = source.data_rows(), "the number of instances"
    total = source.lone_whole(source.take(rows, what), what, 1, MOST_ENTRIES)
    instances: Instances = []
    for number in range(total):
        header = source.take(rows, f"instance {number + 1} of {total}")
        cells = source.expect(header, 2, "the numbers of variables and entries")
        size = source.whole(header.line, cells[0], "the number of variables", 1, MOST_GENES)
        count = source.whole(header.line, cells[1], "the number of entries", 0, MOST_ENTRIES)
        entries = read_entries(source, itertools.islice(rows, count), size, 1, (count, "entries"))
        instances.append(functools.partial(symmetric_qubo, range(1, size + 1), *entries, "max"))
    source.expect_end(rows, f"{total} instances")
    return instances


def read_pisinger(source: Source) -> Instances:
    rows = source.rows()
    instances: Instances = []
    for header in rows:
        if header.cells[0] != "n":
            continue
        cell = source.expect(header, 2, "'n' and the number of items")[1]
        size = source.whole(header.line, cell, "the number of items", 1, MOST_GENES)
        row = source.take(rows, "the capacity")
        cell = source.expect(row, 2, "'c' and the capacity")[1]
        capacity = source.amount(row.line, cell, "the capacity")
        items = (row for row in rows if row.cells[0] not in ("z", "time"))
        profits, weights = [], []
        for number in range(size):
            row = source.take(items, f"item {number + 1} of {size}")
            _, profit, weight, _ = source.expect(row, 4, "item, profit, weight and taken")
            profits.append(source.amount(row.line, profit, "a profit"))
            weights.append(source.amount(row.line, weight, "a weight"))
        amounts = number_array(profits), number_array(weights)
        instances.append(functools.partial(knapsack, *amounts, capacity))
    if not instances:
        raise source.error(None, "expected the line 'n' with the number of items")
    return instances

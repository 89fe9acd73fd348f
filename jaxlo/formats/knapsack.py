"""The reader for knapsack files."""

from jaxlo.formats.source import Row, Source, number_array
from jaxlo.problems.base import Problem
from jaxlo.problems.graphs import MOST_GENES
from jaxlo.problems.knapsack import knapsack


def read_knapsack(source: Source) -> Problem:
    rows = source.data_rows()
    header = source.take(rows, "the number of items")
    size = source.whole(header.line, header.cells[0], "the number of items", 1, MOST_GENES)
    if source.width(header) == 1:
        header = source.take(rows, "the capacity")
        cell = source.expect(header, 1, "the capacity")[0]
    else:
        cell = source.expect(header, 2, "the number of items and the capacity")[1]
    capacity = source.amount(header.line, cell, "the capacity")
    profits, weights = [], []
    for number in range(size):
        row = source.take(rows, f"item {number + 1} of {size}")
        profit, weight = source.expect(
            row, 2, f"the profit and weight of item {number + 1} of {size}"
        )
        profits.append(source.amount(row.line, profit, "a profit"))
        weights.append(source.amount(row.line, weight, "a weight"))
    if (extra := next(rows, None)) is not None and not _is_packing(extra, size):
        raise source.error(extra.line, f"the header announces {size} items, but more follows")
    source.expect_end(rows, f"{size} items")
    return knapsack(number_array(profits), number_array(weights), capacity)


def _is_packing(row: Row, size: int) -> bool:
    """Some files end with the bits of an optimal solution."""
    return len(row.cells) == size and set(row.cells) <= {"0", "1"}

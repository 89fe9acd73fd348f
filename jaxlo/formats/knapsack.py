"""The reader for knapsack files."""

import numpy as np

from jaxlo.formats.cells import Row
from jaxlo.formats.evidence import Claim, Outline, Sure
from jaxlo.formats.source import Source, number_array
from jaxlo.problems.base import Problem
from jaxlo.problems.structured.graphs import MOST_GENES
from jaxlo.problems.structured.knapsack import knapsack

_LARGEST_USUAL = 10**5  # items


def claim_knapsack(outline: Outline) -> Claim | None:
    if outline.begins(1, 1, 2):
        return Claim(Sure.DISTINCT, "a knapsack")
    if not outline.begins(2, 2) or outline.pairs is None:
        return None
    (size, capacity), items = outline.pairs[0], outline.pairs[1:]
    if size == len(items) and (capacity > 0 or not outline.is_graph):
        sure = Sure.POSSIBLE if size == 1 and outline.is_simple else Sure.LIKELY
        notice = "is read as a knapsack. If it is an edge list, name the format edges."
        do_recur = outline.is_simple and len(np.unique(outline.pairs)) <= len(items) + 2
        return Claim(sure, f"a knapsack of {size:.0f} items", notice * do_recur)
    # A knapsack with lines lost or added must not pass for a graph of scattered edges.
    is_near = size % 1 == 0 and max(2, len(items) / 2) <= size <= _LARGEST_USUAL
    holds_most = (items[:, 1] <= capacity).mean() >= 0.9
    is_suspect = is_near and holds_most and not outline.is_spreadsheet
    return Claim(
        Sure.POSSIBLE if is_suspect or ".kp" in outline.suffixes else Sure.FLAWED,
        f"a knapsack that announces {size:.0f} items and has {len(items)}",
    )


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

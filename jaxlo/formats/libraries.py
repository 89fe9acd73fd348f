"""Readers for files of several instances: OR-Library's bqp, and Pisinger's knapsacks."""

import functools
import itertools
from collections.abc import Iterator

import numpy as np

from jaxlo.formats.cells import Row, Table
from jaxlo.formats.entries import (
    MOST_ENTRIES,
    Instances,
    check_count,
    mirrored,
    quadratic_form,
    read_entries,
    refuse_repeats,
)
from jaxlo.formats.evidence import Claim, Outline, Sure
from jaxlo.formats.source import Source, is_number, shown
from jaxlo.problems.structured.graphs import MOST_GENES
from jaxlo.problems.structured.knapsack import knapsack


def claim_bqp(outline: Outline) -> Claim | None:
    return Claim(Sure.DISTINCT, "OR-Library's QUBOs") if outline.begins(1, 2, 3) else None


def claim_pisinger(outline: Outline) -> Claim | None:
    keys = [row.cells[0].lower() for row in outline.top[:12] if is_number(row.cells[-1])]
    has_items = any(len(row.cells) == 4 and outline.is_numeric(row) for row in outline.top[:12])
    is_found = ("n", "c") in itertools.pairwise(keys) and (has_items or "time" in keys)
    return Claim(Sure.DISTINCT, "Pisinger's knapsacks") if is_found else None


def read_bqp(source: Source) -> Instances:
    """Each is one triangle of a symmetric matrix, to be maximised."""
    what, rest = "the number of instances", source.data[1:]
    total = source.lone_whole(source.take(source.data_rows(), what), what, 1, MOST_ENTRIES)
    instances: Instances = []
    for number in range(total):
        header = source.take(iter(rest), f"instance {number + 1} of {total}")
        cells = source.expect(header, 2, f"the numbers of variables and entries of {number + 1}")
        size = source.whole(header.line, cells[0], "the number of variables", 1, MOST_GENES)
        count = source.whole(header.line, cells[1], "the number of entries", 0, MOST_ENTRIES)
        table, rest = rest[1 : count + 1], rest[count + 1 :]
        labels, ends, values = read_entries(source, table, [range(1, size + 1)])
        check_count(source, table, count, "entries")
        refuse_repeats(source, table, ends)
        instances += quadratic_form(labels, *mirrored(ends, values), "max")
    source.expect_end(iter(rest), f"{total} instances")
    return instances


def read_pisinger(source: Source) -> Instances:
    """The stated optimum and packing are not needed."""
    table = source.table.unpadded()
    starts = np.flatnonzero(table.columns(0).equal("n", any_case=True)).tolist()
    if not starts:
        raise source.error(None, "there is no line 'n' with the number of items")
    _refuse_items(source, table[: starts[0]], "this item comes before the line 'n'")
    instances: Instances = []
    for start, end in itertools.pairwise([*starts, len(table)]):
        rows = iter(table[start:end])
        size = source.whole(*_keyed(source, rows, "n", "the number of items"), 1, MOST_GENES)
        capacity = source.amount(*_keyed(source, rows, "c", "the capacity"))
        words = table[start + 2 : end].columns(0)
        rest = table[start + 2 : end][~words.equal("z", True) & ~words.equal("time", True)]
        items = source.expect_all(rest[:size], 4, "an item's number, profit, weight and 0 or 1")
        check_count(source, items, size, "items")
        _refuse_items(source, rest[size:], f"the header announces {size} items, but more follows")
        numbers = source.numbers(items.columns(0), "an item's number")
        for place in np.flatnonzero(np.diff(numbers) != 1)[:1]:
            raise source.error(items.line(place + 1), f"expected item {numbers[place] + 1:.0f}")
        profits = source.amounts(items.columns(1), "a profit")
        weights = source.amounts(items.columns(2), "a weight")
        instances.append(functools.partial(knapsack, profits, weights, capacity))
    return instances


def _keyed(source: Source, rows: Iterator[Row], key: str, what: str) -> tuple[int, str, str]:
    """The line and the cell of a value behind its key, and `what`."""
    row = source.take(rows, what)
    if len(row.cells) != 2 or row.cells[0].lower() != key:
        found = shown(" ".join(row.cells))
        raise source.error(row.line, f"expected '{key}' and {what}, but found {found}")
    return row.line, row.cells[1], what


def _refuse_items(source: Source, between: Table, cause: str) -> None:
    """Only dashes and names stand between instances."""
    for row in between:
        if len(row.cells) > 1 and all(map(is_number, row.cells)):
            raise source.error(row.line, cause)

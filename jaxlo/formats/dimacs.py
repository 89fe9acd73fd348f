"""The reader for DIMACS CNF."""

import itertools
from collections.abc import Iterator

from jaxlo.formats.source import Row, Source, is_number
from jaxlo.problems.base import Problem
from jaxlo.problems.graphs import MOST_GENES
from jaxlo.problems.tables import from_clauses

_MOST_CLAUSES = 10**9


def read_cnf(source: Source) -> Problem:
    rows = dimacs_rows(source)
    header = source.take(rows, "the line 'p cnf n m'")
    cells = source.expect(header, 4, "the line 'p cnf n m'")
    if [cell.lower() for cell in cells[:2]] != ["p", "cnf"]:
        raise source.error(header.line, "expected the line 'p cnf n m'")
    size = source.whole(header.line, cells[2], "the number of variables", 1, MOST_GENES)
    count = source.whole(header.line, cells[3], "the number of clauses", 0, _MOST_CLAUSES)
    clauses: list[list[int]] = []
    clause: list[int] = []
    for line, cells in rows:
        for cell in cells:
            if len(clauses) == count:
                raise source.error(line, f"the header announces {count} clauses, but more follows")
            if literal := source.whole(line, cell, "a literal", -size, size):
                clause.append(literal)
            else:
                clauses.append(clause)
                clause = []
    if clause:
        raise source.error(line, "the last clause does not end in 0; is the file cut off?")
    if len(clauses) < count:
        raise source.error(
            source.last_line, f"the header announces {count} clauses, but there are {len(clauses)}"
        )
    return from_clauses(clauses, n=size)


def dimacs_rows(source: Source) -> Iterator[Row]:
    """The rows from the first that is no title, without comments, up to SATLIB's closing %."""

    def is_title(row: Row) -> bool:
        return row.cells[0].lower() not in ("p", "h") and not is_number(row.cells[0])

    rows = (row for row in source.rows() if row.cells[0][0] not in "cC")
    return itertools.takewhile(lambda row: row.cells[0] != "%", itertools.dropwhile(is_title, rows))

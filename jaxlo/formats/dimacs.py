"""The readers for DIMACS CNF and WCNF, and for qbsolv's QUBO files, which share their style."""

import itertools
from collections.abc import Iterator

import numpy as np
import scipy.sparse

from jaxlo.formats.graphs import MOST_ENTRIES, read_entries
from jaxlo.formats.source import Row, Source, is_number, number_array
from jaxlo.problems.base import Problem
from jaxlo.problems.graphs import MOST_GENES
from jaxlo.problems.pairwise import maxcut, qubo
from jaxlo.problems.tables import from_clauses

_MOST_WEIGHT_DIGITS = 40


def read_cnf(source: Source) -> Problem:
    rows = dimacs_rows(source)
    size, count, _ = _counts(source, source.take(rows, "the line 'p cnf n m'"), "p cnf n m")
    clauses = [literals for _, _, literals in _clauses(source, rows, size, count, weighted=False)]
    return from_clauses(clauses, n=size).replace(labels=range(1, size + 1))


def read_wcnf(source: Source) -> Problem:
    """With a `p` line a clause is hard from the weight `top` on. Without one, `h` marks it."""
    rows = dimacs_rows(source)
    first = source.take(rows, "a clause")
    size, count, top = None, None, None
    if first.cells[0].lower() == "p":
        form = "p wcnf n m" + " top" * (source.width(first) > 4)
        size, count, rest = _counts(source, first, form)
        top = _weight(source, first.line, rest[0]) if rest else None
    else:
        rows = itertools.chain([first], rows)
    clauses, weights, hard = [], [], []
    for line, cell, literals in _clauses(source, rows, size or MOST_GENES, count, weighted=True):
        weight = None if cell.lower() == "h" else _weight(source, line, cell)
        is_hard = weight is None or (top is not None and weight >= top)
        weights.append(0 if is_hard else source.amount(line, cell, "a weight"))
        clauses.append(literals)
        hard.append(is_hard)
    problem = from_clauses(clauses, number_array(weights), n=size, hard=np.array(hard, bool))
    return problem.replace(labels=range(1, problem.size + 1))


def read_dimacs_graph(source: Source) -> Problem:
    rows = dimacs_rows(source)
    header = source.take(rows, "the line 'p edge n m'")
    size, count, _ = _counts(source, header, "p col n m" if "col" in header.cells else "p edge n m")
    edges = (Row(line, [*cells[1:], "1"][:3]) for line, cells in rows)
    ends, weights = read_entries(source, edges, size, 1, (count, "edges"))
    return maxcut(ends, weights, n=size).replace(labels=range(1, size + 1))


def read_qubo(source: Source) -> Problem:
    rows, form = dimacs_rows(source), "p qubo topology n diagonals couplers"
    header = source.take(rows, f"the line '{form}'")
    if is_number(header.cells[0]):
        return _bare_qubo(source, itertools.chain([header], rows))
    cells = _header_cells(source, header, form)
    size = source.whole(header.line, cells[1], "the number of variables", 1, MOST_GENES)
    diagonals = source.whole(header.line, cells[2], "the number of diagonal entries", 0, size)
    couplers = source.whole(header.line, cells[3], "the number of couplers", 0, MOST_ENTRIES)
    ends, values = read_entries(source, rows, size, 0, (diagonals + couplers, "entries"))
    if (found := int((ends[:, 0] == ends[:, 1]).sum())) != diagonals:
        raise source.error(
            header.line, f"the header announces {diagonals} diagonal entries, but there are {found}"
        )
    return _qubo(ends, values, size)


def _bare_qubo(source: Source, rows: Iterator[Row]) -> Problem:
    """With no header, the variables are the indices that occur."""
    ends, values = read_entries(source, rows, MOST_GENES, 0)
    labels, genes = np.unique(ends, return_inverse=True)
    problem = _qubo(genes.reshape(-1, 2), values, len(labels))
    return problem if labels[-1] < len(labels) else problem.replace(labels=tuple(labels.tolist()))


def _qubo(ends: np.ndarray, values: np.ndarray, size: int) -> Problem:
    return qubo(scipy.sparse.coo_array((values, ends.T), (size, size))).replace(labels=range(size))


def dimacs_rows(source: Source) -> Iterator[Row]:
    """The rows from the first that is no title, without comments, up to SATLIB's closing %."""

    def is_title(row: Row) -> bool:
        return row.cells[0].lower() not in ("p", "h") and not is_number(row.cells[0])

    rows = itertools.dropwhile(
        is_title, (row for row in source.rows() if row.cells[0][0] not in "cC")
    )
    yield from itertools.takewhile(lambda row: row.cells[0] != "%", rows)
    for row in rows:
        if row.cells != ["0"]:
            raise source.error(row.line, "this comes after the % that ends the file")


def _header_cells(source: Source, header: Row, form: str) -> list[str]:
    """Those after `p` and the format's name."""
    cells = source.expect(header, len(form.split()), f"the line '{form}'")
    if [cell.lower() for cell in cells[:2]] != form.split()[:2]:
        raise source.error(header.line, f"expected the line '{form}'")
    return cells[2:]


def _counts(source: Source, header: Row, form: str) -> tuple[int, int, list[str]]:
    size, count, *rest = _header_cells(source, header, form)
    return (
        source.whole(header.line, size, "the number of variables", 1, MOST_GENES),
        source.whole(header.line, count, "the number of clauses", 0, MOST_ENTRIES),
        rest,
    )


def _weight(source: Source, line: int, cell: str) -> int | float:
    """That of a hard clause is only compared, so it need not fit into 64 bits."""
    is_digits = cell.isascii() and cell.isdigit() and len(cell) <= _MOST_WEIGHT_DIGITS
    return int(cell) if is_digits else source.amount(line, cell, "a weight")


def _clauses(
    source: Source, rows: Iterator[Row], size: int, count: int | None, weighted: bool
) -> Iterator[tuple[int, str, list[int]]]:
    """Each clause's first line, its weight as written, and its literals. It may span lines."""
    first_line, weight, found = 0, "", 0
    literals: list[int] = []
    for row in rows:
        for cell in row.cells[: source.width(row)]:
            if not first_line:
                if found == count:
                    raise source.error(
                        row.line, f"the header announces {count} clauses, but more follows"
                    )
                first_line, weight = row.line, cell
                if weighted:
                    continue
            if literal := source.whole(row.line, cell, "a literal", -size, size):
                literals.append(literal)
            else:
                yield first_line, weight, literals
                first_line, literals, found = 0, [], found + 1
        if first_line and count is None:  # with no count, a lost 0 would join two clauses unseen
            break
    if first_line:
        which = "this" if count is None else "the last"
        raise source.error(row.line, f"{which} clause does not end in 0; is the file cut off?")
    if count is not None and found < count:
        raise source.error(
            source.last_line, f"the header announces {count} clauses, but there are {found}"
        )

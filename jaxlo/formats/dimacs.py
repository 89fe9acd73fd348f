"""Readers for DIMACS graphs, CNF and WCNF, and what other formats of that style share."""

import dataclasses
import logging
from typing import NamedTuple

import numpy as np

from jaxlo.formats.cells import Cells, Row, Table
from jaxlo.formats.entries import (
    MOST_ENTRIES,
    Instances,
    check_count,
    each_once,
    graph,
    read_entries,
)
from jaxlo.formats.evidence import HEAD, Claim, Outline, Sure, dimacs_start
from jaxlo.formats.source import Source, completed, is_number, shown
from jaxlo.problems.structured.clauses import exact_sum, from_literals
from jaxlo.problems.structured.graphs import MOST_GENES

_MOST_WEIGHT_DIGITS = 40
_GRAPH_KINDS = ("edge", "edges", "col")

_log = logging.getLogger("jaxlo")


class _Clauses(NamedTuple):
    literals: np.ndarray  # int32 [incidences]
    lengths: np.ndarray  # [clauses]
    firsts: Cells  # [clauses]: the first cell of each, which in WCNF is its weight


def declared_format(row: Row) -> str | None:
    """From the word after `p`, if counts follow it. An edge at a node p has at most one number."""
    if row.cells[0].lower() != "p" or len(row.cells) < 4:
        return None
    kind = "dimacs" if row.cells[1].lower() in _GRAPH_KINDS else row.cells[1].lower()
    has_counts = kind.isalpha() and all(map(is_number, row.cells[2:4]))
    is_known = kind in ("cnf", "wcnf", "qubo", "dimacs") and not row.cells[2].startswith("{")
    return kind if has_counts or is_known else None


def claim_cnf(outline: Outline) -> Claim | None:
    return _claim_clauses(outline, "cnf", "clauses")


def claim_wcnf(outline: Outline) -> Claim | None:
    return _claim_clauses(outline, "wcnf", "weighted clauses")


def _claim_clauses(outline: Outline, kind: str, reading: str) -> Claim | None:
    sure = _how_like_clauses(outline, kind == "wcnf")
    if f".{kind}" in outline.suffixes:
        sure = sure or Sure.POSSIBLE
    return Claim(sure, reading) if sure else None


def _how_like_clauses(outline: Outline, is_weighted: bool) -> Sure | None:
    """With no header. As a rule only WCNF goes without, but no weight is negative."""
    first = outline.dimacs_start
    if first is None or not (first.cells[0].lower() == "h" or _ends_in_zero(outline.source, first)):
        return None
    table = _without_comments(outline.source.table.from_line(first.line))
    words, lasts = table.columns(0), table.cells[table.firsts + table.widths - 1]
    initials, is_hard = words.bytes_at(0), words.equal("h", any_case=True)
    ended = _zeros(lasts)
    is_signed = (initials == ord("-")).any()
    if ((initials > ord("9")) & ~is_hard)[:HEAD].any() or (
        table.widths[ended] < 3 - is_signed
    ).all():
        return None
    for place in ended[is_hard[ended]][:1]:
        return Sure.DISTINCT if is_weighted and is_number(table.row(place).cells[1]) else None
    is_long = table.widths.max() > 3
    # The last one may be cut off, and then the reader says so.
    are_ended = len(ended) == len(table) or (
        is_long and ended[-1] + 2 == len(ended) + 1 == len(table)
    )
    if not are_ended or is_weighted == is_signed:
        return None
    cells = table.flattened()
    is_telling = is_long or (cells.bytes_at(0) == ord("-")).any()
    return Sure.LIKELY if is_telling and len(_zeros(cells)) <= len(table) else Sure.POSSIBLE


def _ends_in_zero(source: Source, row: Row) -> bool:
    last = row.cells[source.width(row) - 1]
    return source.width(row) > 1 and is_number(last) and not float(last.replace(",", "."))


def read_dimacs(source: Source) -> Instances:
    """An edge may be listed from both of its ends. Lines `n` weigh vertices, and cut nothing."""
    header, table = dimacs_parts(source, "the line 'p edge n m'")
    kind = next((cell for cell in header.cells[1:2] if cell.lower() in _GRAPH_KINDS), "edge")
    size, count, _ = _counts(source, header, f"p {kind.lower()} n m", "vertices", "edges")
    table = table[1:][~table[1:].columns(0).equal("n", any_case=True)]
    for place in np.flatnonzero(~table.columns(0).equal("e", any_case=True) | (table.widths < 3))[
        :1
    ]:
        line, cells = table.row(place)
        raise source.error(
            line, f"expected 'e' and two vertices, but found {shown(' '.join(cells))}"
        )
    table = dataclasses.replace(table, firsts=table.firsts + 1, widths=table.widths - 1)
    is_weighted = 2 * int((table.widths > 2).sum()) > len(table)
    labels, ends, weights = read_entries(source, table, [range(1, size + 1)], is_weighted)
    ends, weights = each_once(source, table.line, ends, weights)
    if len(ends) != count:  # files count either the edges or their lines
        check_count(source, table, count, "edges")
    return graph(labels, ends, weights)


def read_cnf(source: Source) -> Instances:
    first, table = dimacs_parts(source, "the line 'p cnf n m'")
    size, count = None, None
    if not is_number(first.cells[0]):
        (size, count, _), table = _counts(source, first, "p cnf n m"), table[1:]
    literals, lengths, _ = _clauses(source, table, size, count, is_weighted=False)
    return _formula(
        literals, lengths, np.ones(len(lengths), np.int64), size, np.zeros(len(lengths), bool)
    )


def read_wcnf(source: Source) -> Instances:
    """With a `p` line a clause is hard from the weight `top` on. Without one, `h` marks it."""
    first, table = dimacs_parts(source, "a clause")
    size, count, top = None, None, None
    if first.cells[0].lower() == "p":
        form = "p wcnf n m" + " top" * (source.width(first) > 4)
        (size, count, rest), table = _counts(source, first, form), table[1:]
        top = _weight(source, first.line, rest[0]) if rest else None
    literals, lengths, cells = _clauses(source, table, size, count, is_weighted=True)
    is_hard = cells.equal("h", any_case=True)
    if top is not None:
        values, are_odd = source.sure_numbers(cells)
        is_hard |= completed(
            cells,
            (values >= top).astype(np.int64),
            are_odd & ~is_hard,
            lambda line, cell: int(_weight(source, line, cell) >= top),
        ).astype(bool)
    soft = source.amounts(cells[~is_hard], "a weight")
    if soft.dtype.kind == "i" and exact_sum(soft) >= 2**63:
        _log.warning(
            "%s: the soft weights add up to over 63 bits, so sums are rounded.", source.path
        )
        soft = soft.astype(np.float64)
    weights = np.zeros(len(cells), soft.dtype)
    weights[~is_hard] = soft
    return _formula(literals, lengths, weights, size, is_hard)


def _formula(
    literals: np.ndarray,
    lengths: np.ndarray,
    weights: np.ndarray,
    size: int | None,
    is_hard: np.ndarray,
) -> Instances:
    labels = range(1, (size or int(np.abs(literals).max(initial=1))) + 1)
    return [
        lambda: from_literals(literals, lengths, weights, len(labels), is_hard).replace(
            labels=labels
        )
    ]


def dimacs_parts(source: Source, what: str) -> tuple[Row, Table]:
    """The first row that is no title, and all from it up to SATLIB's %, without comments."""
    first = source.take(filter(None, [dimacs_start(source)]), what)
    table = source.table.from_line(first.line)
    body = _without_comments(table)
    for end in np.flatnonzero(table.columns(0).equal("%"))[:1]:
        for row in table[end + 1 :]:
            if row.cells != ["0"] and row.cells[0][0] not in "cC":
                raise source.error(row.line, "this comes after the % that ends the file")
    return first, body


def _without_comments(table: Table) -> Table:
    words = table.columns(0)
    is_kept = words.bytes_at(0) | 32 != ord("c")
    for end in np.flatnonzero(words.equal("%"))[:1]:
        is_kept[end:] = False
    return table[is_kept].unpadded()


def header_cells(source: Source, header: Row, form: str) -> list[str]:
    """Those after `p` and the format's name."""
    cells = source.expect(header, len(form.split()), f"the line '{form}'")
    if [cell.lower() for cell in cells[:2]] != form.split()[:2]:
        raise source.error(header.line, f"expected the line '{form}'")
    return cells[2:]


def _counts(
    source: Source, header: Row, form: str, genes: str = "variables", items: str = "clauses"
) -> tuple[int, int, list[str]]:
    size, count, *rest = header_cells(source, header, form)
    return (
        source.whole(header.line, size, f"the number of {genes}", 1, MOST_GENES),
        source.whole(header.line, count, f"the number of {items}", 0, MOST_ENTRIES),
        rest,
    )


def _weight(source: Source, line: int, cell: str) -> int | float:
    """That of a hard clause is only compared, so it need not fit into 64 bits."""
    is_digits = cell.isascii() and cell.isdigit() and len(cell) <= _MOST_WEIGHT_DIGITS
    return int(cell) if is_digits else source.amount(line, cell, "a weight")


def _clauses(
    source: Source, table: Table, size: int | None, count: int | None, is_weighted: bool
) -> _Clauses:
    """A clause ends at a 0, and under a header that counts the clauses it may span lines."""
    cells = table.flattened()
    ends = _zeros(cells)
    if is_weighted:  # of zeros in a row, every other is a weight; so is one at the very start
        is_new = np.diff(ends, prepend=-2) > 1
        run_starts = np.maximum.accumulate(np.where(is_new, ends, 0))
        ends = ends[(ends - run_starts + (run_starts == 0)) % 2 == 0]
    is_literal = np.ones(len(cells), bool)
    is_literal[ends] = False
    if count is None:  # a lost 0 would join two clauses unseen
        for row in np.flatnonzero(is_literal[np.cumsum(table.widths) - 1])[:1]:
            raise source.error(
                table.line(row), "this clause does not end in 0; is the file cut off?"
            )
    starts = np.concatenate([[0], ends + 1])
    if is_weighted:
        is_literal[starts[starts < len(cells)]] = False
    most = size or MOST_GENES
    literals = source.wholes(cells[is_literal], "a literal", -most, most)
    if not literals.all():
        line = cells[is_literal].line(np.argmin(literals != 0))
        raise source.error(line, "write the end of a clause as 0")
    if count is not None and len(ends) >= count and starts[count] < len(cells):
        raise source.error(
            cells.line(starts[count]), f"the header announces {count} clauses, but more follows"
        )
    if starts[-1] < len(cells):
        raise source.error(
            cells.line(-1), "the last clause does not end in 0; is the file cut off?"
        )
    if count is not None and len(ends) < count:
        raise source.error(
            source.last_line, f"the header announces {count} clauses, but there are {len(ends)}"
        )
    return _Clauses(literals, ends - starts[:-1] - is_weighted, cells[starts[:-1]])


def _zeros(cells: Cells) -> np.ndarray:
    """The places of the cells that are 0, in any spelling."""
    first = cells.bytes_at(0)
    is_signed = (first < ord("0")) & (cells.bytes_at(1) == ord("0"))
    places = np.flatnonzero((first == ord("0")) | is_signed)
    values, are_odd = cells[places].plain_numbers()
    return places[(values == 0) & ~are_odd]

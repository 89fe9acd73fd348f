"""The reader for sums of tables, as in the GOMEA paper's NK files."""

from collections.abc import Iterator

from jaxlo.formats.source import Row, Source, shown
from jaxlo.problems.base import Problem
from jaxlo.problems.graphs import MOST_GENES
from jaxlo.problems.tables import from_tables

_LONGEST_SCOPE = 26


def read_nk(source: Source) -> Problem:
    rows = source.data_rows()
    header = source.take(rows, "the header 'n m'")
    cells = source.expect(header, 2, "the numbers of genes and subfunctions")
    size = source.whole(header.line, cells[0], "the number of genes", 1, MOST_GENES)
    count = source.whole(header.line, cells[1], "the number of subfunctions", 1, MOST_GENES)
    scopes, tables = [], []
    for number in range(count):
        row = source.take(rows, f"subfunction {number + 1} of {count}")
        k = source.whole(
            row.line, row.cells[0], "a subfunction's number of genes", 1, _LONGEST_SCOPE
        )
        genes = source.expect(row, k + 1, f"{k} and then {k} genes")[1:]
        scopes.append([source.whole(row.line, gene, "a gene", 0, size - 1) for gene in genes])
        tables.append(_read_table(source, rows, k))
    source.expect_end(rows, f"{count} subfunctions")
    return from_tables(scopes, tables, n=size)


def _read_table(source: Source, rows: Iterator[Row], k: int) -> list[int | float]:
    """The rows may come in any order."""
    entries: dict[int, int | float] = {}
    while len(entries) < 2**k:
        row = source.take(rows, f"entry {len(entries) + 1} of a table of {2**k}")
        pattern, value = source.expect(row, 2, f"{k} bits and a value")
        if len(pattern) != k or set(pattern) - {"0", "1"}:
            raise source.error(row.line, f"expected {k} bits, but found {shown(pattern)}")
        if int(pattern, 2) in entries:
            raise source.error(row.line, f"this table already has an entry for {pattern}")
        entries[int(pattern, 2)] = source.number(row.line, value, "the value")
    return [entries[index] for index in range(2**k)]

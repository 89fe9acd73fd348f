"""The reader for Matrix Market files."""

from jaxlo.formats.graphs import MOST_ENTRIES, read_entries
from jaxlo.formats.source import Row, Source
from jaxlo.problems.base import Problem
from jaxlo.problems.graphs import MOST_GENES
from jaxlo.problems.pairwise import maxcut


def read_mtx(source: Source) -> Problem:
    banner, rows = source.take(source.rows(), "the banner"), source.data_rows()
    header = source.take(rows, "the header")
    cells = source.expect(header, 3, "the numbers of rows, columns and entries")
    size = source.whole(header.line, cells[0], "the number of rows", 1, MOST_GENES)
    source.whole(header.line, cells[1], "the number of columns", size, size)
    count = source.whole(header.line, cells[2], "the number of entries", 0, MOST_ENTRIES)
    if "pattern" in banner.cells:
        rows = (Row(line, [*cells, "1"]) for line, cells in rows)
    ends, weights = read_entries(source, rows, size, 1, (count, "entries"))
    return maxcut(ends, weights, n=size).replace(labels=range(1, size + 1))

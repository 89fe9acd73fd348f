"""Readers for square matrices, in Matrix Market's format or as bare rows of numbers."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxlo.formats.cells import Row
from jaxlo.formats.entries import (
    MOST_ENTRIES,
    Instances,
    check_count,
    each_once,
    graph,
    mirrored,
    quadratic_form,
    read_entries,
    refuse_repeats,
    warn_of_loops,
)
from jaxlo.formats.evidence import Claim, Outline, Sure
from jaxlo.formats.source import Source
from jaxlo.problems.structured.graphs import MOST_GENES

_BANNER_WORDS = (
    ("matrix",),
    ("coordinate", "array"),
    ("real", "integer", "pattern", "double", "unsigned-integer"),
    ("general", "symmetric"),
)


class _Matrix(NamedTuple):
    labels: range
    ends: np.ndarray  # [entries, 2]
    values: np.ndarray  # [entries]
    line_of: Callable[[int], int]  # from an entry's number
    is_triangle: bool = False  # of a symmetric matrix


def claim_mtx(outline: Outline) -> Claim | None:
    if not outline.begins(3) or len(outline.head) < 2:
        return None
    rows, columns, count = outline.head[0].cells[:3]
    if ".mtx" in outline.suffixes or (
        rows == columns and count == str(len(outline.source.data) - 1)
    ):
        sure = Sure.LIKELY if outline.widths[1] == 2 else Sure.POSSIBLE
        return Claim(sure, "Matrix Market without its first line")
    return None


def claim_adjacency(outline: Outline) -> Claim | None:
    if (matrix := _doubtful_square(outline)) is None:
        return None
    # As a QUBO, such a matrix would leave nothing to find.
    is_plain = (matrix == matrix.T).all() and not matrix.diagonal().any() and (matrix >= 0).all()
    return Claim(Sure.LIKELY if is_plain else Sure.POSSIBLE, "a graph's adjacency matrix")


def claim_matrix(outline: Outline) -> Claim | None:
    if _doubtful_square(outline) is None:
        return None
    is_alone = ".qubo" in outline.suffixes and outline.nodes is None  # no indices, so no entries
    return Claim(Sure.DISTINCT if is_alone else Sure.POSSIBLE, "a QUBO's matrix")


def _doubtful_square(outline: Outline) -> np.ndarray | None:
    """[n, n]: the file's numbers, if they form a square and are not plainly a few edges."""
    size = outline.widths[0] if outline.head else 0
    if size < 2 or not outline.begins(*[size] * min(size, len(outline.head))):
        return None
    if len(outline.head) > size or len(table := outline.source.data.unpadded()) != size:
        return None
    values, are_odd = table.flattened().plain_numbers()
    # A single slip leaves it a matrix, whose reader names the slip.
    if are_odd.sum() > (size > 3) or (table.widths != size).any():
        return None
    matrix = values.reshape(size, size)
    if not outline.is_simple:
        return matrix
    is_shaped = not all(
        part.any() for part in (matrix.diagonal(), np.tril(matrix, -1), np.triu(matrix, 1))
    )
    if size == 3 and is_shaped:  # triangular, or with a zero diagonal
        return matrix
    # Three edges can be symmetric by chance, as in 1 2 3, 2 3 4, 3 4 5.
    is_symmetric = size == 3 and (matrix == matrix.T).all()
    if is_symmetric and (outline.is_spreadsheet or (matrix <= 0).any()):
        return matrix
    has_weights = size == 3 and ((matrix[:, 2] % 1 != 0) | (matrix[:, 2] < 0)).any()
    is_plain = (has_weights or outline.is_gapless) and not outline.diagonal_line
    return None if size == 2 or is_plain or outline.is_connected else matrix


def read_mtx(source: Source) -> Instances:
    return _as_graph(source, _read_market(source))


def read_adjacency(source: Source) -> Instances:
    return _as_graph(source, _read_matrix(source))


def read_matrix(source: Source) -> Instances:
    """x'Qx, in which both triangles count."""
    labels, ends, values, _, is_triangle = _read_matrix(source)
    return quadratic_form(labels, *(mirrored(ends, values) if is_triangle else (ends, values)))


def _as_graph(source: Source, matrix: _Matrix) -> Instances:
    """An edge may stand in either triangle or in both."""
    warn_of_loops(source, matrix.line_of, matrix.ends, "matrix")
    return graph(matrix.labels, *each_once(source, matrix.line_of, matrix.ends, matrix.values))


def market_banner(source: Source) -> Row | None:
    rows = itertools.islice(source.rows(), 10)
    return next((row for row in rows if row.cells[0].lower().endswith("%matrixmarket")), None)


def _read_matrix(source: Source) -> _Matrix:
    if market_banner(source):
        return _read_market(source)
    size = source.width(source.take(source.data_rows(), "a row of the matrix"))
    table = source.expect_all(source.data, size, f"a row of {size} numbers")
    if len(table) != size:
        raise source.error(source.last_line, f"there are {size} columns, but {len(table)} rows")
    values = source.numbers(table.flattened(), "an entry")
    places = np.flatnonzero(values)
    ends = np.stack(np.divmod(places, size), axis=1)
    return _Matrix(range(size), ends, values[places], lambda place: table.line(ends[place, 0]))


def _read_market(source: Source) -> _Matrix:
    header, table = source.take(source.data_rows(), "the size of the matrix"), source.data[1:]
    layout, field, symmetry = _kind(source)
    if field is None:
        field = "pattern" if (table.unpadded().widths == 2).all() else "real"
    is_array, is_triangle = layout == "array", symmetry == "symmetric"
    what = "the numbers of rows and columns" + " and entries" * (not is_array)
    cells = source.expect(header, 2 if is_array else 3, what)
    size = source.whole(header.line, cells[0], "the number of rows", 1, MOST_GENES)
    source.whole(header.line, cells[1], "the number of columns of a square matrix", size, size)
    labels = range(1, size + 1)
    if is_array:
        table = source.expect_all(table, 1, "one number")
        check_count(source, table, size * (size + 1) // 2 if is_triangle else size**2, "entries")
        values = source.numbers(table.columns(0), "an entry")
        columns, rows = np.triu_indices(size, 0 if is_triangle else -size)
        ends, is_set = np.stack([rows, columns], axis=1), values != 0
        return _Matrix(labels, ends[is_set], values[is_set], table[is_set].line, is_triangle)
    count = source.whole(header.line, cells[2], "the number of entries", 0, MOST_ENTRIES)
    _, ends, values = read_entries(source, table, [labels], field != "pattern")
    check_count(source, table, count, "entries")
    # In a general matrix, i j and j i are two entries.
    refuse_repeats(source, table, ends if is_triangle else ends + np.array([0, size]))
    return _Matrix(labels, ends, values, table.line, is_triangle)


def _kind(source: Source) -> tuple[str, str | None, str]:
    """The layout, the kind of number and the symmetry."""
    if (banner := market_banner(source)) is None:
        return "coordinate", None, "general"
    words = [cell.lower() for cell in source.expect(banner, 5, "%%MatrixMarket and four words")[1:]]
    for word, known in zip(words, _BANNER_WORDS, strict=True):
        if word not in known:
            raise source.error(banner.line, f"expected {' or '.join(known)}, but found {word!r}")
    return words[1], words[2], words[3]

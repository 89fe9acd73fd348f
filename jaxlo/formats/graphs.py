"""Readers for `i j value` under a header of numbers: MAXCUT, sparse QUBOs and spin glasses."""

import logging
from decimal import Decimal

import numpy as np

from jaxlo.formats.cells import Row, Table
from jaxlo.formats.entries import (
    MOST_ENTRIES,
    Instances,
    check_count,
    graph,
    mirrored,
    quadratic_form,
    read_entries,
    refuse_repeats,
)
from jaxlo.formats.evidence import Claim, Outline, Sure
from jaxlo.formats.source import Source
from jaxlo.problems.base import Problem
from jaxlo.problems.structured.graphs import MOST_GENES
from jaxlo.problems.structured.pairwise import ising_from_edges

_log = logging.getLogger("jaxlo")


def claim_maxcut(outline: Outline) -> Claim | None:
    if _has_counts(outline):
        sure = Sure.POSSIBLE if outline.diagonal_line else Sure.LIKELY
        return Claim(sure, "a graph under the header 'n m'")
    if not (outline.begins(2, 2) or outline.begins(3, 3)) or outline.pairs is None:
        return None
    (size, count), edges = outline.pairs[0], outline.pairs[1:]
    if not len(edges):
        return None
    if edges.max() > size - (edges.min() == 0 and outline.nodes is not None):
        has_slip = outline.begins(2) and count == len(edges) > size and (edges <= size).mean() > 0.9
        reading = "a graph with an index out of range"
        return Claim(Sure.LIKELY, reading) if has_slip and not outline.is_spreadsheet else None
    # No label is as large as the second number, so it is hardly one itself.
    stands_out = count > size + 1 and size > 1
    if outline.begins(3):
        is_counted = stands_out and count == len(edges)
        return Claim(Sure.POSSIBLE, "'n m' with a stray third number") if is_counted else None
    if count == len(edges):
        reading = f"a graph of {size:.0f} vertices and {count:.0f} edges"
        notice = f"is read as {reading}. If it begins with an edge, name the format edges."
        return Claim(Sure.LIKELY, reading, notice * bool(count < size))
    is_cut_off = stands_out or (count > len(edges) > 1 and not outline.is_connected)
    sure = Sure.LIKELY if is_cut_off and not outline.is_spreadsheet else Sure.FLAWED
    return Claim(sure, f"a graph that announces {count:.0f} edges and has {len(edges)}")


def claim_sparse(outline: Outline) -> Claim | None:
    reading = "a QUBO under the header 'n m'"
    if not _has_counts(outline):
        is_named = ".sparse" in outline.suffixes and outline.begins(3)
        return Claim(Sure.POSSIBLE, reading) if is_named else None
    if not (line := outline.diagonal_line):
        return Claim(Sure.POSSIBLE, reading)
    notice = (
        f"has a diagonal entry on line {line}, so it is read as a QUBO, to be minimised. If it is "
        "a graph with a self-loop, name the format maxcut."
    )
    return Claim(Sure.LIKELY, reading, notice)


def _has_counts(outline: Outline) -> bool:
    """Whether two numbers stand alone, or above longer rows."""
    if outline.widths == [2] and outline.pairs is not None:  # are there so many pairs?
        size, count = outline.pairs[0].tolist()
        return 2 * count <= size * (size + 1) > 0
    is_first = outline.begins(2) and outline.head[0].cells[0] != "0"
    return is_first and outline.widths[1:2] not in ([1], [2])


def claim_ising(outline: Outline) -> Claim | None:
    if outline.begins(2, 1) or (outline.begins(1, 1) and outline.widths[2:3] not in ([1], [2])):
        return Claim(Sure.DISTINCT, "a spin glass")
    return None


def read_maxcut(source: Source) -> Instances:
    return graph(*_read_counted(source, "edges"))


def read_sparse(source: Source) -> Instances:
    """One triangle of a symmetric matrix, so an entry off the diagonal counts twice."""
    labels, ends, values = _read_counted(source, "entries")
    return quadratic_form(labels, *mirrored(ends, values))


def read_ising(source: Source) -> Problem:
    rows = source.data_rows()
    first = source.take(rows, "the number of spins")
    if source.width(first) == 2:
        return _read_with_ground_state(source, first, source.take(rows, "the number of edges"))
    size = source.lone_whole(first, "the number of spins", 1, MOST_GENES)
    what = "the ground energy per spin"
    second = source.take(rows, what)
    energy = size * source.number(second.line, source.expect(second, 1, what)[0], what)
    labels, ends, couplings = _read_couplings(source, source.data[2:], range(1, size + 1))
    if second.cells[0] == str(len(ends)) and len(ends) > 1:
        raise source.error(
            second.line, "this counts the edges, so it is no energy; for a graph write 'n m' above"
        )
    if not len(ends) or abs(energy) > 1.001 * np.abs(couplings, dtype=float).sum():
        raise source.error(
            second.line, "the couplings cannot add up to this energy; is the file cut off?"
        )
    problem = ising_from_edges(size, ends, couplings)
    # The energy is printed rounded, so it names the optimum only where energies are whole and
    # its digits leave one choice. One that is not negative is a placeholder.
    last_digit = 10.0 ** min(int(Decimal(second.cells[0].replace(",", ".")).as_tuple().exponent), 0)
    is_whole = problem.units.scale == 1 and abs(energy - round(energy)) < 0.1
    is_exact = is_whole and energy < 0 and size * last_digit <= 1
    return problem.replace(optimum=round(energy) if is_exact else None, labels=labels)


def _read_with_ground_state(source: Source, first: Row, second: Row) -> Problem:
    energy, state = source.number(first.line, first.cells[0], "the ground energy"), first.cells[1]
    if set(state) - {"0", "1"}:
        raise source.error(first.line, "the ground state must be a string of 0 and 1")
    count = source.lone_whole(second, "the number of edges", 0, MOST_ENTRIES)
    labels, ends, couplings = _read_couplings(source, source.data[2:], range(len(state)))
    check_count(source, source.data[2:], count, "edges")
    problem = ising_from_edges(len(state), ends, couplings)
    actual = problem.evaluate([int(spin) for spin in state]).item()
    if abs(actual - energy) > 1e-4 * max(abs(actual), 1) * (problem.units.scale != 1):
        raise source.error(first.line, f"the ground state's energy is {actual}, not {energy}")
    return problem.replace(optimum=actual, labels=labels)


def _read_couplings(
    source: Source, table: Table, indices: range
) -> tuple[range, np.ndarray, np.ndarray]:
    labels, ends, couplings = read_entries(source, table, [indices])
    refuse_repeats(source, table, ends)
    return labels, ends.astype(np.int64), couplings


def _read_counted(source: Source, what: str) -> tuple[range, np.ndarray, np.ndarray]:
    """The indices count from 1, or from 0 if that occurs and n does not."""
    header, table = source.take(source.data_rows(), "the header 'n m'"), source.data[1:]
    cells = source.expect(header, 2, f"the numbers of vertices and {what}")
    size = source.whole(header.line, cells[0], "the number of vertices", 1, MOST_GENES)
    count = source.whole(header.line, cells[1], f"the number of {what}", 0, MOST_ENTRIES)
    is_bare = what == "edges" and len(table) > 1 and (table.unpadded(2).widths == 2).all()
    indices = [range(1, size + 1), range(size)]
    labels, ends, values = read_entries(source, table, indices, not is_bare)
    check_count(source, table, count, what)
    refuse_repeats(source, table, ends)
    if not labels[0]:
        _log.info("%s has the index 0 and not %d, so it counts from 0.", source.path, size)
    return labels, ends, values

"""Readers for lists of `i j value`: MAXCUT graphs, Ising spin glasses and sparse QUBOs."""

import logging
from collections.abc import Iterator
from decimal import Decimal

import numpy as np
import scipy.sparse

from jaxlo.formats.source import Row, Source, number_array
from jaxlo.problems.base import Problem
from jaxlo.problems.graphs import MOST_GENES
from jaxlo.problems.pairwise import ising_from_edges, maxcut, qubo

MOST_ENTRIES = 10**9

_log = logging.getLogger("jaxlo")


def read_maxcut(source: Source) -> Problem:
    labels, ends, weights = _read_counted(source, "edges")
    return maxcut(ends, weights, n=len(labels)).replace(labels=labels)


def read_sparse(source: Source) -> Problem:
    return symmetric_qubo(*_read_counted(source, "entries"), "min")


def symmetric_qubo(labels: range, ends: np.ndarray, values: np.ndarray, direction: str) -> Problem:
    """From one triangle of a symmetric matrix, so an entry off the diagonal counts twice."""
    mirrored = ends[:, 0] != ends[:, 1]
    places = np.concatenate([ends, ends[mirrored, ::-1]]).T
    entries = (np.concatenate([values, values[mirrored]]), places)
    matrix = scipy.sparse.coo_array(entries, (len(labels),) * 2)
    return qubo(matrix, direction=direction).replace(labels=labels)


def read_ising(source: Source) -> Problem:
    rows = source.data_rows()
    first = source.take(rows, "the number of spins")
    if source.width(first) == 2:
        return _read_with_ground_state(source, first, rows)
    size = source.lone_whole(first, "the number of spins", 1, MOST_GENES)
    what = "the ground energy per spin"
    second = source.take(rows, what)
    energy = size * source.number(second.line, source.expect(second, 1, what)[0], what)
    ends, couplings = read_entries(source, rows, size, first_index=1)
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
    return problem.replace(optimum=round(energy) if is_exact else None, labels=range(1, size + 1))


def _read_with_ground_state(source: Source, first: Row, rows: Iterator[Row]) -> Problem:
    energy, state = source.number(first.line, first.cells[0], "the ground energy"), first.cells[1]
    if set(state) - {"0", "1"}:
        raise source.error(first.line, "the ground state must be a string of 0 and 1")
    second = source.take(rows, "the number of edges")
    count = source.lone_whole(second, "the number of edges", 0, MOST_ENTRIES)
    problem = ising_from_edges(
        len(state), *read_entries(source, rows, len(state), 0, (count, "edges"))
    )
    actual = problem.evaluate([int(spin) for spin in state]).item()
    if abs(actual - energy) > 1e-4 * max(abs(actual), 1) * (problem.units.scale != 1):
        raise source.error(first.line, f"the ground state's energy is {actual}, not {energy}")
    return problem.replace(optimum=actual, labels=range(len(state)))


def _read_counted(source: Source, what: str) -> tuple[range, np.ndarray, np.ndarray]:
    """The indices count from 1, or from 0 if that occurs and n does not."""
    rows = source.data_rows()
    header = source.take(rows, "the header 'n m'")
    cells = source.expect(header, 2, f"the numbers of vertices and {what}")
    size = source.whole(header.line, cells[0], "the number of vertices", 1, MOST_GENES)
    count = source.whole(header.line, cells[1], f"the number of {what}", 0, MOST_ENTRIES)
    entries = list(rows)
    if what == "edges" and all(source.width(row) == 2 for row in entries) and len(entries) > 1:
        entries = [Row(line, [*cells[:2], "1"]) for line, cells in entries]
    indices = {cell for row in entries for cell in row.cells[:2]}
    first = 0 if {"0", "0.0"} & indices and not {str(size), f"{size}.0"} & indices else 1
    ends, values = read_entries(source, iter(entries), size, first, (count, what))
    if not first:
        _log.info("%s has the index 0 and not %d, so it counts from 0.", source.path, size)
    return range(first, first + size), ends, values


def read_entries(
    source: Source,
    rows: Iterator[Row],
    size: int,
    first_index: int,
    announced: tuple[int, str] | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """The remaining rows as ends [m, 2], counted from 0, and values [m]. No pair may come twice."""
    lines, indices, values = [], [], []
    last_index = size - 1 + first_index
    known: dict[str, int] = {}  # an index comes many times
    for row in rows:
        first, second, value = source.expect(row, 3, "two indices and a value")
        for cell in (first, second):
            if (index := known.get(cell)) is None:
                index = known[cell] = source.whole(
                    row.line, cell, "an index", first_index, last_index
                )
            indices.append(index)
        values.append(source.number(row.line, value, "the value"))
        lines.append(row.line)
    if announced is not None and len(lines) != announced[0]:
        line = lines[announced[0]] if len(lines) > announced[0] else source.last_line
        raise source.error(
            line, f"the header announces {announced[0]} {announced[1]}, but there are {len(lines)}"
        )
    ends = np.array(indices, np.int64).reshape(-1, 2) - first_index
    refuse_repeats(source, ends, lines)
    return ends, number_array(values)


def refuse_repeats(source: Source, ends: np.ndarray, lines: list[int]) -> None:
    """A pair given twice could mean its sum, the later value or a mirror image."""
    pairs = ends.min(axis=1) * (ends.max(initial=0) + 1) + ends.max(axis=1)
    _, firsts, owners = np.unique(pairs, return_index=True, return_inverse=True)
    if len(repeats := np.flatnonzero(firsts[owners] != np.arange(len(pairs)))):
        earlier = lines[firsts[owners[repeats[0]]]]
        raise source.error(
            lines[repeats[0]], f"this pair is already on line {earlier}; give each pair once"
        )

"""Lines of `i j value`, which most formats end in, and the problems that are made of them."""

import logging
from collections.abc import Callable, Hashable, Sequence

import numpy as np
import scipy

from jaxlo.formats.cells import Table, earliest_places
from jaxlo.formats.source import Source
from jaxlo.problems.base import Problem
from jaxlo.problems.structured.pairwise import maxcut, qubo

MOST_ENTRIES = 10**9

# A reader checks the whole file. An instance is built if it is asked for, when the text is gone.
Instances = list[Callable[[], Problem]]

_log = logging.getLogger("jaxlo")


def read_entries(
    source: Source, table: Table, indices: Sequence[range], is_weighted: bool = True
) -> tuple[range, np.ndarray, np.ndarray]:
    """The first of `indices` that holds all, the ends [m, 2] counted from 0, and the values [m]."""
    what = "two indices and a value" if is_weighted else "two indices"
    table = source.expect_all(table, 2 + is_weighted, what)
    cells = table.columns(0, 1)
    numbers = source.numbers(cells, "an index")
    low, high = (numbers.min(), numbers.max()) if len(table) else (indices[0][0],) * 2
    labels = next((one for one in indices if one[0] <= low and high <= one[-1]), indices[0])
    ends = source.wholes(cells, "an index", labels[0], labels[-1], numbers) - np.int32(labels[0])
    del cells, numbers
    if not is_weighted:
        return labels, ends.reshape(-1, 2), np.ones(len(table), np.int64)
    return labels, ends.reshape(-1, 2), source.numbers(table.columns(2), "the value")


def check_count(source: Source, table: Table, count: int, what: str) -> None:
    if len(table) != count:
        line = table.line(count) if len(table) > count else source.last_line
        raise source.error(line, f"the header announces {count} {what}, but there are {len(table)}")


def earlier_places(ends: np.ndarray) -> np.ndarray | None:
    """[m]: where each pair of `ends` [m, 2] first comes, in any order. None if none comes twice."""
    keys = np.minimum(*ends.T).astype(np.int64) << 32 | np.maximum(*ends.T)
    return None if np.diff(np.sort(keys)).all() else earliest_places(keys)


def refuse_repeats(
    source: Source, table: Table, ends: np.ndarray, advice: str = "give each pair once"
) -> None:
    """A pair given twice could mean its sum, the later value or a mirror image."""
    if (earlier := earlier_places(ends)) is not None:
        place = np.argmax(earlier != np.arange(len(ends)))
        raise source.error(
            table.line(place),
            f"this pair is already on line {table.line(earlier[place])}; {advice}",
        )


def each_once(
    source: Source, line_of: Callable[[int], int], ends: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For a graph that may list an edge from both of its ends."""
    if (earlier := earlier_places(ends)) is None:
        return ends, weights
    for place in np.flatnonzero(weights != weights[earlier])[:1]:
        raise source.error(
            line_of(place), f"this pair has another weight on line {line_of(earlier[place])}"
        )
    is_first = earlier == np.arange(len(ends))
    return ends[is_first], weights[is_first]


def warn_of_loops(
    source: Source, line_of: Callable[[int], int], ends: np.ndarray, as_qubo: str
) -> None:
    for place in np.flatnonzero(ends[:, 0] == ends[:, 1])[:1]:
        _log.warning(
            "%s is read as a graph to cut, so its self-loop on line %d never counts. If it is a "
            "QUBO, name the format %s.",
            *(source.path, line_of(place), as_qubo),
        )


def graph(labels: Sequence[Hashable], ends: np.ndarray, weights: np.ndarray) -> Instances:
    return [lambda: maxcut(ends, weights, n=len(labels)).replace(labels=labels)]


def quadratic_form(
    labels: Sequence[Hashable], ends: np.ndarray, values: np.ndarray, direction: str = "min"
) -> Instances:
    """Each entry counts once."""
    matrix = scipy.sparse.coo_array((values, ends.T), (len(labels),) * 2)
    return [lambda: qubo(matrix, direction=direction).replace(labels=labels)]


def mirrored(ends: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """All entries of a symmetric matrix, from one triangle."""
    is_off = ends[:, 0] != ends[:, 1]
    return np.concatenate([ends, ends[is_off, ::-1]]), np.concatenate([values, values[is_off]])

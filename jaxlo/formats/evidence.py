"""What a reader looks at to say how sure it is that a file is in its format."""

import enum
import functools
import itertools
from typing import NamedTuple

import numpy as np
import scipy

from jaxlo.formats.cells import Row
from jaxlo.formats.source import Source, is_number

HEAD = 40  # rows


class Sure(enum.IntEnum):
    FLAWED = 1  # it begins so but does not add up, and the reader's error will say why
    POSSIBLE = 2  # the lines have the shape
    LIKELY = 3  # and the numbers make sense so, as when a header counts what follows
    DISTINCT = 4  # no other format has this shape


class Claim(NamedTuple):
    sure: Sure
    reading: str  # completes "this could be ..."
    notice: str = ""  # for the user, if this claim wins with no help from the file's name


class Outline:
    """Facts that several readers ask for. Those that need the whole file wait until then."""

    def __init__(self, source: Source) -> None:
        self.source = source
        self.suffixes = {suffix.lower() for suffix in source.path.suffixes}
        self.is_spreadsheet = bool({".csv", ".tsv"} & self.suffixes)
        self.top = list(itertools.islice(source.rows(), HEAD))
        self.head = list(itertools.islice(source.data_rows(), HEAD))
        self.widths = [source.width(row) for row in self.head]

    def begins(self, *widths: int) -> bool:
        """Whether the first rows below any title are so wide, and the very first is numbers."""
        return tuple(self.widths[: len(widths)]) == widths and self.is_numeric(self.head[0])

    def is_numeric(self, row: Row) -> bool:
        return all(map(is_number, row.cells[: self.source.width(row)]))

    @functools.cached_property
    def diagonal_line(self) -> int | None:
        """The first line that is `i i value`."""
        table = self.source.data[self.source.data.unpadded().widths == 3]
        ends, are_odd = table.columns(0, 1).plain_numbers()
        places = np.flatnonzero((ends[::2] == ends[1::2]) & ~are_odd[::2])
        return table.line(places[0]) if len(places) else None

    @functools.cached_property
    def dimacs_start(self) -> Row | None:
        return dimacs_start(self.source)

    @functools.cached_property
    def _parsed_pairs(self) -> tuple[np.ndarray, np.ndarray]:
        table = self.source.data.unpadded()
        return table[table.widths == self.widths[0]].columns(0, 1).plain_numbers()

    @functools.cached_property
    def pairs(self) -> np.ndarray | None:
        """[rows, 2]: the first two cells of the rows as wide as the first. Slips count as 0."""
        if not (self.begins(2) or self.begins(3)):
            return None
        values, are_odd = self._parsed_pairs
        return None if are_odd[:2].any() or are_odd.mean() > 0.25 else values.reshape(-1, 2)

    @functools.cached_property
    def nodes(self) -> np.ndarray | None:
        """[nodes]: the numbers in `pairs`, sorted, if all are whole and none is negative."""
        if self.pairs is None or self._parsed_pairs[1].any() or self.pairs.min() < 0:
            return None
        if self.pairs.dtype.kind == "f" and (self.pairs % 1).any():
            return None
        ordered = np.sort(self.pairs, axis=None)
        return ordered[np.diff(ordered, prepend=-1) > 0]

    @property
    def is_numbered(self) -> bool:
        """Whether the nodes look counted from 0 or 1: they fill over half of their range."""
        return self.nodes is not None and self.nodes[-1] < 2 * len(self.nodes)

    @property
    def is_gapless(self) -> bool:
        return self.nodes is not None and self.nodes[-1] - self.nodes[0] < len(self.nodes)

    @functools.cached_property
    def is_simple(self) -> bool:
        """Whether `pairs` are nodes, and no pair comes twice."""
        if self.nodes is None:
            return False
        first, second = self._ends.T
        keys = np.minimum(first, second) * 2**32 + np.maximum(first, second)
        return bool(np.diff(np.sort(keys)).all())

    @functools.cached_property
    def is_connected(self) -> bool:
        if self.nodes is None:
            return False
        _, ends = np.unique(self._ends, return_inverse=True)
        entries = (np.ones(ends.size // 2, bool), ends.reshape(-1, 2).T)
        graph = scipy.sparse.coo_array(entries, (len(self.nodes),) * 2)
        return scipy.sparse.csgraph.connected_components(graph, directed=False)[0] == 1

    @property
    def is_graph(self) -> bool:
        """Whether `pairs` hang together as edges do, and as profits and weights seldom would."""
        if self.nodes is None or not self.is_simple:
            return False
        do_recur = self.is_numbered and len(self.nodes) <= 0.75 * self._ends.size
        return do_recur or self.is_gapless or self.is_connected

    @functools.cached_property
    def _ends(self) -> np.ndarray:
        """int64 [rows, 2]: `pairs`, or smaller numbers in their place."""
        assert self.nodes is not None and self.pairs is not None
        are_small = self.nodes[-1] < 2**31
        return self.pairs.astype(np.int64) if are_small else self.nodes.searchsorted(self.pairs)


def dimacs_start(source: Source) -> Row | None:
    """The first row that begins with p, h or a number. Those above are comments or a title."""
    rows = source.rows(only_opening=True)
    return next(
        (r for r in rows if r.cells[0].lower() in ("p", "h") or is_number(r.cells[0])), None
    )

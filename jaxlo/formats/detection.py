"""Which format a file is in. The content decides, and the extension breaks ties."""

import itertools
import logging
import re
from collections.abc import Collection

from jaxlo.formats.dimacs import dimacs_rows
from jaxlo.formats.sndlib import is_sndlib
from jaxlo.formats.source import MOST_TITLE_LINES, Row, Source, is_number

_EDGE_LISTS = {".edges", ".edgelist", ".el"}
_SPREADSHEETS = {".csv", ".tsv"}
_HEAD = 40
_TWO_CELLS = re.compile(r"\S[\s,;]+\S")

_log = logging.getLogger("jaxlo")


def detect(source: Source, formats: Collection[str]) -> str:
    suffixes = {suffix.lower() for suffix in source.path.suffixes}
    if is_sndlib(source):
        return "sndlib"
    if {".con", ".lfl"} & suffixes:
        raise source.error(None, "a routing problem is given by its .net file")
    top = list(itertools.islice(source.rows(), _HEAD))
    if not top:
        raise source.error(None, "the file holds no numbers")
    if top[0].cells[0].lower() == "%%matrixmarket":
        return "mtx"
    if "\nn\nc\nz\n" in "".join(f"\n{row.cells[0]}" for row in top[:7]):
        return "pisinger"
    first = next(dimacs_rows(source), None)
    if first and first.cells[0].lower() == "p" and len(first.cells) > 3:
        if first.cells[1] in ("edge", "col"):
            return "dimacs"
        if (kind := first.cells[1].lower()) not in formats:
            raise source.error(
                first.line, f"the format {kind!r} is not one of {', '.join(formats)}"
            )
        return kind
    if _EDGE_LISTS & suffixes:
        return "edges"
    if first and _are_clauses(source, ".wcnf" in suffixes):
        return "wcnf"
    head = list(itertools.islice(source.data_rows(), _HEAD))
    widths = [source.width(row) for row in head]
    if widths[:1] and widths[0] <= 2 and all(map(is_number, head[0].cells[: widths[0]])):
        if kind := _with_header(source, head, widths, suffixes) or "":
            return kind
    elif widths[:1] == [3] and _may_be_header(source, head[0]):
        raise _ambiguous(source, head[0], "a header of three numbers, which no format has")
    whole_lines = source.text.split("\n", top[-1].line)  # a label may hold a comment's mark
    filled = [row for row in top if whole_lines[row.line - 1].strip(' \t,;"')] or top
    body = filled[MOST_TITLE_LINES:] or filled[-1:]
    if all(_TWO_CELLS.search(whole_lines[row.line - 1]) for row in body):
        return _ending(source)[1:] if _ending(source) in (".qubo", ".sparse") else "edges"
    raise source.error(
        top[0].line, f"this is not how any known format begins; name one of {', '.join(formats)}"
    )


def _ending(source: Source) -> str:
    """The last suffix that is not a compression's."""
    suffixes = (suffix.lower() for suffix in reversed(source.path.suffixes))
    return next((suffix for suffix in suffixes if suffix not in (".gz", ".xz")), "")


def _are_clauses(source: Source, is_named_so: bool) -> bool:
    """A WCNF file of the kind that has no header."""
    rows = list(itertools.islice(dimacs_rows(source), _HEAD))
    ended = [row for row in rows if row.cells[source.width(row) - 1] == "0"]
    if is_named_so or not all(row.cells[0] == "h" or is_number(row.cells[0]) for row in rows):
        return is_named_so
    is_long = len(ended) == len(rows) and max(map(source.width, rows)) > 3
    return is_long or any(row.cells[0] == "h" and is_number(row.cells[1]) for row in ended)


def _with_header(
    source: Source, head: list[Row], widths: list[int], suffixes: set[str]
) -> str | None:
    """The formats that begin with one or two numbers on a line."""
    if widths[0] == 1:
        if widths[1:2] != [1]:
            return "bqp" if widths[1:3] == [2, 3] else None
        return {1: "routing", 2: "knapsack"}.get(sum(widths[2:3]), "ising")
    if widths[1:2] == [1]:
        return "ising"
    if widths[2:3] == [2] and _is_table(source, head, widths):
        return "nk"
    if widths[1:2] == [2]:
        return (
            _of_pairs(source, head[0], suffixes) if all(map(is_number, head[1].cells[:2])) else None
        )
    if ".sparse" in suffixes:
        return "sparse"
    if _ending(source) == ".qubo":
        _log.info("%s has the header 'n m', so it is read in the format sparse.", source.path)
        return "sparse"
    for row in source.data_rows():
        if len(row.cells) == 3 and row.cells[0] == row.cells[1]:
            _log.info(
                "%s has a diagonal entry on line %d, so it is read as a QUBO, to be minimised. If "
                "it is a graph with a self-loop, name the format maxcut.",
                *(source.path, row.line),
            )
            return "sparse"
    return "maxcut"


def _is_table(source: Source, head: list[Row], widths: list[int]) -> bool:
    """Whether k and k genes, and then k bits, follow the header."""
    k, pattern = head[1].cells[0], head[2].cells[0]
    is_table = set(pattern) <= {"0", "1"} and str(len(pattern)) == k == str(widths[1] - 1)
    # With k = 1 all lines are pairs, as in an edge list; the other entry must follow.
    is_plain = k != "1" or len(head) == 3 or f'\n"{pattern}"' in source.text
    return is_table and (is_plain or {pattern, head[3].cells[0]} == {"0", "1"})


def _of_pairs(source: Source, header: Row, suffixes: set[str]) -> str:
    """Lines of two numbers are a knapsack, a graph without weights, or an edge list."""
    first, second = (float(cell.replace(",", ".")) for cell in header.cells[:2])
    pairs = [row for row in source.data_rows() if source.width(row) == 2][1:]
    is_knapsack = len(pairs) == first or ".kp" in suffixes
    is_graph = len(pairs) == second and _largest(pairs) <= first
    has_names = any(row.line < header.line and len(row.cells) == 2 for row in source.rows())
    if is_knapsack and (is_graph or _SPREADSHEETS & suffixes):
        raise _ambiguous(source, header, "a knapsack's size and capacity", "knapsack or ")
    if is_graph and _SPREADSHEETS & suffixes:
        raise _ambiguous(source, header, "the numbers of vertices and edges", "maxcut or ")
    if is_knapsack or is_graph:
        return "knapsack" if is_knapsack else "maxcut"
    if first <= 1 or _SPREADSHEETS & suffixes or (has_names and first < len(pairs)):
        return "edges"
    raise source.error(
        header.line,
        f"this announces {header.cells[0]} items of a knapsack, or {header.cells[1]} edges, but "
        f"{len(pairs)} pairs follow; if it is an edge itself, name the format edges",
    )


def _may_be_header(source: Source, first: Row) -> bool:
    """Whether a row of three counts the vertices and the rows below it."""
    if not all(cell.isascii() and cell.isdigit() and len(cell) < 20 for cell in first.cells[:3]):
        return False
    size, second, third = map(int, first.cells[:3])
    rest = list(source.data_rows())[1:]
    counts = (second, third) if size == second else (second,)
    return len(rest) in counts and len(rest) > MOST_TITLE_LINES and _largest(rest) <= size


def _largest(rows: list[Row]) -> float:
    cells = (cell.replace(",", ".") for row in rows for cell in row.cells[:2])
    return max((float(cell) if is_number(cell) else float("inf") for cell in cells), default=0)


def _ambiguous(source: Source, row: Row, meaning: str, other: str = "") -> Exception:
    return source.error(
        row.line, f"this could be an edge, or {meaning}; name the format {other}edges"
    )

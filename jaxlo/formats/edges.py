"""The reader for edge lists with any node labels, as spreadsheets and networkx write them."""

import ast
import logging
import re
from collections import Counter
from unicodedata import normalize

import numpy as np

from jaxlo.formats.graphs import refuse_repeats
from jaxlo.formats.source import MOST_TITLE_LINES, Row, Source, is_number, number_array, shown
from jaxlo.formats.spreadsheet import table_rows
from jaxlo.problems.base import Problem
from jaxlo.problems.pairwise import maxcut

_END_NAMES = (
    ("source", "target"),
    ("from", "to"),
    ("src", "dst"),
    ("source", "destination"),
    ("node1", "node2"),
    ("vertex1", "vertex2"),
    ("start", "end"),
    ("tail", "head"),
    ("u", "v"),
    ("i", "j"),
)
_WHOLE = re.compile(r"(0|-?[1-9][0-9]{0,17})([.,]0+)?")
_MISSING = ("", "nan", "#n/a")

_log = logging.getLogger("jaxlo")


def read_edges(source: Source) -> Problem:
    """Genes are the nodes in the order in which they first appear, or numbers in their order."""
    rows = table_rows(source)
    if not rows:
        raise source.error(None, "the file holds no edges")
    columns, width, start = _layout(source, rows)
    rows, what = rows[start:], "two nodes" + " and a weight" * (len(columns) == 3)
    names: dict[str, int] = {}  # numbered as they appear
    known: dict[str, int | float] = {}
    numbers, weights, last = [], [], max(columns)
    for line, cells in rows:
        if not last < len(cells) <= width:
            raise source.error(line, f"expected {what}, but found {shown(' '.join(cells))}")
        for name in (cells[columns[0]], cells[columns[1]]):
            if (number := names.get(name)) is None:
                _check_label(source, line, name)
                number = names[name] = len(names)
            numbers.append(number)
        if (cell := cells[columns[2]] if len(columns) == 3 else "1") not in known:
            known[cell] = _weight(source, line, cell)
        weights.append(known[cell])
    labels = _labels(source, list(names))
    nodes = list(dict.fromkeys(labels.values()))
    if isinstance(nodes[0], int):
        nodes.sort()
    genes = {node: gene for gene, node in enumerate(nodes)}
    ends = np.array([genes[labels[name]] for name in names])[numbers].reshape(-1, 2)
    refuse_repeats(source, ends, [row.line for row in rows])
    if len(loops := np.flatnonzero(ends[:, 0] == ends[:, 1])):
        _log.warning(
            "%s is read as a graph to cut, so its self-loop on line %d never counts. If it is a "
            "QUBO, name the format qubo.",
            *(source.path, rows[loops[0]].line),
        )
    return maxcut(ends, number_array(weights), n=len(nodes)).replace(labels=tuple(nodes))


def _layout(source: Source, rows: list[Row]) -> tuple[list[int], int, int]:
    """The columns of the two ends and any weight, the most cells in a row, and the first edge."""
    head, later = rows[: MOST_TITLE_LINES + 1], rows[MOST_TITLE_LINES + 1 :]
    doubtful = {cell for row in head for cell in row.cells}
    labels = Counter(cell for row in rows for cell in row.cells[:2] if cell in doubtful)
    for start, row in enumerate(head, 1):
        names = [re.sub(r"[\W_]", "", cell.lower()) for cell in row.cells]
        pair = next((pair for pair in _END_NAMES if set(pair) <= set(names)), None)
        is_header = all(labels[cell] <= 1 and not is_number(cell) for cell in row.cells)
        if pair and is_header and not any(cell.startswith("{") for cell in row.cells):
            if start == len(rows):
                raise source.error(row.line, "no edges follow this header")
            return _named_columns(source, row, names, pair), len(names), start

    widths = Counter(len(row.cells) for row in rows[1:] or rows)
    width = max(widths, key=lambda width: (widths[width], width == 3, width == 2))
    if width not in (2, 3):
        raise source.error(
            rows[-1].line,
            "expected two nodes and perhaps a weight, or a header with source, target and weight",
        )
    are_numbered = all(is_number(cell) for row in later or rows[-1:] for cell in row.cells[:2])
    for start, row in enumerate(head):
        is_strange = all(labels[cell] == 1 and not is_number(cell) for cell in row.cells[:2])
        has_weight = len(row.cells) == 3 and (is_number(row.cells[2]) or row.cells[2][:1] == "{")
        fits = has_weight if width == 3 else len(row.cells) == 2
        if not is_strange or row is rows[-1] or (fits and width == 3 and not are_numbered):
            return list(range(width)), width, start
        if fits and not are_numbered:
            raise source.error(
                row.line, "this could be a header or an edge; begin with the line 'source target'"
            )
    raise source.error(head[-1].line, "expected an edge, after so many lines that are none")


def _named_columns(source: Source, row: Row, names: list[str], pair: tuple[str, str]) -> list[int]:
    ends = [names.index(name) for name in pair]
    others = [
        i for i, name in enumerate(names) if name not in ("", "id", "index") and i not in ends
    ]
    if "weight" in names:
        return [*ends, names.index("weight")]
    if len(others) > 1:
        raise source.error(row.line, "there are several more columns; call one of them 'weight'")
    return ends + others


def _check_label(source: Source, line: int, name: str) -> None:
    if name.lower() in _MISSING or "\ufffd" in name:
        cause = "is not UTF-8; save the file as that" if "\ufffd" in name else "is missing"
        raise source.error(line, f"a node's label {cause}")


def _weight(source: Source, line: int, cell: str) -> int | float:
    """A number, or networkx's dictionary of attributes."""
    if cell.startswith("{"):
        try:
            plain = re.sub(r"\bnp\.\w+\(", "(", cell[:1000])
            cell = str(ast.literal_eval(plain).get("weight", 1))
        except (ValueError, SyntaxError, AttributeError, TypeError, RecursionError, MemoryError):
            raise source.error(line, f"the attributes {shown(cell)} cannot be read") from None
    return source.number(line, cell.replace("\u2212", "-") or "nothing", "the weight")


def _labels(source: Source, names: list[str]) -> dict[str, int] | dict[str, str]:
    """Numbers if all are whole numbers, which a data frame may have written as 1.0."""
    matches = [_WHOLE.fullmatch(name) for name in names]
    if all(matches):
        return {match[0]: int(match[1]) for match in matches if match}
    spellings: dict[str, str] = {}  # an accent may be a character of its own, or part of a letter
    labels = {name: spellings.setdefault(normalize("NFC", name), name) for name in names}
    folded: dict[str, str] = {}
    for name in spellings.values():
        if (other := folded.setdefault(normalize("NFKC", name).casefold(), name)) != name:
            _log.warning("%s: %r and %r are read as two nodes.", source.path, other, name)
            break
    return labels

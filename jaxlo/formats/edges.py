"""The reader for edge lists with any node labels, as spreadsheets and networkx write them."""

import ast
import logging
import re
from unicodedata import normalize

import numpy as np

from jaxlo.formats.cells import Cells, Table
from jaxlo.formats.columns import Layout, end_columns, layout_of
from jaxlo.formats.entries import (
    Instances,
    each_once,
    earlier_places,
    graph,
    refuse_repeats,
    warn_of_loops,
)
from jaxlo.formats.evidence import Claim, Outline, Sure
from jaxlo.formats.source import MOST_TITLE_LINES, Source, completed, shown
from jaxlo.formats.spreadsheet import Spreadsheet, spreadsheet

_WHOLE = re.compile(r"(0|-?[1-9][0-9]{0,17})([.,]0+)?")
_SCIENTIFIC = re.compile(r"[0-9]([.,][0-9]{1,18})?[eE]\+(0[0-9]|1[0-4])")
_MISSING = ("", "nan", "#n/a")
_TWO_CELLS = re.compile(r"\S[\s,;|]+\S")
_LONE_WEIGHT = "{'weight': "
_LONGEST_ATTRIBUTES = 10**5

_log = logging.getLogger("jaxlo")


def claim_edges(outline: Outline) -> Claim | None:
    sure = _how_like_edges(outline)
    is_square = outline.widths == [3] * 3 and outline.begins(3) and len(outline.top) == 3
    notice = "is read as three edges. If it is a matrix, name the format adjacency or matrix."
    return Claim(sure, "an edge list", notice * is_square) if sure else None


def _how_like_edges(outline: Outline) -> Sure | None:
    top, head, widths = outline.top, outline.head, outline.widths
    lines = outline.source.text[: 2**20].split("\n", top[-1].line)  # a label may hold # or //
    shown_lines = [lines[row.line - 1] for row in top if row.line < len(lines) + 1]
    filled = [line for line in shown_lines if line.strip(' \t,;"')]
    if not all(map(_TWO_CELLS.search, filled[MOST_TITLE_LINES:] or filled[-1:])):
        return None
    if not head or not outline.is_numeric(head[0]):
        return Sure.POSSIBLE
    has_counts = widths[0] == 2 and all(len(row.cells) > 2 for row in head[1:])
    if widths[0] == 1 or (has_counts and len(head) > 1):
        return Sure.FLAWED
    above = [row for row in top if row.line < head[0].line][-1:]
    if above and end_columns(above[0]) and above[0].cells[:2] != ["i", "j"]:
        return Sure.DISTINCT
    if widths[0] > 3:
        return Sure.FLAWED
    if widths[0] == 3 or set(widths) != {2} or outline.pairs is None or outline.nodes is None:
        return Sure.POSSIBLE
    # Two numbers that count the nodes and the other rows are hardly nodes themselves.
    (size, count), others = outline.pairs[0], outline.pairs[1:]
    is_header = count == len(others) and others.max(initial=0) <= size
    if is_header and not count:
        return Sure.FLAWED
    if is_header and count < size:  # as the first edge of a tree may do by chance
        is_header = not (outline.is_gapless and outline.is_connected)
    is_likely = outline.is_spreadsheet or (not is_header and outline.is_graph)
    return Sure.LIKELY if is_likely else Sure.POSSIBLE


def read_edges(source: Source, repeats: str | None = None) -> Instances:
    """Genes are the nodes in the order in which they first appear, or numbers in their order.

    `repeats` says what a pair that comes again means: "summed" or "once".
    """
    sheet = spreadsheet(source)
    if not len(sheet.table):
        raise source.error(None, "the file holds no edges")
    layout = layout_of(source, sheet)
    table = sheet.table[layout.start :]
    weights, has_attributes = _read_weights(source, table, layout)
    firsts, numbers = table.columns(*layout.ends).distinct()
    names = firsts.texts()
    _check_labels(source, firsts, names)
    _refuse_lookalikes(source, sheet, names)
    if not source.is_format_named and not has_attributes:
        _refuse_other_data(source, table, firsts, numbers, sheet.delimiter == " ")
    nodes, genes = _nodes(source, firsts, names)
    ends = genes[numbers].reshape(-1, 2)
    warn_of_loops(source, table.line, ends, "qubo")
    if repeats == "once":
        ends, weights = each_once(source, table.line, ends, weights)
    elif repeats is None and not has_attributes:
        advice = "name the format edges-summed if each line counts, or edges-once if each pair does"
        refuse_repeats(source, table, ends, advice + ", with --format")
    elif repeats is None and earlier_places(ends) is not None:
        _log.info("%s is a directed graph or a multigraph, and each line counts.", source.path)
    return graph(nodes, ends, weights)


def _read_weights(source: Source, table: Table, layout: Layout) -> tuple[np.ndarray, bool]:
    """The weights [m], and whether they stand in networkx's dictionaries of attributes."""
    column = layout.weight
    needed = max(*layout.ends, 0 if layout.may_lack_weights else column or 0) + 1
    for place in np.flatnonzero((table.widths < needed) | (table.widths > layout.width))[:1]:
        line, found = table.row(place)
        what = "two nodes" + " and a weight" * (column is not None)
        raise source.error(line, f"expected {what}, but found {shown(' '.join(found))}")
    if column is None:
        return np.ones(len(table), np.int64), False
    cells = table[table.widths > column].columns(column)
    is_lone = cells.begin_with(_LONE_WEIGHT) & (cells.bytes_at(cells.lengths - 1) == ord("}"))
    plain = source.sure_numbers(cells.narrowed(is_lone, len(_LONE_WEIGHT), 1))
    given = completed(cells, *plain, lambda line, cell: _weight(source, line, cell))
    weights = np.ones(len(table), given.dtype)
    weights[table.widths > column] = given
    return weights, bool((cells.bytes_at(0) == ord("{")).all())


def _weight(source: Source, line: int, cell: str) -> int | float:
    """A number, or networkx's dictionary of attributes."""
    if cell.startswith("{"):
        try:
            # Other attributes may be anything that Python prints.
            code = re.sub(r"(?<=: )<[^<>]*>", "None", cell[:_LONGEST_ATTRIBUTES])
            entries = ast.parse(code, mode="eval").body
            keys = [getattr(key, "value", None) for key in entries.keys]  # type: ignore[attr-defined]
            value = dict(zip(keys, entries.values, strict=True)).get("weight", ast.Constant(1))  # type: ignore[attr-defined]
            if isinstance(value, ast.Call):  # such as np.float64(0.5)
                (value,) = value.args
            cell = str(ast.literal_eval(value))
        except (ValueError, SyntaxError, AttributeError, TypeError, RecursionError, MemoryError):
            raise source.error(line, f"the attributes {shown(cell)} cannot be read") from None
    return source.number(line, cell.replace("\u2212", "-") or "nothing", "the weight")


def _check_labels(source: Source, cells: Cells, names: list[str]) -> None:
    for place, name in enumerate(names):
        if (len(name) < 5 and name.lower() in _MISSING) or "\ufffd" in name:
            cause = "is not UTF-8; save the file as that" if "\ufffd" in name else "is missing"
            raise source.error(cells.line(place), f"a node's label {cause}")
    if source.is_legacy and (name := next((n for n in names if not n.isascii()), "")):
        _log.info("%s is not UTF-8, so it is read as Windows-1252: %r.", source.path, name)


def _refuse_lookalikes(source: Source, sheet: Spreadsheet, names: list[str]) -> None:
    """A line such as `#python,#jax,3` may be data, if the data has labels like its own."""
    if not sheet.comments:
        return
    labels, widths = set(names), np.flatnonzero(np.bincount(sheet.table.widths))
    for line, own in sheet.comments:
        is_word = re.match(r"(#|//|%)[^\W\d]", own[0]) is not None
        if own[0] in labels or (is_word and len(own) in widths and own[1:2] and own[1] in labels):
            raise source.error(line, "this could be a comment or data; put its label in quotes")


def _refuse_other_data(
    source: Source, table: Table, labels: Cells, ends: np.ndarray, is_spaced: bool
) -> None:
    """Lines of DIMACS without their header, and points or amounts. `ends` [2 m] are `labels`."""
    advice = "name the format edges with --format"
    meaning = {"c": "comments", "e": "edges under a lost line 'p edge n m'"}.get(labels.text(0))
    if meaning and is_spaced and len(table) > 1 and not ends[::2].any():
        cause = f"these lines could be DIMACS {meaning}; if {labels.text(0)} is a node, {advice}"
        raise source.error(table.line(0), cause)
    values, are_odd = labels[:1000].plain_numbers()
    fractions, do_recur = np.flatnonzero(values % 1), len(labels) <= max(1.5 * len(table), 4)
    if not (are_odd.any() or do_recur) and len(fractions) > len(values) / 4:
        cause = f"{labels.text(fractions[0])} is hardly a node; if it is one, {advice}"
        raise source.error(labels.line(fractions[0]), cause)


def _nodes(
    source: Source, cells: Cells, names: list[str]
) -> tuple[tuple[int | str, ...], np.ndarray]:
    """The labels, and each name's gene."""
    if (numbers := _whole_numbers(cells, names)) is not None:
        labels, genes = np.unique(numbers, return_inverse=True)
        return tuple(labels.tolist()), genes.astype(np.int32)
    if "".join(names).isascii() and len(set(map(str.lower, names))) == len(names):
        return tuple(names), np.arange(len(names), dtype=np.int32)
    spellings: dict[str, int] = {}  # an accent may be a character of its own, or part of a letter
    places = [spellings.setdefault(normalize("NFC", name), i) for i, name in enumerate(names)]
    firsts, genes = np.unique(places, return_inverse=True)
    nodes = tuple(names[first] for first in firsts)
    folded: dict[str, str] = {}
    for name in nodes:
        if (other := folded.setdefault(normalize("NFKC", name).casefold(), name)) != name:
            _log.warning("%s: %r and %r are read as two nodes.", source.path, other, name)
            break
    return nodes, genes.astype(np.int32)


def _whole_numbers(cells: Cells, names: list[str]) -> np.ndarray | None:
    """int64 [names], if all are like 7 or a data frame's 7.0. Some may be a spreadsheet's 7E+00."""
    if not (_WHOLE.fullmatch(names[0]) or _SCIENTIFIC.fullmatch(names[0])):
        return None
    values, are_odd = cells.plain_numbers()
    if values.dtype.kind == "i" and not are_odd.any():
        return values if list(map(str, values.tolist())) == names else None  # 007 is a name
    matches = list(map(_WHOLE.fullmatch, names))
    others = [name for name, match in zip(names, matches, strict=True) if not match]
    if (
        len(others) == len(names)
        or not all(map(_SCIENTIFIC.fullmatch, others))
        or (values % 1).any()
    ):
        return None
    return np.array([int(m[1] if m else v) for m, v in zip(matches, values, strict=True)])

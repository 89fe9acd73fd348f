"""Where an edge list begins, and which of its columns hold the ends and the weight."""

import functools
import logging
import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxlo.formats.cells import Row, Table
from jaxlo.formats.source import MOST_TITLE_LINES, Source, is_number
from jaxlo.formats.spreadsheet import Spreadsheet

_END_NAMES = (
    ("source", "target"),
    ("from", "to"),
    ("src", "dst"),
    ("source", "destination"),
    ("origin", "destination"),
    ("node1", "node2"),
    ("vertex1", "vertex2"),
    ("start", "end"),
    ("tail", "head"),
    ("u", "v"),
    ("i", "j"),
)
# Each is matched against the words of a column's name.
_AMOUNT = re.compile(
    r"(edge)?weights?|w|wt|wgt|val(ue)?s?|costs?|len(gth)?|dist(ance)?|cap(acity)?|count|strength"
    r"|score|amount|price|profit|flow|volume|freq(uency)?|similarity|corr(elation)?|coupling|bias"
    r"|coef+(icient)?|q|km|miles|duration|seconds|minutes|hours|delay|latency|load"
    r"|traffic|rating|affinity|prob(ability)?|gewicht|länge|entfernung|distanz|kosten|wert|poids"
    r"|longueur|coût|valeur|peso|distancia|cost[eo]|valore?|waga|koszt"
)
_NO_AMOUNT = re.compile(
    r"|(edge)?(id|key)|index|unnamed|year|month|date|timestamp|since|type|kind|label|name|colou?r"
    r"|category|class|group|layer|relation(ship)?|notes?|comments?|description|jahr"
)
_OF_NODES = re.compile(
    r"(from|to|source|target|src|dst|dest)?(node|vertex|id|name)?(id)?[ab]?|left|right|first|second"
    r"|parent|child|sender|receiver|origin|von|nach"
)
_SAMPLED_ROWS = 200

_log = logging.getLogger("jaxlo")


class Layout(NamedTuple):
    start: int  # the first row that is an edge
    ends: tuple[int, int]
    weight: int | None
    width: int  # the most cells in a row
    may_lack_weights: bool = False


def end_columns(row: Row) -> tuple[int, int] | None:
    """Where a header names the two ends."""
    names = list(map(_plain, row.cells))
    pair = next((pair for pair in _END_NAMES if set(pair) <= set(names)), None)
    return pair and (names.index(pair[0]), names.index(pair[1]))


def layout_of(source: Source, sheet: Spreadsheet) -> Layout:
    table, head = sheet.table, list(sheet.table[: MOST_TITLE_LINES + 1])
    labels = table[table.widths > 1].columns(0, 1)

    @functools.cache
    def uses(cell: str) -> int:
        return int(labels.equal(cell).sum())

    for start, row in enumerate(head, 1):
        are_data = (is_number(cell) or cell[:1] == "{" or uses(cell) > 1 for cell in row.cells)
        if (ends := end_columns(row)) and not any(are_data):
            if start == len(table):
                raise source.error(row.line, "no edges follow this header")
            return Layout(start, ends, _weight_column(source, row, ends, table), len(row.cells))
    return _unnamed_layout(source, sheet, head, uses)


def _unnamed_layout(
    source: Source, sheet: Spreadsheet, head: list[Row], uses: Callable[[str], int]
) -> Layout:
    table, is_spaced = sheet.table, sheet.delimiter == " "
    counts = np.bincount(table.widths[min(1, len(table) - 1) :])
    width = int(max(np.flatnonzero(counts), key=lambda w: (counts[w], w == 3, w == 2)))
    sample = list(table[min(len(head), len(table) - 1) :][-_SAMPLED_ROWS:])
    are_numbered = all(is_number(cell) for row in sample for cell in row.cells[:2])
    if is_spaced and (layout := _with_attributes(source, table, are_numbered)):
        return layout
    if width not in (2, 3):
        raise source.error(
            table.line(-1),
            "expected two nodes and perhaps a weight, or a header with source, target and weight",
        )
    for start, row in enumerate(head):
        has_weight = len(row.cells) == 3 and (is_number(row.cells[2]) or row.cells[2][:1] == "{")
        fits = has_weight if width == 3 else len(row.cells) == 2
        if any(is_number(c) or uses(c) > 1 for c in row.cells[:2]) or start == len(table) - 1:
            break
        if fits and width == 3 and (not are_numbered or row.cells[2][:1] == "{"):
            break
        if fits and not are_numbered and _is_first_edge(source, row, table[start + 1 :], is_spaced):
            break
        # A label with a space in it makes a first edge look like a title.
        has_node = any(not is_number(cell) and uses(cell) for cell in row.cells[2:])
        if row.cells[-1].startswith("{") or (has_node and is_number(row.cells[-1])):
            break
        if has_node or (fits and width == 3):
            _log.warning("%s, line %d is taken for a title, not an edge.", source.path, row.line)
    else:
        raise source.error(head[-1].line, "expected an edge, after so many lines that are none")
    weight = 2 if width == 3 else None
    if start and len((above := head[start - 1]).cells) == width:
        weight = _under_other_names(source, above, table, is_spaced)
    elif width == 3 and (noted := _commented_header(sheet, head[start].line)):
        weight = _weight_column(source, noted, (0, 1), table)
    return Layout(start, (0, 1), weight, width)


def _commented_header(sheet: Spreadsheet, first_line: int) -> Row | None:
    """A line such as `# source target year`, which says that the third column is no weight."""
    for line, cells in sheet.comments[:_SAMPLED_ROWS]:
        header = Row(line, list(filter(_plain, cells)))
        if line < first_line and len(header.cells) == 3 and end_columns(header) == (0, 1):
            return header if _is_called(_NO_AMOUNT, header.cells[2]) else None
    return None


def _with_attributes(source: Source, table: Table, are_numbered: bool) -> Layout | None:
    """As networkx writes chosen attributes: words beside the weight, or no weight in some lines."""
    widths, rows = table.widths, [*table[:_SAMPLED_ROWS], table.row(-1)]
    if any(cell.startswith("{") for row in rows for cell in row.cells):
        return None
    if (widths.min(), widths.max()) == (2, 3):
        short = np.flatnonzero(widths == 2)
        inner = short[(short > MOST_TITLE_LINES * (widths[0] == 2)) & (short < len(table) - 1)]
        if len(inner) and all(is_number(row.cells[2]) for row in rows if row.cells[2:]):
            if len(short) == 1 and not source.is_format_named:
                raise source.error(
                    table.line(short[0]),
                    "expected two nodes and a weight; if nothing is lost and this edge weighs 1, "
                    "name the format edges with --format",
                )
            line = table.line(short[0])
            _log.warning("%s: edges with no weight, as on line %d, weigh 1.", source.path, line)
            return Layout(0, (0, 1), 2, 3, may_lack_weights=True)
    if widths.min() != widths.max() or widths[0] < 3:
        return None
    others = range(2, widths[0])
    numeric = [k for k in others if all(is_number(row.cells[k]) for row in rows)]
    wordy = [k for k in others if all(_is_word(row.cells[k]) for row in rows)]
    # Otherwise the words may be parts of labels, as in New York Boston 3.
    are_apart = (
        numeric == [2] or source.is_format_named or (are_numbered and is_number(rows[0].cells[0]))
    )
    if not (wordy and are_apart and len(numeric) == len(others) - len(wordy) <= 1):
        return None
    _log.info("%s: the words in column %d are left out.", source.path, wordy[0] + 1)
    return Layout(0, (0, 1), numeric[0] if numeric else None, int(widths[0]))


def _is_word(cell: str) -> bool:
    return cell[:1].isalpha() and cell.lower() not in ("nan", "inf", "none", "na", "null")


def _is_first_edge(source: Source, row: Row, others: Table, is_spaced: bool) -> bool:
    """True for two words that no other row has, if they are like its labels. Else a refusal."""
    labels = [cell for other in others[:_SAMPLED_ROWS] for cell in other.cells[:2]]
    stems, styles = ({shape(label) for label in labels} for shape in (_stem, _style))
    longest = max(map(len, labels))
    is_kin = all(_stem(cell) in stems or len(cell) == longest == 1 for cell in row.cells)
    is_alike = all(_style(cell) in styles and len(cell) <= 2 * longest + 1 for cell in row.cells)
    are_names = all(_OF_NODES.fullmatch("".join(_words(cell))) for cell in row.cells)
    is_twin = _stem(row.cells[0]) == _stem(row.cells[1])  # as in person1 person2
    if is_kin:
        return True
    # A spreadsheet mostly has a header, and what networkx writes has none.
    if source.is_format_named or (is_spaced and is_alike and not are_names and not is_twin):
        _log.warning(
            "%s, line %d is read as an edge. If it is a header, write 'source target' there.",
            *(source.path, row.line),
        )
        return True
    raise source.error(
        row.line,
        "this could be a header or an edge; for a header write 'source target' here, and for an "
        "edge name the format edges with --format",
    )


def _stem(label: str) -> str:
    return re.sub(r"\d+", "0", label)


def _style(label: str) -> tuple[bool, ...]:
    return label[:1].isupper(), label.isupper(), bool(re.search(r"\d", label)), "_" in label


def _under_other_names(source: Source, header: Row, table: Table, is_spaced: bool) -> int | None:
    """The weight's column under what may be a header with other names for the ends, or a title."""
    has_weight = len(header.cells) == 3 and _is_called(_AMOUNT, header.cells[2])
    for name in header.cells[:2]:
        word = "".join(_words(name))
        is_other = word in ("year", "date", "id", "index") and len(header.cells) == 3
        if len(word) > 1 and (_AMOUNT.fullmatch(word) or (is_other and not has_weight)):
            raise source.error(
                header.line,
                f"the column {name!r} is hardly a node; call the ends source and target",
            )
    if len(header.cells) == 2:
        return None
    if is_number(header.cells[2]) or (is_spaced and not _is_called(_NO_AMOUNT, header.cells[2])):
        return 2
    return _weight_column(source, header, (0, 1), table)


def _weight_column(source: Source, header: Row, ends: tuple[int, int], table: Table) -> int | None:
    names = {k: name for k, name in enumerate(header.cells) if k not in ends}
    for k, name in names.items():
        if _plain(name) == "weight":
            return k
    last = table.row(-1).cells
    amounts = [k for k, name in names.items() if _is_called(_AMOUNT, name)]
    unknown = [
        k
        for k, name in names.items()
        if k not in amounts and not _is_called(_NO_AMOUNT, name) and not _is_word("".join(last[k:]))
    ]
    if len(amounts + unknown) > 1:
        raise source.error(header.line, "there are several more columns; call one of them 'weight'")
    if unknown and not source.is_format_named and not "".join(last[unknown[0] :]).startswith("{"):
        raise source.error(
            header.line,
            f"the column {names[unknown[0]]!r} could be the weight or something else; call it "
            "'weight' or name the format edges with --format, or else remove it",
        )
    weight = next(iter(amounts + unknown), None)
    left_out = [repr(name) for k, name in names.items() if k != weight and name]
    if left_out and weight is None:
        _log.warning(
            "%s: every edge weighs 1, since no column is called 'weight'. Left out: %s.",
            *(source.path, ", ".join(left_out)),
        )
    return weight


def _plain(name: str) -> str:
    return re.sub(r"[\W_]", "", name.lower())


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())


def _is_called(pattern: re.Pattern[str], name: str) -> bool:
    return any(map(pattern.fullmatch, _words(name) or [name]))

"""A text file as a table whose cells may be words, with spaces and quotes, and not just numbers."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxlo.formats.cells import BREAK, Row, Table, parted
from jaxlo.formats.source import SPACES, Source

_TUPLE = r"\((?:[^()\n]|\((?:[^()\n]|\([^()\n]*\))*\))*\)"  # a node of networkx, as in a grid
_ENCLOSED = re.compile(rf'"[^"]*"|\{{.*\}}|(?<![^\s,;]){_TUPLE}')
_COMMENT_LINE = re.compile(r"\n[^\S\n]*((?:#|//|%).*)")
# A label may hold # or //, so a comment behind data needs a space before it and a number there.
_COMMENT_AFTER = re.compile(r'(?<=[0-9}])[;,]*[^\S\n]+(#|//)[^"\n]*$', re.MULTILINE)
_COMMENT_AFTER_WORDS = re.compile(r' (#|//)( [^"\n]*)?$', re.MULTILINE)
_SAMPLED_LINES = 200
_GAP = "\r"  # stands for an enclosed cell while its line is parted; no text that is read holds it
_PLAIN_SPACES = dict.fromkeys(map(ord, SPACES), " ")


class Spreadsheet(NamedTuple):
    table: Table
    delimiter: str  # a space stands for any white space
    comments: list[Row]  # whole lines, parted like the others


def spreadsheet(source: Source) -> Spreadsheet:
    delimiter, comments = _delimiter(source.text), list[Row]()
    blocks = _parted_blocks(source, delimiter, comments)
    table = source.use_table(lambda: parted(blocks), ";" if delimiter == ";" else "")
    return Spreadsheet(table, delimiter, comments)


def _delimiter(text: str) -> str:
    """The first that most of the last lines have."""
    bare: list[str] = []
    end = len(text)
    while end > 0 and len(bare) < _SAMPLED_LINES:
        start = text.rfind("\n", 0, end)
        line, end = text[start + 1 : end], start
        if line.strip() and not _COMMENT_LINE.match("\n" + line):
            bare.insert(0, _ENCLOSED.sub("x", _COMMENT_AFTER.sub("", line)).strip())
    for mark in "\t;,":
        if 2 * sum(mark in line for line in bare) > len(bare):
            has_decimal_commas = all(
                re.fullmatch(r"[^\s,]+\s+[^\s,]+\s+-?\d+(,\d+)?", x) for x in bare[1:] or bare
            )
            return " " if mark == "," and has_decimal_commas else mark
    return "|" if 2 * sum("|" in line and " " not in line for line in bare) > len(bare) else " "


def _parted_blocks(source: Source, delimiter: str, comments: list[Row]) -> Iterator[str]:
    """The blocks with BREAK between their cells. Lines of comment move to `comments`."""
    line, after = 0, _COMMENT_AFTER_WORDS if delimiter == " " else _COMMENT_AFTER
    for block in source.blocks():
        text = "\n" + (block.translate(_PLAIN_SPACES) if delimiter == " " else block)
        if any(mark in text for mark in "#/%"):
            number, counted = line, 0
            for match in _COMMENT_LINE.finditer(text):
                number, counted = number + text.count("\n", counted, match.end()), match.end()
                cells = match[1].split(None if delimiter == " " else delimiter)
                comments.append(Row(number, [cell.strip() for cell in cells]))
            text = _COMMENT_LINE.sub("\n", text)
            if any(space + mark in text for space in " \t" for mark in ("#", "//")):
                text = after.sub("", text)
        yield _with_breaks(source, line, text, delimiter)[1:]
        line += block.count("\n")


def _are_quotes_needless(text: str, delimiter: str) -> bool:
    """Whether each pair encloses one cell that would be whole without, as when R quotes all."""
    chars = np.frombuffer(text.encode(), np.uint8)
    is_break = (chars == ord(delimiter)) | (chars == ord("\n"))
    marks = np.flatnonzero(is_break | (chars == ord('"')))
    quotes = np.flatnonzero(~is_break[marks])
    if len(quotes) % 2 or "{" in text or "(" in text or (quotes[1::2] != quotes[::2] + 1).any():
        return False
    return bool(is_break[marks[quotes[::2]] - 1].all() and is_break[marks[quotes[1::2]] + 1].all())


def _with_breaks(source: Source, line: int, text: str, delimiter: str) -> str:
    """`text` begins with the end of `line`. Quotes, tuples and attributes keep a cell whole."""
    mark, parts = re.escape(delimiter), [text]
    if '"' in text and delimiter != " " and _are_quotes_needless(text, delimiter):
        parts[0] = text = text.replace('"', " ")
    is_padded = delimiter != " " and any(f" {opening}" in text for opening in '"{(')
    if any(opening in text for opening in '"{('):
        quoted, tupled = r'[^"\n]*(?:""[^"\n]*)*"', _TUPLE[2:]
        # A search is quick if it begins with a known character, so the look back comes after that.
        whole = rf'"(?<=[{mark}\n]"){quoted}|\((?<=[{mark}\n]\(){tupled}'
        attributes = r"\{.*\}"
        if is_padded:
            whole += rf'| (?<=[{mark}\n] ) *(?:"{quoted}|\({tupled})'
            attributes = " *" + attributes
        parts = re.split(rf"((?:{whole})(?=[ \t]*[{mark}\n])|{attributes}(?=[ \t{mark}]*\n))", text)
    outside = _GAP.join(parts[::2]).replace(delimiter, BREAK)
    if '"' in outside and (stray := re.search(f'[{BREAK}\n] *"', outside)):
        raise source.error(
            line + outside.count("\n", 0, stray.end()),
            "the quotes are not in order: one that opens a cell must have one that closes it",
        )
    if delimiter != " ":  # an empty cell gets a space, so that it keeps its column
        for before in (BREAK, BREAK, "\n"):
            outside = outside.replace(before + BREAK, f"{before} {BREAK}")
    if len(parts) == 1:
        return outside
    inside = _GAP.join(["", *(map(str.lstrip, parts[1::2]) if is_padded else parts[1::2]), ""])
    inside = inside.replace(_GAP + "{", _GAP + BREAK + "{")
    inside = inside.replace(_GAP + '"', _GAP + " ").replace('"' + _GAP, _GAP).replace('""', '"')
    parts[::2], parts[1::2] = outside.split(_GAP), inside.split(_GAP)[1:-1]
    return "".join(parts)

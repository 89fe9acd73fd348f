"""A text file as a table whose cells may be words, with spaces and quotes, and not just numbers."""

import csv
import itertools
import re
from collections import Counter

from jaxlo.formats.source import Row, Source

_QUOTED = re.compile(r'"[^"]*"|\{.*\}')
_COMMENT_LINE = re.compile(r"\s*(#|//|%)")
# A label may hold # or //, so a comment behind data needs a space before it and a number there.
_COMMENT_AFTER = re.compile(r"(?<=[0-9}])[;,]*\s+(#|//)[^\"]*$")
_COMMENT_AFTER_WORDS = re.compile(r"\s(#|//)(\s[^\"]*)?$")
_SAMPLED_LINES = 200


def table_rows(source: Source) -> list[Row]:
    """The lines that have cells, without empty cells at their ends."""
    lines = [(n, line) for n, line in enumerate(source.text.split("\n"), 1) if line.strip()]
    data = [(n, line) for n, line in lines if not _COMMENT_LINE.match(line)]
    delimiter = _delimiter([_COMMENT_AFTER.sub("", line) for _, line in data[-_SAMPLED_LINES:]])
    rows = [Row(n, cells) for n, line in data if (cells := _cells(source, n, line, delimiter))]
    if len(data) < len(lines):
        _refuse_lookalikes(
            source, [item for item in lines if _COMMENT_LINE.match(item[1])], rows, delimiter
        )
    values = (cell.replace("\u2212", "-") for row in rows for cell in row.cells)
    source.use_cells(values, ";" if delimiter == ";" else "")
    return rows


def _delimiter(sample: list[str]) -> str | None:
    """The first that most lines have; None for white space."""
    bare = [_QUOTED.sub("x", line).strip() for line in sample]
    for mark in "\t;,":
        if 2 * sum(mark in line for line in bare) > len(bare):
            has_decimal_commas = all(
                re.fullmatch(r"[^\s,]+\s+[^\s,]+\s+-?\d+(,\d+)?", x) for x in bare[1:] or bare
            )
            return None if mark == "," and has_decimal_commas else mark
    return None


def _cells(source: Source, number: int, line: str, delimiter: str | None) -> list[str]:
    if "#" in line or "//" in line:
        line = (_COMMENT_AFTER if delimiter else _COMMENT_AFTER_WORDS).sub("", line)
    attributes = []
    if line.rstrip().endswith("}") and "{" in line:
        line, attributes = line[: line.index("{")], [line[line.index("{") :].strip()]
    if '"' not in line:
        cells = line.split(delimiter)
    else:
        text = line if delimiter else line.replace("\t", " ").strip()
        try:
            cells = next(
                csv.reader(
                    [text.rstrip()], delimiter=delimiter or " ", skipinitialspace=True, strict=True
                )
            )
        except csv.Error as error:
            raise source.error(number, f"the quotes are not in order: {error}") from None
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells + attributes


def _refuse_lookalikes(
    source: Source, comments: list[tuple[int, str]], rows: list[Row], delimiter: str | None
) -> None:
    """A line such as `#python,#jax,3` may be data, if the data has labels like its own."""
    cells = set(itertools.chain.from_iterable(row.cells[:2] for row in rows))
    widths = Counter(len(row.cells) for row in rows)
    for number, line in comments:
        own = [cell.strip() for cell in line.split(delimiter)]
        is_word = re.match(r"(#|//|%)[^\W\d]", own[0]) is not None
        if own[0] in cells or (is_word and len(own) in widths and own[1:2] and own[1] in cells):
            raise source.error(number, "this could be a comment or data; put its label in quotes")

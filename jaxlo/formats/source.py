"""A text file as rows of cells, with numbers read one way and errors that name the line."""

import functools
import itertools
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np

from jaxlo.core.errors import FileError
from jaxlo.formats.cells import BREAK, Cells, Row, Table, parted
from jaxlo.formats.decoding import read_any_text

MOST_TITLE_LINES = 5
SPACES = "".join(filter(str.isspace, map(chr, range(0x3001)))).replace("\n", "")
_COMMENTS = re.compile("#.*"), re.compile("//.*")
_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")
_GROUPED = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_DATA_LINE = re.compile(r"\n[^\S\n]*([,;]*(?:[eh][ \t,;]+)?[-+0-9].*)")
_NO_COMMENT = re.compile(r"\n[^\S\n]*[^\scC%,;]")
_SAMPLED_LINES, _OPENING_LINES = 200, 1000
_LOOKALIKES = str.maketrans({"\u2212": "-", '"': " ", "\u200b": None})
_FIRST_BLOCK, _LARGEST_BLOCK = 2**12, 2**18  # characters


class Source:
    """A header is read from `rows`, and what may be long from `table`. Both hold the same."""

    def __init__(self, path: Path, is_format_named: bool = False) -> None:
        self.path, self.is_format_named = path, is_format_named
        self.text, self.is_legacy = read_any_text(path)

    def blocks(self) -> Iterator[str]:
        """The text in pieces of whole lines, each with its end."""
        start, size = 0, _FIRST_BLOCK
        while end := self.text.find("\n", start + size) + 1:
            yield self.text[start:end]
            start, size = end, min(2 * size, _LARGEST_BLOCK)
        yield self.text[start:] + "\n"

    def _bare_blocks(self) -> Iterator[str]:
        """Without comments after # or //."""
        for block in self.blocks():
            yield _COMMENTS[1].sub("", _COMMENTS[0].sub("", block.translate(_LOOKALIKES)))

    @functools.cached_property
    def _opening(self) -> list[str]:
        """Enough bare blocks to hold any header, however many lines of comment come first."""
        blocks, count = [], 0
        for block in self._bare_blocks():
            blocks.append(block)
            if (count := count + len(_NO_COMMENT.findall("\n" + block))) > _OPENING_LINES:
                break
        return blocks

    def lines(self) -> Iterator[str]:
        """The lines without comments after # or //."""
        return _lines_of(self._bare_blocks())

    @functools.cached_property
    def separator(self) -> str:
        """What stands between cells besides white space: ";" or "," or nothing."""
        data = (m[1] for block in self._opening for m in _DATA_LINE.finditer("\n" + block))
        sample = list(itertools.islice(data, _SAMPLED_LINES))
        if any(";" in line for line in sample):
            return ";"
        with_commas = [line for line in sample if "," in line]
        spaced = any(len(cell.split()) > 1 for line in sample for cell in line.split(","))
        return "," if with_commas and not spaced else ""

    def _with_breaks(self, blocks: Iterable[str]) -> Iterator[str]:
        breaks = dict.fromkeys(map(ord, SPACES + self.separator), BREAK)
        return (block.translate(breaks) for block in blocks)

    def rows(self, only_opening: bool = False) -> Iterator[Row]:
        """The lines that have cells."""
        blocks = self._with_breaks(self._opening if only_opening else self._bare_blocks())
        for number, line in enumerate(_lines_of(blocks), 1):
            if cells := list(filter(None, line.split(BREAK))):
                yield Row(number, cells)

    @functools.cached_property
    def table(self) -> Table:
        return parted(self._with_breaks(self._bare_blocks()))

    @functools.cached_property
    def data(self) -> Table:
        """All of `data_rows`."""
        first = next(self.data_rows(), None)
        table = self.table.from_line(first.line) if first else self.table[:0]
        words = table.columns(0)
        return table[~words.equal("c") & (words.bytes_at(0) != ord("%"))]

    def data_rows(self, comment_word: str = "c") -> Iterator[Row]:
        """The rows without a title above them, and without comment lines that start with c or %."""
        titles = MOST_TITLE_LINES
        for row in self.rows():
            first = row.cells[0]
            if first == comment_word or first[0] == "%":
                continue
            if titles and not all(map(is_number, row.cells[:2])) and not is_number(first):
                titles -= 1
                continue
            titles = 0
            yield row

    def error(self, line: int | None, cause: str) -> FileError:
        return FileError(f"{self.path}, line {line}: {cause}" if line else f"{self.path}: {cause}")

    def width(self, row: Row) -> int:
        """The number of cells, without a data frame's padding."""
        count = len(row.cells)
        while count > 1 and row.cells[count - 1].lower() == "nan":
            count -= 1
        return count

    def expect(self, row: Row, count: int, what: str) -> list[str]:
        """The row's cells, if there are `count` of them."""
        cells = row.cells
        while len(cells) > count and cells[-1].lower() == "nan":  # a data frame's padding
            cells = cells[:-1]
        if len(cells) != count:
            raise self.error(row.line, f"expected {what}, but found {shown(' '.join(cells))}")
        return cells

    def take(self, rows: Iterator[Row], what: str) -> Row:
        if (row := next(rows, None)) is None:
            raise self.error(self.last_line, f"the file ends where {what} should follow")
        return row

    def expect_end(self, rows: Iterator[Row], promised: str) -> None:
        if (row := next(rows, None)) is not None:
            raise self.error(row.line, f"the header announces {promised}, but more follows")

    @property
    def last_line(self) -> int:
        return self.text.rstrip().count("\n") + 1

    def number(self, line: int, cell: str, what: str) -> int | float:
        """An int if the cell is written as one, so that large weights stay exact."""
        if cell.isascii() and (cell.isdigit() or (cell[0] == "-" and cell[1:].isdigit())):
            if len(cell) > 20 or abs(int(cell)) >= 2**63:
                raise self.error(line, f"{what} {shown(cell)} does not fit into 64 bits")
            return int(cell)
        if _GROUPED.fullmatch(cell) and self._may_group_thousands("," if "," in cell else "."):
            raise self.error(
                line,
                f"{what} {cell} is ambiguous: use a decimal point and no thousands separator",
            )
        plain = cell.replace(",", ".")
        if not _NUMBER.fullmatch(plain) or not np.isfinite(value := float(plain)):
            raise self.error(line, f"{what} must be a finite number, not {shown(cell)}")
        return value

    def whole(self, line: int, cell: str, what: str, least: int, most: int) -> int:
        value = self.number(line, cell, what)
        if value % 1:
            raise self.error(line, f"{what} must be a whole number, not {cell}")
        if not least <= value <= most:
            allowed = f"from {least} to {most}" if least < most else least
            raise self.error(line, f"{what} must be {allowed}, not {cell}")
        return int(value)

    def lone_whole(self, row: Row, what: str, least: int, most: int) -> int:
        """A row that is one whole number."""
        return self.whole(row.line, self.expect(row, 1, what)[0], what, least, most)

    def amount(self, line: int, cell: str, what: str) -> int | float:
        if (value := self.number(line, cell, what)) < 0:
            raise self.error(line, f"{what} cannot be negative, as {cell} is")
        return value

    def expect_all(self, table: Table, count: int, what: str) -> Table:
        """`expect` for every row."""
        table = table.unpadded(count)
        for index in np.flatnonzero(table.widths != count)[:1]:
            self.expect(table.row(index), count, what)
        return table

    def numbers(self, cells: Cells, what: str) -> np.ndarray:
        """`number` for every cell: int64 [cells] if all are written as ints, else float64."""
        return completed(
            cells, *self.sure_numbers(cells), functools.partial(self.number, what=what)
        )

    def sure_numbers(self, cells: Cells) -> tuple[np.ndarray, np.ndarray]:
        """`Cells.plain_numbers`, where one whose mark may group thousands is odd too."""
        values, are_odd = cells.plain_numbers()
        for mark in ",." * (values.dtype.kind == "f"):
            marked = (cells.lengths > 4) & (cells.bytes_at(cells.lengths - 4) == ord(mark))
            if marked.any() and self._may_group_thousands(mark):
                are_odd |= marked
        return values, are_odd

    def wholes(
        self, cells: Cells, what: str, least: int, most: int, values: np.ndarray | None = None
    ) -> np.ndarray:
        """`whole` for every cell, as int32 [cells]. `values` are their `numbers`, if at hand."""
        values = self.numbers(cells, what) if values is None else values
        are_wrong = (values < least) | (values > most)
        if values.dtype.kind == "f":
            are_wrong |= values != np.floor(values)
        for index in np.flatnonzero(are_wrong)[:1]:
            self.whole(cells.line(index), cells.text(index), what, least, most)
        return values.astype(np.int32)

    def amounts(self, cells: Cells, what: str) -> np.ndarray:
        """`amount` for every cell."""
        values = self.numbers(cells, what)
        for index in np.flatnonzero(values < 0)[:1]:
            self.amount(cells.line(index), cells.text(index), what)
        return values

    def use_table(self, make: Callable[[], Table], separator: str) -> Table:
        """For a reader that parts the lines itself. The cells show what commas and points mean."""
        for name in ("table", "data", "_decimal_point", "_decimal_comma"):
            vars(self).pop(name, None)
        self.table, self.separator = make(), separator
        return self.table

    @functools.cached_property
    def _decimal_point(self) -> bool:
        return _shows_decimals(self.table.cells.data, b".")

    @functools.cached_property
    def _decimal_comma(self) -> bool:
        return _shows_decimals(self.table.cells.data, b",")

    def _may_group_thousands(self, mark: str) -> bool:
        """Whether 1,234 or 1.234 could mean a thousand and more in this file."""
        if mark == ",":
            return self._decimal_point or (self.separator != ";" and not self._decimal_comma)
        return self._decimal_comma or (self.separator == ";" and not self._decimal_point)


def _lines_of(blocks: Iterable[str]) -> Iterator[str]:
    return (line for block in blocks for line in block.split("\n")[:-1])


def completed(
    cells: Cells, values: np.ndarray, are_odd: np.ndarray, parse: Callable[[int, str], int | float]
) -> np.ndarray:
    """The values [cells], with `parse(line, text)` for the odd cells: once for each text."""
    odd, numbers = cells[are_odd].distinct()
    parsed = number_array([parse(odd.line(i), text) for i, text in enumerate(odd.texts())])
    values = values.astype(np.result_type(values, parsed), copy=False)
    values[are_odd] = parsed[numbers]
    return values


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell.replace(",", ".")) is not None


def _shows_decimals(data: bytearray, mark: bytes) -> bool:
    """Whether a cell is a number in which the mark cannot group thousands."""
    pattern = rb"(?<![^\0\n]) *(?:\xe2\x88\x92)?([-+0-9]*[%b][-+0-9eE]*) *(?=[\0\n])" % mark
    cells = (match[1].decode() for match in re.finditer(pattern, data))
    return mark in data and any(is_number(c) and not _GROUPED.fullmatch(c) for c in cells)


def shown(text: str) -> str:
    return repr(text if len(text) <= 40 else text[:37] + "...")


def number_array(values: Sequence[int | float]) -> np.ndarray:
    """int64 if all are written as ints, else float64."""
    return np.array(values) if len(values) else np.zeros(0, np.int64)

"""A text file as rows of cells, with numbers read one way and errors that name the line."""

import functools
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxlo.errors import FileError
from jaxlo.formats.decoding import read_text

_COMMENT = re.compile(r"(#|//).*")
_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")
_GROUPED = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_SAMPLED_LINES = 200
MOST_TITLE_LINES = 5
_LOOKALIKES = str.maketrans({"\u2212": "-", '"': " ", "\u200b": None})


class Row(NamedTuple):
    line: int
    cells: list[str]


class Source:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.text = read_text(path)

    @functools.cached_property
    def lines(self) -> list[str]:
        """The lines without comments after # or //."""
        return _COMMENT.sub("", self.text.translate(_LOOKALIKES)).split("\n")

    @functools.cached_property
    def separator(self) -> str:
        """What stands between cells besides white space: ";" or "," or nothing."""
        data = (line for line in self.lines if line.lstrip()[:1] in tuple("+-0123456789"))
        sample = [line for line, _ in zip(data, range(_SAMPLED_LINES), strict=False)]
        if any(";" in line for line in sample):
            return ";"
        with_commas = [line for line in sample if "," in line]
        spaced = any(len(cell.split()) > 1 for line in sample for cell in line.split(","))
        return "," if with_commas and not spaced else ""

    def rows(self) -> Iterator[Row]:
        """The lines that have cells."""
        for number, line in enumerate(self.lines, 1):
            if cells := (line.replace(self.separator, " ") if self.separator else line).split():
                yield Row(number, cells)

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

    def use_cells(self, cells: Iterable[str], separator: str) -> None:
        """For a reader that parts the lines itself. The cells show what commas and points mean."""
        self.separator, self._decimal_marks = separator, _decimal_marks(cells)

    @functools.cached_property
    def _decimal_marks(self) -> set[str]:
        return _decimal_marks(cell for row in self.rows() for cell in row.cells)

    def _may_group_thousands(self, mark: str) -> bool:
        """Whether 1,234 or 1.234 could mean a thousand and more in this file."""
        decimals = self._decimal_marks
        if mark == ",":
            return "." in decimals or ("," not in decimals and self.separator != ";")
        return "," in decimals or ("." not in decimals and self.separator == ";")


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell.replace(",", ".")) is not None


def _decimal_marks(cells: Iterable[str]) -> set[str]:
    plain = (cell for cell in set(cells) if is_number(cell) and not _GROUPED.fullmatch(cell))
    return {mark for cell in plain for mark in ",." if mark in cell}


def shown(text: str) -> str:
    return repr(text if len(text) <= 40 else text[:37] + "...")


def number_array(values: Sequence[int | float]) -> np.ndarray:
    """int64 if all are written as ints, else float64."""
    return np.array(values) if len(values) else np.zeros(0, np.int64)

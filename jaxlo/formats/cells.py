"""Millions of cells as places in one text, so that NumPy can part, compare and parse them."""

import bisect
import contextlib
import dataclasses
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from jaxlo.core.errors import InputError

BREAK = "\0"  # between the cells of a line; no text that is read holds it
_LONGEST_NUMBER = 32
_MOST_DIGITS = 18  # as many as always fit into 64 bits
_EXACT_DIGITS = 15  # and into a float
_PIECE = 2**15  # cells, so that the work on them stays in the cache
_IS_SPACE = np.isin(np.arange(256), list(b" \t\v\f"))
_IS_NUMERAL = np.isin(np.arange(256), list(b"0123456789+-.eE\0"))
_POWERS = np.array([10**power for power in range(_LONGEST_NUMBER + 1)], np.float64)
_MIXER = 0x9E3779B97F4A7C15
_LOW_BYTES = np.array([256**count - 1 for count in range(9)], np.uint64)


class Row(NamedTuple):
    line: int
    cells: list[str]


@dataclasses.dataclass(frozen=True)
class Cells:
    data: bytearray  # UTF-8, and zeros at the end so that no look at a cell runs over it
    line_ends: np.ndarray  # [lines]
    starts: np.ndarray  # [cells]
    lengths: np.ndarray  # [cells]

    def __len__(self) -> int:
        return len(self.starts)

    def __getitem__(self, chosen: Any) -> Self:
        return dataclasses.replace(self, starts=self.starts[chosen], lengths=self.lengths[chosen])

    def line(self, index: Any) -> int:
        return int(self.line_ends.searchsorted(self.starts[index])) + 1

    def text(self, index: Any) -> str:
        return self[[index]].texts()[0]

    def texts(self) -> list[str]:
        spans = zip(self.starts.tolist(), (self.starts + self.lengths).tolist(), strict=True)
        return [self.data[start:end].decode().strip() for start, end in spans]

    def bytes_at(self, offsets: int | np.ndarray) -> np.ndarray:
        """uint8 [cells]. The offsets may lead out of a cell."""
        chars, found = np.frombuffer(self.data, np.uint8), np.empty(len(self), np.uint8)
        offsets = np.broadcast_to(offsets, len(self))
        for piece in _pieces(len(self)):
            found[piece] = chars.take(self.starts[piece] + offsets[piece])
        return found

    def begin_with(self, prefix: str) -> np.ndarray:
        """bool [cells]."""
        return self._matching(self.lengths >= len(prefix.encode()), prefix, False)

    def equal(self, text: str, any_case: bool = False) -> np.ndarray:
        """bool [cells]. For `any_case` the text must be small letters."""
        return self._matching(self.lengths == len(text.encode()), text, any_case)

    def _matching(self, found: np.ndarray, text: str, any_case: bool) -> np.ndarray:
        wanted, case_bit = text.encode(), 32 * any_case
        if wanted and found.any():
            found &= self.bytes_at(0) | case_bit == wanted[0]
        left = np.flatnonzero(found)
        for offset, byte in enumerate(wanted[1:], 1):
            left = left[self[left].bytes_at(offset) | case_bit == byte]
        found[:] = False
        found[left] = True
        return found

    def narrowed(self, chosen: np.ndarray, front: int, back: int) -> Self:
        """The same, but the cells that are `chosen` (bool [cells]) lose bytes at their ends."""
        cut = chosen.astype(np.int32)
        return dataclasses.replace(
            self, starts=self.starts + front * cut, lengths=self.lengths - (front + back) * cut
        )

    def plain_numbers(self) -> tuple[np.ndarray, np.ndarray]:
        """The values [cells], and bool [cells]: which are no plain numbers, and were given 0.

        The values are int64 if all are written as whole numbers, and else float64.
        """
        values, are_odd = np.zeros(len(self), np.int64), np.zeros(len(self), bool)
        for piece in _pieces(len(self)):
            parsed, are_odd[piece] = self[piece]._parsed()
            values = values.astype(np.result_type(values, parsed), copy=False)
            values[piece] = parsed
        return values, are_odd

    def _parsed(self) -> tuple[np.ndarray, np.ndarray]:
        width = int(np.clip(self.lengths.max(), 1, _LONGEST_NUMBER))
        windows = sliding_window_view(np.frombuffer(self.data, np.uint8), width)
        columns = np.ascontiguousarray(windows[self.starts].T)  # [width, cells]
        columns *= np.arange(width, dtype=np.int32)[:, None] < self.lengths
        digits = columns - np.uint8(ord("0"))
        are_digits, is_negative = digits < 10, columns[0] == ord("-")
        count = are_digits.sum(axis=0, dtype=np.uint8)
        marks = np.where(count > 0, self.lengths - count - is_negative, -1)  # other characters
        values = np.zeros(len(self), np.int64)
        for digit, is_digit in zip(digits[: _MOST_DIGITS + 1], are_digits, strict=False):
            values *= is_digit * np.uint8(9) + np.uint8(1)
            values += digit * is_digit
        is_plain = (marks == 0) & (count <= _MOST_DIGITS)
        is_real = (marks > 0) & (self.lengths <= width)
        signs = 1 - 2 * is_negative.astype(np.int8)
        if not is_real.any():
            return values * signs * is_plain, ~is_plain

        # The digits of a short decimal and its power of ten are exact, so a division rounds well.
        columns += (columns == ord(",")) * np.uint8(ord(".") - ord(","))
        points = ((columns == ord(".")) * np.arange(1, width + 1, dtype=np.uint8)[:, None]).max(0)
        is_short = is_real & (marks == 1) & (points > 0) & (count <= _EXACT_DIGITS)
        reals = values / _POWERS[(self.lengths - points) * is_short] * signs
        others = np.flatnonzero(is_real & ~is_short)
        texts = np.ascontiguousarray(columns[:, others].T)
        are_numerals = _IS_NUMERAL.take(texts).all(axis=1)
        with contextlib.suppress(ValueError), np.errstate(all="ignore"):  # 1.2.3 leaves all odd
            others = others[are_numerals]
            reals[others] = texts[are_numerals].view(f"S{width}")[:, 0].astype(np.float64)
            is_short[others] = np.isfinite(reals[others])
        is_plain |= is_short
        return np.where(is_plain, reals if is_short.any() else values * signs, 0), ~is_plain

    def distinct(self, seed: int = 0) -> tuple[Self, np.ndarray]:
        """The first cell of each text, in their order, and for each cell [cells] which it is."""
        if not len(self):
            return self, np.zeros(0, np.int32)
        factor = np.random.default_rng(seed).integers(2**64, dtype=np.uint64) | np.uint64(1)
        hashes = np.zeros(len(self), np.uint64)
        for longer, words in self._words():
            words ^= hashes[longer]
            words *= factor
            hashes[longer] = words ^ (words >> np.uint64(29))
        earliest = earliest_places(hashes)
        del hashes
        # A single word's hash is its own, but longer texts may share one.
        if self.lengths.max() > 8 and not self._same_as(self[earliest]):
            return self.distinct(seed + 1)
        is_first = earliest == np.arange(len(self), dtype=np.int32)
        return self[is_first], (np.cumsum(is_first, dtype=np.int32) - 1)[earliest]

    def _same_as(self, others: Self) -> bool:
        return np.array_equal(self.lengths, others.lengths) and all(
            np.array_equal(own, other)
            for (_, own), (_, other) in zip(self._words(), others._words(), strict=True)
        )

    def _words(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Eight bytes at a time: the cells that have so many, and their bytes as uint64."""
        words = np.ndarray(len(self.data) - 7, "<u8", self.data, strides=(1,))
        for piece in _pieces(len(self)):
            longer, offset = np.arange(piece.start, piece.stop), 0
            while len(longer):
                left = self.lengths[longer] - offset
                yield longer, words[self.starts[longer] + offset] & _LOW_BYTES[np.minimum(left, 8)]
                longer, offset = longer[left > 8], offset + 8


@dataclasses.dataclass(frozen=True)
class Table:
    """Lines that have cells."""

    cells: Cells
    firsts: np.ndarray  # [rows]: where in `cells` each row begins
    widths: np.ndarray  # [rows]

    def __len__(self) -> int:
        return len(self.firsts)

    def __getitem__(self, chosen: Any) -> Self:
        return dataclasses.replace(self, firsts=self.firsts[chosen], widths=self.widths[chosen])

    def __iter__(self) -> Iterator[Row]:
        return map(self.row, range(len(self)))

    def row(self, index: Any) -> Row:
        first = self.firsts[index]
        return Row(self.line(index), self.cells[first : first + self.widths[index]].texts())

    def line(self, index: Any) -> int:
        return self.cells.line(self.firsts[index])

    def columns(self, *numbers: int) -> Cells:
        """Row by row. Every row must have them."""
        return self.cells[(self.firsts[:, None] + np.array(numbers, np.int32)).ravel()]

    def flattened(self) -> Cells:
        steps = np.zeros(len(self.cells) + 1, np.int8)
        steps[self.firsts] = 1
        steps[self.firsts + self.widths] -= 1
        return self.cells[np.cumsum(steps[:-1], dtype=np.int8).view(bool)]

    def from_line(self, line: int) -> Self:
        return self[bisect.bisect_left(range(len(self)), line, key=self.line) :]

    def unpadded(self, least: int = 1) -> Self:
        """Without the NaN by which a data frame fills short rows, down to `least` cells."""
        widths, rows = self.widths.copy(), np.flatnonzero(self.widths > least)
        while len(rows):
            rows = rows[self.cells[self.firsts[rows] + widths[rows] - 1].equal("nan", True)]
            widths[rows] -= 1
            rows = rows[widths[rows] > least]
        return dataclasses.replace(self, widths=widths)


def parted(blocks: Iterable[str]) -> Table:
    """From whole lines with BREAK between their cells.

    Breaks in a row count as one. Cells lose the spaces around them, and rows their last cells if
    these are empty.
    """
    data, count = bytearray(), 0
    parts = [bytearray() for _ in range(5)]  # these grow in place, and leave no holes in the heap
    for block in map(str.encode, blocks):
        chars, offset = np.frombuffer(block, np.uint8), len(data)
        data += block
        if len(data) + _LONGEST_NUMBER >= 2**31:
            raise InputError("its text is larger than 2 GiB, the limit")
        bounds = np.flatnonzero(np.diff((chars != 0) & (chars != 10), prepend=False))
        starts, ends, line_ends = bounds[::2], bounds[1::2], np.flatnonzero(chars == 10)
        row_ends = starts.searchsorted(line_ends)
        widths = np.diff(row_ends, prepend=0)
        firsts, widths = (row_ends - widths)[widths > 0], widths[widths > 0]
        for bound, step, inside in ((starts, 1, 0), (ends, -1, -1)):
            left = np.flatnonzero(_IS_SPACE.take(chars.take(bound + inside)))
            while len(left := left[starts[left] < ends[left]]):
                bound[left] += step
                left = left[_IS_SPACE[chars[bound[left] + inside]]]
        if (starts == ends).any():
            filled = np.where(starts < ends, np.arange(1, len(starts) + 1), 0)
            widths = np.maximum.reduceat(filled, firsts) - firsts
            firsts, widths = firsts[widths > 0], widths[widths > 0]
        arrays = (line_ends + offset, starts + offset, ends - starts, firsts + count, widths)
        for part, array in zip(parts, arrays, strict=True):
            part += array.astype(np.int32).data
        count += len(starts)
    data += bytes(_LONGEST_NUMBER)
    whole = [np.frombuffer(part, np.int32) for part in parts]
    return Table(Cells(data, *whole[:3]), *whole[3:])


def earliest_places(keys: np.ndarray) -> np.ndarray:
    """int32 [k]: for each of the 64-bit keys [k], the first place that has the same."""
    earliest, left = np.empty(len(keys), np.int32), np.arange(len(keys), dtype=np.int32)
    factor = _MIXER
    while len(left):  # the first key in each slot of a hash table is done, and the others try anew
        width, slots, is_left = (
            len(left).bit_length(),
            np.empty_like(left),
            np.empty(len(left), bool),
        )
        table = np.full(2**width, len(keys), np.int32)
        for piece in _pieces(len(left)):
            mixed = keys[left[piece]].view(np.uint64) * np.uint64(factor)
            slots[piece] = mixed >> np.uint64(64 - width)
            np.minimum.at(table, slots[piece], left[piece])
        for piece in _pieces(len(left)):
            earliest[left[piece]] = firsts = table.take(slots[piece])
            is_left[piece] = keys.take(firsts) != keys.take(left[piece])
        left, factor = left[is_left], factor * _MIXER % 2**64
    return earliest


def _pieces(count: int) -> Iterator[slice]:
    return (slice(start, min(start + _PIECE, count)) for start in range(0, count, _PIECE))

"""From a file's bytes to its text: compression and encodings, for every reader."""

import codecs
import gzip
import lzma
import zlib
from pathlib import Path
from typing import IO

from jaxlo.errors import FileError

MOST_BYTES = 2**31
_MOST_EXPANSION = 500  # instance files shrink by about 3 to 20 times
_ALWAYS_EXPANDED = 2**24
_PIECE = 2**20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path) -> str:
    """Bytes that are not UTF-8 become U+FFFD: harmless in a comment, and refused in data."""
    data = _read_bytes(path)
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and b"\0" in data[:2] and data[:2] != b"\0\0":
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    text = data.decode(encoding or "utf-8", errors="replace")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise FileError(f"{path}, line {line}: a zero byte; the file is damaged, or is not text")
    return text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def _read_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            magic = file.peek(6)[:6]
            if magic.startswith((b"\x1f\x8b", b"\xfd7zXZ\0")):
                with gzip.open(file) if magic[0] == 0x1F else lzma.open(file) as expanded:
                    return _read_expanded(path, expanded, file)  # type: ignore[arg-type]
            if path.stat().st_size > MOST_BYTES:
                raise FileError(f"{path}: the file is larger than 2 GiB, the limit")
            return _read_expanded(path, file, None)
    except (EOFError, zlib.error, lzma.LZMAError, gzip.BadGzipFile) as error:
        raise FileError(f"{path}: the compressed data is damaged or cut off ({error})") from error
    except OSError as error:
        raise FileError(f"{path}: cannot be read: {error.strerror}") from error


def _read_expanded(path: Path, file: IO[bytes], packed: IO[bytes] | None) -> bytes:
    """The expansion is watched as it goes, so a bomb is refused after a few megabytes."""
    pieces, total = [], 0
    while piece := file.read(_PIECE):
        pieces.append(piece)
        total += len(piece)
        used = packed.tell() if packed and packed.seekable() else total
        if total > min(MOST_BYTES, _ALWAYS_EXPANDED + _MOST_EXPANSION * used):
            raise FileError(
                f"{path}: expands past the limits, 2 GiB or {_MOST_EXPANSION} times its size"
            )
    return b"".join(pieces)

"""From a file's bytes to its text: compression and encodings, for every reader."""

import codecs
import gzip
import io
import lzma
import zlib
from pathlib import Path
from typing import IO, Any

from jaxlo.core.errors import FileError

MOST_BYTES = 2**31
_MOST_EXPANSION = 500  # instance files shrink by about 3 to 20 times
_ALWAYS_EXPANDED = 2**24
_PIECE = 2**20
_SIP = 2**13
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class _Metered(io.RawIOBase):
    """Counts the packed bytes, and gives them in sips so that those read ahead count little."""

    def __init__(self, file: IO[bytes]) -> None:
        self.file, self.used = file, 0

    def read(self, size: int = -1) -> bytes:
        data = self.file.read(min(size, _SIP))
        self.used += len(data)
        return data


def read_text(path: Path) -> str:
    """Bytes that are not UTF-8 become U+FFFD: harmless in a comment, and refused in data."""
    return _decoded(path, "ascii")[0]


def read_any_text(path: Path) -> tuple[str, bool]:
    """Bytes that are not UTF-8 are taken for Windows-1252. Also says whether there were any."""
    return _decoded(path, "cp1252")


def _decoded(path: Path, otherwise: str) -> tuple[str, bool]:
    data = _read_bytes(path)
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and b"\0" in data[:2] and data[:2] != b"\0\0":
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text, is_legacy = data.decode(encoding, "replace") if encoding else data.decode(), False
    except UnicodeDecodeError:
        # Byte by byte, so that a label reads the same whatever else is on its line.
        letters = {0xDC00 + b: bytes([b]).decode(otherwise, "replace") for b in range(128, 256)}
        text, is_legacy = data.decode(errors="surrogateescape"), True
        for escape in filter(text.__contains__, map(chr, letters)):
            text = text.replace(escape, letters[ord(escape)])
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise FileError(f"{path}, line {line}: a zero byte; the file is damaged, or is not text")
    text = text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    return text, is_legacy


def _read_bytes(path: Path) -> bytearray:
    try:
        with path.open("rb") as file:
            magic = file.peek(6)[:6]
            if magic.startswith((b"\x1f\x8b", b"\xfd7zXZ\0")):
                packed: Any = _Metered(file)
                with (gzip.open if magic[0] == 0x1F else lzma.open)(packed) as expanded:
                    return _read_expanded(path, expanded, packed)  # type: ignore[arg-type]
            if path.stat().st_size > MOST_BYTES:
                raise FileError(f"{path}: the file is larger than 2 GiB, the limit")
            return _read_expanded(path, file, None)
    except (EOFError, zlib.error, lzma.LZMAError, gzip.BadGzipFile) as error:
        raise FileError(f"{path}: the compressed data is damaged or cut off ({error})") from error
    except OSError as error:
        raise FileError(f"{path}: cannot be read: {error.strerror}") from error


def _read_expanded(path: Path, file: IO[bytes], packed: _Metered | None) -> bytearray:
    """The expansion is watched as it goes, so a bomb is refused after a few megabytes."""
    data = bytearray()
    while piece := file.read(_PIECE):
        data += piece
        used = packed.used if packed else len(data)
        if len(data) > min(MOST_BYTES, _ALWAYS_EXPANDED + _MOST_EXPANSION * used):
            raise FileError(
                f"{path}: expands past the limits, 2 GiB or {_MOST_EXPANSION} times its size"
            )
    return data

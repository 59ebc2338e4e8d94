"""From a file as people have it to lines of text."""

import bz2
import codecs
import gzip
import io
import lzma
import zlib
from collections.abc import Iterator
from typing import Any

from ..files.archive import FileError

MOST_BYTES = 100_000_000

_PACKED: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"\xfd7zXZ\0": lzma.open, b"BZh": bz2.open}
# The mark of UTF-32 begins with that of UTF-16, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def _limited(file: Any, name: str) -> bytes:
    data = bytearray()
    while piece := file.read(2**20):
        data += piece.encode(errors="replace") if isinstance(piece, str) else piece
        if len(data) > MOST_BYTES:
            raise FileError(
                f"{name} holds more than the limit of {MOST_BYTES // 10**6} MB of text. A formula "
                "that large needs a dedicated counter."
            )
    return bytes(data)


def _unpack(data: bytes, name: str) -> bytes:
    if data.startswith(b"PK\x03\x04"):
        raise FileError(f"{name} is a zip archive. Unpack it, and pass the formula inside.")
    for mark, opener in _PACKED.items():
        if data.startswith(mark):
            try:
                return _limited(opener(io.BytesIO(data)), name)
            except (OSError, EOFError, lzma.LZMAError, zlib.error) as error:
                raise FileError(f"{name} is a damaged archive ({error}). Fetch it again.") from None
    return data


def decode(data: bytes, name: str) -> str:
    encoding = next((e for mark, e in _MARKS.items() if data.startswith(mark)), None)
    if encoding is None and data[:2].count(0) == 1:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    try:
        return data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            raise FileError(f"{name} is cut short or is not {encoding} text ({error}).") from None
        return data.decode("latin-1")  # Only comments go beyond ASCII, so any code page will do.


def lines(file: Any, name: str) -> Iterator[str]:
    """The lines of an open file, whatever its compression, encoding and line ends."""
    text = decode(_unpack(_limited(file, name), name), name)
    # Byte-order marks also turn up inside joined files, and DOS editors end with Ctrl-Z.
    return io.StringIO(text.replace("\ufeff", "").rstrip("\x1a\0"), newline=None)

"""From a file as people have it to text."""

import codecs
import io
import lzma
import os
import zipfile
import zlib
from pathlib import Path
from typing import Any, NamedTuple

from .archive import FileError

# The mark of UTF-32 begins with that of UTF-16, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_DAMAGE = (OSError, EOFError, RuntimeError, lzma.LZMAError, zlib.error, zipfile.BadZipFile)
_PACKING_LISTS = ("__macosx/", "manifest.xml", "metadata")
"""What macOS and COMBINE archives put beside the file that matters."""


class Kind(NamedTuple):
    """What a reader takes."""

    suffixes: tuple[str, ...]
    """By these it is known within a zip archive."""
    most_bytes: int
    if_larger: str


class Text(NamedTuple):
    name: str
    content: str
    """Its lines end in a line feed alone."""


def _limited(file: Any, name: str, kind: Kind) -> bytes:
    data = bytearray()
    while piece := file.read(2**20):
        data += piece.encode(errors="replace") if isinstance(piece, str) else piece
        if len(data) > kind.most_bytes:
            raise FileError(
                f"{name} holds more than the limit of {kind.most_bytes // 10**6} MB of text. "
                f"{kind.if_larger}"
            )
    return bytes(data)


def _member(archive: zipfile.ZipFile, name: str, kind: Kind) -> str:
    files = [x for x in archive.namelist() if not x.lower().startswith(_PACKING_LISTS)]
    found = [x for x in files if x.lower().endswith(kind.suffixes)] or files
    if len(found) != 1:
        shown = "".join(f", {x!r}" for x in found[:3]) + ", ..." * (len(found) > 3)
        raise FileError(
            f"{name} is a zip archive of {len(found)} files{shown}. Unpack it, and pass just one."
        )
    return found[0]


def _unpack(data: bytes, name: str, kind: Kind) -> bytes:
    from xopen import xopen  # Here, as only the readers of files need it.

    try:
        if zipfile.is_zipfile(io.BytesIO(data)):
            archive = zipfile.ZipFile(io.BytesIO(data))
            return _limited(archive.open(_member(archive, name, kind)), name, kind)
        return _limited(xopen(io.BytesIO(data), "rb", threads=0), name, kind)
    except _DAMAGE as error:
        raise FileError(f"{name} is a damaged archive ({error}). Fetch it again.") from None


def _decode(data: bytes, name: str) -> str:
    """A statistical detector refuses comments full of symbols, and misreads short files."""
    encoding = next((e for mark, e in _MARKS.items() if data.startswith(mark)), None)
    if encoding is None and data[:2].count(0) == 1:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    try:
        return data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            raise FileError(f"{name} is cut short or is not {encoding} text ({error}).") from None
        return data.decode("latin-1")  # Only comments go beyond ASCII, so any code page will do.


def read(source: Any, kind: Kind) -> Text:
    """A path or an open file, whatever its compression, encoding and line ends."""
    if isinstance(source, str | os.PathLike):
        name = str(source)
        with open(Path(source).expanduser(), "rb") as file:
            data = _limited(file, name, kind)
    elif hasattr(source, "read"):
        name = str(getattr(source, "name", "the input"))
        data = _limited(source, name, kind)
    else:
        raise TypeError(f"`path` must be a path or an open file, not {type(source).__name__}.")
    text = _decode(_unpack(data, name, kind), name)
    # Byte-order marks also turn up inside joined files, and DOS editors end with Ctrl-Z.
    text = text.replace("\ufeff", "").rstrip("\x1a\0")
    return Text(name, io.StringIO(text, newline=None).read())

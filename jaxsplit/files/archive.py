"""The file format: a zip of NumPy arrays and one JSON header. Nothing in it is pickled."""

import contextlib
import io
import json
import os
import secrets
import zipfile
import zlib
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from ..base.types import FilePath

VERSION = 5
"""`core.schema` knows which fields each version added, and `migrations` all else that changed."""
_MOST_PACKED = 1100
"""Deflate packs no more than this many bytes into one."""
_HEADER = "header"
_JOINT = b"\0jaxsplit\xff appended archive\0"
"""It lies before each archive that has been appended to a file."""
Contents = tuple[dict[str, Any], dict[str, np.ndarray]]


class FileError(ValueError):
    """A file is damaged, or is not the one that was asked for. It has been left as it was.

    Examples:
        >>> import jaxsplit as js
        >>> try:
        ...     js.load(js.__file__)
        ... except js.FileError as error:
        ...     "not a jaxsplit result" in str(error)
        True
    """


class _Fields(dict):
    """A part of a header, which refuses its file if it lacks a field that is asked for."""

    def __init__(self, path: Path, fields: dict[str, Any]) -> None:
        super().__init__(fields)
        self.path = path

    def __missing__(self, name: str) -> Any:
        raise _damaged(self.path, "file", f"its header has no `{name}`")


def _damaged(path: Path, kind: str, cause: object) -> FileError:
    return FileError(
        f"{path} is damaged, or is not a jaxsplit {kind} ({cause}). It has been left as it was. "
        "Restore a copy, or choose another path to start afresh."
    )


def as_path(name: str, path: FilePath) -> Path:
    """Check a path that is to be written, before any work is spent."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"`{name}` must be the path of a file, not {path!r}.")
    path = Path(path).expanduser()
    if path.is_dir():
        raise ValueError(f"`{name}` must name a file, and {path} is a folder.")
    if not path.parent.is_dir():
        raise ValueError(f"`{name}` lies in {path.parent}, which does not exist. Create it first.")
    return path


def write_failure(path: Path, error: OSError) -> OSError:
    return OSError(
        error.errno,
        f"Could not write {path}: {error.strerror or error}. What it held before is intact. "
        "Free some space or choose another path, then call again",
    )


def _pack(file: BinaryIO, kind: str, header: dict[str, Any], arrays: dict[str, Any]) -> None:
    text = json.dumps({"format": "jaxsplit", "version": VERSION, "kind": kind, **header})
    members: dict[str, Any] = {_HEADER: np.frombuffer(text.encode(), np.uint8), **arrays}
    np.savez(file, **members)


def append(path: Path, kind: str, header: dict[str, Any], arrays: dict[str, Any]) -> None:
    """Add an archive to the end of a file. A crash can damage only that one."""
    _pack(packed := io.BytesIO(), kind, header, arrays)
    try:
        with open(path, "ab") as file:
            file.write(_JOINT + packed.getvalue())
            file.flush()
            os.fsync(file.fileno())
    except OSError as error:
        raise write_failure(path, error) from error


def write(path: Path, kind: str, header: dict[str, Any], arrays: dict[str, Any]) -> None:
    """Replace the file in one step, so that a crash leaves either the old one or the new."""
    path = path.resolve()
    partial = path.with_name(f".{path.name[:100]}.{secrets.token_hex(6)}.partial")
    try:
        with open(partial, "xb") as file:
            _pack(file, kind, header, arrays)
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, path)
    except OSError as error:
        raise write_failure(path, error) from error
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def check_header(path: Path, header: Any, kind: str) -> None:
    if not isinstance(header, dict) or header.get("format") != "jaxsplit":
        raise FileError(f"{path} is not a jaxsplit file. Choose another path.")
    if header.get("version") not in range(1, VERSION + 1):
        raise FileError(
            f"{path} has format version {header.get('version')}, and this release reads up to "
            f"{VERSION}. Upgrade jaxsplit."
        )
    if header.get("kind") != kind:
        raise FileError(
            f"{path} holds a {header.get('kind')}, not a {kind}. Open a result with `js.load`, "
            "and a checkpoint by repeating the call that wrote it."
        )


def read(path: Path, kind: str) -> Contents:
    """The header and the arrays, each checked against its CRC."""
    with open(path, "rb") as file:
        return _unpack(file, path, kind)


def read_with_appended(path: Path, kind: str) -> list[Contents]:
    """Those of each archive in a file, in order; but for a last one that a crash has cut short."""
    first, *appended = map(io.BytesIO, path.read_bytes().split(_JOINT))
    contents = [_unpack(file, path, kind) for file in (first, *appended[:-1])]
    with contextlib.suppress(FileError):
        contents += [_unpack(file, path, kind) for file in appended[-1:]]
    return contents


def _unpack(file: BinaryIO, path: Path, kind: str) -> Contents:
    try:
        with zipfile.ZipFile(file) as bundle:
            if sum(x.file_size for x in bundle.infolist()) > _MOST_PACKED * path.stat().st_size:
                raise ValueError("it unpacks to more than any zip of its size can")
            if bundle.testzip() is not None:
                raise ValueError("a checksum is wrong")
        file.seek(0)
        arrays = {name: np.asarray(x) for name, x in np.load(file, allow_pickle=False).items()}
        text = arrays.pop(_HEADER).tobytes()
        header = json.loads(text, object_hook=lambda fields: _Fields(path, fields))
    except (
        zipfile.BadZipFile,
        zlib.error,
        ValueError,
        KeyError,
        EOFError,
        OSError,
        RuntimeError,
    ) as error:
        raise _damaged(path, kind, error) from error
    check_header(path, header, kind)
    if kind == "checkpoint" and not isinstance(header["call"], dict):
        raise _damaged(path, kind, "its header does not say which call wrote it")
    return header, arrays

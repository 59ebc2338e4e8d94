"""Where a checkpoint lies: in a file of its own, or among those of a sweep's other values."""

from pathlib import Path
from typing import Any

import numpy as np

from ..base.types import FilePath
from . import archive
from .archive import Contents, FileError

_KIND = "checkpoint"
_SWEEP = "sweep"


class Place:
    """A whole file."""

    def __init__(self, path: Path) -> None:
        self.path = path

    @staticmethod
    def of(checkpoint: "FilePath | Place | None") -> "Place | None":
        if checkpoint is None or isinstance(checkpoint, Place):
            return checkpoint
        return Place(archive.as_path("checkpoint", checkpoint))

    def exists(self) -> bool:
        return self.path.exists()

    def read(self) -> Contents:
        return archive.read(self.path, _KIND)

    def write(self, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
        archive.write(self.path, _KIND, header, arrays)


class SweepFile:
    """One file with a checkpoint for each run of a sweep. Each knows its own call.

    A run's latest checkpoint is appended, and stands for its earlier ones. The whole is written
    anew only when those have doubled it, so the bytes written grow no faster than the sweep.
    """

    def __init__(self, place: Place) -> None:
        self.place = place
        self.parts: dict[str, Contents] = {}
        self.outdated: int | None = None
        """The bytes of earlier checkpoints in the file. None until this call has written it."""
        if not place.exists():
            return
        if not SweepFile.lies_at(place):
            raise FileError(
                f"The checkpoint {place.path} comes from a run with another function or method. "
                "Repeat that call exactly to resume it, or choose another path."
            )
        for header, arrays in archive.read_with_appended(place.path, _KIND):
            self.parts |= {name: (own, {}) for name, own in header["parts"].items()}
            for key, array in arrays.items():
                name, _, member = key.partition("/")
                self.parts[name][1][member] = array

    @staticmethod
    def lies_at(place: Place) -> bool:
        if not place.exists():
            return False
        header, _ = archive.read_with_appended(place.path, _KIND)[0]
        return bool(header["call"].get("function") == _SWEEP)

    def part(self, name: str) -> Place:
        return _Part(self, name)

    def keep(self, name: str, contents: Contents) -> None:
        replaced = _bytes(self.parts[name]) if name in self.parts else 0
        self.parts[name] = contents
        if self.outdated is None or self.outdated > sum(map(_bytes, self.parts.values())):
            self.place.write(*_joined(self.parts))
            self.outdated = 0
        else:
            archive.append(self.place.path, _KIND, *_joined({name: contents}))
            self.outdated += replaced

    def compact(self) -> None:
        """Leave one archive, if this call has written any."""
        if self.outdated is not None:
            self.place.write(*_joined(self.parts))


def _bytes(contents: Contents) -> int:
    return sum(np.asarray(x).nbytes for x in contents[1].values())


def _joined(parts: dict[str, Contents]) -> Contents:
    headers = {name: header for name, (header, _) in parts.items()}
    arrays = {f"{name}/{k}": x for name, (_, own) in parts.items() for k, x in own.items()}
    return {"call": {"function": _SWEEP}, "parts": headers}, arrays


class _Part(Place):
    def __init__(self, file: SweepFile, name: str) -> None:
        super().__init__(file.place.path)
        self.file = file
        self.name = name

    def exists(self) -> bool:
        return self.name in self.file.parts

    def read(self) -> Contents:
        header, arrays = self.file.parts[self.name]
        return header, dict(arrays)

    def write(self, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
        self.file.keep(self.name, ({"version": archive.VERSION, **header}, arrays))

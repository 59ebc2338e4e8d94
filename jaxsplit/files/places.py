"""Where a checkpoint lies: in a file of its own, or among those of a sweep's other values."""

from pathlib import Path
from typing import Any

import numpy as np

from ..core.types import FilePath
from . import archive
from .archive import FileError

_KIND = "checkpoint"
_SWEEP = "sweep"
Contents = tuple[dict[str, Any], dict[str, np.ndarray]]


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
    """One file with a checkpoint for each run of a sweep. Each knows its own call."""

    def __init__(self, place: Place) -> None:
        self.place = place
        self.headers: dict[str, Any] = {}
        self.arrays: dict[str, np.ndarray] = {}
        if not place.exists():
            return
        header, self.arrays = place.read()
        if header["call"].get("function") != _SWEEP:
            raise FileError(
                f"The checkpoint {place.path} comes from a run with another function or method. "
                "Repeat that call exactly to resume it, or choose another path."
            )
        self.headers = header["parts"]

    def part(self, name: str) -> Place:
        return _Part(self, name)


class _Part(Place):
    def __init__(self, file: SweepFile, name: str) -> None:
        super().__init__(file.place.path)
        self.file = file
        self.name = name
        self.prefix = f"{name}/"

    def exists(self) -> bool:
        return self.name in self.file.headers

    def read(self) -> Contents:
        own = (item for item in self.file.arrays.items() if item[0].startswith(self.prefix))
        return self.file.headers[self.name], {k.removeprefix(self.prefix): x for k, x in own}

    def write(self, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
        file = self.file
        file.headers[self.name] = {"version": archive.VERSION, **header}
        file.arrays = {k: x for k, x in file.arrays.items() if not k.startswith(self.prefix)}
        file.arrays |= {self.prefix + k: x for k, x in arrays.items()}
        file.place.write({"call": {"function": _SWEEP}, "parts": file.headers}, file.arrays)

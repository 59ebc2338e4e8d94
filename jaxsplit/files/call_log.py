"""Calls on disk as a log, for a study that may make too many to write them all anew each time."""

import json
import os
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from . import archive
from .archive import FileError
from .calls import Calls

_KIND = "log of calls"


class CallLog:
    """One line of JSON a call, behind its CRC. Appending never endangers an earlier line."""

    def __init__(self, path: Path, header: dict[str, Any]) -> None:
        self.path = path
        self.calls = Calls()
        self.header = {"format": "jaxsplit", "version": 1, "kind": _KIND, **header}
        self.end = 0
        self.same_digest = True
        if path.exists() and path.stat().st_size:
            self._load()
        else:
            self._append(self.header)

    def _load(self) -> None:
        records = []
        with open(self.path, "rb") as file:
            while line := file.readline(2**20):
                check, _, text = line.rstrip(b"\r\n").partition(b" ")
                if check == b"%08x" % zlib.crc32(text) and line.endswith(b"\n"):
                    records.append(json.loads(text))
                    self.end += len(line)
                # A crash may leave the last line unfinished. That call alone is made again.
                elif line.endswith(b"\n") or not records or file.peek(1):
                    raise FileError(
                        f"{self.path} is damaged at line {len(records) + 1}, or is no log of "
                        "calls. It is left as it was. Delete that line, or choose another path."
                    )
        archive.check_header(self.path, records[0], _KIND)
        same = {key: records[0].get(key) == value for key, value in self.header.items()}
        comparable = same["releases"] and same["scheme"] and not self.header["blackbox"]
        comparable &= None not in (records[0].get("score"), self.header["score"])
        if not same["inputs"] or not same["blackbox"] or (comparable and not same["score"]):
            raise FileError(f"{self.path} holds the calls of another score. Choose another path.")
        self.same_digest = same["score"] and self.header["score"] is not None
        for point, score in records[1:]:
            if self.calls.answer_at(np.array(point, float)) is None:
                self.calls.keep(np.array(point, float), score)

    def _append(self, record: object) -> None:
        text = json.dumps(record).encode()
        line = b"%08x %s\n" % (zlib.crc32(text), text)
        try:
            with open(self.path, "ab") as file:
                file.truncate(self.end)
                file.write(line)
                file.flush()
                os.fsync(file.fileno())
        except OSError as error:
            raise archive.write_failure(self.path, error) from error
        self.end += len(line)

    def add(self, point: np.ndarray, score: float) -> None:
        self._append([point.tolist(), score])
        self.calls.keep(point, score)

"""The store of costly calls, its log on disk, and the test that a solver is still the same.

A run is a function of its key, so a resumed one asks for the same inputs again. The store answers
those, and the solver is called only for what was never finished. No digest sees all that host code
depends on, so before any answer is used, some stored inputs are always scored again.
"""

import collections
import hashlib
import json
import os
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from ..base.types import Tree
from ..host.batch import Batch
from . import archive, identity
from .archive import FileError

MOST_BYTES = 2**30
"""A run's batches past this size are not kept, and are worked out again after an interruption."""
FEW_CHECK_INPUTS = 3
"""This many inputs are scored again where a study has a budget of calls, and the code has
changed."""
_WITH_SAME_CODE = 2
"""Where it has not, this many are."""
_ONE_ITERATE = 1e-7
"""A solver may stop at another iterate. With one stored value there is no spread to judge that
by, so this share of the value is allowed."""
_KIND = "log of calls"


def _digest(points: Tree) -> int:
    digest = hashlib.blake2b(digest_size=8)
    for leaf in jax.tree.leaves(points):
        digest.update(np.asarray(leaf).tobytes())
    return int.from_bytes(digest.digest())


class _Request(NamedTuple):
    """The inputs of one request, by their digest, with the answers that it has had."""

    digest: int
    done: np.ndarray
    answers: Any
    point: Tree = None
    """The input itself, if it was asked for alone."""


class Calls:
    """Finished calls. A study keeps each for good, and a run keeps batches between its stages."""

    def __init__(self) -> None:
        self._known: dict[int, collections.deque[_Request]] = {}
        """A noisy solver may have answered the same inputs in several ways, in this order."""
        self._entered: list[_Request] = []
        self._entered_bytes = 0
        self._caught_up = False
        """Whether the run has asked for a batch that the earlier one never came to."""

    def _add(self, request: _Request) -> None:
        self._known.setdefault(request.digest, collections.deque()).append(request)

    def _requests(self) -> list[_Request]:
        return self._entered + [request for queue in self._known.values() for request in queue]

    def __len__(self) -> int:
        return len(self._known) + len(self._entered)

    def keep(self, point: Tree, answer: Tree) -> None:
        """Keep the answer at one input for good."""
        self._add(_Request(_digest(point), np.ones(1, bool), answer, point))

    def answer_at(self, point: Tree) -> Any:
        """What `keep` was given for this input, or None."""
        queue = self._known.get(_digest(point))
        return queue[0].answers if queue else None

    def table(self) -> tuple[Any, Any]:
        """All that `keep` was given, in order along the first axis; or two Nones."""
        if not (requests := self._requests()):
            return None, None
        points = jax.tree.map(lambda *x: np.stack(x), *(request.point for request in requests))
        # A file may have changed the classes in an answer's structure, and the last is the newest.
        structure = jax.tree.structure(requests[-1].answers)
        columns = zip(*(jax.tree.leaves(request.answers) for request in requests), strict=True)
        return points, jax.tree.unflatten(structure, list(map(np.stack, columns)))

    def enter(self, batch: Batch) -> None:
        """Fill in what an earlier run found, and keep whatever else the batch comes to hold."""
        digest = _digest(batch.points)
        if queue := self._known.get(digest):
            earlier = queue.popleft()
            batch.keep(earlier.done, [column[earlier.done] for column in earlier.answers])
        else:
            self._caught_up = True
        self._entered_bytes += sum(column.nbytes for column in batch.columns)
        if self._entered_bytes <= MOST_BYTES:
            self._entered.append(_Request(digest, batch.done, batch.columns))

    def forget(self) -> None:
        """Drop the batches that a newer state of the run has taken in."""
        self._entered = []
        self._entered_bytes = 0
        if self._caught_up:
            self._known = {}

    def batches_as_arrays(self) -> dict[str, np.ndarray]:
        if not (requests := self._requests()):
            return {}
        columns = zip(*(request.answers for request in requests), strict=True)
        return {
            "digests": np.array([request.digest for request in requests], np.uint64),
            "sizes": np.array([request.done.size for request in requests]),
            "done": np.concatenate([request.done for request in requests]),
            **{f"answers/{i}": np.concatenate(parts) for i, parts in enumerate(columns)},
        }

    def load_batches(self, arrays: dict[str, np.ndarray]) -> None:
        """Take in what `batches_as_arrays` gave in an earlier run."""
        if not arrays:
            return
        width = sum(name.startswith("answers/") for name in arrays)
        columns = [arrays[f"answers/{i}"] for i in range(width)]
        end = 0
        for digest, size in zip(arrays["digests"].tolist(), arrays["sizes"].tolist(), strict=True):
            rows = slice(end, end + size)
            end += size
            self._add(_Request(digest, arrays["done"][rows], [column[rows] for column in columns]))


class Solver(NamedTuple):
    """The function that a call was given, as far as it can be compared with a file's."""

    score_again: Callable[[np.ndarray], np.ndarray]
    """From the numbers of some stored calls to this function's values there, a row for each."""
    same_code: bool
    """Whether its digest is the stored one."""
    check_inputs: int
    """How many inputs it may be given, if not."""
    own_noise: bool = False
    precision: float = float(np.finfo(float).eps)


def _telling_rows(stored: np.ndarray, wanted: int) -> np.ndarray:
    """The latest call that lies on no plateau, the highest, the lowest, and then any."""
    _, group, sizes = np.unique(stored, axis=0, return_inverse=True, return_counts=True)
    untied = np.flatnonzero(sizes[group.ravel()] == 1)
    ranks = stored.argsort(axis=0).argsort(axis=0).sum(axis=1)
    spread = np.linspace(len(stored) - 1, 0, wanted).astype(int)
    rows = dict.fromkeys([*untied[-1:], ranks.argmax(), ranks.argmin(), *spread])
    return np.array(list(rows)[:wanted])


def require_same_solver(path: Path, stored: np.ndarray, solver: Solver) -> None:
    """Score some stored inputs again, and refuse the file unless they give the `stored` values.

    A solver that is noisy cannot give them, and is known by its digest.
    """
    stored = stored.reshape(len(stored), -1)
    rows = _telling_rows(stored, _WITH_SAME_CODE if solver.same_code else solver.check_inputs)
    precision = max(solver.precision, _ONE_ITERATE) if len(stored) == 1 else solver.precision
    allowed = np.column_stack([identity.tolerance(column, precision) for column in stored.T])
    fresh = solver.score_again(rows).reshape(len(rows), -1)
    change = "its answers have another shape"
    if fresh.shape == stored[rows].shape:
        with np.errstate(invalid="ignore"):
            agree = (np.abs(fresh - stored[rows]) <= allowed[rows]) | (fresh == stored[rows])
        if agree.all() or (solver.same_code and _is_noisy(solver, rows, fresh)):
            return
        change = f"it gives another value, {fresh[~agree][0]:.9g} for {stored[rows][~agree][0]:.9g}"
    raise FileError(
        f"{path} holds the calls of another score or step: at a stored input {change}. Repeat the "
        "call with the function as it was, or choose another path."
    )


def _is_noisy(solver: Solver, rows: np.ndarray, values: np.ndarray) -> bool:
    if solver.own_noise:  # Its noise may repeat by chance.
        return True
    return not np.array_equal(values.ravel(), solver.score_again(rows).ravel(), equal_nan=True)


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

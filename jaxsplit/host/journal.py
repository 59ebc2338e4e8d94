"""The answers that a black box has given since a run's last saved state.

A run is a function of its key, so a resumed one asks for the same batches again. The journal
answers them, and the box is called only for what was never finished.
"""

import collections
import functools
import hashlib
from typing import Any, Generic, NamedTuple

import jax
import numpy as np

from ..core.types import T, Tree

MOST_BYTES = 2**30
"""Answers past this size are not kept, and are worked out again after an interruption."""


class Batch(Generic[T]):
    """The points of one request, and the answers that have come so far."""

    def __init__(self, points: Tree, blank_answers: T) -> None:
        self.points: Any = points
        self.answers = blank_answers
        self.columns: list[np.ndarray] = jax.tree.leaves(blank_answers)
        self.done = np.zeros(len(self.columns[0]), bool)

    def keep(self, rows: int | slice | np.ndarray, answer: Tree) -> None:
        for column, part in zip(self.columns, jax.tree.leaves(answer), strict=True):
            column[rows] = part
        self.done[rows] = True

    @functools.cached_property
    def digest(self) -> int:
        digest = hashlib.blake2b(digest_size=8)
        for leaf in jax.tree.leaves(self.points):
            digest.update(leaf.tobytes())
        return int.from_bytes(digest.digest())


class _Entry(NamedTuple):
    digest: int
    done: np.ndarray
    columns: list[np.ndarray]


class Journal:
    """Batches that this run has asked for, and those of an earlier run that it may yet ask for."""

    def __init__(self) -> None:
        self.asked: list[_Entry] = []
        self.stored: dict[int, collections.deque[_Entry]] = {}
        self.bytes = 0
        self.caught_up = False
        """Whether the run has asked for a batch that the earlier one never came to."""

    def enter(self, batch: Batch) -> None:
        """Fill in what an earlier run found, and keep whatever else the batch comes to hold."""
        entries = self.stored.get(batch.digest)
        if entries:
            done = entries[0].done
            batch.keep(done, [column[done] for column in entries.popleft().columns])
        else:
            self.caught_up = True
        self.bytes += sum(column.nbytes for column in batch.columns)
        if self.bytes <= MOST_BYTES:
            self.asked.append(_Entry(batch.digest, batch.done, batch.columns))

    def forget(self) -> None:
        """Drop the answers that a newer state of the run has taken in."""
        self.asked = []
        self.bytes = 0
        if self.caught_up:
            self.stored = {}

    def to_arrays(self) -> dict[str, np.ndarray]:
        entries = self.asked + [entry for queue in self.stored.values() for entry in queue]
        if not entries:
            return {}
        columns = zip(*(entry.columns for entry in entries), strict=True)
        return {
            "digests": np.array([entry.digest for entry in entries], np.uint64),
            "sizes": np.array([entry.done.size for entry in entries]),
            "done": np.concatenate([entry.done for entry in entries]),
            **{f"answers/{i}": np.concatenate(parts) for i, parts in enumerate(columns)},
        }

    def load(self, arrays: dict[str, np.ndarray]) -> None:
        """Take in what `to_arrays` gave in an earlier run."""
        if not arrays:
            return
        width = sum(name.startswith("answers/") for name in arrays)
        columns = [arrays[f"answers/{i}"] for i in range(width)]
        end = 0
        for digest, size in zip(arrays["digests"].tolist(), arrays["sizes"].tolist(), strict=True):
            rows = slice(end, end + size)
            end += size
            entry = _Entry(digest, arrays["done"][rows], [column[rows] for column in columns])
            self.stored.setdefault(digest, collections.deque()).append(entry)

"""One request to a black box, and what a run needs of whoever keeps the answers."""

from typing import Any, Generic, Protocol

import jax
import numpy as np

from ..base.types import T, Tree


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


class Keeper(Protocol):
    """It keeps the answers of a run's batches, until the run's saved state has taken them in."""

    def enter(self, batch: Batch) -> None: ...

    def forget(self) -> None: ...

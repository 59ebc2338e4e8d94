"""A black box as the score of random inputs."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from ..core.formatting import describe
from ..core.types import Floats, Function, Tree, real
from .function import HostFunction
from .journal import Batch
from .session import call_active_rows

_OWN_ROUNDING = 1e-14
"""Two float64 scores that differ by less than this share are one value, rounded in two ways."""
_FEWEST_MERGED = 4
_MERGED_SHARE = 0.01
"""float32 blurs a batch if it makes one number of so many scores, and of this share of them."""


class NeedsFloat64(Exception):
    """float32 cannot tell a black box's scores apart."""


@dataclass(frozen=True)
class _Quietly:
    """A score without NumPy's warnings, as a function that a process pool can pickle."""

    score: Function

    def __call__(self, x: Tree) -> Tree:
        with np.errstate(all="ignore"):
            return self.score(x)


class HostScore(HostFunction[Tree, Any]):
    """Its points are inputs, and its answers are their scores in float64."""

    @property
    def task(self) -> Function:
        return _Quietly(self.box.function) if self.forgiving else self.box.function

    def widened(self, points: Tree) -> Tree:
        # Discrete laws give int32, in which a NumPy power or product would wrap round.
        points = super().widened(points)
        return jax.tree.map(lambda x: x.astype(np.int64) if x.dtype == np.int32 else x, points)

    def blank_answers(self, points: Tree) -> np.ndarray:
        return np.zeros(len(jax.tree.leaves(points)[0]))

    def read(self, returned: Tree, point: Callable[[], Tree], batch: bool) -> float | np.ndarray:
        if returned is None:
            raise TypeError("The `js.blackbox` function returned None. It must return the score.")
        scores = np.asarray(returned, float)
        rows = len(jax.tree.leaves(point())[0]) if batch else 1
        if scores.size != rows:
            wanted = f"one number for each of {rows} rows" if batch else "one number"
            raise ValueError(
                f"The `js.blackbox` function must return {wanted}, not shape {scores.shape}."
            )
        return scores.ravel() if batch else scores.item()

    def describe_point(self, point: Tree, batch: bool = False) -> str:
        return f"the batch {point!r}" if batch else describe(point)

    def faulty_rows(self, batch: Batch) -> np.ndarray:
        return np.isnan(batch.answers) & (not self.forgiving)

    def point_like(self, example: Tree) -> Tree:
        return example

    def summaries(self, answers: np.ndarray) -> np.ndarray:
        return answers

    def ends_run(self, answer: float | np.ndarray) -> bool:
        return not self.forgiving and bool(np.isnan(answer).any())

    def answer_to_failure(self, error: Exception, point: Tree, batch: bool) -> float:
        return np.nan if self.forgiving else super().answer_to_failure(error, point, batch)

    def each_score(self, points: Tree) -> Iterator[tuple[int, float]]:
        """Yield each row's score as it is completed. A failure waits for the calls under way."""
        total = len(jax.tree.leaves(points)[0])
        for rows, answer in self.evaluate(points, range(total), patient=True):
            if isinstance(rows, slice):
                yield from enumerate(answer.tolist())
            else:
                yield rows, answer

    def scores(
        self, inputs: Tree, active: jax.Array, threshold: Floats | None, discrete: bool
    ) -> jax.Array:
        """From inside a compiled program, score the active rows. After a failure they get NaN.

        `threshold` holds the two words of a float64, and no score is rounded across it or onto it.
        If the inputs are `discrete`, a score that misses it only by its own rounding lies on it.
        """
        shape = jax.ShapeDtypeStruct(active.shape, real())

        def assemble(
            rows: np.ndarray, answers: np.ndarray | None, words: np.ndarray | None
        ) -> np.ndarray:
            scores = np.zeros(shape.shape)
            scores[rows] = np.nan if answers is None else answers
            if words is None or answers is None:
                return scores
            exact = np.array(words).view(np.float64)[0]
            if discrete:
                scores[rows] = _pinned(answers, exact)
            return scores if shape.dtype == np.float64 else _round_beside(scores, exact)

        return call_active_rows(self, assemble, shape, inputs, active, threshold)


def _pinned(scores: np.ndarray, threshold: float) -> np.ndarray:
    """Eight tenths add up to just under 0.8, and must still reach it."""
    finite = np.abs(scores[np.isfinite(scores)])
    # A margin is near zero because its terms cancel, and the other scores show their size.
    size = abs(threshold) or (np.median(finite) if finite.size else 0.0)
    return np.where(np.abs(scores - threshold) <= _OWN_ROUNDING * size, threshold, scores)


def _round_beside(scores: np.ndarray, threshold: float) -> np.ndarray:
    """The scores in float32, each on the side of the threshold on which it lies in float64."""
    with np.errstate(over="ignore", invalid="ignore", under="ignore"):
        rounded = scores.astype(np.float32)
        edge = np.float32(threshold)
        gap = np.maximum(np.abs(np.spacing(edge)), np.finfo(np.float32).tiny)
        if not np.isfinite(edge):
            return rounded
    rounded = np.where(scores > threshold, np.maximum(rounded, edge + gap), rounded)
    return np.where(scores < threshold, np.minimum(rounded, edge - gap), rounded)


def require_float32_serves(batch: Batch) -> None:
    """Raise `NeedsFloat64` if float32 would merge many scores that truly differ."""
    distinct = np.unique(batch.answers[np.isfinite(batch.answers)])
    distinct = distinct[np.diff(distinct, prepend=-np.inf) > _OWN_ROUNDING * np.abs(distinct)]
    with np.errstate(over="ignore", under="ignore"):
        rounded = distinct.astype(np.float32)
    rounded[np.abs(rounded) < np.finfo(np.float32).tiny] = 0
    merged = np.unique(rounded, return_counts=True)[1].max(initial=0)
    if merged >= max(_FEWEST_MERGED, _MERGED_SHARE * distinct.size):
        raise NeedsFloat64

"""A black box as the score of random inputs."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from ..base.components import Layout
from ..base.formatting import describe
from ..base.records import evolve, static
from ..base.types import Floats, Function, Tree, real
from .batch import Batch
from .function import HostFunction
from .session import call_active_rows

SEVERAL_SCORES = ' For several scores, pass `system="series"` or `system="parallel"`.'
_OWN_ROUNDING = 1e-14
"""Two float64 scores that differ by less than this share are one value, rounded in two ways."""
_FEWEST_MERGED = 4
_MERGED_SHARE = 0.01
"""float32 blurs a batch if it makes one number of this many scores, and of this share of them."""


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
        if isinstance(returned, dict):
            raise TypeError(f"The `js.blackbox` function returned a dict.{SEVERAL_SCORES}")
        scores = np.asarray(returned, float)
        rows = len(jax.tree.leaves(point())[0]) if batch else 1
        if scores.size != rows:
            wanted = f"one number for each of {rows} rows" if batch else "one number"
            raise ValueError(
                f"The `js.blackbox` function must return {wanted}, not shape {scores.shape}."
                + SEVERAL_SCORES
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


class HostComponents(HostScore):
    """The score of a system. An answer is a vector of its components' scores."""

    layout: Layout | None = static(default=None)
    """Until it is known, an answer is in the structure that the box gives it."""

    def blank_answers(self, points: Tree) -> np.ndarray:
        assert self.layout is not None
        return np.zeros((len(jax.tree.leaves(points)[0]), self.layout.size))

    def read(self, returned: Tree, point: Callable[[], Tree], batch: bool) -> Any:
        if self.layout is None:
            return returned
        rows = (len(jax.tree.leaves(point())[0]),) if batch else ()
        leaves, structure = jax.tree.flatten(returned)
        wanted = [rows + shape for shape in self.layout.shapes]
        if structure != self.layout.structure or list(map(np.shape, leaves)) != wanted:
            raise ValueError(
                "The `js.blackbox` function must always return its scores in one structure, which "
                f"is that of `threshold` if it has one: {self.layout.describe()}"
                f"{', with a row for each input' * batch}. It returned {returned!r}."
            )
        return np.concatenate([np.asarray(x, float).reshape(*rows, -1) for x in leaves], axis=-1)

    def layout_at(self, point: Tree) -> Layout:
        """The structure of the scores, from one call on a batch of one."""
        ((_, scores),) = evolve(self, layout=None).evaluate(self.widened(point), [0])
        return Layout.of(jax.tree.map(lambda x: x[0], scores) if self.takes_batches else scores)

    def faulty_rows(self, batch: Batch) -> np.ndarray:
        return np.asarray(super().faulty_rows(batch).any(axis=1))

    def summaries(self, answers: np.ndarray) -> np.ndarray:
        # The hyperbolic arcsine keeps a component in large units from hiding the others.
        return np.arcsinh(answers) @ np.sqrt(np.arange(1, answers.shape[1] + 1))

    def excess(self, inputs: Tree, active: jax.Array, thresholds: Floats | None) -> jax.Array:
        """As `scores`, with a column for each component, less its threshold in float64."""
        assert self.layout is not None
        shape = jax.ShapeDtypeStruct((active.size, self.layout.size), real())

        def assemble(
            rows: np.ndarray, answers: np.ndarray | None, words: np.ndarray | None
        ) -> np.ndarray:
            excess = np.zeros(shape.shape)
            exact = 0.0 if words is None else np.array(words).view(np.float64)
            excess[rows] = np.nan if answers is None else answers - exact
            return np.where(np.abs(excess) <= _OWN_ROUNDING * np.abs(exact), 0, excess)

        return call_active_rows(self, assemble, shape, inputs, active, thresholds)
